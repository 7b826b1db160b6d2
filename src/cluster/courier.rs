//! The thread that talks to the server: it publishes what is queued, takes in what arrives, and
//! keeps the heartbeat.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State as Connection;
use async_nats::{Client, Subject, Subscriber};
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::server::Servers;
use super::station::Station;
use super::wire::{Assembly, Flaw, HEADER_LEN, Note, Piece, Stage, VERSION, holds_envelopes};
use crate::node::Event;
use crate::{Error, Result};

pub(super) const BEATS_PER_TIMEOUT: u32 = 8;

/// Longer pieces would keep heartbeats waiting on a slow link.
const LONGEST_PIECE: usize = 512 << 10;

/// A server drops a subscriber that is 64 MiB behind, so the others together keep no more than
/// half of that on its way to one worker. Each may have at least a few receipts' worth.
const IN_FLIGHT: u64 = 32 << 20;
const RECEIPT_EVERY: u64 = 1 << 20;

pub(super) type Queue = UnboundedReceiver<Option<Vec<u8>>>;

/// Runs until the station closes. `connected` hears whether it could start.
pub(super) fn run(
    station: &Station,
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
        let (courier, inboxes) = match Courier::connect(station, servers).await {
            Ok(started) => started,
            Err(error) => return connected(Err(error)),
        };
        connected(Ok(()));
        let publish = async {
            join_all((0..).zip(queues).map(|(worker, queue)| courier.publish(worker, queue))).await;
            // The others find out by the silence, if the farewell does not get through.
            let _ = timeout(station.config.timeout.0 / 2, courier.client.flush()).await;
        };
        tokio::select! {
            () = publish => {}
            () = courier.listen(inboxes) => {}
            () = courier.keep_beat() => {}
        }
    });
    // A name lookup that hangs must not hold up the end.
    runtime.shutdown_background();
}

struct Courier<'a> {
    station: &'a Station,
    client: Client,
    /// Heartbeats since anything arrived. Its own come back, so only a lost server makes this grow.
    silent_beats: Cell<u32>,
}

/// What has come from one worker.
#[derive(Clone, Default)]
struct Source {
    /// By subject: to all, and to this worker.
    assemblies: [Assembly; 2],
    receipted: u64,
}

impl<'a> Courier<'a> {
    async fn connect(station: &'a Station, servers: Servers) -> Result<(Self, [Subscriber; 2])> {
        let courier = Self { station, client: servers.connect().await?, silent_beats: 0.into() };
        let subscribe = async |worker| {
            let subscribed = courier.client.subscribe(courier.subject(worker)).await;
            subscribed
                .map_err(|cause| Error::failed(format_args!("cannot subscribe to NATS: {cause}")))
        };
        let inboxes = [subscribe(None).await?, subscribe(Some(station.own.worker)).await?];
        Ok((courier, inboxes))
    }

    /// The run's name is encoded, so that none can act as a wildcard or reach another run.
    fn subject(&self, worker: Option<u32>) -> Subject {
        const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
        let run = utf8_percent_encode(&self.station.config.name, RESERVED);
        format!("meshgrad.{run}.{}", worker.map_or("all".into(), |worker| worker.to_string()))
            .into()
    }

    /// Empties one lane. What cannot be sent is dropped: links repeat envelopes, and askers questions.
    async fn publish(&self, worker: u32, mut queue: Queue) {
        let station = self.station;
        let (lane, patience) = (&station.lanes[worker as usize], station.config.timeout.0 / 2);
        let direct = worker != station.own.worker;
        let (subject, mut receipts) =
            (self.subject(direct.then_some(worker)), lane.receipted.subscribe());
        let window = (IN_FLIGHT / station.lanes.len() as u64).max(2 * RECEIPT_EVERY);
        let mut position = 0;
        while let Some(Some(message)) = queue.recv().await {
            let room =
                self.client.max_payload().min(LONGEST_PIECE).saturating_sub(HEADER_LEN).max(1);
            for piece in Piece::cut(station.own, position, &message, room) {
                // A note may be for a process that is not counted in yet.
                let hopeless = holds_envelopes(&message) && !lane.open.load(Relaxed);
                if hopeless || self.client.connection_state() != Connection::Connected {
                    break;
                }
                let fits = |receipted: &u64| piece.position <= receipted.saturating_add(window);
                if direct && timeout(patience, receipts.wait_for(fits)).await.is_err() {
                    // The end of what was sent, or its receipt, must have been lost.
                    lane.receipted.send_replace(piece.position);
                }
                let bytes = piece.encode();
                let length = bytes.len() as u64;
                if let Ok(Ok(())) =
                    timeout(patience, self.client.publish(subject.clone(), bytes.into())).await
                {
                    let traffic = &mut station.state().traffic;
                    (traffic.messages, traffic.bytes) =
                        (traffic.messages + 1, traffic.bytes + length);
                }
                position = piece.position;
            }
            station.dequeued(message.len() as u64);
        }
    }

