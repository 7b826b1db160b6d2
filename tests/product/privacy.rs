//! Differential privacy: what a run spends, what it withholds, and an audit of what leaks.

use meshgrad::ndarray::{Array1, Array2};
use meshgrad::{Builder, Outcome};

use crate::rig::{ENGINES, HOUR, Shell, builder, fashion, run};

pub const SMALL: &str = "topology.nodes=6; data.features=10; data.classes=3; data.rows_per_node=1000; \
                         data.test_rows=1000; privacy.epsilon=2; privacy.steps=100";

fn steps(outcome: &Outcome) -> Vec<u64> {
    outcome.nodes().iter().map(|node| node.gradient_steps).collect()
}

#[test]
fn every_node_spends_its_budget_and_no_more_on_every_engine_and_under_faults() {
    let plain = run(
        "topology.nodes=6; data.features=10; data.classes=3; data.rows_per_node=1000; data.test_rows=1000",
    );
    let cases = [
        "",
        "faults.drop=0.1; training.compression=f16",
        "defense.liars=1",
        "training.updates=5000",
    ];
    for (engine, case) in ENGINES.iter().zip(cases) {
        let outcome = run(&format!("{SMALL}; {engine}; {case}"));
        let (summary, node) = (outcome.summary(), &outcome.nodes()[0]);
        assert!(steps(&outcome).iter().all(|steps| (80..=100).contains(steps)), "{case}: {node:?}");
        assert!((1.95..=2.0).contains(&summary.epsilon.unwrap()), "{case}: {summary:?}");
        assert!(node.sampling_rate == Some(0.05) && node.noise_multiplier > Some(1.0));
        assert_eq!((summary.metrics.objective, summary.metrics.train_error), (None, None));
        let excess =
            summary.metrics.test_error.unwrap() - plain.summary().metrics.test_error.unwrap();
        assert!(excess < 0.05, "{case}: {excess}");
    }
}

#[test]
fn the_noise_is_not_the_seeds_and_is_in_no_trace() {
    let model = |more| run(&format!("{SMALL}; {}; {more}", ENGINES[0]));
    assert_ne!(model("").model().parameters(), model("").model().parameters());
    let [first, second] = [(); 2].map(|()| model("privacy.insecure_seed=true"));
    assert_eq!(first.model().parameters(), second.model().parameters());
    assert!(first.summary().warnings.iter().any(|warning| warning.contains("not private")));

    let shell = Shell::new();
    builder(SMALL).trace(shell.path("trace")).run().unwrap();
    let verdict = meshgrad::replay([shell.path("trace")]).unwrap_err().to_string();
    assert!(verdict.contains("the order of the updates is sound"), "{verdict}");
}

#[test]
fn steps_after_a_checkpoint_and_across_crashes_are_counted() {
    let (shell, case) = (Shell::new(), format!("{SMALL}; {}", ENGINES[0]));
    let (state, early) = (shell.path("state"), shell.path("early.bin"));
    let half =
        builder(&case).updates(400).checkpoint_every(HOUR).checkpoint_dir(&state).run().unwrap();
    std::fs::copy(state.join("checkpoint.bin"), &early).unwrap();
    let resume = || Builder::from_checkpoint(&state).unwrap().overwrite(true).updates(5000).run();
    assert_eq!(steps(&resume().unwrap()), [100; 6]);

    // As after a kill, the checkpoint is older than the last steps that neighbors saw.
    std::fs::copy(&early, state.join("checkpoint.bin")).unwrap();
    let again = resume().unwrap();
    assert_eq!(steps(&again), steps(&half));
    assert!(half.summary().epsilon < Some(1.6) && again.summary().epsilon > Some(1.95));

    std::fs::remove_file(state.join("privacy.json")).unwrap();
    assert!(resume().unwrap_err().to_string().contains("without the count of its steps"));

    let crashes = "faults.crash_fraction=0.5; faults.uptime=300ms; faults.downtime=50ms";
    let outcome = run(&format!("{case}; {crashes}; training.updates=5000"));
    assert!(outcome.summary().metrics.crashes > 10 && steps(&outcome) == [100; 6]);
}

#[test]
fn a_ledger_of_version_1_is_read() {
    let shell = Shell::new();
    shell.write("state/privacy.json", include_str!("../fixtures/privacy-v1.json"));
    let outcome = builder(SMALL).updates(5000).checkpoint_dir(shell.path("state")).run().unwrap();
    assert_eq!(steps(&outcome), [100, 90, 80, 70, 60, 50]);
}

