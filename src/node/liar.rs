//! Nodes that attack, for `faults.liars`. A liar trains as others do, and lies in what it sends.

use meshgrad_base::random::{Purpose, stream};
use meshgrad_formats::data::Dataset;
use meshgrad_learning::rows::Task;
use meshgrad_learning::{Params, Weights, add_difference};
use meshgrad_protocol::{Message, NodeId, Screening};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::exchange::{Exchange, Member, Packing, Values};
use super::{OwnState, Payload, Problem, StepError, Value};

/// The size of `noise`, far beyond any weight on scaled rows.
const NOISE: f32 = 1e3;

/// How many standard deviations `little` lies below the mean.
const LITTLE: f32 = 1.5;

/// How many times further from the liar's own model `dissensus` puts a neighbor's.
const DISSENSUS: f32 = 3.0;

/// No lie is larger, so that an undefended run ends with a bad model and not with an overflow.
const LARGEST: f32 = 1e6;

/// What a liar does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Attack {
    /// Sends huge random values.
    Noise,
    /// Sends its model negated.
    Flip,
    /// Sends the mean of its honest neighbors, shifted down within their spread as all such liars do.
    Little,
    /// Sends each neighbor that one's own model, moved further from the others.
    Dissensus,
    /// Trains on wrong labels: each class counts as the next, and a number is mirrored about the mean.
    Labels,
    /// Claims the highest priority, keeps every lock that it gets, and grants none.
    Hold,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LiarConfig {
    pub node: NodeId,
    pub attack: Attack,
}

/// The wrong target that [`Attack::Labels`] trains on.
pub(super) fn mislabel(target: f32, data: &Dataset) -> f32 {
    match data.task {
        Task::Classes(classes) => (target + 1.0) % classes as f32,
        Task::Regression => 2.0 * data.stats.target_mean as f32 - target,
    }
}

/// Gives the stored rows of those `liars` that attack by their labels the wrong ones.
pub(crate) fn mislabel_rows(liars: &[LiarConfig], data: &mut Dataset) {
    for liar in liars.iter().filter(|liar| liar.attack == Attack::Labels) {
        for row in data.shards[liar.node as usize].clone().map(|row| row as usize) {
            data.train.targets[row] = mislabel(data.train.targets[row], data);
        }
    }
}

pub(super) struct Liar {
    id: NodeId,
    attack: Attack,
    /// How it takes in what it is sent.
    honest: Box<dyn Exchange>,
    /// The latest value from each honest neighbor, ascending, and how many values came in all.
    heard: Vec<(NodeId, u64, Payload)>,
    turns: u64,
}

impl Liar {
    pub fn new(id: NodeId, attack: Attack, honest: Box<dyn Exchange>) -> Self {
        Self { id, attack, honest, heard: Vec::new(), turns: 0 }
    }

    fn hear(&mut self, from: NodeId, value: &Payload, problem: &Problem) {
        self.turns += 1;
        match self.heard.binary_search_by_key(&from, |heard| heard.0) {
            Ok(at) => self.heard[at].2 = value.clone(),
            Err(_) if problem.settings.attack_of(from).is_some() => {}
            Err(at) => self.heard.insert(at, (from, 0, value.clone())),
        }
    }

