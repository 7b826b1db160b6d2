//! The `[peer]` table, which makes a process one site.

use std::path::PathBuf;
use std::time::Duration;

use meshgrad_base::setting::{Span, require, require_time};
use serde::{Deserialize, Serialize};

use crate::Result;

/// A name goes into logs, file names and other sites' summaries.
pub(crate) const LONGEST_SITE_NAME: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PeerConfig {
    pub name: String,
    /// The file with this site's private key.
    pub key: Option<PathBuf>,
    /// Without it, the site only dials.
    pub listen: Option<String>,
    pub neighbors: Vec<Neighbor>,
    /// For a site that is missing.
    pub wait: Span,
    /// After that, so many sites are enough. When absent, all are needed.
    pub quorum: Option<usize>,
}

/// A site that this one links to. The link exists once that site lists this one too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Neighbor {
    /// Its public key, as `meshgrad key` prints it.
    pub key: String,
    /// Where to dial it, as `host:port`. Without it, the neighbor must dial.
    pub address: Option<String>,
}

impl Neighbor {
    /// A neighbor with this public key, which is dialed if it has an address.
    pub fn new(key: impl Into<String>, address: Option<&str>) -> Self {
        Self { key: key.into(), address: address.map(Into::into) }
    }
}

impl Default for PeerConfig {
    fn default() -> Self {
        let wait = Span(Duration::from_secs(3600));
        Self {
            name: String::new(),
            key: None,
            listen: None,
            neighbors: Vec::new(),
            wait,
            quorum: None,
        }
    }
}

impl PeerConfig {
    pub(super) fn check(&self) -> Result<()> {
        let fits = (1..=LONGEST_SITE_NAME).contains(&self.name.len())
            && !self.name.contains(char::is_control);
        let remedy =
            format_args!("a name of 1 to {LONGEST_SITE_NAME} bytes that no other site has");
        require(fits, "peer.name", format_args!("{:?}", self.name), remedy)?;
        require(self.quorum != Some(0), "peer.quorum", 0, "at least 1")?;
        require_time("peer.wait", Some(self.wait))
    }
}