#[test]
fn no_statistic_or_cell_of_a_table_gets_out_unless_it_is_declared_public() {
    let shell = Shell::new();
    let row = |row: usize| {
        let (income, class) = (73_100 + row % 7 * 1000, ["no", "yes"][row % 2]);
        format!("{},{income},{},{class}\n", row % 2, ["Hexham", "Alnwick"][row % 3 / 2])
    };
    let rows: String = (0..400).map(row).collect();
    shell.write("people.csv", &format!("flag,income,town,label\n{rows}1,987654321,Hexham,yes\n"));
    let private = "run people.csv --set privacy.epsilon=3 --set topology.nodes=4 --force --out out";
    let everything = |more: &str| {
        let ran = shell.run(&format!("{private} {more}"));
        assert_eq!(ran.status, 0, "{}", ran.stderr);
        let files = std::fs::read_dir(shell.path("out")).unwrap();
        let bytes = files.filter_map(|file| std::fs::read(file.unwrap().path()).ok()).flatten();
        String::from_utf8_lossy(&bytes.collect::<Vec<_>>()).into_owned() + &ran.stdout + &ran.stderr
    };
    let withheld = everything("");
    assert!(["Hexham", "987654", "9.87"].iter().all(|secret| !withheld.contains(secret)));
    assert!(withheld.contains("privacy.public"));
    let declared = everything("--set privacy.public=['levels','scaling']");
    assert!(declared.contains("Hexham") && !declared.contains("987654"));
}

#[test]
fn what_would_leak_is_refused() {
    let cases = [
        ("training.algorithm=centralized", "pools them"),
        ("training.precondition=full", "covariance"),
        ("training.target_objective=0.1", "stop by the training rows"),
        ("model.class_weight=balanced", "classes' counts"),
        ("privacy.delta=1", "privacy.delta"),
    ];
    let fresh = ("privacy.epsilon=1".into(), "no streamed or fresh samples");
    for (case, cause) in
        cases.map(|(case, cause)| (format!("{SMALL}; {case}"), cause)).into_iter().chain([fresh])
    {
        let refusal = builder(&case).start().unwrap_err().to_string();
        assert!(refusal.contains(cause), "{case}: {refusal}");
    }
}

/// The epsilon that an observer of the final model can prove, with 99.9% confidence in each of its
/// two rates. The planted row is large, and alone in having the last feature.
fn audited_epsilon(protection: &str) -> f64 {
    const RUNS: u64 = 150;
    let weight = |planted: bool, seed: u64| {
        let mut features =
            Array2::from_shape_fn((60, 2), |(row, at)| f32::from(at == 0 && row % 2 == 1));
        features[(59, 1)] = if planted { 10.0 } else { 0.0 };
        let case = format!(
            "{}; topology.nodes=1; model.kind=logistic; model.start_spread=0; data.scale=none; data.test_fraction=0; \
             training.updates=10; training.step_size=0.5; training.schedule=constant; snapshots.every=0; {protection}",
            ENGINES[0]
        );
        let rows = builder(&case)
            .seed(seed)
            .data(features, Array1::from_iter((0..60).map(|row| (row % 2) as f32)));
        rows.run().unwrap().model().weight().unwrap()[(0, 1)]
    };
    let weights = |planted| {
        (0..RUNS).map(|run| weight(planted, 2 * run + u64::from(planted))).collect::<Vec<_>>()
    };
    let (without, with) = (weights(false), weights(true));
    // The bound of Dvoretzky, Kiefer and Wolfowitz holds for all thresholds at once.
    let slack = (1000_f64.ln() / (2 * RUNS) as f64).sqrt();
    let above = |all: &[f32], threshold| {
        all.iter().filter(|&&x| x > threshold).count() as f64 / RUNS as f64
    };
    let ratio = |&threshold| {
        (above(&with, threshold) - slack - 1e-5) / (above(&without, threshold) + slack)
    };
    without.iter().map(ratio).fold(1.0, f64::max).ln()
}

#[test]
fn an_audit_finds_no_more_than_the_claimed_epsilon_and_fails_without_the_noise() {
    let private = |epsilon| {
        format!("privacy={{epsilon={epsilon},sampling_rate=1,steps=10,insecure_seed=true}}")
    };
    let found = audited_epsilon(&private(1.0));
    assert!(found <= 1.0, "{found}");
    // The same clipped steps, with next to no noise.
    let found = audited_epsilon(&private(1e4));
    assert!(found > 1.5, "{found}");
}

#[test]
#[ignore = "needs MESHGRAD_FASHION"]
fn fashion_mnist_is_learned_at_epsilon_3_and_1() {
    let files: String = fashion()
        .to_toml()
        .lines()
        .filter(|line| line.contains("ubyte"))
        .flat_map(|line| ["data.", line, ";"])
        .collect();
    for (epsilon, most) in [(3.0, 0.2), (1.0, 0.215)] {
        let outcome = builder(&files).privacy(epsilon, 1e-5).run().unwrap();
        let summary = outcome.summary();
        assert!(
            summary.metrics.test_error.unwrap() <= most && summary.epsilon <= Some(epsilon),
            "{summary:?}"
        );
    }
}

#[test]
fn a_tiny_l1_penalty_leaves_the_model_as_good() {
    let error = |more| {
        run(&format!("{SMALL}; {}; {more}", ENGINES[0])).summary().metrics.test_error.unwrap()
    };
    assert!(error("model.l1=1e-6") < error("") + 0.05);
}