    async fn listen(&self, [to_all, to_own]: [Subscriber; 2]) {
        let mut arrivals = stream::select(
            to_all.map(|message| (false, message)),
            to_own.map(|message| (true, message)),
        );
        let mut sources = vec![Source::default(); self.station.lanes.len()];
        while let Some((direct, message)) = arrivals.next().await {
            self.silent_beats.set(0);
            let taken = Piece::decode(&message.payload)
                .and_then(|piece| self.take(&piece, direct, &mut sources));
            let Err(flaw) = taken else { continue };
            let state = &mut *self.station.state();
            state.traffic.malformed += 1;
            if let (Flaw::Version(version), true) =
                (flaw, state.roster.status.stage < Stage::Training)
            {
                let cause = format_args!(
                    "another worker uses wire version {version}, and this one {VERSION}; run the same meshgrad on all"
                );
                self.station.fail(state, Error::config(cause));
            }
        }
        self.station
            .fail(&mut self.station.state(), Error::failed("the connection to NATS was closed"));
    }

    fn take(&self, piece: &Piece<'_>, direct: bool, sources: &mut [Source]) -> Result<(), Flaw> {
        let (station, sender) = (self.station, piece.sender);
        let in_run = station.contact(sender);
        // A worker with an index beyond this run's still has its heartbeat read, to be refused.
        let mut stranger = Source::default();
        let source = sources.get_mut(sender.worker as usize).unwrap_or(&mut stranger);
        if direct && in_run && piece.position.abs_diff(source.receipted) >= RECEIPT_EVERY {
            source.receipted = piece.position;
            let receipt = Note::Receipt { instance: sender.instance, position: piece.position };
            station.send(station.own.worker, receipt.encode());
        }
        match source.assemblies[usize::from(direct)].add(piece) {
            Some(message) => station.receive(sender, in_run, &message).ok_or(Flaw::Malformed),
            None => Ok(()),
        }
    }

    async fn keep_beat(&self) {
        let (station, config) = (self.station, &self.station.config);
        let period = config.timeout.0 / BEATS_PER_TIMEOUT;
        let mut beats = interval(period);
        // Beats are counted rather than timed, so that a pause of this process is no outage.
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            beats.tick().await;
            let silent = self.silent_beats.replace(self.silent_beats.get().saturating_add(1));
            station.update(|state| {
                let cut_off = silent > BEATS_PER_TIMEOUT / 2;
                match (std::mem::replace(&mut state.cut_off, cut_off), cut_off, station.scene.get()) {
                    (false, true, _) => log::warn!("the NATS server is out of reach; training waits for it"),
                    (true, false, Some(scene)) => {
                        log::warn!("the NATS server is back");
                        state.roster.present().for_each(|(worker, _)| scene.tell_about(worker, Event::Reachable));
                    }
                    _ => {}
                }
                let starting = state.roster.status.stage < Stage::Training;
                let limit = if starting { (3 * config.timeout.0).min(config.outage.0) } else { config.outage.0 };
                if cut_off && period * silent > limit {
                    let cause = format_args!(
                        "nothing has come from NATS for {limit:?}; check the server, and that this user may publish and subscribe to meshgrad.>"
                    );
                    station.fail(state, Error::failed(cause));
                }
            });
            // The client's own pings take minutes to notice a server that vanished without a word.
            let stuck = silent > 0 && silent.is_multiple_of(2 * BEATS_PER_TIMEOUT);
            if stuck && self.client.connection_state() == Connection::Connected {
                let _ = timeout(Duration::from_millis(100), self.client.force_reconnect()).await;
            }
        }
    }
}
