//! A node and its envelopes as a checkpoint holds them. What follows from the settings and the
//! data is left out.

use std::collections::BTreeMap;
use std::sync::Arc;

use meshgrad_base::random::Stream;
use meshgrad_base::stored::{Bytes, Floats, each, maybe, stored};
use meshgrad_learning::{Params, StoredWeights, Weights};
use meshgrad_protocol::stored::{StoredFrame, StoredMessage, StoredProtocol};
use meshgrad_protocol::{Frame, Message, NodeId};
use serde::{Deserialize, Serialize};

use super::source::Feed;
use super::stream::StoredQueue;
use super::timeouts::Timer;
use super::{
    Adjustment, Checker, Codec, Counts, CrashPlan, Envelope, Learner, Moment, Node, OwnState,
    Packet, Payload, Problem, Sample, Stamped, Tuning, Value,
};

stored! {
    struct StoredNode {
        id: NodeId,
        neighbors: Vec<NodeId>,
        weights: StoredWeights,
        /// Before version 3, which has it in `own`.
        carry: Option<Floats>,
        vector: Option<Floats>,
        tuning: Option<StoredTuning>,
        age: f64,
        /// What its strategy, optimizer and model keep, by name.
        own: BTreeMap<String, StoredValue>,
        /// The random stream of its samples.
        draws: Option<Stream>,
        feed: Option<StoredFeed>,
        queue: Option<StoredQueue>,
        /// Its random stream, the slot that it started in, the slots drawn, and its last stretch.
        countdown: Option<(Stream, u64, u64, f32)>,
        counts: StoredCounts,
        protocol: StoredProtocol<StoredPayload>,
        timers: Vec<StoredTimer>,
        alarm: Option<u64>,
        owed_steps: u32,
        owed_averages: u32,
        waiting_since: u64,
        adjustments: Vec<StoredAdjustment>,
        crashes: Vec<StoredCrash>,
        behind: bool,
        unsettled: bool,
        down: bool,
        parked: bool,
        /// Its part in the checks.
        checker: Option<Bytes>,
    }

    struct StoredFeed {
        /// Features and target, the oldest first.
        window: Vec<(Floats, f32)>,
        brought: usize,
        seen: u64,
        square_norm_sum: f64,
        largest_square_norm: f64,
    }

    struct StoredTimer {
        peer: NodeId,
        round_trip: Option<(f32, f32)>,
        tries: u32,
        deadline: Option<u64>,
    }

    struct StoredAdjustment {
        age: Option<f64>,
        start: Option<Floats>,
        tuning: Option<StoredTuning>,
        shift: Option<Floats>,
        change: Option<Floats>,
        restart: bool,
        vector: Option<Floats>,
    }

    struct StoredTuning {
        epoch: u64,
        largest_step: f32,
        step_scale: f32,
        penalty_weight: f32,
        reference: Option<Floats>,
    }

    struct StoredCrash {
        when: Moment,
        lasts: Option<u64>,
        repeats: bool,
    }

    /// Compressed parameters stay in the wire's code, since coding them again would round them again.
    struct StoredPayload {
        values: Floats,
        coded: Bytes,
        weight: f64,
    }

    /// It has a message or a frame.
    struct StoredEnvelope {
        from: NodeId,
        to: NodeId,
        message: Option<StoredMessage<StoredPayload>>,
        frame: StoredFrame<StoredPayload>,
        sent: u64,
        echo: Option<u64>,
    }
}

/// In the order of [`Counts::save`]. Those that an older file lacks at the end are zero.
pub(crate) type StoredCounts = Vec<u64>;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoredValue {
    Count(u64),
    Number(f64),
    Floats(Floats),
    Params(Floats),
    Shares(Vec<(NodeId, u64, StoredPayload)>),
    Counts(Vec<u64>),
}

