//! Types the guides' commands into a shell, and looks for the output that they show.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use crate::rig::{Process, Shell};

/// The fenced blocks of one language.
fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

/// Figures differ between runs, and so do the units and the plurals that go with them.
fn words(line: &str) -> Vec<&str> {
    let parts = line.split(|letter: char| !letter.is_alphabetic());
    parts.filter(|word| word.len() > 2).map(|word| word.trim_end_matches('s')).collect()
}

/// The first of three free ports in a row, below those that the system hands out.
fn free_ports() -> u16 {
    let are_free = |&first: &u16| {
        (first..first + 3).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
    };
    (20_000 + (std::process::id() % 3000) as u16 * 3..30_000).find(are_free).unwrap()
}

fn follow(path: &str) {
    let page = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap();
    let shell = Shell::new();
    for file in blocks(&page, "toml") {
        shell.write(file.lines().next().unwrap().trim_start_matches("# "), file);
    }
    let session = blocks(&page, "console").concat().replace("7400", &free_ports().to_string());
    let (commands, shown): (Vec<_>, Vec<_>) =
        session.lines().partition(|line| line.starts_with("$ "));
    let script = String::from_iter(commands.iter().map(|line| format!("{}\n", &line[2..])));
    assert!(commands.len() > 1 && !shown.is_empty(), "{path}");

    let folder = Path::new(env!("CARGO_BIN_EXE_meshgrad")).parent().unwrap();
    let mut bash = Command::new("bash");
    bash.args(["-ec", &format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}")]);
    bash.env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()));
    let ran = Process::start(bash.current_dir(shell.path("")).env_remove("RUST_LOG")).finish();
    let output = ran.stdout + &ran.stderr;
    assert_eq!(ran.status, 0, "{output}");
    for line in shown.into_iter().filter(|line| !words(line).is_empty()) {
        assert!(output.lines().any(|own| words(own) == words(line)), "{line}\nis not in\n{output}");
    }
}

#[test]
fn the_readme_and_the_first_model() {
    follow("README.md");
    follow("docs/guides/first-model.md");
}

#[test]
fn a_study_across_three_sites() {
    follow("docs/guides/study.md");
}

#[test]
fn comparing_algorithms() {
    follow("docs/guides/compare.md");
}

#[test]
fn stress_testing_the_locks() {
    follow("docs/guides/stress.md");
}

/// `MESHGRAD_WRITE_DOCS=1 cargo test the_page_of_commands` writes the page anew.
#[test]
fn the_page_of_commands_is_what_their_help_says() {
    let shell = crate::rig::Shell::new();
    let mut page =
        String::from("# Commands\n\nThis page is made from `meshgrad COMMAND --help`.\n");
    let help = shell.run("--help").stdout;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for name in
        listed.map_while(|line| line.split_whitespace().next()).filter(|&name| name != "help")
    {
        page += &format!("\n## {name}\n\n```text\n");
        for line in shell.run(&format!("{name} -h")).stdout.lines() {
            if !line.is_empty()
                && !line.contains("--help")
                && line != "Options:"
                && line != "Arguments:"
            {
                page += &format!("{}\n", line.trim_end());
            }
        }
        page += "```\n";
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/commands.md");
    if std::env::var_os("MESHGRAD_WRITE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert_eq!(std::fs::read_to_string(path).unwrap(), page);
}
