//! Who is in the run, from their heartbeats. It has no clock or socket of its own.

use std::time::Duration;

use super::wire::{Handshake, Sender, Stage, Status};

pub(super) struct Peers {
    pub own: Sender,
    pub status: Status,
    pub handshake: Handshake,
    /// By worker; this one's own place stays empty.
    table: Vec<Option<Peer>>,
    timeout: Duration,
    /// How long this worker has been listening. It stands still while nothing at all arrives, so
    /// that a lost server, or a pause of this process, is not held against the others.
    listened: Duration,
}

#[derive(Clone)]
struct Peer {
    instance: u64,
    status: Status,
    heard: Duration,
}

#[derive(Debug, PartialEq)]
pub(super) enum Admission {
    Known,
    /// A process not heard of before, which should hear of this one at once.
    New,
    Ignored,
    /// It cannot take part, for this reason, and will find that out itself.
    Refused(String),
    /// This worker cannot take part.
    Yield(String),
}

impl Peers {
    pub fn new(own: Sender, workers: u32, timeout: Duration) -> Self {
        let (status, handshake, listened) = Default::default();
        Self { own, status, handshake, table: vec![None; workers as usize], timeout, listened }
    }

    /// Something has arrived from `sender`, `gap` after the last thing from anyone.
    pub fn contact(&mut self, sender: Sender, gap: Duration) -> bool {
        self.listened += gap.min(self.timeout / 4);
        let peer = self.table.get_mut(sender.worker as usize).and_then(Option::as_mut);
        let peer = peer.filter(|peer| peer.instance == sender.instance);
        peer.map(|peer| peer.heard = self.listened).is_some()
    }

    pub fn hear(
        &mut self,
        sender: Sender,
        status: Status,
        handshake: Option<&Handshake>,
    ) -> Admission {
        let worker = sender.worker as usize;
        let known = self.instance(sender.worker) == Some(sender.instance);
        // A run that is ending has no part in the next one of its name.
        let ending =
            status.ending.is_some() || self.status.ending.is_some() || status.stage == Stage::Left;
        let unprepared = self.handshake == Handshake::default();
        if sender == self.own || unprepared || !known && (handshake.is_none() || ending) {
            return Admission::Ignored;
        }
        if let Some(conflict) = self.conflict(sender, &status, handshake) {
            self.table.get_mut(worker).filter(|_| known).map(Option::take);
            return conflict;
        }
        let rival = self.heard().find(|&(other, _)| other == sender.worker && !known);
        // A second process for a live worker counts once it has got past that one's objection.
        let unproven =
            status.stage < Stage::Ready || self.instance(sender.worker) > Some(sender.instance);
        if worker >= self.table.len() || rival.is_some() && unproven {
            return Admission::Ignored;
        }
        self.table[worker] = Some(Peer { instance: sender.instance, status, heard: self.listened });
        if known { Admission::Known } else { Admission::New }
    }

    /// Of two workers that cannot both stay, the one that trains does, or else the older.
    fn conflict(
        &self,
        sender: Sender,
        status: &Status,
        handshake: Option<&Handshake>,
    ) -> Option<Admission> {
        let (worker, twin) = (sender.worker, sender.worker == self.own.worker);
        let reason = if twin {
            format!("another process is worker {worker} of a run with the same name")
        } else {
            let (ours, theirs) = (&self.handshake, handshake?);
            let prepared = || ours.prepared.as_ref()?.difference(theirs.prepared.as_ref()?);
            let start = || ours.start.as_ref()?.difference(theirs.start.as_ref()?);
            let difference =
                ours.settings.difference(&theirs.settings).or_else(prepared).or_else(start)?;
            format!("worker {worker} runs something else under the same name: {difference}")
        };
        let older = (sender.instance, worker) < (self.own.instance, self.own.worker);
        let yields = match [self.status.stage, status.stage].map(|stage| stage >= Stage::Training) {
            // Twins both train when one was frozen and replaced, and then the replacement stays.
            [true, true] => older != twin,
            [false, false] => older,
            [_, trains] => trains,
        };
        Some(if yields { Admission::Yield(reason) } else { Admission::Refused(reason) })
    }

