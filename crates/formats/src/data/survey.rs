//! A look at a data file before the model and the graph are chosen. The rows are kept for the run
//! that follows, so that the file is read once.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use meshgrad_base::names::loose_name;
use meshgrad_learning::rows::MAX_CLASSES;

use super::DataConfig;
use super::fit::{MANY_CLASSES, ROWS_PER_CLASS};
use super::raw::{Cells, Coded, Raw, Remarks};
use super::read::{Request, read};
use crate::Result;

/// Up to this many fractions of one or two decimals may be codes, such as the sections 1.1 to 2.3.
const FEW_FRACTIONS: usize = 10;
/// Up to this many whole numbers are grades or codes, whichever they are.
const FEW_WHOLE_NUMBERS: usize = 20;
/// Counts and ages have rare values in their tails, while the rarest of many classes seldom has less
/// than this share of a mean one's rows.
const RAREST_CLASS_SHARE: f64 = 0.1;
/// Columns with these names hold classes, unless those would have too few rows each: Weka calls
/// any target its class.
const CLASS_COLUMNS: [&str; 2] = ["class", "category"];

/// What the model and the graph can be chosen by.
pub struct Survey {
    /// About how many rows will be trained on.
    pub train_rows: usize,
    /// The name of a table's target column.
    pub target: Option<String>,
    /// Absent if there are no targets.
    pub targets: Option<Targets>,
    /// How many nodes the rows name, by a column or as users.
    pub sites: Option<usize>,
}

pub struct Targets {
    /// Numbers are counted only to just past the limit of classes.
    pub distinct: usize,
    pub are_measurements: bool,
    /// They are so plainly measurements that a classifier is refused.
    pub need_regression: bool,
}

/// A file's rows and its test rows, the remarks on them, and the settings that they were read by.
struct Rows {
    config: DataConfig,
    rows: (Raw, Option<Raw>),
    remarks: Remarks,
}

/// The rows of a survey, which the first run with the same settings takes.
#[derive(Clone, Default)]
pub struct ReadAhead(Option<Arc<Mutex<Option<Rows>>>>);

/// Reads the one file that `config` names, if it names one for all nodes.
pub fn survey(config: &DataConfig) -> Result<Option<(Survey, ReadAhead)>> {
    let pooled = config.kind() == super::DataKind::File && !config.file_per_node();
    let Some(path) = config.path.as_ref().filter(|_| pooled) else { return Ok(None) };
    let mut remarks = Remarks::default();
    let (raw, test) =
        read(path, config.labels.as_deref(), Request { config, schema: None }, &mut remarks)?;
    let held_out = test.is_none() && config.test_path.is_none();
    let share = if held_out { 1.0 - config.test_fraction } else { 1.0 };
    let target = raw.target_name().map(str::to_owned);
    let survey = Survey {
        train_rows: (raw.rows as f64 * share).round() as usize,
        targets: raw.targets.as_ref().map(|cells| Targets::of(cells, target.as_deref(), share)),
        sites: raw.sites.as_ref().map(|sites| sites.names.len()),
        target,
    };
    let rows = Rows { config: config.clone(), rows: (raw, test), remarks };
    Ok(Some((survey, ReadAhead(Some(Arc::new(Mutex::new(Some(rows))))))))
}

impl Targets {
    /// `share` of the rows will be trained on.
    fn of(cells: &Cells, column: Option<&str>, share: f64) -> Self {
        let counts = match cells {
            Cells::Numbers(values) => Some(count(values.iter().copied())),
            Cells::Names(coded) => spelled_fractions(coded),
        };
        let Some(counts) = counts else {
            let distinct = cells.coded().names.len();
            return Self { distinct, are_measurements: false, need_regression: false };
        };
        let (distinct, rows) = (counts.len(), counts.values().sum::<usize>());
        let values = || counts.keys().map(|&bits| f64::from_bits(bits));
        let fractions = values().any(|value| value.fract() != 0.0);
        let too_rare = distinct * ROWS_PER_CLASS as usize > rows;
        let need_regression =
            distinct as f64 * share > MANY_CLASSES as f64 && (fractions || too_rare);

        let count_up = values().all(|value| (0.0..=distinct as f64).contains(&value));
        let hardly_repeat = distinct > 2 && 2 * distinct > rows;
        let rarest = counts.values().min().map_or(0.0, |&count| count as f64);
        let are_even = rarest * distinct as f64 >= RAREST_CLASS_SHARE * rows as f64;
        let named_so = column.is_some_and(|name| CLASS_COLUMNS.contains(&&*loose_name(name)));
        // The slack is for values that were stored in 32 bits.
        let is_short = |value: f64| (100.0 * value - (100.0 * value).round()).abs() < 1e-3;
        let are_classes = match distinct {
            _ if fractions => distinct <= FEW_FRACTIONS && !hardly_repeat && values().all(is_short),
            ..=FEW_WHOLE_NUMBERS => named_so || count_up || !hardly_repeat,
            _ => named_so && !too_rare || count_up && are_even && !hardly_repeat,
        };
        Self { distinct, are_measurements: need_regression || !are_classes, need_regression }
    }
}

