//! Finds `[data]` settings that are out of range or at odds with each other.

use std::fmt;

use meshgrad_learning::rows::{MAX_CLASSES, MAX_FEATURES, MAX_ROWS};

use super::{ColumnRef, DataConfig, DataKind, NODE_PLACEHOLDER, Partition};
use crate::bytes::is_stdin;
use crate::data::limits::MAX_IMAGE_SIDE;
use crate::{Error, Result};

fn require(holds: bool, message: impl fmt::Display) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::config(message)) }
}

impl DataConfig {
    pub fn check(&self) -> Result<()> {
        self.check_ranges()?;
        self.check_files()?;
        self.check_columns()?;
        self.check_partition()
    }

    fn check_ranges(&self) -> Result<()> {
        for (key, value, least, most) in [
            ("features", Some(self.features), 1, MAX_FEATURES),
            ("classes", self.classes, 2, MAX_CLASSES),
            ("rows_per_node", self.rows_per_node, 1, MAX_ROWS),
            ("population", self.population, 1, u32::MAX as usize),
            ("test_rows", self.test_rows, 0, MAX_ROWS),
            ("nonzeros", self.nonzeros, 1, self.features),
            ("resize", self.resize, 1, MAX_IMAGE_SIDE),
            ("rules", self.rules.map(|rules| rules as usize), 1, 3),
            ("shards_per_node", Some(self.shards_per_node), 1, MAX_CLASSES),
        ] {
            let value = value.unwrap_or(least);
            require(
                (least..=most).contains(&value),
                format_args!("`data.{key}` is {value}; use a number from {least} to {most}"),
            )?;
        }
        require(
            (0.0..1.0).contains(&self.test_fraction),
            format_args!(
                "`data.test_fraction` is {}; use at least 0 and less than 1, such as 0.2",
                self.test_fraction
            ),
        )?;
        require(
            self.nonzeros.is_none() || self.rows_per_node.is_some(),
            "`data.nonzeros` applies to stored rows; set `data.rows_per_node` too",
        )
    }

    fn check_files(&self) -> Result<()> {
        match self.kind() {
            DataKind::File => require(
                self.names_files(),
                "`data.kind` is \"file\" but no file is named; set `data.path`",
            ),
            DataKind::Synthetic => require(
                !self.names_files(),
                "`data.kind` is \"synthetic\" but a data file is named; use kind = \"file\", or \
                 remove the path",
            ),
        }?;
        require(
            self.path.is_none() || self.paths.is_empty(),
            "`data.path` and `data.paths` are both set; keep one",
        )?;
        require(
            self.names_files() || (self.labels.is_none() && self.test_path.is_none()),
            "`data.path` is missing, though `data.labels` or `data.test_path` is set; name the \
             training file",
        )?;
        let single = [&self.path, &self.labels, &self.test_path, &self.test_labels];
        require(
            single.into_iter().flatten().chain(&self.paths).filter(|path| is_stdin(path)).count()
                < 2,
            "`data.path` and the other files name standard input (`-`) more than once; it holds one file",
        )?;
        require(
            self.test_sheet.is_none() || self.test_path.is_some(),
            "`data.test_sheet` is set without `data.test_path`; name the workbook there too",
        )?;
        require(
            self.test_labels.is_none() || self.test_path.is_some(),
            "`data.test_labels` is set without `data.test_path`; name the file of test features \
             too",
        )?;
        require(
            self.labels.iter().all(|path| {
                path.to_string_lossy().contains(NODE_PLACEHOLDER) == self.file_per_node()
            }),
            "`data.labels` must hold `{node}` when each node has its own file, and only then",
        )
    }

    fn check_columns(&self) -> Result<()> {
        for (key, columns) in [
            ("target", self.target.as_slice()),
            ("column", self.column.as_slice()),
            ("ignore", &self.ignore),
            ("categorical", &self.categorical),
        ] {
            require(
                !columns.contains(&ColumnRef::Position(0)),
                format_args!(
                    "`data.{key}` is 0, but columns count from 1; use 1 for the first and -1 for \
                     the last"
                ),
            )?;
        }
        require(
            self.separator.is_none_or(|mark| {
                mark.is_ascii() && !mark.is_alphanumeric() && !"\"\n\r".contains(mark)
            }),
            "`data.separator` must be an ASCII punctuation mark, a tab or a space, such as \";\" \
             or \"\\t\"",
        )?;
        require(
            self.encoding.iter().all(|label| {
                encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).is_some()
            }),
            "`data.encoding` names no known encoding; use one such as \"utf-8\", \"windows-1251\" or \
             \"shift_jis\"",
        )?;
        require(
            matches!(self.decimal, None | Some('.' | ',')),
            "`data.decimal` must be \".\" or \",\"",
        )
    }

    fn check_partition(&self) -> Result<()> {
        let partition = self.partition();
        require(
            self.alpha > 0.0 && self.alpha.is_finite(),
            format_args!("`data.alpha` is {}; use a positive number, such as 0.5", self.alpha),
        )?;
        require(
            partition != Partition::Column || self.column.is_some(),
            "`data.partition` is \"column\" but `data.column` is not set; name the column that \
             holds each row's node",
        )?;
        require(
            !self.file_per_node() || (partition == Partition::Iid && self.sizes.is_empty()),
            "`data.partition`, `data.column` and `data.sizes` do not apply when each node has its \
             own file; remove them",
        )?;
        if self.sizes.is_empty() {
            return Ok(());
        }
        require(
            matches!(partition, Partition::Iid | Partition::Sorted | Partition::Unequal),
            "`data.sizes` applies to the \"iid\", \"sorted\" and \"unequal\" partitions only; \
             remove it",
        )?;
        require(
            self.sizes.iter().all(|&size| size >= 0.0)
                && self.sizes.iter().sum::<f64>().is_normal(),
            "`data.sizes` must be finite shares, none negative and not all zero, such as [1, 1, 8]",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_names_its_key() {
        DataConfig::default().check().unwrap();
        for (settings, key) in [
            ("features = 0", "features"),
            ("classes = 1", "classes"),
            ("test_fraction = nan", "test_fraction"),
            ("test_fraction = 1.0", "test_fraction"),
            ("alpha = -1.0", "alpha"),
            ("nonzeros = 5", "nonzeros"),
            ("kind = 'file'", "kind"),
            ("kind = 'synthetic'\npath = 'a'", "kind"),
            ("target = 0", "target"),
            ("partition = 'column'", "partition"),
            ("path = '{node}.csv'\npartition = 'sorted'", "partition"),
            ("path = '{node}.npy'\nlabels = 'y.npy'", "labels"),
            ("sizes = [0.0, 0.0]", "sizes"),
            ("separator = 'x'", "separator"),
            ("path = '-'\ntest_path = '-'", "path"),
            ("path = 'a'\ntest_sheet = 2", "test_sheet"),
        ] {
            let message =
                toml::from_str::<DataConfig>(settings).unwrap().check().unwrap_err().to_string();
            assert!(message.starts_with(&format!("`data.{key}`")), "{settings}: {message}");
        }
    }
}
