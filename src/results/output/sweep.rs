//! The folder of a sweep: an index, a file for each finished run, and the tidy table made from them.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use meshgrad_base::files::write_atomically;
use serde::{Deserialize, Serialize};

use super::read::read_json;
use super::{evenly_spaced, spreadsheet_text};
use crate::{Error, Metrics, Outcome, Result, StopReason, Summary};

const INDEX: &str = "sweep.json";
const TABLE: &str = "sweep.csv";
const CURVES: &str = "curves.csv";
const RUNS: &str = "runs";
const VERSION: u32 = 1;

/// Snapshots kept of each run: enough for a smooth curve.
const KEPT_SNAPSHOTS: usize = 256;

/// A sweep, with as many of its runs as are finished.
#[derive(Serialize, Deserialize)]
pub(crate) struct SweepFiles {
    version: u32,
    /// The settings that the cases start from, as TOML.
    pub config: String,
    /// The dotted keys that vary. The last `crossed` are combined with every case.
    pub keys: Vec<String>,
    pub crossed: usize,
    pub cases: Vec<Case>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Case {
    /// Empty unless the user gave one.
    pub name: String,
    /// One for each key; empty where the case leaves it alone.
    pub values: Vec<String>,
    pub runs: Vec<Run>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Run {
    pub seed: u64,
    /// A hash of its settings, which names its file.
    pub id: u64,
    pub error: Option<String>,
    #[serde(skip)]
    pub record: Option<Record>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    pub summary: Summary,
    pub history: Vec<Metrics>,
}

impl Record {
    pub fn of(outcome: &Outcome) -> Self {
        let history = evenly_spaced(outcome.history(), KEPT_SNAPSHOTS).cloned().collect();
        Self { summary: outcome.summary().clone(), history }
    }

    /// `None` also for a damaged file, whose run is then simply done again.
    pub fn read(dir: &Path, id: u64) -> Option<Self> {
        read_json(&Self::path(dir, id)).ok()
    }

    pub fn write(&self, dir: &Path, id: u64) -> Result<()> {
        write_atomically(&Self::path(dir, id), |out| Ok(serde_json::to_writer(out, self)?))
    }

    fn path(dir: &Path, id: u64) -> PathBuf {
        dir.join(RUNS).join(format!("{id:016x}.json"))
    }
}

impl Case {
    pub fn records(&self) -> impl Iterator<Item = &Record> + Clone {
        self.runs.iter().filter_map(|run| run.record.as_ref())
    }
}

impl SweepFiles {
    pub fn new(config: String, keys: Vec<String>, crossed: usize, cases: Vec<Case>) -> Self {
        Self { version: VERSION, config, keys, crossed, cases }
    }

    /// The files that a sweep writes at the top of `dir`.
    pub fn paths(dir: &Path) -> Vec<std::path::PathBuf> {
        [INDEX, TABLE, CURVES, super::REPORT].iter().map(|name| dir.join(name)).collect()
    }

    pub fn is_in(dir: &Path) -> bool {
        dir.join(INDEX).exists()
    }

    /// The index alone.
    pub fn read(dir: &Path) -> Result<Self> {
        let path = dir.join(INDEX);
        let sweep: Self = read_json(&path)?;
        let shaped = sweep.cases.iter().all(|case| case.values.len() == sweep.keys.len());
        if sweep.version != VERSION {
            Err(Error::reading(
                &path,
                format_args!("format version {} needs a newer meshgrad", sweep.version),
            ))
        } else if !shaped || sweep.crossed > sweep.keys.len() {
            Err(Error::reading(
                &path,
                "the cases do not fit the keys; run the sweep again with --force",
            ))
        } else {
            Ok(sweep)
        }
    }

    /// Reads in the runs that are finished.
    pub fn with_records(mut self, dir: &Path) -> Self {
        let runs = self.cases.iter_mut().flat_map(|case| &mut case.runs);
        runs.for_each(|run| run.record = Record::read(dir, run.id));
        self
    }

    pub fn forget_records(dir: &Path) {
        let files = std::fs::read_dir(dir.join(RUNS))
            .into_iter()
            .flatten()
            .flatten()
            .map(|file| file.path());
        let is_record = |path: &PathBuf| {
            let id = path.file_stem().and_then(|stem| u64::from_str_radix(stem.to_str()?, 16).ok());
            id.is_some_and(|id| Record::path(dir, id) == *path)
        };
        files.filter(is_record).for_each(|path| drop(std::fs::remove_file(path)));
    }

    pub fn runs(&self) -> impl Iterator<Item = (&Case, &Run)> {
        self.cases.iter().flat_map(|case| case.runs.iter().map(move |run| (case, run)))
    }

    /// Writes the index and the tables.
    pub fn write(&self, dir: &Path) -> Result<()> {
        std::fs::create_dir_all(dir.join(RUNS)).map_err(|cause| Error::writing(dir, cause))?;
        write_atomically(&dir.join(INDEX), |out| Ok(serde_json::to_writer_pretty(out, self)?))?;
        write_atomically(&dir.join(CURVES), |out| self.curves(out))?;
        write_atomically(&dir.join(TABLE), |out| self.table(out))
    }

    /// A row for each kept snapshot of each run.
    fn curves(&self, out: &mut dyn Write) -> io::Result<()> {
        let [names, _] = as_cells(Metrics::default())?;
        let mut table = csv::WriterBuilder::new().has_headers(false).from_writer(out);
        let keys = self.keys.iter().map(String::as_str);
        table.write_record(["case"].into_iter().chain(keys).chain(["seed"]).chain(&names))?;
        for (case, run) in self.runs() {
            let label = self.label(case, None);
            let texts = [&label].into_iter().chain(&case.values);
            let texts: Vec<_> = texts.map(|text| spreadsheet_text(text)).collect();
            for metrics in run.record.iter().flat_map(|record| &record.history) {
                table.serialize((&texts, run.seed, metrics))?;
            }
        }
        table.flush()
    }

    /// A row for each run, and a column for each key and each figure.
    fn table(&self, out: &mut dyn Write) -> io::Result<()> {
        #[derive(Serialize)]
        struct Ending {
            stopped_by: StopReason,
            updates_per_second: Option<f64>,
        }
        let cells = |summary: &Summary| {
            let Summary { ref metrics, stopped_by, updates_per_second, .. } = *summary;
            as_cells((metrics, Ending { stopped_by, updates_per_second }))
        };
        let [names, _] = cells(&Summary::default())?;
        let mut table = csv::Writer::from_writer(out);
        let keys = self.keys.iter().map(String::as_str);
        table.write_record(
            ["case"]
                .into_iter()
                .chain(keys)
                .chain(["seed", "status"])
                .chain(&names)
                .chain(["error"]),
        )?;
        for (case, run) in self.runs() {
            let (status, figures) = match (&run.record, &run.error) {
                (Some(record), _) => ("done", cells(&record.summary)?[1].clone()),
                (None, error) => (
                    if error.is_some() { "failed" } else { "pending" },
                    names.iter().map(|_| "").collect(),
                ),
            };
            for text in [&self.label(case, None)].into_iter().chain(&case.values) {
                table.write_field(&*spreadsheet_text(text))?;
            }
            let (seed, error) =
                (run.seed.to_string(), spreadsheet_text(run.error.as_deref().unwrap_or("")));
            table.write_record([&seed, status].into_iter().chain(&figures).chain([&*error]))?;
        }
        table.flush()
    }

    /// What tells `case` from the others, or with `across`, its series from the others in a plot
    /// against that key.
    pub fn label(&self, case: &Case, across: Option<usize>) -> String {
        let telling = |&key: &usize| {
            let namesakes = || self.cases.iter().filter(|other| other.name == case.name);
            let implied =
                across.is_some() && !case.name.is_empty() && key < self.keys.len() - self.crossed;
            Some(key) != across
                && !implied
                && namesakes().any(|other| other.values[key] != case.values[key])
        };
        let parts = (0..self.keys.len())
            .filter(telling)
            .filter(|&key| !case.values[key].is_empty())
            .map(|key| {
                let value = &case.values[key];
                let is_word =
                    value.starts_with(char::is_alphabetic) && value.parse::<bool>().is_err();
                if is_word { value.clone() } else { format!("{} {value}", self.key_name(key)) }
            });
        let name = Some(case.name.clone()).filter(|name| !name.is_empty());
        name.into_iter().chain(parts).collect::<Vec<_>>().join(", ")
    }

    /// A key in words, with its table only where the rest would be unclear.
    pub fn key_name(&self, key: usize) -> String {
        let dotted = &self.keys[key];
        let last = dotted.rsplit('.').next().unwrap_or(dotted);
        let vague = ["probability", "every"].contains(&last);
        if vague { dotted } else { last }.replace(['.', '_'], " ")
    }
}

/// The names of some figures, and the figures, as `metrics.csv` would have them.
fn as_cells(figures: impl Serialize) -> csv::Result<[csv::StringRecord; 2]> {
    let mut text = csv::Writer::from_writer(Vec::new());
    text.serialize(figures)?;
    text.flush()?;
    let mut text = csv::Reader::from_reader(&text.get_ref()[..]);
    Ok([text.headers()?.clone(), text.records().next().transpose()?.unwrap_or_default()])
}
