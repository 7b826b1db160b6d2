//! Who is in the run, from their heartbeats. It has no clock or socket of its own.

#[cfg(test)]
mod tests;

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
    /// While it is returning: since when, and the latest conflict with its time.
    returned: Duration,
    rival: Option<(String, Duration)>,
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
        let (status, handshake, listened, returned, rival) = Default::default();
        let table = vec![None; workers as usize];
        Self { own, status, handshake, table, timeout, listened, returned, rival }
    }

    pub fn listened(&self) -> Duration {
        self.listened
    }

    /// Something has arrived from `sender`, `gap` after the last thing from anyone.
    pub fn contact(&mut self, sender: Sender, gap: Duration) -> bool {
        self.note_silence(gap);
        self.listened += gap.min(self.timeout / 4);
        let peer = self.table.get_mut(sender.worker as usize).and_then(Option::as_mut);
        let peer = peer.filter(|peer| peer.instance == sender.instance);
        peer.map(|peer| peer.heard = self.listened).is_some()
    }

    /// After so long a silence the others have given this worker up, and its run may be over.
    pub fn note_silence(&mut self, silence: Duration) {
        if silence > self.timeout {
            (self.status.returning, self.returned) = (true, self.listened);
        }
    }

    /// Brings this worker's standing up to date. If it has returned to find its run gone and its
    /// name in other use, this is the reason why it must leave.
    pub fn review(&mut self) -> Option<String> {
        let of_run =
            |status: &Status| status.stage >= Stage::Training && status.run == self.status.run;
        let members = self.present().filter(|(_, status)| of_run(status)).count();
        self.status.attendance = (1 + members) as f32 / self.table.len() as f32;
        // Old heartbeats may have waited for this worker, and those take a timeout to expire.
        if !self.status.returning || self.listened - self.returned < 3 * self.timeout / 2 {
            return None;
        }
        self.status.returning = false;
        let (reason, heard) = self.rival.take()?;
        (members == 0 && self.listened - heard < self.timeout / 2).then_some(reason)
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
        let ending = status.is_ending() || self.status.is_ending();
        let unprepared = self.handshake == Handshake::default();
        if sender == self.own || unprepared || !known && (handshake.is_none() || ending) {
            return Admission::Ignored;
        }
        if let Some(reason) = self.conflict(sender.worker, &status, handshake) {
            self.table.get_mut(worker).filter(|_| known).map(Option::take);
            return if ending { Admission::Ignored } else { self.resolve(sender, &status, reason) };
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

    /// Why that process and this one cannot both stay, if they cannot.
    fn conflict(&self, worker: u32, status: &Status, theirs: Option<&Handshake>) -> Option<String> {
        if worker == self.own.worker {
            return Some(format!("another process is worker {worker} of a run with the same name"));
        }
        let difference =
            theirs.and_then(|theirs| self.handshake.difference(theirs)).or_else(|| {
                let (here, there) = self.status.run.zip(status.run).filter(|(a, b)| a != b)?;
                Some(format!("the run is {here} here and {there} there"))
            })?;
        Some(format!("worker {worker} runs something else under the same name: {difference}"))
    }

    /// Decides who leaves. Both sides come to the same answer from the same two statuses.
    fn resolve(&mut self, sender: Sender, theirs: &Status, reason: String) -> Admission {
        let ours = &self.status;
        let older = (sender.instance, sender.worker) < (self.own.instance, self.own.worker);
        let yields = match [ours, theirs].map(|status| status.stage >= Stage::Training) {
            // One was frozen and has been replaced.
            [true, true] if sender.worker == self.own.worker && ours.run == theirs.run => !older,
            // One that is returning must first find out whether its run still exists.
            _ if theirs.returning => return Admission::Ignored,
            _ if ours.returning => {
                self.rival = Some((reason, self.listened));
                return Admission::Ignored;
            }
            [true, true] => {
                (theirs.attendance, theirs.run, !older) > (ours.attendance, ours.run, older)
            }
            [false, false] => older,
            [_, trains] => trains,
        };
        if yields { Admission::Yield(reason) } else { Admission::Refused(reason) }
    }

    pub fn instance(&self, worker: u32) -> Option<u64> {
        Some(self.table.get(worker as usize)?.as_ref()?.instance)
    }

    /// The last status of every worker that was ever heard.
    pub fn known(&self) -> impl Iterator<Item = &Status> {
        self.table.iter().flatten().map(|peer| &peer.status)
    }

    /// A worker's status, if it is alive.
    pub fn alive(&self, worker: u32) -> Option<&Status> {
        let peer = self.table.get(worker as usize)?.as_ref()?;
        let alive = peer.status.stage != Stage::Left && self.listened - peer.heard < self.timeout;
        alive.then_some(&peer.status)
    }

    /// The workers that are alive, ascending.
    pub fn heard(&self) -> impl Iterator<Item = (u32, &Status)> {
        self.others().filter_map(|worker| Some((worker, self.alive(worker)?)))
    }

    /// Those of them whose nodes exist.
    pub fn present(&self) -> impl Iterator<Item = (u32, &Status)> {
        self.heard().filter(|(_, status)| status.stage >= Stage::Ready)
    }

    /// Those that have reached `stage`.
    pub fn at(&self, stage: Stage) -> Vec<u32> {
        self.heard().filter(|(_, status)| status.stage >= stage).map(|(worker, _)| worker).collect()
    }

    pub fn others(&self) -> impl Iterator<Item = u32> {
        (0..self.table.len() as u32).filter(|&worker| worker != self.own.worker)
    }

    /// Whether this worker comes before all others that have reached `stage`.
    pub fn is_first(&self, stage: Stage) -> bool {
        self.at(stage).first().is_none_or(|&first| self.own.worker < first)
    }
}
