//! Three replicas of a web service that learn one model from live samples, with no server between
//! them. One restarts, and gets the model back from the others.
//!
//! ```text
//! cargo run --release --example replicas
//! ```
//!
//! They run in one process here. In production each has its own, with `peer.key` naming its key file.

#[path = "http/client.rs"]
mod client;

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use meshgrad::{Neighbor, Network, Site, SiteKey, Task};

type Failure = Box<dyn std::error::Error>;
type Answer<T> = Result<T, (StatusCode, String)>;

const REPLICAS: usize = 3;

/// Where a replica's site listens, and its key.
struct Identity {
    address: String,
    key: SiteKey,
}

struct Replica {
    site: Site,
    http: SocketAddr,
    /// Dropping it ends the web server.
    _runtime: tokio::runtime::Runtime,
}

impl Replica {
    fn start(number: usize, all: &[Identity]) -> Result<Self, Failure> {
        let others = all.iter().enumerate().filter(|(other, _)| *other != number);
        let site = Network::builder()
            .set(&format!("peer.name=replica{number}"))?
            .set(&format!("peer.listen='{}'", all[number].address))?
            .site_key(all[number].key.clone())
            .neighbors(
                others.map(|(_, other)| Neighbor::new(other.key.public(), Some(&other.address))),
            )
            .streaming(1, Task::Regression)
            .start_site()?;
        let routes = Router::new()
            .route("/samples", post(learn))
            .route("/predict", post(predict))
            .route("/metrics", get(async |State(site): State<Site>| site.status().to_prometheus()))
            .with_state(site.clone());
        let runtime = tokio::runtime::Runtime::new()?;
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
        let http = listener.local_addr()?;
        runtime.spawn(axum::serve(listener, routes).into_future());
        Ok(Self { site, http, _runtime: runtime })
    }

    /// Waits until it predicts the seconds that a job of this size takes.
    fn await_prediction(&self, size: f32) -> Result<f32, Failure> {
        for _ in 0..600 {
            let answer = client::request(self.http, "POST /predict", &size.to_string()).1;
            match answer.parse::<f32>() {
                Ok(found) if (found - seconds(size)).abs() < 0.5 => return Ok(found),
                _ => std::thread::sleep(Duration::from_millis(100)),
            }
        }
        Err(format!("nothing was learned; {}", self.site.status()).into())
    }
}

async fn learn(State(site): State<Site>, Json([size, took]): Json<[f32; 2]>) -> Answer<StatusCode> {
    site.push(&[size], took).map_err(refusal)?;
    Ok(StatusCode::ACCEPTED)
}

async fn predict(State(site): State<Site>, Json(size): Json<f32>) -> Answer<Json<Option<f32>>> {
    let predictions = site.predict(&[size]).map_err(refusal)?;
    Ok(Json(predictions.values().map(|values| values[0])))
}

fn refusal(error: meshgrad::Error) -> (StatusCode, String) {
    (StatusCode::SERVICE_UNAVAILABLE, error.to_string())
}

/// The truth that the replicas are to learn.
fn seconds(size: f32) -> f32 {
    2.0 * size + 1.0
}

fn main() -> Result<(), Failure> {
    let ports =
        (0..REPLICAS).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let mut all = Vec::new();
    for port in ports {
        all.push(Identity { address: port.local_addr()?.to_string(), key: SiteKey::generate()? });
    }
    let mut replicas =
        (0..REPLICAS).map(|number| Replica::start(number, &all)).collect::<Result<Vec<_>, _>>()?;

    // The first replica gets the small jobs, the second the large ones, and the third none.
    for job in 0..400 {
        let size = (job % 10) as f32;
        let sample = format!("[{size}, {}]", seconds(size));
        client::request(replicas[job % 10 / 5].http, "POST /samples", &sample);
    }
    println!(
        "The third replica predicts {:.1} s for a size of 7",
        replicas[2].await_prediction(7.0)?
    );

    replicas.pop().expect("there are three").site.stop().blocking()?;
    let restarted = Replica::start(2, &all)?;
    println!("After a restart, it predicts {:.1} s", restarted.await_prediction(7.0)?);
    Ok(())
}

#[test]
fn a_replica_without_samples_gets_the_model_before_and_after_a_restart() {
    main().unwrap();
}
