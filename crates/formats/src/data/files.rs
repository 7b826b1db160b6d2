//! Data from files: those of a run, and those that a trained model is asked about.

use std::path::{Path, PathBuf};

use meshgrad_learning::rows::Table;
use meshgrad_learning::schema::{Column, Layout, Schema};

use super::encode::{self, Encoder};
use super::prepare::{Part, ReadTest, prepare};
use super::raw::{Features, Remarks};
use super::read::{Request, read};
use super::users::Users;
use super::{Dataset, Want, fit};
use crate::data::{DataConfig, NODE_PLACEHOLDER, Partition};
use crate::{Error, Result};

/// With one file a node, only this many files' notes are kept; the rest would say much the same.
const FILES_WITH_NOTES: usize = 3;

/// Prepared rows to predict from.
#[derive(Debug)]
pub struct Unseen {
    /// One row for each of the file's, in order. The target of a row that is not `known` is 0.
    pub table: Table,
    /// Whether the file has targets at all.
    pub labelled: bool,
    /// For each row, whether it has a target that the model could predict.
    pub known: Vec<bool>,
    /// Each row's file, when the rows are images.
    pub files: Option<Vec<String>>,
    pub warnings: Vec<String>,
}

pub(super) fn load(config: &DataConfig, want: &Want) -> Result<Dataset> {
    let mut remarks = Remarks::default();
    let mut parts = Vec::new();
    for (node, path, labels) in sources(config, want)? {
        let noted = remarks.notes.len();
        let (raw, test) = match want.read_ahead.and_then(|rows| rows.take(config, &mut remarks)) {
            Some(rows) => rows,
            None => read(&path, labels.as_deref(), Request { config, schema: None }, &mut remarks)?,
        };
        if parts.len() >= FILES_WITH_NOTES {
            remarks.notes.truncate(noted);
        }
        parts.push(Part { origin: path.display().to_string(), node, raw, test });
    }
    if parts.len() > FILES_WITH_NOTES {
        remarks.note(format!("further files read, one a node: {}", parts.len() - FILES_WITH_NOTES));
    }
    let users = match &mut parts[..] {
        [Part { node: None, raw, origin, .. }]
            if config.column.is_none() && want.site.is_none() =>
        {
            remarks.about(origin, |remarks| Ok(Users::place(raw, config, want, remarks)))?
        }
        _ => None,
    };
    let by_user =
        users.as_ref().map(|_| DataConfig { partition: Some(Partition::Column), ..config.clone() });
    let read_test = config.test_path.as_deref().map(|path| -> ReadTest {
        Box::new(move |schema, remarks| {
            let (raw, test) = read(
                path,
                config.test_labels.as_deref(),
                Request { config, schema: Some(schema) },
                remarks,
            )?;
            let mut raw = test.unwrap_or(raw);
            users.iter().for_each(|users| users.rename(&mut raw));
            Ok((path.display().to_string(), raw))
        })
    });
    prepare(by_user.as_ref().unwrap_or(config), want, parts, read_test, remarks)
}

/// A file's node, if it has one, its path and the path of its labels.
type Source = (Option<u32>, PathBuf, Option<PathBuf>);

/// The files that this process reads.
fn sources(config: &DataConfig, want: &Want) -> Result<Vec<Source>> {
    if !config.file_per_node() {
        return Ok(config
            .path
            .iter()
            .map(|path| (None, path.clone(), config.labels.clone()))
            .collect());
    }
    if config.path.is_none() && config.paths.len() != want.nodes {
        let (files, nodes) = (config.paths.len(), want.nodes);
        return Err(Error::config(format_args!(
            "`data.paths` lists {files} files for {nodes} nodes; give one a node"
        )));
    }
    let source = |node: usize| {
        let name = want.name(node);
        // Names come from a graph file, which must not steer the reader out of the data's folder.
        if (config.path.is_some() || config.labels.is_some())
            && (name.contains(['/', '\\']) || name == "..")
        {
            return Err(Error::config(format_args!(
                "`data.path` cannot take the node name `{name}`, which is no file name; list the \
                 files in `data.paths`"
            )));
        }
        let fill = |pattern: &PathBuf| {
            PathBuf::from(pattern.to_string_lossy().replace(NODE_PLACEHOLDER, &name))
        };
        let path = config.path.as_ref().map_or_else(|| config.paths[node].clone(), fill);
        Ok((Some(node as u32), path, config.labels.as_ref().map(fill)))
    };
    (0..want.nodes).filter(|&node| want.hosts(node)).map(source).collect()
}

/// Reads a file of any format and prepares its rows as the training rows were.
pub fn read_unseen(schema: &Schema, path: &Path, labels: Option<&Path>) -> Result<Unseen> {
    schema.check()?;
    let mut config = DataConfig::default();
    match &schema.layout {
        Layout::Image { resize, .. } => config.resize = *resize,
        Layout::Table { reading, .. } => config.missing.clone_from(&reading.missing),
        Layout::Numbers | Layout::Indexed { .. } => {}
    }
    let mut remarks = Remarks::default();
    let (raw, test) =
        read(path, labels, Request { config: &config, schema: Some(schema) }, &mut remarks)?;
    let (table, known, raw) = remarks.about(&path.display().to_string(), |remarks| {
        if test.is_some() {
            remarks.warn("it holds training and test rows, of which the test rows are used");
        }
        let raw = test.unwrap_or(raw);
        let targets = encode::targets(schema, &raw);
        if let Some(labels) = encode::unknown_labels(&raw, &targets) {
            remarks.warn(format!(
                "rows with a target that the model cannot predict are not scored: {labels}"
            ));
        }
        let nonzeros = match (&raw.features, &schema.layout) {
            (Features::Sparse(rows), _) if schema.scaling.center == [0.0] => {
                rows.values.len() / raw.rows.max(1)
            }
            (Features::Table { .. }, Layout::Table { columns, .. }) => {
                columns.iter().map(Column::nonzeros).sum()
            }
            _ => schema.features,
        };
        let mut encoder =
            Encoder::new(schema, raw.rows, fit::pays_to_be_sparse(schema.features, nonzeros))?;
        encoder.append(&raw, &(0..raw.rows as u32).collect::<Vec<_>>(), &targets, remarks)?;
        Ok((encoder.finish(), targets.iter().map(Option::is_some).collect(), raw))
    })?;
    let labelled =
        raw.targets.is_some_and(|targets| (0..targets.len()).any(|row| !targets.is_missing(row)));
    Ok(Unseen { table, labelled, known, files: raw.files, warnings: remarks.warnings })
}
