//! What a site tells others of its rows: a summary with no rare text, no single cell, no path, and
//! nothing of a column that is left out.

use std::collections::{BTreeMap, BTreeSet};

use meshgrad_base::names::loose_name;
use meshgrad_learning::schema::moments::Moments;
use meshgrad_learning::schema::{Column, Layout, Reading, Schema};

use super::raw::{Features, Raw, Values};
use super::summary::{Form, Profile, Summary};
use crate::{Error, Result};

/// The process is one site, and all the rows that it reads are its own.
#[derive(Clone, Copy)]
pub struct OwnSite<'a> {
    pub node: u32,
    pub name: &'a str,
    /// The [columns](Summary::columns) that every site has, once they are known.
    pub columns: Option<&'a BTreeSet<String>>,
}

impl OwnSite<'_> {
    /// Takes the columns that another site lacks out of a table.
    pub(super) fn keep_common_columns(self, raw: &mut Raw) {
        if let (Features::Table { columns, .. }, Some(common)) = (&mut raw.features, self.columns) {
            columns.retain(|(name, _)| common.contains(&*loose_name(name)));
        }
    }
}

impl Summary {
    /// The loose names of a table's columns that can be features.
    pub fn columns(&self) -> BTreeSet<String> {
        let Some(Profile { form: Form::Table { columns, .. }, .. }) = &self.profile else {
            return BTreeSet::new();
        };
        let usable = columns.iter().filter(|column| !column.identifier);
        usable.map(|column| loose_name(&column.name).to_string()).collect()
    }

    /// Its training rows.
    pub fn rows(&self) -> usize {
        self.profile.as_ref().map_or(0, |profile| profile.rows as usize)
    }

    /// All of it, for a user to read.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({ "profile": self.profile, "scales": self.scales.to_json(), "sums": self.roles })
    }

    /// The loose name of a table's target.
    pub fn target(&self) -> Option<String> {
        let Form::Table { reading, .. } = &self.profile.as_ref()?.form else { return None };
        Some(loose_name(reading.target.as_ref()?).to_string())
    }

    /// Leaves out the values of text columns that look like IDs here, however few the rows.
    pub(super) fn withhold_identifiers(&mut self) {
        let Some(Profile { form: Form::Table { columns, .. }, .. }) = &mut self.profile else {
            return;
        };
        for column in columns.iter_mut().filter(|column| column.rarely_repeats(1)) {
            column.levels.retain(|_, rows| *rows > 1);
        }
    }

    /// Leaves only what may go to other sites.
    pub(super) fn strip(&mut self, name: &str, min_count: u64) {
        let Some(profile) = &mut self.profile else { return };
        let common =
            |counts: &mut BTreeMap<String, u64>| counts.retain(|_, rows| *rows >= min_count);
        profile.origin = format!("site `{name}`");
        profile.max_square_norm = rounded_out(profile.max_square_norm);
        common(&mut profile.labels);
        for moments in &mut profile.moments {
            if moments.count < min_count {
                *moments = Moments::default();
            } else if moments.min < moments.max {
                moments.min = rounded_out(moments.min.min(0.0));
                moments.max = rounded_out(moments.max.max(0.0));
            }
        }
        let Form::Table { columns, reading } = &mut profile.form else { return };
        *reading =
            Reading { header: reading.header, target: reading.target.take(), ..Reading::default() };
        for column in columns {
            column.identifier |= column.rarely_repeats(2 * min_count);
            if column.identifier {
                column.levels.clear();
            }
            common(&mut column.levels);
            column.words.clear();
            column.times = column.times.take().and_then(|times| times.blurred(min_count));
        }
    }
}

/// The next power of two away from zero, which bounds an extreme without giving it away.
fn rounded_out(value: f64) -> f64 {
    value.abs().log2().ceil().exp2().copysign(value)
}

/// Gives a schema that was fitted to stripped summaries this site's own way to read its table.
pub(super) fn restore_reading(schema: &mut Schema, raw: &Raw) {
    let (
        Layout::Table { columns, reading },
        Features::Table { columns: own, reading: own_reading },
    ) = (&mut schema.layout, &raw.features)
    else {
        return;
    };
    reading.clone_from(own_reading);
    for column in columns {
        let Column::Number { name, missing, .. } = column else { continue };
        if let Some((_, Values::Numbers { words, .. })) =
            own.iter().find(|(own, _)| loose_name(own) == loose_name(name))
        {
            *missing = words.iter().cloned().collect();
        }
    }
}

/// Refuses rows of a class that no site has named.
pub(super) fn require_named_classes(raw: &Raw, targets: &[Option<f32>]) -> Result<()> {
    match super::encode::unknown_labels(raw, targets) {
        None => Ok(()),
        Some(labels) => Err(Error::input(format_args!(
            "no site has `data.min_count` rows of these classes, so the model cannot name them: {labels}; remove their rows, or lower `data.min_count`"
        ))),
    }
}
