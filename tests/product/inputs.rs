//! Users' own files: no output replaces one, and their text stays text on a terminal.

use crate::rig::Shell;

const EDGES: &str = "source,target,km\noslo,bergen,463\nbergen,bodo,1800\nbodo,oslo,1740\n";

fn table(label: &str) -> String {
    let rows = (0..60).map(|row| format!("{},{}\n", row % 2 * 9 + row % 7, ["a", label][row % 2]));
    format!("x,y\n{}", rows.collect::<String>())
}

#[test]
fn no_output_replaces_an_input() {
    let shell = Shell::new();
    let rows = table("b");
    let config = "# Mine\ntraining.updates = 10\n";
    let files = [
        ("edges.csv", EDGES),
        ("rows.csv", &rows),
        ("metrics.csv", &rows),
        ("sweep.csv", &rows),
        ("site0.csv", &rows),
        ("site1.csv", &rows),
        ("own/config.toml", config),
    ];
    for (name, text) in files {
        shell.write(name, text);
    }
    shell.write("grid.toml", "data.path = 'sweep.csv'\nsweep.seeds = 1\n");
    shell.json("run rows.csv --json --out first");
    for (command, role) in [
        ("run rows.csv --set topology.path=edges.csv --out .", "`topology.path`"),
        ("run rows.csv --set topology.path=edges.csv --out . --force", "`topology.path`"),
        ("run rows.csv --set data.test_path=metrics.csv --out . --force", "`data.test_path`"),
        ("run rows.csv --trace own/../rows.csv --force", "`data.path`"),
        ("run site{node}.csv --set topology.nodes=2 --trace site1.csv --force", "`data.path`"),
        ("run own/config.toml --out own --force", "the config"),
        ("sweep grid.toml --out . --force", "`data.path`"),
    ] {
        let refused = shell.run(command);
        assert!(
            refused.status == 2 && refused.stderr.contains(role),
            "{command}: {}",
            refused.stderr
        );
        assert!(!refused.stderr.contains("--force"), "{}", refused.stderr);
    }
    for (name, text) in files {
        assert_eq!(shell.read(name), text);
    }

    // A result's own config is written again as it was.
    shell.json("run first/config.toml --json --out first --force");
}

#[test]
fn labels_are_printed_short_and_without_terminal_codes() {
    let shell = Shell::new();
    for label in ["b\u{1b}[2J".to_owned(), "b\u{9b}2J".into(), "b".repeat(70_000)] {
        shell.write("rows.csv", &table(&label));
        for command in ["inspect rows.csv", "run rows.csv", "run rows.csv --set model.kind=lasso"] {
            let ran = shell.run(command);
            let printed = ran.stdout + &ran.stderr;
            assert!(!printed.contains(['\u{1b}', '\u{9b}']) && printed.len() < 6000, "{printed}");
            assert_eq!(ran.status, if command.ends_with("lasso") { 2 } else { 0 }, "{printed}");
        }
    }
}
