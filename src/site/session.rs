//! A site's life: it waits for a roster, runs an epoch with it, and starts another whenever sites
//! come or go, until it has a result.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use meshgrad_base::names::some_of;
use meshgrad_base::setting::CountOr;
use meshgrad_base::thread::lock;
use meshgrad_learning::all_finite;
use ndarray::Array2;

use super::epoch::{End, Epoch};
use super::message::Topic;
use super::roster::Roster;
use super::shared::{Shared, State};
use super::task::{Kind, Task};
use crate::node::HostVector;
use crate::runtime::launch::{Plan, launch};
use crate::runtime::start::Start;
use crate::{Error, ErrorKind, Network, Outcome, Result, Snapshot, StopReason, TrainedModel};

/// A roster counts once it has not changed for this long, so that sites which start together set up once.
const SETTLE: Duration = Duration::from_millis(100);
/// How long a site that has the result stays for its neighbors to get it too.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Session {
    pub shared: Arc<Shared>,
    pub task: Task,
    pub work: Mutex<Work>,
}

/// What the host program and the session both reach for.
#[derive(Default)]
pub(super) struct Work {
    /// The run of the present epoch. It is absent while sites set up.
    pub run: Option<(Network, Arc<Epoch>)>,
    /// From the last epoch.
    pub model: Option<TrainedModel>,
    pub snapshot: Option<Snapshot>,
    /// Samples that came while there was no run.
    pub samples: Vec<(Vec<f32>, f32)>,
    /// Whether the sites have agreed on a start for the host's vector.
    pub has_start: bool,
    /// The host's steps in this epoch. For each, the node leads about one average of every piece.
    pub steps: u64,
    pub leaving: bool,
}

impl Work {
    /// Whether no run has begun yet.
    pub fn is_empty(&self) -> bool {
        self.run.is_none() && self.snapshot.is_none()
    }
}

/// Why an epoch's run is left.
enum Turn {
    Finished,
    Replaced,
    Stopped,
    Failed(Error),
}

impl Session {
    pub fn run(&self) -> Result<Outcome> {
        let mut used = BTreeSet::new();
        loop {
            let roster = self.shared.wait(|state| self.next_roster(state, &used))?;
            used.insert(roster.epoch);
            log::info!("setting up with {}", some_of(roster.sites.iter().map(|site| &site.name)));
            let epoch = Arc::new(Epoch::new(
                self.shared.clone(),
                roster,
                self.task.kind,
                self.task.peer.quorum,
            ));
            let outcome = self.run_epoch(&epoch);
            match outcome {
                Err(error)
                    if error.kind() == ErrorKind::Stopped && !self.shared.state().stopped => {}
                outcome => {
                    self.linger(&epoch, &outcome);
                    return outcome;
                }
            }
        }
    }

    /// Whether the sites that are there now may train without any that are not.
    fn may_train(&self, state: &State) -> bool {
        state.view.awaited.is_empty()
            || match self.task.kind {
                Kind::Study => false,
                Kind::Service => true,
                Kind::Averaging => state.view.roster.sites.iter().any(|site| site.has_begun),
            }
    }

    fn is_settled(&self, state: &State) -> bool {
        let is_first = self.task.kind == Kind::Service && !state.records.own().has_begun;
        self.may_train(state) && (is_first || state.settled_since.elapsed() >= SETTLE)
    }

    fn next_roster(&self, state: &mut State, used: &BTreeSet<u64>) -> Option<Result<Roster>> {
        if state.stopped {
            return Some(Err(Error::new(
                ErrorKind::Stopped,
                "the site was stopped before it had a model",
            )));
        } else if let Some(error) = ended_elsewhere(state, None) {
            return Some(Err(error));
        } else if !self.is_settled(state) {
            return None;
        }
        let roster = &state.view.roster;
        if !used.contains(&roster.epoch) {
            return Some(Ok(roster.clone()));
        }
        let attempt = roster.sites.iter().map(|site| site.attempt + 1).max().unwrap_or(0);
        state.announce(|own| own.attempt = attempt);
        None
    }

