//! The way from raw rows to a data set: hold out, agree, fit, share out and encode.

mod agree;
mod hold_out;
mod selection;
mod share;
mod trim;

use meshgrad_base::names::some_of;
use meshgrad_base::random::{Purpose, stream};
use meshgrad_learning::rows::Table;
use meshgrad_learning::schema::Schema;
use rand::seq::SliceRandom;

use super::encode::Encoder;
use super::fit::{Fitted, fit};
use super::raw::{Raw, Remarks};
use super::summary::{Profile, Summary};
use super::{DataConfig, Dataset, Want, Withhold, outliers, owners, site};
use crate::{Error, Result};
use selection::Selections;

/// One file or array of rows.
pub(super) struct Part {
    pub origin: String,
    /// The node that the rows belong to; absent when they are to be shared out.
    pub node: Option<u32>,
    pub raw: Raw,
    /// A test set that came in the same file.
    pub test: Option<Raw>,
}

/// Reads the separate test set, with its origin, once the schema is known.
pub(super) type ReadTest<'a> = Box<dyn FnOnce(&Schema, &mut Remarks) -> Result<(String, Raw)> + 'a>;

/// `parts` is one pooled part, or else a part for each hosted node that has data, in node order.
pub(super) fn prepare(
    config: &DataConfig,
    want: &Want,
    mut parts: Vec<Part>,
    read_test: Option<ReadTest>,
    mut remarks: Remarks,
) -> Result<Dataset> {
    if let (Some(site), [part]) = (want.site, &mut parts[..]) {
        part.node = Some(site.node);
    }
    let pooled = matches!(parts[..], [Part { node: None, .. }]);
    let testing = read_test.is_none() && config.test_fraction > 0.0;
    let (splits, own) = hold_out::all(&mut parts, testing, config, want, &mut remarks)?;
    let (mut summary, withheld) = agree::with_others(own, pooled, config, want)?;

    let mut profile = take_profile(&mut summary, &parts)?;
    let mut is_trimmed = false;
    if let (Some(Withhold::Untrusted(liars)), None, 3..) =
        (want.withhold, &withheld, config.rules())
    {
        is_trimmed = trim::apply(&mut profile, hold_out::by_site(&parts, &splits), liars)?;
    }
    let rows = profile.rows as f64;
    let Fitted { mut schema, sparse, stats } = fit(&profile, config, want.regression, &mut remarks)
        .map_err(|error| error.at(&profile.origin))?;
    drop(profile);
    if let (Some(_), [part]) = (want.site, &parts[..]) {
        site::restore_reading(&mut schema, &part.raw);
    }

    let separate = read_test.map(|read| read(&schema, &mut remarks)).transpose()?;
    let Selections { mut train, test } =
        Selections::new(&parts, splits, separate.as_ref(), testing, &schema, want, &mut remarks)?;
    let shares =
        share::among_nodes(&mut train, &test, &mut summary, &schema, config, want, &mut remarks)?;
    let test = selection::encode(&schema, sparse, test, &mut remarks)?;
    warn_of_outliers(&parts, separate.as_ref(), &mut remarks);
    let train: Vec<_> = train.into_iter().map(|own| (own.rows, own.targets)).collect();
    drop(separate);
    let mut encoder =
        Encoder::new(&schema, shares.rows.iter().map(|&rows| rows as usize).sum(), sparse)?;
    for (part, (rows, targets)) in
        parts.into_iter().zip(train).filter(|(_, (rows, _))| !rows.is_empty())
    {
        remarks.about(&part.origin, |remarks| encoder.consume(part.raw, rows, targets, remarks))?;
    }

    let train = encoder.finish();
    let mut dataset = assemble(schema, [train, test], shares, summary.roles.weight / rows, want)?;
    dataset.mean_exposure = summary.roles.exposure / rows;
    dataset.incomplete_rows = summary.roles.incomplete.iter().copied().collect();
    summary.node_rows.iter().for_each(|&(node, rows)| dataset.node_rows[node as usize] = rows);
    if !want.indexes {
        summary.scales.warn(|node| dataset.site_name(node), &mut remarks);
    }
    let secret = matches!(want.withhold, Some(Withhold::Secret(_)));
    if secret {
        // They count rows, and quote cells.
        remarks = Remarks::default();
        remarks.note(
            "what was found in the rows is not shown; inspect them without `[privacy]` to see it",
        );
    }
    if !pooled && want.agree.is_some() || secret || is_trimmed {
        dataset.stats = stats;
    }
    remarks.warnings.extend(withheld.into_iter().flatten());
    warn_of_idle_nodes(&dataset, want, &mut remarks);
    dataset.notes = remarks.notes;
    dataset.warnings = remarks.warnings;
    Ok(dataset)
}

