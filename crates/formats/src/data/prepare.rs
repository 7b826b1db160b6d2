//! The way from raw rows to a data set: hold out, summarize, agree, fit, share out and encode.

use meshgrad_base::names::some_of;
use meshgrad_base::random::{Purpose, stream};
use meshgrad_learning::rows::Table;
use meshgrad_learning::schema::{Scale, Schema};
use rand::seq::SliceRandom;

use super::encode::{self, Encoder};
use super::fit::{Fitted, fit};
use super::owners::{self, Sites};
use super::partition::{self, Pool};
use super::raw::{Cells, Raw, Remarks};
use super::site_scales::SiteScales;
use super::split::Split;
use super::summary::{Profile, Summary};
use super::{Dataset, Want, Withhold, outliers, site};
use crate::data::DataConfig;
use crate::{Error, Result};

/// The default of `data.min_count`.
const MIN_COUNT: u64 = 5;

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

/// Some rows of a file, and the targets of all its rows.
struct Selection<'a> {
    origin: &'a str,
    /// The node that the whole file belongs to.
    node: Option<u32>,
    raw: &'a Raw,
    rows: Vec<u32>,
    targets: Vec<Option<f32>>,
}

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
        site.keep_common_columns(&mut part.raw);
    }
    let pooled = matches!(parts[..], [Part { node: None, .. }]);
    let testing = read_test.is_none() && config.test_fraction > 0.0;
    let mut summary = Summary::default();
    let mut splits = Vec::new();
    for part in &mut parts {
        let fraction = if testing && part.test.is_none() { config.test_fraction } else { 0.0 };
        let stratify = config.stratify == Some(true);
        // A site's number changes as others come and go, and its test rows must not.
        let node = if want.site.is_some() { None } else { part.node };
        let split = Split { fraction, stratify, seed: want.seed, node };
        let (train, held_out) = remarks.about(&part.origin, |remarks| {
            settle_targets(&mut part.raw, want.regression)?;
            Ok(split.apply(&part.raw, remarks))
        })?;
        let node_rows = part.node.iter().map(|&node| (node, train.len() as u32)).collect();
        // A file without rows shows nothing of its columns.
        let profile = (!train.is_empty()).then(|| Profile::of(&part.origin, &part.raw, &train));
        let mut scales = SiteScales::default();
        part.node.iter().for_each(|&node| scales.add(node, want.nodes, &part.raw, &train));
        summary.merge(Summary { node_rows, profile, scales })?;
        splits.push((train, held_out));
    }
    let agree = want.agree.filter(|_| !pooled);
    let secret = matches!(want.withhold, Some(Withhold::Secret(_)));
    let withhold = want.withhold.filter(|_| secret || agree.is_some());
    withhold.map_or(Ok(()), |it| it.require_common_classes(&summary))?;
    let unscaled = config.scale == Some(Scale::None);
    let withheld = withhold.map(|it| it.apply(&mut summary, unscaled)).unwrap_or_default();
    if let Some(site) = want.site {
        summary.strip(site.name, config.min_count.unwrap_or(MIN_COUNT));
    } else if agree.is_some() && config.rules() >= 3 {
        summary.withhold_identifiers();
    }
    if let Some(agree) = agree {
        for mut theirs in agree(std::mem::take(&mut summary))? {
            theirs.check(want.nodes)?;
            withhold.map(|it| it.apply(&mut theirs, unscaled));
            summary.merge(theirs)?;
        }
    }
    let Some(profile) = summary.profile.take().filter(|profile| profile.rows > 0) else {
        let origin = parts.first().map_or("the data", |part| &part.origin);
        let column =
            parts.iter().find_map(|Part { raw, .. }| raw.target_name().filter(|_| raw.rows > 0));
        let cause = column.map_or_else(String::new, |name| {
            format!(": column `{name}` is missing in every row, so check `data.target`")
        });
        let message = format_args!("there are no rows with a target to train on{cause}");
        return Err(Error::input(message).at(origin));
    };
    let Fitted { mut schema, sparse, stats } = fit(&profile, config, want.regression, &mut remarks)
        .map_err(|error| error.at(&profile.origin))?;
    drop(profile);
    if let (Some(_), [part]) = (want.site, &parts[..]) {
        site::restore_reading(&mut schema, &part.raw);
    }

    let separate = read_test.map(|read| read(&schema, &mut remarks)).transpose()?;
    let (mut train, mut test) = (Vec::new(), Vec::new());
    for (&Part { ref origin, node, ref raw, test: ref own_test }, (rows, held_out)) in
        parts.iter().zip(splits)
    {
        let targets = encode::targets(&schema, raw);
        if want.site.is_some() {
            site::require_named_classes(raw, &targets).map_err(|error| error.at(origin))?;
        }
        test.push(Selection { origin, node, raw, rows: held_out, targets: targets.clone() });
        train.push(Selection { origin, node, raw, rows, targets });
        if let Some(raw) = own_test.as_ref().filter(|_| testing) {
            test.push(Selection { node, ..whole_test(&schema, origin, raw, &mut remarks)? });
        }
    }
    if let Some((origin, raw)) = &separate {
        test.push(whole_test(&schema, origin, raw, &mut remarks)?);
    }

    let (mut here, mut sites) = (vec![0; want.nodes], None);
    if pooled {
        let Selection { raw, rows, targets, .. } = &mut train[0];
        if let Some(column) = &raw.sites {
            let homes = partition::homes(column, want, &mut remarks)?;
            sites = Some(Sites { names: &column.names, homes });
        }
        let pool = Pool {
            rows: std::mem::take(rows),
            targets,
            sites: raw.sites.as_ref().zip(sites.as_ref()),
            task: schema.task(),
        };
        (*rows, here) = partition::share(config, want, pool)?;
        let mut rest = &rows[..];
        for (node, &count) in (0..).zip(&here).filter(|_| sites.is_some()) {
            let own = rest.split_off(..count as usize).unwrap_or_default();
            summary.scales.add(node, want.nodes, raw, own);
        }
    }
    for (part, selection) in parts.iter().zip(&train) {
        part.node.iter().for_each(|&node| here[node as usize] = selection.rows.len() as u32);
    }
    let owners_of = |Selection { node, raw, rows, .. }: &Selection| match &sites {
        Some(sites) => sites.owners(raw.sites.as_ref(), rows),
        None => vec![*node; rows.len()],
    };
    let mut test_nodes: Vec<_> = test.iter().flat_map(owners_of).collect();
    let graph_names = || (0..).zip(want.names.unwrap_or_default().iter().cloned()).collect();
    let sites = sites.map(|sites| sites.names_by_node()).or_else(|| (!pooled).then(graph_names));
    let test = encode_all(&schema, sparse, test, &mut remarks)?;
    let files = parts.iter().flat_map(|Part { origin, raw, test, .. }| {
        [Some(raw), test.as_ref()].into_iter().flatten().map(move |raw| (&**origin, raw))
    });
    let files = files.chain(separate.iter().map(|(origin, raw)| (&**origin, raw)));
    outliers::warn(&files.collect::<Vec<_>>(), &mut remarks);
    let train: Vec<_> = train.into_iter().map(|own| (own.rows, own.targets)).collect();
    drop(separate);
    let mut encoder = Encoder::new(&schema, here.iter().map(|&rows| rows as usize).sum(), sparse)?;
    for (part, (rows, targets)) in
        parts.into_iter().zip(train).filter(|(_, (rows, _))| !rows.is_empty())
    {
        remarks.about(&part.origin, |remarks| encoder.consume(part.raw, rows, targets, remarks))?;
    }
    let train = encoder.finish();

    if sites.is_none() {
        test_nodes = owners::by_target(&train.targets, &here, &test.targets, want.seed);
    }
    let mut order: Vec<_> = (0..test.len()).collect();
    order.shuffle(&mut stream(want.seed, Purpose::Split, u64::MAX));
    let mut dataset = Dataset::new(schema, train, here, Some(test.reordered(&order)));
    if test_nodes.iter().any(Option::is_some) {
        dataset.test_nodes = order.iter().map(|&row| test_nodes[row]).collect();
    }
    dataset.sites = sites;
    if !want.indexes {
        summary.scales.warn(|node| dataset.site_name(node), &mut remarks);
    }
    summary.node_rows.iter().for_each(|&(node, rows)| dataset.node_rows[node as usize] = rows);
    if secret {
        // They count rows, and quote cells.
        remarks = Remarks::default();
        remarks.note(
            "what was found in the rows is not shown; inspect them without `[privacy]` to see it",
        );
    }
    remarks.warnings.extend(withheld);
    if agree.is_some() || secret {
        dataset.stats = stats;
    }
    let idle: Vec<_> = (0..want.nodes).filter(|&node| dataset.node_rows[node] == 0).collect();
    if !idle.is_empty() {
        let names = some_of(idle.iter().map(|&node| want.name(node)));
        remarks.warn(format!(
            "{} of {} nodes have no rows and only relay: {names}",
            idle.len(),
            want.nodes
        ));
    }
    (dataset.notes, dataset.warnings) = (remarks.notes, remarks.warnings);
    Ok(dataset)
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

