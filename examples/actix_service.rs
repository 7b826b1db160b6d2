//! The handle inside actix-web: raw readings come in, a power draw is predicted from them, and an
//! actor of the host's watches the network. The network has an actix system of its own, and leaves
//! the host's alone.
//!
//! ```text
//! cargo run --release --example actix_service
//! curl localhost:3000/nodes/0/samples --json '{"features": [21.5, 101325], "watts": 40200}'
//! curl localhost:3000/predict --json '[22.0, 101100]'
//! curl localhost:3000/metrics | grep running_error
//! ```

use std::error::Error;
use std::net::TcpListener;

use actix_web::dev::Server;
use actix_web::error::{ErrorBadRequest, ErrorServiceUnavailable, ErrorTooManyRequests};
use actix_web::web::{Data, Json, Path};
use actix_web::{App, HttpResponse, HttpServer, rt, web};
use meshgrad::actix::{Actor, Context, Handler};
use meshgrad::{ErrorKind, Incident, Network, Task, Topology};
use serde::Deserialize;

fn main() -> Result<(), Box<dyn Error>> {
    env_logger::init();
    rt::System::new().block_on(async {
        let (network, server) = start(TcpListener::bind("127.0.0.1:3000")?)?;
        println!("Listening on 127.0.0.1:3000");
        server.await?;
        println!("Stopped after {} updates", network.stop().await?.summary().metrics.updates);
        Ok(())
    })
}

fn start(listener: TcpListener) -> Result<(Network, Server), Box<dyn Error>> {
    let network =
        Network::builder().topology(Topology::ring(4)).streaming(2, Task::Regression).start()?;
    network.send_incidents_to(Alarm.start().recipient());
    let shared = Data::new(network.clone());
    let app = move || {
        App::new()
            .app_data(shared.clone())
            .route("/nodes/{node}/samples", web::post().to(learn))
            .route("/predict", web::post().to(predict))
            .route("/metrics", web::get().to(metrics))
    };
    Ok((network, HttpServer::new(app).listen(listener)?.run()))
}

/// Stands for whatever calls an operator.
struct Alarm;

impl Actor for Alarm {
    type Context = Context<Self>;
}

impl Handler<Incident> for Alarm {
    type Result = ();

    fn handle(&mut self, incident: Incident, _: &mut Context<Self>) {
        eprintln!("Alarm: {incident}");
    }
}

#[derive(Deserialize)]
struct Sample {
    /// A temperature in degrees and a pressure in pascals.
    features: Vec<f32>,
    watts: f32,
}

async fn learn(
    network: Data<Network>,
    node: Path<u32>,
    sample: Json<Sample>,
) -> actix_web::Result<HttpResponse> {
    network.push_slice(*node, &sample.features, sample.watts).map_err(refusal)?;
    Ok(HttpResponse::Accepted().finish())
}

async fn predict(
    network: Data<Network>,
    row: Json<Vec<f32>>,
) -> actix_web::Result<Json<Option<f32>>> {
    let predictions = network.predict_slice(&row).await.map_err(refusal)?;
    Ok(Json(predictions.values().map(|watts| watts[0])))
}

async fn metrics(network: Data<Network>) -> actix_web::Result<String> {
    Ok(network.snapshot().await.map_err(refusal)?.to_prometheus())
}

fn refusal(error: meshgrad::Error) -> actix_web::Error {
    match error.kind() {
        ErrorKind::Input | ErrorKind::Config => ErrorBadRequest(error),
        ErrorKind::Full => ErrorTooManyRequests(error),
        _ => ErrorServiceUnavailable(error),
    }
}

#[cfg(test)]
#[path = "http/client.rs"]
mod client;

#[test]
fn it_learns_over_http_and_the_server_outlives_the_network() {
    rt::System::new().block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let (network, server) = start(listener).unwrap();
        let (handle, server) = (server.handle(), rt::spawn(server));
        let request = async |route: String, body: String| {
            rt::task::spawn_blocking(move || client::request(address, &route, &body)).await.unwrap()
        };
        for at in 0..100 {
            let (heat, air) = (15 + at % 11, 100_000 + 300 * (at % 7));
            let sample =
                format!(r#"{{"features": [{heat}, {air}], "watts": {}}}"#, 1000 * heat + air / 5);
            assert_eq!(request(format!("POST /nodes/{}/samples", at % 4), sample).await.0, 202);
        }
        let predict = async || {
            request("POST /predict".into(), "[22, 101000]".into()).await.1.parse::<f32>().unwrap()
        };
        let began = std::time::Instant::now();
        while (predict().await - 42_200.0).abs() > 20.0 {
            assert!(began.elapsed().as_secs() < 90, "it has not learned");
            rt::time::sleep(std::time::Duration::from_millis(20)).await;
        }

        network.stop().await.unwrap();
        let metrics = request("GET /metrics".into(), String::new()).await.1;
        assert!(
            metrics.contains("\nmeshgrad_samples_taken_total 100\n")
                && metrics.contains("\nmeshgrad_running_error ")
        );
        handle.stop(true).await;
        server.await.unwrap().unwrap();
    });
}
