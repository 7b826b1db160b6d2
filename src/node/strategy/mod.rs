//! The algorithms, a file each: what a node does on a wake, what it sends and what state it keeps.

use meshgrad_graph::Graph;
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::step::{self, Optimizer};
use super::{Aggregator, Driver, OwnState, Payload, Problem, TrainingConfig};

/// Declares each strategy's file, and makes it a value of `training.algorithm`.
macro_rules! strategies {
    ($($(#[doc = $doc:literal])* $(#[cfg($only:meta)])? $file:ident::$name:ident,)*) => {
        $($(#[cfg($only)])? mod $file;)*

        /// How nodes share what they learn.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Algorithm {
            $($(#[doc = $doc])* $(#[cfg($only)])? $name,)*
            /// `Tracking` for a linear model on stored rows, and otherwise `Neighborhood`, with the
            /// penalty and the step size chosen from the data.
            Auto,
        }

        impl Algorithm {
            /// The strategy of a node that has done nothing yet.
            pub(super) fn strategy(self) -> Box<dyn Strategy> {
                match self {
                    $($(#[cfg($only)])? Self::$name => Box::<$file::$name>::default(),)*
                    // It is replaced before any node starts.
                    Self::Auto => Self::Tracking.strategy(),
                }
            }
        }
    };
}

strategies! {
    /// A node locks all its neighbors, and they take their mean. The paper's method.
    neighborhood::Neighborhood,
    /// `Neighborhood` with a correction for each node's drift toward its own data.
    corrected::Corrected,
    /// A node locks one random neighbor, and the two take their mean (AD-PSGD).
    pairwise::Pairwise,
    /// A node sends its model to one random neighbor, which merges it. No locks (gossip learning).
    push::Push,
    /// Rounds: every node steps, waits for all its neighbors and mixes (D-PSGD).
    synchronous::Synchronous,
    /// One node holds all the data.
    centralized::Centralized,
    /// Nodes never communicate.
    local::Local,
    /// `Neighborhood` with a tracker of the whole gradient. A linear model on stored rows reaches the exact optimum.
    tracking::Tracking,
    #[doc = "For a test."] #[cfg(test)] toy::Toy,
}

impl Algorithm {
    pub(crate) fn properties(self) -> Properties {
        self.strategy().properties()
    }

    /// Whether it tracks the gradient whatever the data. `Auto` does only where it can.
    pub(crate) fn always_tracks(self) -> bool {
        self != Self::Auto && self.properties().tracks
    }
}

#[allow(clippy::derivable_impls, reason = "the macro has no place for `#[default]`")]
impl Default for Algorithm {
    fn default() -> Self {
        Self::Neighborhood
    }
}

/// What the rest of a run must know of a strategy.
#[derive(Clone, Copy)]
pub(crate) struct Properties {
    /// Whether nodes exchange parameters at all.
    pub communicates: bool,
    /// Whether each change to parameters happens under their lock, which gives updates an order.
    pub serializable: bool,
    /// Whether all nodes take equally many steps, whatever their wake rates.
    pub lockstep: bool,
    /// Whether one node holds the rows of all.
    pub pooled: bool,
    /// Whether nodes average a tracker of the gradient along with their parameters.
    pub tracks: bool,
    /// Whether nodes add a correction to their gradients, which they learn from averages.
    pub corrects: bool,
}

impl Properties {
    const LOCKING: Self = Self {
        communicates: true,
        serializable: true,
        lockstep: false,
        pooled: false,
        tracks: false,
        corrects: false,
    };
}

/// One node's part in an algorithm. The defaults are the paper's method.
pub(crate) trait Strategy: Send {
    fn properties(&self) -> Properties {
        Properties::LOCKING
    }

    /// Fills in those of its settings that the user left open.
    fn tune(&self, _training: &mut TrainingConfig, _graph: &Graph) {}

    fn optimizer(&self, _node: NodeId, problem: &Problem) -> Box<dyn Optimizer> {
        step::optimizer(problem)
    }

    /// Its merge rule, unless that is the mean, which small models need to have called directly.
    fn aggregator(&self, _problem: &Problem) -> Option<Box<dyn Aggregator>> {
        None
    }

    /// The countdown ran out, and a coin has said whether this wake is for an average.
    fn wake(&mut self, node: &mut Driver, averages: bool) {
        node.owe(averages);
        node.count_down();
    }

    /// Begins an average that the node owed. False when there is nobody to average with.
    fn average(&mut self, node: &mut Driver) -> bool {
        node.lock_neighbors()
    }

    /// Parameters came from a neighbor, outside any lock.
    fn receive(&mut self, _node: &mut Driver, _from: NodeId, _round: u64, _value: Payload) {}

    /// Does what an event other than a lock message has made possible.
    fn advance(&mut self, _node: &mut Driver) {}

    /// Whether it cannot go on without a message from this neighbor.
    fn awaits(&self, _peer: NodeId) -> bool {
        false
    }

    /// A neighbor is new or back, and may have missed messages.
    fn greet(&mut self, _node: &mut Driver, _peer: NodeId) {}

    /// Loses what a crash loses.
    fn crash(&mut self) {}

    /// Starts over from a checkpoint that has no countdowns.
    fn restart(&mut self, node: &mut Driver) {
        node.count_down();
    }

    fn save(&self, _state: &mut OwnState) {}

    /// `None` if `state` is not what [`Self::save`] writes.
    fn load(&mut self, _state: &mut OwnState) -> Option<()> {
        Some(())
    }
}
