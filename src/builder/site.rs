//! Starts one site of several.

use super::Builder;
use crate::site::{Task, outgoing};
use crate::{Error, Neighbor, Outgoing, Result, Site, SiteKey};

#[derive(Default)]
pub(super) struct Extras {
    key: Option<SiteKey>,
    terms: Vec<(String, String)>,
}

/// # Sites
impl Builder {
    /// The site's key, in place of the file that `peer.key` names.
    pub fn site_key(mut self, key: SiteKey) -> Self {
        self.site.key = Some(key);
        self
    }

    /// The site's neighbors, in place of `peer.neighbors`.
    pub fn neighbors(mut self, neighbors: impl IntoIterator<Item = Neighbor>) -> Self {
        self.plan.config.peer.get_or_insert_default().neighbors = neighbors.into_iter().collect();
        self
    }

    /// Something of your own that sites must agree on, as they must on their settings.
    pub fn agree_on(mut self, what: impl Into<String>, value: impl Into<String>) -> Self {
        self.site.terms.push((what.into(), value.into()));
        self
    }

    /// Starts the site that `[peer]` describes. It reads its own rows, which blocks, and does not
    /// wait for its neighbors.
    ///
    /// With [`averaging`](Self::averaging), give one row: this site's vector.
    pub fn start_site(mut self) -> Result<Site> {
        let (key, terms) = (self.site.key.take(), std::mem::take(&mut self.site.terms));
        Site::start(self.into_task()?, key, terms)
    }

    /// What this site would tell others of its rows. Nothing is sent.
    pub fn outgoing(self) -> Result<Outgoing> {
        outgoing(&self.into_task()?)
    }

    fn into_task(mut self) -> Result<Task> {
        Error::refuse([
            (
                self.plan.rank.is_some(),
                "`[peer]` links sites directly, so it does not go with NATS workers",
            ),
            (
                self.plan.listener.is_some(),
                "a site sees only its own updates, so it cannot write a trace",
            ),
        ])?;
        self.settle_stream()?;
        Task::new(self.plan.config, self.inputs, self.plan.hooks, self.plan.start)
    }
}
