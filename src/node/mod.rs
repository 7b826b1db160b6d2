//! One node of the graph: it owns its parameters, sampler and countdown, and turns events into
//! messages. It has no clock, thread or I/O of its own, so both engines drive it unchanged.

mod algorithm;
mod correction;
mod countdown;
mod effects;
mod event;
mod journal;
mod learner;
mod patience;
mod problem;
mod rounds;
mod site;
mod source;
mod tickets;
mod waits;

use serde::{Deserialize, Serialize};

use crate::config::Moment;
use crate::learning::Params;
use crate::protocol::{Message, NodeId, Protocol};
use algorithm::Exchange;
use countdown::Countdown;
pub(crate) use effects::{Census, Counts, Directory, Effects, Notice, Place, Report};
pub(crate) use event::{CrashPlan, Envelope, Event, Packet, Payload, Stamped};
pub(crate) use journal::{Entry, JOURNAL_QUEUE, Journal, Op, Update};
pub(crate) use learner::{Learner, StepError};
use patience::{Patience, Verdict};
pub(crate) use problem::{Hooks, Problem};
use rounds::{Round, Rounds};
use site::Site;
pub use source::Sampler;
pub(crate) use source::{Batch, Sample};
pub(crate) use tickets::TicketPool;
pub(crate) use waits::WaitHistogram;

/// Deferred wakes beyond which a node counts as behind, and holds back its thread's slot clock.
const BACKLOG: u32 = 8;

#[derive(Serialize, Deserialize)]
pub(crate) struct Node {
    protocol: Protocol<Payload>,
    body: Body,
}

/// Everything but the protocol state, which borrows this through a [`Site`].
#[derive(Serialize, Deserialize)]
struct Body {
    id: NodeId,
    /// How it stands in its driver's [`Census`].
    behind: bool,
    unsettled: bool,
    down: bool,
    /// Whether it was refused a ticket and is on its driver's list for the next opening.
    parked: bool,
    /// Wakes that have not become updates yet.
    owed_steps: u32,
    owed_averages: u32,
    /// When the average under way began, in the driver's nanoseconds.
    leading_since: u64,
    counts: Counts,
    neighbors: Vec<NodeId>,
    learner: Learner,
    countdown: Countdown,
    patience: Patience,
    rounds: Option<Box<Rounds>>,
    crash_plans: Vec<CrashPlan>,
}

impl Node {
    pub fn new(id: NodeId, neighbors: Vec<NodeId>, learner: Learner, problem: &Problem) -> Self {
        let body = Body {
            id,
            behind: false,
            unsettled: false,
            down: false,
            parked: false,
            owed_steps: 0,
            owed_averages: 0,
            leading_since: 0,
            counts: Counts::default(),
            neighbors,
            learner,
            countdown: Countdown::new(problem.config.seed, id, problem.config.wake.of(id)),
            patience: Patience::default(),
            rounds: (problem.exchange == Exchange::Rounds).then(Box::default),
            crash_plans: Vec::new(),
        };
        Self { protocol: Protocol::new(id, problem.config.protocol.locking), body }
    }

    pub fn id(&self) -> NodeId {
        self.body.id
    }

    /// Adds a node that arrives at a driver to its census.
    pub fn enroll(&self, census: &mut Census) {
        census.leading += u32::from(self.protocol.is_leading());
        census.behind += u32::from(self.body.behind);
        census.unsettled += u32::from(self.body.unsettled);
    }

    /// Whether a node read from a checkpoint has the shape that `problem` expect.
    pub fn fits(&self, problem: &Problem) -> bool {
        self.params(problem).len() == problem.model.len()
    }

    /// The countdown ran out.
    #[inline(always)]
    pub fn wake(&mut self, problem: &Problem, effects: &mut Effects) {
        let site = &mut Site::new(&mut self.body, problem, effects);
        wake(site, self.protocol.is_locked());
        follow_up(&mut self.protocol, site, None);
    }

    #[inline(always)]
    pub fn receive(&mut self, envelope: &mut Envelope, problem: &Problem, effects: &mut Effects) {
        let Self { protocol, body } = self;
        match &mut envelope.packet {
            Packet::Bare(message) if effects.lossy_from.is_none() => {
                let site = &mut Site::new(body, problem, effects);
                if protocol.receive(envelope.from, message, site) {
                    work(protocol, site);
                }
            }
            _ => receive_amid_faults(protocol, &mut Site::new(body, problem, effects), envelope),
        }
    }

    pub fn handle(&mut self, event: Event, problem: &Problem, effects: &mut Effects) {
        match event {
            Event::Envelope(mut envelope) => self.receive(&mut envelope, problem, effects),
            Event::Report => effects.reports.push(self.report(problem)),
            Event::Save => {
                effects.saved.push(postcard::to_stdvec(self).expect("a node serializes"))
            }
            event => {
                let site = &mut Site::new(&mut self.body, problem, effects);
                attend(&mut self.protocol, site, event);
                follow_up(&mut self.protocol, site, None);
            }
        }
    }

