//! One run among one roster of sites: how they set it up, and how all come to the same result.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use meshgrad_base::names::some_of;
use meshgrad_base::thread::lock;
use meshgrad_formats::data;
use meshgrad_graph::Graph;
use meshgrad_learning::{Model, Params, Tangent, all_finite, exact_mean};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::message::{Message, Part, Topic};
use super::roster::{Record, Roster};
use super::router::{Router, codec};
use super::shared::{Shared, State};
use super::task::{Kind, too_few_rows};
use crate::engine::{Export, Remote};
use crate::node::{Decision, Report};
use crate::runtime::auto::Statistics;
use crate::runtime::metrics::{Evaluator, Gathered, Precision};
use crate::runtime::scenario::Scenario;
use crate::runtime::{LinkSpeed, LocalShards, Placement, RunId, SitePlace, Transport, verdict};
use crate::{
    Config, Error, ErrorKind, Metrics, NodeMetrics, Result, Snapshot, StopReason, Summary,
    TrainedModel,
};

/// A connection loses nothing, and its end is told to the node. So a node repeats itself only after
/// this long, plus a model's time on a very slow link.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(30);
const SLOW_LINK_BYTES_PER_SECOND: f64 = 1e4;
/// The time between snapshots starts at the first, and grows with the run up to the second.
const FIRST_SNAPSHOTS: Duration = Duration::from_millis(100);
const LATER_SNAPSHOTS: Duration = Duration::from_secs(10);
/// The numbers or bytes in one piece of a model.
const PIECE: usize = 1 << 18;

pub(super) struct Epoch {
    pub shared: Arc<Shared>,
    pub roster: Roster,
    pub node: u32,
    kind: Kind,
    quorum: Option<usize>,
    serial: u64,
    columns: BTreeSet<String>,
    router: OnceLock<Arc<Router>>,
    began: Instant,
    next_snapshot: Mutex<Instant>,
    /// The node's latest snapshot, from which the next epoch starts.
    pub latest: Mutex<Option<Snapshot>>,
    /// Set once another roster has taken this one's place.
    pub obsolete: AtomicBool,
    /// Whether the run ended without the others.
    alone: AtomicBool,
}

/// A site's word that it has the result.
#[derive(Serialize, Deserialize)]
pub(super) struct End {
    /// The nodes' last verdict, if they ended the run.
    decision: Option<Decision>,
    pub has_quorum: bool,
}

impl Epoch {
    pub fn new(shared: Arc<Shared>, roster: Roster, kind: Kind, quorum: Option<usize>) -> Self {
        let own = {
            let mut state = shared.state();
            // A new version is also a serial that no earlier epoch of this site has had.
            state.announce(|own| own.version += 1);
            state.records.own().clone()
        };
        Self {
            node: roster.node_of(own.key).expect("a site is in its own roster"),
            columns: roster.common_columns(),
            serial: own.version,
            shared,
            roster,
            kind,
            quorum,
            router: OnceLock::new(),
            began: Instant::now(),
            next_snapshot: Instant::now().into(),
            latest: Mutex::default(),
            obsolete: false.into(),
            alone: false.into(),
        }
    }

    /// Waits for `outcome`, unless the site is stopped or the epoch is over.
    fn wait<T>(&self, mut outcome: impl FnMut(&State) -> Option<T>) -> Result<T> {
        self.shared.wait(|state| {
            if let Some(outcome) = outcome(state) {
                return Some(Ok(outcome));
            }
            let over = state.stopped || self.obsolete.load(Relaxed);
            over.then(|| {
                Err(Error::new(ErrorKind::Stopped, "the site was stopped before it had a model"))
            })
        })
    }

    fn post(&self, topic: Topic, own: &impl Serialize) {
        let bytes = postcard::to_stdvec(own).expect("a part serializes").into();
        let site = self.roster.sites[self.node as usize].key;
        let part = Part { site, serial: self.serial, epoch: self.roster.epoch, topic, bytes };
        let frame = Message::Part(Cow::Borrowed(&part)).framed();
        self.shared.state().keep(part, &frame, None);
    }

