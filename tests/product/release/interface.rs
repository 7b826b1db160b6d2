//! The releases' flags, config keys and output fields, each listed in a text file.

use std::collections::BTreeSet;

use meshgrad::{Builder, Config};
use serde_json::Value;

use super::fixture;
use crate::rig::Shell;

/// The lines of both releases' lists of this name.
fn text(name: &str) -> String {
    let files = [fixture(name), super::second::fixture(name)];
    files.map(|file| std::fs::read_to_string(file).unwrap()).concat()
}

#[test]
fn every_flag_is_accepted() {
    let shell = Shell::new();
    for line in text("flags.txt").lines() {
        // Arguments are read in order, so one that is unknown fails before the help is printed.
        let ran = shell.run(&format!("{line} --help"));
        assert_eq!(ran.status, 0, "{line}: {}", ran.stderr);
    }
    shell.refuses("run x --no-such-flag --help", 2, "--no-such-flag");
}

/// What a config stores for one `key = value`, in a file and with `set` alike.
fn stored(assignment: &str, key: &str) -> Option<toml::Value> {
    let mut set = Config::default();
    set.set(assignment).unwrap_or_else(|error| panic!("{error}"));
    let parsed: Config = assignment.parse().unwrap_or_else(|error| panic!("{assignment}: {error}"));
    let [set, parsed] = [set, parsed].map(|config| value_at(&config.to_toml(), key));
    assert_eq!(set, parsed, "{assignment}");
    set
}

fn value_at(text: &str, key: &str) -> Option<toml::Value> {
    let table = toml::Value::Table(text.parse().unwrap());
    key.split('.').try_fold(&table, |table, name| table.get(name)).cloned()
}

/// A line is an assignment and, after `=>`, the usual way to write it if that is another.
#[test]
fn every_config_key_takes_the_values_it_took() {
    for line in text("keys.txt").lines() {
        let (assignment, usual) = line.split_once(" => ").unwrap_or((line, line));
        let key = usual.split_once(" = ").unwrap().0;
        let (stored, usual) = (stored(assignment, key), value_at(usual, key));
        // Paths are made absolute.
        if line.contains("some-path") {
            assert!(stored.is_some_and(|path| path.to_string().contains("some-path")), "{line}");
        } else {
            assert_eq!(stored, usual, "{line}");
        }
    }
}

/// Adds a line for each value within `value`, with its type.
fn add_fields(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(entries) => {
            entries
                .iter()
                .for_each(|(name, value)| add_fields(&format!("{path}.{name}"), value, fields));
            "object"
        }
        Value::Array(items) => {
            items.iter().for_each(|item| add_fields(&format!("{path}[]"), item, fields));
            "list"
        }
        Value::Null => "any",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "text",
    };
    fields.extend([format!("{path}: any"), format!("{path}: {kind}")]);
}

/// Every field, column, file and metric that a few small jobs give.
fn output_fields() -> BTreeSet<String> {
    let (shell, mut fields) = (Shell::new(), BTreeSet::new());
    std::fs::copy(fixture("sites.csv"), shell.path("sites.csv")).unwrap();
    let small = "topology = { kind = 'ring', nodes = 4 }\nruntime.engine = 'simulator'\n\
                 training = { algorithm = 'neighborhood', updates = 300 }\n";
    let table = format!("{small}data = {{ path = 'sites.csv', target = 'crop' }}\n");
    shell.write("table.toml", &table);
    shell.write("sweep.toml", &format!("{table}sweep = {{ seeds = 1, model.l2 = [0, 0.1] }}"));
    shell.write("small.toml", small);
    let unlocked = "--set protocol.locking=false --set faults.delay=5ms";
    for line in [
        "run table.toml --out run --trace trace --set checkpoint.every=1h",
        "run table.toml --out lasso --set model.kind=lasso --set data.target=yield",
        "resume run",
        "inspect table.toml",
        "replay trace",
        "sweep sweep.toml --out sweep",
        "stress small.toml --seeds 1",
        &format!("stress small.toml --seeds 1 {unlocked}"),
    ] {
        let ran = shell.run(&format!("{line} --json"));
        let printed =
            serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{}", ran.stderr));
        add_fields(line.split(' ').next().unwrap(), &printed, &mut fields);
    }
    add_fields(
        "summary",
        &serde_json::from_str(&shell.read("run/summary.json")).unwrap(),
        &mut fields,
    );
    for line in shell.read("trace").lines().filter(|line| line.contains("\"op\"")) {
        add_fields("trace", &serde_json::from_str(line).unwrap(), &mut fields);
    }

    let mut tables = Vec::new();
    for folder in ["run", "sweep"] {
        for file in std::fs::read_dir(shell.path(folder)).unwrap() {
            let name = format!("{folder}/{}", file.unwrap().file_name().display());
            tables.extend(name.ends_with(".csv").then(|| (name.clone(), shell.read(&name))));
            fields.insert(format!("{name}: file"));
        }
    }
    for model in ["run", "lasso"] {
        tables.push((
            format!("predict {model}"),
            shell.run(&format!("predict {model} sites.csv")).stdout,
        ));
    }
    for (name, table) in tables {
        let columns = table.lines().next().unwrap().split(',');
        fields.extend(columns.map(|column| format!("{name}: column {column}")));
    }

    let network = Builder::from_checkpoint(shell.path("run")).unwrap().paused().start().unwrap();
    let exposition = network.snapshot().blocking().unwrap().to_prometheus();
    let metrics = exposition.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    fields.extend(metrics.map(|metric| format!("prometheus: {metric}")));
    fields
}

#[test]
fn every_output_field_is_still_given_with_its_type() {
    let (today, released) = (output_fields(), text("fields.txt"));
    let missing: Vec<_> = released.lines().filter(|&field| !today.contains(field)).collect();
    assert!(missing.is_empty() && !released.is_empty(), "{missing:#?}");
}