    fn params(&self, problem: &Problem) -> Params {
        self.body.learner.value(problem)
    }

    fn report(&self, problem: &Problem) -> Report {
        Report {
            id: self.body.id,
            degree: self.body.neighbors.len() as u32,
            down: self.body.down,
            version: self.protocol.version(),
            rows: self.body.learner.rows(),
            age: self.body.learner.age(),
            counts: self.body.counts,
            params: self.params(problem),
        }
    }
}

/// Does what an event has made possible, and answers the frame if it was one.
#[inline(always)]
fn follow_up(protocol: &mut Protocol<Payload>, site: &mut Site<'_>, framed_by: Option<NodeId>) {
    if !site.body.down {
        work(protocol, site);
    }
    if site.effects.lossy_from.is_some() {
        tend_links(protocol, site, framed_by);
    }
}

#[inline(never)]
fn tend_links(protocol: &mut Protocol<Payload>, site: &mut Site<'_>, framed_by: Option<NodeId>) {
    if let Some(peer) = framed_by {
        protocol.acknowledge(peer, site);
    }
    if !site.body.crash_plans.is_empty() && !site.body.down {
        crash_if_due(protocol, site);
    }
    mark(&mut site.body.unsettled, !protocol.is_settled(), &mut site.effects.census.unsettled);
}

/// Sets a node's flag, and keeps the count of nodes that have it.
#[inline(always)]
fn mark(flag: &mut bool, value: bool, count: &mut u32) {
    *count = *count + u32::from(value) - u32::from(std::mem::replace(flag, value));
}

/// Turns a wake into an owed update, which waits for as long as it must and is never dropped.
#[inline(always)]
fn wake(site: &mut Site<'_>, locked: bool) {
    let body = &mut *site.body;
    body.countdown.expire(site.effects.slot);
    let alone = body.neighbors.is_empty();
    let averages = !alone && body.countdown.flip(site.problem.average_probability);
    match &mut body.rounds {
        // The coin still paces the steps, so that a round's step takes as long as any other.
        Some(rounds) if !averages => return rounds.state = Round::Due,
        _ if body.down => {}
        Some(_) => {}
        None if averages => body.owed_averages = body.owed_averages.saturating_add(1),
        None => {
            body.owed_steps = body.owed_steps.saturating_add(1);
            body.counts.conflicts += u64::from(locked);
        }
    }
    site.count_down();
}

/// Does what is owed, as far as the lock and the tickets allow.
#[inline(always)]
fn work(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) {
    if site.body.owed_steps | site.body.owed_averages > 0 {
        pay_debts(protocol, site);
    } else if site.body.rounds.is_some() {
        rounds::work(protocol, site);
    } else {
        protocol.advance(site);
    }
}

#[inline(never)]
fn pay_debts(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) {
    while site.body.owed_steps > 0 && !protocol.is_locked() && site.admit() {
        site.body.owed_steps -= 1;
        step(protocol, site);
    }
    protocol.advance(site);
    while site.body.owed_averages > 0 && !protocol.is_leading() && site.admit() {
        site.body.owed_averages -= 1;
        if algorithm::start_average(protocol, site) {
            protocol.advance(site);
        } else {
            site.effects.tickets.refund();
        }
    }
    let owed = site.body.owed_steps.saturating_add(site.body.owed_averages);
    mark(&mut site.body.behind, owed > BACKLOG, &mut site.effects.census.behind);
}

/// Takes one gradient step with a ticket already in hand.
#[inline(always)]
fn step(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) {
    let (id, stretch) = (site.body.id, site.body.countdown.stretch());
    match site.body.learner.step(id, stretch, site.problem, &mut site.effects.batch) {
        Ok(()) => {
            let version = protocol.step();
            site.body.counts.gradient_steps += 1;
            site.effects.completed += 1;
            site.effects.record(Op::Gradient { stretch }, id, [(id, version)]);
        }
        Err(error) => {
            site.effects.tickets.refund();
            site.effects.notices.extend(match error {
                StepError::NoData => None,
                StepError::Diverged => Some(Notice::Diverged(id)),
                StepError::Failed(cause) => Some(Notice::Failed { node: id, cause }),
            });
        }
    }
}

#[inline(never)]
fn receive_amid_faults(
    protocol: &mut Protocol<Payload>,
    site: &mut Site<'_>,
    envelope: &mut Envelope,
) {
    let Envelope { from, packet, .. } = envelope.take();
    match packet {
        _ if site.body.down => {}
        Packet::Bare(mut message) => {
            protocol.receive(from, &mut message, site);
            follow_up(protocol, site, None);
        }
        Packet::Framed(stamped) => {
            receive_frame(protocol, site, from, *stamped);
            follow_up(protocol, site, Some(from));
        }
    }
}

