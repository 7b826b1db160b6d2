//! Turns a config into what a run starts from: its graph, and the problem that its nodes share.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use meshgrad_base::setting::Check;
use meshgrad_formats::data;
use meshgrad_formats::data::{Dataset, Want, Withhold};
use meshgrad_graph::{Built, Graph};
use meshgrad_learning::{FeatureSubset, Model, ModelKind};

use crate::config::Config;
use crate::node::{Hooks, PerNode, Problem, mislabel_rows};
use crate::runtime::auto::Choices;
use crate::runtime::classes::Classes;
use crate::runtime::method::{self, Method};
use crate::runtime::start::Start;
use crate::runtime::{Transport, checks, combinations, custom, defense, inference, privacy};
use crate::{Error, Result};

/// Publishing the mean model reads every node, at about this cost and a nanosecond a parameter. By
/// default it may take this share of a thread, but need not be done more than 20 times a second.
const READ_NODE_NANOS: f64 = 1000.0;
const PUBLISHING_SHARE: f64 = 0.04;
const LEAST_MODEL_AGE: Duration = Duration::from_millis(100);

/// Makes a dataset from something other than the files that `[data]` names.
pub(crate) type Supply = Box<dyn FnOnce(&Config, &Want<'_>) -> Result<Dataset> + Send>;

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Training,
    Inspection,
}

pub(crate) struct Scenario {
    /// With all that was chosen from the data filled in.
    pub config: Config,
    /// The configured graph, nodes that join later included.
    pub graph: Graph,
    pub problem: Arc<Problem>,
    pub classes: Classes,
    /// Present when the nodes train on some of the schema's features only.
    pub subset: Option<FeatureSubset>,
    /// How the graph and the data were read.
    pub notes: Vec<String>,
}

impl std::ops::Deref for Scenario {
    type Target = Problem;

    fn deref(&self) -> &Problem {
        &self.problem
    }
}

/// What the model asks of the data.
pub(crate) fn want<'a>(config: &Config, nodes: usize) -> Want<'a> {
    Want {
        regression: config.model.is_regression(),
        binary: config.model.kind == ModelKind::Logistic,
        indexes: config.model.kind == ModelKind::Custom,
        counts: config.model.kind == ModelKind::Poisson,
        complete_rows: config.model.inference,
        site_intercepts: config.model.site_intercepts,
        ..Want::new(nodes, config.seed)
    }
}

impl Scenario {
    /// A scenario that can be trained on.
    pub fn connected(config: &Config, supply: Option<Supply>, hooks: Hooks) -> Result<Arc<Self>> {
        Self::shared(config, supply, hooks, Start::Configured, None)
    }

    /// The same from any start, or for a worker that shares the network with others.
    pub fn shared(
        config: &Config,
        supply: Option<Supply>,
        hooks: Hooks,
        start: Start,
        transport: Option<&dyn Transport>,
    ) -> Result<Arc<Self>> {
        Self::prepare(config, supply, hooks, start, transport, Purpose::Training)
            .map_err(|error| config.locate(error))
    }

    /// A scenario to look at, whatever its graph. No node can be made from it.
    pub fn any(config: &Config) -> Result<Arc<Self>> {
        Self::prepare(config, None, Hooks::default(), Start::Configured, None, Purpose::Inspection)
            .map_err(|error| config.locate(error))
    }

