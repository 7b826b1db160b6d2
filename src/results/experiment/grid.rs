//! From a `[sweep]` table to the settings of each run.

use std::collections::BTreeMap;

use toml::Value;

use crate::config::dotted;
use crate::results::output::{Case, Run, SweepFiles};
use crate::{Config, Error, Result};

/// Every run's record is held in memory for the report.
const MOST_RUNS: usize = 100_000;

type Settings = Vec<(String, Value)>;

/// The runs of a sweep, none of them done yet.
pub(super) struct Grid {
    pub files: SweepFiles,
    /// For each case, its settings but for the seed.
    configs: Vec<Config>,
}

impl Grid {
    pub fn new(config: &Config) -> Result<Self> {
        Self::plan(config).map_err(|error| config.locate(error))
    }

    /// The plan that goes on with an `earlier` sweep if that has these settings, or else a new one.
    pub fn continuing(config: &Config, earlier: Option<SweepFiles>) -> Result<Self> {
        let fresh = Self::new(config)?;
        let Some(earlier) = earlier.filter(|earlier| earlier.config != fresh.files.config) else {
            return Ok(fresh);
        };
        let (mut config, stored) = (config.clone(), Config::from_stored(&earlier.config)?);
        config.inherit(&stored)?;
        let mut grid = Self::new(&config)?;
        if grid.files.config != stored.to_stored() {
            return Ok(fresh);
        }
        // A run's id is a hash of its settings as text, which a version with more keys changes.
        let name = |keys: &[String], values: &[String], seed: u64| {
            let settings = keys.iter().cloned().zip(values.iter().cloned());
            (settings.filter(|(_, value)| !value.is_empty()).collect::<BTreeMap<_, _>>(), seed)
        };
        let ids: BTreeMap<_, _> = (earlier.runs())
            .map(|(case, run)| (name(&earlier.keys, &case.values, run.seed), run.id))
            .collect();
        for case in &mut grid.files.cases {
            for run in &mut case.runs {
                run.id =
                    *ids.get(&name(&grid.files.keys, &case.values, run.seed)).unwrap_or(&run.id);
            }
        }
        grid.files.config = earlier.config;
        Ok(grid)
    }

    /// The settings of one run.
    pub fn config(&self, case: usize, seed: u64) -> Config {
        let mut config = self.configs[case].clone();
        config.seed = seed;
        config
    }

    fn plan(config: &Config) -> Result<Self> {
        let mut base = config.clone();
        let mut table = base.sweep.take().ok_or_else(|| {
            Error::config("the config has no [sweep] table; add one, such as `sweep = { seeds = 5, topology.degree = [2, 4, 8] }`")
        })?;
        let seeds = seeds(table.remove("seeds").or_else(|| table.remove("seed")), base.seed)?;
        let mut cases = listed_cases(table.remove("cases"))?;
        let crossed = dotted(table);
        let mut keys: Vec<String> = Vec::new();
        for (key, _) in cases.iter().flat_map(|case| &case.1).chain(&crossed) {
            keys.retain(|earlier| earlier != key);
            keys.push(key.clone());
        }
        for (key, values) in &crossed {
            let values =
                values.as_array().filter(|values| !values.is_empty()).ok_or_else(|| {
                    Error::config(format_args!(
                        "`sweep.{key}` is {values}; use a list of the values to try"
                    ))
                })?;
            require_few(cases.len() * values.len(), seeds.len())?;
            let with = |(name, settings): &(String, Settings), value: &Value| {
                (name.clone(), [&settings[..], &[(key.clone(), value.clone())]].concat())
            };
            cases = cases
                .iter()
                .flat_map(|case| values.iter().map(move |value| with(case, value)))
                .collect();
        }
        require_few(cases.len(), seeds.len())?;

        let mut grid = Self {
            files: SweepFiles::new(base.to_stored(), keys, crossed.len(), Vec::new()),
            configs: Vec::new(),
        };
        cases
            .into_iter()
            .try_for_each(|(name, settings)| grid.add(&base, name, &settings, &seeds))?;
        Ok(grid)
    }

    fn add(
        &mut self,
        base: &Config,
        name: String,
        settings: &Settings,
        seeds: &[u64],
    ) -> Result<()> {
        let mut config = base.clone();
        for (key, value) in settings {
            let set = config.set_value(key, value.clone());
            set.map_err(|error| error.at(format_args!("`sweep.{key}`")))?;
        }
        self.configs.push(config);
        let value = |key: &String| match settings.iter().rfind(|setting| setting.0 == *key) {
            Some((_, Value::String(text))) => text.clone(),
            Some((_, value)) => value.to_string(),
            None => String::new(),
        };
        let run = |&seed: &u64| {
            let id = xxhash_rust::xxh3::xxh3_64(
                self.config(self.configs.len() - 1, seed).to_toml().as_bytes(),
            );
            Run { seed, id, error: None, record: None }
        };
        let case = Case {
            name,
            values: self.files.keys.iter().map(value).collect(),
            runs: seeds.iter().map(run).collect(),
        };
        if self.files.cases.iter().any(|other| other.runs[0].id == case.runs[0].id) {
            return Err(Error::config(format_args!(
                "`sweep` has the settings {:?} twice; list each once",
                case.values
            )));
        }
        self.files.cases.push(case);
        Ok(())
    }
}

/// A count of seeds from `first` on, or a list of them.
fn seeds(given: Option<Value>, first: u64) -> Result<Vec<u64>> {
    let whole = |value: &Value| u64::try_from(value.as_integer()?).ok();
    let seeds = match &given {
        None => Some(vec![first]),
        Some(Value::Array(listed)) => listed.iter().map(whole).collect(),
        Some(count) => {
            whole(count).map(|count| (first..).take((count as usize).min(MOST_RUNS + 1)).collect())
        }
    };
    let distinct = |seeds: &Vec<u64>| {
        !seeds.is_empty()
            && seeds.iter().collect::<std::collections::HashSet<_>>().len() == seeds.len()
    };
    seeds.filter(distinct).ok_or_else(|| {
        Error::config("`sweep.seeds` must be a count above 0, or a list of different seeds")
    })
}

/// `[[sweep.cases]]`: each a name and settings that go together. Without any, one empty case.
fn listed_cases(given: Option<Value>) -> Result<Vec<(String, Settings)>> {
    let case = |value: Value| {
        let mut table = value.as_table()?.clone();
        let name = table
            .remove("name")
            .map_or(Some(String::new()), |name| name.as_str().map(String::from))?;
        Some((name, dotted(table)))
    };
    let cases = match given {
        None => Some(vec![Default::default()]),
        Some(Value::Array(cases)) if !cases.is_empty() => cases.into_iter().map(case).collect(),
        Some(_) => None,
    };
    cases.ok_or_else(|| Error::config("`sweep.cases` must be a list of tables, each with settings and perhaps a `name` in quotes"))
}

fn require_few(cases: usize, seeds: usize) -> Result<()> {
    match cases.saturating_mul(seeds) {
        ..=MOST_RUNS => Ok(()),
        _ => Err(Error::config(format_args!(
            "`sweep` has over {MOST_RUNS} runs; try fewer values or seeds"
        ))),
    }
}