/// The rows of a test file that the model could get right.
fn whole_test<'a>(
    schema: &Schema,
    origin: &'a str,
    raw: &'a Raw,
    remarks: &mut Remarks,
) -> Result<Selection<'a>> {
    if raw.rows == 0 {
        return Err(Error::input("there are no test rows").at(origin));
    }
    let targets = encode::targets(schema, raw);
    let rows: Vec<_> =
        (0..raw.rows as u32).filter(|&row| targets[row as usize].is_some()).collect();
    let lost = raw.rows - rows.len();
    let cause = match encode::unknown_labels(raw, &targets) {
        Some(labels) => format!(
            "labels ({labels}) that the training data ({}) lacks",
            some_of(schema.classes())
        ),
        None => "no target".to_owned(),
    };
    if lost * 2 >= raw.rows {
        let remedy = "give it the same target column, or its labels in `data.test_labels`";
        return Err(Error::input(format_args!(
            "{origin}: {lost} of {} test rows have {cause}; {remedy}",
            raw.rows
        )));
    }
    if lost > 0 {
        remarks.warn(format!(
            "{origin}: {lost} of {} test rows are left out, as they have {cause}",
            raw.rows
        ));
    }
    Ok(Selection { origin, node: None, raw, rows, targets })
}

fn encode_all(
    schema: &Schema,
    sparse: bool,
    selections: Vec<Selection>,
    remarks: &mut Remarks,
) -> Result<Table> {
    let mut encoder = Encoder::new(
        schema,
        selections.iter().map(|selection| selection.rows.len()).sum(),
        sparse,
    )?;
    for Selection { origin, raw, rows, targets, .. } in
        selections.iter().filter(|selection| !selection.rows.is_empty())
    {
        remarks.about(origin, |remarks| encoder.append(raw, rows, targets, remarks))?;
    }
    Ok(encoder.finish())
}
