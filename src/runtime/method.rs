//! Decides, once, how a run trains. No other part of the runtime sets `training.algorithm`.

use meshgrad_base::setting::CountOr;
use meshgrad_learning::ModelKind;
use meshgrad_learning::schema::Scale;

use crate::config::Config;
use crate::node::{Algorithm, Hooks, UpdateRule};

/// Adam's steps are in units of the parameters, whatever the rows are.
const ADAM_STEP: f64 = 0.003;

#[derive(Clone, Copy)]
pub(super) struct Method {
    /// Whether the user left it to `auto`, which then also chooses the penalty and the steps.
    pub is_auto: bool,
    /// Whether nodes have stored rows that may be summed, and step on no others.
    pub has_fixed_rows: bool,
    /// Whether nodes step on a preconditioned copy of those.
    pub preconditions: bool,
    /// Whether they track the exact gradient, from a slope for each row.
    pub remembers_slopes: bool,
}

/// The settings with those that follow from the host's code. `has_rows` says whether the rows come
/// from files or arrays.
pub(super) fn with_defaults(config: &Config, hooks: &Hooks, has_rows: bool) -> Config {
    let mut config = config.clone();
    if let Some(code) = &hooks.model {
        config.model.kind = ModelKind::Custom;
        config.model.regression = !code.classifies();
        // Its features may be indices, so they are not scaled, and a memory is only a window.
        config.data.scale.get_or_insert(Scale::None);
        if let Some(memory) = config.stream.memory.take() {
            config.stream.window = memory;
        }
    }
    if hooks.model.is_none() && hooks.aggregator.is_none() {
        return config.with_auto(has_rows && hooks.sampler.is_none());
    }
    let training = &mut config.training;
    training.updates = training.updates.or(training.budget().map(CountOr::Count));
    let mut config = config.with_auto(false);
    if config.training.algorithm == Algorithm::Auto {
        config.training.algorithm = Algorithm::Neighborhood;
    }
    config
}

impl Method {
    /// Replaces `auto` in the config. `rows` are the stored training rows of all nodes.
    pub fn choose(config: &mut Config, hooks: &Hooks, rows: usize) -> Self {
        let (defended, distrusts) = (config.defense.is_on(), config.distrusts_peers());
        let Config { model, training, stream, .. } = config;
        let has_fixed_rows = rows > 0 && hooks.sampler.is_none() && stream.memory.is_none();
        let may_solve = has_fixed_rows && hooks.model.is_none() && !distrusts;
        let has_slopes = may_solve
            && model.kind != ModelKind::Mlp
            && training.momentum == 0.0
            && training.optimizer == UpdateRule::Sgd;
        let is_auto = training.algorithm == Algorithm::Auto;
        training.algorithm = match training.algorithm {
            _ if defended => Algorithm::Pairwise,
            Algorithm::Auto if has_slopes => Algorithm::Tracking,
            Algorithm::Auto => Algorithm::Neighborhood,
            chosen => chosen,
        };
        if training.optimizer == UpdateRule::Adam {
            training.step_size.get_or_insert(ADAM_STEP);
        }
        let tracks = training.algorithm.properties().tracks;
        Self {
            is_auto,
            has_fixed_rows,
            preconditions: may_solve && (is_auto || tracks || training.precondition.is_some()),
            remembers_slopes: tracks && has_slopes,
        }
    }
}
