//! What a config amounts to, without training: its graph, its data and the theory's figures.

use meshgrad_graph::GraphFigures;
use serde::Serialize;

use crate::runtime::scenario::Scenario;
use crate::{Config, Resilience, Result};

/// The figures that `meshgrad inspect` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The graph's figures.
    #[serde(flatten)]
    pub graph: GraphFigures,
    /// Stored training rows; `None` when nodes draw fresh samples.
    pub train_rows: Option<usize>,
    /// Test rows.
    pub test_rows: usize,
    /// Features after preprocessing.
    pub features: usize,
    /// Class names, in the order of the model's outputs; empty for regression.
    pub classes: Vec<String>,
    /// Parameters of one node's model.
    pub parameters: usize,
    /// The first step size.
    pub step_size: Option<f64>,
    /// Under a defense, whether the graph can bear it.
    pub defense: Option<Resilience>,
    /// How the graph and the data were read.
    pub notes: Vec<String>,
    /// What the user may want to correct.
    pub warnings: Vec<String>,
    /// The data of each node, up to the first thousand.
    pub node_data: Vec<NodeData>,
}

/// One node's share of the data.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeData {
    /// Its name in the graph, or else its index.
    pub name: String,
    /// Its number of neighbors.
    pub degree: usize,
    /// Its stored rows; `None` when it draws fresh samples.
    pub rows: Option<u32>,
    /// Its rows of each class, or with fresh samples, those expected in 1,000 draws.
    pub class_rows: Vec<u64>,
}

/// Beyond this many nodes, a list of each is no help.
const LISTED_NODES: usize = 1000;

impl Config {
    /// Reads the graph and the data, and reports on them. A disconnected graph is no error here.
    pub fn inspect(&self) -> Result<Inspection> {
        let scenario = Scenario::any(self)?;
        let (graph, data) = (&scenario.graph, &scenario.data);
        let describe = |node: usize| NodeData {
            name: graph.names().map_or_else(|| node.to_string(), |names| names[node].clone()),
            degree: graph.neighbors(node as u32).len(),
            rows: data.fresh.is_none().then(|| data.node_rows[node]),
            class_rows: data.class_counts(node as u32),
        };
        Ok(Inspection {
            graph: meshgrad_graph::figures(graph),
            train_rows: data.train_rows(),
            test_rows: data.test.as_ref().map_or(0, |test| test.len()),
            features: data.features,
            classes: data.schema.classes().into(),
            parameters: scenario.model.parameter_count(),
            step_size: scenario.config.training.step_size,
            defense: self.defense.is_on().then(|| Resilience::of(graph, self.defense.liars)),
            warnings: data
                .warnings
                .iter()
                .cloned()
                .chain(graph.require_connected().err().map(|error| error.to_string()))
                .collect(),
            node_data: (0..graph.nodes().min(LISTED_NODES)).map(describe).collect(),
            notes: scenario.notes.clone(),
        })
    }
}
