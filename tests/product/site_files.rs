//! One file for each site, in one process: what follows from the files, and what one bad file can do.

use crate::rig::Shell;

/// Rows whose target is `3 a - b + 5`, up to a little noise. `fault` changes the cell of `a`.
fn rows(site: usize, fault: impl Fn(usize, f64) -> f64) -> String {
    let mut text = String::from("a,b,y\n");
    for row in 0..80 {
        let [a, b, noise] = [1.7, 2.9, 7.3].map(|pace| (pace * (80 * site + row) as f64).sin());
        text += &format!("{},{b},{}\n", fault(row, a), 3.0 * a - b + 5.0 + 0.1 * noise);
    }
    text
}

fn eight_sites() -> Shell {
    let shell = Shell::new();
    for site in 0..8 {
        shell.write(&format!("sites/lab{site}.csv"), &rows(site, |_, a| a));
    }
    shell.write("test.csv", &rows(9, |_, a| a));
    shell
}

#[test]
fn a_folder_gives_the_nodes_their_names_and_the_model_its_kind() {
    let shell = eight_sites();
    let summary = shell.json("run --json sites --target y --out out");
    assert_eq!(summary["nodes"], 8);
    assert!(summary["test_rmse"].as_f64().unwrap() < 0.09, "{summary}");
    assert!(shell.read("out/nodes.csv").contains("lab7"));
}

#[test]
fn one_sites_units_dead_sensor_or_wild_cell_do_not_ruin_a_defended_run() {
    let faults: [fn(usize, f64) -> f64; 3] =
        [|_, a| 1000.0 * a, |_, _| -9999.0, |row, a| if row == 7 { 1e9 } else { a }];
    let shell = eight_sites();
    for fault in faults {
        shell.write("sites/lab3.csv", &rows(3, fault));
        let summary = shell.json(
            "run --json sites --target y --set defense.liars=1 --set data.test_path=test.csv --set runtime.engine=simulator",
        );
        assert!(summary["test_rmse"].as_f64().unwrap() < 0.15, "{summary}");
    }
}

#[test]
fn a_private_run_refuses_or_names_what_its_epsilon_does_not_cover() {
    let shell = eight_sites();
    let private = "--target y --set privacy.epsilon=3";
    for (setting, cause) in [
        ("data.test_path=test.csv", "test rows get no privacy"),
        ("data.partition=sorted", "deals rows by their targets"),
    ] {
        shell.refuses(&format!("run test.csv {private} --set {setting}"), 2, cause);
    }
    shell.write("words.svm", &"0 1:1\n1 2:1\n".repeat(50));
    shell.refuses("run words.svm --set privacy.epsilon=3", 2, "sets the model's width");

    shell.json("run --json sites --target y --out plain");
    let warnings = shell.json(&format!("run --json sites {private} --set model.start_from=plain"))
        ["warnings"]
        .to_string();
    assert!(
        warnings.contains("add its epsilon") && warnings.contains("the target is not centered")
    );

    shell.write("sweep.toml", "data.path = 'words.svm'\nprivacy = { epsilon = 0.5, steps = 5, public = ['scaling'] }\nsweep.seeds = 3");
    assert!(shell.run("sweep sweep.toml").stderr.contains("up to epsilon 1.50"));
}