    fn prepare(
        config: &Config,
        supply: Option<Supply>,
        hooks: Hooks,
        start: Start,
        transport: Option<&dyn Transport>,
        purpose: Purpose,
    ) -> Result<Arc<Self>> {
        // A stream has a budget, if only an unlimited one, so other supplies are arrays.
        let has_rows = supply.is_some() || config.data.names_files();
        let config = &method::with_defaults(config, &hooks, has_rows);
        config.check()?;
        for check in
            [combinations::check, custom::check, defense::check, privacy::check, inference::check]
        {
            check(config, &hooks)?;
        }
        let has_start = config.model.start_from.is_some() || matches!(start, Start::Given(_));
        let start = start.open(config.model.start_from.as_deref())?;
        let site = transport.and_then(|transport| transport.site());
        let Built { mut graph, mut notes, warnings } = match &site {
            Some(site) => {
                Built { graph: site.graph.clone(), notes: Vec::new(), warnings: Vec::new() }
            }
            None if config.peer.is_some() => {
                Built { graph: Graph::from_edges(1, []), notes: Vec::new(), warnings: Vec::new() }
            }
            None => meshgrad_formats::topology::build(&config.topology, config.seed)?,
        };
        if purpose == Purpose::Training {
            Error::refuse([(
                config.peer.is_some() && site.is_none(),
                "`[peer]` makes this process one site, which `meshgrad run`, `Builder::run` or `Builder::start_site` starts",
            )])?;
            graph.require_connected().and(defense::require_neighbors(config, &graph))?;
        }
        config.check_nodes(graph.nodes())?;
        // Each worker may call the files otherwise, and `{node}` in `data.labels` stays a number.
        if transport.is_none()
            && graph.names().is_none()
            && config.data.labels.is_none()
            && let Some(names) =
                config.data.site_names().filter(|names| names.len() == graph.nodes())
        {
            graph = graph.with_names(names);
        }

        let hosted = transport.map(|transport| transport.meet(config, &graph)).transpose()?;
        let private_rows = Cell::new(false);
        let agree = transport.map(|transport| {
            |own| {
                private_rows.set(true);
                transport.agree(own)
            }
        });
        let want = Want {
            hosted: hosted.as_deref(),
            agree: agree.as_ref().map(|agree| agree as _),
            names: graph.names(),
            withhold: match &config.privacy {
                Some(privacy) => Some(Withhold::Secret(&privacy.public)),
                None => config.defense.is_on().then_some(Withhold::Untrusted(config.defense.liars)),
            },
            read_ahead: Some(&config.read_ahead),
            site: site.as_ref().map(|site| site.own),
            ..want(config, graph.nodes())
        };
        let mut data = match supply {
            Some(supply) => supply(config, &want)?,
            None => data::load(&config.data, &want)?,
        };
        notes.extend(data.notes.iter().cloned());
        data.warnings.splice(..0, warnings);

        let mut config = config.normalized();
        if config.training.algorithm.properties().pooled {
            // The baseline has no network, so nothing about one applies.
            graph = Graph::from_edges(1, []);
            config.wake.probability = PerNode::All(config.wake.mean());
            (config.faults, config.membership) = Default::default();
        }
        let private = transport.filter(|_| private_rows.get());
        let pool = &|own| match private {
            Some(transport) => transport.pool(own),
            None => Ok(vec![own]),
        };
        inference::check_data(&mut config, &mut data)?;
        mislabel_rows(&config.faults.liars, &mut data);
        let method = Method::choose(&mut config, &hooks, data.train_rows().unwrap_or(0));
        let spread = defense::Spread {
            across_workers: transport.is_some(),
            private_rows: private.is_some(),
        };
        defense::choose(&mut config, &graph, &mut data, method, spread)?;
        let privacy = privacy::choose(&mut config, &mut data, has_start)?;
        let slow_links = transport.is_some() || config.faults.any();
        let own_model = custom::model(&config, &data, &hooks)?;
        // Workers with rows of their own would each find other features.
        let narrows = method.preconditions && private.is_none() && purpose == Purpose::Training;
        let kept = if narrows && config.data.rules() >= 3 && !config.model.inference {
            data.keep_occurring_features()
        } else {
            None
        };
        let choices = Choices {
            config: &mut config,
            method,
            graph: &graph,
            data: &data,
            hooks: &hooks,
            pool,
            slow_links,
            link: transport.and_then(|transport| transport.site()).map(|site| site.link),
            crossing_edges: transport.map_or(0, |transport| transport.crossing_edges(&graph)),
        };
        let ((model, mut preconditioned), own_start) = match own_model {
            Some((model, start)) => ((model, None), start),
            None => (choices.make()?, None),
        };
        if purpose == Purpose::Training {
            let here =
                hosted.as_ref().map_or(graph.nodes(), |own| own.iter().filter(|&&own| own).count());
            super::memory::require_room(here, model.len())?;
        }
        if let (Some(view), Purpose::Training) = (&mut preconditioned, purpose) {
            view.add_rows(&data, config.data.rules());
        }
        let mut subset = None;
        if let Some(kept) = kept {
            let whole = Model::new(&config.model, data.schema.features(), data.task, true)?;
            subset = Some(FeatureSubset { kept, whole: whole.into() });
        }
        let start = start.fit(&model, subset.as_ref(), &mut data)?.or(own_start);
        let settings = config.node_settings().checked()?;
        let problem = Problem::new(settings, model, &graph, data, hooks, start, preconditioned);
        let mut problem = problem.with_privacy(privacy);
        problem.checks = checks::choose(&config, &problem, &graph, transport);
        let problem = Arc::new(problem);
        config.training = problem.settings.training.clone();
        Ok(Arc::new(Self {
            config,
            graph,
            classes: Classes::new(&problem)?,
            subset,
            problem,
            notes,
        }))
    }

    /// How old the published model may get. It is renewed twice as often.
    pub fn model_age(&self) -> Duration {
        let reading = self.nodes as f64 * (READ_NODE_NANOS + self.model.len() as f64) / 1e9;
        let affordable = Duration::from_secs_f64(2.0 * reading / PUBLISHING_SHARE);
        self.config.stream.model_age.map_or(affordable.max(LEAST_MODEL_AGE), |age| age.0)
    }

    pub fn require_streamable(&self) -> Result<()> {
        Error::refuse([
            (
                self.hooks.vectors.is_some(),
                "this network only averages; give it vectors with `set_vector`",
            ),
            (self.privacy.is_some(), privacy::STORED_ROWS),
        ])?;
        let refusal = "this network solves for the rows that it started with, and takes no others; \
                       set it up with `streaming`, or choose another `algorithm`";
        self.preconditioned.is_none().then_some(()).ok_or_else(|| Error::config(refusal))
    }

    /// Versions, and so traces, only make sense where updates take locks.
    pub fn require_traceable(&self) -> Result<()> {
        let refusal = "`training.algorithm` takes no locks, so its updates have no order to trace; \
                       use neighborhood, corrected, pairwise or tracking";
        self.properties.serializable.then_some(()).ok_or_else(|| Error::config(refusal))
    }
}
