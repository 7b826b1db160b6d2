//! What a site's threads share: its links, and the records and parts that it has heard.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use meshgrad_base::thread::lock;
use tokio::sync::mpsc;

use super::key::PublicKey;
use super::message::{Message, Part, Topic};
use super::roster::{Record, Records, View};
use super::router::Router;
use crate::runtime::LinkSpeed;

/// A waiting caller looks at least this often at what no message announces.
const POLL: Duration = Duration::from_millis(20);
/// Sites whose records are kept, and unlisted keys that are logged.
const MOST_SITES: usize = 1024;

pub(super) struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    started: Instant,
    /// `peer.wait`.
    patience: Duration,
}

pub(super) struct State {
    pub records: Records,
    pub view: View,
    /// When the roster last changed.
    pub settled_since: Instant,
    pub links: BTreeMap<PublicKey, Link>,
    /// Each site's parts in its latest epoch.
    pub parts: BTreeMap<PublicKey, BTreeMap<Topic, Part>>,
    /// Present while this site's node runs.
    pub router: Option<Arc<Router>>,
    /// Whether the user has told the site to stop, and whether its links are to end.
    pub stopped: bool,
    pub closed: bool,
    pub open_connections: usize,
    connections_made: u64,
    missing_since: BTreeMap<PublicKey, Instant>,
    refused: BTreeSet<PublicKey>,
}

/// The way to one listed neighbor.
#[derive(Default)]
pub(super) struct Link {
    pub address: Option<String>,
    /// Both ends may dial. Messages go on the last.
    connections: Vec<(u64, mpsc::Sender<Bytes>)>,
    /// Whether anything has come on them. The end that dials learns only then that it was let in.
    pub is_up: bool,
    /// Why it was last down.
    pub trouble: Option<String>,
    /// The shortest round trip, and that of the probe with its length.
    pub round_trip: Option<Duration>,
    probe: Option<(Duration, usize)>,
    pub sent: u64,
    pub received: u64,
}

impl Link {
    pub fn send(&mut self, frame: Bytes) {
        let length = frame.len() as u64;
        match self.connections.last() {
            Some((_, queue)) if queue.try_send(frame).is_ok() => self.sent += length,
            _ => drop(self.connections.pop()),
        }
    }

    pub fn speed(&self) -> LinkSpeed {
        let round_trip = self.round_trip.unwrap_or_default();
        let (probed, bytes) = self.probe.unwrap_or((round_trip, 1));
        let byte_nanos = probed.saturating_sub(round_trip).as_nanos() as f64 / bytes as f64;
        LinkSpeed { round_trip_nanos: round_trip.as_nanos() as f64, byte_nanos }
    }
}

impl State {
    /// Sends to every neighbor but the one that it came `from`.
    fn flood(&mut self, frame: &Bytes, from: Option<PublicKey>) {
        for (_, link) in self.links.iter_mut().filter(|(key, _)| Some(**key) != from) {
            link.send(frame.clone());
        }
    }

    /// Changes this site's record, and tells the others if that is a change.
    pub fn announce(&mut self, change: impl FnOnce(&mut Record)) {
        let mut own = self.records.own().clone();
        change(&mut own);
        if own != *self.records.own() {
            own.version += 1;
            self.flood(&Message::Record(Cow::Borrowed(&own)).framed(), None);
            self.records.by_key.insert(own.key, own);
            self.review();
        }
    }

    fn review(&mut self) {
        let view = self.records.view();
        if view.roster.epoch != self.view.roster.epoch {
            self.settled_since = Instant::now();
        }
        for (key, reason) in &view.missing {
            if let Some(reason) =
                reason.as_ref().filter(|_| self.view.missing.get(key) != Some(reason))
            {
                log::warn!(
                    "{} has other settings, and is waited for until they agree: {reason}",
                    self.name_of(*key)
                );
            }
        }
        self.view = view;
    }

    /// Makes this site's record say which of its links are up.
    fn announce_links(&mut self) {
        let lists = self.links.keys().copied().collect();
        let linked =
            self.links.iter().filter(|(_, link)| link.is_up).map(|(&key, _)| key).collect();
        self.announce(|own| {
            own.lists = lists;
            own.linked = linked;
        });
    }

