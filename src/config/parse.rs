//! From TOML text and `key=value` overrides to settings, with errors that point at the line.

use std::collections::BTreeMap;
use std::path::PathBuf;

use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::Config;
use crate::{Error, Result};

/// How alike a typo and a known word must be for the word to be suggested.
const SUGGESTION_LIKENESS: f64 = 0.8;

/// The parser takes some 24 times a text's size.
const MOST_BYTES: usize = 32 << 20;

/// The file that a config came from, and the line of each dotted key in it.
#[derive(Clone, Debug, Default)]
pub(super) struct Origin {
    pub path: Option<PathBuf>,
    pub lines: BTreeMap<String, usize>,
    /// Keys that were set afterwards.
    pub overridden: Vec<String>,
}

impl Origin {
    fn place(&self, line: usize) -> String {
        self.path
            .as_ref()
            .map_or_else(|| format!("line {line}"), |path| format!("{}:{line}", path.display()))
    }

    /// Adds the file and line to an error whose message opens with a key in backticks.
    pub fn locate(&self, error: Error) -> Error {
        let message = error.to_string();
        let key = message.strip_prefix('`').and_then(|rest| rest.split('`').next());
        match key.and_then(|key| self.lines.get(key)) {
            Some(&line) => error.at(self.place(line)),
            None => error,
        }
    }
}

pub(super) fn parse(text: &str, path: Option<PathBuf>) -> Result<Config> {
    if let Some(path) = path.as_ref().filter(|_| text.len() > MOST_BYTES) {
        let cause = format_args!("this is over the limit of {} MiB for a config", MOST_BYTES >> 20);
        return Err(Error::config(cause).at(path.display()));
    }
    let line_of =
        |offset: usize| text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
    let mut origin = Origin { path, ..Origin::default() };
    if let Ok(table) = DeTable::parse(text) {
        index_keys(table.get_ref(), "", &mut |key, offset| {
            origin.lines.entry(key).or_insert_with(|| line_of(offset));
        });
    }
    match toml::from_str::<Config>(text) {
        Ok(config) => Ok(Config { origin, ..config }),
        Err(error) => {
            let line = line_of(error.span().map_or(0, |span| span.start));
            let key =
                origin.lines.iter().rfind(|&(_, &at)| at == line).map(|(key, _)| key.as_str());
            Err(explain(error.message(), key).at(origin.place(line)))
        }
    }
}

fn index_keys(table: &DeTable<'_>, prefix: &str, found: &mut impl FnMut(String, usize)) {
    for (name, value) in table {
        let key = format!("{prefix}{}", name.get_ref());
        let inner: Vec<_> = match value.get_ref() {
            DeValue::Array(items) => items.iter().collect(),
            _ => vec![value],
        };
        for table in inner.iter().filter_map(|item| item.get_ref().as_table()) {
            index_keys(table, &format!("{key}."), found);
        }
        found(key, name.span().start);
    }
}

/// Reads the right side of an override: TOML where it is, and otherwise plain text.
pub(super) fn loose_value(text: &str) -> Value {
    let number = || text.parse().ok().map(Value::Float);
    text.parse()
        .ok()
        .filter(|value: &Value| !value.is_datetime())
        .or_else(number)
        .unwrap_or_else(|| text.into())
}

/// `config` with one dotted key replaced.
pub(super) fn with_value(config: &Config, key: &str, value: Value) -> Result<Config> {
    let mut root = Table::try_from(config).map_err(Error::config)?;
    let mut names: Vec<_> = key.split('.').collect();
    let last = names.pop().unwrap_or(key);
    let mut table = &mut root;
    for name in names {
        let inner = table.entry(name).or_insert_with(|| Table::new().into());
        table = inner
            .as_table_mut()
            .ok_or_else(|| Error::config(format_args!("`{name}` is not a table")))?;
    }
    table.insert(last.into(), value);
    let changed: Config = root.try_into().map_err(|error| explain(error.message(), Some(key)))?;
    let mut origin = config.origin.clone();
    origin.lines.remove(key);
    origin.overridden.push(key.into());
    Ok(Config { origin, ..changed })
}

/// Rewords serde's message, suggesting the nearest known word for a typo.
fn explain(message: &str, key: Option<&str>) -> Error {
    let key = key.map_or_else(String::new, |key| format!("`{key}`: "));
    let mut quoted = message.split('`').skip(1).step_by(2);
    let opening = match quoted.next() {
        Some(typo) if message.starts_with("unknown field") => {
            (format!("unknown key `{typo}`"), typo)
        }
        Some(typo) if message.starts_with("unknown variant") => {
            (format!("{key}unknown value `{typo}`"), typo)
        }
        _ => return Error::config(format_args!("{key}{}", message.trim_end())),
    };
    let (opening, typo) = (opening.0, opening.1.to_lowercase());
    let known: Vec<_> = quoted.collect();
    let nearest = known
        .iter()
        .map(|word| (strsim::jaro_winkler(&typo, word), word))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((likeness, word)) if likeness >= SUGGESTION_LIKENESS => {
            Error::config(format_args!("{opening}; did you mean `{word}`?"))
        }
        _ => Error::config(format_args!("{opening}; use one of {}", known.join(", "))),
    }
}
