//! Sites: each process is one node, and knows only its neighbors. No other service is needed.
//!
//! [`links`] keeps the connections. Over them sites pass on records, from which each works out the
//! same [`roster`]. A [`session`] runs one [`epoch`] for each roster, and that is an ordinary run
//! whose other nodes happen to be elsewhere.

mod epoch;
mod key;
mod links;
mod message;
mod roster;
mod router;
mod session;
mod shared;
mod status;
mod task;
mod tls;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::SystemTime;

use futures_channel::oneshot;
use futures_util::FutureExt;
use meshgrad_base::thread::{self, lock, thread_lost};

use crate::node::HostVector;
use crate::{Error, ErrorKind, Neighbor, Outcome, Pending, Predictions, Result};
use key::PublicKey;
pub use key::SiteKey;
#[cfg(fuzzing)]
pub use message::receive_frames;
use roster::Record;
use session::Session;
use shared::Shared;
pub use status::{SiteLink, SiteStatus};
use task::Kind;
pub use task::Outgoing;
pub(crate) use task::{Task, outgoing};

/// A running site, from [`Builder::start_site`](crate::Builder::start_site). Clones share it, and
/// dropping the last one ends it.
#[derive(Clone)]
pub struct Site(Arc<Running>);

struct Running {
    session: Arc<Session>,
    result: futures_util::future::Shared<oneshot::Receiver<Result<Outcome>>>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.session.shared.state().stopped = true;
        self.thread.take().map(JoinHandle::join);
    }
}

