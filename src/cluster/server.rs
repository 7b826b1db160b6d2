//! Connects to NATS. Credentials go from the environment to the client, and nowhere else.

use std::error::Error as _;
use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use async_nats::{
    Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, ReconnectToServer, Server,
    ServerAddr, ServerInfo,
};
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::{sleep, timeout};

use crate::config::ClusterConfig;
use crate::{Error, Result};

pub(super) const LOGIN_REFUSED: &str = "the server refused the credentials; set NATS_TOKEN, or NATS_USER and NATS_PASSWORD, or NATS_CREDS";

/// The time that each server gets to answer. A lookup of its name may take as long again.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// The client's own delay grows to 4 s, by which time the others would have given this worker up.
const RECONNECT_DELAY: Duration = Duration::from_millis(100);

/// Messages that may wait in the client. Beyond that they wait in an outbox, where they are counted.
const CLIENT_QUEUE: usize = 32;

/// After a loss, tries other servers before the `last` one: if that is frozen, finding out would take
/// longer than the other workers wait. `None` leaves the first choice to the client.
fn next_server(servers: &[Server], last: &ServerInfo) -> Option<ReconnectToServer> {
    if last.server_id.is_empty() {
        return None;
    }
    let doubt = |server: &&Server| {
        let same_port = server.addr.port() == last.port;
        (server.failed_attempts, same_port && server.did_connect, same_port)
    };
    let server = servers.iter().min_by_key(doubt)?;
    Some(ReconnectToServer { addr: server.addr.clone(), delay: None })
}

pub(super) struct Servers {
    addresses: Vec<ServerAddr>,
    options: ConnectOptions,
    /// Whether a URL or a certificate asks for TLS.
    tls: bool,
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
        let by_ip = addresses.iter().all(|address| address.host().parse::<IpAddr>().is_ok());
        let tls = addresses.iter().any(ServerAddr::tls_required)
            || variable("NATS_CA").or(variable("NATS_CERT")).is_some();
        Ok(Self { addresses, options: with_tls(with_credentials(login)?, by_ip)?, tls })
    }

    /// Tries for up to `cluster.wait`, since the server may be starting too. The client's later
    /// `events` go to the caller.
    pub async fn connect(
        self,
        config: &ClusterConfig,
        events: UnboundedSender<Event>,
    ) -> Result<Client> {
        let Self { addresses, options, tls } = self;
        let options = options
            .name("meshgrad")
            .connection_timeout(CONNECT_TIMEOUT)
            .client_capacity(CLIENT_QUEUE)
            // The client pings only in silence, and reconnects at the third. By default that takes
            // minutes to notice a frozen server, and the others give this worker up after a timeout.
            .ping_interval(config.timeout.0 / 6)
            .reconnect_to_server_callback(move |servers, last| {
                std::future::ready(next_server(&servers, &last))
            })
            .reconnect_delay_callback(
                |attempts| if attempts > 1 { RECONNECT_DELAY } else { Duration::ZERO },
            )
            .event_callback(move |event| {
                let _ = events.send(event);
                std::future::ready(())
            });
        let attempt = async |options: ConnectOptions| {
            let limit = 2 * CONNECT_TIMEOUT * addresses.len() as u32;
            let connected = timeout(limit, options.connect(&addresses[..])).await;
            connected.unwrap_or_else(|_| Err(ConnectErrorKind::TimedOut.into()))
        };
        let urls = Vec::from_iter(addresses.iter().map(ServerAddr::as_url_str)).join(", ");
        let (began, mut warned) = (Instant::now(), false);
        loop {
            let mut connected = attempt(options.clone()).await;
            // A server that wants TLS first says nothing until the client begins the handshake.
            if tls
                && connected.as_ref().is_err_and(|error| error.kind() == ConnectErrorKind::TimedOut)
            {
                match attempt(options.clone().tls_first()).await {
                    Err(error) if lasting_cause(&error).is_none() => {}
                    answered => connected = answered,
                }
            }
            let error = match connected {
                Ok(client) => return Ok(client),
                Err(error) => error,
            };
            let hopeless = began.elapsed() >= config.wait.0 || is_protocol_error(&error);
            let check = || format!("{error}; check that the server is running and can be reached");
            if let Some(cause) = lasting_cause(&error).or_else(|| hopeless.then(check)) {
                let cause = cause.replace(char::is_control, " ");
                return Err(Error::failed(format_args!(
                    "cannot connect to NATS at {urls}: {cause}"
                )));
            } else if !std::mem::replace(&mut warned, true) {
                let error = error.to_string().replace(char::is_control, " ");
                log::warn!("waiting up to {:?} for NATS at {urls}: {error}", config.wait.0);
            }
            sleep(RECONNECT_DELAY).await;
        }
    }
}

/// The cause and the remedy, if it is a refusal that waiting will not change.
fn lasting_cause(error: &ConnectError) -> Option<String> {
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            Some(LOGIN_REFUSED.into())
        }
        _ if error.to_string().to_lowercase().contains("certificate") => Some(format!(
            "{error}; name your own authority's certificate in NATS_CA, and a client's in NATS_CERT and NATS_KEY"
        )),
        _ => None,
    }
}

/// Whether something answered, but not as a NATS server with these settings would.
fn is_protocol_error(error: &ConnectError) -> bool {
    let cause = error.source().and_then(|source| source.downcast_ref::<io::Error>());
    matches!(error.kind(), ConnectErrorKind::Tls | ConnectErrorKind::Configuration)
        || cause.is_some_and(|cause| cause.kind() == io::ErrorKind::InvalidData)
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
fn with_tls(mut options: ConnectOptions, by_ip: bool) -> Result<ConnectOptions> {
    if let Some(authority) = file("NATS_CA")? {
        options = options.add_root_certificates(authority).require_tls(true);
        // Servers that are announced have no name then, and would be skipped. Checking each against
        // its own address is sound only under the user's own authority.
        if by_ip {
            options = options.verify_discovered_servers_by_ip();
        }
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
