//! The small network's side of the waves: each round sums the values, and then who is there.

use super::world::Context;
use crate::{Body, Members, Next, NodeId, Participant, WaveId};

/// A mistake made on purpose, which the check must find.
#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub enum Flaw {
    /// A child's sum is added twice.
    AddsTwice,
    /// An average that crosses the cut is left half counted.
    IgnoresCut,
}

#[derive(Clone, Debug, Default, Hash, PartialEq)]
pub struct Summing {
    pub neighbors: Vec<NodeId>,
    /// Waves in a round.
    pub waves: u8,
    values: i32,
    /// Four bits for each node, which count how often it is in the sum.
    counted: u16,
    /// At the starter: the waves still to come, and who was in the round's first.
    left: u8,
    first: Option<u16>,
    pub has_verdict: bool,
}

fn is_in(counted: u16, node: NodeId) -> bool {
    counted >> (4 * node) & 0xf > 0
}

impl Participant for Context<'_> {
    fn neighbors(&self) -> &[NodeId] {
        &self.world.peers[self.id as usize].summing.neighbors
    }

    fn begin_round(&mut self) -> Body {
        let summing = &mut self.own().summing;
        summing.left = summing.waves - 1;
        summing.first = None;
        Body::default()
    }

    fn contribute(&mut self, _: &Body, _: &[NodeId]) {
        let id = self.id;
        let own = self.own();
        own.summing.values = own.value;
        own.summing.counted = 1 << (4 * id);
    }

    fn add(&mut self, sum: &Body) {
        let (values, counted) = sum.split_at(4);
        for _ in 0..if self.world.flaw == Some(Flaw::AddsTwice) { 2 } else { 1 } {
            let summing = &mut self.own().summing;
            summing.values += i32::from_le_bytes(values.try_into().unwrap());
            summing.counted += u16::from_le_bytes(counted.try_into().unwrap());
        }
    }

    fn take_sum(&mut self) -> Body {
        let summing = &mut self.own().summing;
        let values = std::mem::take(&mut summing.values).to_le_bytes();
        let counted = std::mem::take(&mut summing.counted).to_le_bytes();
        [&values[..], &counted].concat().into()
    }

    fn decide(&mut self, _: WaveId, members: Members) -> Next {
        let Summing { values, counted, left, first, .. } = self.own().summing;
        let world = &mut *self.world;
        let twice = counted & 0xeeee != 0 || counted.count_ones() != members.count;
        world.miscounted |= twice || first.is_some_and(|first| first != counted);
        world.inconsistent |= members.count as usize == world.peers.len() && values != world.sum;
        self.take_sum();
        if left == 0 {
            return Next::Close(counted.to_le_bytes().to_vec().into());
        }
        self.own().summing.left -= 1;
        self.own().summing.first = Some(counted);
        Next::Ask(Body::default())
    }

    fn accept(&mut self, verdict: &Body) {
        let counted = u16::from_le_bytes(verdict[..].try_into().unwrap());
        self.world.miscounted |= !is_in(counted, self.id);
        self.own().summing.has_verdict = true;
    }

    fn count_commit(&mut self, applied: bool) {
        if self.world.flaw != Some(Flaw::IgnoresCut) {
            let own = self.own();
            own.summing.values += if applied { own.value } else { -own.value };
        }
    }
}
