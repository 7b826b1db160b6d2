//! Reads graph files.

use std::path::Path;

use super::Built;
use crate::config::TopologyConfig;
use crate::{Error, Result};

pub(super) fn file(path: &Path, _config: &TopologyConfig) -> Result<Built> {
    Err(Error::reading(path, "graph files cannot be read yet; write the edges in `topology.edges`"))
}
