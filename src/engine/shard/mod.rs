//! One thread's event loop: it wakes its nodes slot by slot and carries their envelopes.

mod abroad;
mod drain;
mod idle;
mod orders;
mod post;
mod time;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};

use super::agenda::Agenda;
use super::clock::Clock;
use super::injector::Injector;
use super::wheel::Wheel;
use super::{Command, Coordinator, Environment, Nodes, SavedShard, ShardEvent};
use crate::engine::Settings;
use crate::node::Routes;
use crate::node::{Directory, Effects, Entry, Envelope, Event, Journal, Node, Problem};
use crate::protocol::NodeId;
use crate::random::{Purpose, Stream, stream};
use crate::setting::Checked;
use abroad::Abroad;
use drain::Phase;
use idle::Idleness;

/// Command opened in a row before the shard's own nodes get a turn.
const COMMANDS_PER_TURN: usize = 64;

/// Up to about this many nodes stay in a core's own caches.
const CACHED_NODES: usize = 200;

/// Everything that a shard needs to start, sent to its thread.
pub(crate) struct ShardSetup {
    pub index: usize,
    pub problem: Arc<Problem>,
    pub settings: Checked<Settings>,
    pub coordinator: Arc<Coordinator>,
    pub inbox: Receiver<Command>,
    pub directory: Directory,
    pub nodes: InitialNodes,
    pub snapshots: SnapshotSchedule,
    pub journal: Option<Sender<Entry>>,
    pub supervisor: Box<dyn Fn(ShardEvent) + Send>,
}

pub(crate) enum InitialNodes {
    /// New nodes, built on the shard's own thread.
    New(Box<dyn Iterator<Item = Node> + Send>),
    /// Nodes from a checkpoint, which start over at `slot` as new incarnations.
    Restored { nodes: Vec<Node>, slot: u64 },
    /// Nodes from a checkpoint with all that was in flight.
    Continued { nodes: Vec<Node>, timeline: Box<Timeline> },
}

/// When a shard sends its part of a snapshot unasked.
#[derive(Clone, Copy)]
pub(crate) struct SnapshotSchedule {
    pub every: Option<u64>,
    /// Parts that may await evaluation. Beyond that actors skip snapshots, and the simulator waits.
    pub unevaluated: usize,
}

/// All that is still to happen on a shard.
pub(crate) struct Timeline {
    pub(super) slot: u64,
    /// Rounds of delivery so far in this slot.
    pub(super) hops: u64,
    pub(super) wheel: Wheel,
    /// Nodes that wake in this slot and have not been woken yet.
    pub(super) due: Vec<NodeId>,
    pub(super) agenda: Agenda,
    pub(super) fault_draws: Stream,
    pub(super) parked: Vec<NodeId>,
    pub(super) next_snapshot: Option<u64>,
}

pub(crate) struct Shard<C> {
    index: usize,
    cells: C,
    environment: Rc<Environment>,
    directory: Directory,
    timeline: Timeline,
    clock: Clock,
    /// The last slot known to be within the window of every other shard.
    allowed: u64,
    phase: Phase,
    injector: Option<Injector>,
    snapshots: SnapshotSchedule,
    coordinator: Arc<Coordinator>,
    inbox: Receiver<Command>,
    /// Envelopes being delivered, and envelopes for each other shard and then each worker.
    wave: Vec<Envelope>,
    outboxes: Vec<Vec<Envelope>>,
    has_outgoing: bool,
    abroad: Abroad,
    /// A request to save that came in the middle of a drain.
    pending_save: Option<Sender<SavedShard>>,
    journal: Option<Sender<Entry>>,
    supervisor: Box<dyn Fn(ShardEvent) + Send>,
}

impl<C: Nodes> Shard<C> {
    /// Runs on the calling thread until told to exit.
    pub fn run(setup: ShardSetup) {
        let mut shard = Self::new(setup);
        shard.announce_rest();
        let mut idleness = Idleness::new(shard.coordinator.shards());
        let mut waiting_mail = None;
        let remote = shard.coordinator.remote.clone();
        loop {
            shard.read_wall_clock();
            let mut busy = false;
            for _ in 0..COMMANDS_PER_TURN {
                match waiting_mail.take().or_else(|| shard.next_mail()) {
                    Some(Command::Exit) => return,
                    Some(mail) => shard.open_mail(mail),
                    None => break,
                }
                busy = true;
            }
            busy |= shard.follow_coordinator();
            busy |= shard.take_turn();
            shard.send_outgoing();
            if let Some(remote) = &remote {
                shard.export(remote, busy);
            }
            shard.snapshot_if_due();
            if busy {
                idleness.turns = 0;
            } else {
                waiting_mail = shard.idle(&mut idleness);
            }
        }
    }

