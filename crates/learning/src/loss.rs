//! The built-in losses with their slopes, and the trait for a user's own.

use ndarray::{ArrayView1, ArrayViewMut1};

use super::simd::{Isa, Kernel, Line, dispatch};
use crate::rows::{LANES, Task};
use crate::{Error, Result};
use crate::{ModelConfig, ModelKind};

/// Log-odds are cut off here. The probability lost is 4e-18, and slopes never become denormal.
const MIN_LOG_ODDS: f32 = -40.0;

/// A loss of your own on the model's raw outputs, used in place of the built-in one.
///
/// The `[model]` table still decides the number of outputs and the penalties. If `evaluate` panics
/// or writes a slope that is not finite, the step is abandoned and the parameters stay as they were.
///
/// ```
/// use meshgrad::ndarray::{ArrayView1, ArrayViewMut1};
///
/// /// Absolute error, for regression that shrugs off outliers.
/// struct Absolute;
///
/// impl meshgrad::Loss for Absolute {
///     fn evaluate(&self, outputs: ArrayView1<f32>, target: f32, mut slope: ArrayViewMut1<f32>) -> f32 {
///         slope[0] = (outputs[0] - target).signum();
///         (outputs[0] - target).abs()
///     }
/// }
/// ```
pub trait Loss: Send + Sync + 'static {
    /// Returns one row's loss, and writes its derivative by each output to `slope`, which starts as
    /// zeros. `target` is the class index, or the value in a regression.
    fn evaluate(&self, outputs: ArrayView1<f32>, target: f32, slope: ArrayViewMut1<f32>) -> f32;
}

/// So that one factory can give nodes losses of different types.
impl Loss for Box<dyn Loss> {
    fn evaluate(&self, outputs: ArrayView1<f32>, target: f32, slope: ArrayViewMut1<f32>) -> f32 {
        (**self).evaluate(outputs, target, slope)
    }
}

/// Calls a user's loss on the first `count` floats of padded rows.
pub(super) fn call(
    loss: &dyn Loss,
    outputs: &[Line],
    count: usize,
    target: f32,
    slopes: &mut [Line],
) -> f32 {
    let slopes = &mut slopes.as_flattened_mut()[..count];
    slopes.fill(0.0);
    loss.evaluate(outputs.as_flattened()[..count].into(), target, slopes.into())
}

/// A built-in loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Criterion {
    /// Cross-entropy with an output a class.
    Softmax,
    /// Cross-entropy with one output, positive for the second class.
    Logistic,
    /// The hinge loss, summed over an output a class; with two classes, one output.
    Hinge,
    /// Half the squared error.
    Squared,
    /// Half the Poisson deviance. A slope follows no rate above this, lest one step overflow.
    Poisson { largest_rate: u32 },
}

impl Criterion {
    /// The loss for a kind of model on a task, and its number of outputs.
    pub fn choose(config: &ModelConfig, task: Task) -> Result<(Self, usize)> {
        let refuse = |cause: &str| {
            Err(Error::config(format_args!("`model.kind` is \"{}\" but {cause}", config.kind)))
        };
        let classes = match task {
            Task::Regression if config.kind == ModelKind::Poisson => {
                return Ok((Self::Poisson { largest_rate: u32::MAX }, 1));
            }
            Task::Regression if config.is_regression() => return Ok((Self::Squared, 1)),
            Task::Regression => {
                return refuse(
                    "the targets are numbers; use \"lasso\", or \"mlp\" with `model.regression = true`",
                );
            }
            Task::Classes(_) if config.is_regression() => {
                return refuse(
                    "the targets are classes, not numbers to regress on; use \"softmax\"",
                );
            }
            Task::Classes(classes) => classes,
        };
        match (config.kind, classes) {
            (_, 0 | 1) => refuse("the data has fewer than two classes; check `data.target`"),
            (ModelKind::Logistic | ModelKind::Mlp, 2) => Ok((Self::Logistic, 1)),
            (ModelKind::Logistic, _) => refuse(&format!(
                "the data has {classes} classes, not two; use \"softmax\" or \"svm\""
            )),
            (ModelKind::Svm, 2) => Ok((Self::Hinge, 1)),
            (ModelKind::Svm, _) => Ok((Self::Hinge, classes)),
            _ => Ok((Self::Softmax, classes)),
        }
    }