    pub fn instance(&self, worker: u32) -> Option<u64> {
        Some(self.table.get(worker as usize)?.as_ref()?.instance)
    }

    /// The last status of every worker that was ever heard.
    pub fn known(&self) -> impl Iterator<Item = &Status> {
        self.table.iter().flatten().map(|peer| &peer.status)
    }

    /// The workers that are alive, ascending.
    pub fn heard(&self) -> impl Iterator<Item = (u32, &Status)> {
        let alive = |peer: &&Peer| {
            peer.status.stage != Stage::Left && self.listened - peer.heard < self.timeout
        };
        (0..)
            .zip(&self.table)
            .filter_map(move |(worker, peer)| Some((worker, &peer.as_ref().filter(alive)?.status)))
    }

    /// Those of them whose nodes answer envelopes.
    pub fn present(&self) -> impl Iterator<Item = (u32, &Status)> {
        self.heard().filter(|(_, status)| status.stage >= Stage::Ready)
    }

    pub fn others(&self) -> impl Iterator<Item = u32> {
        (0..self.table.len() as u32).filter(|&worker| worker != self.own.worker)
    }

    /// The updates of the other workers, as last heard.
    pub fn completed_elsewhere(&self) -> u64 {
        self.known().fold(0, |sum, status| sum.saturating_add(status.completed))
    }

    /// The first of this worker and the present ones that have reached `stage`.
    pub fn first(&self, stage: Stage) -> u32 {
        let others = self.present().filter(|(_, status)| status.stage >= stage);
        others.map(|(worker, _)| worker).fold(self.own.worker, u32::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Terms;

    const TIMEOUT: Duration = Duration::from_secs(4);
    const OWN: Sender = Sender { worker: 1, instance: 50 };

    fn hear(
        peers: &mut Peers,
        (worker, instance): (u32, u64),
        stage: Stage,
        seed: u64,
    ) -> Admission {
        let handshake =
            Handshake { settings: Terms::default().with("seed", seed), ..Handshake::default() };
        peers.handshake.settings = Terms::default().with("seed", 1);
        peers.hear(
            Sender { worker, instance },
            Status { stage, ..Status::default() },
            Some(&handshake),
        )
    }

    #[test]
    fn silence_counts_only_while_something_else_is_heard() {
        let mut peers = Peers::new(OWN, 2, TIMEOUT);
        assert_eq!(hear(&mut peers, (0, 7), Stage::Training, 1), Admission::New);
        peers.contact(OWN, 100 * TIMEOUT);
        assert_eq!(peers.first(Stage::Ready), 0);
        (0..3).for_each(|_| _ = peers.contact(OWN, TIMEOUT / 4));
        assert_eq!(peers.first(Stage::Ready), 1);
    }

    #[test]
    fn of_two_that_conflict_the_one_that_trains_stays_and_else_the_older() {
        use Stage::{Starting, Training};
        let cases = [
            (Starting, (0, 7), Starting, true),
            (Starting, (0, 99), Starting, false),
            (Starting, (0, 99), Training, true),
            (Training, (0, 7), Starting, false),
            (Training, (1, 99), Starting, false),
            (Training, (1, 99), Training, true),
        ];
        for (own, sender, stage, yields) in cases {
            let mut peers = Peers::new(OWN, 2, TIMEOUT);
            peers.status.stage = own;
            let admission = hear(&mut peers, sender, stage, 2);
            assert_eq!(
                matches!(admission, Admission::Yield(_)),
                yields,
                "{own:?} {sender:?} {stage:?}"
            );
            assert_eq!(peers.heard().count(), 0);
        }
    }

    #[test]
    fn a_second_process_replaces_a_live_worker_only_once_it_is_ready() {
        let mut peers = Peers::new(OWN, 2, TIMEOUT);
        hear(&mut peers, (0, 7), Stage::Training, 1);
        assert_eq!(hear(&mut peers, (0, 8), Stage::Starting, 1), Admission::Ignored);
        assert_eq!(hear(&mut peers, (0, 8), Stage::Ready, 1), Admission::New);
        assert_eq!(hear(&mut peers, (0, 7), Stage::Training, 1), Admission::Ignored);
    }
}