    /// Gives every site's part, in the order of their nodes.
    pub fn trade<T: Serialize + DeserializeOwned>(&self, topic: Topic, own: &T) -> Result<Vec<T>> {
        self.post(topic, own);
        self.wait(|state| {
            let sites = self.roster.sites.iter();
            let parts: Vec<_> = sites
                .map(|site| Some((site, state.part(site.key, self.roster.epoch, topic)?)))
                .collect::<Option<_>>()?;
            let read = |(site, part): (&Record, &Part)| {
                postcard::from_bytes(&part.bytes).map_err(|_| {
                    Error::failed(format_args!("{} sent malformed figures", site.name))
                })
            };
            Some(parts.into_iter().map(read).collect())
        })?
    }

    /// Has every site `take` what the `donor`'s `offer` gives, a piece at a time.
    pub fn broadcast<T: Serialize + DeserializeOwned>(
        &self,
        donor: usize,
        offer: impl Fn(Range<usize>) -> Vec<T>,
        mut take: impl FnMut(Vec<T>),
    ) -> Result<()> {
        for number in 0.. {
            let start = number as usize * PIECE;
            let offered =
                if donor == self.node as usize { offer(start..start + PIECE) } else { Vec::new() };
            let piece = self.trade(Topic::Model(number), &offered)?.swap_remove(donor);
            let is_last = piece.len() < PIECE;
            take(piece);
            if is_last {
                break;
            }
        }
        Ok(())
    }

    /// The mean of all sites' values.
    fn mean_of_all(&self, mut mean: Params) -> Result<Params> {
        for (piece, number) in mean.make_mut().chunks_mut(PIECE).zip(0..) {
            let values = self.trade(Topic::Value(number), &Params::copy_of(piece))?;
            if !values.iter().all(|value| value.len() == piece.len() && all_finite(value)) {
                return Err(self.evaluator().diverged(self.node));
            }
            let weighted = Vec::from_iter(values.iter().map(|value| (1.0, value)));
            piece.copy_from_slice(&exact_mean(&weighted));
        }
        Ok(mean)
    }

    /// The first site's word that this epoch has its result.
    pub fn heard_end(&self, state: &State) -> Option<End> {
        let mut parts = self
            .roster
            .sites
            .iter()
            .filter_map(|site| state.part(site.key, self.roster.epoch, Topic::End));
        parts.find_map(|part| postcard::from_bytes(&part.bytes).ok())
    }

    /// A site cannot come to rest while a neighbor keeps it locked, so it says this beforehand.
    pub fn announce_leaving(&self) {
        self.post(Topic::Leaving, &());
    }

    pub fn most_are_leaving(&self) -> bool {
        let (state, Roster { sites, epoch, .. }) = (self.shared.state(), &self.roster);
        let leaves = |site: &&Record| state.part(site.key, *epoch, Topic::Leaving).is_some();
        2 * sites.iter().filter(leaves).count() > sites.len()
    }

    /// The listed sites that are not in this epoch.
    fn missing(&self, state: &State) -> Vec<String> {
        let others =
            state.view.missing.keys().chain(state.view.roster.sites.iter().map(|site| &site.key));
        let mut names: Vec<_> = others
            .filter(|&&key| self.roster.node_of(key).is_none())
            .map(|&key| state.name_of(key))
            .collect();
        names.sort();
        names
    }

    /// Whether no other site is waited for or has come, and none has restarted, since the set-up.
    fn lacks_nobody(&self, state: &State) -> bool {
        let own = &self.roster.sites;
        let is_own =
            |site: &Record| own.iter().any(|it| (it.key, it.instance) == (site.key, site.instance));
        state.view.awaited.iter().all(|&key| self.roster.node_of(key).is_some())
            && state.view.roster.sites.iter().all(is_own)
    }

    fn has_quorum(&self, present: usize, missing: usize) -> bool {
        missing == 0 || self.quorum.is_some_and(|quorum| present >= quorum)
    }

    fn evaluator(&self) -> Evaluator {
        Evaluator(self.router.get().expect("the epoch has begun").local.scenario.clone())
    }

    fn own_value(&self, own: &Report) -> Params {
        match &self.evaluator().0.hooks.host_vector {
            Some(vector) => Params::copy_of(&vector.values()),
            None => own.params.clone(),
        }
    }

