//! The defaults that depend on where the rows come from, and on what else is set.

use meshgrad_base::setting::CountOr;

use super::Config;
use crate::node::{Algorithm, Limit, TrainingConfig};

/// Whoever sets one of these, or a budget or a target, is tuning the paper's rule and keeps it.
const PAPERS_KEYS: [&str; 4] =
    ["training.algorithm", "training.schedule", "training.momentum", "training.rate_correction"];

/// Keys that have a default, but that `auto` and `tracking` choose from the data unless they are set.
pub(crate) const CHOSEN_KEYS: [&str; 6] = [
    "training.batch_size",
    "training.average_probability",
    "training.schedule",
    "model.l1",
    "model.l2",
    "model.start_spread",
];

impl Config {
    /// With `auto` wherever it is the default. `own_rows` says whether the rows are stored ones from
    /// files or arrays.
    pub(crate) fn with_auto(&self, own_rows: bool) -> Self {
        let (mut config, usual) = (self.clone(), TrainingConfig::default());
        let training = &mut config.training;
        let tuned = PAPERS_KEYS.iter().any(|key| self.spells_out(key))
            || training.step_size.or(training.decay_steps).or(training.gain).is_some()
            || (training.algorithm, training.schedule, training.momentum, training.rate_correction)
                != (usual.algorithm, usual.schedule, usual.momentum, usual.rate_correction);
        let unlimited = training.updates.is_none() && training.time_limit.is_none();
        if !tuned && (training.until_converged() || own_rows && unlimited && !training.has_target())
        {
            training.algorithm = Algorithm::Auto;
        }
        let tracks = training.algorithm.properties().tracks;
        if tracks && unlimited && (own_rows || self.data.rows_per_node.is_some()) {
            training.updates = Some(CountOr::Word(Limit::Auto));
        }
        // Rows that are held out get no privacy, and a stratified split depends on all labels.
        if self.privacy.is_some() && own_rows {
            config.data.stratify.get_or_insert(false);
            if self.leaves_open("data.test_fraction") {
                config.data.test_fraction = 0.0;
            }
        }
        if self.model.inference && self.leaves_open("data.test_fraction") {
            config.data.test_fraction = 0.0;
        }
        // Runs of the paper's rule keep their test rows, and so their results.
        if (tracks || training.until_converged()) && own_rows {
            config.data.stratify.get_or_insert(true);
        }
        config
    }

    /// Whether `auto` or `tracking` has a say, and so its rows are preconditioned.
    pub(crate) fn chooses_from_data(&self) -> bool {
        self.training.algorithm.properties().tracks || self.training.precondition.is_some()
    }

    /// Whether nodes keep from their peers, or do not take from them, all but their models.
    pub(crate) fn distrusts_peers(&self) -> bool {
        self.defense.is_on() || self.privacy.is_some()
    }

    /// Makes `key` count as set, so that no default replaces its value.
    pub(crate) fn settle(&mut self, key: &str) {
        self.origin.overridden.push(key.into());
    }

    /// Whether `key` has its default, and was not set to that.
    pub(crate) fn leaves_open(&self, key: &str) -> bool {
        !self.spells_out(key) && self.value(key) == Self::default().value(key)
    }

    pub(super) fn value(&self, key: &str) -> Option<toml::Value> {
        let values = super::dotted(toml::Table::try_from(self).unwrap_or_default());
        values.into_iter().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    /// As TOML that means the same: a key that is yet to be chosen from the data is left out.
    pub(super) fn written(&self) -> Result<String, toml::ser::Error> {
        let config = self.with_auto(self.data.names_files());
        let open =
            CHOSEN_KEYS.iter().filter(|key| config.chooses_from_data() && config.leaves_open(key));
        let (open, mut table): (Vec<_>, _) = (open.collect(), String::new());
        let text = toml::to_string(&config)?;
        let kept = text.split_inclusive('\n').filter(|line| {
            line.strip_prefix('[')
                .iter()
                .for_each(|name| table = name.trim_end().replace(']', "."));
            let key = format!("{table}{}", line.split(' ').next().unwrap_or_default());
            !open.contains(&&key.as_str())
        });
        Ok(kept.collect())
    }
}
