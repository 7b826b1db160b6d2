//! The columns of a table that are no plain features: weights, offsets and the site's name. Also the
//! complete rows, to which inference keeps.

use meshgrad_base::names::{loose_name, some_of};
use meshgrad_learning::schema::{Column, Layout, Schema};
use serde::{Deserialize, Serialize};

use super::raw::{Cells, Coded, Features, Raw, Values};
use super::{DataConfig, Want};
use crate::{Error, Result};

/// The feature by which each site gets an intercept.
pub const SITE_COLUMN: &str = "site";
/// The exponential of a larger offset is no exposure that anybody has.
const LARGEST_OFFSET: f64 = 40.0;

/// Sums over training rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RoleSums {
    pub weight: f64,
    pub exposure: f64,
    /// Each node's rows that inference left out.
    pub incomplete: Vec<(u32, u32)>,
}

impl RoleSums {
    pub fn of(raw: &Raw, rows: &[u32]) -> Self {
        let sum = |values: &[f32], term: fn(f64) -> f64| match values {
            [] => rows.len() as f64,
            _ => rows.iter().map(|&row| term(values[row as usize].into())).sum(),
        };
        Self {
            weight: sum(&raw.weights, |weight| weight),
            exposure: sum(&raw.offsets, f64::exp),
            incomplete: Vec::new(),
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.weight += other.weight;
        self.exposure += other.exposure;
        self.incomplete.extend(other.incomplete);
    }
}

pub(super) fn is_weight(weight: f64) -> bool {
    (0.0..1e30).contains(&weight)
}

/// Takes the weights and offsets out of a table's columns, and checks them and any counts.
pub(super) fn take_columns(raw: &mut Raw, config: &DataConfig, want: &Want) -> Result<()> {
    if raw.rows == 0 {
        return Ok(());
    }
    if config.weight.is_some() {
        raw.weights = take(
            raw,
            "data.weight",
            &config.weight,
            is_weight,
            "a number that is 0 or more",
            want,
        )?;
    }
    let is_offset = |offset: f64| offset.abs() <= LARGEST_OFFSET;
    raw.offsets =
        take(raw, "data.offset", &config.offset, is_offset, "the logarithm of an exposure", want)?;
    if let (true, Some(Cells::Numbers(counts))) = (want.counts, &raw.targets)
        && let Some(row) = counts.iter().position(|&count| count < 0.0)
    {
        let cause = format_args!("the target is {}, but a Poisson model takes counts", counts[row]);
        return Err(Error::input(cause).at(place(raw, row)));
    }
    Ok(())
}

fn take(
    raw: &mut Raw,
    key: &str,
    name: &Option<String>,
    is_sound: fn(f64) -> bool,
    need: &str,
    want: &Want,
) -> Result<Vec<f32>> {
    let Some(name) = name else { return Ok(Vec::new()) };
    let refuse = |cause: String| Error::config(format_args!("`{key}` is `{name}`, but {cause}"));
    let Features::Table { columns, .. } = &mut raw.features else {
        return Err(refuse("the data is no table with named columns".into()));
    };
    let Some(at) = columns.iter().position(|column| loose_name(&column.0) == loose_name(name))
    else {
        return Err(refuse(format!(
            "the columns beside the target are {}",
            some_of(columns.iter().map(|column| &column.0))
        )));
    };
    let Values::Numbers { numbers, .. } = columns.remove(at).1 else {
        return Err(refuse("that column does not hold numbers".into()));
    };
    // Inference leaves a row with a missing value out.
    match numbers
        .iter()
        .enumerate()
        .find(|&(_, value)| !(is_sound(value) || value.is_nan() && want.complete_rows))
    {
        Some((row, value)) => {
            let value = if value.is_nan() { "missing".into() } else { value.to_string() };
            Err(Error::input(format_args!("`{name}` is {value}, but `{key}` needs {need}"))
                .at(place(raw, row)))
        }
        None => Ok(numbers.iter().map(|value| value as f32).collect()),
    }
}

fn place(raw: &Raw, row: usize) -> String {
    raw.lines.as_ref().map_or_else(|| format!("row {}", row + 1), |lines| lines.place(row))
}

/// Adds the column with each row's site: that of the whole file, or that of `data.column`.
pub(super) fn add_site_column(raw: &mut Raw, site: Option<String>) -> Result<()> {
    let refuse = |cause: &str| {
        Err(Error::config(format_args!("`model.site_intercepts` is true, but {cause}")))
    };
    let coded = match (site, &raw.sites) {
        (Some(name), _) => Coded { names: vec![name], codes: vec![Some(0); raw.rows] },
        (None, Some(sites)) => sites.clone(),
        (None, None) => {
            return refuse("the rows have no sites; give a file a node, or `data.column`");
        }
    };
    let Features::Table { columns, .. } = &mut raw.features else {
        return refuse("the data is no table with named columns");
    };
    if columns.iter().any(|column| loose_name(&column.0) == SITE_COLUMN) {
        return refuse(
            "the table has a column `site` of its own; rename it, or list it in `data.ignore`",
        );
    }
    columns.push((SITE_COLUMN.into(), Values::Names { coded, doubtful: false }));
    Ok(())
}

/// For each row, whether it has every value.
pub(super) fn complete_rows(raw: &Raw) -> Vec<bool> {
    let mut complete = vec![true; raw.rows];
    let mut drop = |missing: &mut dyn Iterator<Item = bool>| {
        complete.iter_mut().zip(missing).for_each(|(complete, missing)| *complete &= !missing);
    };
    drop(&mut raw.weights.iter().map(|weight| weight.is_nan()));
    drop(&mut raw.offsets.iter().map(|offset| offset.is_nan()));
    let columns =
        if let Features::Table { columns, .. } = &raw.features { &columns[..] } else { &[] };
    for (_, values) in columns {
        match values {
            Values::Numbers { numbers, .. } => drop(&mut numbers.iter().map(f64::is_nan)),
            Values::Names { coded, doubtful } => {
                let marks = coded.missing_marks();
                drop(
                    &mut coded
                        .codes
                        .iter()
                        .map(|code| code.is_none_or(|code| *doubtful && marks[code as usize])),
                );
            }
            Values::Times(times) => {
                drop(&mut times.seconds(None).iter().map(|seconds| seconds.is_nan()))
            }
            Values::Identifiers => {}
        }
    }
    complete
}

/// Refuses rows whose text has no term, since inference would count them as the reference level.
pub(super) fn require_known_levels(schema: &Schema, raw: &Raw, rows: &[u32]) -> Result<()> {
    let (Layout::Table { columns: wanted, .. }, Features::Table { columns, .. }) =
        (&schema.layout, &raw.features)
    else {
        return Ok(());
    };
    for column in wanted {
        let own = columns.iter().find(|own| loose_name(&own.0) == loose_name(column.name()));
        let (Column::Text { name, levels, .. }, Some((_, Values::Names { coded, .. }))) =
            (column, own)
        else {
            continue;
        };
        let known = coded.positions_in(levels);
        let mut codes = rows.iter().filter_map(|&row| coded.codes[row as usize]);
        if let Some(code) = codes.find(|&code| known[code as usize].is_none()) {
            return Err(Error::input(format_args!(
                "`{}` in column `{name}` is too rare to get a term; join it with another value, or remove its rows",
                coded.names[code as usize]
            )));
        }
    }
    Ok(())
}
