//! Reports of runs: what they show, what they are made from, and that users' text stays text.

use std::fs;
use std::path::Path;
use std::process::Command;

use quick_xml::events::Event;

use crate::rig::{Ran, Shell};

const HOSTILE: &str = "<script>alert(1)</script>";

fn run(shell: &Shell, config: &str, out: &str) -> String {
    let quick = "runtime.engine = 'simulator'\nsnapshots.every = 50\n";
    let length = if config.contains("updates =") { "" } else { "training.updates = 200\n" };
    shell.write("run.toml", &format!("{quick}{length}{config}"));
    shell.json(&format!("run run.toml --json --force --out {out}"));
    shell.read(&format!("{out}/report.html"))
}

const SMALL: &str = "data = { features = 4, classes = 3, rows_per_node = 5, test_rows = 20 }\n";

/// The names of the plots in a folder, each of which must be well-formed and finite.
pub fn plots(dir: &Path) -> Vec<String> {
    let files = fs::read_dir(dir.join("plots")).unwrap().map(|file| file.unwrap().path());
    let checked = files.map(|path| {
        let svg = fs::read_to_string(&path).unwrap();
        let mut reader = quick_xml::Reader::from_str(&svg);
        while reader.read_event().unwrap() != Event::Eof {}
        assert!(!svg.contains("NaN") && !svg.contains("inf"), "{path:?}");
        assert!(!svg.contains("<script"), "{path:?}");
        path.file_stem().unwrap().to_string_lossy().into_owned()
    });
    checked.collect()
}

fn has(plots: &[String], name: &str) -> bool {
    plots.iter().any(|plot| plot == name)
}

/// A run whose nodes and classes have names that a browser or a spreadsheet would run.
fn hostile_run(shell: &Shell) -> String {
    let rows = (0..40).map(|row| format!("{}.5,{}\n", row % 7, [HOSTILE, "=1+1"][row % 2]));
    shell.write("rows.csv", &format!("size,label\n{}", rows.collect::<String>()));
    let edges = format!("topology.edges = [['{HOSTILE}', '=1+1'], ['=1+1', 'a&b']]");
    run(shell, &format!("{edges}\ndata = {{ path = 'rows.csv', target = 'label' }}"), "hostile")
}

#[test]
fn a_report_has_every_plot_and_is_rebuilt_from_the_folder_alone() {
    let shell = Shell::new();
    let page = run(&shell, SMALL, "out");
    let found = plots(&shell.path("out"));
    for y in ["error", "objective", "consensus"] {
        for x in ["updates", "virtual-time", "bytes"] {
            assert!(has(&found, &format!("{y}-by-{x}")), "{found:?}");
        }
    }
    for name in ["confusion", "weights", "site-errors", "graph-own-error"] {
        assert!(has(&found, name), "{found:?}");
    }
    for name in ["graph-distance", "graph-lock-wait", "class-mix", "conflicts-by-updates"] {
        assert!(has(&found, name), "{found:?}");
    }
    assert_eq!(page.matches("<svg").count(), found.len());
    assert_eq!(page.matches("http").count(), found.len() + 1, "namespaces and the policy only");
    assert!(page.contains("step_size = "));

    fs::rename(shell.path("out"), shell.path("moved")).unwrap();
    for name in ["run.toml", "moved/report.html", "moved/model.safetensors"] {
        fs::remove_file(shell.path(name)).unwrap();
    }
    assert_eq!(shell.run("report moved").status, 0);
    assert_eq!(shell.read("moved/report.html"), page);
}

