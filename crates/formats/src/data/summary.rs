//! Counts and moments of raw rows: enough to fit a schema, and all that workers tell each other
//! about their data.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use meshgrad_base::names::{loose_name, some_of};
use meshgrad_base::thread;
use meshgrad_learning::rows::SparseRows;
use meshgrad_learning::schema::moments::{Moments, Sums};
use meshgrad_learning::schema::{Reading, Shape, missing};
use serde::{Deserialize, Serialize};

use super::raw::{Cells, Coded, Features, Matrix, Raw, Values};
use super::roles::RoleSums;
use super::site_scales::SiteScales;
use super::time::TimeProfile;
use crate::{Error, Result};

/// From this many cells on, one file alone shows that a text column is an identifier. Its values,
/// which would amount to rows, then stay out of the summary.
const CONCLUSIVE_CELLS: u64 = 100;

/// What one worker knows about its rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// Each summarized node, with its count of training rows.
    pub(super) node_rows: Vec<(u32, u32)>,
    /// Absent when the worker holds no data.
    pub(super) profile: Option<Profile>,
    pub(super) scales: SiteScales,
    pub(super) roles: RoleSums,
}

/// The training rows of one or more files that have the same columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Profile {
    /// The first of the files, for messages.
    pub origin: String,
    pub rows: u64,
    pub form: Form,
    /// One for each column, feature or sparse index; empty for a text column.
    pub moments: Vec<Moments>,
    /// Of numeric rows; not kept for tables.
    pub nonzeros: u64,
    pub max_square_norm: f64,
    /// Rows of each class, held-out rows too.
    pub labels: BTreeMap<String, u64>,
    pub target_sum: f64,
    pub target_square_sum: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Form {
    Matrix { bytes: bool, shape: Option<Shape> },
    Sparse { uses_zero: bool },
    Table { columns: Vec<ColumnProfile>, reading: Reading },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ColumnProfile {
    pub name: String,
    /// Rows with each text value; empty for a numeric column.
    pub levels: BTreeMap<String, u64>,
    /// Whether the level `NA` may mean "missing".
    pub doubtful: bool,
    pub identifier: bool,
    /// The words, beyond the usual ones, that stood for a missing number.
    pub words: BTreeSet<String>,
    pub times: Option<TimeProfile>,
}

impl ColumnProfile {
    /// Whether it has text, apart from what a file says that has none of the column's numbers.
    fn has_names(&self) -> bool {
        self.levels.keys().any(|level| !missing::may_be_code(level) && !missing::is_word(level))
    }

    /// Whether at least `enough` cells were seen, and nine in ten differ from all before them.
    pub fn rarely_repeats(&self, enough: u64) -> bool {
        let sure =
            self.levels.iter().filter(|(level, _)| !(self.doubtful && missing::may_be_code(level)));
        let cells: u64 = sure.clone().map(|(_, count)| count).sum();
        cells >= enough && sure.count() as u64 * 10 >= cells * 9
    }
}

impl Profile {
    /// Summarizes the `train` rows of a file.
    pub fn of(origin: &str, raw: &Raw, train: &[u32]) -> Self {
        let mut profile = Self {
            origin: origin.to_owned(),
            rows: train.len() as u64,
            form: Form::Matrix {
                bytes: matches!(raw.features, Features::Bytes(_)),
                shape: raw.shape,
            },
            moments: Vec::new(),
            nonzeros: 0,
            max_square_norm: 0.0,
            labels: BTreeMap::new(),
            target_sum: 0.0,
            target_square_sum: 0.0,
        };
        let rows = train.iter().map(|&row| row as usize);
        match &raw.features {
            Features::Bytes(matrix) => profile.add_matrix(matrix, rows.clone()),
            Features::Floats(matrix) => profile.add_matrix(matrix, rows.clone()),
            Features::Sparse(sparse) => profile.add_sparse(sparse, rows.clone()),
            Features::Table { columns, reading } => {
                let cells = columns.len() * train.len();
                let of = |(name, cells): &(String, _)| Self::of_column(name, cells, rows.clone());
                let (columns, moments) = thread::map(columns, cells, of).into_iter().unzip();
                profile.moments = moments;
                profile.form = Form::Table { columns, reading: reading.clone() };
            }
        }
        match &raw.targets {
            Some(Cells::Names(coded)) => profile.labels = count_names(coded, 0..raw.rows),
            Some(Cells::Numbers(targets)) => {
                profile.target_sum = rows.clone().map(|row| targets[row]).sum();
                profile.target_square_sum = rows.map(|row| targets[row].powi(2)).sum();
            }
            None => {}
        }
        profile
    }

    fn add_matrix<T: Copy + Into<f64>>(
        &mut self,
        matrix: &Matrix<T>,
        rows: impl Iterator<Item = usize> + Clone,
    ) {
        let mut sums: Vec<Sums> = match rows.clone().next() {
            Some(first) => {
                matrix.row(first).iter().map(|&value| Sums::around(value.into())).collect()
            }
            None => vec![Sums::around(0.0); matrix.width],
        };
        for row in rows {
            let (mut norm, mut nonzeros) = (0.0, 0);
            for (sums, &value) in sums.iter_mut().zip(matrix.row(row)) {
                let value: f64 = value.into();
                sums.add(value);
                norm += value * value;
                nonzeros += u64::from(value != 0.0);
            }
            self.nonzeros += nonzeros;
            self.max_square_norm = self.max_square_norm.max(norm);
        }
        self.moments = sums.iter().map(|sums| sums.moments(self.rows as usize)).collect();
    }

    fn add_sparse(&mut self, sparse: &SparseRows, rows: impl Iterator<Item = usize>) {
        self.form = Form::Sparse { uses_zero: sparse.columns.contains(&0) };
        self.moments = vec![Moments::default(); sparse.features];
        for (columns, values) in rows.map(|row| sparse.row(row)) {
            let mut norm = 0.0;
            for (&column, &value) in columns.iter().zip(values) {
                let value = f64::from(value);
                self.moments[column as usize].merge(&Sums::around(value).moments(1));
                norm += value * value;
            }
            self.nonzeros += columns.len() as u64;
            self.max_square_norm = self.max_square_norm.max(norm);
        }
        self.moments
            .iter_mut()
            .for_each(|moments| moments.merge(&Moments::zeros(self.rows - moments.count)));
    }

    fn of_column(
        name: &str,
        values: &Values,
        rows: impl Iterator<Item = usize> + Clone,
    ) -> (ColumnProfile, Moments) {
        let mut column = ColumnProfile { name: name.to_owned(), ..ColumnProfile::default() };
        let mut moments = Moments::default();
        match values {
            Values::Numbers { numbers, words } => {
                moments = Moments::of(rows.map(|row| numbers.get(row)));
                column.words.clone_from(words);
            }
            Values::Names { coded, doubtful } => {
                (column.levels, column.doubtful) = (count_names(coded, rows), *doubtful);
                if column.rarely_repeats(CONCLUSIVE_CELLS) {
                    (column.identifier, column.levels) = (true, BTreeMap::new());
                }
            }
            Values::Times(times) => column.times = Some(TimeProfile::of(times, rows)),
            Values::Identifiers => column.identifier = true,
        }
        (column, moments)
    }

    pub fn merge(&mut self, mut other: Self) -> Result<()> {
        let differ = |how: String| {
            Error::input(format_args!("{} does not match {}: {how}", other.origin, self.origin))
        };
        match (&mut self.form, other.form) {
            (Form::Matrix { bytes, .. }, Form::Matrix { bytes: also, .. }) => {
                if self.moments.len() != other.moments.len() {
                    return Err(differ(format!(
                        "it has {} features, not {}",
                        other.moments.len(),
                        self.moments.len()
                    )));
                }
                *bytes &= also;
            }
            (Form::Sparse { uses_zero }, Form::Sparse { uses_zero: also }) => {
                *uses_zero |= also;
                let width = self.moments.len().max(other.moments.len());
                self.moments.resize(width, Moments::zeros(self.rows));
                other.moments.resize(width, Moments::zeros(other.rows));
            }
            (
                Form::Table { columns, reading },
                Form::Table { columns: theirs, reading: their_reading },
            ) => {
                let (target, their_target) = (
                    reading.target.as_deref().unwrap_or(""),
                    their_reading.target.unwrap_or_default(),
                );
                if loose_name(target) != loose_name(&their_target) {
                    return Err(differ(format!(
                        "its target is `{their_target}`, not `{target}`; set `data.target`"
                    )));
                }
                other.moments = merge_columns(columns, &self.moments, theirs, &other.moments)
                    .map_err(differ)?;
            }
            _ => {
                return Err(differ(
                    "their formats differ; save every node's file in one format".to_owned(),
                ));
            }
        }
        self.moments.iter_mut().zip(&other.moments).for_each(|(ours, theirs)| ours.merge(theirs));
        self.rows += other.rows;
        self.nonzeros += other.nonzeros;
        self.max_square_norm = self.max_square_norm.max(other.max_square_norm);
        add_counts(&mut self.labels, other.labels);
        self.target_sum += other.target_sum;
        self.target_square_sum += other.target_square_sum;
        Ok(())
    }
}

fn count_names(coded: &Coded, rows: impl Iterator<Item = usize>) -> BTreeMap<String, u64> {
    let mut counts = vec![0; coded.names.len()];
    rows.filter_map(|row| coded.codes[row]).for_each(|code| counts[code as usize] += 1);
    coded.names.iter().cloned().zip(counts).filter(|&(_, count)| count > 0).collect()
}

fn add_counts(ours: &mut BTreeMap<String, u64>, theirs: BTreeMap<String, u64>) {
    theirs.into_iter().for_each(|(name, count)| *ours.entry(name).or_default() += count);
}

/// Merges levels by column name, and returns the other table's moments in our order of columns.
fn merge_columns(
    ours: &mut [ColumnProfile],
    our_moments: &[Moments],
    theirs: Vec<ColumnProfile>,
    their_moments: &[Moments],
) -> Result<Vec<Moments>, String> {
    let mut theirs: HashMap<_, _> = theirs
        .into_iter()
        .zip(their_moments)
        .map(|(column, moments)| (loose_name(&column.name), (column, moments)))
        .collect();
    let mut ordered = Vec::new();
    for (column, moments) in ours.iter_mut().zip(our_moments) {
        let name = column.name.clone();
        let (other, other_moments) =
            theirs.remove(&loose_name(&name)).ok_or(format!("it has no column `{name}`"))?;
        column.identifier |= other.identifier;
        add_counts(&mut column.levels, other.levels);
        column.doubtful |= other.doubtful;
        column.words.extend(other.words);
        match (&mut column.times, other.times) {
            (Some(ours), Some(theirs)) if ours.clock != theirs.clock => {
                return Err(format!("`{name}` holds dates in one and times of day in the other"));
            }
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (ours, theirs) => *ours = ours.take().or(theirs),
        }
        let kinds = [
            ("dates", column.times.is_some()),
            ("text", column.has_names()),
            ("numbers", moments.count + other_moments.count > 0),
        ];
        let mut kinds = kinds.iter().filter(|kind| kind.1 && !column.identifier);
        if let (Some((one, _)), Some((other, _))) = (kinds.next(), kinds.next()) {
            return Err(format!(
                "`{name}` holds {one} in one and {other} in the other; list it in `data.categorical`, \
                 or text that means \"missing\" in `data.missing`"
            ));
        }
        ordered.push(*other_moments);
    }
    let extra: BTreeSet<_> = theirs.into_values().map(|(column, _)| column.name).collect();
    if extra.is_empty() {
        Ok(ordered)
    } else {
        Err(format!("only it has {}; remove them", some_of(extra)))
    }
}

impl Summary {
    /// Adds the rows of another file or worker. The same summaries in the same order give the same
    /// bits.
    pub(super) fn merge(&mut self, other: Self) -> Result<()> {
        self.node_rows.extend(other.node_rows);
        self.scales.merge(other.scales);
        self.roles.merge(other.roles);
        match (&mut self.profile, other.profile) {
            (Some(ours), Some(theirs)) => ours.merge(theirs)?,
            (ours @ None, theirs) => *ours = theirs,
            (Some(_), None) => {}
        }
        Ok(())
    }

    /// Refuses a summary from another process whose parts do not fit together.
    pub(super) fn check(&self, nodes: usize) -> Result<()> {
        let columns_fit = self.profile.as_ref().is_none_or(|profile| match &profile.form {
            Form::Table { columns, .. } => columns.len() == profile.moments.len(),
            _ => true,
        });
        if columns_fit && self.node_rows.iter().all(|&(node, _)| (node as usize) < nodes) {
            return Ok(());
        }
        Err(Error::input(
            "another worker's summary of its data is malformed; run the same version and config \
             everywhere",
        ))
    }
}
