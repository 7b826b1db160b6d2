//! Maximum likelihood with standard errors, for least squares, logistic and Poisson models.
//!
//! All is in `f64`, from sums over rows that can be added up across sites.

mod newton;

use meshgrad_base::stored::doubles;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayViewMut2, Axis, aview1};
use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Normal, StudentsT};
use statrs::function::gamma::ln_gamma;

use super::loss::Criterion;
use super::{Model, add_multiple};
use crate::rows::Table;
pub use newton::Newton;

/// Each wave carries the square of this many numbers.
pub const MOST_TERMS: usize = 1000;
const BLOCK_ROWS: usize = 256;

/// Sums at one point, which has a coefficient for each feature and then the intercept. Each row
/// counts as often as its weight says.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Information {
    rows: f64,
    /// Half the deviance, and what the negative log-likelihood of counts has beyond that.
    loss: f64,
    constant: f64,
    #[serde(with = "doubles")]
    gradient: Vec<f64>,
    #[serde(with = "doubles")]
    hessian: Vec<f64>,
    /// The products of each row's gradient with itself. Only for robust errors.
    #[serde(with = "doubles")]
    scores: Vec<f64>,
}

/// The result, in the data's own units.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fit {
    /// The intercept first.
    pub terms: Vec<Term>,
    pub deviance: f64,
    pub aic: f64,
    /// For least squares, whose intervals are Student's.
    degrees_of_freedom: Option<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Term {
    /// Absent for the intercept.
    pub feature: Option<usize>,
    pub estimate: Estimate,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Estimate {
    Found {
        value: f64,
        std_error: f64,
    },
    /// It is a combination of the terms before it, and was left out.
    Collinear,
    /// The likelihood grows for ever along it.
    Separated,
}

impl Information {
    pub fn add(&mut self, other: &Self) {
        self.rows += other.rows;
        self.loss += other.loss;
        self.constant += other.constant;
        for (own, theirs) in [
            (&mut self.gradient, &other.gradient),
            (&mut self.hessian, &other.hessian),
            (&mut self.scores, &other.scores),
        ] {
            own.resize(own.len().max(theirs.len()), 0.0);
            add_multiple(own, 1.0, theirs);
        }
    }
}

impl Model {
    /// Sums over `rows`. The table's weights are to be multiplied by `mean_weight`.
    pub fn information(
        &self,
        table: &Table,
        rows: std::ops::Range<u32>,
        point: &[f64],
        mean_weight: f64,
    ) -> Information {
        let (size, features) = (point.len(), Vec::from_iter(0..table.features()));
        let mut sums = Information {
            gradient: vec![0.0; size],
            hessian: vec![0.0; size * size],
            scores: vec![0.0; if self.config.robust_errors { size * size } else { 0 }],
            ..Information::default()
        };
        for rows in Vec::from_iter(rows).chunks(BLOCK_ROWS) {
            let mut block = Array2::zeros((rows.len(), size));
            let (mut bends, mut squares) = (Vec::new(), Vec::new());
            for (mut inputs, &row) in block.outer_iter_mut().zip(rows) {
                let (inputs, row) =
                    (inputs.as_slice_mut().expect("rows are contiguous"), row as usize);
                table.read(row, &features, inputs);
                inputs[size - 1] = 1.0;
                let (weight, target) =
                    (f64::from(table.weight(row)) * mean_weight, table.targets[row]);
                let output = super::dot(inputs, point) + f64::from(table.offset(row));
                let mut slope = [output];
                sums.rows += weight;
                sums.loss += weight * self.exact_loss(&mut slope, target, None);
                add_multiple(&mut sums.gradient, weight * slope[0], inputs);
                squares.push(weight * slope[0] * slope[0]);
                let count = f64::from(target);
                bends.push(
                    weight
                        * match self.criterion {
                            Criterion::Poisson { .. } => output.exp(),
                            Criterion::Logistic => 0.25 / (output / 2.0).cosh().powi(2),
                            _ => 1.0,
                        },
                );
                if matches!(self.criterion, Criterion::Poisson { .. }) && count > 0.0 {
                    sums.constant += weight * (ln_gamma(count + 1.0) - count * count.ln() + count);
                }
            }
            for (sum, factors) in [(&mut sums.hessian, bends), (&mut sums.scores, squares)] {
                if let Ok(mut sum) = ArrayViewMut2::from_shape((size, size), &mut sum[..]) {
                    let weighted = &block * &aview1(&factors).insert_axis(Axis(1));
                    general_mat_mul(1.0, &block.t(), &weighted, 1.0, &mut sum);
                }
            }
        }
        sums
    }
}

impl Fit {
    /// The two-sided p-value of an estimate over its standard error.
    pub fn p_value(&self, statistic: f64) -> f64 {
        match self.student() {
            _ if statistic.is_nan() => f64::NAN,
            Some(student) => 2.0 * student.sf(statistic.abs()),
            None => 2.0 * Normal::standard().sf(statistic.abs()),
        }
    }

    /// The standard errors that a 95% interval reaches to each side.
    pub fn reach(&self) -> f64 {
        self.student()
            .map_or(Normal::standard().inverse_cdf(0.975), |student| student.inverse_cdf(0.975))
    }

    fn student(&self) -> Option<StudentsT> {
        StudentsT::new(0.0, 1.0, self.degrees_of_freedom?).ok()
    }
}
