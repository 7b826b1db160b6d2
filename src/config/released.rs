//! Settings as checkpoints, traces and sweeps store them. Those that version 0.1.0 stored must go
//! on meaning what they meant then, whatever the defaults have become.

use super::{Config, parse};
use crate::Result;

/// Opens the settings that any later version stores, since an absent key does not tell them apart.
const MARK: &str = "# Settings of revision 2\n";

/// Each key whose default differs from what 0.1.0 did, with the value that does as it did.
const RELEASED: &[(&str, &str)] = &[("training.algorithm", "neighborhood"), ("data.rules", "1")];

impl Config {
    pub(crate) fn to_stored(&self) -> String {
        format!("{MARK}{}", self.to_toml())
    }

    pub(crate) fn from_stored(text: &str) -> Result<Self> {
        let mut config: Self = text.parse()?;
        for &(key, value) in RELEASED {
            if !text.starts_with(MARK) && !config.spells_out(key) {
                config.set_value(key, parse::loose_value(value))?;
            }
        }
        Ok(config)
    }

    /// For going on with stored work: where a default has changed and these settings leave it
    /// alone, takes the value that the work began with.
    pub(crate) fn inherit(&mut self, stored: &Self) -> Result<()> {
        for &(key, released) in RELEASED {
            let released = parse::loose_value(released);
            // `auto` chooses the paper's rule for an MLP, and will do so again.
            let chosen = key == "training.algorithm" && stored.chooses_from_data();
            if !chosen && self.leaves_open(key) && stored.value(key).as_ref() == Some(&released) {
                self.set_value(key, released)?;
            }
        }
        Ok(())
    }
}