    fn new(setup: ShardSetup) -> Self {
        let ShardSetup {
            index,
            problem,
            settings,
            coordinator,
            inbox,
            directory,
            nodes,
            snapshots,
            journal,
            supervisor,
        } = setup;
        let (faulty, shards) = (settings.faults.any(), coordinator.shards());
        let clock = Clock::new(&problem, &coordinator, faulty, C::SIMULATED);
        let routes = Routes {
            shard: index as u32,
            directory: directory.clone(),
            lossy_from: faulty.then_some(0).or(coordinator.remote.as_ref().map(|_| shards as u32)),
            shortest_timeout: clock.shortest_timeout(shards),
        };
        let mut effects = Effects::new(routes, coordinator.budget.clone(), &problem);
        let workers = coordinator.remote.as_ref().map_or(0, |remote| remote.workers);
        effects.journal = journal.is_some().then(Journal::default);
        let timeline = Timeline {
            slot: 0,
            hops: 0,
            wheel: Wheel::default(),
            due: Vec::new(),
            agenda: Agenda::default(),
            fault_draws: stream(problem.settings.seed, Purpose::Faults, index as u64),
            parked: Vec::new(),
            next_snapshot: None,
        };
        let injector = Injector::new(&settings.faults, &problem);
        let environment = Rc::new(Environment { problem, effects: RefCell::new(effects) });
        let mut shard = Self {
            index,
            cells: C::new(environment.clone()),
            environment,
            directory,
            timeline,
            clock,
            allowed: 0,
            phase: Phase::AtRest,
            injector,
            snapshots,
            wave: Vec::new(),
            outboxes: vec![Vec::new(); coordinator.shards() + workers],
            abroad: Abroad::default(),
            has_outgoing: false,
            pending_save: None,
            coordinator,
            inbox,
            journal,
            supervisor,
        };
        shard.populate(nodes);
        if shard.coordinator.remote.is_some() {
            shard.coordinator.publish(index, shard.timeline.slot);
        }
        shard
    }

    fn populate(&mut self, nodes: InitialNodes) {
        match nodes {
            InitialNodes::New(nodes) => nodes.for_each(|node| self.admit(node, Some(Event::Start))),
            InitialNodes::Restored { nodes, slot } => {
                self.set_slot(slot);
                nodes.into_iter().for_each(|node| self.admit(node, Some(Event::Restore)));
            }
            InitialNodes::Continued { nodes, timeline } => {
                self.set_slot(timeline.slot);
                self.timeline = *timeline;
                return nodes.into_iter().for_each(|node| self.admit(node, None));
            }
        }
        if let Some(injector) = &self.injector {
            // A node that is yet to join may land on any shard, so every shard plans its crashes.
            let hosts = |node: NodeId| {
                [self.index as u32, u32::MAX].contains(&self.directory[node as usize].shard)
            };
            injector.plan(
                &self.environment.problem,
                self.timeline.slot,
                hosts,
                &mut self.timeline.agenda,
            );
        }
    }

    fn admit(&mut self, node: Node, first: Option<Event>) {
        let id = node.id();
        node.enroll(&mut self.effects().totals);
        self.cells.insert(self.directory[id as usize].index, node);
        if let Some(event) = first {
            self.tell(id, event);
            self.settle();
        }
    }

    #[inline]
    fn effects(&self) -> RefMut<'_, Effects> {
        self.environment.effects.borrow_mut()
    }

    #[inline]
    fn next_mail(&self) -> Option<Command> {
        // Looking is much cheaper than trying to receive.
        if self.inbox.is_empty() { None } else { self.inbox.try_recv().ok() }
    }

    /// Fetches nodes that are about to be visited, all at once rather than each in its turn.
    #[inline(always)]
    fn warm(&self, nodes: impl Iterator<Item = NodeId>) {
        if self.directory.len() > CACHED_NODES {
            let places = nodes.map(|node| self.directory[node as usize]);
            places
                .filter(|place| place.shard as usize == self.index)
                .for_each(|place| self.cells.warm(place.index));
        }
    }

    /// Posts an event to a node, unless it does not live here (any more).
    #[inline]
    fn tell(&mut self, node: NodeId, event: Event) {
        let place = self.directory[node as usize];
        if place.shard == self.index as u32 {
            self.cells.post(place.index, event);
        }
    }
}
