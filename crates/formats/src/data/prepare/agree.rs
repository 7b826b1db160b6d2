//! Trades summaries with the other processes, each leaving out what it must keep to itself.

use meshgrad_learning::schema::Scale;

use crate::Result;
use crate::data::summary::Summary;
use crate::data::{DataConfig, Want, Withhold};

/// The default of `data.min_count`.
const MIN_COUNT: u64 = 5;

/// The summary of all processes' rows, and if statistics were withheld, the warnings about that.
pub(super) fn with_others(
    mut own: Summary,
    pooled: bool,
    config: &DataConfig,
    want: &Want,
) -> Result<(Summary, Option<Vec<String>>)> {
    let agree = want.agree.filter(|_| !pooled);
    let withhold = want.withhold.filter(|it| matches!(it, Withhold::Secret(_)) || agree.is_some());
    let unscaled = config.scale == Some(Scale::None);
    let mut warnings = None;
    if let Some(withhold) = withhold {
        withhold.require_common_classes(&own)?;
        warnings = Some(withhold.apply(&mut own, unscaled));
    }
    let Some(agree) = agree else { return Ok((own, warnings)) };
    match want.site {
        Some(site) => own.strip(site.name, config.min_count.unwrap_or(MIN_COUNT)),
        None if config.rules() >= 3 => own.withhold_identifiers(),
        None => {}
    }
    let mut all = Summary::default();
    for mut theirs in agree(own)? {
        theirs.check(want.nodes)?;
        if let Some(withhold) = withhold {
            withhold.apply(&mut theirs, unscaled);
        }
        all.merge(theirs)?;
    }
    Ok((all, warnings))
}
