//! The parts of a node's value, which travel together in every grant and commit.
//!
//! | Channel | Merged by | Compressed |
//! |---|---|---|
//! | Parameters | The run's rule: the mean, the host's own, or a defense | As `training.compression` says |
//! | A stream's moments | The mean | Never |
//! | Tracker | The mean | As the parameters, but never in a stream, where it is in raw units |

use std::ops::Range;

use meshgrad_learning::{Model, SharedMoments};

/// Where each lies in a value. One that a run lacks is empty.
#[derive(Clone)]
pub(crate) struct Channels {
    pub parameters: Range<usize>,
    pub moments: Range<usize>,
    pub tracker: Range<usize>,
}

impl Channels {
    /// The parameters alone.
    pub fn of(model: &Model) -> Self {
        let end = model.len();
        Self { parameters: 0..end, moments: end..end, tracker: end..end }
    }

    pub fn with_moments(self, model: &Model) -> Self {
        let end = self.moments.start + SharedMoments::vectors(model) * model.len();
        Self { moments: self.moments.start..end, tracker: end..end + self.tracker.len(), ..self }
    }

    pub fn with_tracker(self) -> Self {
        Self { tracker: self.tracker.start..self.tracker.start + self.parameters.len(), ..self }
    }
}
