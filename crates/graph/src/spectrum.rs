//! The second largest singular value of a graph's averaging matrix, by the Lanczos method.
//!
//! Row `i` of the averaging matrix `A` holds `1 / (1 + degree)` at `i` and at its neighbors. The
//! squares of its singular values are the eigenvalues of `A'A`. The largest is found first and
//! projected out, so that a repeated one is seen twice. Only extreme eigenvalues are wanted, for
//! which Lanczos needs no reorthogonalization and so only three vectors of memory.

use std::f64::consts::PI;

use meshgrad_base::random::{Purpose, stream};
use rand::RngExt;

use super::Graph;
use super::components::Search;

/// An eigenvalue is off by at most its residual, and usually by about the square of that.
const TOLERANCE: f64 = 1e-9;
/// Nodes and edge ends times steps, for one eigenvalue: some seconds. A random regular graph of
/// 100,000 nodes converges within it.
const WORK: usize = 1_000_000_000;
/// Even the largest graph gets enough steps for two digits; a small one that has not converged by
/// the upper limit never will.
const STEPS: std::ops::RangeInclusive<usize> = 30..=20_000;
/// Convergence is tested whenever the steps have grown by this share, as a test costs a pass over
/// them.
const TEST_INTERVAL: usize = 32;

/// A figure, and whether the search for it ran to its end.
pub struct Bounded<T> {
    pub value: T,
    pub exact: bool,
}

/// The graph needs at least two nodes.
pub fn sigma2(graph: &Graph, regular: bool) -> Bounded<f64> {
    sigma2_within(graph, regular, (WORK / graph.size()).clamp(*STEPS.start(), *STEPS.end()))
}

pub fn sigma2_within(graph: &Graph, regular: bool, steps: usize) -> Bounded<f64> {
    let mut operator = Operator::new(graph);
    let mut first = vec![1.0; graph.nodes()];
    let mut exact = true;
    if !regular {
        let ritz = operator.largest(&first, steps);
        (first, exact) = (operator.eigenvector(&first, &ritz), ritz.converged);
    }
    normalize(&mut first);
    operator.excluded = first;

    let mut rng = stream(0, Purpose::Topology, 1);
    let start: Vec<f64> = (0..graph.nodes()).map(|_| rng.random_range(-1.0..1.0)).collect();
    let ritz = operator.largest(&start, steps);
    // Lanczos is slowest on long, thin graphs, where one slow wave is close to the eigenvector.
    // Both values approach the eigenvalue from below, so the larger is the better.
    let wave = if ritz.converged { 0.0 } else { operator.largest(&slow_wave(graph), 1).value };
    let square = ritz.value.max(wave);
    Bounded {
        value: if square < f64::EPSILON { 0.0 } else { square.sqrt() },
        exact: exact && ritz.converged,
    }
}

/// About how fast the slowest disagreement fades while each node leads one average of its
/// neighborhood: by the factor `exp(-rate)`. It is quick to find, and errs on the high side.
pub fn mixing_rate(graph: &Graph) -> f64 {
    const SWEEPS: usize = 30;
    // Quicker fading than this cannot be told from agreement in one sweep.
    const FASTEST: f64 = 4.0;
    let (mut wave, mut rate) = (slow_wave(graph), FASTEST);
    let level = vec![(graph.nodes() as f64).sqrt().recip(); graph.nodes()];
    for sweep in 0..=SWEEPS {
        remove(&mut wave, &level);
        let left = dot(&wave, &wave).sqrt();
        if left < (-FASTEST).exp() {
            return FASTEST;
        }
        normalize(&mut wave);
        let mut loss = 0.0;
        for node in 0..graph.nodes() {
            let members = || graph.neighbors(node as u32).iter().map(|&n| n as usize).chain([node]);
            let mean = members().map(|at| wave[at]).sum::<f64>() / members().count() as f64;
            loss += members().map(|at| (wave[at] - mean).powi(2)).sum::<f64>();
            if sweep < SWEEPS {
                members().for_each(|at| wave[at] = mean);
            }
        }
        rate = loss;
    }
    rate.min(FASTEST)
}

fn slow_wave(graph: &Graph) -> Vec<f64> {
    let search = Search::from(graph, Search::from(graph, 0).farthest());
    let length = search.hops[search.farthest() as usize].max(1);
    search
        .hops
        .iter()
        .map(|&hops| (PI * f64::from(hops.min(length)) / f64::from(length)).cos())
        .collect()
}

/// `A'A` on the vectors orthogonal to `excluded`.
struct Operator<'a> {
    graph: &'a Graph,
    /// A unit vector, or empty.
    excluded: Vec<f64>,
    scratch: Vec<f64>,
}

/// The largest eigenvalue within the span of the Lanczos vectors.
struct Ritz {
    value: f64,
    /// The share of each Lanczos vector in its eigenvector.
    weights: Vec<f64>,
    converged: bool,
}

/// The last two vectors of the three-term recurrence.
struct Lanczos {
    current: Vec<f64>,
    previous: Vec<f64>,
    coupling: f64,
}

