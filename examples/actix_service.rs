//! The handle inside actix-web. The network has an actix system of its own, and leaves the host's alone.
//!
//! ```text
//! cargo run --release --example actix_service
//! curl localhost:3000/metrics
//! ```

use std::error::Error;
use std::net::TcpListener;
use std::time::Duration;

use actix_web::dev::Server;
use actix_web::error::ErrorServiceUnavailable;
use actix_web::{App, HttpServer, rt, web};
use meshgrad::Network;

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
    let network = Network::builder().updates(None).slot(Duration::from_millis(1)).start()?;
    let shared = web::Data::new(network.clone());
    let app = move || App::new().app_data(shared.clone()).route("/metrics", web::get().to(metrics));
    Ok((network, HttpServer::new(app).listen(listener)?.run()))
}

async fn metrics(network: web::Data<Network>) -> actix_web::Result<String> {
    Ok(network.snapshot().await.map_err(ErrorServiceUnavailable)?.to_prometheus())
}

#[cfg(test)]
#[path = "http/client.rs"]
mod client;

#[test]
fn the_server_outlives_the_network() {
    rt::System::new().block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let (network, server) = start(listener).unwrap();
        let (handle, server) = (server.handle(), rt::spawn(server));
        let scrape =
            || rt::task::spawn_blocking(move || client::request(address, "GET /metrics", "").1);
        assert!(scrape().await.unwrap().contains("\nmeshgrad_nodes 30\n"));

        let updates = network.stop().await.unwrap().summary().metrics.updates;
        assert!(scrape().await.unwrap().contains(&format!("\nmeshgrad_updates_total {updates}\n")));
        handle.stop(true).await;
        server.await.unwrap().unwrap();
    });
}
