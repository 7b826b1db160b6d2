//! Which node gets which training row.

use meshgrad_base::names::some_of;
use meshgrad_base::random::{Purpose, Stream, stream};
use meshgrad_learning::rows::Task;
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::{Exp1, Gamma};

use super::Want;
use super::names::sort_names;
use super::owners::Sites;
use super::raw::{Coded, Remarks};
use crate::data::{DataConfig, Partition};
use crate::{Error, Result};

/// For a Dirichlet partition, regression targets are cut into this many quantiles that stand in for
/// classes.
const TARGET_BANDS: usize = 10;

/// The rows to share out, and what is known of them.
pub(super) struct Pool<'a> {
    pub rows: Vec<u32>,
    /// By row number in the file.
    pub targets: &'a [Option<f32>],
    /// The partition column, and where its values go.
    pub sites: Option<(&'a Coded, &'a Sites<'a>)>,
    pub task: Task,
}

/// Returns the rows ordered by node, and each node's count of them.
pub(super) fn share(config: &DataConfig, want: &Want, pool: Pool) -> Result<(Vec<u32>, Vec<u32>)> {
    let Pool { mut rows, targets, sites, task } = pool;
    let (nodes, partition) = (want.nodes, config.partition());
    if !config.sizes.is_empty() && config.sizes.len() != nodes {
        let given = config.sizes.len();
        return Err(Error::config(format_args!(
            "`data.sizes` has {given} entries for {nodes} nodes; give one a node"
        )));
    }
    let mut rng = stream(want.seed, Purpose::Partition, 0);
    let target = |row: &u32| targets[*row as usize].unwrap_or(0.0);
    rows.shuffle(&mut rng);
    if matches!(partition, Partition::Sorted | Partition::Shards | Partition::Dirichlet) {
        rows.sort_by(|a, b| target(a).total_cmp(&target(b)));
    }

    let owners: Vec<u32> = match partition {
        Partition::Iid | Partition::Sorted | Partition::Unequal if !config.sizes.is_empty() => {
            deal(rows.len(), &config.sizes).collect()
        }
        Partition::Iid | Partition::Sorted => deal(rows.len(), &vec![1.0; nodes]).collect(),
        Partition::Unequal => {
            let first = rows.len().min(nodes);
            (0..first as u32)
                .chain(deal(rows.len() - first, &dirichlet(config.alpha, nodes, &mut rng)))
                .collect()
        }
        Partition::Shards => {
            let shards = nodes * config.shards_per_node.min(rows.len().div_ceil(nodes));
            let mut holders: Vec<_> = (0..shards).map(|shard| (shard % nodes) as u32).collect();
            holders.shuffle(&mut rng);
            deal(rows.len(), &vec![1.0; shards]).map(|shard| holders[shard as usize]).collect()
        }
        Partition::Dirichlet => {
            let groups: Vec<_> = match task {
                Task::Classes(_) => rows.chunk_by(|a, b| target(a) == target(b)).collect(),
                Task::Regression => rows.chunks(rows.len().div_ceil(TARGET_BANDS)).collect(),
            };
            let mut owners = Vec::with_capacity(rows.len());
            groups.iter().for_each(|group| {
                owners.extend(deal(group.len(), &dirichlet(config.alpha, nodes, &mut rng)))
            });
            owners
        }
        Partition::Column => {
            let (column, sites) = sites.ok_or_else(|| {
                Error::config("`data.column` needs a table; use another `data.partition`")
            })?;
            let owners = sites.owners(Some(column), &rows).into_iter();
            owners.map(|owner| owner.expect("a row without a site is refused")).collect()
        }
    };

    let mut counts = vec![0; nodes];
    owners.iter().for_each(|&owner| counts[owner as usize] += 1);
    let mut owned: Vec<_> = owners.into_iter().zip(rows).collect();
    owned.sort_by_key(|&(owner, _)| owner);
    Ok((owned.into_iter().map(|(_, row)| row).collect(), counts))
}

