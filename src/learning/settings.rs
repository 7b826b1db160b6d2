//! The `[model]` table.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// Hidden layers of an MLP. Plain SGD without normalization cannot train more.
const MAX_HIDDEN_LAYERS: usize = 32;

/// The family of the model and its loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ModelKind {
    /// Linear, with cross-entropy over any number of classes.
    #[default]
    Softmax,
    /// Linear, with cross-entropy over two classes.
    Logistic,
    /// Linear, with the hinge loss; one-vs-rest past two classes.
    Svm,
    /// Linear regression on half the squared error.
    Lasso,
    /// A network of fully connected ReLU layers.
    Mlp,
}

impl std::fmt::Display for ModelKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// What is trained: the objective is `mean loss + l2/2 * |w|^2 + l1 * |w|_1`, biases left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ModelConfig {
    /// The family of the model and its loss.
    pub kind: ModelKind,
    /// Weight of the L1 penalty.
    pub l1: f64,
    /// Weight of the L2 penalty.
    pub l2: f64,
    /// Units in each hidden layer of an MLP. Other kinds ignore it.
    pub hidden: Vec<usize>,
    /// Whether an MLP predicts a number rather than a class.
    pub regression: bool,
    /// How far apart the nodes start, in units of the model's outputs; 0 starts them all equal.
    pub start_spread: f64,
    /// A result folder or a model file to continue from. All nodes then start equal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_from: Option<PathBuf>,
    /// In place of the fastest kernels, to get the bits of another processor.
    #[serde(skip)]
    pub(crate) kernel: Option<super::Kernel>,
}

impl Default for ModelConfig {
    fn default() -> Self {
        Self {
            kind: ModelKind::Softmax,
            l1: 0.0,
            l2: 0.0,
            hidden: vec![64],
            regression: false,
            start_spread: 1.0,
            start_from: None,
            kernel: None,
        }
    }
}

impl ModelConfig {
    /// Whether the targets are numbers rather than classes.
    pub fn is_regression(&self) -> bool {
        self.kind == ModelKind::Lasso || (self.kind == ModelKind::Mlp && self.regression)
    }

    pub(crate) fn check(&self) -> Result<()> {
        for (key, value) in [("l1", self.l1), ("l2", self.l2), ("start_spread", self.start_spread)]
        {
            if !(0.0..=f64::from(f32::MAX)).contains(&value) {
                return Err(Error::config(format_args!(
                    "`model.{key}` is {value:?}; use a finite number that is 0 or more"
                )));
            }
        }
        if self.regression && !self.is_regression() {
            return Err(Error::config(format_args!(
                "`model.regression` is true but a {} model predicts classes; \
                 set `model.kind` to \"lasso\" or \"mlp\"",
                self.kind
            )));
        }
        let usable =
            (1..=MAX_HIDDEN_LAYERS).contains(&self.hidden.len()) && !self.hidden.contains(&0);
        if self.kind == ModelKind::Mlp && !usable {
            return Err(Error::config(format_args!(
                "`model.hidden` is {:?} but an MLP needs 1 to {MAX_HIDDEN_LAYERS} layers of at \
                 least one unit; use for example [64]",
                self.hidden
            )));
        }
        Ok(())
    }
}