impl Node {
    pub(super) fn save(&self, problem: &Problem) -> StoredNode {
        let (state, model, codec) = (&self.state, &problem.model, &problem.codec);
        let (learner, countdown) = (&state.learner, &state.countdown);
        let mut own = OwnState::new();
        self.strategy.save(&mut own);
        learner.optimizer.save(&mut own);
        if let Some(exchange) = &learner.exchange {
            exchange.save(&mut own);
        }
        state.leases.iter().for_each(|leases| leases.save(&mut own));
        let timers =
            state.timeouts.timers.iter().map(|&Timer { peer, round_trip, tries, deadline }| {
                StoredTimer { peer, round_trip, tries, deadline }
            });
        let adjustments =
            state.adjustments.iter().flatten().map(|adjustment| adjustment.save(codec));
        StoredNode {
            id: learner.id,
            neighbors: state.neighbors.clone(),
            weights: learner.weights.save(model),
            carry: None,
            vector: learner.extra.vector.as_ref().map(|vector| model.save(vector)),
            tuning: learner.tuning.as_ref().map(|tuning| tuning.save(codec)),
            age: learner.age,
            own: own.into_iter().map(|(name, value)| (name, value.save(codec))).collect(),
            draws: Some(learner.source.draws.clone()),
            feed: learner.source.feed.as_deref().map(Feed::save),
            queue: problem.queues.get(learner.id).map(|queue| queue.save()),
            countdown: Some((
                countdown.draws.clone(),
                countdown.started,
                countdown.drawn,
                countdown.stretch,
            )),
            counts: state.counts.save(),
            protocol: self.protocol.save(&|payload| payload.save(codec)),
            timers: timers.collect(),
            alarm: state.timeouts.alarm,
            owed_steps: state.owed_steps,
            owed_averages: state.owed_averages,
            waiting_since: state.waiting_since,
            adjustments: adjustments.collect(),
            crashes: state.crash_plans.iter().map(CrashPlan::save).collect(),
            behind: state.behind,
            unsettled: state.unsettled,
            down: state.down,
            parked: state.parked,
            checker: state.checker.as_ref().map(|checker| checker.save().into()),
        }
    }

    /// `None` unless it is a node of this problem.
    pub fn load(stored: StoredNode, problem: &Problem) -> Option<Self> {
        let (model, codec) = (&problem.model, &problem.codec);
        let mut learner =
            Learner::new(stored.id, Params::default(), stored.age, Vec::new(), problem);
        let feed = maybe(stored.feed, |feed| Feed::load(feed, problem))?;
        learner.share = problem.step_weight(
            learner.id,
            learner.source.rows() + feed.as_ref().map_or(0, |feed| feed.brought),
        );
        maybe(stored.queue, |queue| problem.queues.load(stored.id, queue, problem.data.features))?;
        learner.weights = Weights::load(stored.weights, model)?;

        learner.extra.vector = maybe(stored.vector, |vector| model.load(&vector))?;
        learner.tuning = maybe(stored.tuning, |tuning| Tuning::load(tuning, codec))?;
        (learner.source.draws, learner.source.feed) = (stored.draws?, feed.map(Box::new));

        let mut node = Self::new(stored.neighbors, learner, problem);
        let Self { protocol, strategy, state } = &mut node;
        let carry = stored.carry.map(|carry| ("carry".into(), StoredValue::Params(carry)));
        let mut own = each(stored.own.into_iter().chain(carry), |(name, value)| {
            Some((name, Value::load(value, codec)?))
        })?;
        strategy.load(&mut own)?;
        state.learner.optimizer.load(&mut own)?;
        if let Some(exchange) = &mut state.learner.exchange {
            exchange.load(&mut own)?;
        }
        state.leases.iter_mut().try_for_each(|leases| leases.load(&mut own))?;
        protocol.load(stored.protocol, &|payload| Payload::load(payload, codec))?;
        let countdown = &mut state.countdown;
        (countdown.draws, countdown.started, countdown.drawn, countdown.stretch) =
            stored.countdown?;
        let timers =
            stored.timers.into_iter().map(|StoredTimer { peer, round_trip, tries, deadline }| {
                Timer { peer, round_trip, tries, deadline }
            });
        (state.timeouts.timers, state.timeouts.alarm) = (timers.collect(), stored.alarm);
        for adjustment in stored.adjustments {
            state.adjustments.get_or_insert_default().push(Adjustment::load(adjustment, problem)?);
        }
        state.counts = Counts::load(&stored.counts);
        state.crash_plans = stored.crashes.into_iter().map(CrashPlan::load).collect();
        (state.owed_steps, state.owed_averages) = (stored.owed_steps, stored.owed_averages);
        (state.behind, state.unsettled) = (stored.behind, stored.unsettled);
        (state.down, state.parked) = (stored.down, stored.parked);
        state.waiting_since = stored.waiting_since;
        if let Some(checker) = stored.checker.filter(|_| problem.checks.is_some()) {
            state.checker = Some(Checker::load(&checker, problem)?);
        }
        state.in_round = protocol.is_in_round();
        state.finished = state.has_ending() && !state.down;
        Some(node)
    }
}

