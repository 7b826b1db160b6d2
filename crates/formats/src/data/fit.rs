//! From a summary of the training rows to the schema: classes, levels, imputation, scaling and
//! storage.

use meshgrad_base::names::some_of;
use meshgrad_learning::rows::{MAX_CLASSES, Stats};
use meshgrad_learning::schema::moments::Moments;
use meshgrad_learning::schema::{Column, Layout, Scale, Scaling, Schema, missing};

use super::levels;
use super::limits::check_features;
use super::names::sort_names;
use super::raw::Remarks;
use super::summary::{ColumnProfile, Form, Profile};
use crate::data::{DataConfig, Storage};
use crate::{Error, Result};

/// One-hot encoding keeps this many of a column's most frequent values; rarer ones hold too few
/// rows to learn from.
const MAX_LEVELS: usize = 1000;
/// A text column with more values than this is often dates, free text or numbers in an unknown
/// spelling.
const MANY_LEVELS: usize = 100;
/// The level of the empty cells in a column that has only one value.
const BLANK: &str = "(blank)";
/// Fewer cells than this can all differ without being identifiers.
const IDENTIFIER_CELLS: u64 = 10;
/// Numeric labels are taken for measurements if there are more than this many, and also fewer than
/// `ROWS_PER_CLASS` rows for each, or fractions among them.
pub(super) const MANY_CLASSES: usize = 100;
pub(super) const ROWS_PER_CLASS: u64 = 10;
/// A dense kernel takes `LANES` features at a time and a sparse one takes one, with some set-up. So
/// sparse rows win only if they are this wide, and at most one value in `LANES` is not zero.
const SPARSE_FEATURES: usize = 512;

/// A schema, with what follows from it for the training rows.
pub(super) struct Fitted {
    pub schema: Schema,
    pub sparse: bool,
    /// From the summary alone, so the same in every worker. The largest norm is an estimate unless
    /// all features share one factor.
    pub stats: Stats,
}

/// A feature before scaling.
struct Feature {
    moments: Moments,
    /// One-hot, or a wave: it has a scale of its own, which `standard` keeps.
    bounded: bool,
}

pub(super) fn fit(
    profile: &Profile,
    config: &DataConfig,
    regression: bool,
    remarks: &mut Remarks,
) -> Result<Fitted> {
    let classes = if regression { Vec::new() } else { classes(profile, config, remarks)? };
    let numeric = |moments: &[Moments]| {
        moments.iter().map(|&moments| Feature { moments, bounded: false }).collect()
    };
    let mut left_out = None;
    let (layout, mut features): (_, Vec<Feature>) = match &profile.form {
        Form::Matrix { shape, .. } => {
            let layout = shape
                .map_or(Layout::Numbers, |shape| Layout::Image { shape, resize: config.resize });
            (layout, numeric(&profile.moments))
        }
        Form::Sparse { uses_zero } => {
            let first = usize::from(!uses_zero);
            remarks.note(format!("feature indices start at {first}"));
            (
                Layout::Indexed { first_index: first as u32 },
                numeric(profile.moments.get(first..).unwrap_or_default()),
            )
        }
        Form::Table { columns, reading } => {
            let mut features = Vec::new();
            let columns = (columns.iter().zip(&profile.moments)).filter_map(|(column, moments)| {
                let fitted =
                    fit_column(column, moments, profile.rows, config, &mut features, remarks);
                fitted
                    .map_err(|cause| {
                        remarks.warn(format!(
                            "{cause}, and is left out; list it in `data.ignore` to silence this"
                        ));
                        left_out.get_or_insert(cause);
                    })
                    .ok()
            });
            (Layout::Table { columns: columns.collect(), reading: reading.clone() }, features)
        }
    };
    check_features(features.len())?;
    if features.is_empty() {
        return Err(Error::input(match left_out {
            Some(cause) => format!(
                "no features are left to train on: {cause}; a feature needs numbers, dates or \
                 repeated values, so check `data.separator`, and turn any free text into numbers"
            ),
            None => "no features are left to train on; check `data.separator` and `data.ignore`, \
                     and that there is a column besides the target"
                .into(),
        }));
    }

    for Feature { moments, .. } in &mut features {
        // Scaled to variance 1, the noise of rounding would make any later change look enormous.
        if moments.differ_by_rounding() && !config.has_first_rules() {
            moments.scatter = 0.0;
        }
    }
    let scale = config.scale.unwrap_or_else(|| default_scale(&profile.form, &features));
    let sparse = match config.storage {
        Some(storage) => storage == Storage::Sparse,
        None => pays_to_be_sparse(features.len(), nonzeros_per_row(profile, &layout, scale)),
    };
    // A table is sparse through its one-hot columns, which are never centered.
    let centered = !sparse || matches!(layout, Layout::Table { .. });
    let scaling = scaling(scale, centered, &features, profile.rows);
    remarks.note(match scale {
        Scale::Standard if centered => {
            "numeric features are scaled to mean 0 and variance 1".to_owned()
        }
        Scale::Standard => {
            "features are scaled to mean square 1, not centered, so that rows stay sparse"
                .to_owned()
        }
        Scale::Max => format!("features are divided by {}", (1.0 / scaling.factor[0]) as f32),
        Scale::ColumnMax => "each feature is divided by its largest absolute value".to_owned(),
        Scale::None => "features are not scaled".to_owned(),
    });
    let idle = scaling.factor.iter().filter(|&&factor| factor == 0.0).count();
    if idle > 0 {
        remarks.note(format!(
            "features that never vary in the training rows, and are set to 0: {idle}"
        ));
    }
    if sparse {
        remarks.note("rows are stored sparse");
    }
    let stats = stats(profile, &features, &scaling);
    Ok(Fitted {
        schema: Schema { features: features.len(), classes, scaling, layout },
        sparse,
        stats,
    })
}

