//! Sets a run up for the host's own model or merge rule, and refuses what cannot go with them.

use meshgrad_formats::data::Dataset;

use meshgrad_learning::{Model, ModelKind, Params};

use crate::config::Config;
use crate::node::Hooks;
use crate::{Error, Result};

pub(super) fn check(config: &Config, hooks: &Hooks) -> Result<()> {
    let Config { model, training, stream, membership, .. } = config;
    let (custom, rule) = (model.kind == ModelKind::Custom, hooks.aggregator.is_some());
    let properties = training.algorithm.properties();
    let solves = training.until_converged() || training.precondition.is_some();
    let joins = membership.changes.iter().any(|change| change.join.len() + change.leave.len() > 0);
    let keeps_sum =
        properties.serializable && properties.communicates && !properties.tracks && !rule;
    let averaging = hooks.vectors.is_some();
    Error::refuse([
        (
            custom && hooks.model.is_none(),
            "`model.kind` is \"custom\", which needs its code; give that to `Builder::custom_model`",
        ),
        (
            custom && solves,
            "a custom model cannot be preconditioned or checked for convergence, since its curvature is unknown; give `training.updates` a count",
        ),
        (
            custom && (hooks.loss.is_some() || model.class_weight.is_some()),
            "a custom model computes its own loss; leave out `Builder::loss` and `model.class_weight`",
        ),
        (
            custom && stream.spare_classes > 0,
            "`stream.spare_classes` rewrites a model's weights, which a custom model does not show; leave it out",
        ),
        (
            rule && properties.corrects,
            "a merge rule of your own need not keep the nodes' sum, which corrections rest on; use \"neighborhood\" or \"pairwise\"",
        ),
        (
            averaging && !keeps_sum,
            "`averaging` needs locks and the built-in mean, which keep the nodes' sum; use \"neighborhood\" or \"pairwise\"",
        ),
        (averaging && joins, FIXED_NODES),
    ])
}

pub(super) const FIXED_NODES: &str =
    "nodes cannot join or leave a network that averages vectors, since that would move its sum";

/// The model that the host's code stands for, and its start, if there is any such code.
pub(super) fn model(
    config: &Config,
    data: &Dataset,
    hooks: &Hooks,
) -> Result<Option<(Model, Option<Params>)>> {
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
    if hooks.vectors.is_some() {
        return Ok(Some((model, None)));
    }
    let refusal = "the model's `start` panicked, or wrote a value that is not finite";
    let start = model.custom_start(config.seed).ok_or_else(|| Error::config(refusal))?;
    Ok(Some((model, Some(start))))
}
