//! Newton's method from a trained model to the maximum of the likelihood. The caller sums over the
//! rows, so it can be a wave.

use ndarray::{Array1, Array2, ArrayView2, Axis, s};
use serde::{Deserialize, Serialize};

use super::{Estimate, Fit, Information, Term};
use crate::schema::{Column, Layout, Schema};
use crate::{Model, Params};

/// A term is collinear if those before it explain all but this share of it.
const COLLINEAR: f64 = 1e-10;
/// The maximum is reached when the next step is this small, in squared standard errors.
const REACHED: f64 = 1e-10;
/// A term is separated if steps this small still move its coefficient this far, twice in a row.
const FLAT: f64 = 1e-6;
const MOVING: f64 = 0.01;
const MOST_STEPS: usize = 100;

#[derive(Serialize, Deserialize)]
pub struct Newton {
    /// Where the sums are to be taken next.
    pub trial: Vec<f64>,
    /// The places in it that are fitted, the intercept's first, and those that were collinear.
    fitted: Vec<usize>,
    collinear: Vec<usize>,
    /// The best point so far, and its loss.
    best: Option<(Vec<f64>, f64)>,
    steps: usize,
    was_flat: bool,
}

impl Newton {
    /// Starts from a model for plain rows. Each text column's first level becomes its reference.
    pub fn new(model: &Model, params: &[f32], schema: &Schema) -> Self {
        let (layer, intercept) = (&model.layers[0], schema.features);
        let mut trial: Vec<_> =
            (0..=intercept).map(|input| f64::from(params[layer.index(0, input)])).collect();
        let mut fitted = Vec::from_iter([intercept].into_iter().chain(0..intercept));
        let columns =
            if let Layout::Table { columns, .. } = &schema.layout { &columns[..] } else { &[] };
        let mut first = 0;
        for column in columns {
            if let Column::Text { .. } = column {
                let reference = trial[first] * schema.scaling.factor(first);
                for (level, weight) in trial.iter_mut().enumerate().skip(first).take(column.width())
                {
                    let factor = schema.scaling.factor(level);
                    *weight = if factor == 0.0 { 0.0 } else { *weight - reference / factor };
                }
                trial[intercept] += reference;
                fitted.retain(|&place| place != first);
            }
            first += column.width();
        }
        Self { trial, fitted, collinear: Vec::new(), best: None, steps: 0, was_flat: false }
    }

    /// The trial point as a model's parameters.
    pub fn params(&self, model: &Model) -> Params {
        let mut params = Params::zeros(model.len());
        for (input, &value) in self.trial.iter().enumerate() {
            params.make_mut()[model.layers[0].index(0, input)] = value as f32;
        }
        params
    }

    /// Takes the sums at the trial point. `None` if it needs another, and otherwise the fit, unless
    /// there is none to be had.
    pub fn advance(
        &mut self,
        sums: &Information,
        model: &Model,
        schema: &Schema,
    ) -> Option<Option<Fit>> {
        self.steps += 1;
        let Some(hessian) = self.among_fitted(&sums.hessian).filter(|_| self.steps <= MOST_STEPS)
        else {
            return Some(None);
        };
        if let Some((best, loss)) = &self.best
            && (sums.loss.is_nan() || sums.loss > loss + 1e-12 * loss.abs())
        {
            self.trial
                .iter_mut()
                .zip(best)
                .for_each(|(trial, best)| *trial = (*trial + best) / 2.0);
            return None;
        }
        let inverse = match invert(hessian, if self.best.is_none() { COLLINEAR } else { 0.0 }) {
            Ok(inverse) => inverse,
            Err(dependent) if self.best.is_none() && dependent[0] > 0 => {
                for at in dependent.into_iter().rev() {
                    self.trial[self.fitted[at]] = 0.0;
                    self.collinear.push(self.fitted.remove(at));
                }
                return None;
            }
            Err(_) => return Some(None),
        };
        let gradient = Array1::from_iter(
            self.fitted.iter().map(|&place| sums.gradient.get(place).copied().unwrap_or(f64::NAN)),
        );
        let step = inverse.dot(&gradient);
        let freedom = sums.rows - self.fitted.len() as f64;
        let dispersion = if model.is_least_squares() { 2.0 * sums.loss / freedom } else { 1.0 };
        let decrement = step.dot(&gradient) / dispersion.max(f64::MIN_POSITIVE);
        let moving = step.mapv(|step| !model.is_least_squares() && step.abs() > MOVING);
        let (moves, flat) = (moving.iter().any(|&moves| moves), decrement < FLAT);
        // For least squares one step is exact, even where rounding is all that is left to fit.
        let reached =
            decrement < REACHED && !moves || model.is_least_squares() && self.best.is_some();
        if !(reached || flat && self.was_flat) {
            self.was_flat = flat && moves;
            self.best = Some((self.trial.clone(), sums.loss));
            self.fitted.iter().zip(&step).for_each(|(&place, step)| self.trial[place] -= step);
            return None;
        }

        let covariance = match self.among_fitted(&sums.scores) {
            Some(scores) => inverse.dot(&scores).dot(&inverse),
            None => inverse * dispersion,
        };
        let negative_log_likelihood = match model.is_least_squares() {
            true => {
                sums.rows / 2.0 * (1.0 + (4.0 * std::f64::consts::PI * sums.loss / sums.rows).ln())
            }
            false => sums.loss + sums.constant,
        };
        Some(Some(Fit {
            terms: self.terms(&covariance, &moving, schema),
            deviance: 2.0 * sums.loss,
            aic: 2.0 * (negative_log_likelihood + self.fitted.len() as f64),
            degrees_of_freedom: model.is_least_squares().then_some(freedom),
        }))
    }

