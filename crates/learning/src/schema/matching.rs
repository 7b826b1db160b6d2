//! How the features and classes of one schema are found in another.

use std::collections::HashMap;

use meshgrad_base::names::{loose_name, positions, some_of};

use super::{Column, Layout, Schema};
use crate::{Error, Result};

/// One of an earlier schema's scaled features, in terms of the present ones: `offset`, plus the
/// feature at an index times a factor.
pub struct FeatureSource {
    pub term: Option<(usize, f64)>,
    pub offset: f64,
}

/// Where an earlier feature's raw value is now.
#[derive(Clone, Copy)]
enum Found {
    At(usize),
    /// The raw value at an index, times a factor, plus an offset.
    Rescaled(usize, f64, f64),
    Constant(f64),
}

impl Schema {
    /// Each of the `earlier` features in terms of these, whatever either scaling is.
    pub fn sources_of(
        &self,
        earlier: &Self,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<FeatureSource>> {
        let found = match (&earlier.layout, &self.layout) {
            (Layout::Table { columns: old, reading: was }, Layout::Table { columns, reading })
                if was.header == reading.header =>
            {
                by_name(old, columns, &reading.names, warnings)?
            }
            (&Layout::Indexed { first_index: was }, &Layout::Indexed { first_index }) => {
                let find = |feature: usize| {
                    let index = (feature + was as usize).checked_sub(first_index as usize);
                    index
                        .filter(|&index| index < self.features)
                        .map_or(Found::Constant(0.0), Found::At)
                };
                (0..earlier.features).map(find).collect()
            }
            (Layout::Image { shape: was, .. }, Layout::Image { shape, .. }) if was != shape => {
                let [was, now] = [was, shape]
                    .map(|shape| format!("{}x{}x{}", shape.height, shape.width, shape.channels));
                return Err(Error::input(format_args!(
                    "it takes images of {was} values, and these have {now}; see `data.resize`"
                )));
            }
            _ if earlier.features == self.features => (0..self.features).map(Found::At).collect(),
            _ => {
                return Err(Error::input(format_args!(
                    "it takes {} features, but the data has {}, and no names to match them by",
                    earlier.features, self.features
                )));
            }
        };
        let source = |(feature, found)| {
            let (center, factor) =
                (earlier.scaling.center(feature), earlier.scaling.factor(feature));
            let at = |index: usize, stretch: f64, shift: f64| {
                // A factor of zero marks a feature that always equals its center.
                let now = self.scaling.factor(index);
                (
                    (now != 0.0).then(|| (index, stretch * factor / now)),
                    stretch * self.scaling.center(index) + shift,
                )
            };
            let (term, value) = match found {
                Found::Constant(value) => (None, value),
                Found::At(index) => at(index, 1.0, 0.0),
                Found::Rescaled(index, stretch, shift) => at(index, stretch, shift),
            };
            FeatureSource { term, offset: (value - center) * factor }
        };
        Ok(found.into_iter().enumerate().map(source).collect())
    }

    /// The index of each of these classes among the `earlier` ones.
    pub fn classes_in(&self, earlier: &Self) -> Vec<Option<u32>> {
        positions(&self.classes, &earlier.classes)
    }

    /// What to call a feature, also if the data names none.
    pub fn feature_labels(&self) -> impl Fn(usize) -> String {
        let names = self.feature_names();
        move |feature| match (&names, &self.layout) {
            (Some(names), _) => names[feature].clone(),
            (_, Layout::Indexed { first_index }) => {
                format!("feature {}", feature + *first_index as usize)
            }
            (_, Layout::Image { shape, .. }) => {
                let (pixel, channel) = (feature / shape.channels, feature % shape.channels);
                let channel =
                    if shape.channels > 1 { format!(", {channel}") } else { String::new() };
                format!("pixel [{}, {}{channel}]", pixel / shape.width, pixel % shape.width)
            }
            _ => format!("column {}", feature + 1),
        }
    }
}

/// `headings` are all of the present table's, of which `columns` are the ones in use.
fn by_name(
    earlier: &[Column],
    columns: &[Column],
    headings: &[String],
    warnings: &mut Vec<String>,
) -> Result<Vec<Found>> {
    let (mut present, mut end) = (HashMap::new(), 0);
    for column in columns {
        present.insert(loose_name(column.name()), (end, column));
        end += column.width();
    }
    let (mut found, mut unused) = (Vec::new(), Vec::new());
    for old in earlier {
        match (old, present.get(&loose_name(old.name()))) {
            (Column::Number { .. }, Some(&(first, Column::Number { .. }))) => {
                found.push(Found::At(first));
            }
            (Column::Text { levels: old, .. }, Some(&(first, Column::Text { levels, .. }))) => {
                found.extend(positions(old, levels).into_iter().map(|level| {
                    level.map_or(Found::Constant(0.0), |level| Found::At(first + level as usize))
                }));
            }
            (Column::Time { features: old, .. }, Some(&(first, Column::Time { features, .. }))) => {
                let (stretch, shift) = old.trend_from(features);
                found.push(Found::Rescaled(first, stretch, shift));
                let now: Vec<_> = features.suffixes().collect();
                found.extend(old.suffixes().zip(old.means()).skip(1).map(|(suffix, mean)| {
                    let index = now.iter().position(|other| *other == suffix);
                    index.map_or(Found::Constant(mean), |index| Found::At(first + index))
                }));
            }
            (Column::Time { features, .. }, None) => {
                unused.push(old.name());
                found.extend(features.means().map(Found::Constant));
            }
            (_, Some(_)) => {
                return Err(Error::input(format_args!(
                    "column `{}` is read as another type than in its data; see `data.categorical`",
                    old.name()
                )));
            }
            (Column::Number { fill, .. }, None) => {
                unused.push(old.name());
                found.push(Found::Constant(*fill));
            }
            (Column::Text { levels, fill, .. }, None) => {
                unused.push(old.name());
                found.extend(
                    (0..levels.len()).map(|level| Found::Constant((level == *fill).into())),
                );
            }
        }
    }
    let headings: Vec<_> = headings.iter().map(|heading| loose_name(heading)).collect();
    let missing: Vec<_> =
        unused.iter().filter(|name| !headings.contains(&loose_name(name))).collect();
    if !missing.is_empty() {
        return Err(Error::input(format_args!(
            "it needs columns that the data lacks: {}",
            some_of(missing)
        )));
    }
    if !unused.is_empty() {
        warnings.push(format!(
            "columns that it used are left out now, and count as missing cells: {}",
            some_of(unused)
        ));
    }
    Ok(found)
}