/// The profile of all training rows, of which there must be some.
fn take_profile(summary: &mut Summary, parts: &[Part]) -> Result<Profile> {
    if let Some(profile) = summary.profile.take().filter(|profile| profile.rows > 0) {
        return Ok(profile);
    }
    let origin = parts.first().map_or("the data", |part| &part.origin);
    if summary.roles.incomplete.iter().any(|node| node.1 > 0) {
        let cause = "every row has a missing value, and inference leaves such rows out; list the emptiest columns in `data.ignore`";
        return Err(Error::input(cause).at(origin));
    }
    let column =
        parts.iter().find_map(|Part { raw, .. }| raw.target_name().filter(|_| raw.rows > 0));
    let cause = column.map_or_else(String::new, |name| {
        format!(": column `{name}` is missing in every row, so check `data.target`")
    });
    Err(Error::input(format_args!("there are no rows with a target to train on{cause}")).at(origin))
}

fn assemble(
    schema: Schema,
    [mut train, mut test]: [Table; 2],
    shares: share::Shares,
    mean_weight: f64,
    want: &Want,
) -> Result<Dataset> {
    if mean_weight <= 0.0 {
        return Err(Error::input("every training row has the weight 0; check `data.weight`"));
    }
    for weight in train.weights.iter_mut().chain(&mut test.weights) {
        *weight = (f64::from(*weight) / mean_weight) as f32;
    }
    let owners = match shares.sites {
        Some(_) => shares.test_nodes,
        None => owners::by_target(&train.targets, &shares.rows, &test.targets, want.seed),
    };
    let mut order: Vec<_> = (0..test.len()).collect();
    order.shuffle(&mut stream(want.seed, Purpose::Split, u64::MAX));
    let mut dataset = Dataset::new(schema, train, shares.rows, Some(test.reordered(&order)));
    if owners.iter().any(Option::is_some) {
        dataset.test_nodes = order.iter().map(|&row| owners[row]).collect();
    }
    dataset.sites = shares.sites;
    dataset.mean_weight = mean_weight;
    Ok(dataset)
}

fn warn_of_outliers(parts: &[Part], separate: Option<&(String, Raw)>, remarks: &mut Remarks) {
    let mut files = Vec::new();
    for Part { origin, raw, test, .. } in parts {
        files.push((&**origin, raw));
        files.extend(test.iter().map(|test| (&**origin, test)));
    }
    files.extend(separate.map(|(origin, raw)| (&**origin, raw)));
    outliers::warn(&files, remarks);
}

fn warn_of_idle_nodes(dataset: &Dataset, want: &Want, remarks: &mut Remarks) {
    let idle: Vec<_> = (0..want.nodes).filter(|&node| dataset.node_rows[node] == 0).collect();
    if !idle.is_empty() {
        let names = some_of(idle.iter().map(|&node| want.name(node)));
        remarks.warn(format!(
            "{} of {} nodes have no rows and only relay: {names}",
            idle.len(),
            want.nodes
        ));
    }
}
