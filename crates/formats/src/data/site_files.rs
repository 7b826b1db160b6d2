//! A folder that holds one table for each site.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::DataConfig;

/// A folder of Parquet files is one table, so that ending is not among them.
const ENDINGS: [&str; 12] = [
    "csv", "tsv", "arff", "json", "jsonl", "feather", "xlsx", "xls", "ods", "npz", "svm", "libsvm",
];

impl DataConfig {
    /// The tables in the folder that `path` names, in order, if it holds nothing else of use.
    pub fn site_files(&self) -> Option<Vec<PathBuf>> {
        let folder =
            self.path.as_ref().filter(|_| self.format.is_none() && self.labels.is_none())?;
        let mut tables = Vec::new();
        for entry in std::fs::read_dir(folder).ok()? {
            let path = entry.ok()?.path();
            let name = path.file_name()?.to_string_lossy().to_lowercase();
            let ending = name.trim_end_matches(".gz").rsplit('.').next().unwrap_or_default();
            if name.starts_with(['.', '_', '~']) || matches!(ending, "md" | "txt" | "toml") {
                continue;
            }
            if !ENDINGS.contains(&ending) {
                return None;
            }
            tables.push(path);
        }
        tables.sort();
        (tables.len() > 1).then_some(tables)
    }

    /// A name for each of `paths`, if their files' names tell them apart.
    pub fn site_names(&self) -> Option<Vec<String>> {
        let name = |path: &Path| Some(path.file_name()?.to_str()?.split('.').next()?.to_owned());
        let names: Vec<_> = self.paths.iter().map(|path| name(path)).collect::<Option<_>>()?;
        let distinct = BTreeSet::from_iter(names.iter().filter(|name| !name.is_empty())).len();
        (distinct == names.len() && distinct > 0).then_some(names)
    }
}