    /// A bound on the loss's second derivative by its outputs. The hinge has none: its slope changes
    /// by 1 around a margin of 1, which gives the same scale.
    pub fn curvature(self) -> f64 {
        match self {
            Self::Softmax => 0.5,
            Self::Logistic => 0.25,
            Self::Hinge | Self::Squared | Self::Poisson { .. } => 1.0,
        }
    }

    /// One row's loss on its first `count` outputs. `spare` is as long as `outputs`.
    pub fn value(
        self,
        kernel: Kernel,
        outputs: &[Line],
        count: usize,
        target: f32,
        spare: &mut [Line],
    ) -> f64 {
        let values = &outputs.as_flattened()[..count];
        match self {
            Self::Softmax => {
                let (top, total) = dispatch!(kernel, |simd| odds(simd, outputs, count, spare));
                let own = values.get(target as usize).map_or(top + MIN_LOG_ODDS, |&own| own);
                f64::from(total.ln()) + (f64::from(top) - f64::from(own))
            }
            Self::Logistic => {
                let margin = sign(0, 1, target) * values[0];
                f64::from((-margin).max(0.0) + (-margin.abs()).exp().ln_1p())
            }
            Self::Hinge => {
                let shortfall = |(output, &value): (usize, &f32)| {
                    // Unlike `max`, `clamp` keeps a NaN.
                    f64::from(1.0 - sign(output, count, target) * value).clamp(0.0, f64::INFINITY)
                };
                values.iter().enumerate().map(shortfall).sum()
            }
            Self::Poisson { .. } => half_deviance(values[0].into(), target.into()),
            Self::Squared => 0.5 * (f64::from(values[0]) - f64::from(target)).powi(2),
        }
    }

    /// Writes `scale` times one row's slopes. Returns whether they and the outputs are finite.
    #[inline]
    pub fn slopes(
        self,
        kernel: Kernel,
        outputs: &[Line],
        count: usize,
        target: f32,
        scale: f32,
        slopes: &mut [Line],
    ) -> bool {
        let slope = |output: usize, value: f32| match self {
            Self::Logistic => sigmoid(value) - target,
            Self::Hinge => {
                let sign = sign(output, count, target);
                if sign * value < 1.0 { -sign } else { 0.0 }
            }
            Self::Squared | Self::Softmax => value - target,
            Self::Poisson { largest_rate } => {
                value.exp().min(largest_rate as f32 + target) - target
            }
        };
        if self == Self::Softmax {
            return dispatch!(kernel, |simd| softmax_slopes(
                simd, outputs, count, target, scale, slopes
            ));
        }
        let mut finite = true;
        let pairs = outputs.as_flattened()[..count].iter().zip(slopes.as_flattened_mut());
        for (output, (&value, into)) in pairs.enumerate() {
            *into = scale * slope(output, value);
            finite &= value.is_finite() & into.is_finite();
        }
        finite
    }

    /// The number that a regression's output stands for.
    #[inline]
    pub fn prediction(self, output: f32) -> f32 {
        if let Self::Poisson { .. } = self { output.exp() } else { output }
    }

    pub fn has_probabilities(self) -> bool {
        matches!(self, Self::Softmax | Self::Logistic)
    }

