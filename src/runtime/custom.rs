//! Sets a run up for the host's own model or merge rule, and refuses what cannot go with them.

use meshgrad_formats::data::Dataset;
use meshgrad_learning::schema::Scale;
use meshgrad_learning::{Model, ModelKind, Params};

use crate::config::Config;
use crate::node::{Algorithm, Hooks};
use crate::{Error, Result};

/// The settings with those that follow from the host's code.
pub(super) fn settings(config: &Config, hooks: &Hooks) -> Result<Config> {
    let mut config = config.clone();
    if let Some(code) = &hooks.model {
        (config.model.kind, config.model.regression) = (ModelKind::Custom, !code.classifies());
        // Its features may be indices.
        config.data.scale.get_or_insert(Scale::None);
    }
    let Config { model, training, stream, membership, .. } = &mut config;
    let (custom, rule) = (model.kind == ModelKind::Custom, hooks.aggregator.is_some());
    let chooses = training.algorithm == Algorithm::Auto;
    if chooses && (custom || rule) {
        training.algorithm = Algorithm::Neighborhood;
    }
    let properties = training.algorithm.properties();
    let solves = properties.tracks || training.until_converged() || training.precondition.is_some();
    let joins = membership.changes.iter().any(|change| change.join.len() + change.leave.len() > 0);
    let keeps_sum = properties.serializable && properties.communicates && !rule;
    let averaging = hooks.vectors.is_some();
    Error::refuse([
        (
            custom && hooks.model.is_none(),
            "`model.kind` is \"custom\", which needs its code; give that to `Builder::custom_model`",
        ),
        (
            custom && solves,
            "a custom model cannot be tracked, preconditioned or checked for convergence, since its curvature is unknown; give `training.updates` a count, and use another algorithm",
        ),
        (
            custom && (hooks.loss.is_some() || model.class_weight.is_some()),
            "a custom model computes its own loss; leave out `Builder::loss` and `model.class_weight`",
        ),
        (
            custom && (stream.memory.is_some() || stream.spare_classes > 0),
            "`stream.memory` and `stream.spare_classes` rewrite a model's weights, which a custom model does not show; leave them out",
        ),
        (
            rule && (properties.tracks || properties.corrects || stream.memory.is_some()),
            "a merge rule of your own need not keep the nodes' sum, which trackers, corrections and `stream.memory` rest on; use \"neighborhood\" or \"pairwise\"",
        ),
        (
            averaging && !keeps_sum,
            "`averaging` needs locks and the built-in mean, which keep the nodes' sum; use \"neighborhood\" or \"pairwise\"",
        ),
        (averaging && joins, FIXED_NODES),
    ])?;
    Ok(config)
}

pub(super) const FIXED_NODES: &str =
    "nodes cannot join or leave a network that averages vectors, since that would move its sum";

/// The model that the host's code stands for, and its start, if there is any such code.
pub(super) fn model(
    config: &Config,
    data: &Dataset,
    hooks: &Hooks,
) -> Result<Option<(Model, Params)>> {
    let Some(code) = &hooks.model else { return Ok(None) };
    if let Some(vectors) = &hooks.vectors {
        let (given, nodes) = (vectors.nrows(), data.node_rows.len());
        if given != nodes {
            return Err(Error::config(format_args!(
                "`averaging` has {given} vectors, but the graph has {nodes} nodes"
            )));
        }
        if let Some(((node, at), value)) = vectors.indexed_iter().find(|cell| !cell.1.is_finite()) {
            return Err(Error::input(format_args!(
                "the vector of node {node} has {value} at index {at}; it must be finite"
            )));
        }
    }
    let model = Model::custom(
        &config.model,
        (data.features, data.task),
        code.parameters(),
        Some(code.clone()),
    )?;
    let refusal = "the model's `start` panicked, or wrote a value that is not finite";
    let start = model.custom_start(config.seed).ok_or_else(|| Error::config(refusal))?;
    Ok(Some((model, start)))
}
