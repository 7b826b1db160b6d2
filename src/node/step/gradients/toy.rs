//! All that a new source of gradients takes: here each is of all the node's rows.

use super::{Batch, Gradient, Gradients, Local, Settings, StepError};

const WHOLE: usize = 65_535;

pub(super) struct AllRows;

impl Gradients for AllRows {
    fn is_for(&self, settings: &Settings) -> bool {
        settings.training.batch_size == WHOLE
    }

    fn next(&self, local: &mut Local, _: &mut Batch) -> Result<Gradient, StepError> {
        let (problem, step) = (local.problem, local.step(local.step_size(), None));
        let rows = Vec::from_iter(problem.rows_of(local.node));
        let values =
            problem.step_model().batch_gradient(local.weights, problem.rows(), &rows, &step);
        Ok(Gradient { values: values.map_err(|_| local.diverged())?, step_size: step.size })
    }
}

#[test]
fn a_source_in_one_file_works_with_every_update() -> crate::Result<()> {
    let common = format!(
        "runtime.engine = 'simulator'\nmodel.kind = 'mlp'\nmodel.hidden = [16]\n\
         data = {{ rows_per_node = 40, features = 10, classes = 3 }}\ntopology.nodes = 8\n\
         [training]\nbatch_size = {WHOLE}\nupdates = 3000\n"
    );
    let error = |text: String| {
        let outcome = crate::Builder::from_config(text.parse()?).run()?;
        crate::Result::Ok(outcome.summary().metrics.train_error.unwrap())
    };
    let untrained = error(common.replace("3000", "0"))?;
    for algorithm in ["neighborhood", "corrected", "tracking"] {
        for update in ["", "momentum = 0.5", "optimizer = 'adam'"] {
            let trained = error(format!("{common}algorithm = '{algorithm}'\n{update}"))?;
            assert!(trained < untrained / 2.0, "{algorithm}, {update}: {untrained} to {trained}");
        }
    }
    Ok(())
}
