//! Keeps the heartbeat, notices a server that is out of reach, and passes on what the server says.

use std::time::Duration;

use async_nats::{ClientError, ConnectErrorKind, Event, ServerError};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::Connection;
use crate::cluster::endpoint::HEARTBEATS_PER_TIMEOUT;
use crate::cluster::server::LOGIN_REFUSED;
use crate::cluster::wire::{HEADER_LEN, Stage};
use crate::{Error, Result, node};

/// Longer fragments gain nothing, and would keep heartbeats waiting if the link slowed down.
const LONGEST_FRAGMENT: usize = 512 << 10;

/// With less, an ack would not fit into one message.
const SMALLEST_PAYLOAD: usize = 128;

/// How often the deadlines of a stop are looked at, however rare the heartbeats.
const STOP_POLL: Duration = Duration::from_millis(100);

/// How many times `cluster.timeout` a refused login is tried again, since the servers of a cluster
/// do not all reload at once.
const LOGIN_TIMEOUTS: u32 = 3;

#[derive(Default)]
pub(super) struct Health {
    /// The bytes that the server lets a message have after the header.
    pub longest_fragment: usize,
    /// Heartbeats since anything arrived. Its own come back, so only a lost server makes this grow.
    silent_beats: u32,
    disconnected: bool,
    /// The server's last complaint or the client's, since anything arrived.
    cause: Option<String>,
    server_id: String,
}

