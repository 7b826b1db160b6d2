//! Who is in a study, from the records that sites pass on, as in link-state routing. It has no
//! clock or socket.

use std::collections::{BTreeMap, BTreeSet};

use meshgrad_graph::Graph;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::key::PublicKey;
use crate::config::{LONGEST_SITE_NAME, Terms};

/// What a site says of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub key: PublicKey,
    /// A greater one replaces a lesser.
    pub version: u64,
    pub name: String,
    /// Tells one process from the next, which may have other rows.
    pub instance: u64,
    /// Raised to have all set up again, though they are the same as in an earlier epoch.
    pub attempt: u64,
    pub terms: Terms,
    pub columns: BTreeSet<String>,
    /// The neighbors that it lists, and those of them that it is connected to.
    pub lists: BTreeSet<PublicKey>,
    pub linked: BTreeSet<PublicKey>,
    /// The missing sites that it has waited for long enough.
    pub given_up: BTreeSet<PublicKey>,
    pub has_begun: bool,
}

impl Record {
    /// Of a process that started at `now`, and lists nobody yet.
    pub fn new(
        key: PublicKey,
        name: String,
        now: u64,
        terms: Terms,
        columns: BTreeSet<String>,
    ) -> Self {
        Self {
            key,
            version: now,
            name,
            instance: now,
            attempt: 0,
            terms,
            columns,
            lists: BTreeSet::new(),
            linked: BTreeSet::new(),
            given_up: BTreeSet::new(),
            has_begun: false,
        }
    }

    pub fn is_sound(&self) -> bool {
        let name_fits = (1..=LONGEST_SITE_NAME).contains(&self.name.len());
        name_fits
            && !self.name.contains(char::is_control)
            && self.version.max(self.attempt) < 1 << 63
    }
}

/// The latest record of each site that was ever heard of, this one's included.
pub(super) struct Records {
    pub own: PublicKey,
    pub by_key: BTreeMap<PublicKey, Record>,
}

/// The sites that can train together now.
#[derive(Clone)]
pub(super) struct Roster {
    /// In the order of their names, which is that of their nodes.
    pub sites: Vec<Record>,
    pub graph: Graph,
    /// The same at all of them, and another after any change that needs a new set-up.
    pub epoch: u64,
}

/// How the study stands, as this site sees it.
pub(super) struct View {
    pub roster: Roster,
    /// Sites that are listed but not in the roster, each with what it disagrees on, if it does.
    pub missing: BTreeMap<PublicKey, Option<String>>,
    /// Those of them that are still waited for.
    pub awaited: BTreeSet<PublicKey>,
}

impl Records {
    pub fn own(&self) -> &Record {
        &self.by_key[&self.own]
    }

    /// The sites that this one reaches by way of `next`.
    fn reach(&self, next: impl Fn(&Record) -> Vec<PublicKey>) -> BTreeSet<PublicKey> {
        let (mut reached, mut open) = (BTreeSet::from([self.own]), vec![self.own]);
        while let Some(key) = open.pop() {
            for other in self.by_key.get(&key).map(&next).unwrap_or_default() {
                if reached.insert(other) {
                    open.push(other);
                }
            }
        }
        reached
    }

    /// The sites that `site` has a working link to, by the word of both ends.
    fn links_of(&self, site: &Record) -> Vec<PublicKey> {
        let confirms =
            |key: &&PublicKey| self.by_key.get(key).is_some_and(|it| it.linked.contains(&site.key));
        site.linked.iter().filter(confirms).copied().collect()
    }

    fn disagreement(&self, key: PublicKey) -> Option<String> {
        let (own, other) = (self.own(), self.by_key.get(&key)?);
        if key != self.own && other.name == own.name {
            return Some("`peer.name` is the same here and there".into());
        }
        own.terms.difference(&other.terms)
    }

