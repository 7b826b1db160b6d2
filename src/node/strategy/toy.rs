//! All that a new strategy takes: here each node averages with its neighbors in turn.

use super::{Driver, OwnState, Strategy};
use crate::node::Value;

#[derive(Default)]
pub(super) struct Toy {
    turns: u64,
}

impl Strategy for Toy {
    fn average(&mut self, node: &mut Driver) -> bool {
        self.turns += 1;
        let peer = node.neighbors()[self.turns as usize % node.neighbors().len()];
        node.lock([(peer, false)].into_iter())
    }

    fn save(&self, state: &mut OwnState) {
        state.insert("turns".into(), Value::Count(self.turns));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let Value::Count(turns) = state.remove("turns")? else { return None };
        self.turns = turns;
        Some(())
    }
}

#[test]
fn a_strategy_in_one_file_trains_replays_and_resumes() -> crate::Result<()> {
    use crate::Builder;
    let folder = tempfile::tempdir().unwrap();
    let config =
        "training.algorithm = 'toy'\nruntime.engine = 'simulator'\ncheckpoint.every = '1h'";
    let toy = || crate::Result::Ok(Builder::from_config(config.parse()?).updates(20_000));

    let trace = folder.path().join("trace.jsonl");
    let whole = toy()?.checkpoint_dir(folder.path()).trace(&trace).run()?;
    let metrics = &whole.summary().metrics;
    assert!(metrics.test_error.unwrap() < 0.3);
    assert!((3 * metrics.averages..4 * metrics.averages).contains(&metrics.messages));
    assert!(crate::replay([&trace])?.identical);

    let resumed = Builder::from_checkpoint(folder.path())?.updates(30_000).run()?;
    assert_eq!(resumed.summary().metrics.updates, 30_000);
    Ok(())
}
