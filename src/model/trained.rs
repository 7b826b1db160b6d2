//! A finished model with its preprocessing: what users save, load and predict from.

use std::path::Path;
use std::sync::Arc;

use meshgrad_base::names::some_of;
use meshgrad_formats::data::SITE_COLUMN;
use meshgrad_learning::file::{self, Affine, Stored};
use meshgrad_learning::rows::{DenseRows, Rows, Table};
use meshgrad_learning::schema::{Column, Layout, Schema};
use meshgrad_learning::{Layer, Model, ModelConfig, ModelKind, Params};
use ndarray::{Array1, Array2, ArrayView2, Axis};

use super::Predictions;
use crate::{Error, Result};

/// A model's parameters with the preprocessing and class names of its data. Clones share them.
///
/// ```no_run
/// use meshgrad::{TrainedModel, ndarray::array};
///
/// let model = TrainedModel::load("results/iris")?;
/// let predictions = model.predict(array![[5.1, 3.5, 1.4, 0.2]].view())?;
/// println!("{:?}", predictions.labels());
/// # Ok::<(), meshgrad::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct TrainedModel {
    model: Arc<Model>,
    params: Params,
    schema: Arc<Schema>,
}

impl TrainedModel {
    /// The name of the model's file in a result folder.
    pub const FILE_NAME: &'static str = "model.safetensors";

    pub(crate) fn new(model: Arc<Model>, params: Params, schema: Arc<Schema>) -> Self {
        debug_assert_eq!((model.len(), model.features()), (params.len(), schema.features()));
        Self { model, params, schema }
    }

