//! The library's source is in layers: a module uses only those below it, and none are in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Lowest first. `files` and the files at the top level lie below them all. The command is a crate of its own,
/// which the compiler holds to the public API.
const LAYERS: [&str; 10] = [
    "input", "learning", "protocol", "node", "engine", "config", "runtime", "cluster", "builder",
    "results",
];

/// Which module uses which, with a file where it does.
type Uses = BTreeMap<(String, String), PathBuf>;

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The words and signs of a file, without its comments and its tests.
fn tokens(text: &str) -> Vec<String> {
    let text = text.replace('\r', "");
    let tests = ["#[cfg(test)]\nmod tests {", "\n#[test]\n"].map(|start| text.find(start));
    let code = &text[..tests.into_iter().flatten().min().unwrap_or(text.len())];
    let code = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let spaced = code.flat_map(|line| line.chars().chain(['\n'])).map(|sign| match sign {
        sign if sign.is_alphanumeric() || sign == '_' => sign.to_string(),
        sign => format!(" {sign} "),
    });
    let spaced = spaced.collect::<String>().replace(":  :", "::");
    spaced.split_whitespace().map(String::from).collect()
}

/// Reads the path or `use` tree that `tokens` start with. Adds its paths, and returns the rest.
fn read_tree<'a>(
    mut tokens: &'a [String],
    mut path: Vec<String>,
    paths: &mut Vec<Vec<String>>,
) -> &'a [String] {
    if tokens[0] == "{" {
        while tokens[0] != "}" && tokens[1] != "}" {
            tokens = read_tree(&tokens[1..], path.clone(), paths);
        }
        return &tokens[if tokens[0] == "}" { 1 } else { 2 }..];
    }
    path.push(tokens[0].clone());
    if tokens[1] == "::" {
        return read_tree(&tokens[2..], path, paths);
    }
    paths.push(path);
    &tokens[if tokens[1] == "as" { 3 } else { 1 }..]
}

/// Every path of several parts in `text`, as it is written.
fn paths_in(text: &str) -> Vec<Vec<String>> {
    let (tokens, mut paths) = (tokens(text), Vec::new());
    let mut rest = &tokens[..];
    while rest.len() > 2 {
        rest = if rest[1] == "::" { read_tree(rest, Vec::new(), &mut paths) } else { &rest[1..] };
    }
    paths
}

/// The child of the module in `folder` that is called `name`, or from which it re-exports `name`.
fn child(folder: &Path, name: &str) -> Option<String> {
    let exists =
        |name: &str| folder.join(name).is_dir() || folder.join(format!("{name}.rs")).is_file();
    // Asked first, since some file systems would take `Config` for `config`.
    let is_module = name == name.to_lowercase() && exists(name);
    if is_module {
        return Some(name.into());
    }
    let root =
        ["lib.rs", "mod.rs"].iter().find_map(|file| fs::read_to_string(folder.join(file)).ok())?;
    let export =
        paths_in(&root).into_iter().find(|path| path.last().unwrap() == name && exists(&path[0]));
    export.map(|path| path[0].clone())
}

/// Adds the uses in `file`, which is `module`: between modules of the top level, and between the
/// folders of one.
fn add_uses(file: &Path, module: &[String], uses: &mut Uses) {
    if file.is_dir() {
        for entry in fs::read_dir(file).unwrap() {
            let path = entry.unwrap().path();
            match path.file_stem().unwrap().to_str().unwrap() {
                "tests" | "cli" | "lib" => {}
                "mod" => add_uses(&path, module, uses),
                name => add_uses(&path, &[module, &[name.into()]].concat(), uses),
            }
        }
        return;
    }
    if file.extension().is_none_or(|extension| extension != "rs") {
        return;
    }
    for path in paths_in(&fs::read_to_string(file).unwrap()) {
        let up = path.iter().take_while(|part| *part == "super").count();
        let path = match up {
            0 if path[0] == "crate" => path[1..].to_vec(),
            0 => continue,
            _ => [&module[..module.len() - up], &path[up..]].concat(),
        };
        let Some(top) = child(&source(), &path[0]) else { continue };
        let folder =
            |name: &str| source().join(&top).join(name).is_dir().then(|| format!("{top}/{name}"));
        let pair = if top == module[0] {
            let name = if path[0] == top { path.get(1) } else { path.first() };
            let used = name.and_then(|name| folder(&child(&source().join(&top), name)?));
            module.get(1).and_then(|name| folder(name)).zip(used)
        } else {
            Some((module[0].clone(), top.clone()))
        };
        uses.extend(pair.filter(|(user, used)| user != used).map(|pair| (pair, file.into())));
    }
}

/// The uses that go upward, and of the rest those that lie on a circle.
fn offenders(uses: &Uses) -> Uses {
    let layer =
        |module: &str| LAYERS.iter().position(|&layer| module.split('/').next() == Some(layer));
    let is_upward = |(user, used): &(String, String)| layer(user) < layer(used);
    let is_circular = |(user, used): &(String, String)| {
        let (mut reached, mut open) = (BTreeSet::new(), vec![used]);
        while let Some(module) = open.pop() {
            let onward = uses.keys().filter(|pair| pair.0 == *module && !is_upward(pair));
            open.extend(onward.map(|pair| &pair.1).filter(|&next| reached.insert(next)));
        }
        reached.contains(user)
    };
    uses.clone().into_iter().filter(|(pair, _)| is_upward(pair) || is_circular(pair)).collect()
}

#[test]
fn no_module_uses_one_above_it_and_none_are_in_a_circle() {
    for folder in fs::read_dir(source()).unwrap().flatten().filter(|entry| entry.path().is_dir()) {
        let name = folder.file_name().into_string().unwrap();
        assert!(
            ["cli", "files"].contains(&&*name) || LAYERS.contains(&&*name),
            "give `{name}` its place in LAYERS"
        );
    }
    let mut uses = Uses::new();
    add_uses(&source(), &[], &mut uses);
    assert!(uses.contains_key(&("node".into(), "protocol".into())), "{uses:#?}");
    let found = offenders(&uses);
    assert!(found.is_empty(), "these uses go upward or lie on a circle: {found:#?}");
}

#[test]
fn the_check_reads_use_trees_and_finds_both_faults() {
    let text = "// crate::no\nuse crate::{a::{self, B as C}, d,};\nfn f() { super::e::g::<u8>(); }";
    let paths: Vec<_> = paths_in(text).iter().map(|path| path.join("/")).collect();
    assert_eq!(paths, ["crate/a/self", "crate/a/B", "crate/d", "super/e/g/<"]);

    let sound = [("node", "input"), ("input", "error"), ("error", "files")];
    let faulty =
        [("input", "node"), ("node/a", "node/b"), ("node/b", "node/c"), ("node/c", "node/a")];
    let uses = |pairs: &[(&str, &str)]| -> Uses {
        pairs.iter().map(|&(user, used)| ((user.into(), used.into()), PathBuf::new())).collect()
    };
    assert_eq!(offenders(&uses(&[&sound[..], &faulty].concat())), uses(&faulty));
}
