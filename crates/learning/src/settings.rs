//! The `[model]` table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use meshgrad_base::setting::{require, require_positive};
use meshgrad_base::stored::is_default;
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
    /// A [`Model`](crate::Model) of the host program's own.
    Custom,
    /// Regression on counts, with the logarithm as its link.
    Poisson,
}

impl std::fmt::Display for ModelKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    rename_all = "snake_case",
    expecting = "expected \"balanced\", or a weight for each class, such as { yes = 10, no = 1 }"
)]
pub enum ClassWeight {
    /// All classes count equally, and the mean row once.
    Balanced,
    /// By name. A class that is not named has weight 1.
    #[serde(untagged)]
    Each(BTreeMap<String, f64>),
}

impl ClassWeight {
    /// The weight of each of `classes`, which have so many `rows`.
    pub fn of(&self, classes: &[String], rows: &[f64]) -> Result<Vec<f32>> {
        let (key, all) = ("model.class_weight", rows.iter().sum::<f64>());
        let Self::Each(named) = self else {
            require(
                all > 0.0,
                key,
                "\"balanced\" but no rows are stored",
                "a weight for each class",
            )?;
            let each = all / rows.iter().filter(|&&rows| rows > 0.0).count() as f64;
            return Ok(rows.iter().map(|&rows| (each / rows.max(1.0)) as f32).collect());
        };
        for name in named.keys() {
            let known =
                format_args!("the data's classes: {}", classes[..classes.len().min(12)].join(", "));
            require(classes.contains(name), key, format_args!("given for `{name}`"), known)?;
        }
        Ok(classes
            .iter()
            .map(|class| named.get(class).map_or(1.0, |&weight| weight as f32))
            .collect())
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
    /// How much a row of each class counts.
    pub class_weight: Option<ClassWeight>,
    /// Whether the run ends with standard errors, and whether those are the sandwich estimate.
    #[serde(skip_serializing_if = "is_default")]
    pub inference: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub robust_errors: bool,
    /// Whether each site has an intercept of its own.
    #[serde(skip_serializing_if = "is_default")]
    pub site_intercepts: bool,
    /// In place of the fastest kernels, to get the bits of another processor.
    #[serde(skip)]
    pub kernel: Option<super::Kernel>,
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
            class_weight: None,
            inference: false,
            robust_errors: false,
            site_intercepts: false,
        }
    }
}

impl ModelConfig {
    /// Whether the targets are numbers rather than classes.
    pub fn is_regression(&self) -> bool {
        matches!(self.kind, ModelKind::Lasso | ModelKind::Poisson)
            || (matches!(self.kind, ModelKind::Mlp | ModelKind::Custom) && self.regression)
    }

    pub fn check(&self) -> Result<()> {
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
        let weighted = self.class_weight.is_some() && self.is_regression();
        require(!weighted, "model.class_weight", "set but the target is a number", "a classifier")?;
        if let Some(ClassWeight::Each(named)) = &self.class_weight {
            named
                .values()
                .try_for_each(|&weight| require_positive("model.class_weight", weight))?;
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
