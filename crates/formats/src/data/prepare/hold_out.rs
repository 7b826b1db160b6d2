//! Splits each part into training and test rows, and summarizes the former.

use std::collections::BTreeMap;

use super::Part;
use crate::data::raw::{Cells, Raw, Remarks};
use crate::data::roles::{self, RoleSums};
use crate::data::site_scales::SiteScales;
use crate::data::split::Split;
use crate::data::summary::{Profile, Summary};
use crate::data::{DataConfig, Want};
use crate::{Error, Result};

pub(super) struct SplitRows {
    pub train: Vec<u32>,
    pub held_out: Vec<u32>,
}

/// Rows are held out only when `testing`.
pub(super) fn all(
    parts: &mut [Part],
    testing: bool,
    config: &DataConfig,
    want: &Want,
    remarks: &mut Remarks,
) -> Result<(Vec<SplitRows>, Summary)> {
    let (mut splits, mut summary) = (Vec::new(), Summary::default());
    for Part { origin, node, raw, test } in parts {
        let split = Split {
            fraction: if testing && test.is_none() { config.test_fraction } else { 0.0 },
            stratify: config.stratify == Some(true),
            seed: want.seed,
            // A site's number changes as others come and go, and its test rows must not.
            node: if want.site.is_some() { None } else { *node },
        };
        let (mut train, mut held_out) = remarks.about(origin, |remarks| {
            settle_columns(raw, *node, config, want)?;
            Ok(split.apply(raw, remarks))
        })?;
        if want.complete_rows {
            let complete = roles::complete_rows(raw);
            train.retain(|&row| complete[row as usize]);
            held_out.retain(|&row| complete[row as usize]);
        }
        let mut own = Summary {
            node_rows: node.iter().map(|&node| (node, train.len() as u32)).collect(),
            // A file without rows shows nothing of its columns.
            profile: (!train.is_empty()).then(|| Profile::of(origin, raw, &train)),
            scales: SiteScales::default(),
            roles: RoleSums::of(raw, &train),
        };
        if let Some(node) = *node {
            own.scales.add(node, want.nodes, raw, &train);
        }
        if want.complete_rows {
            let left_out = raw.rows - train.len() - held_out.len();
            own.roles.incomplete.push((node.unwrap_or(u32::MAX), left_out as u32));
        }
        summary.merge(own)?;
        splits.push(SplitRows { train, held_out });
    }
    Ok((splits, summary))
}

/// Summarizes the training rows of each file, or of each site that a column names.
pub(super) fn by_site(parts: &[Part], splits: &[SplitRows]) -> Vec<Profile> {
    let mut profiles = Vec::new();
    for (Part { origin, raw, .. }, split) in parts.iter().zip(splits) {
        let mut sites = BTreeMap::<_, Vec<u32>>::new();
        for &row in &split.train {
            let site = raw.sites.as_ref().and_then(|sites| sites.codes[row as usize]);
            sites.entry(site).or_default().push(row);
        }
        profiles.extend(sites.values().map(|rows| Profile::of(origin, raw, rows)));
    }
    profiles
}

fn settle_columns(
    raw: &mut Raw,
    node: Option<u32>,
    config: &DataConfig,
    want: &Want,
) -> Result<()> {
    settle_targets(raw, want.regression)?;
    roles::take_columns(raw, config, want)?;
    if let Some(site) = want.site {
        site.keep_common_columns(raw);
    }
    if want.site_intercepts && raw.rows > 0 {
        let name =
            |node: u32| want.site.map_or_else(|| want.name(node as usize), |site| site.name.into());
        roles::add_site_column(raw, node.map(name))?;
    }
    Ok(())
}

/// Leaves the targets as numbers for regression and as names for classification.
fn settle_targets(raw: &mut Raw, regression: bool) -> Result<()> {
    raw.targets = Some(match raw.targets.take() {
        None if raw.rows == 0 => return Ok(()),
        None => {
            return Err(Error::input(
                "there are features but no targets; name their file in `data.labels`",
            ));
        }
        Some(Cells::Names(coded)) if regression => {
            let number = |name: &String| {
                name.parse::<f32>()
                    .ok()
                    .filter(|number| number.is_finite())
                    .map(f64::from)
                    .ok_or_else(|| {
                        Error::input(format_args!(
                            "the target `{name}` is not a number; use a classifier, such as softmax"
                        ))
                    })
            };
            let numbers = coded.names.iter().map(number).collect::<Result<Vec<_>>>()?;
            Cells::Numbers(
                coded
                    .codes
                    .iter()
                    .map(|code| code.map_or(f64::NAN, |code| numbers[code as usize]))
                    .collect(),
            )
        }
        Some(numbers @ Cells::Numbers(_)) if !regression => {
            Cells::Names(numbers.coded().into_owned())
        }
        Some(settled) => settled,
    });
    Ok(())
}