    pub fn set_neighbors(&mut self, neighbors: BTreeMap<PublicKey, Option<String>>) {
        self.links.retain(|key, _| neighbors.contains_key(key));
        for (key, address) in neighbors {
            self.links.entry(key).or_default().address = address;
        }
        self.announce_links();
    }

    /// Keeps a part and passes it on, unless it is known or outdated.
    pub fn keep(&mut self, part: Part, frame: &Bytes, from: Option<PublicKey>) {
        if !self.records.by_key.contains_key(&part.site) {
            return;
        }
        let parts = self.parts.entry(part.site).or_default();
        parts.retain(|_, kept| kept.serial >= part.serial);
        let supersedes = |kept: &Part| {
            kept.serial > part.serial || kept.topic == part.topic || kept.topic.outdates(part.topic)
        };
        if !parts.values().any(supersedes) {
            parts.retain(|&topic, _| !part.topic.outdates(topic));
            parts.insert(part.topic, part);
            self.flood(frame, from);
        }
    }

    pub fn part(&self, site: PublicKey, epoch: u64, topic: Topic) -> Option<&Part> {
        self.parts.get(&site)?.get(&topic).filter(|part| part.epoch == epoch)
    }

    /// A site's name, or what is known of one that was never heard.
    pub fn name_of(&self, key: PublicKey) -> String {
        let name = self.records.by_key.get(&key).map(|record| record.name.clone());
        let address = || self.links.get(&key)?.address.clone();
        name.or_else(address).unwrap_or_else(|| key.to_string())
    }

    fn take_record(&mut self, record: Record, frame: &Bytes, from: PublicKey) {
        let known = self.records.by_key.get(&record.key).map(|known| known.version);
        if known >= Some(record.version)
            || known.is_none() && self.records.by_key.len() >= MOST_SITES
        {
            return;
        }
        if record.key == self.records.own {
            // It is from an earlier process, whose clock was ahead.
            return self.announce(|own| own.version = record.version);
        }
        self.records.by_key.insert(record.key, record);
        self.flood(frame, Some(from));
        self.review();
    }
}

