//! A vector that the host changes while a site's node averages it, a piece at a time.
//!
//! An average only adds to the vector, and so do the host's steps. Additions commute, so a step need
//! not wait for the node's lock, and the sites' sum stays that of their steps.

use std::sync::{Arc, Mutex, MutexGuard};

use meshgrad_base::thread::lock;
use meshgrad_learning::{Params, add_difference};
use meshgrad_protocol::NodeId;

use super::exchange::{Exchange, Member, Packing, Values};
use super::{Codec, OwnState, Payload, StepError};

/// Each piece costs a round trip, so a vector is cut only into long ones, and not into many.
const SHORTEST_PIECE: usize = 1 << 19;
const MOST_PIECES: usize = 32;
/// Pieces start where the blocks of `int8` do.
const ALIGNMENT: usize = 64;

pub(crate) struct HostVector {
    values: Mutex<Vec<f32>>,
    pub len: usize,
    pub pieces: usize,
    /// The last piece may be shorter, and then travels with zeros after it.
    pub piece_len: usize,
}

impl HostVector {
    pub fn new(values: Vec<f32>) -> Self {
        let len = values.len();
        let pieces = (len / SHORTEST_PIECE).clamp(1, MOST_PIECES);
        let piece_len = len.div_ceil(pieces).next_multiple_of(ALIGNMENT).min(len);
        Self { values: values.into(), len, pieces, piece_len }
    }

    pub fn values(&self) -> MutexGuard<'_, Vec<f32>> {
        lock(&self.values)
    }

    /// Gives its memory back. It has no pieces from then on.
    pub fn clear(&self) {
        *self.values() = Vec::new();
    }

    /// Empty for a piece that there is not.
    fn piece<'a>(&self, values: &'a mut [f32], number: usize) -> &'a mut [f32] {
        values.chunks_mut(self.piece_len).nth(number).unwrap_or_default()
    }

    fn read(&self, number: usize, codec: &Codec) -> Params {
        let mut values = self.values();
        let piece = self.piece(&mut values, number);
        Params::build(codec.len(), |copy| {
            let (head, padding) = copy.split_at_mut(piece.len());
            head.copy_from_slice(piece);
            padding.fill(0.0);
        })
    }

    fn add_difference(&self, number: usize, plus: &[f32], minus: &[f32]) {
        let mut values = self.values();
        let piece = self.piece(&mut values, number);
        add_difference(piece, 1.0, &plus[..piece.len()], &minus[..piece.len()]);
    }
}

/// Averages one piece under each lock. The leader's attempt says which, and a payload's weight
/// repeats that.
pub(super) struct Piecewise {
    vector: Arc<HostVector>,
    /// The last grant, with its leader and attempt.
    granted: Option<((NodeId, u64), Payload)>,
}

impl Piecewise {
    pub fn new(vector: Arc<HostVector>) -> Self {
        Self { vector, granted: None }
    }
}

impl Exchange for Piecewise {
    fn grant(&mut self, _: Params, leader: NodeId, attempt: u64, packing: Packing) -> Payload {
        // A lock that lapses asks again for what was granted, and the host may have stepped since.
        if let Some((claim, grant)) = &self.granted
            && *claim == (leader, attempt)
        {
            return grant.clone();
        }
        let piece = attempt % self.vector.pieces as u64;
        let values = self.vector.read(piece as usize, &packing.problem.codec);
        let grant = Payload { weight: piece as f64, ..packing.pack(values) };
        self.granted = Some(((leader, attempt), grant.clone()));
        grant
    }

    fn average(
        &mut self,
        own: Member,
        granted: Values,
        commit: &mut Payload,
    ) -> Result<(), StepError> {
        let codec = &own.packing.problem.codec;
        let (mut piece, mut others) = (0, Vec::new());
        for (_, grant) in granted {
            piece = grant.weight as usize;
            others.push(codec.unpack(&grant.params).into_owned());
        }
        let mean = codec.model.mean(&self.vector.read(piece, codec), others.iter());
        *commit = Payload { weight: piece as f64, ..own.packing.pack(mean) };
        // The leader takes what its members give up, so rounding cannot change the sum.
        let mean = codec.unpack(&commit.params);
        for other in &others {
            self.vector.add_difference(piece, other, &mean);
        }
        self.granted = None;
        Ok(())
    }

    fn adopt(&mut self, own: Member, _: NodeId, commit: Payload) {
        if let Some((_, granted)) = self.granted.take() {
            self.adopt_late(own, &granted, &commit);
        }
    }

    fn adopt_late(&mut self, own: Member, granted: &Payload, commit: &Payload) {
        let [before, after] =
            [granted, commit].map(|value| own.packing.problem.codec.unpack(&value.params));
        self.vector.add_difference(granted.weight as usize, &after, &before);
    }

    /// A network that averages takes locks, so no value comes outside one.
    fn merge(&mut self, _: Member, _: Values) -> Result<(), StepError> {
        Ok(())
    }

    fn save(&self, _: &mut OwnState) {}

    fn load(&mut self, _: &mut OwnState) -> Option<()> {
        Some(())
    }
}

#[test]
fn the_pieces_cover_a_vector_once() {
    for len in [1, 100, 2 * SHORTEST_PIECE + 1, 40 * SHORTEST_PIECE - 1] {
        let vector = HostVector::new(vec![0.0; len]);
        let ones = vec![1.0; vector.piece_len];
        // One more than there are, as a faulty neighbor might name.
        for number in 0..=vector.pieces {
            vector.add_difference(number, &ones, &vec![0.0; ones.len()]);
        }
        assert!(vector.values().iter().all(|&value| value == 1.0));
        assert!((vector.pieces - 1) * vector.piece_len < len);
    }
}
