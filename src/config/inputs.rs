//! The files that a run reads, none of which an output may replace.

use std::path::{Path, PathBuf};

use meshgrad_formats::data::NODE_PLACEHOLDER;
use meshgrad_graph::Graph;

use super::Config;
use crate::{Error, Result};

impl Config {
    /// Refuses to write `outputs` if one of them is an input. With the `graph`, that includes each
    /// node's file under a `{node}` pattern.
    pub(crate) fn spare_inputs(&self, outputs: &[PathBuf], graph: Option<&Graph>) -> Result<()> {
        let existing: Vec<_> = outputs.iter().filter(|output| output.is_file()).collect();
        if existing.is_empty() {
            return Ok(());
        }
        for (role, input) in self.inputs(graph) {
            // Opening a pipe to compare it could wait for ever.
            if !input.is_file() {
                continue;
            }
            for output in &existing {
                if same_file::is_same_file(output, &input).unwrap_or(false) {
                    return Err(replaces(output, role));
                }
            }
        }
        Ok(())
    }

    /// The same for a file that the user names, which may also be part of a folder of data.
    pub(crate) fn spare_inputs_from(&self, output: &Path, graph: &Graph) -> Result<()> {
        self.spare_inputs(&[output.into()], Some(graph))?;
        let Ok(real) = output.canonicalize() else { return Ok(()) };
        for (role, input) in self.inputs(Some(graph)) {
            if input.canonicalize().is_ok_and(|folder| real != folder && real.starts_with(folder)) {
                return Err(replaces(output, &format!("in the folder of {role}")));
            }
        }
        Ok(())
    }

    /// Whether `data.test_path` names a file that is trained on.
    pub(crate) fn tests_on_training_file(&self) -> bool {
        let Some(test) = self.data.test_path.as_ref().filter(|path| path.is_file()) else {
            return false;
        };
        let mut training =
            self.data.path.iter().chain(&self.data.paths).filter(|path| path.is_file());
        training.any(|path| same_file::is_same_file(path, test).unwrap_or(false))
    }

    fn inputs(&self, graph: Option<&Graph>) -> Vec<(&'static str, PathBuf)> {
        let data = &self.data;
        // `model.start_from` is not among them: a model that is trained on replaces its earlier self.
        let named = [
            ("the config", self.edited_file()),
            ("`topology.path`", self.topology.path.as_ref()),
            ("`data.path`", data.path.as_ref()),
            ("`data.labels`", data.labels.as_ref()),
            ("`data.test_path`", data.test_path.as_ref()),
            ("`data.test_labels`", data.test_labels.as_ref()),
            ("`peer.key`", self.peer.as_ref().and_then(|peer| peer.key.as_ref())),
        ];
        let listed = data.paths.iter().map(|path| ("one of `data.paths`", Some(path)));
        let mut inputs = Vec::new();
        for (role, path) in named.into_iter().chain(listed) {
            let Some(path) = path else { continue };
            let text = path.to_string_lossy();
            match graph {
                Some(graph) if text.contains(NODE_PLACEHOLDER) => {
                    for node in 0..graph.nodes() as u32 {
                        inputs
                            .push((role, text.replace(NODE_PLACEHOLDER, &graph.name(node)).into()));
                    }
                }
                _ if text == "-" => inputs.push((role, "/dev/stdin".into())),
                _ => inputs.push((role, path.clone())),
            }
        }
        inputs
    }

    /// The config file, unless a run wrote it and would write the same again.
    fn edited_file(&self) -> Option<&PathBuf> {
        let path = self.origin.path.as_ref().filter(|path| path.is_file())?;
        let is_resolved = std::fs::read(path).is_ok_and(|text| text == self.to_toml().as_bytes());
        if is_resolved { None } else { Some(path) }
    }
}

fn replaces(output: &Path, role: &str) -> Error {
    Error::config(format_args!(
        "{} is an input of this run ({role}), and an output would replace it; write to another place",
        output.display()
    ))
}