impl Shared {
    pub fn new(own: Record, patience: Duration) -> Self {
        let records = Records { own: own.key, by_key: [(own.key, own)].into() };
        let state = State {
            view: records.view(),
            records,
            settled_since: Instant::now(),
            links: BTreeMap::new(),
            parts: BTreeMap::new(),
            router: None,
            stopped: false,
            closed: false,
            open_connections: 0,
            connections_made: 0,
            missing_since: BTreeMap::new(),
            refused: BTreeSet::new(),
        };
        Self { state: state.into(), changed: Condvar::new(), started: Instant::now(), patience }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Waits until `outcome` has one.
    pub fn wait<T>(&self, mut outcome: impl FnMut(&mut State) -> Option<T>) -> T {
        let mut state = self.state();
        loop {
            if let Some(outcome) = outcome(&mut state) {
                return outcome;
            }
            state =
                self.changed.wait_timeout(state, POLL).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    pub fn nanos(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    /// Gives up on the sites that have been missing for `peer.wait`. Returns whom to dial, unless
    /// the site has closed.
    pub fn tick(&self) -> Option<BTreeSet<(PublicKey, String)>> {
        let state = &mut *self.state();
        if state.closed {
            state.links.values_mut().for_each(|link| link.connections.clear());
            return None;
        }
        state.missing_since.retain(|key, _| state.view.missing.contains_key(key));
        let mut given_up = BTreeSet::new();
        for &key in state.view.missing.keys() {
            if state.missing_since.entry(key).or_insert_with(Instant::now).elapsed()
                >= self.patience
            {
                given_up.insert(key);
            }
        }
        state.announce(|own| own.given_up = given_up);
        Some(
            state
                .links
                .iter()
                .filter_map(|(&key, link)| Some((key, link.address.clone()?)))
                .collect(),
        )
    }

    pub fn admits(&self, key: PublicKey) -> bool {
        let mut state = self.state();
        let listed = state.links.contains_key(&key);
        if !listed && state.refused.len() < MOST_SITES && state.refused.insert(key) {
            log::warn!("refused a connection, since `peer.neighbors` does not list its key {key}");
        }
        listed
    }

    pub fn is_linked(&self, key: PublicKey) -> bool {
        self.state().links.get(&key).is_some_and(|link| !link.connections.is_empty())
    }

    pub fn note_trouble(&self, key: PublicKey, trouble: String) {
        if let Some(link) = self.state().links.get_mut(&key) {
            link.trouble = Some(trouble);
        }
    }

    /// Takes a new connection, and sends it all that the neighbor may have missed.
    pub fn connect(&self, key: PublicKey, queue: mpsc::Sender<Bytes>) -> Option<u64> {
        let state = &mut *self.state();
        let link = state.links.get_mut(&key).filter(|_| !state.closed)?;
        state.open_connections += 1;
        state.connections_made += 1;
        link.connections.drain(..link.connections.len().saturating_sub(1));
        link.connections.push((state.connections_made, queue));
        let connection = state.connections_made;
        state.catch_up(key);
        Some(connection)
    }

    pub fn disconnect(&self, key: PublicKey, connection: u64, trouble: Option<String>) {
        let state = &mut *self.state();
        state.open_connections -= 1;
        let Some(link) = state.links.get_mut(&key) else { return };
        link.connections.retain(|open| open.0 != connection);
        if !link.connections.is_empty() {
            return state.catch_up(key);
        }
        let trouble = link.trouble.insert(trouble.unwrap_or_else(|| "it has left".into())).clone();
        if std::mem::take(&mut link.is_up) && !state.closed {
            log::info!("lost {}: {trouble}", state.name_of(key));
            state.announce_links();
            state.tell_node(key);
        }
        self.changed.notify_all();
    }

    /// Takes a message, which came in `frame`. `None` if it is malformed.
    pub fn receive(&self, from: PublicKey, message: Message, frame: &Bytes) -> Option<()> {
        let mut state = self.state();
        let link = state.links.get_mut(&from)?;
        link.received += frame.len() as u64;
        let is_new = !std::mem::replace(&mut link.is_up, true);
        match message {
            Message::Ping { sent, padding } => {
                link.send(Message::Pong { sent, padding: padding.len() }.framed())
            }
            Message::Pong { sent, padding } => {
                let took = Duration::from_nanos(self.nanos().saturating_sub(sent));
                match padding {
                    0 => link.round_trip = Some(took.min(link.round_trip.unwrap_or(took))),
                    _ => link.probe = Some((took, padding)),
                }
            }
            Message::Record(record) => state.take_record(record.into_owned(), frame, from),
            Message::Part(part) => state.keep(part.into_owned(), frame, Some(from)),
            Message::Envelopes { epoch, bytes } => {
                if let Some(router) = state.router.as_ref().filter(|router| router.epoch == epoch) {
                    router.deliver(from, bytes)?;
                }
            }
        }
        if is_new {
            state.announce_links();
            state.tell_node(from);
        }
        self.changed.notify_all();
        Some(())
    }
}

impl State {
    /// Repeats on a neighbor's latest connection all that may have been lost with another.
    fn catch_up(&mut self, key: PublicKey) {
        let Some(link) = self.links.get_mut(&key) else { return };
        for record in self.records.by_key.values() {
            link.send(Message::Record(Cow::Borrowed(record)).framed());
        }
        for part in self.parts.values().flat_map(BTreeMap::values) {
            link.send(Message::Part(Cow::Borrowed(part)).framed());
        }
        if link.is_up {
            self.tell_node(key);
        }
    }

    /// Tells this site's node whether it can reach a neighbor.
    pub fn tell_node(&self, key: PublicKey) {
        if let Some(router) = &self.router {
            router.tell_about(key, self.links.get(&key).is_some_and(|link| link.is_up));
        }
    }
}

#[test]
fn only_the_last_two_pieces_of_a_model_are_kept() {
    let own = super::roster::tests::record(1, &[]);
    let (site, shared) = (own.key, Shared::new(own, Duration::ZERO));
    let mut state = shared.state();
    // A piece may come late, or again, by another way.
    for topic in [Topic::Ready].into_iter().chain([0, 1, 3, 2, 0, 1, 4].map(Topic::Value)) {
        let part = Part { site, serial: 1, epoch: 1, topic, bytes: Default::default() };
        state.keep(part, &Bytes::new(), None);
    }
    let kept = Vec::from_iter(state.parts[&site].keys().copied());
    assert_eq!(kept, [Topic::Ready, Topic::Value(3), Topic::Value(4)]);
}
