//! The calls of a network that averages vectors and learns nothing.

use meshgrad_learning::Params;

use super::Network;
use crate::Error;
use crate::node::Input;
use crate::runtime::Pending;
use crate::runtime::supervisor::Request;

/// # Vectors
///
/// For a network that was set up with [`Builder::averaging`](crate::Builder::averaging).
impl Network {
    /// Replaces the vector of `node`, as soon as that is in no average. Every estimate then moves
    /// to the new mean.
    pub fn set_vector(&self, node: u32, vector: &[f32]) -> Pending<()> {
        let Some(width) = self.scenario().hooks.vectors.as_ref().map(|all| all.ncols()) else {
            return Pending::ready(Err(Error::config(
                "this network learns a model; `set_vector` goes with `Builder::averaging`",
            )));
        };
        if vector.len() != width || !meshgrad_learning::all_finite(vector) {
            return Pending::ready(Err(Error::input(format_args!(
                "the vector for node {node} must hold {width} finite numbers"
            ))));
        }
        let input = Input::Vector(Params::copy_of(vector));
        self.ask(|reply| Request::Input(node, input, reply))
    }

    /// What `node` now takes the mean of all vectors to be.
    pub fn estimate(&self, node: u32) -> Pending<Vec<f32>> {
        let model = self.node_model(node);
        Pending::new(async move { Ok(model.await?.parameters()) })
    }
}
