//! The thread that talks to the server: it publishes what is queued, takes in what arrives, and
//! keeps the heartbeat.

mod health;

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::time::{Duration, Instant};

use async_nats::connection::State as Socket;
use async_nats::{Client, Subject, Subscriber};
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use meshgrad_base::thread::lock;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{sleep, timeout_at};

use super::endpoint::{Endpoint, Urgent};
use super::server::Servers;
use super::wire::{DecodeError, Fragment, Reassembly, Stage, VERSION};
use crate::{Error, Result};
use health::Health;

/// How long a worker tries to say goodbye. If it cannot, the others find out by the silence.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);
const GOODBYE_POLL: Duration = Duration::from_millis(1);

/// Runs until the endpoint closes. `connected` hears whether it could start.
pub(super) fn run(
    endpoint: &Endpoint,
    servers: Servers,
    urgent: UnboundedReceiver<Urgent>,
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
        let (tell, events) = unbounded_channel();
        let started = match servers.connect(&endpoint.config, tell).await {
            Ok(client) => Connection::start(endpoint, client).await,
            Err(error) => Err(error),
        };
        let (connection, inboxes) = match started {
            Ok(started) => started,
            Err(error) => return connected(Err(error)),
        };
        connected(Ok(()));
        let outboxes = (0..endpoint.workers()).map(|worker| connection.empty_outbox(worker));
        tokio::select! {
            () = connection.publish_urgent(urgent) => {}
            () = async { endpoint.closed.notified().await; sleep(GOODBYE_TIMEOUT).await } => {}
            _ = join_all(outboxes) => {}
            () = connection.listen(inboxes) => {}
            () = connection.watch(events) => {}
        }
    });
    // A name lookup that hangs must not hold up the end.
    runtime.shutdown_background();
}

struct Connection<'a> {
    endpoint: &'a Endpoint,
    client: Client,
    health: RefCell<Health>,
    /// How far this worker's own messages to all have come back.
    echoed: Cell<u64>,
}

impl<'a> Connection<'a> {
    async fn start(endpoint: &'a Endpoint, client: Client) -> Result<(Self, [Subscriber; 2])> {
        let this = Self { endpoint, client, health: RefCell::default(), echoed: 0.into() };
        this.read_server_info()?;
        let subscribe = async |worker| {
            let subscribed = this.client.subscribe(this.subject(worker)).await;
            subscribed
                .map_err(|cause| Error::failed(format_args!("cannot subscribe to NATS: {cause}")))
        };
        let inboxes = [subscribe(None).await?, subscribe(Some(endpoint.own.worker)).await?];
        endpoint.state().last_contact = Instant::now();
        Ok((this, inboxes))
    }

    /// The run's name is encoded, so that none can act as a wildcard or reach another run.
    fn subject_prefix(&self) -> String {
        const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
        format!("meshgrad.{}.", utf8_percent_encode(&self.endpoint.config.name, RESERVED))
    }

    fn subject(&self, worker: Option<u32>) -> Subject {
        (self.subject_prefix() + &worker.map_or("all".into(), |worker| worker.to_string())).into()
    }

    fn is_connected(&self) -> bool {
        self.client.connection_state() == Socket::Connected
    }

    /// Without a server the message is dropped, since it would be stale by the time there is one.
    async fn publish(&self, subject: Subject, bytes: Vec<u8>) {
        let length = bytes.len() as u64;
        if self.is_connected() && self.client.publish(subject, bytes.into()).await.is_ok() {
            let traffic = &mut self.endpoint.state().traffic;
            (traffic.messages, traffic.bytes) = (traffic.messages + 1, traffic.bytes + length);
        }
    }

    /// Ends once the endpoint has closed, and the server has its last heartbeat.
    async fn publish_urgent(&self, mut queue: UnboundedReceiver<Urgent>) {
        let (all, mut position) = (self.subject(None), 0);
        while let Some(Urgent::Message(worker, message)) = queue.recv().await {
            let subject = worker.map_or(all.clone(), |worker| self.subject(Some(worker)));
            let room = self.health.borrow().longest_fragment;
            for fragment in Fragment::cut(self.endpoint.origin(), position, &message, room) {
                position = if worker.is_none() { fragment.position } else { position };
                self.publish(subject.clone(), fragment.encode()).await;
            }
        }
        // A flush would only show that it has left this process.
        while self.echoed.get() < position && self.is_connected() {
            sleep(GOODBYE_POLL).await;
        }
    }

    async fn empty_outbox(&self, worker: u32) {
        let (endpoint, subject) = (self.endpoint, self.subject(Some(worker)));
        let (outbox, changed) = &endpoint.outboxes[worker as usize];
        loop {
            let (next, probe_due, relieved) = {
                let (mut outbox, longest) = (lock(outbox), self.health.borrow().longest_fragment);
                let backed_up = outbox.is_backed_up();
                let next = outbox.next(endpoint.origin(), longest, Instant::now());
                (next, outbox.probe_due(), backed_up && !outbox.is_backed_up())
            };
            if relieved {
                endpoint.refresh(&mut endpoint.state());
            }
            match (next, probe_due) {
                (Some(bytes), _) => self.publish(subject.clone(), bytes).await,
                (None, Some(due)) => drop(timeout_at(due.into(), changed.notified()).await),
                (None, None) => changed.notified().await,
            }
        }
    }

    async fn listen(&self, [to_all, to_own]: [Subscriber; 2]) {
        let endpoint = self.endpoint;
        let mut arrivals =
            stream::select(to_all.map(|message| (0, message)), to_own.map(|message| (1, message)));
        // By worker and subject.
        let mut reassemblies = vec![<[Reassembly; 2]>::default(); endpoint.outboxes.len()];
        while let Some((subject, message)) = arrivals.next().await {
            self.note_arrival();
            let taken = Fragment::decode(&message.payload).and_then(|fragment| {
                // A worker with an index beyond this run's still has its heartbeat read, to be refused.
                let of_sender = reassemblies.get_mut(fragment.origin.sender.worker as usize);
                self.take(&fragment, &mut of_sender.unwrap_or(&mut Default::default())[subject])
            });
            taken.unwrap_or_else(|error| self.reject(error));
        }
        endpoint.update(|state| {
            endpoint.fail(state, Error::failed("the connection to NATS was closed"))
        });
        pending().await
    }

    fn take(
        &self,
        fragment: &Fragment<'_>,
        reassembly: &mut Reassembly,
    ) -> Result<(), DecodeError> {
        let (endpoint, sender) = (self.endpoint, fragment.origin.sender);
        let relation = endpoint.contact(fragment);
        if sender == endpoint.own {
            self.echoed.set(fragment.position);
            return Ok(());
        }
        match reassembly.add(fragment).filter(|message| !message.is_empty()) {
            Some(message) => {
                endpoint.receive(sender, relation, &message).ok_or(DecodeError::Malformed)
            }
            None => Ok(()),
        }
    }

    /// A worker of another version cannot be talked to, so whichever is still starting leaves.
    fn reject(&self, error: DecodeError) {
        let state = &mut *self.endpoint.state();
        state.traffic.malformed += 1;
        let DecodeError::Version(version) = error else { return };
        let cause = format!(
            "another worker uses wire version {version}, and this one {VERSION}; run the same meshgrad on all"
        );
        if state.peers.status.stage < Stage::Training {
            self.endpoint.fail(state, Error::config(cause));
        } else if state.is_news(&cause) {
            log::warn!("refused a worker: {cause}");
        }
    }
}
