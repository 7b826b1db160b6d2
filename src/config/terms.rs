//! Settings as flat lists, so that two configs can be compared and their difference named.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{CHOSEN_KEYS, Config, is_within};

/// Settings that concern one process alone. Where files are is among them: what is in the files
/// is compared by fingerprint.
const LOCAL: [&str; 16] = [
    "peer",
    "runtime",
    "snapshots",
    "stream.queue",
    "stream.window",
    "stream.model_age",
    "checkpoint",
    "cluster",
    "sweep",
    "topology.path",
    "data.path",
    "data.paths",
    "data.labels",
    "data.test_path",
    "data.test_labels",
    "model.start_from",
];

/// Settings that a checkpoint's state was built from, so that a change would be ignored or unsafe.
const BUILT_IN: &[&str] = &[
    "seed",
    "topology",
    "model.kind",
    "model.hidden",
    "model.regression",
    "training.algorithm",
    "training.optimizer",
    "training.compression",
    "training.weighting",
    "training.precondition",
    "wake.probability",
    "protocol",
    "defense.liars",
    "privacy",
    "membership",
];

/// Of `[data]`, what sites must agree on. The rest says how each reads its own file.
const COMMON_TO_SITES: [&str; 5] =
    ["data.scale", "data.storage", "data.resize", "data.weight", "data.offset"];

/// Preconditioned parameters and remembered slopes also depend on these.
const OBJECTIVE: [&str; 3] = ["model.l1", "model.l2", "model.class_weight"];

/// Every run fills these in from its data.
const STEP_SIZES: [&str; 4] =
    ["training.step_size", "training.decay_steps", "training.gain", "defense.lease"];

/// A longer value is kept as a hash.
const LONGEST_VALUE: usize = 60;

/// Dotted keys and their values. Those at their defaults are left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Terms(BTreeMap<String, String>);

impl Terms {
    /// What all processes of one run have in common.
    pub fn shared(config: &Config) -> Self {
        let (mut own, defaults) = (flatten(config), flatten(&Config::default()));
        own.retain(|key, value| {
            defaults.get(key) != Some(value) && !LOCAL.iter().any(|local| is_within(key, local))
        });
        Self(own)
    }

    /// What the sites of a study must have in common.
    pub fn of_site(config: &Config) -> Self {
        let mut terms = Self::shared(config);
        terms.0.retain(|key, _| !is_within(key, "data") || COMMON_TO_SITES.contains(&key.as_str()));
        terms
    }

    /// What a run that resumes must have in common with its checkpoint.
    pub fn built_in(config: &Config) -> Self {
        let mut terms = Self::shared(config);
        let objective = if config.chooses_from_data() { &OBJECTIVE[..] } else { &[] };
        terms
            .0
            .retain(|key, _| BUILT_IN.iter().chain(objective).any(|fixed| is_within(key, fixed)));
        terms
    }

    /// What processes can compare before they read their data. One that resumes has already made the
    /// choices that the others will make from it.
    pub fn before_data(config: &Config) -> Self {
        let chooses = config.chooses_from_data() || config.distrusts_peers();
        let mut terms = Self::shared(config);
        let method = ["training.algorithm", "training.precondition"];
        let budget =
            ["training.updates", "training.weighting", "training.rate_correction", "privacy.steps"];
        let chosen = |key: &str, value: &str| {
            CHOSEN_KEYS.contains(&key)
                || method.contains(&key)
                || config.distrusts_peers() && budget.contains(&key)
                || (key, value) == ("model.kind", "\"logistic\"")
        };
        terms.0.retain(|key, value| {
            !(STEP_SIZES.contains(&key.as_str()) || chooses && chosen(key, value))
        });
        terms.with("the use of `auto` or `tracking`", chooses)
    }

    /// Adds something other than a setting.
    pub fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.0.insert(name.into(), value.to_string());
        self
    }

    /// Names the first few differences, with these terms as "here".
    pub fn difference(&self, other: &Self) -> Option<String> {
        const NAMED: usize = 3;
        let keys = self.0.keys().chain(other.0.keys().filter(|key| !self.0.contains_key(*key)));
        let mut keys: Vec<_> = keys.filter(|&key| self.0.get(key) != other.0.get(key)).collect();
        // A fingerprint, whose name has spaces, mostly differs because a setting does.
        keys.sort_by_key(|key| key.contains(' '));
        let defaults = (!keys.is_empty()).then(|| flatten(&Config::default()))?;
        let describe = |&key: &&String| {
            let [here, there] = [self, other].map(|terms| {
                let value = terms.0.get(key).or(defaults.get(key));
                value.map_or("not set".into(), |value| value.replace(char::is_control, " "))
            });
            let name = key.escape_default().to_string();
            let name = if key.contains(' ') { name } else { format!("`{name}`") };
            format!("{name} is {here} here and {there} there")
        };
        Some(keys.iter().take(NAMED).map(describe).collect::<Vec<_>>().join("; "))
    }
}

fn flatten(config: &Config) -> BTreeMap<String, String> {
    let table = toml::Table::try_from(config.normalized()).unwrap_or_default();
    let shorten = |(key, value): (String, toml::Value)| match value.to_string() {
        text if text.len() <= LONGEST_VALUE => (key, text),
        text => {
            (key, format!("a value with hash {:x}", xxhash_rust::xxh3::xxh3_64(text.as_bytes())))
        }
    };
    dotted(table).into_iter().map(shorten).collect()
}

/// The values in a table and in the tables within it, by dotted key.
pub(crate) fn dotted(table: toml::Table) -> Vec<(String, toml::Value)> {
    let entries = table.into_iter().flat_map(|(name, value)| match value {
        toml::Value::Table(inner) => {
            dotted(inner).into_iter().map(|(key, value)| (format!("{name}.{key}"), value)).collect()
        }
        value => vec![(name, value)],
    });
    entries.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn differences_are_named_and_spelled_out_defaults_are_none() {
        let terms = |text: &str| Terms::shared(&text.parse().unwrap());
        let same = "topology = { kind = 'regular', nodes = 30 }\nruntime.threads = 2\ntraining.updates = 4e4";
        assert_eq!(terms("").difference(&terms(same)), None);
        assert_eq!(
            terms("seed = 2").difference(&terms("model.l2 = 0.5")).unwrap(),
            "`seed` is 2 here and 1 there; `model.l2` is 0.0 here and 0.5 there"
        );
    }
}
