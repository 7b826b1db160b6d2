//! The arguments by which commands take a config, or a data file in its place.

use std::io::Read;
use std::path::{Path, PathBuf};

use meshgrad::{Config, ErrorKind};

use crate::failure::Failure;
use crate::text;

/// Far more than any config, and little enough to try as one.
const CONFIG_BYTES: u64 = 1 << 20;
/// An empty file is a valid config, but under one of these names it is data that went missing.
const DATA_ENDINGS: [&str; 19] = [
    "csv", "tsv", "txt", "data", "arff", "json", "jsonl", "parquet", "arrow", "feather", "xlsx",
    "xls", "ods", "npy", "npz", "zip", "gz", "svm", "libsvm",
];

#[derive(clap::Args)]
pub struct Settings {
    /// A data file (- for standard input), or a TOML config; an empty config is the paper's setting
    pub file: PathBuf,
    #[command(flatten)]
    pub keys: Keys,
}

#[derive(clap::Args)]
pub struct Keys {
    /// The column to predict: its name, or its position counted from 1
    #[arg(long, value_name = "COLUMN", allow_negative_numbers = true)]
    pub target: Option<String>,
    #[command(flatten)]
    pub overrides: Overrides,
}

#[derive(clap::Args)]
pub struct Overrides {
    /// Override a key, such as --set topology.kind=ring; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub assignments: Vec<String>,
}

/// A key that was chosen from the data, and why.
pub type Choice = (&'static str, String);

impl Settings {
    /// The config, with what the data decides filled in and told.
    pub fn load(&self) -> Result<Config, Failure> {
        Ok(self.keys.load(&self.file, self.keys.is_config(&self.file))?.0)
    }
}

impl Keys {
    pub fn is_config(&self, path: &Path) -> bool {
        if path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("toml")) {
            return true;
        }
        match path.metadata() {
            _ if path.as_os_str() == "-" => false,
            Ok(file) if file.is_file() => reads_like_config(path, file.len()),
            // A pipe cannot be looked at and then read.
            Ok(other) => !other.is_dir() && self.target.is_none(),
            Err(_) => false,
        }
    }

    pub fn load(&self, file: &Path, is_config: bool) -> Result<(Config, Vec<Choice>), Failure> {
        let mut config = if is_config { Config::load(file)? } else { Config::default() };
        if !is_config {
            let path = file.to_str().ok_or_else(|| {
                Failure::Usage(format!("{} is not a Unicode name; rename it", file.display()))
            })?;
            config.set(&format!("data.path={}", toml::Value::from(path)))?;
        }
        self.overrides.apply(&mut config)?;
        let choose = |target: Option<toml::Value>| {
            let mut config = config.clone();
            target.iter().try_for_each(|target| config.set(&format!("data.target={target}")))?;
            config.choose_from_data().map(|choices| (config, choices))
        };
        let name = self.target.as_deref().map(toml::Value::from);
        let (config, choices) = match self.target.as_ref().and_then(|text| text.parse::<i64>().ok())
        {
            // A number that is no position may be a name, such as a year.
            Some(position) => {
                choose(Some(position.into())).or_else(|error| match error.kind() {
                    ErrorKind::Config => choose(name).map_err(|_| error),
                    _ => Err(error),
                })?
            }
            None => choose(name)?,
        };
        let table = table(&config);
        for (key, reason) in &choices {
            let (section, name) = key.split_once('.').unwrap_or_default();
            if let Some(value) = table.get(section).and_then(|section| section.get(name)) {
                text::remark(format_args!("Chose {key} = {value}: {reason}"));
            }
        }
        Ok((config, choices))
    }
}

impl Overrides {
    /// The config at `path`, or the default one, with these overrides.
    pub fn load(&self, path: Option<&Path>) -> meshgrad::Result<Config> {
        let mut config = path.map_or_else(|| Ok(Config::default()), Config::load)?;
        self.apply(&mut config)?;
        Ok(config)
    }

    fn apply(&self, config: &mut Config) -> meshgrad::Result<()> {
        self.assignments.iter().try_for_each(|assignment| config.set(assignment))
    }
}

/// Every setting by table and key, as it was given: `to_toml` would add what follows from others.
pub fn table(config: &Config) -> toml::Table {
    toml::Table::try_from(config).unwrap_or_default()
}

pub fn is_named_like_data(path: &Path) -> bool {
    let ending = path.extension().unwrap_or_default();
    DATA_ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known))
}

/// A config may have any name. One with a mistake in it is still known by its first line.
fn reads_like_config(path: &Path, length: u64) -> bool {
    let mut start = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(CONFIG_BYTES).read_to_end(&mut start));
    let start = String::from_utf8_lossy(&start);
    let mut lines = start.lines().map(|line| line.trim_start_matches('\u{feff}').trim());
    let Some(first) = lines.find(|line| !line.is_empty() && !line.starts_with('#')) else {
        return read.is_ok() && !is_named_like_data(path);
    };
    let key = match first.strip_prefix('[') {
        Some(rest) => rest.trim_start_matches('[').split_once(']'),
        None => first.split_once('='),
    };
    let tables = table(&Config::default());
    let is_known =
        |key: &str| key.split('.').next().is_some_and(|top| tables.contains_key(top.trim()));
    key.is_some_and(|(key, _)| is_known(key))
        || (length <= CONFIG_BYTES && !is_named_like_data(path) && Config::load(path).is_ok())
}
