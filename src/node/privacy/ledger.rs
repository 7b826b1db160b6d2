//! The count of each node's private steps, which must never be too low.
//!
//! A checkpoint cannot keep it, since the steps after one have been seen by neighbors all the same.
//! So steps are written down before they are taken, a block at a time for all nodes together.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use meshgrad_base::thread::lock;
use meshgrad_protocol::NodeId;

use crate::Result;

/// The budget is written down in this many blocks. A kill loses each node about one.
const BLOCKS: u64 = 20;

/// Durably stores a bound on each node's count.
pub(crate) type Store = Box<dyn Fn(&[u64]) -> Result<()> + Send>;

pub(crate) struct Ledger {
    /// The steps that each node may take.
    pub budget: u64,
    spent: Vec<AtomicU64>,
    /// Where the bounds are kept, if the run can be resumed, and those that are there now.
    stored: Mutex<Option<(Store, Vec<u64>)>>,
}

impl Ledger {
    pub(super) fn new(nodes: usize, budget: u64) -> Self {
        Self { budget, spent: (0..nodes).map(|_| 0.into()).collect(), stored: Mutex::default() }
    }

    pub fn spent(&self, node: NodeId) -> u64 {
        self.spent.get(node as usize).map_or(0, |spent| spent.load(SeqCst))
    }

    fn counts(&self) -> Vec<u64> {
        self.spent.iter().map(|spent| spent.load(SeqCst)).collect()
    }

    /// Counts at least so many `earlier` steps for each node in turn.
    pub fn raise(&self, earlier: impl IntoIterator<Item = u64>) {
        self.spent
            .iter()
            .zip(earlier)
            .for_each(|(spent, steps)| _ = spent.fetch_max(steps, SeqCst));
    }

    pub fn keep_in(&self, store: Store) -> Result<()> {
        store(&self.counts())?;
        *lock(&self.stored) = Some((store, self.counts()));
        Ok(())
    }

    /// Counts a step that is about to be taken, and returns how many came before. `None` if the
    /// node's budget is spent.
    pub(in crate::node) fn spend(&self, node: NodeId) -> Result<Option<u64>> {
        let before = self.spent(node);
        if before >= self.budget {
            return Ok(None);
        }
        if let Some((store, bounds)) =
            lock(&self.stored).as_mut().filter(|it| it.1[node as usize] <= before)
        {
            let ahead =
                |spent: u64| (spent + self.budget.div_ceil(BLOCKS)).min(self.budget).max(spent);
            let raised: Vec<_> = self.counts().into_iter().map(ahead).collect();
            store(&raised)?;
            *bounds = raised;
        }
        self.spent[node as usize].fetch_add(1, SeqCst);
        Ok(Some(before))
    }

    /// Gives back the steps that were written down but not taken. No node may step any more.
    pub fn close(&self) -> Result<()> {
        lock(&self.stored).take().map_or(Ok(()), |(store, _)| store(&self.counts()))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn what_is_stored_is_never_less_than_what_was_spent() {
        let (ledger, disk) = (Ledger::new(3, 100), Arc::new(Mutex::new(Vec::new())));
        let written = disk.clone();
        ledger.raise([0, 7, 0]);
        let store = move |bounds: &[u64]| {
            *lock(&written) = bounds.to_vec();
            Ok(())
        };
        ledger.keep_in(Box::new(store)).unwrap();
        for node in [0, 1, 0].into_iter().cycle().take(210) {
            ledger.spend(node).unwrap();
            assert!(lock(&disk).iter().zip(ledger.counts()).all(|(&bound, spent)| bound >= spent));
        }
        assert_eq!(ledger.spend(0).unwrap(), None);
        ledger.close().unwrap();
        assert_eq!(*lock(&disk), [100, 77, 0]);
    }

    #[test]
    fn a_step_that_cannot_be_written_down_is_not_taken() {
        let ledger = Ledger::new(1, 100);
        let store =
            |bounds: &[u64]| (bounds == [0]).then_some(()).ok_or(crate::Error::failed("full"));
        ledger.keep_in(Box::new(store)).unwrap();
        assert!(ledger.spend(0).is_err() && ledger.spent(0) == 0);
    }
}
