//! Checks a stream of updates from their version numbers alone. It knows nothing of locks,
//! messages or priorities, and its memory follows the size of the graph, not of the run.
//!
//! The stream itself is the one-at-a-time order: each update must read the current version of
//! every node that it touches. The one exception is a version that lapsed, which the average that
//! it was granted to may still read.

use meshgrad_protocol::NodeId;

use super::Guarantee::{Exclusion, Integrity, Serializability};
use super::{Ending, Op, Update, Violation};

#[derive(Clone, Copy, Default, PartialEq)]
enum Presence {
    #[default]
    Expected,
    Present,
    Left,
}

/// What the stream has shown of one node.
#[derive(Clone, Default)]
struct History {
    presence: Presence,
    version: u64,
    /// The leader whose average read the previous version, which may yet turn out to have lapsed.
    granted_to: Option<NodeId>,
    lapses: Vec<Lapse>,
    gradient_steps: u64,
    averages: u64,
    /// The network's count of averages when this node last led one, and its longest wait in those.
    last_turn: u64,
    longest_wait: u64,
}

#[derive(Clone, Copy)]
struct Lapse {
    version: u64,
    leader: NodeId,
    /// Whether the leader's average used it, which makes a late commit due.
    averaged: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub gradient_steps: u64,
    pub averages: u64,
    pub lapses: u64,
    pub late_commits: u64,
    /// Commits to lapsed grants that have not arrived.
    pub missing_commits: u64,
}

pub(crate) struct Checker {
    histories: Vec<History>,
    totals: Totals,
}

