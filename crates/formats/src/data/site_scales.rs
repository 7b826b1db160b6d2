//! Finds a site whose column is on another scale than at the other sites, such as grams among
//! kilograms.
//!
//! A change of unit shifts the logarithms of a column's values and keeps their spread. So each site
//! is described by the median and the interquartile range of those logarithms, which stray cells do
//! not move.

use std::collections::BTreeMap;

use meshgrad_base::names::some_of;
use meshgrad_base::notation::Unit;
use serde::{Deserialize, Serialize};

use super::numeric::{ColumnKey, Numeric, median};
use super::raw::{Raw, Remarks};

/// Fewer values say little of a scale, and too much of single rows.
const LEAST_VALUES: usize = 10;
const SAMPLED_ROWS: usize = 1000;
/// Sites times columns. Beyond this, the figures would be too many to send between workers.
const MOST_FIGURES: usize = 250_000;
/// Logarithms are kept in these steps of a decade, which is to about two digits.
const STEPS_PER_DECADE: f64 = 100.0;
/// Sites seldom differ by this factor for a reason other than their unit...
const CLEAR_FACTOR: f64 = 8.0;
/// ...unless they all differ: it must also be this many times the sites' median deviation.
const CLEAR_DEVIATIONS: f64 = 5.0;
/// Populations do differ by smaller factors. So one counts only if it is that of pounds, inches or
/// feet, this many sites agree this closely, and the site has enough values to show a spread
/// within `SAME_SPREAD` times theirs.
const UNIT_FACTORS: [f64; 3] = [2.205, 2.54, 3.281];
const SPREAD_VALUES: u16 = 40;
/// It must also be this many spreads, so that the two hardly overlap: prices double between regions.
const UNIT_SPREADS: f64 = 2.0;
const AGREEING_SITES: usize = 4;
const AGREEING_DEVIATIONS: f64 = 15.0;
const SAME_SPREAD: f64 = 1.3;
/// A median is within about one interquartile range over the root of its count.
const STANDARD_ERRORS: f64 = 8.0;
const MOST_WARNINGS: usize = 5;

/// Of the logarithms of one site's absolute values in one column, zeros left out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct SiteScale {
    node: u32,
    values: u16,
    median: i32,
    spread: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SiteScales(BTreeMap<ColumnKey, Vec<SiteScale>>);

impl SiteScales {
    /// Describes `rows` of a file, which belong to one of `nodes` nodes.
    pub fn add(&mut self, node: u32, nodes: usize, raw: &Raw, rows: &[u32]) {
        let numeric = Numeric(raw);
        if rows.len() < LEAST_VALUES || nodes.saturating_mul(numeric.columns()) > MOST_FIGURES {
            return;
        }
        let mut sizes = vec![Vec::new(); numeric.columns()];
        let sample = rows.iter().step_by(rows.len().div_ceil(SAMPLED_ROWS));
        numeric.visit(sample.map(|&row| row as usize), |_, column, value| {
            sizes[column].extend((value != 0.0).then_some(value.abs()));
        });
        for (column, mut sizes) in sizes.into_iter().enumerate() {
            if sizes.len() < LEAST_VALUES {
                continue;
            }
            sizes.sort_unstable_by(f64::total_cmp);
            let [low, middle, high] = [1, 2, 3]
                .map(|quarter| sizes[sizes.len() * quarter / 4].log10() * STEPS_PER_DECADE);
            // A column that is the same throughout a site describes the site, as its size would.
            if low < high {
                self.0.entry(numeric.key(column)).or_default().push(SiteScale {
                    node,
                    values: sizes.len() as u16,
                    median: middle.round() as i32,
                    spread: (high - low).round() as u16,
                });
            }
        }
    }

    pub fn to_json(&self) -> serde_json::Value {
        self.0.iter().map(|(key, sites)| (key.to_string(), serde_json::json!(sites))).collect()
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(key, sites)| self.0.entry(key).or_default().extend(sites));
    }

    /// Warns once for each site that has a column on another scale. `name` describes a node.
    pub fn warn(self, name: impl Fn(u32) -> String, remarks: &mut Remarks) {
        let mut findings: BTreeMap<u32, Vec<String>> = BTreeMap::new();
        let size = |site: &SiteScale| {
            Unit::Exact.show(10_f64.powf(f64::from(site.median) / STEPS_PER_DECADE), 2)
        };
        for (key, mut sites) in self.0.into_iter().filter(|(_, sites)| sites.len() > 1) {
            sites.sort_by_key(|site| (site.median, site.node));
            let (below, above) = (sites[(sites.len() - 1) / 2], sites[sites.len() / 2]);
            let usual = if above.values > below.values { above } else { below };
            for site in apart(&sites, usual) {
                let finding = format!("{key} (about {}, against {})", size(site), size(&usual));
                findings.entry(site.node).or_default().push(finding);
            }
        }
        for (&node, columns) in findings.iter().take(MOST_WARNINGS) {
            remarks.warn(format!(
                "{} is on another scale than the other sites in {}; check its units",
                name(node),
                some_of(columns)
            ));
        }
        if findings.len() > MOST_WARNINGS {
            let rest = some_of(findings.keys().skip(MOST_WARNINGS).map(|&node| name(node)));
            remarks.warn(format!("further sites with a column on another scale: {rest}"));
        }
    }
}

/// The sites whose scale is not the `usual` site's.
fn apart(sites: &[SiteScale], usual: SiteScale) -> impl Iterator<Item = &SiteScale> {
    let shift = move |site: &SiteScale| f64::from(site.median.abs_diff(usual.median));
    let typical = |of: &dyn Fn(&SiteScale) -> f64| {
        median(&mut sites.iter().map(of).collect::<Vec<_>>()).unwrap_or(0.0)
    };
    let (deviation, spread) = (typical(&shift), typical(&|site| site.spread.into()));
    sites.iter().filter(move |site| {
        let (shift, own_spread) = (shift(site), f64::from(site.spread));
        let (narrow, wide) = (spread.min(own_spread), spread.max(own_spread));
        let values = site.values.min(usual.values);
        let chance = wide * STANDARD_ERRORS / f64::from(values).sqrt();
        let steps = |factor: f64| factor.log10() * STEPS_PER_DECADE;
        let clear = shift >= steps(CLEAR_FACTOR).max(CLEAR_DEVIATIONS * deviation);
        // Rounding can add one step to a difference.
        let is_unit =
            |&factor: &f64| (shift - steps(factor)).abs() <= chance / 2.0 + deviation + 1.0;
        let converted = sites.len() >= AGREEING_SITES
            && shift >= AGREEING_DEVIATIONS * deviation
            && shift >= UNIT_SPREADS * wide
            && values >= SPREAD_VALUES
            && wide <= SAME_SPREAD * narrow + 1.0
            && UNIT_FACTORS.iter().any(is_unit);
        shift >= wide.max(chance) && (clear || converted)
    })
}