impl Site {
    pub(crate) fn start(
        task: Task,
        key: Option<SiteKey>,
        agreements: Vec<(String, String)>,
    ) -> Result<Self> {
        let locate = |error| task.config.locate(error);
        let key = match (key, &task.peer.key) {
            (Some(key), _) => key,
            (None, Some(path)) => SiteKey::load(path)?,
            (None, None) => {
                return Err(locate(Error::config(
                    "`peer.key` is not set; name a file that `meshgrad key` made",
                )));
            }
        };
        let neighbors = by_key(&task.peer.neighbors, key.public_key()).map_err(locate)?;
        let (terms, columns) = task.terms(&task.summarize()?.0);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let terms = agreements.iter().fold(terms, |terms, (what, value)| terms.with(what, value));
        let record = Record::new(key.public_key(), task.peer.name.clone(), now, terms, columns);
        let shared = Arc::new(Shared::new(record, task.peer.wait.0));
        shared.state().set_neighbors(neighbors);
        let links = start_links(&shared, key, task.peer.listen.as_deref()).map_err(locate)?;

        let (kind, (tell, result)) = (task.kind, oneshot::channel());
        let session = Arc::new(Session { shared, task, work: Mutex::default() });
        let running = session.clone();
        let thread = thread::spawn("site", move || {
            let outcome = running.run();
            running.shared.state().closed = true;
            let _ = links.join();
            // The outcome has the values now. Under this lock, `step` and `read` find either the
            // vector whole or the site finished.
            let _work = lock(&running.work);
            if let Some(vector) = &running.task.hooks.host_vector {
                vector.clear();
            }
            let _ = tell.send(outcome);
        })?;
        let site =
            Self(Arc::new(Running { session, result: result.shared(), thread: Some(thread) }));
        // A service starts alone, and can predict as soon as this returns.
        while kind == Kind::Service && lock(&site.0.session.work).is_empty() {
            if site.is_finished() {
                site.wait().blocking()?;
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Ok(site)
    }

    /// Who is there, who is awaited and why, and how training stands.
    pub fn status(&self) -> SiteStatus {
        let work = lock(&self.0.session.work);
        let latest = work.run.as_ref().and_then(|(_, epoch)| lock(&epoch.latest).clone());
        let (is_running, snapshot) = (work.run.is_some(), latest.or(work.snapshot.clone()));
        drop(work);
        SiteStatus::of(&self.0.session.shared.state(), is_running, snapshot)
    }

    /// Replaces the list of neighbors. Links to those that are no longer in it end.
    pub fn set_neighbors(&self, neighbors: &[Neighbor]) -> Result<()> {
        let mut state = self.0.session.shared.state();
        let neighbors = by_key(neighbors, state.records.own)?;
        state.set_neighbors(neighbors);
        Ok(())
    }

    /// Gives a site that is [`streaming`](crate::Builder::streaming) a sample, as
    /// [`Network::push_slice`](crate::Network::push_slice) does.
    pub fn push(&self, features: &[f32], target: f32) -> Result<()> {
        let (session, mut work) = (&self.0.session, lock(&self.0.session.work));
        match &work.run {
            _ if session.task.kind != Kind::Service => {
                Err(Error::config("`push` goes with `Builder::streaming`"))
            }
            Some((network, epoch)) => network.push_slice(epoch.node, features, target),
            None if self.is_finished() => Err(stopped()),
            None if work.samples.len() >= session.task.config.stream.queue => {
                Err(Error::new(ErrorKind::Full, "the site's queue is full while sites set up"))
            }
            None => {
                work.samples.push((features.into(), target));
                Ok(())
            }
        }
    }

    /// Predicts for one row, from this site's model as it is now.
    pub fn predict(&self, row: &[f32]) -> Result<Predictions> {
        let work = lock(&self.0.session.work);
        if let Some((network, _)) = &work.run {
            return network.predict_slice(row).blocking();
        }
        let model = work.model.as_ref().or(work.snapshot.as_ref().map(|snapshot| &snapshot.model));
        let model = model.ok_or_else(|| Error::failed("the site has no model yet"))?;
        model.predict(ndarray::aview1(row).insert_axis(ndarray::Axis(0)))
    }

    /// Adds `change` to the vector of a site that is [`averaging`](crate::Builder::averaging). It never
    /// waits for a link. The sites must have agreed on a start, as [`read`](Self::read) tells.
    pub fn step(&self, change: &[f32]) -> Result<()> {
        let mut work = lock(&self.0.session.work);
        let vector = self.vector_like(change)?;
        if !work.has_start {
            return Err(Error::failed("the sites have not agreed on a start yet"));
        } else if !meshgrad_learning::all_finite(change) {
            return Err(Error::input("a step must hold only finite numbers"));
        }
        meshgrad_learning::axpy(&mut vector.values(), 1.0, change);
        work.steps += 1;
        Ok(())
    }

    /// Writes the vector, as steps and averages have made it by now. It never waits for a link.
    /// Until the sites have agreed on a start, it writes nothing and returns false.
    pub fn read(&self, into: &mut [f32]) -> Result<bool> {
        let work = lock(&self.0.session.work);
        let vector = self.vector_like(into)?;
        if work.has_start {
            into.copy_from_slice(&vector.values());
        }
        Ok(work.has_start)
    }

    fn vector_like(&self, given: &[f32]) -> Result<&HostVector> {
        let Some(vector) = &self.0.session.task.hooks.host_vector else {
            return Err(Error::config("`step` and `read` go with `Builder::averaging`"));
        };
        if self.is_finished() {
            Err(self.wait().blocking().err().unwrap_or_else(stopped))
        } else if given.len() != vector.len {
            Err(Error::input(format_args!(
                "the vector has {} numbers, not {}",
                vector.len,
                given.len()
            )))
        } else {
            Ok(vector)
        }
    }

    /// Ends a site that is averaging, once the others end too. All then have the same model.
    pub fn leave(&self) -> Pending<Outcome> {
        lock(&self.0.session.work).leaving = true;
        self.wait()
    }

    /// Ends this site now, with its own model as it is. The others miss it.
    pub fn stop(&self) -> Pending<Outcome> {
        self.0.session.shared.state().stopped = true;
        self.wait()
    }

    /// Whether [`wait`](Self::wait) would answer at once.
    pub fn is_finished(&self) -> bool {
        self.0.result.clone().now_or_never().is_some()
    }

    /// Answers when the site has its result. It keeps the site alive until then.
    pub fn wait(&self) -> Pending<Outcome> {
        let site = self.clone();
        Pending::new(async move { site.0.result.clone().await.map_err(|_| thread_lost())? })
    }
}

impl std::fmt::Debug for Site {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Site").field("name", &self.0.session.task.peer.name).finish_non_exhaustive()
    }
}

fn stopped() -> Error {
    Error::new(ErrorKind::Stopped, "the site has stopped")
}

/// Each neighbor's address, by its key.
fn by_key(neighbors: &[Neighbor], own: PublicKey) -> Result<BTreeMap<PublicKey, Option<String>>> {
    let mut found = BTreeMap::new();
    for (neighbor, place) in neighbors.iter().zip(1..) {
        let refuse = |cause: &str| {
            Err(Error::config(format_args!("`peer.neighbors` has, as number {place}, {cause}")))
        };
        // A private key put here by mistake must not be echoed.
        let Some(key) = PublicKey::parse(&neighbor.key) else {
            return refuse("no public key; use what `meshgrad key` prints at that site");
        };
        let port = |address: &str| address.rsplit_once(':')?.1.parse::<u16>().ok();
        if key == own {
            return refuse("this site's own key");
        } else if neighbor.address.as_deref().is_some_and(|address| port(address).is_none()) {
            return refuse("an address that is not like `host:7400`");
        } else if found.insert(key, neighbor.address.clone()).is_some() {
            return refuse("a key for the second time");
        }
    }
    Ok(found)
}

fn start_links(shared: &Arc<Shared>, key: SiteKey, listen: Option<&str>) -> Result<JoinHandle<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime
        .map_err(|cause| Error::failed(format_args!("cannot start the site's links: {cause}")))?;
    let bind = |address: &str| {
        let _context = runtime.enter();
        let bound = std::net::TcpListener::bind(address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            tokio::net::TcpListener::from_std(listener)
        });
        bound.map_err(|cause| {
            Error::config(format_args!(
                "`peer.listen` is {address:?}, where this site cannot listen: {cause}"
            ))
        })
    };
    let listener = match listen.map(bind).transpose() {
        Ok(listener) => listener,
        Err(error) => {
            runtime.shutdown_background();
            return Err(error);
        }
    };
    let shared = shared.clone();
    thread::spawn("links", move || {
        runtime.block_on(links::run(shared, key, listener));
        // A name lookup that hangs must not hold up the end.
        runtime.shutdown_background();
    })
}
