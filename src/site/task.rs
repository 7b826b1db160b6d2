//! What a site is to do, from which each epoch's run is planned.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use meshgrad_base::setting::Check;
use meshgrad_formats::data::{self, OwnSite, Summary, Want};
use serde::Serialize;

use crate::builder::Inputs;
use crate::config::{PeerConfig, Terms};
use crate::node::{Hooks, HostVector, Untrained};
use crate::runtime::start::Start;
use crate::{Config, Engine, Error, Result};

/// Sums over fewer rows a feature than this can give rows away.
const ROWS_PER_FEATURE: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Trains on stored rows while all sites are there, to one result.
    Study,
    /// Learns from samples with whoever is there, until it is stopped.
    Service,
    /// Averages a host's vector with whoever is there, and ends with all.
    Averaging,
}

pub(crate) struct Task {
    pub(super) kind: Kind,
    pub(super) peer: PeerConfig,
    pub(super) config: Config,
    pub(super) inputs: Inputs,
    pub(super) hooks: Hooks,
    pub(super) start: Start,
}

/// What a site tells other sites of its rows while they set up.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outgoing {
    /// Its name, and the settings that all must agree on where they are not the defaults.
    pub settings: serde_json::Value,
    /// Counts and moments of each column. A column that another site lacks is then left out.
    pub summary: serde_json::Value,
    /// The features whose mean and covariance it sends next, if it has all that any site has.
    pub features: usize,
    /// Its training rows.
    pub rows: usize,
    /// What the user may want to correct.
    pub warnings: Vec<String>,
}

impl Task {
    pub(crate) fn new(
        config: Config,
        inputs: Inputs,
        mut hooks: Hooks,
        start: Start,
    ) -> Result<Self> {
        let kind = match (&hooks.vectors, inputs.stream) {
            (Some(_), _) => Kind::Averaging,
            (None, Some(_)) => Kind::Service,
            (None, None) => Kind::Study,
        };
        let refusals = config.check().and(config.engine_settings().check()).and(Error::refuse([
            (config.peer.is_none(), "a site needs a `[peer]` table"),
            (config.privacy.is_some(), "`[privacy]` does not go with `[peer]`: sites set up again whenever one comes or goes, which would spend the budget again"),
            (config.defense.is_on(), "`defense.liars` does not go with `[peer]`: sites pass on each other's records and sums on trust"),
            (config.spells_out("topology"), "`[topology]` does not go with `[peer]`, whose neighbors make the graph"),
            (config.faults.any() || config.membership.any(), "`[faults]` and `[membership]` name the nodes of one process, so they do not go with `[peer]`"),
            (config.runtime.engine == Engine::Simulator, "`runtime.engine` is the simulator, which runs in one process; a site uses \"actors\""),
            (config.spells_out("checkpoint"), "`[checkpoint]` does not go with `[peer]`: a site that restarts takes the model from the others"),
            (config.training.has_target(), "a target in `[training]` is measured on all rows, which no site has; leave it out"),
            (!config.training.algorithm.properties().communicates, "this `training.algorithm` sends nothing, so it needs no `[peer]`"),
            (config.data.file_per_node() || config.data.column.is_some(), "a site reads one file, all of whose rows are its own; give that as `data.path`"),
            (kind == Kind::Service && inputs.has_rows(&config), "a site that learns from a stream cannot also have stored rows"),
            (kind == Kind::Study && !inputs.has_rows(&config), "a site needs rows of its own; set `data.path`"),
            (hooks.vectors.as_ref().is_some_and(|vectors| vectors.nrows() != 1), "a site averages one vector, so give `averaging` one row"),
            (hooks.vectors.as_ref().is_some_and(|vectors| !vectors.iter().all(|value| value.is_finite())), "the vector that a site averages must be finite"),
        ]));
        refusals.map_err(|error| config.locate(error))?;
        if let Some(row) = hooks.vectors.take() {
            let vector = HostVector::new(row.iter().copied().collect());
            hooks.model = Some(Arc::new(Untrained(vector.piece_len)));
            hooks.host_vector = Some(vector.into());
        }
        let peer = config.peer.clone().unwrap_or_default();
        Ok(Self { kind, peer, config, inputs, hooks, start })
    }

    /// Reads the rows as an epoch would, and returns their summary. A stream has none.
    pub(super) fn summarize(&self) -> Result<(Summary, Option<data::Dataset>)> {
        let sent = RefCell::new(None);
        let agree = |own: Summary| Ok(vec![sent.borrow_mut().insert(own).clone()]);
        let config =
            self.config.with_auto(self.hooks.model.is_none() && self.hooks.aggregator.is_none());
        let want = Want {
            agree: Some(&agree),
            regression: config.model.is_regression()
                || self.hooks.model.as_ref().is_some_and(|own| !own.classifies()),
            site: Some(OwnSite { node: 0, name: &self.peer.name, columns: None }),
            ..crate::runtime::scenario::want(&config, 1)
        };
        let read = match self.inputs.clone().into_supply() {
            Some(supply) => supply(&config, &want),
            None => data::load(&config.data, &want),
        };
        match (sent.into_inner(), read) {
            // What fails later, such as a site with one class, may be whole with the others' rows.
            (Some(summary), read) => Ok((summary, read.ok())),
            (None, read) => {
                Ok((Summary::default(), Some(read.map_err(|error| config.locate(error))?)))
            }
        }
    }

    /// What the other sites must agree on, and the columns that this one has.
    pub(super) fn terms(&self, summary: &Summary) -> (Terms, BTreeSet<String>) {
        let mut terms = Terms::of_site(&self.config);
        if let Some(target) = summary.target() {
            terms = terms.with("the target column", target);
        }
        if let Some((features, task)) = self.inputs.stream {
            let classes = self.inputs.classes.clone().unwrap_or_default();
            terms = terms.with(
                "the stream of samples",
                format_args!("{features} features and {task} {classes:?}"),
            );
        }
        if let Some(vector) = &self.hooks.host_vector {
            terms = terms.with("the length of the vector", vector.len);
        } else if let Some(model) = &self.hooks.model {
            terms = terms.with("the number of parameters", model.parameters());
        }
        (terms, summary.columns())
    }
}

pub(crate) fn outgoing(task: &Task) -> Result<Outgoing> {
    let (summary, data) = task.summarize()?;
    let (terms, columns) = task.terms(&summary);
    let (rows, features) =
        (summary.rows(), data.as_ref().map_or(columns.len(), |data| data.features));
    Ok(Outgoing {
        settings: serde_json::json!({ "name": task.peer.name, "terms": terms, "columns": columns }),
        summary: summary.to_json(),
        features,
        rows,
        warnings: Vec::from_iter(too_few_rows(rows, features).filter(|_| task.kind == Kind::Study)),
    })
}

pub(super) fn too_few_rows(rows: usize, features: usize) -> Option<String> {
    (rows < ROWS_PER_FEATURE * features).then(|| {
        format!(
            "this site has {rows} training rows for {features} features, so others could work out single rows from its sums; use fewer features, or at least {} rows",
            ROWS_PER_FEATURE * features
        )
    })
}
