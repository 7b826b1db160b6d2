//! The `init` command.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use meshgrad::Config;
use toml::Value;

use crate::failure::{Done, Failure};
use crate::settings::{self, Choice, Keys};
use crate::text;

const STARTER: &str = include_str!("../../configs/starter.toml");
const DEFAULT_NAME: &str = "meshgrad.toml";
const HEADING: &str = "\
# A meshgrad config. Train with:  meshgrad run THIS_FILE --out result
# Paths are relative to this file. `meshgrad init -` shows further keys.
";

#[derive(clap::Args)]
#[command(
    override_usage = "meshgrad init [CONFIG]\n       meshgrad init [OPTIONS] <DATAFILE> [CONFIG]"
)]
pub struct Arguments {
    /// A data file to choose the settings for; without one, the config is a commented starter
    #[arg(value_name = "DATAFILE")]
    first: Option<PathBuf>,
    /// Where to write it, or - for standard output [default: meshgrad.toml]
    config: Option<PathBuf>,
    #[command(flatten)]
    keys: Keys,
}

pub fn init(Arguments { first, config, keys }: &Arguments) -> Done {
    let has_keys = keys.target.is_some() || !keys.overrides.assignments.is_empty();
    let is_data = |path: &Path| match path.exists() {
        _ if config.is_some() => true,
        true => !keys.is_config(path),
        false => settings::is_named_like_data(path) || (has_keys && !keys.is_config(path)),
    };
    let (data, path) = match first.as_deref() {
        Some(data) if is_data(data) => (Some(data), config.as_deref()),
        _ if has_keys => {
            let usage = "--target and --set need a data file, as in `meshgrad init table.csv`";
            return Err(Failure::Usage(usage.into()));
        }
        path => (None, path),
    };
    let path = path.unwrap_or(Path::new(DEFAULT_NAME));
    let refuse = |cause: std::io::Error| {
        let data = data.map(|data| text::shell_word(&data.to_string_lossy()) + " ");
        Failure::Usage(match cause.kind() {
            ErrorKind::AlreadyExists => format!(
                "{} already exists; give another name, as in `meshgrad init {}other.toml`",
                path.display(),
                data.unwrap_or_default()
            ),
            _ => format!("cannot write {}: {cause}", path.display()),
        })
    };
    let content = match data {
        // Reading the data may take a while, so the refusal comes first.
        Some(_) if path.as_os_str() != "-" && path.exists() => {
            return Err(refuse(ErrorKind::AlreadyExists.into()));
        }
        Some(data) => {
            let (config, choices) = keys.load(data, false)?;
            config.inspect()?.warnings.iter().for_each(|warning| log::warn!("{warning}"));
            let home = std::path::absolute(path).map_err(refuse)?;
            written(&config, &choices, &keys.overrides.assignments, home.parent().unwrap_or(&home))
        }
        None => STARTER.into(),
    };
    if path.as_os_str() == "-" {
        return Ok(std::io::stdout().write_all(content.as_bytes())?);
    }
    File::create_new(path)
        .and_then(|mut file| file.write_all(content.as_bytes()))
        .map_err(refuse)?;
    let word = text::shell_word(&path.to_string_lossy());
    text::remark(format_args!("Wrote {}. Train with: meshgrad run {word}", path.display()));
    Ok(())
}

/// The keys that were given or chosen, for a file in `folder`. No default is written out, since
/// some keys switch others off just by being there.
fn written(config: &Config, choices: &[Choice], assignments: &[String], folder: &Path) -> String {
    let defaults = settings::table(&Config::default());
    let line = |key: &str, value: &Value, default: Option<&Value>| {
        let reason = choices.iter().find(|choice| choice.0 == key).map(|choice| &choice.1);
        let is_given =
            assignments.iter().any(|set| set.split('=').next().map(str::trim) == Some(key));
        let name = key.split_once('.').map_or(key, |(_, name)| name);
        let remark = reason.map(|reason| format!("  # {reason}")).unwrap_or_default();
        (reason.is_some() || is_given || Some(value) != default)
            .then(|| format!("{name} = {}{remark}\n", relative(value, folder)))
    };
    let (mut top, mut tables) = (HEADING.to_owned(), String::new());
    for (section, value) in &settings::table(config) {
        let default = defaults.get(section);
        let Some(keys) = value.as_table() else {
            top.extend(line(section, value, default));
            continue;
        };
        let lines = keys.iter().filter_map(|(name, value)| {
            // Only the names of a sweep's keys have dots in them.
            let shown =
                if name.contains('.') { Value::from(&**name).to_string() } else { name.clone() };
            line(&format!("{section}.{shown}"), value, default.and_then(|keys| keys.get(name)))
        });
        let lines: String = lines.collect();
        if !lines.is_empty() {
            tables += &format!("\n[{section}]\n{lines}");
        }
    }
    top + &tables
}

/// A path within `folder` as seen from there, so that the two can move together.
fn relative(value: &Value, folder: &Path) -> Value {
    match value {
        Value::String(text) => Path::new(text)
            .strip_prefix(folder)
            .ok()
            .and_then(Path::to_str)
            .map_or(value.clone(), |path| if path.is_empty() { "." } else { path }.into()),
        Value::Array(items) => {
            items.iter().map(|item| relative(item, folder)).collect::<Vec<_>>().into()
        }
        _ => value.clone(),
    }
}
