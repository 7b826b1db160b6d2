//! A model of some features only, and the way to and from the model of all.

use std::sync::Arc;

use super::{Model, Params};

pub struct FeatureSubset {
    /// For each feature of the narrow model, its place among all.
    pub kept: Vec<u32>,
    pub whole: Arc<Model>,
}

impl FeatureSubset {
    /// Parameters of the whole model, in which the other features have no weight.
    pub fn widen(&self, narrow: &Model, params: &[f32]) -> Params {
        let mut wide = Params::zeros(self.whole.len());
        let values = wide.make_mut();
        self.visit_places(narrow, |at, wide_at| values[wide_at] = params[at]);
        wide
    }

    pub fn narrow(&self, narrow: &Model, wide: &[f32]) -> Params {
        let mut params = Params::zeros(narrow.len());
        let values = params.make_mut();
        self.visit_places(narrow, |at, wide_at| values[at] = wide[wide_at]);
        params
    }

    /// Shows `visit` where each parameter of the narrow model lies there, and in the whole one.
    fn visit_places(&self, narrow: &Model, mut visit: impl FnMut(usize, usize)) {
        for (depth, (layer, wide)) in narrow.layers.iter().zip(&self.whole.layers).enumerate() {
            for output in 0..layer.outputs {
                for input in 0..layer.inputs {
                    let wide_input = if depth == 0 { self.kept[input] as usize } else { input };
                    visit(layer.index(output, input), wide.index(output, wide_input));
                }
                visit(layer.index(output, layer.inputs), wide.index(output, wide.inputs));
            }
        }
    }
}