impl<'a> Operator<'a> {
    fn new(graph: &'a Graph) -> Self {
        Self { graph, excluded: Vec::new(), scratch: vec![0.0; graph.nodes()] }
    }

    fn begin(&self, start: &[f64]) -> Lanczos {
        let mut current = start.to_vec();
        remove(&mut current, &self.excluded);
        normalize(&mut current);
        Lanczos { previous: vec![0.0; current.len()], current, coupling: 0.0 }
    }

    /// Moves on to the next vector, and returns the diagonal entry of the one it leaves.
    fn step(&mut self, lanczos: &mut Lanczos) -> f64 {
        let graph = self.graph;
        let around = |values: &[f64], node: u32| {
            graph
                .neighbors(node)
                .iter()
                .fold(values[node as usize], |sum, &other| sum + values[other as usize])
        };
        for (scaled, node) in self.scratch.iter_mut().zip(0..) {
            *scaled = around(&lanczos.current, node) / ((graph.degree(node) + 1) as f64).powi(2);
        }
        for (next, node) in lanczos.previous.iter_mut().zip(0..) {
            *next = around(&self.scratch, node) - lanczos.coupling * *next;
        }
        let diagonal = remove(&mut lanczos.previous, &lanczos.current);
        remove(&mut lanczos.previous, &self.excluded);
        lanczos.coupling = normalize(&mut lanczos.previous);
        std::mem::swap(&mut lanczos.current, &mut lanczos.previous);
        diagonal
    }

    fn largest(&mut self, start: &[f64], max_steps: usize) -> Ritz {
        let mut lanczos = self.begin(start);
        let (mut diagonal, mut couplings) = (Vec::new(), Vec::new());
        let mut next_test = 1;
        loop {
            diagonal.push(self.step(&mut lanczos));
            let steps = diagonal.len();
            if steps == next_test || steps == max_steps || lanczos.coupling < TOLERANCE {
                let (value, weights) = top_of_tridiagonal(&diagonal, &couplings);
                let converged = lanczos.coupling * weights[steps - 1] < TOLERANCE;
                if converged || steps == max_steps {
                    return Ritz { value, weights, converged };
                }
                next_test = steps + 1 + steps / TEST_INTERVAL;
            }
            couplings.push(lanczos.coupling);
        }
    }

    /// Runs the recurrence again, which is cheaper than having stored its vectors.
    fn eigenvector(&mut self, start: &[f64], ritz: &Ritz) -> Vec<f64> {
        let mut lanczos = self.begin(start);
        let mut vector = vec![0.0; start.len()];
        for weight in &ritz.weights {
            vector.iter_mut().zip(&lanczos.current).for_each(|(sum, part)| *sum += weight * part);
            self.step(&mut lanczos);
        }
        vector
    }
}

/// The largest eigenvalue of a symmetric tridiagonal matrix with positive couplings, and its unit
/// eigenvector, by bisection and inverse iteration.
fn top_of_tridiagonal(diagonal: &[f64], couplings: &[f64]) -> (f64, Vec<f64>) {
    // The pivots of `shift - matrix`, which are all positive just if the shift is above every
    // eigenvalue.
    let pivots = |shift: f64| {
        let above = std::iter::once(&0.0).chain(couplings);
        diagonal.iter().zip(above).scan(1.0, move |pivot, (entry, coupling)| {
            *pivot = shift - entry - coupling * coupling / *pivot;
            Some(*pivot)
        })
    };
    let greatest = |values: &[f64]| values.iter().copied().fold(0.0, f64::max);
    let mut low = greatest(diagonal);
    let mut high = (low + 2.0 * greatest(couplings)) * (1.0 + TOLERANCE) + f64::EPSILON;
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = (low + high) / 2.0;
        *(if pivots(middle).all(|pivot| pivot > 0.0) { &mut high } else { &mut low }) = middle;
    }

    let pivots: Vec<f64> = pivots(high).collect();
    let mut vector = vec![1.0; diagonal.len()];
    for _ in 0..2 {
        for (at, coupling) in couplings.iter().enumerate() {
            vector[at + 1] += coupling / pivots[at] * vector[at];
        }
        for at in (0..vector.len()).rev() {
            let below = couplings.get(at).map_or(0.0, |coupling| coupling * vector[at + 1]);
            vector[at] = (vector[at] + below) / pivots[at];
        }
        normalize(&mut vector);
    }
    (low, vector)
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Subtracts the part along a unit vector, and returns its length.
pub fn remove(vector: &mut [f64], unit: &[f64]) -> f64 {
    let along = dot(vector, unit);
    vector.iter_mut().zip(unit).for_each(|(entry, unit)| *entry -= along * unit);
    along
}

/// Scales to length 1, unless the length is 0, and returns the old length.
pub fn normalize(vector: &mut [f64]) -> f64 {
    let length = dot(vector, vector).sqrt();
    if length > 0.0 {
        let scale = length.recip();
        vector.iter_mut().for_each(|entry| *entry *= scale);
    }
    length
}
