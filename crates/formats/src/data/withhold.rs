//! Preprocessing that does without statistics of the rows, for runs in which those are secret or
//! cannot be trusted. A summary's figures are replaced by fixed ones before anything is fitted.

use meshgrad_base::names::some_of;
use meshgrad_learning::rows::Table;
use meshgrad_learning::schema::moments::Moments;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Dataset;
use super::summary::{ColumnProfile, Form, Summary};
use crate::{Error, Result};

/// The name of a rarer class could point to a person.
const FEWEST_ROWS_OF_A_CLASS: u64 = 20;

/// The root mean square of a picture's bytes, as a share of their range, roughly.
const TYPICAL_BRIGHTNESS: f64 = 0.4;

/// A statistic of the training rows that is no secret, by the user's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Declared {
    /// The mean, spread and range of each column and of the target.
    Scaling,
    /// The values of each text column, and their counts.
    Levels,
    /// The names of rare classes.
    Classes,
}

/// Why statistics are left out.
#[derive(Clone, Copy)]
pub enum Withhold<'a> {
    /// All but these are secret.
    Secret(&'a [Declared]),
    /// So many sites could falsify them.
    Untrusted(usize),
}

impl Withhold<'_> {
    fn allows(self, statistic: Declared) -> bool {
        match self {
            Self::Secret(public) => public.contains(&statistic),
            Self::Untrusted(_) => statistic == Declared::Classes,
        }
    }

    pub(super) fn require_common_classes(self, summary: &Summary) -> Result<()> {
        let labels = summary.profile.iter().flat_map(|profile| &profile.labels);
        let rare: Vec<_> =
            labels.filter(|label| *label.1 < FEWEST_ROWS_OF_A_CLASS).map(|label| label.0).collect();
        if rare.is_empty() || self.allows(Declared::Classes) {
            return Ok(());
        }
        Err(Error::config(format_args!(
            "a model names its classes, which would give away the few rows of these: {}; remove them, or if the names are no secret, add \"classes\" to `privacy.public`",
            some_of(rare)
        )))
    }

    /// Leaves `summary` with its shape, its row counts, its class names and what is declared.
    /// Returns warnings of what that costs. `unscaled` says that the user wants no scaling anyway.
    pub(super) fn apply(self, summary: &mut Summary, unscaled: bool) -> Vec<String> {
        summary.scales = Default::default();
        let Some(profile) = &mut summary.profile else { return Vec::new() };
        let [scaling, levels] = [Declared::Scaling, Declared::Levels].map(|it| self.allows(it));
        let (rows, width) = (profile.rows, profile.moments.len());
        let (peak, spread) = match profile.form {
            Form::Matrix { bytes: true, .. } => (255.0, 255.0 * TYPICAL_BRIGHTNESS),
            _ => (1.0, 1.0),
        };
        profile.labels.values_mut().for_each(|count| *count = 1);
        profile.nonzeros = if matches!(profile.form, Form::Sparse { .. }) {
            0
        } else {
            rows.saturating_mul(width as u64)
        };
        profile.max_square_norm = width as f64 * spread * spread;
        if let (Form::Table { columns, .. }, Self::Secret(_)) = (&profile.form, self) {
            // One number in an empty column must not decide whether the model has it.
            for (column, numbers) in columns.iter().zip(&mut profile.moments) {
                if column.levels.is_empty()
                    && !column.identifier
                    && column.times.is_none()
                    && !scaling
                {
                    numbers.count = rows;
                }
            }
        }
        if !scaling {
            let fixed = Moments {
                count: rows,
                mean: 0.0,
                scatter: rows as f64 * spread * spread,
                min: 0.0,
                max: peak,
            };
            profile.moments.iter_mut().filter(|of| of.count > 0).for_each(|of| *of = fixed);
            (profile.target_sum, profile.target_square_sum) = (0.0, rows as f64);
        }
        let mut dropped = Vec::new();
        if let Form::Table { columns, .. } = &mut profile.form {
            for (column, numbers) in columns.iter_mut().zip(&profile.moments) {
                let kept =
                    if column.times.is_some() { scaling } else { levels && numbers.count == 0 };
                if !kept {
                    dropped.extend((numbers.count == 0).then(|| column.name.clone()));
                    *column =
                        ColumnProfile { name: column.name.clone(), ..ColumnProfile::default() };
                }
            }
        }

        let (why, [to_scale, to_keep]) = match self {
            Self::Secret(_) => (
                "under `[privacy]`",
                [
                    ", or add \"scaling\" to `privacy.public`",
                    ", or add \"levels\" (for dates, \"scaling\") to `privacy.public`",
                ],
            ),
            Self::Untrusted(_) => ("under `defense.liars` with each worker's own files", [""; 2]),
        };
        let is_picture =
            matches!(profile.form, Form::Matrix { bytes, shape } if bytes || shape.is_some());
        let raw = (!(scaling || is_picture || unscaled)).then(|| {
            format!("{why}, features are not scaled, and train badly unless they are of about size 1; scale them beforehand and set `data.scale = \"none\"`{to_scale}")
        });
        let dropped = (!dropped.is_empty()).then(|| {
            format!("{why}, columns of text or dates are left out: {}; turn them into numbers beforehand{to_keep}", some_of(dropped))
        });
        raw.into_iter().chain(dropped).collect()
    }
}

impl Dataset {
    /// Takes the training rows out, with each node's range of them, and all that was made from them.
    pub fn take_training_rows(&mut self) -> (Table, Vec<std::ops::Range<u32>>) {
        self.test_nodes.clear();
        let shape =
            [bytemuck::cast_slice(&self.node_rows), self.schema.classes().join("\n").as_bytes()]
                .concat();
        self.fingerprint = xxh3_64(&shape) ^ self.features as u64;
        let empty = self.train.select(&[]);
        let shards = std::mem::replace(&mut self.shards, vec![0..0; self.node_rows.len()]);
        (std::mem::replace(&mut self.train, empty), shards)
    }
}
