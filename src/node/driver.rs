//! What a strategy can have its node do.

use meshgrad_protocol::{Message, NodeId, Protocol};

use super::context::Context;
use super::{Op, Operation, Packet, Payload, Strategy, mark};

/// Deferred wakes beyond which a node counts as behind, and holds back its thread's slot clock.
const BACKLOG: u32 = 8;

/// A node without its strategy, for the length of one event.
pub(crate) struct Driver<'a> {
    pub(super) protocol: &'a mut Protocol<Payload>,
    pub(super) context: Context<'a>,
}

impl Driver<'_> {
    /// Ascending.
    pub fn neighbors(&self) -> &[NodeId] {
        &self.context.state.neighbors
    }

    /// The neighbors that have not let a lease run out.
    pub fn trusted_neighbors(&self) -> impl Iterator<Item = NodeId> {
        let Context { state, effects, .. } = &self.context;
        let shunned = |peer| {
            state.leases.as_ref().is_some_and(|leases| leases.shuns(peer, effects.time.tick))
        };
        self.neighbors()
            .iter()
            .copied()
            .filter(move |&peer| !self.protocol.suspects(peer) && !shunned(peer))
    }

    pub fn random_neighbor(&mut self) -> Option<NodeId> {
        let choices = self.trusted_neighbors().count();
        let at = self.context.state.countdown.pick(choices)?;
        self.trusted_neighbors().nth(at)
    }

    /// Asks for the next wake.
    #[inline(always)]
    pub fn count_down(&mut self) {
        let Context { state, effects, .. } = &mut self.context;
        let slots = state.countdown.start(effects.time.slot);
        effects.outbox.countdowns.push((state.learner.id, slots));
    }

    /// Leads a check, if no verdict has come for long enough.
    #[inline(always)]
    pub(super) fn check_if_due(&mut self) {
        let Context { state, effects, .. } = &self.context;
        if let Some(checker) = &state.checker
            && checker.is_due(effects.time.slot)
            && !(state.down || state.in_round)
            && effects.budget.is_active()
        {
            self.protocol.start_round(&mut self.context);
        }
    }

    /// Turns a wake into an owed average or step, which waits for as long as it must.
    #[inline(always)]
    pub fn owe(&mut self, average: bool) {
        let state = &mut *self.context.state;
        if state.down {
        } else if average {
            state.owed_averages = state.owed_averages.saturating_add(1);
        } else {
            state.owed_steps = state.owed_steps.saturating_add(1);
            state.counts.conflicts += u64::from(self.protocol.is_locked());
        }
    }

    /// Takes a permit for one update, or else parks until there are some.
    #[inline(always)]
    pub fn admit(&mut self) -> bool {
        let Context { state, effects, .. } = &mut self.context;
        let admitted = effects.budget.take();
        if !admitted && !std::mem::replace(&mut state.parked, true) {
            effects.outbox.parked.push(state.learner.id);
        }
        admitted
    }

    /// Gives back the permit of an update that came to nothing.
    pub fn refund(&mut self) {
        self.context.effects.budget.refund();
    }

    /// Takes one gradient step with a permit already in hand.
    #[inline(always)]
    pub fn step(&mut self) {
        let Context { state, problem, effects, .. } = &mut self.context;
        let stretch = state.countdown.stretch();
        let step = Operation::Gradient { stretch, batch: &mut effects.batch };
        if let Err(error) = state.learner.apply(step, problem) {
            effects.budget.refund();
            return self.context.report(error);
        }
        state.counts.gradient_steps += 1;
        effects.totals.completed += 1;
        self.context.record(|| Op::Gradient { stretch }, self.protocol.step(), []);
    }

    /// Starts an average with `members`, as [`Protocol::lead`] takes them. False if none is trusted.
    pub fn lock(&mut self, members: impl Iterator<Item = (NodeId, bool)>) -> bool {
        let (exchange, slot) =
            (&self.context.state.learner.exchange, self.context.effects.time.slot);
        let claim = exchange.as_ref().map_or(slot, |exchange| exchange.claim(slot));
        let leads = self.protocol.lead(claim, members);
        self.context.effects.totals.leading += u32::from(leads);
        leads
    }

    /// Starts an average with all neighbors. Asking the slowest first keeps other locks free while
    /// they answer, so that their slowness does not spread along a chain of waiting leaders.
    #[inline(always)]
    pub fn lock_neighbors(&mut self) -> bool {
        let Context { state, effects, .. } = &mut self.context;
        let laggards = state.timeouts.laggards();
        let members = state.neighbors.iter().map(
            #[inline(always)]
            |&peer| match laggards.is_empty() {
                true => (peer, effects.routes.is_far(peer)),
                false => (peer, laggards.contains(&peer)),
            },
        );
        let leads = self.protocol.lead(effects.time.slot, members);
        effects.totals.leading += u32::from(leads);
        leads
    }

    /// This node's parameters, ready to be sent.
    pub fn offer(&self, to: NodeId) -> Payload {
        self.context.state.learner.offer(to, self.context.problem)
    }

    /// Sends parameters outside any lock, again and again if the link loses them.
    pub fn send(&mut self, to: NodeId, round: u64, value: Payload) {
        self.protocol.send(to, Message::Share { round, value }, &mut self.context);
    }

    /// Sends parameters once, and waits for no answer.
    pub fn send_unreliably(&mut self, to: NodeId, value: Payload) {
        self.context.post(to, || Packet::Bare(Message::Share { round: 0, value }));
    }

    /// Merges values that came outside any lock.
    pub fn merge(&mut self, values: &[(NodeId, Payload)]) {
        debug_assert!(!self.context.problem.properties.serializable, "no trace could order this");
        self.context.apply(Operation::Merge(values));
    }

    /// Starts the clock that the next average's wait is read from.
    #[inline(always)]
    pub fn begin_waiting(&mut self) {
        self.context.state.waiting_since = self.context.effects.time.read_nanos();
    }

    /// Counts an average that took no locks.
    pub fn count_average(&mut self) {
        self.context.count_average();
    }

    /// Does what is owed, as far as the lock and the budget allow.
    #[inline(always)]
    pub(super) fn work(&mut self, strategy: &mut dyn Strategy) {
        let state = &*self.context.state;
        if state.owed_steps | state.owed_averages > 0 || state.adjustments.is_some() {
            self.pay_debts(strategy);
        } else {
            self.protocol.advance(&mut self.context);
        }
    }

    #[inline(never)]
    fn pay_debts(&mut self, strategy: &mut dyn Strategy) {
        if self.context.state.adjustments.is_some() {
            self.adjust();
        }
        while self.context.state.owed_steps > 0 && !self.protocol.is_locked() && self.admit() {
            self.context.state.owed_steps -= 1;
            self.step();
        }
        self.protocol.advance(&mut self.context);
        while self.context.state.owed_averages > 0 && !self.protocol.is_leading() && self.admit() {
            self.context.state.owed_averages -= 1;
            self.begin_waiting();
            if strategy.average(self) {
                self.protocol.advance(&mut self.context);
            } else {
                self.refund();
            }
        }
        let Context { state, effects, .. } = &mut self.context;
        let owed = state.owed_steps.saturating_add(state.owed_averages);
        mark(&mut state.behind, owed > BACKLOG, &mut effects.totals.behind);
    }

    /// Makes the adjustments that are waiting, unless the lock is out.
    #[cold]
    pub(super) fn adjust(&mut self) {
        let due = self.context.state.adjustments.take_if(|_| !self.protocol.is_locked());
        for adjustment in due.into_iter().flatten() {
            self.context.apply(Operation::Adjust(&adjustment));
            self.context.record(|| Op::Adjust(adjustment), self.protocol.step(), []);
        }
    }
}