    /// Comes to the result with the others, and returns this site's node as it is with that result.
    fn agree_on_result(&self, own: &Report) -> Result<Report> {
        let scenario = self.evaluator().0;
        // A site that was listed meanwhile must have its chance to join.
        let heard = self.wait(|state| match self.heard_end(state) {
            Some(end) => Some(end.decision),
            None => self.lacks_nobody(state).then_some(None),
        })?;
        let heard = heard.filter(|decision| decision.fits(&scenario));
        let decision = heard.or(own.decision.as_deref().cloned()).filter(|it| it.ending.is_some());
        let mut report = Report { decision: decision.clone().map(Arc::new), ..own.clone() };
        if decision.is_none() {
            report.params = self.mean_of_all(self.own_value(own))?;
        }
        let missing = self.missing(&self.shared.state()).len();
        self.post(
            Topic::End,
            &End { decision, has_quorum: self.has_quorum(self.roster.sites.len(), missing) },
        );
        Ok(report)
    }

    /// What the user must know of the columns and of this site's rows.
    fn warnings(&self, scenario: &Scenario) -> Vec<String> {
        let (sites, mut warnings) = (&self.roster.sites, Vec::new());
        let all: BTreeSet<_> = sites.iter().flat_map(|site| &site.columns).collect();
        for column in all.into_iter().filter(|&column| !self.columns.contains(column)) {
            let without = sites.iter().filter(|site| !site.columns.contains(column));
            let names = some_of(without.map(|site| &site.name));
            warnings.push(format!("column `{column}` is left out, since these sites lack it or hold IDs in it: {names}"));
        }
        if self.kind == Kind::Study {
            warnings.extend(too_few_rows(scenario.data.train.len(), scenario.data.features));
        }
        warnings
    }
}