    /// Appends each class's probability, if the loss gives any. `spare` is as long as `outputs`.
    pub fn probabilities(
        self,
        kernel: Kernel,
        outputs: &[Line],
        count: usize,
        spare: &mut [Line],
        into: &mut Vec<f32>,
    ) {
        match self {
            Self::Softmax => {
                let (_, total) = dispatch!(kernel, |simd| odds(simd, outputs, count, spare));
                into.extend(spare.as_flattened()[..count].iter().map(|odds| odds / total));
            }
            Self::Logistic => into.extend([sigmoid(-outputs[0][0]), sigmoid(outputs[0][0])]),
            Self::Hinge | Self::Squared | Self::Poisson { .. } => {}
        }
    }
}

/// Of a `count` whose rate has the logarithm `output`.
pub(super) fn half_deviance(output: f64, count: f64) -> f64 {
    let surprise = if count > 0.0 { count * (count.ln() - output) } else { 0.0 };
    surprise - count + output.exp()
}

/// The class that raw outputs stand for; on a tie, the first.
#[inline]
pub fn predicted_class(outputs: &[f32]) -> usize {
    if let [only] = outputs {
        return usize::from(*only > 0.0);
    }
    let mut best = (0, f32::NEG_INFINITY);
    for (class, &value) in outputs.iter().enumerate() {
        best = std::hint::select_unpredictable(value > best.1, (class, value), best);
    }
    best.0
}

/// The side of zero on which one of `count` outputs belongs.
#[inline]
pub(super) fn sign(output: usize, count: usize, target: f32) -> f32 {
    let class = if count == 1 { 1 } else { output };
    if target == class as f32 { 1.0 } else { -1.0 }
}

#[inline]
fn sigmoid(log_odds: f32) -> f32 {
    1.0 / (1.0 + (-log_odds).clamp(MIN_LOG_ODDS, -MIN_LOG_ODDS).exp())
}

/// Writes `exp(output - top)` for each class, and returns the top output and the total. The total
/// is NaN unless every output is finite.
#[inline(always)]
fn odds<S: Isa>(simd: S, outputs: &[Line], classes: usize, odds: &mut [Line]) -> (f32, f32) {
    let outputs = &outputs[..classes.div_ceil(LANES)];
    let (zero, end) = (simd.splat_f32s(0.0), simd.splat_f32s(classes as u32 as f32));
    let mut top = simd.splat_f32s(f32::MIN);
    for (index, line) in outputs.iter().enumerate() {
        for part in 0..S::PARTS {
            let used = simd.less_than_f32s(simd.positions(index, part), end);
            top = simd.select_f32s(used, simd.max_f32s(top, simd.load(line, part)), top);
        }
    }
    let top = simd.reduce_max_f32s(top);
    let mut total = zero;
    for (index, (line, odds)) in outputs.iter().zip(odds).enumerate() {
        for part in 0..S::PARTS {
            let used = simd.less_than_f32s(simd.positions(index, part), end);
            let output = simd.load(line, part);
            let gap = simd.sub_f32s(output, simd.splat_f32s(top));
            let value = simd.exp(simd.max_f32s(gap, simd.splat_f32s(MIN_LOG_ODDS)));
            // Zero times an output is NaN exactly when the output is not finite.
            let value = simd.select_f32s(used, simd.fma(output, zero, value), zero);
            simd.store(odds, part, value);
            total = simd.add_f32s(total, value);
        }
    }
    (top, simd.reduce_sum_f32s(total))
}

#[inline(always)]
pub(super) fn softmax_slopes<S: Isa>(
    simd: S,
    outputs: &[Line],
    classes: usize,
    target: f32,
    scale: f32,
    slopes: &mut [Line],
) -> bool {
    let factor = scale / odds(simd, outputs, classes, slopes).1;
    for (index, line) in slopes[..classes.div_ceil(LANES)].iter_mut().enumerate() {
        for part in 0..S::PARTS {
            let own = simd.equal_f32s(simd.positions(index, part), simd.splat_f32s(target));
            let pull = simd.select_f32s(own, simd.splat_f32s(-scale), simd.splat_f32s(0.0));
            let slope = simd.fma(simd.load(line, part), simd.splat_f32s(factor), pull);
            simd.store(line, part, slope);
        }
    }
    factor.is_finite()
}
