//! Statistics that a few sites cannot move far: for each column, the most extreme sites are left out.

use meshgrad_learning::schema::moments::Moments;

use crate::Result;
use crate::data::numeric::median;
use crate::data::summary::{Form, Profile};

/// Replaces the figures of the `pooled` rows by those of all `sites` but `faulty` ones. Returns whether
/// it did: sparse rows keep theirs, since most of their features occur at few sites.
pub(super) fn apply(pooled: &mut Profile, sites: Vec<Profile>, faulty: usize) -> Result<bool> {
    if sites.len() <= 2 * faulty || matches!(pooled.form, Form::Sparse { .. }) {
        return Ok(false);
    }
    let mut norms = Vec::from_iter(sites.iter().map(|site| site.max_square_norm));
    norms.sort_unstable_by(|a, b| b.total_cmp(a));
    pooled.max_square_norm = norms[faulty];

    let target = trimmed(sites.iter().map(target_moments).collect(), faulty, pooled.rows);
    pooled.target_sum = target.mean * pooled.rows as f64;
    pooled.target_square_sum = target.scatter + target.mean * pooled.target_sum;

    // Merging a site into empty moments puts its columns in the pooled order.
    let empty =
        Profile { moments: vec![Moments::default(); pooled.moments.len()], ..pooled.clone() };
    let mut by_site = Vec::new();
    for site in sites {
        let mut ordered = empty.clone();
        ordered.merge(site)?;
        by_site.push(ordered.moments);
    }
    for (column, moments) in pooled.moments.iter_mut().enumerate() {
        *moments =
            trimmed(by_site.iter().map(|site| site[column]).collect(), faulty, moments.count);
    }
    Ok(true)
}

fn target_moments(site: &Profile) -> Moments {
    let mean = site.target_sum / site.rows as f64;
    let scatter = (site.target_square_sum - mean * site.target_sum).max(0.0);
    Moments { count: site.rows, mean, scatter, min: mean, max: mean }
}

/// Pools all `sites` but the `faulty` ones whose values lie furthest from the median site's mean, as
/// if they had `count` values.
fn trimmed(mut sites: Vec<Moments>, faulty: usize, count: u64) -> Moments {
    sites.retain(|site| site.count > 0);
    let Some(center) = median(&mut Vec::from_iter(sites.iter().map(|site| site.mean))) else {
        return Moments::default();
    };
    let distance = |site: &Moments| (site.mean - center).powi(2) + site.scatter / site.count as f64;
    sites.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
    let kept = sites.len() - faulty.min((sites.len() - 1) / 2);
    let mut pooled = Moments::default();
    sites[..kept].iter().for_each(|site| pooled.merge(site));
    Moments { count, scatter: pooled.scatter * count as f64 / pooled.count as f64, ..pooled }
}
