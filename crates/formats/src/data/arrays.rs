//! Training data handed over in memory.

use meshgrad_base::random::{Purpose, stream};
use meshgrad_learning::rows::{DenseRows, MAX_CLASSES, Rows, SparseRows, Table, Task};
use meshgrad_learning::schema::Schema;
use ndarray::{Array1, Array2};
use rand::seq::SliceRandom;

use super::limits::{check_features, check_size};
use super::prepare::{Part, ReadTest, prepare};
use super::raw::{Cells, Features, Matrix, Raw, Remarks};
use super::roles::is_weight;
use super::{Dataset, Want};
use crate::data::DataConfig;
use crate::{Error, Result};

/// Features, a row a sample, and one target a row.
pub type Pair = (Array2<f32>, Array1<f32>);

#[derive(Clone, Debug)]
pub struct Arrays {
    pub train: TrainArrays,
    /// When absent, `data.test_fraction` of the rows are held out.
    pub test: Option<Pair>,
    /// For each part of `train`, how much each row counts. Empty if all count alike.
    pub weights: Vec<Array1<f32>>,
}

#[derive(Clone, Debug)]
pub enum TrainArrays {
    /// Shared out by `data.partition`.
    Pooled(Pair),
    /// One pair a node, which may have no rows. Those of nodes that are not hosted are passed over.
    PerNode(Vec<Pair>),
    /// Pooled if there is one, and else one a node.
    Sparse(Vec<(SparseMatrix, Array1<f32>)>),
}

/// A matrix in compressed sparse row form, as SciPy's `csr_array` holds it.
#[derive(Clone, Debug)]
pub struct SparseMatrix {
    /// Its number of columns.
    pub features: usize,
    /// Where each row starts in `columns` and `values`, and where the last one ends.
    pub starts: Vec<usize>,
    /// Counted from 0, and ascending within a row.
    pub columns: Vec<u32>,
    /// The value in each of `columns`.
    pub values: Vec<f32>,
}

/// Splits, scales and shares out arrays exactly as it would a file. Labels are whole numbers unless
/// for regression.
pub fn from_arrays(config: &DataConfig, want: &Want, input: Arrays) -> Result<Dataset> {
    let mut parts = match input.train {
        TrainArrays::Pooled(pair) => vec![part("the training data".into(), None, raw(pair, want))?],
        TrainArrays::Sparse(mut pairs) if pairs.len() == 1 => {
            vec![part("the training data".into(), None, sparse_raw(pairs.remove(0), want))?]
        }
        TrainArrays::PerNode(pairs) => node_parts(pairs, want, raw)?,
        TrainArrays::Sparse(pairs) => node_parts(pairs, want, sparse_raw)?,
    };
    for part in parts.iter_mut().filter(|_| !input.weights.is_empty()) {
        let weights = input.weights.get(part.node.unwrap_or(0) as usize);
        let is_sound = |weight: &f32| is_weight(f64::from(*weight));
        let Some(weights) =
            weights.filter(|all| all.len() == part.raw.rows && all.iter().all(is_sound))
        else {
            return Err(Error::input("each row needs one weight, of 0 or more").at(&part.origin));
        };
        part.raw.weights = weights.to_vec();
    }
    let test =
        input.test.map(|pair| part("the test data".into(), None, raw(pair, want))).transpose()?;
    let read_test =
        test.map(|test| Box::new(|_: &_, _: &mut _| Ok((test.origin, test.raw))) as ReadTest);
    prepare(config, want, parts, read_test, Remarks::default())
}

fn part(origin: String, node: Option<u32>, raw: Result<Raw>) -> Result<Part> {
    Ok(Part { raw: raw.map_err(|error| error.at(&origin))?, origin, node, test: None })
}

fn node_parts<P>(
    pairs: Vec<P>,
    want: &Want,
    raw: fn(P, &Want) -> Result<Raw>,
) -> Result<Vec<Part>> {
    if pairs.len() != want.nodes {
        let (given, nodes) = (pairs.len(), want.nodes);
        return Err(Error::config(format_args!(
            "there is data for {given} nodes, but the graph has {nodes}"
        )));
    }
    (pairs.into_iter().zip(0_u32..).filter(|&(_, node)| want.hosts(node as usize)))
        .map(|(pair, node)| part(format!("the data of node {node}"), Some(node), raw(pair, want)))
        .collect()
}

