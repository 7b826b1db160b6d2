//! What convergence checks have found, as a checkpoint holds it.

use meshgrad_base::stored::{Floats, maybe, stored};

use super::{Findings, Monitor, Tuner};
use crate::node::stored::StoredAdjustment;
use crate::node::{Adjustment, Problem};

stored! {
    struct StoredMonitor {
        checked: u64,
        due: u64,
        last_adjustment: Option<StoredAdjustment>,
        epoch: u64,
        waits: u32,
        objectives: Option<(f64, f64)>,
        strikes: u32,
        disagreement: f64,
ceiling: Option<f64>,
        pending: Option<f32>,
        weight: f64,
        best: Option<(f64, Floats)>,
        lower_bound: Option<f64>,
        headway: Option<(u64, f64, f64)>,
        search_below: Option<f64>,
    }
}

impl Monitor {
    pub fn save(&self, problem: &Problem) -> StoredMonitor {
        let Tuner { epoch, waits, objectives, strikes, disagreement, ceiling, pending, .. } =
            self.tuner;
        let Findings { weight, ref best, lower_bound, headway, search_below, .. } = self.findings;
        StoredMonitor {
            checked: self.checked,
            due: self.due,
            last_adjustment: self.last_adjustment.as_ref().map(|last| last.save(&problem.codec)),
            best: best.as_ref().map(|(objective, params)| (*objective, problem.model.save(params))),
            epoch,
            waits,
            objectives,
            strikes,
            disagreement,
            ceiling,
            pending,
            weight,
            lower_bound,
            headway,
            search_below,
        }
    }

    /// A resumed run may have another tolerance, so whether it is to end is found anew.
    pub fn load(stored: StoredMonitor, problem: &Problem) -> Option<Self> {
        let StoredMonitor {
            checked,
            due,
            epoch,
            waits,
            objectives,
            strikes,
            disagreement,
            ceiling,
            pending,
            ..
        } = stored;
        let StoredMonitor { weight, lower_bound, headway, search_below, .. } = stored;
        let best = maybe(stored.best, |(objective, params)| {
            Some((objective, problem.model.load(&params)?))
        })?;
        Some(Self {
            checked,
            due,
            tuner: Tuner {
                epoch,
                waits,
                objectives,
                strikes,
                disagreement,
                ceiling,
                pending,
                ..Tuner::default()
            },
            last_adjustment: maybe(stored.last_adjustment, |last| Adjustment::load(last, problem))?,
            findings: Findings { weight, best, lower_bound, headway, search_below, ending: None },
        })
    }
}