#[test]
fn odd_runs_get_the_plots_that_apply_and_no_stale_ones() {
    let shell = Shell::new();
    let cases = [
        ("model.kind = 'lasso'", "Test RMSE", "class-mix"),
        ("topology.nodes = 1", "was 0 throughout", "consensus-by-updates"),
        ("training.algorithm = 'local'", "local algorithm", "error-by-bytes"),
        ("training.updates = 0", "made no update", "error-by-updates"),
        ("membership.changes = [{ at = 50, leave = [3] }]", "3 (left)", "nodes-by-degree"),
        ("topology.nodes = 600", "too large to draw", "graph-distance"),
    ];
    for (config, shown, absent) in cases {
        let data = "data = { features = 4, rows_per_node = 5, test_rows = 20 }";
        let page = run(&shell, &format!("{data}\n{config}"), "out");
        assert!(page.contains(shown) && page.len() < 200_000, "{config}");
        assert!(!has(&plots(&shell.path("out")), absent), "{config}");
    }
}

#[test]
fn names_stay_text_in_pages_plots_and_tables() {
    let shell = Shell::new();
    let page = hostile_run(&shell);
    assert!(!page.contains("<script") && page.contains("<td>&lt;script&gt;alert(1)"));
    assert!(has(&plots(&shell.path("hostile")), "class-mix"));
    assert_eq!(shell.read("hostile/plots/class-mix.svg").matches(">=1+1<").count(), 2);
    for table in ["hostile/nodes.csv", "hostile/classes.csv"] {
        assert!(shell.read(table).contains(",'=1+1,") && !shell.read(table).contains(",=1+1"));
    }
}

/// The position and the content of each piece of text in a plot.
fn texts(svg: &str) -> Vec<([f64; 2], &str)> {
    let pieces =
        svg.lines().filter_map(|line| line.strip_prefix("<text ")?.strip_suffix("</text>"));
    let pieces = pieces.map(|piece| {
        let values: Vec<_> = piece.split('"').collect();
        ([1, 3].map(|at| values[at].parse().unwrap()), piece.rsplit('>').next().unwrap())
    });
    pieces.collect()
}

#[test]
fn the_model_s_plots_name_features_classes_and_sites() {
    let shell = Shell::new();
    // The label follows `dose`, but for one site, which has it the other way around.
    let rows = (0..400).map(|row| {
        let (site, dose) = (["Bern", "Oslo", "Riga", "Rome"][row % 4], row / 4 % 2);
        format!("{site},{},{dose},{}\n", row % 7, ["no", "yes"][dose ^ usize::from(site == "Riga")])
    });
    shell.write("rows.csv", &format!("site,day,dose,label\n{}", rows.collect::<String>()));
    let config = "training.updates = 4000\ntopology = { kind = 'ring', nodes = 4 }\n\
                  data = { path = 'rows.csv', column = 'site', stratify = true }";
    let page = run(&shell, config, "out");
    let written = |plot: &str| {
        let svg = shell.read(&format!("out/plots/{plot}.svg"));
        texts(&svg).iter().map(|text| text.1).collect::<Vec<_>>().join("|")
    };
    assert!(written("confusion").starts_with("30|10|10|30|no|yes|no|yes|"));
    assert!(written("weights").contains("Weight|dose|") && page.contains("speaks for “yes”"));
    assert!(written("site-errors").contains("Test error|Riga (20 rows)|1|Bern (20 rows)|0|"));
    assert!(page.contains("<td>yes</td><td>40</td><td>0.750</td><td>0.750</td>"));

    let many = "data = { features = 4, classes = 200, rows_per_node = 5, test_rows = 500 }";
    let page = run(&shell, many, "out");
    assert!(page.contains("the 26 of 200 classes") && page.len() < 400_000);
}

#[test]
fn no_name_in_a_drawing_covers_another() {
    let shell = Shell::new();
    let edges: Vec<_> = (1..40).map(|node| format!("['town{}', 'town{node}']", node / 8)).collect();
    run(&shell, &format!("{SMALL}topology.edges = [{}]", edges.join(", ")), "out");
    let svg = shell.read("out/plots/graph-distance.svg");
    let names: Vec<_> = texts(&svg).into_iter().filter(|text| text.1.starts_with("town")).collect();
    assert!(names.len() >= 30, "{} names", names.len());
    for (at, ([x, y], name)) in names.iter().enumerate() {
        let clear = |([other_x, other_y], _): &([f64; 2], _)| {
            (x - other_x).abs() > 27.0 || (y - other_y).abs() > 10.0
        };
        assert!(names[..at].iter().all(clear), "{name}");
    }
}

