//! Draws the consequences of what a worker knows, for its outboxes, its shards and its supervisor.

use std::time::Duration;

use meshgrad_base::thread::lock;

use super::{Endpoint, State};
use crate::cluster::outbox::Reach;
use crate::cluster::router::Router;
use crate::cluster::wire::{Stage, Status};
use crate::node::Event;
use crate::runtime::TransportEvent;
use crate::{Error, Incident, StopReason};

/// How long a stop waits for the averages in flight, and for a server that is out of reach. It
/// leaves time for the checkpoint within the 10 s after which a service manager may kill.
pub(super) const STOP_GRACE: Duration = Duration::from_secs(3);

impl Endpoint {
    pub fn refresh(&self, state: &mut State) {
        self.changed.notify_all();
        self.review(state);
        let backed_up = self.refresh_outboxes(state);
        let Some(router) = self.router.get() else { return };
        let (elsewhere, hold) = (state.completed_elsewhere(), state.cut_off || backed_up);
        router.pace(&mut state.peers, elsewhere, hold);
        if (Stage::Training..Stage::Left).contains(&state.peers.status.stage) {
            self.follow_ending(state, router);
            self.tell_nodes(state, router);
        }
    }

    /// Brings this worker's own status up to date.
    fn review(&self, state: &mut State) {
        state.peers.note_silence(state.last_contact.elapsed());
        if let Some(reason) = state.peers.review() {
            self.give_way(state, &reason);
        }
        let (status, failed) = (&mut state.peers.status, state.failure.is_some());
        if status.stage == Stage::Training && (failed || state.stopped.is_some()) {
            status.stage = Stage::Stopping;
        }
        let overdue = state.stopped.is_some_and(|at| state.cut_off || at.elapsed() > STOP_GRACE);
        status.detached |= failed || overdue && status.stage == Stage::Stopping;
    }

    /// Returns whether any outbox is backed up.
    fn refresh_outboxes(&self, State { peers, cut_off, .. }: &State) -> bool {
        let mut backed_up = false;
        for (worker, (outbox, changed)) in (0..).zip(&self.outboxes) {
            let reach = match peers.alive(worker).filter(|_| !cut_off) {
                None => Reach::Silent,
                Some(status) if status.detached || peers.status.detached => Reach::Detached,
                Some(_) => Reach::Open,
            };
            let mut outbox = lock(outbox);
            if outbox.set_reach(reach) {
                changed.notify_one();
            }
            backed_up |= outbox.is_backed_up();
        }
        backed_up
    }

    /// Ends the run if another worker has, or if all together have done enough.
    fn follow_ending(&self, state: &mut State, router: &Router) {
        if state.peers.status.ending.is_some() || state.failure.is_some() {
            return;
        }
        let budget = router.local.scenario.config.training.budget();
        let spent = budget.is_some_and(|budget| state.completed() >= budget);
        let heard = state.peers.known().find_map(|status| status.ending.clone());
        if let Some(ending) = heard.or(spent.then_some(Ok(StopReason::Updates))) {
            state.peers.status.ending = Some(ending.clone());
            self.announce(TransportEvent::End(
                ending.map_err(|cause| Error::failed(cause.replace(char::is_control, " "))),
            ));
            self.heartbeat(state, false);
        }
    }

    /// Tells the nodes which workers have come or gone, so that none waits out a lease.
    fn tell_nodes(&self, State { peers, told, .. }: &mut State, router: &Router) {
        let takes_part = |status: &Status| status.stage >= Stage::Ready && !status.detached;
        for worker in peers.others() {
            let present = takes_part(&peers.status) && peers.alive(worker).is_some_and(takes_part);
            let now = peers.instance(worker).filter(|_| present);
            let before = told[worker as usize].replace(now);
            if before == Some(now) || before.is_none() && present {
                continue;
            }
            router.tell_about(worker, if present { Event::Reachable } else { Event::Unreachable });
            if !peers.status.is_ending() {
                self.announce(TransportEvent::Incident(match present {
                    true => Incident::WorkerJoined { worker },
                    false => Incident::WorkerAbsent { worker },
                }));
            }
        }
    }
}
