//! Turns settings into what a run starts from: a checked graph, prepared data and the nodes' problem.

use std::sync::Arc;

use crate::Result;
use crate::config::{Algorithm, Config, PerNode};
use crate::input::data::{self, Dataset, Want};
use crate::input::topology::{self, Graph};
use crate::learning::ModelKind;
use crate::node::{Hooks, Problem};
use crate::runtime::Transport;

/// Makes a dataset from something other than the files that `[data]` names.
pub(crate) type Supply = Box<dyn FnOnce(&Config, &Want<'_>) -> Result<Dataset> + Send>;

pub(crate) struct Scenario {
    /// The configured graph, nodes that join later included.
    pub graph: Graph,
    pub problem: Arc<Problem>,
    /// How the graph and the data were read.
    pub notes: Vec<String>,
}

impl Scenario {
    /// A scenario that can be trained on.
    pub fn connected(config: &Config, supply: Option<Supply>, hooks: Hooks) -> Result<Self> {
        Self::shared(config, supply, hooks, None)
    }

    /// The same, for a worker that shares the network with `transport`.
    pub fn shared(
        config: &Config,
        supply: Option<Supply>,
        hooks: Hooks,
        transport: Option<&dyn Transport>,
    ) -> Result<Self> {
        Self::prepare(config, supply, hooks, transport, Graph::require_connected)
            .map_err(|error| config.locate(error))
    }

    /// A scenario to look at, whatever its graph.
    pub fn any(config: &Config) -> Result<Self> {
        Self::prepare(config, None, Hooks::default(), None, |_| Ok(()))
            .map_err(|error| config.locate(error))
    }

    fn prepare(
        config: &Config,
        supply: Option<Supply>,
        hooks: Hooks,
        transport: Option<&dyn Transport>,
        accept: fn(&Graph) -> Result<()>,
    ) -> Result<Self> {
        config.check()?;
        let topology::Built { mut graph, mut notes } =
            topology::build(&config.topology, config.seed)?;
        accept(&graph)?;
        config.check_nodes(graph.nodes())?;

        let hosted = transport.map(|transport| transport.meet(config, &graph)).transpose()?;
        let agree = transport.map(|transport| |own| transport.agree(own));
        let want = Want {
            hosted: hosted.as_deref(),
            agree: agree.as_ref().map(|agree| agree as _),
            regression: config.model.is_regression(),
            binary: config.model.kind == ModelKind::Logistic,
            names: graph.names(),
            ..Want::new(graph.nodes(), config.seed)
        };
        let data = match supply {
            Some(supply) => supply(config, &want)?,
            None => data::load(&config.data, &want)?,
        };
        notes.extend(data.notes.iter().cloned());

        let mut config = config.normalized();
        if config.training.algorithm == Algorithm::Centralized {
            // The baseline has no network, so nothing about one applies.
            graph = Graph::from_edges(1, []);
            config.wake.probability = PerNode::All(config.wake.mean());
            (config.faults, config.membership) = Default::default();
        }
        let problem = Arc::new(Problem::new(config, &graph, data, hooks)?);
        Ok(Self { graph, problem, notes })
    }
}
