//! Everything that can happen to a small network, and what must hold throughout.

use stateright::{Model, Property};

use super::sums::Flaw;
use super::world::World;
use crate::{Message, NodeId};

pub const SERIAL: &str = "each update reads current versions that no other reads";

pub const RESTS: &str = "a quiet network comes to rest";
pub const COUNTED_ONCE: &str = "a verdict is over the nodes that were summed, each once";
pub const CONSISTENT: &str = "without faults, a wave finds the sum that averages keep";
/// Rounds of timeouts within which a quiet network must come to rest.
const RECOVERY_ROUNDS: usize = 8;

/// How often each of these may happen in one execution, anywhere and at any time.
#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub struct Budget {
    pub steps: u8,
    pub losses: u8,
    pub duplicates: u8,
    pub reorders: u8,
    /// Leases that end although the peer is alive.
    pub suspicions: u8,
    pub crashes: u8,
    /// Rounds of waves that a node starts of its own accord.
    pub rounds: u8,
}

pub struct Scenario {
    pub edges: &'static [(NodeId, NodeId)],
    /// How many averages each node leads.
    pub averages: &'static [u8],
    pub budget: Budget,
    pub locking: bool,
    /// Waves in each round.
    pub waves: u8,
    pub flaw: Option<Flaw>,
}

#[derive(Clone, Debug, Hash, PartialEq)]
pub struct State {
    world: World,
    left: Budget,
    to_lead: Vec<u8>,
    crashed: Option<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// A node starts an average at a time, and asks one neighbor before the others, or all at once.
    Lead(NodeId, u64, Option<NodeId>),
    Step(NodeId),
    /// What happens to the first packet on a link.
    Deliver(usize),
    Lose(usize),
    Duplicate(usize),
    /// The second packet on a link overtakes the first.
    Reorder(usize),
    /// A node's timer on a peer runs out.
    Probe(NodeId, NodeId),
    Suspect(NodeId, NodeId),
    Crash(NodeId),
    StartRound(NodeId),
}

impl Scenario {
    fn is_lossy(&self) -> bool {
        self.budget
            != Budget { steps: self.budget.steps, rounds: self.budget.rounds, ..super::NONE }
    }

    fn directed(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)])
    }

    fn neighbors(&self, node: NodeId) -> Vec<NodeId> {
        let mut neighbors: Vec<_> =
            self.directed().filter(|ends| ends.0 == node).map(|ends| ends.1).collect();
        neighbors.sort_unstable();
        neighbors
    }

    fn awaited<'a>(&'a self, world: &'a World) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.directed().filter(|&(node, peer)| world.peers[node as usize].protocol.awaits(peer))
    }

    /// Whether timeouts alone, on a network that has stopped failing, finish all that is under
    /// way. Without faults there are no timeouts, so this rules out deadlock.
    fn recovers(&self, world: &World) -> bool {
        let mut world = world.clone();
        for _ in 0..if self.is_lossy() { RECOVERY_ROUNDS } else { 0 } {
            for (node, peer) in self.awaited(&world).collect::<Vec<_>>() {
                world.visit(node, |protocol, context| protocol.probe(peer, context));
            }
            while !world.links.is_empty() {
                let (ends, packet) = world.take(0, 0);
                world.deliver(ends, packet);
            }
        }
        !world.broken && !world.miscounted && self.is_at_rest(&world)
    }

    fn is_at_rest(&self, world: &World) -> bool {
        world.links.is_empty()
            && self.awaited(world).next().is_none()
            && world.peers.iter().all(|peer| {
                peer.protocol.is_settled() && !peer.protocol.is_in_round() && peer.owed_steps == 0
            })
    }

    fn is_over(&self, state: &State) -> bool {
        self.is_at_rest(&state.world) && state.to_lead.iter().all(|&left| left == 0)
    }
}