    pub fn view(&self) -> View {
        let members = self.reach(|site| {
            let mut links = self.links_of(site);
            links.retain(|&key| self.disagreement(key).is_none());
            links
        });
        let heard = self.reach(|site| self.links_of(site));
        let listed = self.reach(|site| site.lists.iter().copied().collect());
        let reason =
            |key: PublicKey| if heard.contains(&key) { self.disagreement(key) } else { None };
        let missing: BTreeMap<_, _> =
            listed.difference(&members).map(|&key| (key, reason(key))).collect();
        let sites: Vec<_> = members.iter().map(|key| self.by_key[key].clone()).collect();
        let is_awaited = |key: &PublicKey| !sites.iter().any(|site| site.given_up.contains(key));
        let awaited = missing.keys().copied().filter(is_awaited).collect();
        View { roster: Roster::new(sites), missing, awaited }
    }
}

impl Roster {
    fn new(mut sites: Vec<Record>) -> Self {
        sites.sort_by(|a, b| (&a.name, a.key).cmp(&(&b.name, b.key)));
        // A link that is down for now is still an edge, or each outage would cost a set-up.
        let mut edges = Vec::new();
        for (a, first) in sites.iter().enumerate() {
            for (b, second) in sites.iter().enumerate().skip(a + 1) {
                if first.lists.contains(&second.key) && second.lists.contains(&first.key) {
                    edges.push((a as u32, b as u32));
                }
            }
        }
        let processes: Vec<_> = sites.iter().map(|site| (site.key, site.instance)).collect();
        let attempt = sites.iter().map(|site| site.attempt).max();
        let described =
            postcard::to_stdvec(&(processes, &edges, attempt)).expect("numbers serialize");
        let names = sites.iter().map(|site| site.name.clone()).collect();
        let graph = Graph::from_edges(sites.len(), edges).with_names(names);
        Self { sites, graph, epoch: xxh3_64(&described) }
    }

    pub fn node_of(&self, key: PublicKey) -> Option<u32> {
        self.sites.iter().position(|site| site.key == key).map(|at| at as u32)
    }

    /// The columns that every site has.
    pub fn common_columns(&self) -> BTreeSet<String> {
        let mut common = self.sites[0].columns.clone();
        common.retain(|column| self.sites.iter().all(|site| site.columns.contains(column)));
        common
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    fn key(site: u8) -> PublicKey {
        PublicKey([site; 32])
    }

    /// Of a site that is linked to all that it lists.
    pub fn record(site: u8, lists: &[u8]) -> Record {
        let lists: BTreeSet<_> = lists.iter().copied().map(key).collect();
        let new =
            Record::new(key(site), format!("site {site}"), 1, Terms::default(), BTreeSet::new());
        Record { linked: lists.clone(), lists, ..new }
    }

    fn view(own: u8, records: &[Record]) -> View {
        let by_key = records.iter().map(|record| (record.key, record.clone())).collect();
        Records { own: key(own), by_key }.view()
    }

    #[test]
    fn a_site_that_any_site_lists_is_awaited_until_one_gives_it_up() {
        let mut line = [record(1, &[2]), record(2, &[1, 3]), record(3, &[2, 4]), record(4, &[3])];
        let whole = view(1, &line);
        assert!(whole.awaited.is_empty() && whole.roster.epoch == view(4, &line).roster.epoch);

        // The far half still says that it is linked, as its last records did.
        line[1].linked.remove(&key(3));
        assert_eq!(view(1, &line).awaited, [key(3), key(4)].into());
        line[1].given_up = [key(3), key(4)].into();
        let half = view(1, &line);
        assert!(half.awaited.is_empty() && half.missing.len() == 2 && half.roster.sites.len() == 2);
        assert_ne!(half.roster.epoch, whole.roster.epoch);
    }

    #[test]
    fn a_restart_needs_a_new_epoch_and_a_lost_link_of_a_ring_does_not() {
        let mut ring = [record(1, &[2, 3]), record(2, &[1, 3]), record(3, &[1, 2])];
        let epoch = view(1, &ring).roster.epoch;
        ring[0].linked.remove(&key(2));
        assert_eq!(view(1, &ring).roster.epoch, epoch);
        ring[2].instance += 1;
        assert_ne!(view(1, &ring).roster.epoch, epoch);
    }
}
