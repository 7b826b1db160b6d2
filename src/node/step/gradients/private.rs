//! DP-SGD's gradient at one node: Poisson sampling, a clipped gradient for each row, and Gaussian noise.

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

use super::{Batch, Gradient, Gradients, Local, Settings, StepError};

/// It keeps nothing, so no checkpoint can hold its randomness.
pub(super) struct Private;

impl Gradients for Private {
    fn is_for(&self, settings: &Settings) -> bool {
        settings.privacy.is_some()
    }

    fn next(&self, local: &mut Local, _: &mut Batch) -> Result<Gradient, StepError> {
        let (problem, node) = (local.problem, local.node);
        let (privacy, settings) = (problem.privacy.as_ref().zip(problem.settings.privacy.as_ref()))
            .expect("a private run has both");
        let own = privacy.rows_of(node);
        if own.is_empty() {
            return Err(StepError::NoData);
        }
        let spent =
            privacy.ledger.spend(node).map_err(|error| StepError::Failed(error.to_string()))?;
        let age = spent.ok_or(StepError::NoData)?;

        let step = local.step(0.0, None);
        // ChaCha, seeded by the operating system.
        let mut secret = rand::rng();
        let draws: &mut dyn Rng =
            if settings.insecure_seed { local.source.draws() } else { &mut secret };
        let rows: Vec<_> =
            own.clone().filter(|_| draws.random_bool(settings.sampling_rate)).collect();
        let (model, params) = (&problem.model, problem.model.value(local.weights));
        let mut gradient =
            model.clipped_gradient(&params, &privacy.rows, &rows, settings.clip as f32, &step);
        let noise = privacy.accountant.noise_multiplier * settings.clip;
        model.perturb(gradient.make_mut(), || {
            (noise * draws.sample::<f64, _>(StandardNormal)) as f32
        });
        // Dividing by the batch's real size would give that away.
        let share = (settings.sampling_rate * own.len() as f64).recip() as f32;
        gradient.make_mut().iter_mut().for_each(|slope| *slope *= share);

        let scheduled = problem.scheduled_step(age as f64, || problem.data.stats);
        Ok(Gradient { values: gradient, step_size: scheduled as f32 * local.share })
    }
}
