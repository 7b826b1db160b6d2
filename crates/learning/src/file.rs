//! The model file: safetensors, with class names, preprocessing and a checksum in the metadata.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use ndarray::{Array, Array1, Array2, Axis, CowArray, Dimension, IxDyn};
use safetensors::{Dtype, SafeTensors};
use serde_json::{Value, json};

use super::all_finite;
use super::wire::{f32_bytes, f32_values};
use crate::ModelKind;
use crate::schema::Schema;
use crate::{Error, Model, Params, Result};
use meshgrad_base::ErrorKind;

/// Add one when an older reader would misread the file. A model is written in the first that can
/// hold it; the second has the table encodings that version 0.1.0 lacks, and custom models.
const FORMAT_VERSIONS: [&str; 2] = ["1", "2"];

/// The one tensor of a custom model.
const CUSTOM_TENSOR: &str = "parameters";

/// One layer in the usual shape: `weight` is outputs by inputs.
pub struct Affine {
    pub weight: Array2<f32>,
    pub bias: Array1<f32>,
}

/// The contents of a model file. There is at least one layer.
pub struct Stored {
    pub kind: ModelKind,
    pub layers: Vec<Affine>,
    pub schema: Arc<Schema>,
}

impl Stored {
    fn tensors(&self) -> Vec<(String, CowArray<'_, f32, IxDyn>)> {
        if let (ModelKind::Custom, [Affine { weight, bias }]) = (self.kind, &self.layers[..]) {
            let all: Array1<f32> = weight.iter().chain(bias).copied().collect();
            return vec![(CUSTOM_TENSOR.into(), all.into_dyn().into())];
        }
        let parts = self.layers.iter().enumerate().flat_map(|(depth, Affine { weight, bias })| {
            [("weight", weight.view().into_dyn()), ("bias", bias.view().into_dyn())]
                .map(|(part, tensor)| (tensor_name(self.kind, depth, part), tensor.into()))
        });
        parts.collect()
    }

    /// The header is written here because the safetensors crate orders metadata at random.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let (mut header, mut data) = (BTreeMap::new(), Vec::new());
        for (name, tensor) in self.tensors() {
            let values = tensor.as_slice().expect("tensors are built in row order");
            if !all_finite(values) {
                let cause = "the model is not finite, so it was not written; \
                             train with a smaller `training.step_size`";
                return Err(Error::new(ErrorKind::Diverged, cause));
            }
            let span = [data.len(), data.len() + size_of_val(values)];
            header.insert(
                name,
                json!({ "data_offsets": span, "dtype": "F32", "shape": tensor.shape() }),
            );
            data.extend(f32_bytes(values));
        }
        let is_newer = self.kind == ModelKind::Custom || self.schema.is_beyond_first_rules();
        let preprocessing = serde_json::to_string(&*self.schema).map_err(Error::failed)?;
        let metadata = json!({
            "checksum": checksum(&preprocessing, &data),
            "classes": json!(self.schema.classes()).to_string(),
            "format_version": FORMAT_VERSIONS[usize::from(is_newer)],
            "kind": self.kind,
            "preprocessing": preprocessing,
        });
        header.insert("__metadata__".to_owned(), metadata);
        let mut header = Value::from_iter(header).to_string().into_bytes();
        header.resize(header.len().next_multiple_of(size_of::<u64>()), b' ');
        Ok([&(header.len() as u64).to_le_bytes()[..], &header, &data].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (header_len, header) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let entry = |key: &str| {
            let value = header.metadata().as_ref().and_then(|metadata| metadata.get(key));
            value.ok_or_else(|| damaged(format_args!("its metadata has no `{key}`")))
        };
        let version = entry("format_version")?;
        if !FORMAT_VERSIONS.contains(&version.as_str()) {
            return Err(Error::input(format_args!(
                "the model has format version {version}, but this meshgrad reads versions \
                 {}; upgrade meshgrad",
                FORMAT_VERSIONS.join(" and ")
            )));
        }
        let (preprocessing, data) =
            (entry("preprocessing")?, &bytes[size_of::<u64>() + header_len..]);
        // Whoever edits a model with another tool drops the checksum.
        if entry("checksum").is_ok_and(|stored| *stored != checksum(preprocessing, data)) {
            return Err(damaged("its checksum does not match"));
        }
        let kind = serde_json::from_value(json!(entry("kind")?)).map_err(damaged)?;
        let schema: Schema = serde_json::from_str(preprocessing).map_err(damaged)?;
        schema.check()?;

        let tensors = SafeTensors::deserialize(bytes).map_err(damaged)?;
        let layer = |depth| {
            if kind == ModelKind::Custom {
                let all: Array1<f32> = read_tensor(&tensors, CUSTOM_TENSOR)?;
                let last =
                    all.len().checked_sub(1).ok_or_else(|| damaged("it has no parameters"))?;
                let (weight, bias) = all.view().split_at(Axis(0), last);
                return Ok(Affine {
                    weight: weight.insert_axis(Axis(0)).to_owned(),
                    bias: bias.to_owned(),
                });
            }
            let weight: Array2<f32> = read_tensor(&tensors, &tensor_name(kind, depth, "weight"))?;
            let bias: Array1<f32> = read_tensor(&tensors, &tensor_name(kind, depth, "bias"))?;
            let fits = bias.len() == weight.nrows();
            fits.then_some(Affine { weight, bias })
                .ok_or_else(|| damaged("a bias has the wrong length"))
        };
        let depth = if kind == ModelKind::Mlp { tensors.len().div_ceil(2).max(1) } else { 1 };
        Ok(Self {
            kind,
            layers: (0..depth).map(layer).collect::<Result<_>>()?,
            schema: Arc::new(schema),
        })
    }
}

fn tensor_name(kind: ModelKind, depth: usize, part: &str) -> String {
    if kind == ModelKind::Mlp { format!("layers.{depth}.{part}") } else { part.to_owned() }
}

fn read_tensor<D: Dimension>(tensors: &SafeTensors, name: &str) -> Result<Array<f32, D>> {
    let tensor = tensors.tensor(name).map_err(damaged)?;
    let values = f32_values(tensor.data());
    if tensor.dtype() != Dtype::F32 || !all_finite(&values) {
        return Err(damaged(format_args!("`{name}` does not hold finite 32-bit floats")));
    }
    Array::from_shape_vec(tensor.shape(), values)
        .and_then(Array::into_dimensionality)
        .map_err(|_| damaged(format_args!("`{name}` has the shape {:?}", tensor.shape())))
}

fn checksum(preprocessing: &str, data: &[u8]) -> String {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(preprocessing.as_bytes());
    hasher.update(data);
    format!("{:08x}", hasher.finalize())
}

pub fn damaged(cause: impl Display) -> Error {
    Error::input(format_args!(
        "not a meshgrad model, or a damaged one ({cause}); copy it again or train again"
    ))
}

impl Model {
    /// Lays out `layers`, which have this model's shapes.
    pub fn params_of(&self, layers: &[Affine]) -> Params {
        let mut params = Params::zeros(self.len());
        let values = params.make_mut();
        for (layer, Affine { weight, bias }) in self.layers.iter().zip(layers) {
            let places = layer.weights().chain(layer.biases());
            places.zip(weight.iter().chain(bias)).for_each(|(index, &value)| values[index] = value);
        }
        params
    }
}
