//! Settings as checkpoints, traces and sweeps store them. They must go on meaning what they meant
//! when they were stored, whatever the defaults have become.

use super::{Config, parse};
use crate::Result;

/// Opens stored settings from the second revision on, since an absent key does not tell them apart.
const MARK: &str = "# Settings of revision ";
const REVISION: u32 = 3;

/// A revision, a key whose default was another in it, and that default.
const EARLIER_DEFAULTS: &[(u32, &str, &str)] =
    &[(1, "training.algorithm", "neighborhood"), (1, "data.rules", "1"), (2, "data.rules", "2")];

impl Config {
    pub(crate) fn to_stored(&self) -> String {
        format!("{MARK}{REVISION}\n{}", self.to_toml())
    }

    pub(crate) fn from_stored(text: &str) -> Result<Self> {
        let mut config: Self = text.parse()?;
        let marked = text.lines().next().and_then(|line| line.strip_prefix(MARK));
        let revision = marked.and_then(|number| number.parse().ok()).unwrap_or(1);
        for &(of, key, value) in EARLIER_DEFAULTS {
            if of == revision && !config.spells_out(key) {
                config.set_value(key, parse::loose_value(value))?;
            }
        }
        Ok(config)
    }

    /// For going on with stored work: where a default has changed and these settings leave it
    /// alone, takes the value that the work began with.
    pub(crate) fn inherit(&mut self, stored: &Self) -> Result<()> {
        for &(_, key, earlier) in EARLIER_DEFAULTS {
            let earlier = parse::loose_value(earlier);
            // `auto` chooses the paper's rule for an MLP, and will do so again.
            let chosen = key == "training.algorithm" && stored.chooses_from_data();
            if !chosen && self.leaves_open(key) && stored.value(key).as_ref() == Some(&earlier) {
                self.set_value(key, earlier)?;
            }
        }
        Ok(())
    }
}
