//! The thread that talks to the server: it publishes what is queued, takes in what arrives, and
//! keeps the heartbeat.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State as Socket;
use async_nats::{Client, Subject, Subscriber};
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::endpoint::Endpoint;
use super::server::Servers;
use super::wire::{
    Control, DecodeError, Fragment, HEADER_LEN, Reassembly, Stage, VERSION, holds_envelopes,
};
use crate::node::Event;
use crate::{Error, Result};

pub(super) const HEARTBEATS_PER_TIMEOUT: u32 = 8;

/// Longer fragments would keep heartbeats waiting on a slow link.
const LONGEST_FRAGMENT: usize = 512 << 10;

/// A server drops a subscriber that is 64 MiB behind, so the others together keep no more than
/// half of that on its way to one worker. Each may have at least a few acks' worth.
const IN_FLIGHT: u64 = 32 << 20;
const ACK_EVERY: u64 = 1 << 20;

pub(super) type Queue = UnboundedReceiver<Option<Vec<u8>>>;

/// Runs until the endpoint closes. `connected` hears whether it could start.
pub(super) fn run(
    endpoint: &Endpoint,
    servers: Servers,
    queues: Vec<Queue>,
    connected: impl FnOnce(Result<()>),
) {
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(cause) => {
            return connected(Err(Error::failed(format_args!(
                "cannot start the NATS client: {cause}"
            ))));
        }
    };
    runtime.block_on(async {
        let (connection, inboxes) = match Connection::connect(endpoint, servers).await {
            Ok(started) => started,
            Err(error) => return connected(Err(error)),
        };
        connected(Ok(()));
        let publish = async {
            join_all((0..).zip(queues).map(|(worker, queue)| connection.publish(worker, queue)))
                .await;
            // The others find out by the silence, if the goodbye does not get through.
            let _ = timeout(endpoint.config.timeout.0 / 2, connection.client.flush()).await;
        };
        tokio::select! {
            () = publish => {}
            () = connection.listen(inboxes) => {}
            () = connection.send_heartbeats() => {}
        }
    });
    // A name lookup that hangs must not hold up the end.
    runtime.shutdown_background();
}

struct Connection<'a> {
    endpoint: &'a Endpoint,
    client: Client,
    /// Heartbeats since anything arrived. Its own come back, so only a lost server makes this grow.
    silent_beats: Cell<u32>,
}

/// What has come from one worker.
#[derive(Clone, Default)]
struct Source {
    /// By subject: to all, and to this worker.
    reassemblies: [Reassembly; 2],
    acked: u64,
}

impl<'a> Connection<'a> {
    async fn connect(endpoint: &'a Endpoint, servers: Servers) -> Result<(Self, [Subscriber; 2])> {
        let connection =
            Self { endpoint, client: servers.connect().await?, silent_beats: 0.into() };
        let subscribe = async |worker| {
            let subscribed = connection.client.subscribe(connection.subject(worker)).await;
            subscribed
                .map_err(|cause| Error::failed(format_args!("cannot subscribe to NATS: {cause}")))
        };
        let inboxes = [subscribe(None).await?, subscribe(Some(endpoint.own.worker)).await?];
        Ok((connection, inboxes))
    }

    /// The run's name is encoded, so that none can act as a wildcard or reach another run.
    fn subject(&self, worker: Option<u32>) -> Subject {
        const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
        let run = utf8_percent_encode(&self.endpoint.config.name, RESERVED);
        format!("meshgrad.{run}.{}", worker.map_or("all".into(), |worker| worker.to_string()))
            .into()
    }

    /// Empties one outbox. What cannot be sent is dropped: links repeat envelopes, and askers requests.
    async fn publish(&self, worker: u32, mut queue: Queue) {
        let endpoint = self.endpoint;
        let (outbox, delay) = (&endpoint.outboxes[worker as usize], endpoint.config.timeout.0 / 2);
        let direct = worker != endpoint.own.worker;
        let (subject, mut acks) =
            (self.subject(direct.then_some(worker)), outbox.acked.subscribe());
        let window = (IN_FLIGHT / endpoint.outboxes.len() as u64).max(2 * ACK_EVERY);
        let mut position = 0;
        while let Some(Some(message)) = queue.recv().await {
            let room =
                self.client.max_payload().min(LONGEST_FRAGMENT).saturating_sub(HEADER_LEN).max(1);
            for fragment in Fragment::cut(endpoint.own, position, &message, room) {
                // A control message may be for a process that is not counted in yet.
                let hopeless = holds_envelopes(&message) && !outbox.open.load(Relaxed);
                if hopeless || self.client.connection_state() != Socket::Connected {
                    break;
                }
                let fits = |acked: &u64| fragment.position <= acked.saturating_add(window);
                if direct && timeout(delay, acks.wait_for(fits)).await.is_err() {
                    // The end of what was sent, or its ack, must have been lost.
                    outbox.acked.send_replace(fragment.position);
                }
                let bytes = fragment.encode();
                let length = bytes.len() as u64;
                if let Ok(Ok(())) =
                    timeout(delay, self.client.publish(subject.clone(), bytes.into())).await
                {
                    let traffic = &mut endpoint.state().traffic;
                    (traffic.messages, traffic.bytes) =
                        (traffic.messages + 1, traffic.bytes + length);
                }
                position = fragment.position;
            }
            endpoint.dequeued(message.len() as u64);
        }
    }