/// No training rows, for nodes that are fed by streams or by a user's sampler. Its classes may
/// have `names`, and `spare` outputs after theirs.
pub fn empty(
    features: usize,
    task: Task,
    (names, spare): (Option<Vec<String>>, usize),
    nodes: usize,
    test: Option<Pair>,
) -> Result<Dataset> {
    check_features(features).map_err(|error| Error::config(error.at("`streaming`")))?;
    if matches!(task, Task::Classes(count) if !(2..=MAX_CLASSES).contains(&count)) {
        return Err(Error::config(format_args!(
            "`streaming` announces {task}; use 2 to {MAX_CLASSES}"
        )));
    }
    let mut schema = Schema::plain(features, task);
    if let Some(names) = names {
        if names.len() != schema.classes().len() {
            return Err(Error::config(format_args!(
                "`streaming` announces {task}, but `classes` names {}",
                names.len()
            )));
        }
        schema = schema.with_classes(names, 0)?;
    }
    if spare > 0 && test.is_some() {
        return Err(Error::config(
            "`test_data` would score classes that have no name yet; leave out it or `spare_classes`",
        ));
    } else if task != Task::Regression {
        schema = schema.with_classes(schema.classes().to_vec(), spare)?;
    }
    let test =
        test.map(|pair| shuffled_table(&schema, &pair).map_err(|error| error.at("the test data")));
    let test = test.transpose()?;
    Ok(Dataset::new(schema, Table::zeros(0, features), vec![0; nodes], test))
}

fn shuffled_table(schema: &Schema, (features, labels): &Pair) -> Result<Table> {
    require_a_target_a_row(features.nrows(), labels.len())?;
    check_size(labels.len(), schema.features(), "use fewer rows")?;
    let mut order: Vec<_> = (0..labels.len()).collect();
    order.shuffle(&mut stream(0, Purpose::Split, u64::MAX));
    let mut rows = DenseRows::zeros(order.len(), schema.features());
    let targets = order.iter().enumerate().map(|(place, &row)| {
        (schema.encode(features.row(row), rows.row_mut(place)))
            .and_then(|()| schema.encode_target(labels[row]))
            .map_err(|error| error.at(format_args!("row {row}")))
    });
    let targets = targets.collect::<Result<_>>()?;
    Ok(Table::new(Rows::Dense(rows), targets))
}

pub fn require_a_target_a_row(rows: usize, targets: usize) -> Result<()> {
    if rows == targets {
        return Ok(());
    }
    Err(Error::input(format_args!("there are {rows} rows of features but {targets} targets")))
}

fn sparse_raw((matrix, targets): (SparseMatrix, Array1<f32>), want: &Want) -> Result<Raw> {
    let SparseMatrix { features, starts, mut columns, values } = matrix;
    check_features(features)?;
    let spans =
        starts.first() == Some(&0) && starts.is_sorted() && starts.last() == Some(&values.len());
    if !spans || columns.len() != values.len() {
        return Err(Error::input(
            "`starts` must ascend from 0 to the length of `columns` and `values`",
        ));
    }
    require_a_target_a_row(starts.len() - 1, targets.len())?;
    for (row, span) in starts.windows(2).enumerate() {
        let (columns, values) = (&columns[span[0]..span[1]], &values[span[0]..span[1]]);
        let inside = columns.last().is_none_or(|&last| (last as usize) < features);
        if !(inside && columns.is_sorted_by(|a, b| a < b) && values.iter().all(|x| x.is_finite())) {
            return Err(Error::input(format_args!(
                "row {row} must have finite values, in ascending columns below {features}"
            )));
        }
    }
    // A file's indices start at 1 unless one is 0, and these must not depend on that.
    columns.iter_mut().for_each(|column| *column += 1);
    let rows = SparseRows { features: features + 1, starts, columns, values };
    Ok(Raw::new(targets.len(), Features::Sparse(rows), Some(cells(&targets, want.regression)?)))
}

fn raw((features, targets): Pair, want: &Want) -> Result<Raw> {
    let (rows, width) = features.dim();
    check_features(width)?;
    check_size(rows, width, "use fewer rows")?;
    require_a_target_a_row(rows, targets.len())?;
    if let Some(((row, column), value)) =
        features.indexed_iter().find(|(_, value)| !value.is_finite())
    {
        return Err(Error::input(format_args!(
            "the feature at [{row}, {column}] is {value}; it must be finite"
        )));
    }
    let values = if features.is_standard_layout() {
        let (mut values, offset) = features.into_raw_vec_and_offset();
        values.drain(..offset.unwrap_or(0));
        values.truncate(rows * width);
        values
    } else {
        features.iter().copied().collect()
    };
    let targets = cells(&targets, want.regression)?;
    Ok(Raw::new(rows, Features::Floats(Matrix { values, width }), Some(targets)))
}

fn cells(targets: &Array1<f32>, regression: bool) -> Result<Cells> {
    let sound = |target: f32| target.is_finite() && (regression || target.fract() == 0.0);
    if let Some((row, target)) = targets.indexed_iter().find(|&(_, &target)| !sound(target)) {
        let need = if regression {
            "be finite"
        } else {
            "be a whole number, unless the model is a regression"
        };
        return Err(Error::input(format_args!(
            "the target at [{row}] is {target}; it must {need}"
        )));
    }
    Ok(Cells::Numbers(targets.iter().map(|&target| target.into()).collect()))
}