fn classes(profile: &Profile, config: &DataConfig, remarks: &mut Remarks) -> Result<Vec<String>> {
    let mut labels = profile.labels.clone();
    if !config.has_first_rules() {
        levels::merge_forms(&mut labels);
        levels::merge_dotted(&mut labels, remarks);
    }
    let mut classes: Vec<_> = labels.keys().cloned().collect();
    sort_names(&mut classes);
    let (count, list) = (classes.len(), some_of(&classes));
    if count < 2 {
        return Err(Error::input(format_args!(
            "every row has the same label ({list}), so there is nothing to tell apart; check \
             `data.target`"
        )));
    }
    let numbers: Option<Vec<f64>> = classes.iter().map(|class| class.parse().ok()).collect();
    let fractions = numbers.iter().flatten().any(|number| number.fract() != 0.0);
    let rare = count as u64 * ROWS_PER_CLASS > profile.rows;
    if numbers.is_some() && count > MANY_CLASSES && (rare || fractions) {
        return Err(Error::input(format_args!(
            "the target takes {count} different numbers, which look like measurements rather than \
             classes; use `model.kind = \"lasso\"` for regression, or check `data.target`"
        )));
    }
    if count > MAX_CLASSES {
        return Err(Error::input(format_args!(
            "{count} classes are over the limit of {MAX_CLASSES}; check `data.target`"
        )));
    }
    if fractions || (rare && count > MANY_CLASSES) {
        remarks.warn(format!(
            "the target's {count} values ({list}) are each a class; check `model.kind`"
        ));
    }
    let rarest = labels.values().copied().min().unwrap_or(0);
    let starts_at_zero = numbers
        .as_ref()
        .is_some_and(|numbers| numbers.starts_with(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0]));
    if starts_at_zero
        && !fractions
        && labels.get(&classes[count - 1]) == Some(&rarest)
        && 20 * rarest * (count as u64) < profile.rows
    {
        remarks.warn(format!("the target's values ({list}) look like counts, but are each a class; for counts, set `model.kind = \"poisson\"`"));
    }
    levels::warn_of_respellings("the target", &labels, remarks);
    Ok(classes)
}

/// Appends the column's features, or says why it has none.
fn fit_column(
    column: &ColumnProfile,
    moments: &Moments,
    rows: u64,
    config: &DataConfig,
    features: &mut Vec<Feature>,
    remarks: &mut Remarks,
) -> Result<Column, String> {
    let name = column.name.clone();
    if column.identifier || column.rarely_repeats(IDENTIFIER_CELLS) {
        return Err(format!(
            "column `{name}` looks like an ID, since its text hardly ever repeats"
        ));
    }
    if let Some((time, trend)) = column.times.as_ref().and_then(|times| times.fit(&name, remarks)) {
        remarks
            .note(format!("column `{name}` holds dates or times, and becomes {}", time.describe()));
        features.push(Feature { moments: trend, bounded: false });
        features.extend(time.cycle_moments(rows).map(|moments| Feature { moments, bounded: true }));
        return Ok(Column::Time { name, features: time });
    }
    if moments.count > 0 {
        // Any levels are from a file that has none of the column's numbers.
        for word in column.levels.keys().filter(|level| missing::is_word(level)) {
            remarks.warn(format!(
                "column `{name}` holds numbers, so `{word}` in it is taken as missing"
            ));
        }
        let (mut moments, mut fill) = (*moments, moments.mean);
        if (moments.min, moments.max) == (1.0, 1.0) && moments.count < rows && config.rules() >= 3 {
            remarks.note(format!("column `{name}` holds only 1 and blanks, so a blank is 0"));
            moments.merge(&Moments::zeros(rows - moments.count));
            fill = 0.0;
        }
        features.push(Feature { moments, bounded: false });
        let missing = column.words.iter().cloned().collect();
        return Ok(Column::Number { name, fill, missing });
    }
    let (holder, mut counts) = (format!("column `{name}`"), column.levels.clone());
    if !config.has_first_rules() {
        levels::merge_forms(&mut counts);
    }
    if column.doubtful {
        levels::settle_marks(&holder, &mut counts, remarks);
    }
    if counts.is_empty() {
        return Err(format!("{holder} has no value in any training row"));
    }
    // Filling a tick box's blanks with its only value would erase it.
    let blanks = rows.saturating_sub(counts.values().sum());
    let is_tick = counts.len() == 1 && blanks > 0 && config.rules() >= 3;
    if is_tick {
        *counts.entry(BLANK.into()).or_default() += blanks;
    }
    let mut by_count: Vec<_> = counts.iter().collect();
    by_count.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let filler = if is_tick { BLANK } else { by_count[0].0 };
    let mut levels: Vec<_> =
        by_count.iter().take(MAX_LEVELS).map(|&(level, _)| level.clone()).collect();
    sort_names(&mut levels);
    let fill =
        levels.iter().position(|level| level == filler).expect("the most frequent level is kept");
    if by_count.len() > MANY_LEVELS {
        remarks.warn(format!(
            "column `{name}` holds {} different texts, such as `{}`, and becomes {} one-hot \
             features; if it is an ID, a date or free text, list it in `data.ignore`",
            by_count.len(),
            levels[fill],
            levels.len()
        ));
    } else {
        remarks.note(format!("column `{name}` is one-hot encoded: {}", some_of(&levels)));
    }
    levels::warn_of_respellings(&holder, &counts, remarks);
    let missing = rows.saturating_sub(counts.values().sum());
    features.extend(levels.iter().enumerate().map(|(index, level)| {
        let ones = (counts[level] + if index == fill { missing } else { 0 }) as f64;
        Feature { moments: Moments::of_indicator(ones, rows), bounded: true }
    }));
    Ok(Column::Text { name, levels, fill })
}

