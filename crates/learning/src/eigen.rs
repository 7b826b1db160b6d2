//! Eigenvectors of a symmetric matrix, with the same bits on every processor.
//!
//! Where eigenvalues are close, a change in the last bit turns their eigenvectors a long way.
//! Workers and checkpoints must agree on them, so nothing here fuses or reorders an operation.

use ndarray::{Array2, ArrayView2};

use super::simd::{Kernel, dispatch};

/// An eigenvalue takes two or three sweeps. Only a matrix that is not finite needs this many.
const MOST_SWEEPS: usize = 100;

/// The eigenvalues, and a unit eigenvector for each as a row.
pub fn symmetric_eigen(matrix: ArrayView2<f64>) -> (Vec<f64>, Array2<f64>) {
    let size = matrix.nrows();
    let (mut diagonal, mut couplings, basis) =
        tridiagonalize(matrix.iter().copied().collect(), size);
    let mut vectors: Vec<_> =
        (0..size * size).map(|at| basis[at % size * size + at / size]).collect();
    diagonalize(&mut diagonal, &mut couplings, &mut vectors);
    (diagonal, Array2::from_shape_vec((size, size), vectors).expect("the matrix is square"))
}

/// Householder's reduction: the diagonal, the entries beside it, and the basis as columns.
fn tridiagonalize(mut matrix: Vec<f64>, size: usize) -> (Vec<f64>, Vec<f64>, Vec<f64>) {
    let (mut couplings, mut sum) = (vec![0.0; size], Vec::new());
    // Each row's tail is replaced by the unit normal of the mirror that cleared it.
    for first in 1..size {
        let (done, rest) = matrix.split_at_mut(first * size);
        let normal = &mut done[(first - 1) * size + first..];
        couplings[first - 1] = -dot(normal, normal).sqrt().copysign(normal[0]);
        normal[0] -= couplings[first - 1];
        let length = dot(normal, normal).sqrt();
        normal
            .iter_mut()
            .for_each(|value| *value = if length > 0.0 { *value / length } else { 0.0 });
        combine_rows(rest, size, normal, &mut sum);
        let along = dot(normal, &sum);
        add_multiple(&mut sum, -along, normal);
        for (at, row) in rest.chunks_exact_mut(size).enumerate() {
            add_multiple(&mut row[first..], -2.0 * normal[at], &sum);
            add_multiple(&mut row[first..], -2.0 * sum[at], normal);
        }
    }
    let mut basis = vec![0.0; size * size];
    basis.iter_mut().step_by(size + 1).for_each(|value| *value = 1.0);
    for first in (1..size).rev() {
        let normal = &matrix[(first - 1) * size + first..first * size];
        let rest = &mut basis[first * size..];
        combine_rows(rest, size, normal, &mut sum);
        for (row, weight) in rest.chunks_exact_mut(size).zip(normal) {
            add_multiple(&mut row[first..], -2.0 * weight, &sum);
        }
    }
    (matrix.into_iter().step_by(size + 1).collect(), couplings, basis)
}

/// The implicit QL method, which turns the rows of `vectors` along.
fn diagonalize(diagonal: &mut [f64], couplings: &mut [f64], vectors: &mut [f64]) {
    let size = diagonal.len();
    let largest = diagonal.iter().chain(&*couplings).fold(0.0, |most, value| value.abs().max(most));
    let length = |a: f64, b: f64| (a * a + b * b).sqrt();
    for first in 0..size {
        for _ in 0..MOST_SWEEPS {
            let splits = |&at: &usize| couplings[at].abs() <= f64::EPSILON * largest;
            let last = (first..size - 1).find(splits).unwrap_or(size - 1);
            if last == first {
                break;
            }
            // Wilkinson's shift, then a chain of rotations that chases the bulge upward.
            let ratio = (diagonal[first + 1] - diagonal[first]) / (2.0 * couplings[first]);
            let shift = couplings[first] / (ratio + length(ratio, 1.0).copysign(ratio));
            let mut pivot = diagonal[last] - diagonal[first] + shift;
            let (mut sine, mut cosine, mut moved) = (1.0, 1.0, 0.0);
            for at in (first..last).rev() {
                let (bulge, kept) = (sine * couplings[at], cosine * couplings[at]);
                let radius = length(bulge, pivot);
                couplings[at + 1] = radius;
                (sine, cosine) =
                    if radius > 0.0 { (bulge / radius, pivot / radius) } else { (0.0, 1.0) };
                let below = diagonal[at + 1] - moved;
                let turn = (diagonal[at] - below) * sine + 2.0 * cosine * kept;
                (moved, pivot) = (sine * turn, cosine * turn - kept);
                diagonal[at + 1] = below + moved;
                let (upper, lower) = vectors[at * size..][..2 * size].split_at_mut(size);
                rotate(upper, lower, sine, cosine);
            }
            diagonal[first] -= moved;
            (couplings[first], couplings[last]) = (pivot, 0.0);
        }
    }
}

/// Sums the tails of `rows`, each times its weight.
fn combine_rows(rows: &[f64], size: usize, weights: &[f64], sum: &mut Vec<f64>) {
    sum.clear();
    sum.resize(weights.len(), 0.0);
    for (row, &weight) in rows.chunks_exact(size).zip(weights) {
        add_multiple(sum, weight, &row[size - weights.len()..]);
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn add_multiple(into: &mut [f64], factor: f64, from: &[f64]) {
    dispatch!(Kernel::best(), |_simd| {
        for (into, from) in into.iter_mut().zip(from) {
            *into += factor * from;
        }
    })
}

fn rotate(upper: &mut [f64], lower: &mut [f64], sine: f64, cosine: f64) {
    dispatch!(Kernel::best(), |_simd| {
        for (upper, lower) in upper.iter_mut().zip(lower) {
            (*upper, *lower) = (cosine * *upper - sine * *lower, sine * *upper + cosine * *lower);
        }
    })
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use meshgrad_base::random::{Purpose, stream};

    #[test]
    fn the_vectors_are_orthonormal_and_give_the_matrix_back() {
        let draws = &mut stream(1, Purpose::Synthetic, 0);
        for (size, rank) in [(1, 1), (2, 2), (3, 0), (7, 7), (40, 3), (40, 60)] {
            let factor =
                Array2::from_shape_simple_fn((rank, size), || draws.random_range(-1.0..1.0));
            for ridge in [0.0, 1.0] {
                let matrix = factor.t().dot(&factor) + Array2::<f64>::eye(size) * ridge;
                let (values, vectors) = symmetric_eigen(matrix.view());
                let values = Array2::from_diag(&ndarray::Array1::from(values));
                let errors = [
                    vectors.t().dot(&values).dot(&vectors) - &matrix,
                    vectors.dot(&vectors.t()) - Array2::<f64>::eye(size),
                ];
                assert!(errors.iter().flatten().all(|error| error.abs() < 1e-11), "{size}, {rank}");
            }
        }
    }
}
