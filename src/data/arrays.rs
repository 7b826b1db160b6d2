//! Training data handed over in memory.

use ndarray::{Array1, Array2};

use super::limits::{check_features, check_size};
use super::prepare::{Part, ReadTest, prepare};
use super::raw::{Cells, Features, Matrix, Raw, Remarks};
use super::{Dataset, Want};
use crate::config::DataConfig;
use crate::{Error, Result};

/// Features, a row a sample, and one target a row.
pub(crate) type Pair = (Array2<f32>, Array1<f32>);

#[derive(Clone, Debug)]
pub(crate) struct Arrays {
    pub train: TrainArrays,
    /// When absent, `data.test_fraction` of the rows are held out.
    pub test: Option<Pair>,
}

#[derive(Clone, Debug)]
pub(crate) enum TrainArrays {
    /// Shared out by `data.partition`.
    Pooled(Pair),
    /// One pair a node, which may have no rows. Those of nodes that are not hosted are passed over.
    PerNode(Vec<Pair>),
}

/// Splits, scales and shares out arrays exactly as it would a file. Labels are whole numbers unless
/// for regression.
pub(crate) fn from_arrays(config: &DataConfig, want: &Want, input: Arrays) -> Result<Dataset> {
    let part = |origin: String, node, pair| {
        let raw = raw(pair, want.regression).map_err(|error| error.at(&origin))?;
        Ok(Part { origin, node, raw, test: None })
    };
    let parts = match input.train {
        TrainArrays::Pooled(pair) => vec![part("the training data".to_owned(), None, pair)?],
        TrainArrays::PerNode(pairs) if pairs.len() != want.nodes => {
            let (given, nodes) = (pairs.len(), want.nodes);
            return Err(Error::config(format_args!(
                "there is data for {given} nodes, but the graph has {nodes}"
            )));
        }
        TrainArrays::PerNode(pairs) => {
            (pairs.into_iter().zip(0_u32..).filter(|&(_, node)| want.hosts(node as usize)))
                .map(|(pair, node)| part(format!("the data of node {node}"), Some(node), pair))
                .collect::<Result<_>>()?
        }
    };
    let test = input.test.map(|pair| part("the test data".to_owned(), None, pair)).transpose()?;
    let read_test =
        test.map(|test| Box::new(|_: &_, _: &mut _| Ok((test.origin, test.raw))) as ReadTest);
    prepare(config, want, parts, read_test, Remarks::default())
}

fn raw((features, targets): Pair, regression: bool) -> Result<Raw> {
    let (rows, width) = features.dim();
    check_features(width)?;
    check_size(rows, width, "use fewer rows")?;
    if targets.len() != rows {
        return Err(Error::input(format_args!(
            "there are {rows} rows of features but {} targets",
            targets.len()
        )));
    }
    if let Some(((row, column), value)) =
        features.indexed_iter().find(|(_, value)| !value.is_finite())
    {
        return Err(Error::input(format_args!(
            "the feature at [{row}, {column}] is {value}; it must be finite"
        )));
    }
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
    let values = if features.is_standard_layout() {
        let (mut values, offset) = features.into_raw_vec_and_offset();
        values.drain(..offset.unwrap_or(0));
        values.truncate(rows * width);
        values
    } else {
        features.iter().copied().collect()
    };
    let targets = Cells::Numbers(targets.iter().map(|&target| target.into()).collect());
    Ok(Raw::new(rows, Features::Floats(Matrix { values, width }), Some(targets)))
}