#[test]
fn the_gap_is_plotted_against_the_tolerance() {
    let shell = Shell::new();
    run(&shell, SMALL, "out");
    shell
        .write("out/metrics.csv", "updates,optimality_gap\n0,\n50,2\n100,\n150,0.03\n200,0.0004\n");
    shell.write("out/config.toml", "training.tolerance = 0.001");
    shell.write("out/summary.json", r#"{ "updates": 200, "converged": true }"#);
    assert_eq!(shell.run("report out").status, 0);
    let page = shell.read("out/report.html");
    assert!(
        page.contains("The run converged.") && page.contains("It was 0.0004 when last checked")
    );
    let svg = shell.read("out/plots/gap-by-updates.svg");
    let written: Vec<_> = texts(&svg).iter().map(|text| text.1).collect();
    assert!(
        written.join("|").ends_with("0.001|0.01|0.1|1|Optimality gap|Gap|Tolerance"),
        "{written:?}"
    );
}

#[test]
fn a_folder_that_the_first_release_wrote_still_gets_its_report() {
    let shell = Shell::new();
    let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/result-v1");
    for file in fs::read_dir(stored).unwrap().map(Result::unwrap) {
        let name = format!("out/{}", file.file_name().display());
        shell.write(&name, &fs::read_to_string(file.path()).unwrap());
    }
    assert_eq!(shell.run("report out").status, 0);
    let found = plots(&shell.path("out"));
    assert!(["error-by-updates", "graph-error", "class-mix"].iter().all(|name| has(&found, name)));
    assert!(!shell.read("out/report.html").contains("<h2>Model"));
}

#[test]
fn a_missing_or_damaged_folder_is_named() {
    let shell = Shell::new();
    let refused = |arguments, cause| shell.refuses(arguments, 2, cause);
    refused("report nowhere", "nowhere: no such folder");
    refused("report .", "holds no finished run");
    run(&shell, SMALL, "out");
    shell.write("out/metrics.csv", "updates\nmany\n");
    refused("report out", "metrics.csv");
}

/// The page as Chromium has it once loaded. Anything on its console fails the test.
fn load(page: &Path) -> Result<String, String> {
    let profile = tempfile::tempdir().unwrap();
    #[cfg(unix)]
    let as_root = std::os::unix::fs::MetadataExt::uid(&profile.path().metadata().unwrap()) == 0;
    #[cfg(not(unix))]
    let as_root = false;
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                 --disable-background-networking --disable-component-update \
                 --enable-logging=stderr --dump-dom";
    let ran: Ran = Command::new("chromium")
        .args(flags.split_whitespace())
        .args(as_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(format!("file://{}", page.display()))
        .output()
        .expect("chromium is on PATH")
        .into();
    assert_eq!(ran.status, 0, "{}", ran.stderr);
    match ran.stderr.lines().find(|line| line.contains(":CONSOLE")) {
        Some(line) => Err(line.into()),
        None => Ok(ran.stdout),
    }
}

#[test]
#[ignore = "needs Chromium"]
fn chromium_shows_reports_without_a_console_error() {
    let shell = Shell::new();
    shell.write("broken.html", "<svg><path d='M NaN'/></svg>");
    assert!(load(&shell.path("broken.html")).is_err(), "console errors must be noticed");

    hostile_run(&shell);
    let page = load(&shell.path("hostile/report.html")).unwrap();
    assert!(!page.contains("<script") && page.contains("<td>&lt;script&gt;alert(1)"));
    assert!(page.contains("<td>=1+1</td>"));
    for nodes in [2, 30, 10_000] {
        run(&shell, &format!("{SMALL}topology.nodes = {nodes}"), "out");
        let page = load(&shell.path("out/report.html")).unwrap();
        assert_eq!(page.matches("<svg").count(), plots(&shell.path("out")).len());
    }
}
