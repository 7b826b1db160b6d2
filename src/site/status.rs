//! How a site stands, for an operator.

use std::fmt::{self, Write};
use std::time::Duration;

use meshgrad_base::names::some_of;
use meshgrad_base::notation::figure;

use super::shared::State;
use crate::Snapshot;

/// A site at one moment. It prints as one line.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SiteStatus {
    /// The sites that can train together now, this one included.
    pub sites: Vec<String>,
    /// The sites that are waited for, each with the reason.
    pub awaited: Vec<(String, String)>,
    /// Those of them whose settings differ, each with the difference.
    pub disagreeing: Vec<(String, String)>,
    /// One for each listed neighbor.
    pub links: Vec<SiteLink>,
    /// Whether this site's node runs. It does not while sites set up.
    pub is_running: bool,
    /// The latest figures of this site's node, on its own rows.
    pub snapshot: Option<Snapshot>,
}

/// The link to one neighbor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SiteLink {
    /// Who it is to.
    pub neighbor: crate::Neighbor,
    /// The neighbor's name, or until that is heard, its address or key.
    pub name: String,
    /// Whether it is connected.
    pub is_up: bool,
    /// The shortest that was measured.
    pub round_trip: Option<Duration>,
    /// Bytes sent, before encryption.
    pub sent: u64,
    /// Bytes received.
    pub received: u64,
}

impl SiteStatus {
    pub(super) fn of(state: &State, is_running: bool, snapshot: Option<Snapshot>) -> Self {
        let (mut awaited, mut disagreeing) = (Vec::new(), Vec::new());
        for &key in &state.view.awaited {
            let difference = state.view.missing[&key].clone();
            let trouble = match state.links.get(&key) {
                Some(link) => link.trouble.clone().unwrap_or("it has not connected".into()),
                None => "no site here reaches it".into(),
            };
            awaited.push((state.name_of(key), difference.clone().unwrap_or(trouble)));
            disagreeing.extend(difference.map(|difference| (state.name_of(key), difference)));
        }
        let links = state.links.iter().map(|(&key, link)| SiteLink {
            neighbor: crate::Neighbor::new(key.to_string(), link.address.as_deref()),
            name: state.name_of(key),
            is_up: link.is_up,
            round_trip: link.round_trip,
            sent: link.sent,
            received: link.received,
        });
        let sites = state.view.roster.sites.iter().map(|site| site.name.clone()).collect();
        Self { sites, awaited, disagreeing, links: links.collect(), is_running, snapshot }
    }

    /// These figures and the snapshot's, in Prometheus's text format.
    pub fn to_prometheus(&self) -> String {
        let mut text = self.snapshot.as_ref().map(Snapshot::to_prometheus).unwrap_or_default();
        let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let _ = writeln!(text, "# HELP meshgrad_{name} {help}\n# TYPE meshgrad_{name} {kind}");
            for (labels, value) in samples {
                let _ = writeln!(text, "meshgrad_{name}{labels} {value}");
            }
        };
        let by_link = |value: fn(&SiteLink) -> Option<f64>| {
            let label = |link: &SiteLink| {
                link.name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', " ")
            };
            Vec::from_iter(self.links.iter().filter_map(|link| {
                Some((format!("{{neighbor=\"{}\"}}", label(link)), value(link)?))
            }))
        };
        family(
            "sites",
            "Sites that can train together.",
            vec![(String::new(), self.sites.len() as f64)],
        );
        family(
            "awaited_sites",
            "Sites that are waited for.",
            vec![(String::new(), self.awaited.len() as f64)],
        );
        family(
            "link_up",
            "Whether a neighbor is connected.",
            by_link(|link| Some(link.is_up.into())),
        );
        family(
            "link_round_trip_seconds",
            "A link's shortest round trip.",
            by_link(|link| Some(link.round_trip?.as_secs_f64())),
        );
        family(
            "link_sent_bytes_total",
            "Bytes sent to a neighbor.",
            by_link(|link| Some(link.sent as f64)),
        );
        family(
            "link_received_bytes_total",
            "Bytes received from a neighbor.",
            by_link(|link| Some(link.received as f64)),
        );
        text
    }
}

impl fmt::Display for SiteStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "here: {}", some_of(&self.sites))?;
        if !self.awaited.is_empty() {
            let reasons = self.awaited.iter().map(|(name, reason)| format!("{name} ({reason})"));
            return write!(f, "; waiting for {}", some_of(reasons));
        }
        match self.snapshot.as_ref().and_then(|snapshot| snapshot.metrics.optimality_gap) {
            _ if !self.is_running => write!(f, "; setting up"),
            Some(gap) => write!(f, "; training, within {}% of the optimum", figure(100.0 * gap, 2)),
            None => write!(f, "; training"),
        }
    }
}