    /// Reads a model file, or the one in a result folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let path = if path.is_dir() { &path.join(Self::FILE_NAME) } else { path };
        let bytes = std::fs::read(path).map_err(|cause| {
            let remedy = "give a model file, or the result folder of a finished run";
            Error::reading(path, format_args!("{cause}; {remedy}")).caused_by(cause)
        })?;
        Self::from_bytes(&bytes).map_err(|cause| Error::reading(path, cause))
    }

    /// Reads the contents of a model file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::from_stored(Stored::from_bytes(bytes)?, false)
    }

    /// The contents of the file that [`save`](Self::save) writes.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        self.stored().to_bytes()
    }

    /// Writes a safetensors file, replacing any at `path` only once the new one is whole.
    ///
    /// Equal models give equal bytes. A model with a value that is not finite is refused.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let bytes = self.to_bytes().map_err(|error| error.at(path.display()))?;
        meshgrad_base::files::write_atomically(path, |out| out.write_all(&bytes))
    }

    /// The family of the model. A softmax over two classes counts as the logistic model it equals.
    pub fn kind(&self) -> ModelKind {
        if self.has_redundant_output() { ModelKind::Logistic } else { self.model.config.kind }
    }

    /// The number of features in a row.
    pub fn features(&self) -> usize {
        self.model.features()
    }

    /// The name of each feature, such as `mass` or `island=Dream`, if the data was a table.
    pub fn feature_names(&self) -> Option<Vec<String>> {
        self.schema.feature_names()
    }

    /// Class names in sorted order; empty for a regression.
    pub fn classes(&self) -> &[String] {
        self.schema.classes()
    }

    /// A linear model's weights on preprocessed features, as outputs by features; `None` for an MLP.
    ///
    /// With two classes there is one output, which is positive for the second.
    pub fn weight(&self) -> Option<Array2<f32>> {
        self.linear().map(|layer| layer.weight)
    }

    /// A linear model's bias for each output; `None` for an MLP.
    pub fn bias(&self) -> Option<Array1<f32>> {
        self.linear().map(|layer| layer.bias)
    }

    /// All parameters. Those of a [custom model](crate::Model) are in its own order. Others go layer
    /// by layer: each output's weights on the preprocessed features, and then the biases.
    pub fn parameters(&self) -> Vec<f32> {
        if self.model.is_custom() {
            return self.params[..self.model.parameter_count()].to_vec();
        }
        let layers = self.stored().layers.into_iter();
        layers.flat_map(|Affine { weight, bias }| weight.into_iter().chain(bias)).collect()
    }

    /// A linear model's [`weight`](Self::weight) and [`bias`](Self::bias) for rows in the data's
    /// own units, with the scaling folded in.
    pub fn coefficients(&self) -> Option<(Array2<f64>, Array1<f64>)> {
        let Affine { weight, bias } = self.linear()?;
        let (mut weight, mut bias) = (weight.mapv(f64::from), bias.mapv(f64::from));
        for ((output, feature), weight) in weight.indexed_iter_mut() {
            let (center, factor) = self.schema.scaling_of(feature);
            *weight *= factor;
            bias[output] -= *weight * center;
        }
        Some((weight, bias))
    }

    /// For a model with `model.site_intercepts`: the model of one site, which needs no column `site`.
    pub fn at_site(&self, site: &str) -> Result<Self> {
        let Stored { kind, mut layers, schema } = self.stored();
        let mut schema = Schema::clone(&schema);
        let last = if let Layout::Table { columns, .. } = &mut schema.layout {
            columns.pop()
        } else {
            None
        };
        let Some(Column::Text { levels, .. }) = last.filter(|column| column.name() == SITE_COLUMN)
        else {
            return Err(Error::config("the model was trained without `model.site_intercepts`"));
        };
        let Some(level) = levels.iter().position(|level| level == site) else {
            return Err(Error::config(format_args!(
                "the model has no site `{site}`, but these: {}",
                some_of(&levels)
            )));
        };
        let kept = schema.features - levels.len();
        let Affine { weight, bias } = &mut layers[0];
        bias.scaled_add(schema.scaling.apply(kept + level, 1.0), &weight.column(kept + level));
        *weight = weight.slice(ndarray::s![.., ..kept]).to_owned();
        schema.features = kept;
        schema.scaling.center.truncate(kept);
        schema.scaling.factor.truncate(kept);
        Self::from_stored(Stored { kind, layers, schema: schema.into() }, false)
    }

    /// Predicts for rows of numbers in the data's own units: the stored scaling is applied first.
    ///
    /// A row of the wrong width, or with a value that is not finite, is an error.
    pub fn predict(&self, rows: ArrayView2<f32>) -> Result<Predictions> {
        let mut scaled = DenseRows::zeros(rows.nrows(), self.features());
        for (index, row) in rows.outer_iter().enumerate() {
            let encoded = self.schema.encode(row, scaled.row_mut(index));
            encoded.map_err(|error| error.at(format_args!("row {index}")))?;
        }
        let table = Table::new(Rows::Dense(scaled), vec![0.0; rows.nrows()]);
        Predictions::new(&self.model, &self.params, &self.schema, &table)
    }

    /// Predicts for a data file, read and preprocessed as the training data was.
    ///
    /// The predictions are scored if the file has the target, or if `labels` names a file with it.
    pub fn predict_file(
        &self,
        path: impl AsRef<Path>,
        labels: Option<&Path>,
    ) -> Result<Predictions> {
        let path = path.as_ref();
        let unseen = meshgrad_formats::data::read_unseen(&self.schema, path, labels)?;
        // In the dense layout each sparse row would cost as much as a full one.
        let relay = matches!(unseen.table.rows, Rows::Sparse(_)) && !self.model.layers[0].sparse;
        let this = if relay { &Self::from_stored(self.stored(), true)? } else { self };
        let predictions = Predictions::new(&this.model, &this.params, &this.schema, &unseen.table)
            .map_err(|error| error.at(path.display()))?;
        let known = (0..unseen.table.len()).filter(|&row| unseen.labelled && unseen.known[row]);
        let tally = this.model.evaluate(&this.params, &unseen.table, known, None);
        Ok(predictions.scored(tally, unseen))
    }

    /// The units in each hidden layer.
    pub(crate) fn hidden(&self) -> Vec<usize> {
        self.model.layers[1..].iter().map(|layer| layer.inputs).collect()
    }

    /// Leaves out the last of three or more classes, down to those of `schema`.
    pub(crate) fn first_classes(&self, schema: Arc<Schema>) -> Self {
        let Stored { mut kind, mut layers, .. } = self.stored();
        let Affine { weight, bias } = layers.last_mut().expect("a model has a layer");
        let kept = schema.classes().len();
        if kept == 2 {
            // Two classes have one output, which is positive for the second.
            *weight = (&weight.row(1) - &weight.row(0)).insert_axis(Axis(0));
            *bias = Array1::from_elem(1, bias[1] - bias[0]);
            kind = if kind == ModelKind::Softmax { ModelKind::Logistic } else { kind };
        } else {
            weight.slice_axis_inplace(Axis(0), (..kept).into());
            bias.slice_axis_inplace(Axis(0), (..kept).into());
        }
        Self::from_stored(Stored { kind, layers, schema }, false)
            .expect("the layers fit the classes")
    }

    fn has_redundant_output(&self) -> bool {
        self.model.config.kind == ModelKind::Softmax && self.model.outputs() == 2
    }

    fn linear(&self) -> Option<Affine> {
        self.model.is_linear().then(|| self.stored().layers.remove(0))
    }

    pub(super) fn stored(&self) -> Stored {
        let affine = |layer: &Layer| {
            // Softmax sees only the difference between its outputs.
            let (outputs, folded) = (layer.outputs, self.has_redundant_output());
            let at = |output, input| self.params[layer.index(output, input)];
            let value = |output, input| {
                if folded { at(1, input) - at(0, input) } else { at(output, input) }
            };
            let outputs = if folded { 1 } else { outputs };
            Affine {
                weight: Array2::from_shape_fn((outputs, layer.inputs), |(o, i)| value(o, i)),
                bias: Array1::from_shape_fn(outputs, |output| value(output, layer.inputs)),
            }
        };
        let layers = self.model.layers.iter().map(affine).collect();
        Stored { kind: self.kind(), layers, schema: self.schema.clone() }
    }

    fn from_stored(stored: Stored, sparse: bool) -> Result<Self> {
        let Stored { kind, layers, schema } = stored;
        let hidden = layers[1..].iter().map(|layer| layer.weight.ncols()).collect();
        let regression = schema.classes().is_empty();
        let config = ModelConfig { kind, hidden, regression, ..Default::default() };
        let fits = |model: &Model| {
            let shapes = model.layers.iter().map(|layer| (layer.outputs, layer.inputs));
            shapes.eq(layers.iter().map(|layer| layer.weight.dim()))
        };
        let (features, task) = (schema.features(), schema.task());
        let model = match kind {
            ModelKind::Custom => {
                Model::custom(&config, (features, task), layers[0].weight.len() + 1, None)
            }
            _ => Model::new(&config, features, task, sparse),
        };
        let model = model.ok().filter(fits);
        let model =
            model.ok_or_else(|| file::damaged("its tensors do not fit its kind and data"))?;
        let params = model.params_of(&layers);
        Ok(Self::new(Arc::new(model), params, schema))
    }
}
