//! A trained model's parameters, carried over to other data.

use meshgrad_base::names::some_of;
use meshgrad_learning::file::Affine;
use meshgrad_learning::rows::all_finite;
use meshgrad_learning::schema::{FeatureSource, Schema};
use meshgrad_learning::{Model, ModelKind, Params};
use ndarray::{Array1, Array2, Axis};

use super::TrainedModel;
use crate::{Error, Result};

impl TrainedModel {
    /// Parameters for `model` on rows prepared by `schema`, which predict what this model does.
    /// Features and classes that are new start at zero.
    pub(crate) fn carry_over(
        &self,
        model: &Model,
        schema: &Schema,
        warnings: &mut Vec<String>,
    ) -> Result<Params> {
        let stored = self.stored();
        let (mut layers, earlier) = (stored.layers, &*stored.schema);
        if stored.kind == ModelKind::Custom || model.is_custom() {
            let fits = stored.kind == model.config.kind
                && self.parameters().len() == model.parameter_count();
            let refusal = "a custom model goes on only from a custom one of as many parameters";
            return fits.then(|| model.params_of(&layers)).ok_or_else(|| Error::input(refusal));
        }
        if earlier.classes().is_empty() != schema.classes().is_empty() {
            return Err(Error::input(format_args!(
                "it was trained with {}, and this run has {}; see `model.kind`",
                earlier.task(),
                schema.task()
            )));
        }
        let hidden: Vec<_> = layers[1..].iter().map(|layer| layer.weight.ncols()).collect();
        if !model.layers[1..].iter().map(|layer| layer.inputs).eq(hidden.iter().copied()) {
            let hidden = if hidden.is_empty() {
                String::new()
            } else {
                format!(" and `model.hidden = {hidden:?}`")
            };
            return Err(Error::input(format_args!(
                "its layers differ from this run's; set `model.kind = \"{}\"`{hidden}",
                stored.kind
            )));
        }

        let sources = schema.sources_of(earlier, warnings)?;
        layers[0] = with_inputs(&layers[0], &sources, schema.features());
        if !schema.classes().is_empty() {
            let classes = schema.classes_in(earlier);
            let kept = classes.iter().flatten().count();
            if kept == 0 {
                return Err(Error::input(format_args!(
                    "its classes ({}) are none of the data's ({})",
                    some_of(earlier.classes()),
                    some_of(schema.classes())
                )));
            }
            let gone = (0..).zip(earlier.classes()).filter(|&(at, _)| !classes.contains(&Some(at)));
            if kept < earlier.classes().len() {
                let gone = some_of(gone.map(|(_, name)| name));
                warnings.push(format!("classes that the data lacks are dropped: {gone}"));
            }
            let last = layers.last_mut().expect("a model has a layer");
            *last = with_outputs(last, stored.kind, &classes, model.outputs());
        }
        let params = model.params_of(&layers);
        if !all_finite(&params) {
            return Err(Error::input("its weights overflow on this data's scale; check the units"));
        }
        Ok(params)
    }
}

/// The same map, as a function of `features` other inputs.
fn with_inputs(layer: &Affine, sources: &[FeatureSource], features: usize) -> Affine {
    let mut weight = Array2::zeros((layer.bias.len(), features));
    let bias = Array1::from_shape_fn(layer.bias.len(), |output| {
        let mut bias = f64::from(layer.bias[output]);
        for (&old, FeatureSource { term, offset }) in layer.weight.row(output).iter().zip(sources) {
            bias += f64::from(old) * offset;
            if let &Some((feature, factor)) = term {
                weight[[output, feature]] += (f64::from(old) * factor) as f32;
            }
        }
        bias as f32
    });
    Affine { weight, bias }
}

/// The last layer for other classes, each given by its earlier index, in `outputs` outputs.
fn with_outputs(
    layer: &Affine,
    kind: ModelKind,
    classes: &[Option<u32>],
    outputs: usize,
) -> Affine {
    // Each output is a mix of the earlier ones. A single one stands for two that are opposite:
    // both margins of an SVM, or half the log-odds each.
    let (earlier, half) = (layer.bias.len(), if kind == ModelKind::Svm { 1.0 } else { 0.5 });
    let source = |class: Option<u32>| match (class, earlier) {
        (None, _) => (0, 0.0),
        (Some(class), 1) => (0, if class == 1 { half } else { -half }),
        (Some(class), _) => (class as usize, 1.0),
    };
    let mut whole =
        ndarray::concatenate![Axis(1), layer.weight, layer.bias.view().insert_axis(Axis(1))];
    // Softmax ignores what all its outputs have in common, which would decide whether a new
    // class's zero always wins or always loses.
    if kind != ModelKind::Svm && earlier > 1 && classes.contains(&None) {
        whole -= &whole.mean_axis(Axis(0)).expect("there are outputs");
    }
    let value = |output: usize, input: usize| {
        let of = |class: usize| {
            let (row, factor) = source(classes[class]);
            factor * whole[[row, input]]
        };
        if outputs == 1 { (of(1) - of(0)) / (2.0 * half) } else { of(output) }
    };
    let inputs = layer.weight.ncols();
    Affine {
        weight: Array2::from_shape_fn((outputs, inputs), |(output, input)| value(output, input)),
        bias: Array1::from_shape_fn(outputs, |output| value(output, inputs)),
    }
}