impl Model for Scenario {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut world = World::new(self.averages.len(), self.is_lossy(), self.locking);
        world.flaw = self.flaw;
        for (node, peer) in (0..).zip(&mut world.peers) {
            peer.summing.neighbors = self.neighbors(node);
            peer.summing.waves = self.waves;
        }
        vec![State { world, left: self.budget, to_lead: self.averages.into(), crashed: None }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let State { world, left, .. } = state;
        for (node, peer) in (0..).zip(&world.peers) {
            if state.to_lead[node as usize] > 0 && !peer.protocol.is_leading() {
                let neighbors = self.neighbors(node);
                let first = neighbors.last().copied().filter(|_| neighbors.len() > 1);
                for time in [1, 2] {
                    actions.push(Action::Lead(node, time, None));
                    actions.extend(first.map(|first| Action::Lead(node, time, Some(first))));
                }
            }
            actions.extend((left.steps > 0).then_some(Action::Step(node)));
            actions.extend((left.crashes > 0).then_some(Action::Crash(node)));
            if left.rounds > 0 && !peer.protocol.is_in_round() {
                actions.push(Action::StartRound(node));
            }
        }
        for (link, (_, queue)) in world.links.iter().enumerate() {
            actions.push(Action::Deliver(link));
            actions.extend((left.losses > 0).then_some(Action::Lose(link)));
            actions.extend((left.duplicates > 0).then_some(Action::Duplicate(link)));
            actions.extend((left.reorders > 0 && queue.len() > 1).then_some(Action::Reorder(link)));
        }
        for (node, peer) in self.awaited(world).filter(|_| self.is_lossy()) {
            actions.extend((left.suspicions > 0).then_some(Action::Suspect(node, peer)));
            // A timeout that comes early only repeats a frame, which `Duplicate` covers. One that
            // finds all acknowledged sends a ping, and only a crashed peer has news for that.
            let unflushed = !world.peers[node as usize].protocol.is_flushed(peer);
            if world.links.is_empty() && (unflushed || state.crashed == Some(peer)) {
                actions.push(Action::Probe(node, peer));
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        let State { world, left, to_lead, crashed } = &mut next;
        match action {
            Action::Lead(node, time, first) => {
                to_lead[node as usize] -= 1;
                let members =
                    self.neighbors(node).into_iter().map(|peer| (peer, Some(peer) == first));
                world.visit(node, |protocol, _| _ = protocol.lead(time, members));
            }
            Action::Step(node) => {
                left.steps -= 1;
                world.peers[node as usize].owed_steps += 1;
                world.visit(node, |_, _| {});
            }
            Action::Deliver(link) | Action::Reorder(link) => {
                let overtakes = action == Action::Reorder(link);
                left.reorders -= u8::from(overtakes);
                let (ends, packet) = world.take(link, overtakes.into());
                world.deliver(ends, packet);
            }
            Action::Lose(link) => {
                left.losses -= 1;
                world.take(link, 0);
            }
            Action::Duplicate(link) => {
                left.duplicates -= 1;
                let (ends, queue) = &world.links[link];
                world.deliver(*ends, queue[0].clone());
            }
            Action::Probe(node, peer) => {
                if world.peers[node as usize].protocol.is_flushed(peer) {
                    *crashed = None;
                }
                world.visit(node, |protocol, context| protocol.probe(peer, context));
            }
            Action::Suspect(node, peer) => {
                left.suspicions -= 1;
                world.visit(node, |protocol, context| {
                    protocol.suspect(peer, context);
                    protocol.probe(peer, context);
                });
            }
            Action::StartRound(node) => {
                left.rounds -= 1;
                world.visit(node, |protocol, context| protocol.start_round(context));
            }
            Action::Crash(node) => {
                (left.crashes, *crashed) = (left.crashes - 1, Some(node));
                world.peers[node as usize].owed_steps = 0;
                world.visit(node, |protocol, context| protocol.crash(context));
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always(SERIAL, |_, state| !state.world.broken),
            Property::<Self>::always(RESTS, |scenario, state| {
                !state.world.links.is_empty() || scenario.recovers(&state.world)
            }),
            Property::<Self>::always("only a crash changes the sum", |scenario, state| {
                let sum: i32 = state.world.peers.iter().map(|peer| peer.value).sum();
                sum == state.world.sum
                    || state.left.crashes < scenario.budget.crashes
                    || !scenario.is_at_rest(&state.world)
            }),
            Property::<Self>::always(
                "only a crash or a lease's end costs an average",
                |scenario, state| {
                    let (left, budget) = (state.left, scenario.budget);
                    state.world.averages == scenario.averages.iter().sum::<u8>()
                        || (left.crashes, left.suspicions) != (budget.crashes, budget.suspicions)
                        || !scenario.is_over(state)
                },
            ),
            Property::<Self>::sometimes("everything happens, and ends", |scenario, state| {
                state.left == super::NONE && scenario.is_over(state)
            }),
        ];
        if self.budget.rounds > 0 {
            properties
                .push(Property::<Self>::always(COUNTED_ONCE, |_, state| !state.world.miscounted));
            properties.push(Property::<Self>::always(CONSISTENT, |scenario, state| {
                scenario.is_lossy() || !state.world.inconsistent
            }));
            properties.push(Property::<Self>::always(
                "without faults, all get a verdict",
                |scenario, state| {
                    let over = state.left.rounds == 0 && scenario.is_over(state);
                    let informed = state.world.peers.iter().all(|peer| peer.summing.has_verdict);
                    informed || !over || scenario.is_lossy()
                },
            ));
            return properties;
        }
        if self.averages.len() > 2 && self.locking {
            properties.push(Property::<Self>::sometimes("a lock is yielded", |_, state| {
                let yields = |message| matches!(message, &Message::Yield { .. });
                state.world.in_flight().filter_map(|packet| packet.message()).any(yields)
            }));
        }
        if self.budget.crashes > 0 {
            properties.push(Property::<Self>::sometimes("a grant lapses", |_, state| {
                state.world.peers.iter().any(|peer| peer.lapsed != 0)
            }));
        }
        if self.budget.suspicions > 0 {
            properties.push(Property::<Self>::sometimes("a commit comes late", |_, state| {
                state.world.late_commits > 0
            }));
        }
        properties
    }
}
