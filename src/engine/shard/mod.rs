//! One thread's event loop: it wakes its nodes slot by slot and routes their envelopes.

mod commands;
mod drain;
mod idle;
mod routing;
mod snapshots;
mod time;
mod uplink;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Sender;
use meshgrad_base::random::{Purpose, stream};
use meshgrad_base::setting::Checked;
use meshgrad_protocol::NodeId;

use super::clock::Clock;
use super::injector::Injector;
use super::nodes::{Environment, LocalNodes, Nodes};
use super::{Command, Coordinator, Inbox, Settings, ShardEvent, Timeline};
use crate::node::{Directory, Effects, Entry, Event, Journal, Node, Problem, Routes};
use drain::Drain;
use idle::Backoff;
use routing::Router;
pub(crate) use snapshots::SnapshotSchedule;

/// Commands carried out in a row before the shard's own nodes get a turn.
const COMMANDS_PER_TURN: usize = 64;

/// Everything that a shard needs to start, sent to its thread.
pub(crate) struct ShardSetup {
    pub index: usize,
    pub problem: Arc<Problem>,
    pub settings: Checked<Settings>,
    pub coordinator: Arc<Coordinator>,
    pub inbox: Inbox,
    pub directory: Directory,
    pub nodes: InitialNodes,
    pub snapshots: SnapshotSchedule,
    pub journal: Option<Sender<Entry>>,
    pub supervisor: Box<dyn Fn(ShardEvent) + Send>,
}

impl ShardSetup {
    /// The threads that the process's shards run on. Shards in lockstep hand over to each other all
    /// the time, which takes far longer between threads on one core than between tasks.
    pub fn threads(&self) -> usize {
        let clock = Clock::new(&self.problem, &self.coordinator, self.settings.faults.any(), false);
        let most = clock.lockstep.map_or(usize::MAX, |_| meshgrad_base::thread::cores().max(2));
        self.coordinator.shards().min(most)
    }
}

pub(crate) enum InitialNodes {
    /// Built on the shard's own thread.
    New(Box<dyn Iterator<Item = Node> + Send>),
    /// Nodes from a checkpoint, which start over at `slot` as new incarnations.
    Restored { nodes: Vec<Node>, slot: u64 },
    /// Nodes from a checkpoint with all that was in flight.
    Continued { nodes: Vec<Node>, timeline: Box<Timeline> },
}

pub(super) struct Shard<N> {
    nodes: LocalNodes<N>,
    environment: Rc<Environment>,
    timeline: Timeline,
    clock: Clock,
    router: Router,
    injector: Option<Injector>,
    drain: Drain,
    snapshots: SnapshotSchedule,
    coordinator: Arc<Coordinator>,
    inbox: Inbox,
    supervisor: Box<dyn Fn(ShardEvent) + Send>,
}

impl<N: Nodes> Shard<N> {
    /// Runs until told to exit. It awaits nothing but its [`Nodes`], which `host` makes.
    pub async fn run(setup: ShardSetup, host: impl FnOnce(Rc<Environment>) -> N) {
        let mut backoff = Backoff::new(setup.coordinator.shards(), setup.threads());
        let mut shard = Self::new(setup, host);
        shard.await_nodes().await;
        shard.post_standing();
        shard.announce_rest();
        loop {
            shard.read_wall_clock();
            let mut busy = shard.await_nodes().await;
            // What comes from other shards must not find this one in their past.
            if shard.clock.lockstep.is_none_or(|shared| shard.timeline.slot >= shared) {
                for _ in 0..COMMANDS_PER_TURN {
                    match shard.inbox.take() {
                        Some(Command::Exit) => return,
                        Some(command) => shard.execute(command).await,
                        None => break,
                    }
                    busy = true;
                }
                busy |= shard.advance_drain();
                if let Some(reply) = shard.drain.take_save(&shard.coordinator) {
                    let _ = reply.send(shard.save().await);
                }
            }
            busy |= shard.take_turn();
            busy |= shard.await_nodes().await;
            shard.send_outgoing(busy);
            if shard.schedule_snapshot() {
                shard.send_snapshot().await;
                busy = true;
            }
            if busy { backoff.reset() } else { shard.idle(&mut backoff).await }
        }
    }

    fn new(setup: ShardSetup, host: impl FnOnce(Rc<Environment>) -> N) -> Self {
        let ShardSetup { index, problem, settings, coordinator, directory, journal, .. } = setup;
        let (faulty, first_worker) = (settings.faults.any(), coordinator.shards() as u32);
        let clock = Clock::new(&problem, &coordinator, faulty, N::SIMULATED);
        let routes = Routes {
            shard: index as u32,
            directory: directory.clone(),
            lossy_from: faulty.then_some(0).or(coordinator.remote.as_ref().map(|_| first_worker)),
            shortest_timeout: clock.shortest_timeout(),
        };
        let mut effects = Effects::new(routes, coordinator.budget.clone(), &problem);
        effects.journal = journal.is_some().then(Journal::default);
        let effects = RefCell::new(effects);
        let environment = Rc::new(Environment { problem, effects, journal });
        let problem = &environment.problem;
        let mut shard = Self {
            nodes: LocalNodes { shard: index, directory, by_index: host(environment.clone()) },
            timeline: Timeline::new(stream(problem.settings.seed, Purpose::Faults, index as u64)),
            clock,
            router: Router::new(&coordinator),
            injector: Injector::new(&settings.faults, problem),
            drain: Drain::default(),
            snapshots: setup.snapshots,
            environment,
            coordinator,
            inbox: setup.inbox,
            supervisor: setup.supervisor,
        };
        shard.populate(setup.nodes);
        if shard.coordinator.remote.is_some() {
            shard.coordinator.publish(index, shard.timeline.slot);
        }
        shard
    }

    fn populate(&mut self, nodes: InitialNodes) {
        match nodes {
            InitialNodes::New(nodes) => nodes.for_each(|node| self.add(node, Some(Event::Start))),
            InitialNodes::Restored { nodes, slot } => {
                self.set_slot(slot);
                nodes.into_iter().for_each(|node| self.add(node, Some(Event::Restore)));
            }
            InitialNodes::Continued { nodes, timeline } => {
                self.set_slot(timeline.slot);
                self.timeline = *timeline;
                return nodes.into_iter().for_each(|node| self.add(node, None));
            }
        }
        if let Some(injector) = &self.injector {
            // A node that is yet to join may land on any shard, so every shard plans its crashes.
            let LocalNodes { shard, directory, .. } = &self.nodes;
            let hosts =
                |node: NodeId| [*shard as u32, u32::MAX].contains(&directory[node as usize].shard);
            injector.plan(&self.environment.problem, hosts, &mut self.timeline);
        }
    }

    fn add(&mut self, node: Node, first: Option<Event>) {
        let id = node.id();
        node.enroll(&mut self.effects().totals);
        let index = self.nodes.index(id).expect("the directory puts a shard's nodes on it");
        self.nodes.by_index.insert(index, node);
        if let Some(event) = first {
            self.nodes.tell(id, event);
            self.settle();
        }
    }

    /// Lets nodes with queues handle all that is in them. Returns whether there was anything.
    #[inline(always)]
    async fn await_nodes(&mut self) -> bool {
        let busy = !self.nodes.by_index.is_idle();
        if busy {
            self.nodes.by_index.until_idle(&self.inbox).await;
        }
        // They may also have run while the shard slept.
        if N::QUEUED {
            self.settle();
        }
        busy
    }

    #[inline]
    fn effects(&self) -> RefMut<'_, Effects> {
        self.environment.effects.borrow_mut()
    }
}
