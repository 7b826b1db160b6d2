//! Who is in the run, from their heartbeats. It has no clock or socket of its own.

use std::time::Duration;

use super::wire::{Papers, Sender, Stage, Status};

pub(super) struct Roster {
    pub own: Sender,
    pub status: Status,
    pub papers: Papers,
    /// By worker; this one's own place stays empty.
    peers: Vec<Option<Peer>>,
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
pub(super) enum Verdict {
    Known,
    /// A process not heard of before, which should hear of this one at once.
    New,
    Ignored,
    /// It cannot take part, for this reason, and will find that out itself.
    Refused(String),
    /// This worker cannot take part.
    Yield(String),
}

impl Roster {
    pub fn new(own: Sender, workers: u32, timeout: Duration) -> Self {
        let (status, papers, listened) = Default::default();
        Self { own, status, papers, peers: vec![None; workers as usize], timeout, listened }
    }

    /// Something has arrived from `sender`, `gap` after the last thing from anyone.
    pub fn contact(&mut self, sender: Sender, gap: Duration) -> bool {
        self.listened += gap.min(self.timeout / 4);
        let peer = self.peers.get_mut(sender.worker as usize).and_then(Option::as_mut);
        let peer = peer.filter(|peer| peer.instance == sender.instance);
        peer.map(|peer| peer.heard = self.listened).is_some()
    }

    pub fn hear(&mut self, sender: Sender, status: Status, papers: Option<&Papers>) -> Verdict {
        let worker = sender.worker as usize;
        let known = self.instance(sender.worker) == Some(sender.instance);
        // A run that is ending has no part in the next one of its name.
        let ending =
            status.ending.is_some() || self.status.ending.is_some() || status.stage == Stage::Gone;
        let unprepared = self.papers == Papers::default();
        if sender == self.own || unprepared || !known && (papers.is_none() || ending) {
            return Verdict::Ignored;
        }
        if let Some(conflict) = self.conflict(sender, &status, papers) {
            self.peers.get_mut(worker).filter(|_| known).map(Option::take);
            return conflict;
        }
        let rival = self.heard().find(|&(other, _)| other == sender.worker && !known);
        // A second process for a live worker counts once it has got past that one's objection.
        let unproven =
            status.stage < Stage::Ready || self.instance(sender.worker) > Some(sender.instance);
        if worker >= self.peers.len() || rival.is_some() && unproven {
            return Verdict::Ignored;
        }
        self.peers[worker] = Some(Peer { instance: sender.instance, status, heard: self.listened });
        if known { Verdict::Known } else { Verdict::New }
    }

    /// Of two workers that cannot both stay, the one that trains does, or else the older.
    fn conflict(
        &self,
        sender: Sender,
        status: &Status,
        papers: Option<&Papers>,
    ) -> Option<Verdict> {
        let (worker, twin) = (sender.worker, sender.worker == self.own.worker);
        let reason = if twin {
            format!("another process is worker {worker} of a run with the same name")
        } else {
            let (ours, theirs) = (&self.papers, papers?);
            let prepared = || ours.prepared.as_ref()?.difference(theirs.prepared.as_ref()?);
            let difference = ours.settings.difference(&theirs.settings).or_else(prepared)?;
            format!("worker {worker} runs something else under the same name: {difference}")
        };
        let older = (sender.instance, worker) < (self.own.instance, self.own.worker);
        let yields = match [self.status.stage, status.stage].map(|stage| stage >= Stage::Training) {
            // Twins both train when one was frozen and replaced, and then the replacement stays.
            [true, true] => older != twin,
            [false, false] => older,
            [_, trains] => trains,
        };
        Some(if yields { Verdict::Yield(reason) } else { Verdict::Refused(reason) })
    }

    pub fn instance(&self, worker: u32) -> Option<u64> {
        Some(self.peers.get(worker as usize)?.as_ref()?.instance)
    }

    /// The last status of every worker that was ever heard.
    pub fn known(&self) -> impl Iterator<Item = &Status> {
        self.peers.iter().flatten().map(|peer| &peer.status)
    }

    /// The workers that are alive, ascending.
    pub fn heard(&self) -> impl Iterator<Item = (u32, &Status)> {
        let alive = |peer: &&Peer| {
            peer.status.stage != Stage::Gone && self.listened - peer.heard < self.timeout
        };
        (0..)
            .zip(&self.peers)
            .filter_map(move |(worker, peer)| Some((worker, &peer.as_ref().filter(alive)?.status)))
    }

    /// Those of them whose nodes answer envelopes.
    pub fn present(&self) -> impl Iterator<Item = (u32, &Status)> {
        self.heard().filter(|(_, status)| status.stage >= Stage::Ready)
    }

    pub fn others(&self) -> impl Iterator<Item = u32> {
        (0..self.peers.len() as u32).filter(|&worker| worker != self.own.worker)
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
        roster: &mut Roster,
        (worker, instance): (u32, u64),
        stage: Stage,
        seed: u64,
    ) -> Verdict {
        let papers = Papers { settings: Terms::default().with("seed", seed), prepared: None };
        roster.papers.settings = Terms::default().with("seed", 1);
        roster.hear(
            Sender { worker, instance },
            Status { stage, ..Status::default() },
            Some(&papers),
        )
    }

    #[test]
    fn silence_counts_only_while_something_else_is_heard() {
        let mut roster = Roster::new(OWN, 2, TIMEOUT);
        assert_eq!(hear(&mut roster, (0, 7), Stage::Training, 1), Verdict::New);
        roster.contact(OWN, 100 * TIMEOUT);
        assert_eq!(roster.first(Stage::Ready), 0);
        (0..3).for_each(|_| _ = roster.contact(OWN, TIMEOUT / 4));
        assert_eq!(roster.first(Stage::Ready), 1);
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
            let mut roster = Roster::new(OWN, 2, TIMEOUT);
            roster.status.stage = own;
            let verdict = hear(&mut roster, sender, stage, 2);
            assert_eq!(
                matches!(verdict, Verdict::Yield(_)),
                yields,
                "{own:?} {sender:?} {stage:?}"
            );
            assert_eq!(roster.heard().count(), 0);
        }
    }

    #[test]
    fn a_second_process_replaces_a_live_worker_only_once_it_is_ready() {
        let mut roster = Roster::new(OWN, 2, TIMEOUT);
        hear(&mut roster, (0, 7), Stage::Training, 1);
        assert_eq!(hear(&mut roster, (0, 8), Stage::Starting, 1), Verdict::Ignored);
        assert_eq!(hear(&mut roster, (0, 8), Stage::Ready, 1), Verdict::New);
        assert_eq!(hear(&mut roster, (0, 7), Stage::Training, 1), Verdict::Ignored);
    }
}
