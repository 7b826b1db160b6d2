//! Reads a run's result folder back.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use meshgrad_base::Foreign;
use serde::de::DeserializeOwned;

use super::model_tables::Weight;
use super::tables::{ClassRows, Label, spreadsheet_text};
use super::{CLASSES, CONFIG, EDGES, METRICS, NODES, SUMMARY, WEIGHTS};
use crate::{Error, Metrics, NodeMetrics, Result, Summary};

/// The files of a finished run, but for its model.
pub(crate) struct RunFiles {
    pub summary: Summary,
    /// The text of the resolved config.
    pub config: String,
    pub history: Vec<Metrics>,
    /// Ascending.
    pub nodes: Vec<NodeMetrics>,
    pub edges: Vec<(u32, u32)>,
    pub classes: Vec<ClassRows>,
    /// The largest first. Folders from before `weights.csv` have none.
    pub weights: Vec<Weight>,
    /// Only those of nodes with a name or a position.
    labels: HashMap<u32, Label>,
    settings: toml::Table,
}

impl RunFiles {
    pub fn read(dir: &Path) -> Result<Self> {
        let config = read_text(&dir.join(CONFIG))?;
        let (mut nodes, mut labels) = (Vec::<NodeMetrics>::new(), HashMap::new());
        each_row(&dir.join(NODES), "node", |row, header| {
            let node: NodeMetrics = row.deserialize(Some(header))?;
            let label: Label = row.deserialize(Some(header))?;
            if label.name.is_some() || label.site.is_some() || label.x.is_some() {
                labels.insert(node.node, label);
            }
            nodes.push(node);
            Ok(())
        })?;
        nodes.sort_by_key(|node| node.node);
        let mut classes: Vec<ClassRows> = rows(&dir.join(CLASSES), "class")?;
        classes.iter_mut().for_each(|class| class.name = plain_text(&class.name).into());
        let listed = Some(dir.join(WEIGHTS)).filter(|path| path.exists());
        let mut weights: Vec<Weight> =
            listed.map_or(Ok(Vec::new()), |path| rows(&path, "weight"))?;
        for text in weights.iter_mut().flat_map(|row| [&mut row.feature, &mut row.class]) {
            *text = plain_text(text).into();
        }
        Ok(Self {
            summary: read_json(&dir.join(SUMMARY))?,
            settings: config
                .parse()
                .map_err(|cause| Error::reading(&dir.join(CONFIG), Foreign(cause)))?,
            history: rows(&dir.join(METRICS), "updates")?,
            edges: rows(&dir.join(EDGES), "source")?,
            config,
            nodes,
            classes,
            weights,
            labels,
        })
    }

    /// A setting whose value is text.
    pub fn setting(&self, table: &str, key: &str) -> Option<&str> {
        self.settings.get(table)?.get(key)?.as_str()
    }

    /// A setting whose value is a number.
    pub fn number(&self, table: &str, key: &str) -> Option<f64> {
        let value = self.settings.get(table)?.get(key)?;
        value.as_float().or(value.as_integer().map(|whole| whole as f64))
    }

    /// A node's site or name, or else its number.
    pub fn name(&self, node: u32) -> String {
        let name =
            self.labels.get(&node).and_then(|label| label.site.as_ref().or(label.name.as_ref()));
        name.map_or_else(|| node.to_string(), |name| plain_text(name).into())
    }

    pub fn position(&self, node: u32) -> Option<[f64; 2]> {
        let label = self.labels.get(&node)?;
        Some([label.x?, label.y?]).filter(|point| point.iter().all(|value| value.is_finite()))
    }
}

/// Undoes [`spreadsheet_text`].
fn plain_text(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| spreadsheet_text(text) == cell).unwrap_or(cell)
}

fn read_text(path: &Path) -> Result<String> {
    fs::read_to_string(path).map_err(|cause| Error::reading(path, cause))
}

pub(super) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    serde_json::from_str(&read_text(path)?).map_err(|cause| Error::reading(path, Foreign(cause)))
}

fn rows<T: DeserializeOwned>(path: &Path, column: &str) -> Result<Vec<T>> {
    let mut rows = Vec::new();
    each_row(path, column, |row, header| row.deserialize(Some(header)).map(|row| rows.push(row)))?;
    Ok(rows)
}

/// Hands `take` each row of a table that must have `column`, and the header.
fn each_row(
    path: &Path,
    column: &str,
    mut take: impl FnMut(&csv::StringRecord, &csv::StringRecord) -> csv::Result<()>,
) -> Result<()> {
    let damaged = |cause: csv::Error| Error::reading(path, Foreign(cause));
    let mut table = csv::Reader::from_path(path).map_err(damaged)?;
    let (header, mut row) = (table.headers().map_err(damaged)?.clone(), csv::StringRecord::new());
    if !header.iter().any(|name| name == column) {
        let cause =
            format_args!("there is no column `{column}`; restore the file that the run wrote");
        return Err(Error::reading(path, cause));
    }
    while table.read_record(&mut row).map_err(damaged)? {
        take(&row, &header).map_err(damaged)?;
    }
    Ok(())
}