    async fn listen(&self, [to_all, to_own]: [Subscriber; 2]) {
        let mut arrivals = stream::select(
            to_all.map(|message| (false, message)),
            to_own.map(|message| (true, message)),
        );
        let mut sources = vec![Source::default(); self.endpoint.outboxes.len()];
        while let Some((direct, message)) = arrivals.next().await {
            self.silent_beats.set(0);
            let taken = Fragment::decode(&message.payload)
                .and_then(|fragment| self.take(&fragment, direct, &mut sources));
            let Err(error) = taken else { continue };
            let state = &mut *self.endpoint.state();
            state.traffic.malformed += 1;
            if let (DecodeError::Version(version), true) =
                (error, state.peers.status.stage < Stage::Training)
            {
                let cause = format_args!(
                    "another worker uses wire version {version}, and this one {VERSION}; run the same meshgrad on all"
                );
                self.endpoint.fail(state, Error::config(cause));
            }
        }
        self.endpoint
            .fail(&mut self.endpoint.state(), Error::failed("the connection to NATS was closed"));
    }

    fn take(
        &self,
        fragment: &Fragment<'_>,
        direct: bool,
        sources: &mut [Source],
    ) -> Result<(), DecodeError> {
        let (endpoint, sender) = (self.endpoint, fragment.sender);
        let in_run = endpoint.contact(sender);
        // A worker with an index beyond this run's still has its heartbeat read, to be refused.
        let mut stranger = Source::default();
        let source = sources.get_mut(sender.worker as usize).unwrap_or(&mut stranger);
        if direct && in_run && fragment.position.abs_diff(source.acked) >= ACK_EVERY {
            source.acked = fragment.position;
            let ack = Control::Ack { instance: sender.instance, position: fragment.position };
            endpoint.send(endpoint.own.worker, ack.encode());
        }
        match source.reassemblies[usize::from(direct)].add(fragment) {
            Some(message) => {
                endpoint.receive(sender, in_run, &message).ok_or(DecodeError::Malformed)
            }
            None => Ok(()),
        }
    }

    async fn send_heartbeats(&self) {
        let (endpoint, config) = (self.endpoint, &self.endpoint.config);
        let period = config.timeout.0 / HEARTBEATS_PER_TIMEOUT;
        let mut beats = interval(period);
        // Beats are counted rather than timed, so that a pause of this process is no outage.
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            beats.tick().await;
            let silent = self.silent_beats.replace(self.silent_beats.get().saturating_add(1));
            endpoint.update(|state| {
                let cut_off = silent > HEARTBEATS_PER_TIMEOUT / 2;
                match (std::mem::replace(&mut state.cut_off, cut_off), cut_off, endpoint.router.get()) {
                    (false, true, _) => log::warn!("the NATS server is out of reach; training waits for it"),
                    (true, false, Some(router)) => {
                        log::warn!("the NATS server is back");
                        state.peers.present().for_each(|(worker, _)| router.tell_about(worker, Event::Reachable));
                    }
                    _ => {}
                }
                let starting = state.peers.status.stage < Stage::Training;
                let limit = if starting { (3 * config.timeout.0).min(config.outage.0) } else { config.outage.0 };
                if cut_off && period * silent > limit {
                    let cause = format_args!(
                        "nothing has come from NATS for {limit:?}; check the server, and that this user may publish and subscribe to meshgrad.>"
                    );
                    endpoint.fail(state, Error::failed(cause));
                }
            });
            // The client's own pings take minutes to notice a server that vanished without a word.
            let stuck = silent > 0 && silent.is_multiple_of(2 * HEARTBEATS_PER_TIMEOUT);
            if stuck && self.client.connection_state() == Socket::Connected {
                let _ = timeout(Duration::from_millis(100), self.client.force_reconnect()).await;
            }
        }
    }
}