impl Connection<'_> {
    pub(super) async fn watch(&self, mut events: UnboundedReceiver<Event>) {
        let endpoint = self.endpoint;
        let [mut heartbeats, mut polls] = [endpoint.heartbeat_period(), STOP_POLL].map(interval);
        // Heartbeats are counted rather than timed, so that a pause of this process is no outage.
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = heartbeats.tick() => {
                    self.health.borrow_mut().silent_beats += 1;
                    let checked = self.read_server_info().and_then(|()| self.check_silence());
                    self.judge(checked);
                }
                Some(event) = events.recv() => self.judge(self.handle(event).await),
                _ = polls.tick() => {
                    let mut state = endpoint.state();
                    if state.stopped.is_some() {
                        endpoint.refresh(&mut state);
                    }
                }
            }
        }
    }

    pub(super) fn note_arrival(&self) {
        let mut health = self.health.borrow_mut();
        (health.silent_beats, health.cause) = (0, None);
    }

    /// An account's own limit comes after the login, and another server may have another one.
    pub(super) fn read_server_info(&self) -> Result<()> {
        let limit = self.client.server_info().max_payload.min(self.client.max_payload());
        let room = limit.clamp(SMALLEST_PAYLOAD, LONGEST_FRAGMENT) - HEADER_LEN;
        self.health.borrow_mut().longest_fragment = room;
        match limit {
            SMALLEST_PAYLOAD.. => Ok(()),
            _ => Err(Error::failed(format_args!(
                "the NATS server allows a payload of {limit} bytes; raise its max_payload to {SMALLEST_PAYLOAD} or more"
            ))),
        }
    }

    /// Decides whether the server is in reach, and sends a heartbeat.
    fn judge(&self, checked: Result<()>) {
        let (endpoint, health) = (self.endpoint, self.health.borrow());
        let cut_off = health.disconnected || health.silent_beats > HEARTBEATS_PER_TIMEOUT / 2 + 1;
        endpoint.update(|state| {
            checked.unwrap_or_else(|error| endpoint.fail(state, error));
            if std::mem::replace(&mut state.cut_off, cut_off) == cut_off || state.failure.is_some()
            {
                return;
            }
            let news = if cut_off { "out of reach; training waits for it" } else { "back" };
            if state.is_news(news) {
                log::warn!("the NATS server is {news}");
            }
            if let Some(router) = endpoint.router.get().filter(|_| !cut_off) {
                let linked = state.peers.present().filter(|(_, status)| !status.detached);
                linked.for_each(|(worker, _)| router.tell_about(worker, node::Event::Reachable));
            }
        });
    }

    fn check_silence(&self) -> Result<()> {
        let (config, health) = (&self.endpoint.config, self.health.borrow());
        let brief = LOGIN_TIMEOUTS * config.timeout.0;
        let (limit, cause) =
            match (health.cause.as_deref(), self.endpoint.state().peers.status.stage) {
                (Some(LOGIN_REFUSED), _) => (brief, LOGIN_REFUSED),
                (cause, stage) => (
                    if stage < Stage::Training {
                        brief.max(config.wait.0)
                    } else {
                        config.outage.0
                    },
                    cause.unwrap_or("check the server and the network"),
                ),
            };
        let limit = limit.min(config.outage.0).max(config.timeout.0);
        if self.endpoint.heartbeat_period() * health.silent_beats <= limit {
            return Ok(());
        }
        Err(Error::failed(format_args!("nothing has come from NATS for {limit:?}: {cause}")))
    }

    /// An error is one that no waiting can cure.
    async fn handle(&self, event: Event) -> Result<()> {
        let refused_login = ConnectErrorKind::AuthorizationViolation.to_string();
        match event {
            Event::Connected => return self.reconnected(),
            Event::Disconnected => self.health.borrow_mut().disconnected = true,
            Event::LameDuckMode => self.move_on().await,
            Event::ServerError(ServerError::AuthorizationViolation) => self.complain(LOGIN_REFUSED),
            Event::ClientError(ClientError::Other(cause)) if cause == refused_login => {
                self.complain(LOGIN_REFUSED)
            }
            Event::ClientError(ClientError::Other(cause)) if cause.contains("TLS") => {
                self.complain(&format!("cannot reconnect: {cause}"))
            }
            Event::ServerError(ServerError::Other(text)) => return self.server_says(&text),
            Event::SlowConsumer(_) | Event::ServerError(ServerError::SlowConsumer(_)) => {
                self.complain("messages were dropped, since this worker is a slow consumer")
            }
            // Other failures to reconnect say no more than the silence does.
            Event::ClientError(_) | Event::Draining | Event::Closed => {}
        }
        Ok(())
    }

    fn server_says(&self, text: &str) -> Result<()> {
        let (said, lower) = (format!("the server says: {text}"), text.to_lowercase());
        let remedy = if lower.contains("permissions violation") {
            format!("let this user publish and subscribe on {}*", self.subject_prefix())
        } else if lower.contains("maximum subscriptions") {
            "allow each worker two subscriptions".into()
        } else if lower.contains("maximum control line") {
            "raise its max_control_line, or shorten `cluster.name`".into()
        } else {
            self.complain(&said);
            return Ok(());
        };
        Err(Error::failed(format!("NATS: {said}; {remedy}").replace(char::is_control, " ")))
    }

    fn complain(&self, cause: &str) {
        let cause = cause.replace(char::is_control, " ");
        self.health.borrow_mut().cause = Some(cause.clone());
        self.endpoint.report(cause);
    }

    fn reconnected(&self) -> Result<()> {
        let (id, mut health) = (self.client.server_info().server_id, self.health.borrow_mut());
        // A server closes the connection of a slow consumer without a word.
        let dropped = health.disconnected && health.cause.is_none() && health.server_id == id;
        (health.disconnected, health.server_id) = (false, id);
        drop(health);
        if dropped {
            self.endpoint.report(
                "the connection broke, though the server ran on; if its log names a slow consumer, \
                 this worker was paused or its link stalled"
                    .into(),
            );
        }
        self.read_server_info()
    }

    /// A server in lame-duck mode takes no new clients, so a worker leaves it only for another.
    async fn move_on(&self) {
        self.complain("the server is in lame-duck mode, and about to shut down");
        let moved = async {
            if self.client.server_pool().await.is_ok_and(|pool| pool.len() > 1) {
                let _ = self.client.force_reconnect().await;
            }
        };
        let _ = timeout(self.endpoint.heartbeat_period(), moved).await;
    }
}