/// The rows of each number, by its bits, until there are too many numbers to be classes.
fn count(values: impl Iterator<Item = f64>) -> BTreeMap<u64, usize> {
    let mut counts = BTreeMap::new();
    for value in values.filter(|value| !value.is_nan()) {
        // Adding zero turns -0 into 0.
        *counts.entry((value + 0.0).to_bits()).or_default() += 1;
        if counts.len() > MAX_CLASSES {
            break;
        }
    }
    counts
}

/// Prices such as `1.50` are kept as they were spelled, in case they are codes. They are numbers
/// unless two spellings, such as `1.1` and `1.10`, have one value.
fn spelled_fractions(coded: &Coded) -> Option<BTreeMap<u64, usize>> {
    let numbers: Vec<f64> =
        coded.names.iter().map(|name| name.parse().ok()).collect::<Option<_>>()?;
    let counts = count(coded.codes.iter().flatten().map(|&code| numbers[code as usize]));
    let has_fractions = numbers.iter().any(|number| number.fract() != 0.0);
    (has_fractions && counts.len() == numbers.len()).then_some(counts)
}

impl ReadAhead {
    /// Keeps the rows for settings that spell out what they were read as.
    pub fn keep_for(&self, config: &DataConfig) {
        if let Some(Ok(mut kept)) = self.0.as_deref().map(Mutex::lock) {
            kept.iter_mut().for_each(|rows| rows.config = config.clone());
        }
    }

    pub(super) fn take(
        &self,
        config: &DataConfig,
        remarks: &mut Remarks,
    ) -> Option<(Raw, Option<Raw>)> {
        let Rows { config: read_by, rows, remarks: own } = self.0.as_ref()?.lock().ok()?.take()?;
        // The algorithm may have settled `stratify` since, which no reader looks at.
        (DataConfig { stratify: config.stratify, ..read_by } == *config).then(|| {
            remarks.notes.extend(own.notes);
            remarks.warnings.extend(own.warnings);
            rows
        })
    }
}

impl fmt::Debug for ReadAhead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadAhead").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn measurements_are_told_from_numbered_classes() {
        let measured = |rows: u32, column, value: fn(u32) -> f64| {
            Targets::of(&Cells::Numbers((0..rows).map(value).collect()), column, 0.8)
                .are_measurements
        };
        assert!(!measured(4, None, |row| f64::from(row % 2 * 2) - 1.0), "-1 and 1");
        assert!(!measured(600, None, |row| f64::from(3 + row % 6)), "grades");
        assert!(!measured(600, None, |row| 1.1 + f64::from(row % 3)), "sections");
        assert!(!measured(2000, None, |row| f64::from(row % 100)), "a hundred even classes");
        assert!(!measured(600, Some("Class"), |row| f64::from(100 + row % 30)), "named so");
        assert!(!measured(600, None, |row| f64::from(1.1 + (row % 3) as f32)), "in 32 bits");
        assert!(measured(200, Some("class"), |row| f64::from(6 + 9 * (row % 60))), "Weka's speeds");
        assert!(measured(60, None, |row| f64::from(row % 9) * 0.01138), "a rate for each year");
        assert!(measured(600, None, |row| f64::from(row % 25) / 10.0), "a coarse scale");
        assert!(measured(600, None, |row| f64::from(18 + row % 50)), "ages");
        assert!(measured(2000, None, |row| f64::from(row.isqrt())), "counts with a thin tail");
        assert!(measured(8, None, |row| f64::from(1000 + 70 * row)), "a few prices");
    }

    #[test]
    fn spelled_fractions_are_numbers_unless_two_have_one_value() {
        let measured = |spell: fn(u32) -> String| {
            let names = (0..600).map(|row| Some(spell(row % 30))).collect();
            Targets::of(&Cells::Names(names), None, 0.8).are_measurements
        };
        assert!(measured(|step| format!("{:.2}", f64::from(step) / 2.0)));
        assert!(!measured(|section| format!("1.{section}")));
        assert!(!measured(|folder| format!("{}", 100 + folder)));
    }
}
