//! What the server says or does reaches the user.

use serde_json::json;

use super::servers::{Server, Team, conclude, make_certificates};
use super::{PACED, SMALL};
use crate::rig::{Process, config};

fn user(password: &str, more: &str) -> String {
    format!("authorization {{ users = [{{ user: me, password: {password}, {more} }}] }}")
}

fn login(server: &Server) -> String {
    server.url().replace("//", "//me:first@")
}

fn stop_together(mut workers: Vec<Process>) -> serde_json::Value {
    workers[0].await_snapshots(3);
    workers.iter().for_each(|worker| worker.signal("TERM"));
    let summary = conclude(workers);
    assert_eq!(summary["cluster"]["absent"], json!([]));
    summary
}

#[test]
#[ignore = "needs nats-server"]
fn a_missing_permission_or_a_limit_is_named_and_the_documented_permissions_are_enough() {
    let team = Team::new(2, &config(&format!("{SMALL}; training.updates=500")));
    let allowed = |publish: &str, subscribe: &str| {
        user("first", &format!("permissions: {{ publish: '{publish}', subscribe: '{subscribe}' }}"))
    };
    let cases = [
        (allowed("other", ">"), "Permissions Violation for Publish"),
        (allowed("meshgrad.default.all", ">"), "Permissions Violation for Publish"),
        (allowed(">", "other"), "Permissions Violation for Subscription"),
        ("max_subscriptions: 1".into(), "two subscriptions"),
        ("max_payload: 100".into(), "allows a payload of 100 bytes"),
    ];
    for (settings, cause) in cases {
        let server = Server::configured(&settings);
        let ran: Vec<_> =
            team.start(&login(&server), "").into_iter().map(Process::finish).collect();
        assert!(ran.iter().all(|ran| ran.status == 1), "{settings}");
        assert!(ran.iter().any(|ran| ran.stderr.contains(cause)), "{settings}: {}", ran[0].stderr);
    }
    let tight = allowed("meshgrad.default.*", "meshgrad.default.*") + "\nmax_payload: 256";
    let server = Server::configured(&tight);
    assert_eq!(conclude(team.start(&login(&server), ""))["cluster"]["absent"], json!([]));
}

#[test]
#[ignore = "needs nats-server"]
fn a_password_that_changes_is_named_long_before_the_outage_limit() {
    let (server, team) = (Server::configured(&user("first", "")), Team::new(2, &config(PACED)));
    let mut workers = team.start(&login(&server), "--out result --set cluster.outage=1h");
    workers[0].await_snapshots(2);
    server.reconfigure(&user("second", ""));
    for (at, worker) in (0..).zip(workers) {
        worker.finish().assert_refused(1, "6s: the server refused the credentials");
        team.await_checkpoint(at);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_was_dropped_as_a_slow_consumer_says_so_and_rejoins() {
    let (server, team) = (Server::configured("max_pending: 1MB"), Team::new(2, &config(PACED)));
    let mut workers = team.start(&server.url(), "");
    workers[0].await_snapshots(2);
    workers[1].signal("STOP");
    while !server.log().contains("Slow Consumer") {
        server.publish("1", &vec![0; 900_000]);
    }
    workers[0].await_log("goes on without worker 1", 1);
    workers[1].signal("CONT");
    workers[1].await_log("slow consumer", 1);
    workers[0].await_log("worker 1 has joined", 1);
    stop_together(workers);
}

#[test]
#[ignore = "needs nats-server"]
fn workers_leave_a_server_in_lame_duck_mode_before_it_shuts_down() {
    let (mut servers, team) = (Server::trio(""), Team::new(2, &config(PACED)));
    let mut workers = team.start(&servers[0].url(), "");
    workers[0].await_snapshots(2);
    servers[0].signal("USR2");
    workers.iter_mut().for_each(|worker| worker.await_log("lame-duck", 1));
    // A frozen server closes no connection, so only workers that have left it train on at once.
    servers[0].signal("STOP");
    assert!(stop_together(workers)["warnings"].to_string().contains("lame-duck"));
    servers[0].kill();
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn workers_that_know_one_tls_server_by_its_address_fail_over_to_those_it_announced() {
    let team = Team::new(2, &config(PACED));
    let [_, certificate, key] = make_certificates(&team.shell);
    let mut servers = Server::trio(&format!("--tls --tlscert {certificate} --tlskey {key}"));
    let url = servers[0].url().replace("nats:", "tls:");
    let start = |worker| Process::start(team.command(worker, &url, "").env("NATS_CA", "ca.pem"));
    let mut workers = vec![start(0), start(1)];
    workers[0].await_snapshots(2);
    // Before version 2.12, only a change of the cluster makes a server announce others within TLS.
    servers[2].kill();
    servers[2].start();
    workers[0].await_snapshots(12);
    servers[0].kill();
    workers[0].await_log("is back", 1);
    stop_together(workers);
}