fn receive_frame(
    protocol: &mut Protocol<Payload>,
    site: &mut Site<'_>,
    from: NodeId,
    stamped: Stamped,
) {
    let now = site.effects.now;
    site.answering = stamped.frame.body.is_some().then_some((from, stamped.sent));
    if let Some(echo) = stamped.echo {
        site.body.patience.measure(from, now.saturating_sub(echo));
    }
    let heard = protocol.receive_frame(from, stamped.frame, site);
    if heard.progress {
        site.body.patience.renew(from, protocol.is_flushed(from), site.body.id, site.effects);
    }
    if heard.returned {
        rounds::catch_up(protocol, site, from);
    }
}

/// Everything but wakes and packets.
#[cold]
fn attend(protocol: &mut Protocol<Payload>, site: &mut Site<'_>, event: Event) {
    let id = site.body.id;
    match event {
        Event::Start => site.count_down(),
        Event::Resume => site.body.parked = false,
        Event::Alarm => {
            for peer in site.body.patience.expired(id, site.effects) {
                if protocol.awaits(peer) || rounds::awaits(site.body, peer) {
                    if site.body.patience.retry(peer, id, site.effects) == Verdict::LeaseOver {
                        protocol.suspect(peer, site);
                    }
                    protocol.probe(peer, site);
                }
            }
        }
        Event::Crash(plan) => site.body.crash_plans.push(plan),
        Event::Recover => site.body.down = false,
        Event::Restore => {
            forget_volatile(protocol, site);
            let body = &mut *site.body;
            (body.down, body.parked, body.crash_plans) = (false, false, Vec::new());
            match &mut body.rounds {
                Some(rounds) => rounds.state = Round::Due,
                None => site.count_down(),
            }
        }
        Event::Restart => site.body.learner.restart(),
        Event::Feed(queue) => site.body.learner.connect(queue),
        Event::Neighbors(neighbors) => {
            let before = std::mem::replace(&mut site.body.neighbors, neighbors);
            for peer in site
                .body
                .neighbors
                .clone()
                .into_iter()
                .filter(|peer| before.binary_search(peer).is_err())
            {
                rounds::catch_up(protocol, site, peer);
            }
        }
        Event::Departed(peer) => protocol.forget(peer, site),
        Event::Incarnate(incarnation) => protocol.begin_at(incarnation),
        Event::Unreachable(_) | Event::Reachable(_) if site.body.down => {}
        Event::Unreachable(peer) => {
            protocol.suspect(peer, site);
            protocol.probe(peer, site);
        }
        Event::Reachable(peer) => protocol.probe(peer, site),
        // Rounds wait for each other, so slots say little about their steps.
        Event::Missed(_) if site.body.rounds.is_some() => {}
        Event::Missed(slot) => {
            let steps = site.problem.config.wake.mean() * (1.0 - site.problem.average_probability);
            site.body.learner.age_to(slot as f64 * steps);
        }
        Event::Retire => {
            forget_volatile(protocol, site);
            site.body.down = true;
        }
        Event::Envelope(_) | Event::Report | Event::Save => {
            unreachable!("handled by the caller")
        }
    }
}

#[cold]
fn crash_if_due(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) {
    let takes_locks = site.problem.exchange.takes_locks() && !site.body.neighbors.is_empty();
    let due = site.body.crash_plans.iter().position(|plan| match plan.when {
        Moment::Leading if takes_locks => protocol.is_leading(),
        Moment::Granting if takes_locks => protocol.is_locked(),
        _ => true,
    });
    if let Some(at) = due {
        forget_volatile(protocol, site);
        site.body.down = true;
        site.body.counts.crashes += 1;
        site.effects
            .notices
            .push(Notice::Crashed { node: site.body.id, plan: site.body.crash_plans.remove(at) });
    }
}

/// Loses what a crash loses. Parameters, counts, the version and link timings are on stable storage.
fn forget_volatile(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) {
    protocol.crash(site);
    let body = &mut *site.body;
    (body.owed_steps, body.owed_averages) = (0, 0);
    body.patience.crash();
    mark(&mut body.behind, false, &mut site.effects.census.behind);
    if let Some(rounds) = &mut body.rounds {
        rounds.crash();
    }
}

/// Sends this node's parameters to `peer` outside any lock.
fn share(round: u64, site: &mut Site<'_>) -> Message<Payload> {
    let weight = (1.0 / (site.body.neighbors.len() + 1) as f32).into();
    Message::Share { round, value: Payload { weight, ..site.body.learner.offer(site.problem) } }
}