impl Adjustment {
    pub fn save(&self, codec: &Codec) -> StoredAdjustment {
        let [start, shift, change, vector] = [&self.start, &self.shift, &self.change, &self.vector]
            .map(|value| Some(codec.model.save(value.as_ref()?)));
        let tuning = self.tuning.as_ref().map(|tuning| tuning.save(codec));
        StoredAdjustment {
            age: self.age,
            restart: self.restart,
            start,
            tuning,
            shift,
            change,
            vector,
        }
    }

    pub fn load(stored: StoredAdjustment, problem: &Problem) -> Option<Arc<Self>> {
        let [start, shift, change, vector] =
            [stored.start, stored.shift, stored.change, stored.vector]
                .map(|value| maybe(value, |value| problem.model.load(&value)));
        let tuning = maybe(stored.tuning, |tuning| Tuning::load(tuning, &problem.codec))?;
        let adjustment = Self {
            age: stored.age,
            start: start?,
            tuning,
            restart: stored.restart,
            shift: shift?,
            change: change?,
            vector: vector?,
        };
        adjustment.fits(problem).then(|| adjustment.into())
    }
}

impl Tuning {
    fn save(&self, codec: &Codec) -> StoredTuning {
        let Self { epoch, largest_step, step_scale, penalty_weight, .. } = *self;
        let reference = self.reference.as_ref().map(|reference| codec.model.save(reference));
        StoredTuning { epoch, largest_step, step_scale, penalty_weight, reference }
    }

    fn load(stored: StoredTuning, codec: &Codec) -> Option<Arc<Self>> {
        let StoredTuning { epoch, largest_step, step_scale, penalty_weight, reference } = stored;
        let reference =
            maybe(reference, |value| codec.model.load(&value).filter(|value| codec.admits(value)))?;
        Some(Arc::new(Self { epoch, largest_step, step_scale, penalty_weight, reference }))
    }
}

impl Value {
    fn save(self, codec: &Codec) -> StoredValue {
        match self {
            Self::Count(count) => StoredValue::Count(count),
            Self::Counts(counts) => StoredValue::Counts(counts),
            Self::Number(number) => StoredValue::Number(number),
            Self::Floats(floats) => StoredValue::Floats(Floats::of(floats)),
            Self::Params(params) => StoredValue::Params(codec.model.save(&params)),
            Self::Shares(shares) => StoredValue::Shares(
                shares
                    .iter()
                    .map(|(from, round, value)| (*from, *round, value.save(codec)))
                    .collect(),
            ),
        }
    }