impl Transport for Epoch {
    fn site(&self) -> Option<SitePlace<'_>> {
        let state = self.shared.state();
        let links = state.links.values().filter(|link| link.is_up);
        let own = data::OwnSite {
            node: self.node,
            name: &self.roster.sites[self.node as usize].name,
            columns: Some(&self.columns),
        };
        let link = links.map(|link| link.speed()).fold(LinkSpeed::default(), LinkSpeed::slowest);
        Some(SitePlace { graph: &self.roster.graph, own, link })
    }

    fn meet(&self, _: &Config, graph: &Graph) -> Result<Vec<bool>> {
        Ok((0..graph.nodes() as u32).map(|node| node == self.node).collect())
    }

    fn crossing_edges(&self, graph: &Graph) -> usize {
        graph.edge_count()
    }

    fn agree(&self, own: data::Summary) -> Result<Vec<data::Summary>> {
        self.trade(Topic::Summary, &own)
    }

    fn pool(&self, own: Statistics) -> Result<Vec<Statistics>> {
        self.trade(Topic::Statistics, &own)
    }

    fn enter(&self, scenario: &Scenario, _: Option<&[NodeMetrics]>) -> Result<Placement> {
        self.warnings(scenario).iter().for_each(|warning| log::warn!("{warning}"));
        let placement = (0..self.roster.sites.len() as u32).collect();
        Ok(Placement { placement, worker: self.node, private_rows: true, head_start: None })
    }

    fn remote(&self, scenario: &Scenario, shards: usize) -> Remote {
        // The shared state will hold the remote, by way of the router.
        let (shared, epoch) = (Arc::downgrade(&self.shared), self.roster.epoch);
        let keys: Vec<_> = self.roster.sites.iter().map(|site| site.key).collect();
        let values = scenario.codec.clone();
        let export = move |export| {
            let (Export::Envelopes(node, envelopes), Some(shared)) = (export, shared.upgrade())
            else {
                return;
            };
            let frame = Message::Envelopes { epoch, bytes: &[] }
                .framed_with(|frame| codec(&values).append(&envelopes, frame));
            if let Some(link) = shared.state().links.get_mut(&keys[node]) {
                link.send(frame);
            }
        };
        Remote {
            workers: self.roster.sites.len(),
            export: Box::new(export),
            clock_interval: u64::MAX,
            shortest_timeout: SHORTEST_TIMEOUT
                + Duration::from_secs_f64(scenario.codec.bytes as f64 / SLOW_LINK_BYTES_PER_SECOND),
            limit: 0.into(),
            missed: 0.into(),
            completed: (0..shards).map(|_| Default::default()).collect(),
            elsewhere: 0.into(),
        }
    }

    fn begin(&self, local: LocalShards) -> Result<RunId> {
        let router = self.router.get_or_init(|| Router::new(local, &self.roster, self.node).into());
        self.shared.state().router = Some(router.clone());
        self.trade(Topic::Ready, &())?;
        let mut state = self.shared.state();
        router.neighbors.iter().for_each(|neighbor| state.tell_node(neighbor.0));
        state.announce(|own| own.has_begun = true);
        Ok(RunId::from_bits(self.roster.epoch).unwrap_or_else(RunId::new))
    }

    fn snapshot_due(&self) -> bool {
        let mut next = lock(&self.next_snapshot);
        // A host's vector has no figures.
        let due = Instant::now() >= *next && self.kind != Kind::Averaging;
        if due {
            *next = Instant::now()
                + (self.began.elapsed() / 20).clamp(FIRST_SNAPSHOTS, LATER_SNAPSHOTS);
        }
        due
    }

    fn snapshot(&self, own: &Gathered, precision: Precision) -> Result<Snapshot> {
        let snapshot = self.evaluator().snapshot(own, precision)?;
        Ok(lock(&self.latest).insert(snapshot).clone())
    }

    fn share(&self, _: &Metrics) {}

    fn remote_nodes(&self) -> Vec<NodeMetrics> {
        Vec::new()
    }

    fn stop(&self) {
        // Its averages and waves must not wait for anybody.
        if let Some(router) = self.shared.state().router.take() {
            router.neighbors.iter().for_each(|neighbor| router.tell_about(neighbor.0, false));
        }
    }

    fn abandon(&self) {
        self.obsolete.store(true, Relaxed);
    }

    fn drain(&self, reason: StopReason) {
        // Until all are at rest, their averages change this node's value.
        if matches!(reason, StopReason::Updates | StopReason::TimeLimit) {
            let _ = self.trade(Topic::AtRest, &());
        }
    }

    fn conclude(&self, own: &Gathered) -> Result<Snapshot> {
        let evaluator = self.evaluator();
        let alone = self.snapshot(own, Precision::Sampled)?;
        let agreed = if self.shared.state().stopped {
            None
        } else {
            Some(self.agree_on_result(&own.reports[0]))
        };
        let report = match agreed {
            Some(Ok(report)) => report,
            Some(Err(error)) if !self.shared.state().stopped => return Err(error),
            _ => {
                self.alone.store(true, Relaxed);
                let own = &own.reports[0];
                Report { decision: None, params: self.own_value(own), ..own.clone() }
            }
        };
        if let Some(vector) = &evaluator.0.hooks.host_vector {
            let Scenario { config, problem, .. } = &*evaluator.0;
            let shape = (problem.data.features, problem.data.task);
            let whole = Model::custom(&config.model, shape, vector.len, None)?;
            let model = TrainedModel::new(whole.into(), report.params, problem.schema.clone());
            return Ok(Snapshot { model, ..alone });
        }
        let mean: Params = report.params.clone();
        let gathered = Gathered {
            reports: vec![report],
            departed: Vec::new(),
            waits: own.waits.clone(),
            ..*own
        };
        // No site has the rows to prune or judge a model that the nodes have not.
        let model = gathered.result().unwrap_or_else(|| evaluator.0.plain(&mean));
        let standing = evaluator.standing(&gathered, &mean, Precision::Final);
        let scores = evaluator.scores(&model, Precision::Final);
        let mut snapshot = evaluator.combine(model.clone(), vec![standing], &[scores], &gathered);
        verdict::apply(&mut snapshot, &model, &gathered, &|_| Tangent::default(), &evaluator.0);
        Ok(snapshot)
    }

    fn complete(&self, summary: &mut Summary) -> Result<()> {
        summary.warnings.extend(self.warnings(&self.evaluator().0));
        summary.missing_sites = self.missing(&self.shared.state());
        for (site, node) in self.roster.sites.iter().zip(0..) {
            let took_part = node == self.node || !self.alone.load(Relaxed);
            if took_part { &mut summary.sites } else { &mut summary.missing_sites }
                .push(site.name.clone());
        }
        if self.kind == Kind::Service {
            return Ok(());
        }
        let (present, missing) = (summary.sites.len(), some_of(&summary.missing_sites));
        let has_quorum = self.has_quorum(present, summary.missing_sites.len());
        summary.has_quorum = Some(has_quorum);
        if !has_quorum {
            summary.converged = Some(false);
        }
        if !summary.missing_sites.is_empty() {
            let warning = format!(
                "the model is of the rows of {} alone, and not of {missing}",
                some_of(&summary.sites)
            );
            log::warn!("{warning}");
            summary.warnings.push(warning);
        }
        Ok(())
    }

    fn leave(&self, _: Option<&Error>) {
        self.shared.state().router.take_if(|router| router.epoch == self.roster.epoch);
    }
}
