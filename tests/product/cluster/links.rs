//! Slow links, and servers that want TLS first, by way of proxies on loopback.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::rustls::pki_types::pem::PemObject;
use async_nats::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use async_nats::rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;

use super::servers::{Server, Team, conclude, make_certificates};
use super::{LARGE, SMALL};
use crate::rig::{Process, config};

const TEN_MEGABITS: f64 = 10e6 / 8.0;

/// Hands `serve` each client with a connection to `server`. Returns the port to connect to.
fn proxy(server: &Server, serve: impl Fn(TcpStream, TcpStream) + Clone + Send + 'static) -> u16 {
    let (listener, upstream) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.port);
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let (serve, server) =
                (serve.clone(), TcpStream::connect(("127.0.0.1", upstream)).unwrap());
            [&client, &server].iter().for_each(|socket| socket.set_nodelay(true).unwrap());
            std::thread::spawn(move || serve(client, server));
        }
    });
    port
}

/// The URL of `server` behind a link that carries `rate` bytes a second each way.
fn throttle(server: &Server, rate: f64) -> String {
    let pump = move |mut from: &TcpStream, mut to: &TcpStream| {
        let (mut buffer, mut free_at) = ([0; 16 << 10], Instant::now());
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            // The allowance makes up for oversleeping.
            let earliest = Instant::now() - Duration::from_millis(20);
            free_at = free_at.max(earliest) + Duration::from_secs_f64(length as f64 / rate);
            std::thread::sleep(free_at - Instant::now().min(free_at));
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    };
    let port = proxy(server, move |client, server| {
        std::thread::scope(|scope| {
            scope.spawn(|| pump(&client, &server));
            pump(&server, &client);
        })
    });
    format!("nats://127.0.0.1:{port}")
}

/// Worker 1 is behind the slow link, so all that worker 0 sends too fast piles up in the server.
fn start_unequal(team: &Team, server: &Server) -> Vec<Process> {
    let urls = [server.url(), throttle(server, TEN_MEGABITS)];
    (0..)
        .zip(urls)
        .map(|(at, url)| Process::start(&mut team.command(at, &url, "--out result")))
        .collect()
}

#[test]
#[ignore = "needs nats-server, and takes a minute"]
fn a_model_of_five_megabytes_finishes_over_ten_megabits_and_nobody_is_dropped() {
    let team = Team::new(2, &config(&format!("{LARGE}; training.updates=8")));
    let server = Server::configured("max_pending: 4MB");
    let workers = start_unequal(&team, &server);
    let ran: Vec<_> =
        workers.into_iter().map(|worker| worker.finish_within(Duration::from_secs(600))).collect();
    let summary = ran[0].json();
    assert_eq!(ran[1].json()["objective"], summary["objective"]);
    assert_eq!((&summary["cluster"]["absent"], &summary["lapses"]), (&json!([]), &json!(0)));
    assert!(summary["averages"].as_u64().unwrap() > 0 && !server.log().contains("Slow Consumer"));
    assert!(!ran[0].stderr.contains("goes on without"), "heartbeats must not wait behind models");
    // Besides the nodes' messages, a snapshot moves two models and the conclusion one.
    let snapshots = ran[0].stderr.matches("Metrics {").count() as f64 + 2.0;
    let needed = summary["averages"].as_f64().unwrap() * 2.0 + 2.0 * snapshots + 1.0;
    assert!(
        summary["cluster"]["network_bytes"].as_f64().unwrap() < 1.5 * needed * 5.2e6,
        "{summary}"
    );
}

#[cfg(unix)]
#[test]
#[ignore = "needs nats-server"]
fn a_stop_does_not_wait_for_the_models_on_a_slow_link() {
    // Twenty edges cross, which is minutes of grants and commits.
    let busy = "topology.kind=complete; topology.nodes=9; training.average_probability=1; training.updates=unlimited";
    let (server, team) = (Server::new(""), Team::new(2, &config(&format!("{LARGE}; {busy}"))));
    let mut workers = start_unequal(&team, &server);
    workers[0].await_log("Metrics", 1);
    std::thread::sleep(Duration::from_secs(2));
    workers.iter().for_each(|worker| worker.signal("TERM"));
    team.await_checkpoint(0);
    team.await_checkpoint(1);
    assert!(!team.shell.path("result/summary.json").exists(), "the checkpoints come first");
    assert_eq!(conclude(workers)["cluster"]["absent"], json!([]));
}

/// Debian's server is too old to want TLS first, so a proxy does the handshake for it.
#[test]
#[ignore = "needs nats-server and openssl"]
fn a_server_that_wants_tls_first_is_found_out() {
    let (server, team) =
        (Server::new(""), Team::new(1, &config(&format!("{SMALL}; training.updates=200"))));
    let [_, certificate, key] = make_certificates(&team.shell);
    #[allow(deprecated, reason = "it is the provider that async-nats is built with")]
    let provider = async_nats::rustls::crypto::ring::default_provider().into();
    let settings =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let settings = settings.unwrap().with_no_client_auth().with_single_cert(
        vec![CertificateDer::from_pem_file(certificate).unwrap()],
        PrivateKeyDer::from_pem_file(key).unwrap(),
    );
    let settings = Arc::new(settings.unwrap());
    let port = proxy(&server, move |mut client, mut server| {
        let mut tls = ServerConnection::new(settings.clone()).unwrap();
        if tls.complete_io(&mut client).is_ok() {
            let turn = Some(Duration::from_millis(2));
            [&client, &server].iter().for_each(|socket| socket.set_read_timeout(turn).unwrap());
            let mut client = StreamOwned::new(tls, client);
            while relay(&mut client, &mut server) && relay(&mut server, &mut client) {}
        }
    });
    let mut command = team.command(0, &format!("tls://127.0.0.1:{port}"), "");
    assert_eq!(Process::start(command.env("NATS_CA", "ca.pem")).finish().json()["updates"], 200);
}

/// Passes on what has come, and returns whether both sides are still open.
fn relay(from: &mut impl Read, to: &mut impl Write) -> bool {
    let mut buffer = [0; 16 << 10];
    match from.read(&mut buffer) {
        Ok(length) => {
            length > 0 && to.write_all(&buffer[..length]).and_then(|()| to.flush()).is_ok()
        }
        Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut),
    }
}