    fn among_fitted(&self, matrix: &[f64]) -> Option<Array2<f64>> {
        let whole = ArrayView2::from_shape((self.trial.len(), self.trial.len()), matrix).ok()?;
        Some(whole.select(Axis(0), &self.fitted).select(Axis(1), &self.fitted))
    }

    /// Undoes the scaling. Each raw coefficient is a combination of the fitted ones.
    fn terms(
        &self,
        covariance: &Array2<f64>,
        separated: &Array1<bool>,
        schema: &Schema,
    ) -> Vec<Term> {
        let coefficients = Array1::from_iter(self.fitted.iter().map(|&place| self.trial[place]));
        let mut intercept = Array1::ones(self.fitted.len());
        let mut terms = Vec::new();
        for (at, &feature) in self.fitted.iter().enumerate().skip(1) {
            let (center, factor) = schema.scaling_of(feature);
            intercept[at] = -center * factor;
            let estimate = match separated[at] {
                true => Estimate::Separated,
                false => Estimate::Found {
                    value: coefficients[at] * factor,
                    std_error: covariance[[at, at]].sqrt() * factor,
                },
            };
            terms.push(Term { feature: Some(feature), estimate });
        }
        let estimate = match intercept
            .iter()
            .zip(separated)
            .any(|(&part, &separated)| part != 0.0 && separated)
        {
            true => Estimate::Separated,
            false => Estimate::Found {
                value: intercept.dot(&coefficients),
                std_error: intercept.dot(&covariance.dot(&intercept)).sqrt(),
            },
        };
        terms.push(Term { feature: None, estimate });
        terms.extend(
            self.collinear
                .iter()
                .map(|&feature| Term { feature: Some(feature), estimate: Estimate::Collinear }),
        );
        terms.sort_by_key(|term| term.feature);
        terms
    }
}

/// The inverse of a symmetric matrix, by Cholesky's factor. The error has the columns of which
/// those before them leave no more than the share `least`.
fn invert(matrix: Array2<f64>, least: f64) -> Result<Array2<f64>, Vec<usize>> {
    let size = matrix.nrows();
    let (mut lower, mut dependent) = (Array2::<f64>::zeros((size, size)), Vec::new());
    for column in 0..size {
        let rest = &matrix.slice(s![column.., column])
            - &lower.slice(s![column.., ..column]).dot(&lower.slice(s![column, ..column]));
        if rest[0] > least * matrix[[column, column]] && rest[0] > 0.0 {
            lower.slice_mut(s![column.., column]).assign(&(&rest / rest[0].sqrt()));
        } else {
            dependent.push(column);
        }
    }
    if !dependent.is_empty() {
        return Err(dependent);
    }
    let mut inverse = Array2::<f64>::eye(size);
    for row in 0..size {
        let known = lower.slice(s![row, ..row]).dot(&inverse.slice(s![..row, ..]));
        let solved = (&inverse.row(row) - &known) / lower[[row, row]];
        inverse.row_mut(row).assign(&solved);
    }
    Ok(inverse.t().dot(&inverse))
}