    /// An error of the kind `Stopped` means that the epoch was left before its end.
    fn run_epoch(&self, epoch: &Arc<Epoch>) -> Result<Outcome> {
        // Setting up blocks, so it has a thread of its own while this one watches the roster.
        let (turn, launched) = std::thread::scope(|scope| {
            let setup = scope.spawn(|| self.set_up(epoch));
            let turn = self.shared.wait(|state| self.turn(state, epoch, setup.is_finished()));
            if !matches!(turn, Turn::Finished) {
                epoch.obsolete.store(true, Relaxed);
            }
            (turn, setup.join().unwrap_or_else(|_| Err(meshgrad_base::thread::thread_lost())))
        });
        if let Turn::Failed(error) = turn {
            return Err(error);
        }
        let network = launched?;
        self.install(&network, epoch);
        let mut is_paused = false;
        let turn = loop {
            let (steps, leaving) = {
                let work = lock(&self.work);
                (work.steps, work.leaving)
            };
            if leaving {
                epoch.announce_leaving();
            } else if !is_paused && epoch.most_are_leaving() {
                // Those who have left would follow the few who go on, all the way to their own optimum.
                drop(network.pause());
                is_paused = true;
            }
            let mut first = true;
            let turn = self.shared.wait(|state| {
                self.drive(state, epoch, steps, leaving);
                let turn = self.turn(state, epoch, network.is_finished());
                (turn.is_some() || !std::mem::take(&mut first)).then_some(turn)
            });
            if let Some(turn) = turn {
                break turn;
            }
        };
        let outcome = match turn {
            Turn::Finished => network.wait().blocking(),
            Turn::Stopped => network.stop().blocking(),
            Turn::Replaced => Err(Error::new(ErrorKind::Stopped, "the roster has changed")),
            Turn::Failed(error) => Err(error),
        };
        self.uninstall(&network, epoch, &outcome);
        outcome
    }

    fn turn(&self, state: &State, epoch: &Epoch, finished: bool) -> Option<Turn> {
        let has_result = epoch.heard_end(state).is_some();
        if finished {
            Some(Turn::Finished)
        } else if state.stopped {
            Some(Turn::Stopped)
        } else if has_result {
            None
        } else if let Some(error) = ended_elsewhere(state, Some(epoch.roster.epoch)) {
            Some(Turn::Failed(error))
        } else {
            (state.view.roster.epoch != epoch.roster.epoch && self.is_settled(state))
                .then_some(Turn::Replaced)
        }
    }

    /// Holds a study while a site is missing, and ends a run that is over.
    fn drive(&self, state: &State, epoch: &Epoch, steps: u64, leaving: bool) {
        let Some(router) = &state.router else { return };
        let whole = state.view.roster.epoch == epoch.roster.epoch && state.view.awaited.is_empty();
        let pieces = self.task.hooks.host_vector.as_ref().map_or(1, |vector| vector.pieces);
        let slots_a_step = pieces as f64 / router.local.scenario.config.wake.mean();
        router.allow(match self.task.kind {
            Kind::Study if !whole => 0,
            Kind::Averaging => (steps as f64 * slots_a_step) as u64,
            Kind::Study | Kind::Service => u64::MAX,
        });
        if epoch.heard_end(state).is_some()
            && router.local.scenario.config.training.until_converged()
        {
            router.neighbors.iter().for_each(|neighbor| router.tell_about(neighbor.0, false));
            router.end(StopReason::Converged);
        } else if leaving {
            router.end(StopReason::Updates);
        }
    }

    fn set_up(&self, epoch: &Arc<Epoch>) -> Result<Network> {
        let Task { config, inputs, hooks, start, .. } = &self.task;
        let (mut config, mut hooks, mut start) = (config.clone(), hooks.clone(), start.clone());
        let sites = epoch.roster.sites.len();
        if let Some(vector) = &hooks.host_vector {
            self.agree_on_vector(epoch, vector)?;
            hooks.vectors = Some(Array2::zeros((sites, vector.piece_len)).into());
        } else if let Some(model) = self.agree_on_model(epoch)? {
            start = Start::Earlier(model);
        }
        // Each site makes its share of a budget.
        if let Some(CountOr::Count(updates)) = &mut config.training.updates {
            *updates = updates.div_ceil(sites as u64);
        }
        let supply = inputs.clone().into_supply();
        launch(Plan {
            config,
            supply,
            hooks,
            start,
            transport: Some(epoch.clone()),
            ..Plan::default()
        })
    }

