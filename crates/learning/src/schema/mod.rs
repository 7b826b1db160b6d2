//! What was learned about the training data, and is needed to prepare any other row in the same
//! way.

mod classes;
mod matching;
pub mod missing;
pub mod moments;
pub mod time;

use std::collections::HashSet;

use ndarray::ArrayView1;
use serde::{Deserialize, Serialize};

use super::rows::MAX_FEATURES;
use super::rows::Task;
use crate::{Error, Result};
pub use matching::FeatureSource;
use missing::Missing;
use time::TimeFeatures;

/// The preprocessing of a model's inputs and the meaning of its outputs. It is stored with the
/// model, as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub features: usize,
    /// Empty for regression.
    pub classes: Vec<String>,
    pub scaling: Scaling,
    pub layout: Layout,
}

/// How the values of a file's row become features.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    /// One number a feature, in order.
    Numbers,
    /// LIBSVM rows, in which `first_index` is the first feature.
    Indexed { first_index: u32 },
    /// Pixels row by row, after resizing to `resize` if that is set.
    Image { shape: Shape, resize: Option<usize> },
    /// A table's columns, in order.
    Table { columns: Vec<Column>, reading: Reading },
}

/// The size of an image. A pixel's channels lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub height: usize,
    pub width: usize,
    pub channels: usize,
}

/// One column of a table that the model uses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Column {
    /// One feature; `fill` replaces a missing cell.
    Number {
        name: String,
        fill: f64,
        /// The words, beyond the usual ones, that stand for a missing number.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        missing: Vec<String>,
    },
    /// One 0/1 feature a level; the level at index `fill` replaces a missing cell.
    Text { name: String, levels: Vec<String>, fill: usize },
    /// A trend and cycles.
    Time { name: String, features: TimeFeatures },
}

/// How the training table was read, so that another one can be read alike.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// Every column of the file, used or not.
    pub names: Vec<String>,
    /// Whether the names came from the file, rather than from the columns' positions.
    pub header: bool,
    pub target: Option<String>,
    pub separator: Option<char>,
    pub decimal: Option<char>,
    pub missing: Option<Vec<String>>,
    /// Whether Parquet and Arrow times were read in their own zones, and durations in seconds.
    #[serde(default)]
    pub declared_times: bool,
}

/// A scaling of the features, fitted on the training rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scale {
    /// Each numeric column gets mean 0 and variance 1.
    Standard,
    /// All features are divided by the one largest absolute value.
    Max,
    /// Each column is divided by its own largest absolute value.
    ColumnMax,
    /// Features stay as they are.
    None,
}

/// Feature `i` becomes `(value - center[i]) * factor[i]`. A list of one number applies to every
/// feature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scaling {
    pub kind: Scale,
    pub center: Vec<f64>,
    pub factor: Vec<f64>,
}

impl Scaling {
    pub fn none() -> Self {
        Self { kind: Scale::None, center: vec![0.0], factor: vec![1.0] }
    }

    pub fn center(&self, feature: usize) -> f64 {
        self.center[feature.min(self.center.len() - 1)]
    }

    pub fn factor(&self, feature: usize) -> f64 {
        self.factor[feature.min(self.factor.len() - 1)]
    }

    pub fn apply(&self, feature: usize, value: f64) -> f32 {
        ((value - self.center(feature)) * self.factor(feature)) as f32
    }
}

impl Shape {
    /// Values in the image.
    #[expect(clippy::len_without_is_empty, reason = "no caller would ask")]
    pub fn len(&self) -> usize {
        self.height * self.width * self.channels
    }
}

impl Column {
    pub fn name(&self) -> &str {
        let (Self::Number { name, .. } | Self::Text { name, .. } | Self::Time { name, .. }) = self;
        name
    }

    /// The features that the column becomes.
    pub fn width(&self) -> usize {
        match self {
            Self::Number { .. } => 1,
            Self::Text { levels, .. } => levels.len(),
            Self::Time { features, .. } => features.width(),
        }
    }

    /// The most features of one row that are not zero.
    pub fn nonzeros(&self) -> usize {
        if matches!(self, Self::Text { .. }) { 1 } else { self.width() }
    }

    fn levels(&self) -> &[String] {
        if let Self::Text { levels, .. } = self { levels } else { &[] }
    }
}

impl Schema {
    /// Unscaled numeric features, and classes named by their numbers.
    pub fn plain(features: usize, task: Task) -> Self {
        let classes = match task {
            Task::Classes(count) => (0..count).map(|class| class.to_string()).collect(),
            Task::Regression => Vec::new(),
        };
        Self { features, classes, scaling: Scaling::none(), layout: Layout::Numbers }
    }

    pub fn features(&self) -> usize {
        self.features
    }

    /// Class names in the order of the model's outputs; empty for regression.
    pub fn classes(&self) -> &[String] {
        &self.classes
    }

    pub fn task(&self) -> Task {
        if self.classes.is_empty() { Task::Regression } else { Task::Classes(self.classes.len()) }
    }