impl Checker {
    /// `founding` says of each node whether it is there from the start.
    pub fn new(founding: &[bool]) -> Self {
        let history = |&present: &bool| History {
            presence: if present { Presence::Present } else { Presence::Expected },
            ..History::default()
        };
        Self { histories: founding.iter().map(history).collect(), totals: Totals::default() }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// The most averages that the network completed without one led by `node`.
    pub fn longest_wait(&self, node: NodeId) -> u64 {
        self.histories
            .get(node as usize)
            .map_or(0, |history| history.longest_wait.max(self.totals.averages - history.last_turn))
    }

    /// Whether an average or a late commit may still refer to this lapsed version.
    pub fn remembers(&self, node: NodeId, version: u64) -> bool {
        self.lapse(node, version).is_some()
    }

    /// How many updates must come before this one can, at least.
    pub fn shortfall(&self, update: Update<'_>) -> u64 {
        let ahead = |&(node, version): &(NodeId, u64)| {
            self.histories.get(node as usize).map_or(0, |at| version.saturating_sub(at.version))
        };
        let early = matches!(*update.op, Op::Late { granted }
            if self.lapse(update.node, granted).is_some_and(|lapse| !lapse.averaged));
        update.reads.iter().map(ahead).fold(early.into(), u64::max)
    }

    /// Takes the next update. After a violation it can go on, to count more of them.
    pub fn take(&mut self, update: Update<'_>) -> Result<(), Violation> {
        self.require_well_formed(update)?;
        let Update { op, node, reads } = update;
        match *op {
            Op::Adjust(_) => self.spend(reads[0]),
            Op::Gradient { .. } => {
                self.totals.gradient_steps += 1;
                self.histories[node as usize].gradient_steps += 1;
                self.spend(reads[0])
            }
            Op::Average => self.average(reads[0], &reads[1..]),
            Op::Lapse { leader } => self.take_back(reads[0], leader),
            Op::Late { granted } => self.add_late(reads[0], granted),
            Op::Join => {
                self.histories
                    .resize(self.histories.len().max(node as usize + 1), History::default());
                let history = &mut self.histories[node as usize];
                (history.presence, history.last_turn) = (Presence::Present, self.totals.averages);
                reads.iter().try_for_each(|&read| self.require_current(read))
            }
            Op::Leave => {
                self.histories[node as usize].presence = Presence::Left;
                self.require_current(reads[0])
            }
        }
    }

    /// Compares a node's own account of its end with the stream's, and strikes the node off.
    pub fn close(&mut self, ending: &Ending) -> Result<(), Violation> {
        let node = ending.node;
        self.require_present(node)?;
        let history = &mut self.histories[node as usize];
        history.presence = Presence::Left;
        let figures = [
            ("gradient steps", ending.gradient_steps, history.gradient_steps),
            ("averages led", ending.averages, history.averages),
            ("as its version", ending.version, history.version),
        ];
        figures.into_iter().find(|(_, own, seen)| own != seen).map_or(
            Ok(()),
            |(what, own, seen)| {
                Err(Serializability.broken(format_args!(
                    "node {node} ended with {own} {what}, but the updates add up to {seen}"
                )))
            },
        )
    }

    /// Every node must have been struck off.
    pub fn require_all_closed(&self) -> Result<(), Violation> {
        let open = self.histories.iter().position(|history| history.presence == Presence::Present);
        open.map_or(Ok(()), |node| {
            Err(Integrity.broken(format_args!(
                "nothing says how node {node} ended; a run of several workers needs the traces of all"
            )))
        })
    }

    fn require_well_formed(&self, Update { op, node, reads }: Update<'_>) -> Result<(), Violation> {
        let others = match (op, reads) {
            (Op::Join, _) => {
                // Ids are given out in turn, and never twice.
                let presence = self.histories.get(node as usize).map(|history| history.presence);
                if presence != Some(Presence::Expected) && node as usize != self.histories.len() {
                    return Err(Integrity.broken(format_args!("node {node} cannot join now")));
                }
                reads
            }
            (Op::Average, [(first, _), members @ ..]) if *first == node && !members.is_empty() => {
                members
            }
            (Op::Average, _) => {
                return Err(Integrity.broken("an average must read its leader and another node"));
            }
            (_, [(only, _)]) if *only == node => &[],
            _ => return Err(Integrity.broken(format_args!("it must read node {node} alone"))),
        };
        if !others.is_sorted_by(|a, b| a.0 < b.0) || others.iter().any(|read| read.0 == node) {
            return Err(Integrity.broken("it reads one node twice"));
        }
        // A node that leaves with its lock out takes the grant back as it goes.
        let parting = matches!(op, Op::Lapse { .. })
            && self.histories.get(node as usize).is_some_and(|at| at.presence == Presence::Left);
        reads.iter().filter(|_| !parting).try_for_each(|read| self.require_present(read.0))
    }

    fn require_present(&self, node: NodeId) -> Result<(), Violation> {
        match self.histories.get(node as usize) {
            Some(history) if history.presence == Presence::Present => Ok(()),
            _ => Err(Integrity.broken(format_args!("node {node} is not in the network by then"))),
        }
    }

    fn require_current(&self, (node, version): (NodeId, u64)) -> Result<(), Violation> {
        let current = self.histories[node as usize].version;
        if version < current {
            Err(Exclusion.broken(format_args!(
                "version {version} of node {node} was already read by another update"
            )))
        } else if version > current {
            Err(Serializability.broken(format_args!(
                "version {version} of node {node} is read, but the updates that can come before \
                 bring it only to {current}; one is missing, or they wait for each other"
            )))
        } else {
            Ok(())
        }
    }

    fn spend(&mut self, (node, version): (NodeId, u64)) -> Result<(), Violation> {
        let verdict = self.require_current((node, version));
        let history = &mut self.histories[node as usize];
        (history.version, history.granted_to) = (history.version + 1, None);
        verdict
    }

    fn average(&mut self, own: (NodeId, u64), members: &[(NodeId, u64)]) -> Result<(), Violation> {
        let (leader, wait) = (own.0, self.longest_wait(own.0));
        self.totals.averages += 1;
        let history = &mut self.histories[leader as usize];
        history.averages += 1;
        (history.last_turn, history.longest_wait) = (self.totals.averages, wait);

        let mut verdict = self.spend(own);
        for &(member, version) in members {
            let lapses = &mut self.histories[member as usize].lapses;
            // A leader's averages, and its commits to one member, come in order: its earlier
            // grants will not be heard of again.
            lapses.retain(|lapse| lapse.leader != leader || lapse.version >= version);
            let granted = |lapse: &&mut Lapse| (lapse.leader, lapse.version) == (leader, version);
            if let Some(lapse) = lapses.iter_mut().find(granted).filter(|lapse| !lapse.averaged) {
                lapse.averaged = true;
                self.totals.missing_commits += 1;
            } else {
                verdict = verdict.and(self.spend((member, version)));
                self.histories[member as usize].granted_to = Some(leader);
            }
        }
        verdict
    }

    fn take_back(&mut self, read: (NodeId, u64), leader: NodeId) -> Result<(), Violation> {
        let (node, version) = read;
        self.totals.lapses += 1;
        let history = &mut self.histories[node as usize];
        let averaged = history.granted_to.take() == Some(leader) && history.version - 1 == version;
        history.lapses.push(Lapse { version, leader, averaged });
        self.totals.missing_commits += u64::from(averaged);
        if averaged { Ok(()) } else { self.spend(read) }
    }

    fn add_late(&mut self, read: (NodeId, u64), granted: u64) -> Result<(), Violation> {
        self.spend(read)?;
        let lapses = &mut self.histories[read.0 as usize].lapses;
        let due = lapses.iter().position(|lapse| lapse.version == granted && lapse.averaged);
        lapses.remove(due.ok_or_else(|| {
            Serializability.broken(format_args!(
                "node {} adds a late commit for its version {granted}, and none is due",
                read.0
            ))
        })?);
        self.totals.late_commits += 1;
        self.totals.missing_commits -= 1;
        Ok(())
    }

    fn lapse(&self, node: NodeId, version: u64) -> Option<&Lapse> {
        self.histories.get(node as usize)?.lapses.iter().find(|lapse| lapse.version == version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::trace::Guarantee;

    type Line = (Op, &'static [(NodeId, u64)]);
    const STEP: Op = Op::Gradient { stretch: 1.0 };
    const AVERAGE: Line = (Op::Average, &[(0, 0), (1, 0)]);
    const LAPSE: Line = (Op::Lapse { leader: 0 }, &[(1, 0)]);
    const LATE: Line = (Op::Late { granted: 0 }, &[(1, 1)]);

    fn check(lines: &[Line]) -> Result<Checker, (usize, Guarantee)> {
        let mut checker = Checker::new(&[true; 3]);
        for (at, (op, reads)) in lines.iter().enumerate() {
            let taken = checker.take(Update { op, node: reads[0].0, reads });
            taken.map_err(|violation| (at, violation.guarantee))?;
        }
        Ok(checker)
    }

    #[test]
    fn a_version_read_twice_or_never_is_a_violation() {
        assert_eq!(check(&[AVERAGE, (STEP, &[(1, 0)])]).err(), Some((1, Exclusion)));
        assert_eq!(check(&[AVERAGE, (STEP, &[(1, 2)])]).err(), Some((1, Serializability)));
    }

    #[test]
    fn averages_that_wait_for_each_other_have_no_order() {
        let (a, b): (Line, Line) =
            ((Op::Average, &[(0, 0), (1, 1)]), (Op::Average, &[(1, 0), (0, 1)]));
        for lines in [[a.clone(), b.clone()], [b, a]] {
            assert_eq!(check(&lines).err(), Some((0, Serializability)));
        }
    }

    #[test]
    fn a_lapsed_version_serves_its_own_leader_once() {
        for lines in [[AVERAGE, LAPSE, LATE], [LAPSE, AVERAGE, LATE]] {
            assert_eq!(check(&lines[..2]).unwrap().totals().missing_commits, 1);
            assert_eq!(check(&lines).unwrap().totals().missing_commits, 0);
        }
        let stranger: Line = (Op::Average, &[(2, 0), (1, 0)]);
        assert_eq!(check(&[LAPSE, stranger.clone()]).err(), Some((1, Exclusion)));
        assert_eq!(check(&[stranger, LAPSE]).err(), Some((1, Exclusion)));
        let again: Line = (Op::Average, &[(0, 1), (1, 0)]);
        assert_eq!(check(&[LAPSE, AVERAGE, again]).err(), Some((2, Exclusion)));
        assert_eq!(check(&[LAPSE, LATE]).err(), Some((1, Serializability)));
        let twice: Line = (Op::Late { granted: 0 }, &[(1, 2)]);
        assert_eq!(check(&[LAPSE, AVERAGE, LATE, twice]).err(), Some((3, Serializability)));
    }

    #[test]
    fn a_lapse_is_forgotten_once_its_leader_has_moved_on() {
        assert!(check(&[LAPSE]).unwrap().remembers(1, 0));
        assert!(!check(&[LAPSE, (Op::Average, &[(0, 0), (1, 1)])]).unwrap().remembers(1, 0));
    }

    #[test]
    fn a_node_that_never_leads_waits_through_every_average() {
        let checker = check(&[AVERAGE, (Op::Average, &[(1, 1), (2, 0)])]).unwrap();
        assert_eq!([0, 1, 2].map(|node| checker.longest_wait(node)), [1, 1, 2]);
    }
}