    /// The site's own model from the last epoch, or else that of the first site that has one.
    fn agree_on_model(&self, epoch: &Epoch) -> Result<Option<TrainedModel>> {
        let own = lock(&self.work).model.as_ref().and_then(|model| model.to_bytes().ok());
        let has_model = epoch.trade(Topic::HasModel, &own.is_some())?;
        let mut taken = Vec::new();
        if let Some(donor) = has_model.iter().position(|&has| has)
            && has_model.contains(&false)
        {
            let offer = |range| part_of(own.as_deref().unwrap_or_default(), range);
            epoch.broadcast(donor, offer, |piece| taken.extend(piece))?;
        }
        Ok(TrainedModel::from_bytes(&own.unwrap_or(taken)).ok())
    }

    /// A site without a start takes the vector of the first that has one, or else of the first site.
    fn agree_on_vector(&self, epoch: &Epoch, vector: &HostVector) -> Result<()> {
        let has_start = lock(&self.work).has_start;
        let starts = epoch.trade(Topic::HasModel, &has_start)?;
        if !starts.contains(&false) {
            return Ok(());
        }
        let donor = starts.iter().position(|&has| has).unwrap_or(0);
        let mut taken = Vec::new();
        let take = |piece: Vec<f32>| {
            if !has_start {
                taken.extend(piece);
            }
        };
        epoch.broadcast(donor, |range| part_of(&vector.values(), range), take)?;
        if has_start {
            return Ok(());
        } else if taken.len() != vector.len || !all_finite(&taken) {
            return Err(Error::failed("another site sent a malformed start"));
        }
        *vector.values() = taken;
        Ok(())
    }

    /// Hands a new run what the host gave while there was none.
    fn install(&self, network: &Network, epoch: &Arc<Epoch>) {
        let mut work = lock(&self.work);
        for (features, target) in std::mem::take(&mut work.samples) {
            if let Err(error) = network.push_slice(epoch.node, &features, target) {
                log::warn!("a sample that came during a set-up was dropped: {error}");
            }
        }
        work.has_start = true;
        work.steps = 0;
        work.run = Some((network.clone(), epoch.clone()));
    }

    /// Keeps what the next epoch starts from.
    fn uninstall(&self, network: &Network, epoch: &Epoch, outcome: &Result<Outcome>) {
        let mut work = lock(&self.work);
        work.run = None;
        // A run that waits for the others at its end now gives up, and answers nothing more.
        epoch.obsolete.store(true, Relaxed);
        crate::runtime::Transport::stop(epoch);
        if self.task.kind == Kind::Service {
            let _ = network.flush().blocking();
        }
        let model = match outcome {
            Ok(outcome) => Some(outcome.model().clone()),
            Err(_) => network.model().blocking().ok(),
        };
        work.snapshot = lock(&epoch.latest).take().or(work.snapshot.take());
        let model = model.or_else(|| Some(work.snapshot.as_ref()?.model.clone()));
        // A service that has learned nothing takes another site's model.
        let has_learned = self.task.kind == Kind::Study
            || work.model.is_some()
            || network.scenario().queues.totals().intake.taken > 0
            || epoch.roster.sites.len() > 1;
        work.model = model.filter(|_| has_learned);
    }

    /// Stays until the neighbors have the result too, or can no longer get it from here.
    fn linger(&self, epoch: &Epoch, outcome: &Result<Outcome>) {
        let began = Instant::now();
        self.shared.wait(|state| {
            let mut linked = state
                .links
                .iter()
                .filter(|(key, link)| link.is_up && epoch.roster.node_of(**key).is_some());
            let served =
                linked.all(|(&key, _)| state.part(key, epoch.roster.epoch, Topic::End).is_some());
            (served || outcome.is_err() || state.stopped || began.elapsed() > LINGER).then_some(())
        });
    }
}

/// As much of `range` as there is.
fn part_of<T: Clone>(all: &[T], range: Range<usize>) -> Vec<T> {
    all[range.start.min(all.len())..range.end.min(all.len())].to_vec()
}

/// The error for a site that others have finished without, in an epoch other than its `own`.
fn ended_elsewhere(state: &State, own: Option<u64>) -> Option<Error> {
    let ends = state.parts.values().filter_map(|parts| parts.get(&Topic::End));
    let mut others = ends.filter(|part| Some(part.epoch) != own);
    let end = others
        .find(|part| postcard::from_bytes(&part.bytes).is_ok_and(|end: End| end.has_quorum))?;
    let name = state.name_of(end.site);
    Some(Error::failed(format_args!(
        "the study ended while this site was away; {name} has its result, and its summary names the sites"
    )))
}