    fn load(stored: StoredValue, codec: &Codec) -> Option<Self> {
        Some(match stored {
            StoredValue::Count(count) => Self::Count(count),
            StoredValue::Counts(counts) => Self::Counts(counts),
            StoredValue::Number(number) => Self::Number(number),
            StoredValue::Floats(floats) => Self::Floats(floats.values().collect()),
            StoredValue::Params(params) => Self::Params(codec.model.load(&params)?),
            StoredValue::Shares(shares) => Self::Shares(each(shares, |(from, round, value)| {
                Some((from, round, Payload::load(value, codec)?))
            })?),
        })
    }
}

impl Feed {
    fn save(&self) -> StoredFeed {
        let Self { brought, seen, square_norm_sum, largest_square_norm, .. } = *self;
        let window = self.window.iter().map(Sample::save);
        StoredFeed { window: window.collect(), brought, seen, square_norm_sum, largest_square_norm }
    }

    fn load(stored: StoredFeed, problem: &Problem) -> Option<Self> {
        let StoredFeed { window, brought, seen, square_norm_sum, largest_square_norm } = stored;
        let window = each(window, |sample| Sample::load(sample, problem.data.features))?;
        Some(Self { window, brought, seen, square_norm_sum, largest_square_norm, unscored: 0 })
    }
}

impl Counts {
    pub fn save(&self) -> StoredCounts {
        let Self {
            messages,
            bytes,
            gradient_steps,
            averages,
            conflicts,
            wait_nanos,
            lapses,
            crashes,
        } = *self;
        vec![messages, bytes, gradient_steps, averages, conflicts, wait_nanos, lapses, crashes]
    }

    pub fn load(stored: &[u64]) -> Self {
        let [messages, bytes, gradient_steps, averages, conflicts, wait_nanos, lapses, crashes] =
            std::array::from_fn(|at| stored.get(at).copied().unwrap_or(0));
        Self { messages, bytes, gradient_steps, averages, conflicts, wait_nanos, lapses, crashes }
    }
}

impl CrashPlan {
    pub fn save(&self) -> StoredCrash {
        StoredCrash { when: self.when, lasts: self.lasts, repeats: self.repeats }
    }

    pub fn load(StoredCrash { when, lasts, repeats }: StoredCrash) -> Self {
        Self { when, lasts, repeats }
    }
}

impl Payload {
    pub fn save(&self, codec: &Codec) -> StoredPayload {
        let mut stored = StoredPayload { weight: self.weight, ..StoredPayload::default() };
        if codec.is_exact() {
            stored.values = codec.model.save(&self.params);
        } else {
            stored.coded = self.params.bytes(codec.bytes as usize).to_vec().into();
        }
        stored
    }

    fn load(StoredPayload { values, coded, weight }: StoredPayload, codec: &Codec) -> Option<Self> {
        let params = if codec.is_exact() {
            codec.model.load(&values)
        } else {
            (coded.len() as u64 == codec.bytes).then(|| Params::of_bytes(&coded))
        };
        Some(Self { params: params?, weight })
    }
}

impl Envelope {
    pub fn save(&self, codec: &Codec) -> StoredEnvelope {
        let save = &|payload: &Payload| payload.save(codec);
        let addressed =
            StoredEnvelope { from: self.from, to: self.to, ..StoredEnvelope::default() };
        match &self.packet {
            Packet::Bare(message) => {
                StoredEnvelope { message: Some(message.save(save)), ..addressed }
            }
            Packet::Framed(stamped) => {
                let Stamped { ref frame, sent, echo } = **stamped;
                StoredEnvelope { frame: frame.save(save), sent, echo, ..addressed }
            }
        }
    }

    pub fn load(stored: StoredEnvelope, codec: &Codec) -> Option<Self> {
        let StoredEnvelope { from, to, message, frame, sent, echo } = stored;
        let load = &|payload| Payload::load(payload, codec);
        let packet = match message {
            Some(message) => Packet::Bare(Message::load(message, load)?),
            None => {
                Packet::Framed(Box::new(Stamped { frame: Frame::load(frame, load)?, sent, echo }))
            }
        };
        Some(Self { from, to, packet })
    }
}
