//! Credentials and TLS: they work, their failures are clear, and secrets are written nowhere.

use super::SMALL;
use super::servers::{Server, Team, free_port, make_certificates};
use crate::rig::{Process, Ran, config};

const SECRET: &str = "s3cr3t-w0rd";

fn team() -> Team {
    Team::new(
        1,
        &config(&format!(
            "{SMALL}; training.updates=200; checkpoint.every=1h; cluster.timeout=400ms; cluster.wait=1s"
        )),
    )
}

/// Runs one worker with the fullest logs, and checks all that it wrote for `secret`.
fn attempt(team: &Team, url: &str, environment: &[(&str, &str)], secret: &str) -> Ran {
    let mut command = team.command(0, url, "--out result --trace result/trace --force");
    let ran =
        Process::start(command.envs(environment.iter().copied()).env("RUST_LOG", "trace")).finish();
    let files = std::fs::read_dir(team.shell.path("result"))
        .unwrap()
        .filter_map(|file| std::fs::read(file.unwrap().path()).ok());
    for text in files
        .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        .chain([ran.stdout.clone(), ran.stderr.clone()])
    {
        assert!(!text.contains(secret), "{text}");
    }
    ran
}

#[test]
fn an_unreachable_server_or_a_bad_url_is_named_without_its_password() {
    let (team, port) = (team(), free_port());
    let refused = attempt(&team, &format!("nats://me:{SECRET}@127.0.0.1:{port}"), &[], SECRET);
    refused.assert_refused(1, &format!("cannot connect to NATS at nats://127.0.0.1:{port}"));
    attempt(&team, &format!("http://me:{SECRET}@127.0.0.1:{port}"), &[], SECRET)
        .assert_refused(2, "is not a URL like");
    attempt(&team, &format!("127.0.0.1:{port}"), &[("NATS_CREDS", SECRET)], SECRET)
        .assert_refused(2, "must name a file");
}

#[test]
#[ignore = "needs nats-server"]
fn tokens_and_passwords_come_from_the_environment_a_file_or_the_url() {
    let team = team();
    team.shell.write("secret", &format!("{SECRET}\n"));
    let [token, password] = [format!("--auth {SECRET}"), format!("--user me --pass {SECRET}")]
        .map(|flags| Server::new(&flags));
    let accepted: [(_, &[_]); 5] = [
        (token.url(), &[("NATS_TOKEN", SECRET)]),
        (token.url(), &[("NATS_TOKEN_FILE", "secret")]),
        (token.url().replace("//", &format!("//{SECRET}@")), &[]),
        (password.url(), &[("NATS_USER", "me"), ("NATS_PASSWORD_FILE", "secret")]),
        (password.url().replace("//", &format!("//me:{SECRET}@")), &[]),
    ];
    for (url, environment) in accepted {
        assert_eq!(attempt(&team, &url, environment, SECRET).json()["updates"], 200);
    }
    for environment in [&[][..], &[("NATS_TOKEN", "wrong-word")]] {
        attempt(&team, &token.url(), environment, "wrong-word")
            .assert_refused(1, "refused the credentials");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_creds_file_logs_in_to_an_operators_server() {
    use base64::Engine as _;
    use nkeys::KeyPair;

    let [operator, account, user] =
        [KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_user()];
    let token = |issuer: &KeyPair, subject: &KeyPair, kind: &str, mut nats: serde_json::Value| {
        let encode = |bytes: &[u8]| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(bytes);
        (nats["type"], nats["version"]) = (kind.into(), 2.into());
        let claims = serde_json::json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats });
        let body = [
            encode(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#),
            encode(claims.to_string().as_bytes()),
        ]
        .join(".");
        format!("{body}.{}", encode(&issuer.sign(body.as_bytes()).unwrap()))
    };
    let unlimited = serde_json::json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1 });
    let team = team();
    let settings = format!(
        "operator: {}\nresolver: MEMORY\nresolver_preload: {{ {}: {} }}\n",
        token(&operator, &operator, "operator", serde_json::json!({})),
        account.public_key(),
        token(&operator, &account, "account", serde_json::json!({ "limits": unlimited }))
    );
    team.shell.write("server.conf", &settings);
    let block = |name: &str, text: &str| {
        format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n")
    };
    let seed = user.seed().unwrap();
    team.shell.write(
        "user.creds",
        &(block("NATS USER JWT", &token(&account, &user, "user", unlimited))
            + &block("USER NKEY SEED", &seed)),
    );

    let server = Server::new(&format!("-c {}", team.shell.path("server.conf").display()));
    assert_eq!(
        attempt(&team, &server.url(), &[("NATS_CREDS", "user.creds")], &seed).json()["updates"],
        200
    );
    attempt(&team, &server.url(), &[], &seed).assert_refused(1, "refused the credentials");
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn tls_checks_both_sides() {
    let team = team();
    let [ca, certificate, key] = make_certificates(&team.shell);
    let server = Server::new(&format!(
        "--tlsverify --tlscacert {ca} --tlscert {certificate} --tlskey {key}"
    ));
    let environment = [("NATS_CA", "ca.pem"), ("NATS_CERT", "leaf.pem"), ("NATS_KEY", "leaf.key")];
    let secret = team.shell.read("leaf.key").lines().nth(2).unwrap().to_owned();
    let url = server.url().replace("nats:", "tls:");
    assert_eq!(attempt(&team, &url, &environment, &secret).json()["updates"], 200);
    attempt(&team, &url, &environment[1..], &secret).assert_refused(1, "NATS_CA");
    attempt(&team, &url, &environment[..1], &secret).assert_refused(1, "cannot connect");
    attempt(&team, &Server::new("").url(), &environment, &secret)
        .assert_refused(1, "cannot connect");
}