    /// What to tell `to` in place of `own`, if anything else. It follows from the node's state
    /// alone, so that a replay tells the same.
    fn lie(&self, to: NodeId, own: &Params, problem: &Problem) -> Option<Params> {
        let (mut lie, codec) = (own.clone(), &problem.codec);
        let values = lie.make_mut();
        match self.attack {
            Attack::Labels | Attack::Hold => return None,
            Attack::Flip => values.iter_mut().for_each(|value| *value = 0.0 - *value),
            Attack::Noise => {
                let seed = problem.settings.seed.wrapping_add(self.turns);
                let mut draws =
                    stream(seed, Purpose::Lies, u64::from(self.id) << 32 | u64::from(to));
                values.fill(0.0);
                problem.model.perturb(values, || NOISE * draws.random_range(-1.0..1.0));
            }
            Attack::Dissensus => {
                let theirs = codec.unpack(&self.heard.iter().find(|heard| heard.0 == to)?.2.params);
                values.copy_from_slice(&theirs);
                add_difference(values, DISSENSUS, &theirs, own);
            }
            Attack::Little => {
                let heard: Vec<_> =
                    self.heard.iter().map(|heard| codec.unpack(&heard.2.params)).collect();
                let mean =
                    problem.model.mean(heard.first()?, heard[1..].iter().map(|value| &**value));
                values.fill(0.0);
                for other in &heard {
                    let gaps = other.iter().zip(mean.iter()).map(|(value, mean)| value - mean);
                    values.iter_mut().zip(gaps).for_each(|(sum, gap)| *sum += gap * gap);
                }
                for (value, mean) in values.iter_mut().zip(mean.iter()) {
                    *value = mean - LITTLE * (*value / heard.len() as f32).sqrt();
                }
            }
        }
        values.iter_mut().for_each(|value| *value = value.clamp(-LARGEST, LARGEST));
        Some(lie)
    }

    /// Notes the values that it can read, and gives them all back.
    fn hear_all<'v>(
        &mut self,
        values: Values<'_, 'v>,
        packing: Packing,
    ) -> Vec<(NodeId, &'v Payload)> {
        let values: Vec<_> = values.collect();
        for &(from, value) in values.iter().filter(|(_, value)| packing.matches(value)) {
            self.hear(from, value, packing.problem);
        }
        values
    }
}

impl Exchange for Liar {
    fn offer(&self, own: Params, to: NodeId, packing: Packing) -> Payload {
        packing.pack(self.lie(to, &own, packing.problem).unwrap_or(own))
    }

    fn commit_for(&self, own: &Weights, to: NodeId, commit: Payload, packing: Packing) -> Payload {
        match self.lie(to, &packing.problem.model.value(own), packing.problem) {
            Some(lie) => Payload { weight: commit.weight, ..packing.pack(lie) },
            None => commit,
        }
    }

    fn average(
        &mut self,
        own: Member,
        granted: Values,
        commit: &mut Payload,
    ) -> Result<(), StepError> {
        let granted = self.hear_all(granted, own.packing);
        self.honest.average(own, &mut granted.into_iter(), commit)
    }

    fn adopt(&mut self, own: Member, leader: NodeId, commit: Payload) {
        self.hear(leader, &commit, own.packing.problem);
        self.honest.adopt(own, leader, commit);
    }

    fn merge(&mut self, own: Member, values: Values) -> Result<(), StepError> {
        let values = self.hear_all(values, own.packing);
        self.honest.merge(own, &mut values.into_iter())
    }

    fn distrust(&self) -> Vec<(NodeId, f32)> {
        self.honest.distrust()
    }

    fn claim(&self, slot: u64) -> u64 {
        if self.attack == Attack::Hold { 0 } else { slot }
    }

    fn screen(&self, message: &Message<Payload>) -> Option<Screening> {
        let unwelcome = matches!(
            message,
            Message::Lock { .. } | Message::Grant { .. } | Message::Recall { .. }
        );
        (self.attack == Attack::Hold && unwelcome).then_some(Screening::Ignore)
    }

    fn save(&self, state: &mut OwnState) {
        self.honest.save(state);
        state.insert("heard".into(), Value::Shares(self.heard.clone()));
        state.insert("lies".into(), Value::Count(self.turns));
    }

    /// A node may have become a liar since the checkpoint.
    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        if let [Some(Value::Shares(heard)), Some(Value::Count(turns))] =
            ["heard", "lies"].map(|name| state.remove(name))
        {
            self.heard = heard;
            self.turns = turns;
        }
        self.honest.load(state)
    }
}
