//! A service that learns from raw sensor readings whether a machine is about to fail, serves
//! predictions, and keeps its model and its queued samples over restarts.
//!
//! ```text
//! cargo run --release --example axum_service [ADDRESS] [STATE_FOLDER]
//! curl localhost:3000/nodes/0/samples --json '{"features": [64.5, 101325], "class": "fine"}'
//! curl localhost:3000/nodes/1/samples --json '{"features": [91.0, 140200], "class": "failing"}'
//! curl localhost:3000/predict --json '{"features": [88.0, 135000]}'
//! curl localhost:3000/health
//! curl localhost:3000/metrics
//! ```

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use axum::extract::{self, DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use meshgrad::{ErrorKind, Network, Task, Topology};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;

const LARGEST_BODY: usize = 16 << 10;

type Failure = Box<dyn Error + Send + Sync>;
type Answer<T> = Result<T, (StatusCode, String)>;

#[tokio::main]
async fn main() -> Result<(), Failure> {
    env_logger::init();
    let mut arguments = std::env::args().skip(1);
    let listener = TcpListener::bind(arguments.next().unwrap_or("127.0.0.1:3000".into())).await?;
    let state = arguments.next().unwrap_or("service-state".into());
    println!("Listening on {}, with checkpoints in {state}", listener.local_addr()?);
    serve(listener, state.as_ref(), termination()?).await
}

async fn serve(
    listener: TcpListener,
    state: &Path,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> Result<(), Failure> {
    let network = Network::builder()
        .topology(Topology::ring(4))
        .streaming(2, Task::Classes(2))
        .classes(["fine", "failing"])
        .checkpoint_every(Duration::from_secs(10))
        .start_or_resume(state)?;
    let routes = Router::new()
        .route("/nodes/{node}/samples", post(learn))
        .route("/predict", post(predict))
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .with_state(network.clone());
    axum::serve(listener, routes).with_graceful_shutdown(shutdown).await?;
    // This finishes the averages in flight, and writes a last checkpoint or says why not.
    network.stop().await?;
    Ok(())
}

#[derive(Deserialize)]
struct Sample {
    /// A temperature in degrees and a pressure in pascals.
    features: Vec<f32>,
    class: String,
}

#[derive(Deserialize)]
struct Row {
    features: Vec<f32>,
}

async fn learn(
    State(network): State<Network>,
    extract::Path(node): extract::Path<u32>,
    Json(sample): Json<Sample>,
) -> Answer<StatusCode> {
    network.push_class(node, &sample.features, &sample.class).map_err(refusal)?;
    Ok(StatusCode::ACCEPTED)
}

async fn predict(State(network): State<Network>, Json(row): Json<Row>) -> Answer<Json<Value>> {
    let predictions = network.predict_slice(&row.features).await.map_err(refusal)?;
    let class = predictions.labels().map(|labels| labels[0]);
    let probabilities = predictions.probabilities().map(|all| all.row(0).to_vec());
    Ok(Json(json!({ "class": class, "probabilities": probabilities })))
}

/// How often the recent samples were predicted wrongly, each before it was learned from.
async fn health(State(network): State<Network>) -> Answer<Json<Value>> {
    let samples = network.snapshot().await.map_err(refusal)?.stream.total;
    Ok(Json(
        json!({ "running_error": samples.running_error, "samples": samples.taken, "outliers": samples.outliers }),
    ))
}

async fn metrics(State(network): State<Network>) -> Answer<String> {
    Ok(network.snapshot().await.map_err(refusal)?.to_prometheus())
}

fn refusal(error: meshgrad::Error) -> (StatusCode, String) {
    let status = match error.kind() {
        ErrorKind::Input | ErrorKind::Config => StatusCode::BAD_REQUEST,
        ErrorKind::Full => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (status, error.to_string())
}

/// Ends on Ctrl-C, or on the SIGTERM of a service manager.
fn termination() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut terminate = tokio::signal::windows::ctrl_shutdown()?;
    Ok(async move {
        tokio::select! {
            _ = tokio::signal::ctrl_c() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(test)]
#[path = "http/client.rs"]
mod client;

#[test]
fn it_learns_over_http_and_still_knows_after_a_restart() {
    type Request<'a> = &'a dyn Fn(&str, &str) -> (u16, String);
    let (runtime, state) = (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let session = |calls: &dyn Fn(Request<'_>)| {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), state.path().to_owned());
        let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
        let service = runtime
            .spawn(async move { serve(listener, &state, async { _ = stopped.await }).await });
        calls(&|route, body| client::request(address, route, body));
        drop(stop);
        runtime.block_on(service).unwrap().unwrap();
    };
    let is_sure = |request: Request<'_>| {
        [([64, 101_325], 0), ([91, 140_200], 1)].iter().all(|&(row, class)| {
            let answer = request("POST /predict", &json!({ "features": row }).to_string()).1;
            serde_json::from_str::<Value>(&answer).unwrap()["probabilities"][class].as_f64()
                > Some(0.95)
        })
    };
    session(&|request| {
        assert!(!is_sure(request));
        assert_eq!(
            request("POST /nodes/0/samples", r#"{"features": [64, 101325], "class": "fine"}"#).0,
            202
        );
        assert_eq!(
            request("POST /nodes/2/samples", r#"{"features": [91, 140200], "class": "failing"}"#).0,
            202
        );
        assert_eq!(
            request("POST /nodes/0/samples", r#"{"features": [91], "class": "fine"}"#).0,
            400
        );
        assert_eq!(
            request("POST /nodes/9/samples", r#"{"features": [91, 140200], "class": "failing"}"#).0,
            400
        );
        assert_eq!(request("POST /predict", &" ".repeat(LARGEST_BODY + 1)).0, 413);
        let pause = || std::thread::sleep(Duration::from_millis(20));
        assert!((0..3000).inspect(|_| pause()).filter(|_| is_sure(request)).nth(10).is_some());
        assert!(request("GET /metrics", "").1.contains("\nmeshgrad_running_error "));
        let health: Value = serde_json::from_str(&request("GET /health", "").1).unwrap();
        assert!(health["samples"] == 2 && health["running_error"].is_f64(), "{health}");
    });
    session(&|request| assert!(is_sure(request)));
}
