//! Checked settings.

mod data;
pub(crate) use data::NODE_PLACEHOLDER;
pub use data::{ColumnRef, DataConfig, DataKind, Format, Partition, Scale, Storage};

mod model;
pub use model::{ModelConfig, ModelKind};

mod topology;
pub use topology::{Edge, GraphFormat, NodeName, TopologyConfig, TopologyKind};