/// The holder of each of `items` items in a row, where each holder takes a run in proportion to its
/// weight. Rounding the running total, not each share, keeps every share within one of exact and
/// loses no item.
fn deal(items: usize, weights: &[f64]) -> impl Iterator<Item = u32> {
    let total: f64 = weights.iter().sum();
    let (mut running, mut dealt) = (0.0, 0);
    weights.iter().zip(0..).flat_map(move |(weight, holder)| {
        running += weight;
        let end = (running / total * items as f64).round() as usize;
        std::iter::repeat_n(holder, end - std::mem::replace(&mut dealt, end))
    })
}

/// Weights in Dirichlet proportions, the largest being 1.
///
/// For a small `alpha` every Gamma draw can underflow to zero, so they are made as logarithms, from
/// Gamma(alpha) = Gamma(alpha + 1) * Uniform^(1 / alpha).
fn dirichlet(alpha: f64, count: usize, rng: &mut Stream) -> Vec<f64> {
    // Beyond these bounds the result no longer changes, and the arithmetic would overflow.
    let alpha = alpha.clamp(1e-100, 1e100);
    let gamma = Gamma::new(alpha + 1.0, 1.0).expect("the shape is positive");
    let logs: Vec<f64> =
        (0..count).map(|_| rng.sample(gamma).ln() - rng.sample::<f64, _>(Exp1) / alpha).collect();
    let top = logs.iter().copied().fold(f64::MIN, f64::max);
    logs.iter().map(|log| (log - top).exp()).collect()
}

