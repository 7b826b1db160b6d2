//! Connects to NATS. Credentials go from the environment to the client, and nowhere else.

use std::path::{Path, PathBuf};
use std::time::Duration;

use async_nats::{Client, ConnectErrorKind, ConnectOptions, ServerAddr};

use crate::{Error, Result};

/// The time that each server gets to answer, and that all get together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const START_TIMEOUT: Duration = Duration::from_secs(8);

/// The client's own delay grows to 4 s, by which time the others would have given this worker up.
const RECONNECT_DELAY: Duration = Duration::from_millis(100);

/// Messages that may wait in the client. Beyond that they wait in an outbox, where they are counted.
const CLIENT_QUEUE: usize = 32;

pub(super) struct Servers {
    addresses: Vec<ServerAddr>,
    options: ConnectOptions,
}

impl Servers {
    /// Reads the environment, and takes any credentials out of `urls`.
    pub fn new(urls: &mut Vec<String>) -> Result<Self> {
        let (mut addresses, mut login) = (Vec::new(), None);
        for (at, text) in (1..).zip(urls.iter().flat_map(|list| list.split(','))) {
            // The text may hold a password, so the message does not quote it.
            let invalid = || {
                Error::config(format_args!(
                    "NATS server {at} is not a URL like nats://host:4222 or tls://host:4222"
                ))
            };
            let given: ServerAddr = text.trim().parse().map_err(|_| invalid())?;
            let url = given.clone().into_inner();
            let extras = url.path().len() > 1 || url.query().or(url.fragment()).is_some();
            if extras || given.host().is_empty() || given.is_websocket() {
                return Err(invalid());
            }
            let decode = |text: &str| {
                percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
            };
            login =
                login.or(given.username().map(|user| (decode(user), given.password().map(decode))));
            let bare = format!(
                "{}://{}:{}",
                url.scheme(),
                url.host_str().unwrap_or_default(),
                given.port()
            );
            addresses.push(bare.parse().map_err(|_| invalid())?);
        }
        if addresses.is_empty() {
            return Err(Error::config("name at least one NATS server"));
        }
        *urls = addresses.iter().map(|address: &ServerAddr| address.as_url_str().into()).collect();
        Ok(Self { addresses, options: with_tls(with_credentials(login)?)? })
    }

    pub async fn connect(self) -> Result<Client> {
        let Self { addresses, options } = self;
        let options = options
            .name("meshgrad")
            .connection_timeout(CONNECT_TIMEOUT)
            .client_capacity(CLIENT_QUEUE)
            .reconnect_delay_callback(
                |attempts| if attempts > 1 { RECONNECT_DELAY } else { Duration::ZERO },
            );
        let refusal =
            match tokio::time::timeout(START_TIMEOUT, options.connect(&addresses[..])).await {
                Ok(Ok(client)) => return Ok(client),
                Ok(Err(refusal)) => refusal,
                Err(_) => ConnectErrorKind::TimedOut.into(),
            };
        let cause = match refusal.kind() {
            ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                "the server refused the credentials; set NATS_TOKEN, or NATS_USER and NATS_PASSWORD, or NATS_CREDS".into()
            }
            _ if refusal.to_string().contains("certificate") => {
                format!("{refusal}; if the server's certificate is your own, name its authority's in NATS_CA")
            }
            _ => format!("{refusal}; check that the server is running and can be reached"),
        };
        let urls: Vec<_> = addresses.iter().map(ServerAddr::as_url_str).collect();
        Err(Error::failed(format_args!("cannot connect to NATS at {}: {cause}", urls.join(", "))))
    }
}

/// `login` is from a URL: a user and a password, or a token alone.
fn with_credentials(login: Option<(String, Option<String>)>) -> Result<ConnectOptions> {
    let options = ConnectOptions::new();
    if let Some(path) = file("NATS_CREDS")? {
        let invalid = |_| Error::reading(&path, "not a NATS creds file, with a JWT and a seed");
        return options.credentials(&read(&path)?).map_err(invalid);
    }
    let from_environment = match (secret("NATS_USER")?, secret("NATS_PASSWORD")?) {
        (None, None) => secret("NATS_TOKEN")?.map(|token| (token, None)),
        (Some(user), Some(password)) => Some((user, Some(password))),
        _ => return Err(Error::config("set both NATS_USER and NATS_PASSWORD, or neither")),
    };
    Ok(match login.or(from_environment) {
        Some((user, Some(password))) => options.user_and_password(user, password),
        Some((token, None)) => options.token(token),
        None => options,
    })
}

/// Naming a certificate makes TLS a must, so that no server can talk the client out of it.
fn with_tls(mut options: ConnectOptions) -> Result<ConnectOptions> {
    if let Some(authority) = file("NATS_CA")? {
        options = options.add_root_certificates(authority).require_tls(true);
    }
    match (file("NATS_CERT")?, file("NATS_KEY")?) {
        (Some(certificate), Some(key)) => {
            Ok(options.add_client_certificate(certificate, key).require_tls(true))
        }
        (None, None) => Ok(options),
        _ => Err(Error::config("set both NATS_CERT and NATS_KEY, or neither")),
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The variable `name`, or else the contents of the file that `name_FILE` names.
fn secret(name: &str) -> Result<Option<String>> {
    let in_file = file(&format!("{name}_FILE"))?.map(|path| read(&path)).transpose()?;
    Ok(variable(name).or(in_file.map(|text| text.trim_end_matches(['\r', '\n']).into())))
}

fn file(name: &str) -> Result<Option<PathBuf>> {
    match variable(name).map(PathBuf::from) {
        // A secret put here by mistake must not be echoed.
        Some(path) if !path.exists() => Err(Error::config(format_args!(
            "{name} must name a file, and there is none by that name"
        ))),
        path => Ok(path),
    }
}

fn read(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).map_err(|cause| Error::reading(path, cause))
}
