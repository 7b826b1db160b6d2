//! How a node merges its neighbors' values with its own.

use meshgrad_learning::Kernel;

/// A merge rule. The built-in ones implement it too, and
/// [`Builder::aggregator`](crate::Builder::aggregator) takes one of your own.
///
/// A value is a node's parameters in an order of meshgrad's choice, padded with zeros. The order is
/// the same at every node, so rules that work by coordinate or by distance need not know it.
///
/// ```
/// use meshgrad::{Aggregator, Offer};
///
/// /// Takes the middle of each coordinate's range.
/// struct Midrange;
///
/// impl Aggregator for Midrange {
///     fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
///         let others: Vec<_> = others.collect();
///         for (at, merged) in merged.iter_mut().enumerate() {
///             let values = others.iter().map(|other| other.values[at]);
///             *merged = values.clone().fold(own[at], f32::min).midpoint(values.fold(own[at], f32::max));
///         }
///     }
/// }
/// ```
pub trait Aggregator: Send + 'static {
    /// Overwrites all of `merged` with the value that takes the place of `own`. Under locks, the
    /// leader of an average calls this, and every member adopts the result.
    fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]);
}

/// A neighbor's value, as an [`Aggregator`] gets it.
#[derive(Clone, Copy, Debug)]
pub struct Offer<'a> {
    /// The neighbor.
    pub node: u32,
    /// As long as the node's own value.
    pub values: &'a [f32],
    /// See [`Payload::weight`](super::Payload::weight).
    pub(super) weight: f32,
}

/// Counts all values equally, which keeps their sum.
pub(crate) struct Mean(pub Kernel);

impl Aggregator for Mean {
    fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
        self.0.mean(own, others.map(|other| other.values), merged);
    }
}