/// The node of each value of the partition column.
pub(super) fn homes(sites: &Coded, want: &Want, remarks: &mut Remarks) -> Result<Vec<u32>> {
    let names: Vec<_> = (0..want.nodes).map(|node| want.name(node)).collect();
    let matched = sites.positions_in(&names);
    if let Some(homes) = matched.iter().copied().collect() {
        return Ok(homes);
    }
    // Site 1 to 5 on nodes 0 to 4 is fine, but a graph that names its nodes is taken at its word.
    let numbered = names.iter().all(|name| name.parse::<u64>().is_ok());
    if want.names.is_some() && (!numbered || matched.iter().any(Option::is_some)) {
        let strangers = sites
            .names
            .iter()
            .zip(&matched)
            .filter(|(_, node)| node.is_none())
            .map(|(site, _)| site);
        return Err(Error::config(format_args!(
            "`data.column` holds values that name no node of the graph ({}); its nodes are {}",
            some_of(strangers),
            some_of(&names)
        )));
    }
    let mut sorted = sites.names.clone();
    sort_names(&mut sorted);
    if sorted.len() > want.nodes {
        return Err(Error::config(format_args!(
            "`data.column` holds {count} different values, but there are {} nodes; use a graph of \
             {count} nodes",
            want.nodes,
            count = sorted.len()
        )));
    }
    let pairs = sorted.iter().zip(&names).map(|(site, node)| format!("{site} to node {node}"));
    remarks.note(format!("sites go to nodes in sorted order: {}", some_of(pairs)));
    Ok(sites.positions_in(&sorted).into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::data::tests::seeded;

    /// Each node's labels, for rows whose label is their number modulo `classes`.
    fn labels(settings: &str, rows: u32, classes: u32, nodes: usize, seed: u64) -> Vec<Vec<u32>> {
        let config: DataConfig = toml::from_str(settings).unwrap();
        let targets: Vec<_> = (0..rows).map(|row| Some((row % classes) as f32)).collect();
        let pool = Pool {
            rows: (0..rows).collect(),
            targets: &targets,
            sites: None,
            task: Task::Classes(classes as usize),
        };
        let (order, counts) = share(&config, &Want::new(nodes, seed), pool).unwrap();
        let mut sorted = order.clone();
        sorted.sort_unstable();
        assert!(sorted.into_iter().eq(0..rows), "every row goes to exactly one node");
        assert_eq!(counts.iter().sum::<u32>(), rows);
        let mut order = order.into_iter().map(|row| row % classes);
        counts.iter().map(|&count| order.by_ref().take(count as usize).collect()).collect()
    }

    fn kinds(labels: &[u32]) -> usize {
        labels.iter().collect::<std::collections::BTreeSet<_>>().len()
    }

    proptest! {
        #![proptest_config(seeded(200))]
        #[test]
        fn no_partition_loses_or_repeats_a_row(
            kind in prop::sample::select(&["iid", "sorted", "dirichlet", "shards", "unequal"][..]),
            alpha in prop::sample::select(&[1e-300, 0.01, 0.5, 100.0, 1e300][..]),
            rows in 1..200_u32, classes in 1..12_u32, nodes in 1..40_usize, seed: u64,
        ) {
            labels(&format!("partition = '{kind}'\nalpha = {alpha:e}"), rows, classes, nodes, seed);
        }
    }

    #[test]
    fn iid_mixes_classes_while_sorted_and_shards_keep_them_apart() {
        assert!(
            labels("", 1000, 10, 10, 1).iter().all(|node| node.len() == 100 && kinds(node) == 10)
        );
        assert!(
            labels("partition = 'sorted'", 1000, 10, 10, 1)
                .iter()
                .zip(0..)
                .all(|(node, class)| *node == [class; 100])
        );
        let shards = labels("partition = 'shards'", 1000, 10, 10, 1);
        assert!(shards.iter().all(|node| node.len() == 100 && kinds(node) <= 2));
        assert!(shards.iter().any(|node| kinds(node) == 2));
    }

    #[test]
    fn dirichlet_shares_have_the_variance_that_alpha_implies() {
        for alpha in [0.01, 1.0, 100.0] {
            let mut rng = stream(1, Purpose::Partition, 0);
            let first = |_| {
                let weights = dirichlet(alpha, 4, &mut rng);
                (weights[0] / weights.iter().sum::<f64>() - 0.25).powi(2)
            };
            let variance = (0..5000).map(first).sum::<f64>() / 5000.0;
            let expected = 0.25 * 0.75 / (4.0 * alpha + 1.0);
            assert!(
                (variance / expected - 1.0).abs() < 0.1,
                "alpha {alpha}: {variance} against {expected}"
            );
        }
    }

    #[test]
    fn sizes_are_given_or_drawn() {
        let sizes =
            |settings| labels(settings, 100, 2, 4, 1).iter().map(Vec::len).collect::<Vec<_>>();
        assert_eq!(sizes("sizes = [1, 0, 1, 8]"), [10, 0, 10, 80]);
        let mut drawn = sizes("partition = 'unequal'\nalpha = 1e-9");
        drawn.sort_unstable();
        assert_eq!(drawn, [1, 1, 1, 97]);
    }

    #[test]
    fn sites_match_node_names_or_else_go_in_order() {
        let place = |sites: &[&str], names: Option<&[&str]>| {
            let names: Option<Vec<_>> =
                names.map(|names| names.iter().map(|&name| name.to_owned()).collect());
            let want = Want { names: names.as_deref(), ..Want::new(3, 1) };
            homes(&sites.iter().map(Some).collect(), &want, &mut Remarks::default())
                .map_err(|error| error.to_string())
        };
        assert_eq!(place(&["oslo", "Rome"], Some(&["Rome", "Bern", "Oslo"])).unwrap(), [2, 0]);
        assert_eq!(place(&["2", "0"], None).unwrap(), [2, 0]);
        assert_eq!(place(&["10", "1", "2"], None).unwrap(), [2, 0, 1]);
        assert!(
            place(&["Oslo", "Riga"], Some(&["Rome", "Bern", "Oslo"]))
                .unwrap_err()
                .contains("(Riga)")
        );
        assert!(place(&["a", "b", "c", "d"], None).unwrap_err().contains("graph of 4 nodes"));
    }
}