fn default_scale(form: &Form, features: &[Feature]) -> Scale {
    match form {
        Form::Matrix { bytes, shape } if *bytes || shape.is_some() => Scale::Max,
        Form::Matrix { .. } | Form::Table { .. } => Scale::Standard,
        // Most LIBSVM files are published already scaled to [-1, 1].
        Form::Sparse { .. } if features.iter().all(|feature| feature.moments.peak() <= 1.0) => {
            Scale::None
        }
        Form::Sparse { .. } => Scale::ColumnMax,
    }
}

/// After scaling, which fills a matrix's zeros if it centers them.
fn nonzeros_per_row(profile: &Profile, layout: &Layout, scale: Scale) -> usize {
    match (layout, &profile.form) {
        (Layout::Table { columns, .. }, _) => columns.iter().map(Column::nonzeros).sum(),
        (_, Form::Matrix { .. }) if scale == Scale::Standard => profile.moments.len(),
        _ => (profile.nonzeros / profile.rows) as usize,
    }
}

pub(super) fn pays_to_be_sparse(features: usize, nonzeros_per_row: usize) -> bool {
    features >= SPARSE_FEATURES && nonzeros_per_row <= features / meshgrad_learning::rows::LANES
}

/// One-hot features stay 0 or 1 under `standard`: dividing a rare level by its tiny deviation would
/// make its rows huge. A feature that never varies gets the factor 0, since no weight can be
/// learned for it.
fn scaling(kind: Scale, centered: bool, features: &[Feature], rows: u64) -> Scaling {
    let inverse = |size: f64| if size.recip().is_finite() { size.recip() } else { 0.0 };
    let each = |value: &dyn Fn(&Feature) -> f64| features.iter().map(value).collect::<Vec<_>>();
    let variance = |feature: &Feature| feature.moments.scatter / rows as f64;
    let (center, factor) = match kind {
        Scale::None => return Scaling::none(),
        Scale::Max => {
            let peak = features.iter().map(|feature| feature.moments.peak()).fold(0.0, f64::max);
            (vec![0.0], vec![inverse(peak)])
        }
        Scale::ColumnMax => (vec![0.0], each(&|feature| inverse(feature.moments.peak()))),
        Scale::Standard if centered => (
            each(&|feature| if feature.bounded { 0.0 } else { feature.moments.mean }),
            each(&|feature| if feature.bounded { 1.0 } else { inverse(variance(feature).sqrt()) }),
        ),
        Scale::Standard => (
            vec![0.0],
            each(&|feature| inverse((variance(feature) + feature.moments.mean.powi(2)).sqrt())),
        ),
    };
    Scaling { kind, center, factor }
}

fn stats(profile: &Profile, features: &[Feature], scaling: &Scaling) -> Stats {
    let rows = profile.rows as f64;
    let (mut mean_square_norm, mut worst_square) = (1.0, 0.0_f64);
    for (index, Feature { moments, .. }) in features.iter().enumerate() {
        let square = |value: f64| f64::from(scaling.apply(index, value)).powi(2);
        mean_square_norm +=
            square(moments.mean) + moments.scatter / rows * scaling.factor(index).powi(2);
        worst_square = worst_square.max(square(moments.min)).max(square(moments.max));
    }
    let max_square_norm = match (scaling.kind, &profile.form) {
        (Scale::None | Scale::Max, Form::Matrix { .. } | Form::Sparse { .. }) => {
            1.0 + profile.max_square_norm * scaling.factor(0).powi(2)
        }
        // A typical row with the worst single value.
        _ => mean_square_norm + worst_square,
    };
    let (target_mean, target_size) =
        (profile.target_sum / rows, (profile.target_square_sum / rows).sqrt());
    Stats { mean_square_norm, max_square_norm, target_mean, target_size }
}