    /// Each feature's name, such as `mass` or `island=Dream`, if the data was a table.
    pub fn feature_names(&self) -> Option<Vec<String>> {
        let Layout::Table { columns, .. } = &self.layout else { return None };
        let names = columns.iter().flat_map(|column| match column {
            Column::Number { name, .. } => vec![name.clone()],
            Column::Text { name, levels, .. } => {
                levels.iter().map(|level| format!("{name}={level}")).collect()
            }
            Column::Time { name, features } => {
                features.suffixes().map(|suffix| format!("{name}{suffix}")).collect()
            }
        });
        Some(names.collect())
    }

    /// The names of the columns, classes and levels that a table for this schema may hold.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let (names, columns) = match &self.layout {
            Layout::Table { columns, reading } => (&reading.names[..], &columns[..]),
            _ => Default::default(),
        };
        names
            .iter()
            .chain(&self.classes)
            .chain(columns.iter().flat_map(Column::levels))
            .map(String::as_str)
    }

    /// Whether version 0.1.0 would misread a table for this schema: it knows no dates, takes `NA` for
    /// missing, and does not tell `1.1` from `1.10`.
    pub fn is_beyond_first_rules(&self) -> bool {
        let Layout::Table { columns, reading } = &self.layout else { return false };
        let is_beyond = |names: &[String]| {
            let mut seen = HashSet::new();
            let numbers: Option<Vec<f64>> = names.iter().map(|name| name.parse().ok()).collect();
            names.iter().any(|name| Missing(reading.missing.as_deref()).in_text(name))
                || numbers.iter().flatten().any(|number| !seen.insert(number.to_bits()))
        };
        is_beyond(&self.classes)
            || columns.iter().any(|column| match column {
                Column::Number { missing, .. } => !missing.is_empty(),
                Column::Text { levels, .. } => is_beyond(levels),
                Column::Time { .. } => true,
            })
    }

    /// Refuses a schema whose parts do not fit together. Call it on one that was read from a file.
    pub fn check(&self) -> Result<()> {
        let fits = |list: &[f64]| list.len() == 1 || list.len() == self.features;
        let layout_fits = match &self.layout {
            Layout::Numbers | Layout::Indexed { .. } => true,
            Layout::Image { shape, resize } => {
                shape
                    .height
                    .checked_mul(shape.width)
                    .and_then(|area| area.checked_mul(shape.channels))
                    == Some(self.features)
                    && resize
                        .is_none_or(|side| side > 0 && (side, side) == (shape.height, shape.width))
            }
            Layout::Table { columns, .. } => {
                let filled = |column: &Column| match column {
                    Column::Text { levels, fill, .. } => *fill < levels.len(),
                    Column::Number { .. } => true,
                    Column::Time { features, .. } => features.is_sound(),
                };
                columns.iter().all(filled)
                    && columns.iter().map(Column::width).sum::<usize>() == self.features
            }
        };
        if (1..=MAX_FEATURES).contains(&self.features)
            && layout_fits
            && fits(&self.scaling.center)
            && fits(&self.scaling.factor)
        {
            return Ok(());
        }
        Err(Error::input(
            "the stored preprocessing is damaged: its parts disagree on the number of features",
        ))
    }

    /// Scales one row of numbers in the data's own units, with any text columns already one-hot
    /// encoded.
    pub fn encode(&self, raw: ArrayView1<f32>, out: &mut [f32]) -> Result<()> {
        if raw.len() != self.features {
            let (found, wanted) = (raw.len(), self.features);
            return Err(Error::input(format_args!(
                "the row has {found} features, but the model takes {wanted}"
            )));
        }
        for (feature, (&value, out)) in raw.iter().zip(out).enumerate() {
            *out = self.scaling.apply(feature, value.into());
            if !out.is_finite() {
                return Err(Error::input(format_args!(
                    "the feature at index {feature} is {value:e}; it must be finite, also after \
                     scaling"
                )));
            }
        }
        Ok(())
    }

    /// What is taken from a feature, and what it is then multiplied by.
    pub fn scaling_of(&self, feature: usize) -> (f64, f64) {
        (self.scaling.center(feature), self.scaling.factor(feature))
    }

    /// The value in the data's own units that [`Self::encode`] turned into `scaled`.
    pub fn decode(&self, feature: usize, scaled: f32) -> f32 {
        (f64::from(scaled) / self.scaling.factor(feature) + self.scaling.center(feature)) as f32
    }

    /// The class index of a numeric label, or a regression target unchanged. Classes that have text
    /// names are given by their index.
    pub fn encode_target(&self, raw: f32) -> Result<f32> {
        if !raw.is_finite() {
            return Err(Error::input(format_args!("the target is {raw}; it must be finite")));
        }
        if self.classes.is_empty() {
            return Ok(raw);
        }
        let numbers = || self.classes.iter().map(|class| class.parse::<f32>());
        let by_index = || {
            let is_index = raw.fract() == 0.0 && (0.0..self.classes.len() as f32).contains(&raw);
            (is_index && numbers().all(|number| number.is_err())).then_some(raw)
        };
        numbers()
            .position(|number| number == Ok(raw))
            .map(|class| class as f32)
            .or_else(by_index)
            .ok_or_else(|| {
                Error::input(format_args!(
                    "the label {raw} is not one of the classes ({})",
                    meshgrad_base::names::some_of(&self.classes)
                ))
            })
    }
}
