//! The rare events: frames on lossy links, timeouts, crashes and the supervisor's commands.

use std::sync::Arc;

use meshgrad_protocol::NodeId;

use super::{Driver, Envelope, Event, Guard, Moment, Notice, Packet, Stamped, Strategy, mark};

impl Driver<'_> {
    /// Takes any packet but a lock message on a network that loses none.
    #[inline(never)]
    pub(super) fn receive(&mut self, strategy: &mut dyn Strategy, envelope: Envelope) {
        let Envelope { from, packet, .. } = envelope;
        if self.context.state.down {
            return;
        }
        let framed_by = matches!(packet, Packet::Framed(_)).then_some(from);
        match packet {
            Packet::Bare(mut message) => {
                self.protocol.receive(from, &mut message, &mut self.context);
            }
            Packet::Framed(stamped) => self.receive_frame(strategy, from, *stamped),
        }
        let mut shares = std::mem::take(&mut self.context.effects.shares);
        shares
            .drain(..)
            .for_each(|(from, round, value)| strategy.receive(self, from, round, value));
        self.context.effects.shares = shares;
        self.follow_up(strategy, framed_by);
    }

    fn receive_frame(&mut self, strategy: &mut dyn Strategy, from: NodeId, stamped: Stamped) {
        let context = &mut self.context;
        context.answering = stamped.frame.body.is_some().then_some((from, stamped.sent));
        if let Some(echo) = stamped.echo {
            context.state.timeouts.measure(from, context.effects.time.tick.saturating_sub(echo));
        }
        let heard = self.protocol.receive_frame(from, stamped.frame, context);
        if heard.progress {
            let (id, flushed) = (context.state.learner.id, self.protocol.is_flushed(from));
            context.state.timeouts.renew(from, flushed, id, context.effects);
        }
        if heard.returned {
            strategy.greet(self, from);
            // A verdict that was given without it no longer stands.
            let decision = self.context.state.checker.as_ref().and_then(|it| it.decision.as_ref());
            if decision.is_some_and(|decision| decision.missing.contains_key(&from)) {
                self.context.set_finished(false);
            }
        }
    }

    /// Does what an event has made possible, and answers the frame if it was one.
    #[inline(always)]
    pub(super) fn follow_up(&mut self, strategy: &mut dyn Strategy, framed_by: Option<NodeId>) {
        if !self.context.state.down {
            self.work(strategy);
            strategy.advance(self);
        }
        if self.context.effects.routes.lossy_from.is_some() {
            self.tend_links(strategy, framed_by);
        }
    }

    #[inline(never)]
    fn tend_links(&mut self, strategy: &mut dyn Strategy, framed_by: Option<NodeId>) {
        while let Some(peer) = self.overdue().or_else(|| self.held_up()) {
            self.protocol.abandon(peer, &mut self.context);
            self.work(strategy);
        }
        if let Some(peer) = framed_by {
            self.protocol.acknowledge(peer, &mut self.context);
        }
        if !self.context.state.crash_plans.is_empty() && !self.context.state.down {
            self.crash_if_due(strategy);
        }
        let unsettled = &mut self.context.effects.totals.unsettled;
        mark(&mut self.context.state.unsettled, !self.protocol.is_settled(), unsettled);
    }

    /// A peer that has outstayed its lease. Alarms come for as long as one is awaited.
    fn overdue(&mut self) -> Option<NodeId> {
        let effects = &self.context.effects;
        let waits = self.protocol.waits().filter(|wait| effects.routes.is_lossy(wait.peer));
        self.context.state.leases.as_mut()?.overdue(waits, effects.time.tick)
    }

    /// A peer that waits for this node while it waits long for another. Unless it is let go, its
    /// lease on this node runs out at about the same time, and it shuns an honest neighbor.
    fn held_up(&self) -> Option<NodeId> {
        let late =
            self.context.state.leases.as_ref()?.half_overdue(self.context.effects.time.tick)?;
        self.protocol.dependents().find(|&peer| peer != late)
    }

    #[cold]
    pub(super) fn attend(&mut self, strategy: &mut dyn Strategy, event: Event) {
        let state = &mut *self.context.state;
        match event {
            Event::Start => self.count_down(),
            Event::Resume => state.parked = false,
            Event::Alarm => self.retry(strategy),
            Event::Crash(plan) => state.crash_plans.push(plan),
            Event::Recover => self.set_down(false),
            Event::Restore => {
                (state.parked, state.crash_plans) = (false, Vec::new());
                self.set_down(false);
                self.forget_volatile(strategy);
                self.context.set_finished(self.context.state.has_ending());
                // Only lossy links keep this up to date, and the resumed run may have none.
                mark(
                    &mut self.context.state.unsettled,
                    false,
                    &mut self.context.effects.totals.unsettled,
                );
                strategy.restart(self);
            }
            Event::Restart => state.learner.extra.guard = Guard::Unmade,
            Event::Neighbors(neighbors) => {
                debug_assert!(neighbors.is_sorted(), "members are looked up by bisection");
                let before = std::mem::replace(&mut state.neighbors, neighbors.clone());
                let new = neighbors.into_iter().filter(|peer| before.binary_search(peer).is_err());
                new.for_each(|peer| strategy.greet(self, peer));
                self.context.set_finished(false);
            }
            Event::Departed(peer) => self.protocol.forget(peer, &mut self.context),
            Event::Incarnate(incarnation) => self.protocol.begin_at(incarnation),
            Event::Unreachable(_) | Event::Reachable(_) if state.down => {}
            Event::Unreachable(peer) => {
                self.protocol.suspect(peer, &mut self.context);
                self.protocol.probe(peer, &mut self.context);
            }
            Event::Reachable(peer) => self.protocol.probe(peer, &mut self.context),
            Event::Input(input) => {
                state.adjustments.get_or_insert_default().push(Arc::new(input.into()));
                self.adjust();
            }
            Event::Retire => {
                self.forget_volatile(strategy);
                self.set_down(true);
            }
            Event::Report | Event::Save => {
                unreachable!("these change nothing")
            }
        }
    }

    /// Repeats itself to each peer whose timer has run out, and gives up on those long silent.
    fn retry(&mut self, strategy: &dyn Strategy) {
        let context = &mut self.context;
        let id = context.state.learner.id;
        for peer in context.state.timeouts.expired(id, context.effects) {
            let needed = strategy.awaits(peer) && context.state.neighbors.contains(&peer);
            if needed || self.protocol.awaits(peer) {
                if !context.state.timeouts.retry(peer, id, context.effects) {
                    self.protocol.suspect(peer, context);
                }
                self.protocol.probe(peer, context);
            }
        }
    }

    #[cold]
    fn crash_if_due(&mut self, strategy: &mut dyn Strategy) {
        let properties = self.context.problem.properties;
        let locks = properties.serializable && properties.communicates;
        let due = self.context.state.crash_plans.iter().position(|plan| match plan.when {
            _ if !locks || self.neighbors().is_empty() => true,
            Moment::Any => true,
            Moment::Leading => self.protocol.is_leading(),
            Moment::Granting => self.protocol.is_locked(),
        });
        let Some(at) = due else { return };
        self.forget_volatile(strategy);
        self.set_down(true);
        let state = &mut *self.context.state;
        state.counts.crashes += 1;
        let crashed =
            Notice::Crashed { node: state.learner.id, plan: state.crash_plans.remove(at) };
        self.context.effects.outbox.notices.push(crashed);
    }

    fn set_down(&mut self, down: bool) {
        mark(&mut self.context.state.down, down, &mut self.context.effects.totals.down);
        self.context.effects.outbox.notices.push(Notice::Standing);
    }

    /// Loses what a crash loses. Parameters, counts, the version and link timings are on stable storage.
    fn forget_volatile(&mut self, strategy: &mut dyn Strategy) {
        self.protocol.crash(&mut self.context);
        self.context.set_in_round(false);
        self.context.set_finished(false);
        let (state, time) = (&mut *self.context.state, &self.context.effects.time);
        if let Some(checker) = &mut state.checker {
            checker.restart(state.learner.id, time.slot, time.tick, self.context.problem);
        }
        (state.owed_steps, state.owed_averages) = (0, 0);
        state.timeouts.crash();
        state.leases.iter_mut().for_each(|leases| leases.crash());
        mark(&mut state.behind, false, &mut self.context.effects.totals.behind);
        strategy.crash();
    }
}
