//! With no tuning a run reaches the optimum of the pooled rows, and says so when it has not.

mod defaults;
mod reference;
mod verdicts;
mod waves;

use meshgrad::ndarray::{Array1, Array2, ArrayView1, ArrayViewMut1, Axis, concatenate, s};
use meshgrad::{Builder, Outcome, StopReason};

use crate::rig::{parameters, run};
pub use reference::{Draws, Problem};

const KINDS: [&str; 4] = ["lasso", "logistic", "softmax", "svm"];

fn small(kind: &'static str) -> Problem {
    Problem::random(kind, 240, 4, &mut Draws::new(1)).penalized(0.0, 0.01)
}

/// Runs to the end, which must be the optimum and be called so.
#[track_caller]
fn solve(problem: &Problem, builder: Builder, what: &str) -> Outcome {
    let outcome = builder.run().unwrap_or_else(|error| panic!("{what}: {error}"));
    let (summary, gap) = (outcome.summary(), problem.gap(outcome.model()));
    assert_eq!(
        (summary.stopped_by, summary.converged),
        (StopReason::Converged, Some(true)),
        "{what}: {summary:?}"
    );
    let bound = summary.metrics.optimality_gap.unwrap();
    assert!(
        gap <= bound + 1e-5 && bound <= 1e-3,
        "{what}: {gap} above the optimum, and said {bound}"
    );
    outcome
}

#[track_caller]
fn solves(problem: &Problem, overrides: &str) -> Outcome {
    solve(problem, problem.builder(overrides), &format!("{}; {overrides}", problem.settings()))
}

fn warns(outcome: &Outcome, words: &[&str]) -> bool {
    let about = outcome.summary().warnings.iter().filter(|warning| warning.contains("converge"));
    matches!(about.collect::<Vec<_>>()[..], [only] if words.iter().all(|word| only.contains(word)))
}

#[test]
fn every_loss_reaches_its_optimum_with_either_penalty_on_dense_and_sparse_rows() {
    for kind in KINDS {
        for (l1, l2) in [(0.0, 0.01), (0.02, 0.0), (0.02, 0.01)] {
            for storage in ["dense", "sparse"] {
                solves(
                    &small(kind).penalized(l1, l2),
                    &format!("data.storage={storage}; topology.nodes=8"),
                );
            }
        }
    }
}

#[test]
fn the_graph_the_split_and_the_wake_rates_do_not_move_the_optimum() {
    let rates = format!("wake.probability={:?}", [[0.09; 6], [0.01; 6]].concat());
    for overrides in [
        "topology.kind=ring; data.partition=sorted".into(),
        format!("data.partition=sorted; {rates}"),
        "topology.kind=star; data.sizes=[1,100,1,1,1,1,1,1,1,1,1,0]".into(),
        "topology.nodes=300".into(),
        "topology.kind=line; topology.nodes=1".into(),
        "training.precondition=diagonal".into(),
        "training.precondition=none".into(),
        "runtime.engine=actors; runtime.threads=2".into(),
    ] {
        for kind in ["lasso", "softmax"] {
            solves(&small(kind), &format!("topology.nodes=12; {overrides}"));
        }
    }
}

#[test]
fn faults_and_compression_do_not_move_the_optimum() {
    for overrides in [
        "faults.drop=0.2; faults.duplicate=0.1; faults.reorder=0.1",
        "faults = { crash_fraction = 0.5, uptime = '300ms', downtime = '100ms', drop = 0.1 }",
        "faults.partitions=[{ nodes = [0, 1, 2], at = '100ms', lasts = '5s' }]",
        "faults.slow=[{ node = 1, factor = 10 }]",
        "training.compression=f16",
        "training.compression=int8; faults.crash_fraction=0.3; faults.uptime=1s",
        "membership.rewire_every=500",
        "membership.changes=[{ at = 30000, join = [3] }]; training.compression=int8",
    ] {
        for kind in ["lasso", "logistic"] {
            solves(&small(kind), &format!("topology.nodes=10; data.partition=sorted; {overrides}"));
        }
    }
}

#[test]
fn without_a_node_the_others_reach_the_optimum_of_their_own_rows() {
    let (all, rows) = (small("logistic"), 240 / 4);
    let (x, y) = all.arrays();
    let shards = || (0..4).map(|node| node * rows..(node + 1) * rows);
    let mut rest = all.clone();
    rest.weights.slice_mut(s![..rows]).fill(0.0);
    for loss in [
        "membership.changes=[{ at = 500, leave = [0] }]",
        "faults.crashes=[{ node = 0, at = '500ms' }]",
    ] {
        let each = shards()
            .map(|rows| (x.slice(s![rows.clone(), ..]).to_owned(), y.slice(s![rows]).to_owned()));
        let builder = all.builder(&format!("topology.kind=complete; topology.nodes=4; {loss}"));
        solve(&rest, builder.node_data(each), loss);
    }
}

#[test]
fn weights_of_classes_and_of_nodes_are_part_of_the_objective() {
    let mut problem = small("logistic");
    let positives = problem.y.sum();
    problem.weights =
        problem.y.mapv(|class| 120.0 / if class > 0.0 { positives } else { 240.0 - positives });
    let balanced = solves(&problem, "model.class_weight=balanced");
    let named = format!(
        "model.class_weight={{ 0 = {}, 1 = {} }}",
        120.0 / (240.0 - positives),
        120.0 / positives
    );
    assert_eq!(parameters(solves(&problem, &named).model()), parameters(balanced.model()));
    let refusal = problem.builder("model.class_weight={ yes = 2 }").run().unwrap_err().to_string();
    assert!(refusal.contains("`yes`") && refusal.contains("0, 1"), "{refusal}");

    let mut problem = small("lasso");
    problem.weights.slice_mut(s![..40]).fill(5.0);
    let (x, y) = problem.arrays();
    let each = [0..40, 40..240]
        .map(|rows| (x.slice(s![rows.clone(), ..]).to_owned(), y.slice(s![rows]).to_owned()));
    let builder = problem.builder("topology.kind=line; topology.nodes=2; training.weighting=nodes");
    solve(&problem, builder.node_data(each), "by nodes");
}

#[test]
fn converged_is_never_said_far_from_the_optimum() {
    let (runs, mut converged) = (40, 0);
    for seed in 0..runs {
        let draws = &mut Draws::new(seed);
        let (kind, rows, features) =
            (draws.pick(&KINDS), draws.pick(&[40, 150]), draws.pick(&[1, 3, 6]));
        let (l1, l2) = (draws.pick(&[0.0, 0.0, 0.003, 0.1]), draws.pick(&[0.0, 1e-3, 0.03, 3.0]));
        let problem = Problem::random(kind, rows, features, draws).penalized(l1, l2);
        let tolerance = draws.pick(&[1e-2, 1e-3, 1e-3]);
        let overrides = format!(
            "seed={seed}; training.tolerance={tolerance}; topology.kind={}; topology.nodes={}; data.partition={}; {}",
            draws.pick(&["ring", "star", "line", "complete"]),
            draws.pick(&[3, 7, 16]),
            draws.pick(&["iid", "sorted"]),
            draws.pick(&[
                "",
                "",
                "faults.drop=0.1",
                "training.compression=int8",
                "training.precondition=diagonal",
                "training.algorithm=auto; training.updates=3000"
            ]),
        );
        let outcome = problem.builder(&overrides).run().unwrap();
        if outcome.summary().converged == Some(true) {
            let gap = problem.gap(outcome.model());
            assert!(gap <= 2.0 * tolerance, "{}; {overrides}: {gap}", problem.settings());
            converged += 1;
        }
    }
    assert!(converged >= runs * 3 / 4, "only {converged} of {runs} runs converged");
}

/// The test RMSE of a default run on the first half of the rows.
fn default_rmse(x: &Array2<f64>, y: &Array1<f64>, overrides: &str) -> f64 {
    let ((x, y), half) = (Problem::of("lasso", x.clone(), y.clone(), 1).arrays(), y.len() / 2);
    let builder =
        crate::rig::builder(&format!("model.kind=lasso; runtime.engine=simulator; {overrides}"))
            .data(x.slice(s![..half, ..]).to_owned(), y.slice(s![..half]).to_owned())
            .test_data(x.slice(s![half.., ..]).to_owned(), y.slice(s![half..]).to_owned());
    builder.run().unwrap().summary().metrics.test_rmse.unwrap()
}

#[test]
fn badly_conditioned_columns_are_fitted_down_to_their_noise() {
    let z = Draws::new(2).normal(3000, 4);
    let (first, second, noise) = (z.column(0), z.column(1), z.column(3));
    let meters = meshgrad::ndarray::stack![
        Axis(1),
        &first * 1000.0 + 5000.0,
        &first * 1000.0 + &second * 10.0 + 5030.0
    ];
    let years = meshgrad::ndarray::stack![Axis(1), &first * 5.0 + 2010.0, &second * 8.0 + 1013.0];
    let twice = concatenate![Axis(1), years, years];
    let target = &second * 10.0 + noise;
    for (x, y, overrides) in [
        (&meters, &target, ""),
        (&meters, &target, "model.kind=mlp; model.regression=true; model.hidden=[8]"),
        (&years, &target, "data.scale=none"),
        (&twice, &target, "data.scale=column_max; data.storage=sparse"),
        (&years, &(&target + 50_000.0), "training.compression=int8"),
        (&years, &(&target + 50_000.0), "training.compression=f16"),
    ] {
        let rmse = default_rmse(x, y, overrides);
        assert!(rmse < 1.1, "{overrides}: {rmse}");
    }
}

#[test]
fn a_lasso_keeps_just_the_weights_that_matter() {
    let draws = &mut Draws::new(3);
    let x = draws.normal(400, 60);
    let y = &x.column(0) * 3.0 - &x.column(7) * 2.0
        + draws.normal(400, 1).column(0).mapv(|noise| noise / 2.0);
    let weight =
        solves(&Problem::of("lasso", x, y, 1).penalized(0.15, 0.0), "").model().weight().unwrap();
    assert_eq!((0..60).filter(|&at| weight[[0, at]] != 0.0).collect::<Vec<_>>(), [0, 7]);
}

#[test]
fn a_loss_of_ones_own_is_solved_whatever_its_scale() {
    struct Scaled(f32);
    impl meshgrad::Loss for Scaled {
        fn evaluate(
            &self,
            outputs: ArrayView1<f32>,
            target: f32,
            mut slope: ArrayViewMut1<f32>,
        ) -> f32 {
            slope[0] = self.0 * (outputs[0] - target);
            self.0 * (outputs[0] - target).powi(2) / 2.0
        }
    }
    let problem = small("lasso").penalized(0.0, 0.0);
    for factor in [1e-3, 1.0, 1e3] {
        solve(&problem, problem.builder("").loss(move |_| Scaled(factor)), &factor.to_string());
    }
}

#[test]
fn a_step_size_that_is_far_too_large_backs_off() {
    for kind in KINDS {
        solves(
            &small(kind),
            "training.algorithm=tracking; training.step_size=1000; topology.kind=ring; topology.nodes=12; data.partition=sorted",
        );
    }
}

#[test]
fn runs_that_cannot_converge_end_with_their_best_model_and_the_reason() {
    let mut separable = small("logistic").penalized(0.0, 0.0);
    separable.y = separable.x.column(0).mapv(|value| f64::from(value > separable.x[[0, 0]]));
    separable.x.column_mut(0).zip_mut_with(&separable.y.clone(), |value, class| *value += class);
    let apart = "topology.nodes=6; topology.kind=ring; data.partition=sorted; faults.partitions=[{ nodes = [0, 1, 2] }]";
    for (problem, overrides, words) in [
        (&separable, "", ["separable", "`model.l2`"]),
        (&small("logistic"), apart, ["split", "3 of the 6"]),
    ] {
        let outcome = problem.builder(overrides).run().unwrap();
        let summary = outcome.summary();
        assert_eq!((summary.stopped_by, summary.converged), (StopReason::Stalled, Some(false)));
        assert!(warns(&outcome, &words), "{:?}", summary.warnings);
        let lowest =
            outcome.history().iter().filter_map(|row| row.objective).fold(f64::MAX, f64::min);
        // A part of a split network gives the model of its own rows.
        assert!(overrides == apart || summary.metrics.objective.unwrap() <= lowest * 1.1);
    }
}

#[test]
fn a_budget_that_ends_far_from_the_optimum_is_said_to_once() {
    for kind in KINDS {
        for algorithm in ["neighborhood", "tracking"] {
            let outcome = small(kind)
                .builder(&format!("training.algorithm={algorithm}; training.updates=40"))
                .run()
                .unwrap();
            assert_eq!(outcome.summary().converged, Some(false), "{kind}, {algorithm}");
            assert!(
                warns(&outcome, &["at least", "`training.updates`", "auto"]),
                "{kind}, {algorithm}"
            );
        }
    }
    let near = small("logistic")
        .builder("training.updates=300000; training.precondition=full")
        .run()
        .unwrap();
    assert!(small("logistic").gap(near.model()) < 0.01 && !warns(&near, &[]));
    assert_eq!(run("training.updates=40").summary().converged, None);
}

#[test]
fn an_mlp_stops_when_held_out_rows_stop_improving() {
    let x = Draws::new(4).normal(3000, 2);
    let y = x.map_axis(Axis(1), |row| f64::from(row[0] * row[1] > 0.0));
    let (x, y) = Problem::of("logistic", x * 30.0 + 1000.0, y, 1).arrays();
    let builder = crate::rig::builder(
        "model.kind=mlp; model.hidden=[16]; data.scale=none; runtime.engine=simulator",
    );
    let outcome = builder.data(x, y).run().unwrap();
    let summary = outcome.summary();
    assert_eq!((summary.stopped_by, summary.converged), (StopReason::Converged, None));
    assert!(summary.metrics.test_error.unwrap() < 0.05, "{summary:?}");
}

#[test]
fn a_run_with_repairs_replays_and_resumes_to_the_same_bits() {
    let folder = tempfile::tempdir().unwrap();
    let settings = "data = { rows_per_node = 30, features = 5, test_rows = 50 }; topology.nodes=8; model.l2=0.001
        ; training.algorithm=tracking; training.updates=30000; training.compression=int8
        ; faults = { crash_fraction = 0.5, uptime = '500ms', downtime = '100ms' }";
    let trace = folder.path().join("trace.jsonl");
    crate::rig::builder(&format!("{settings}; runtime.threads=2")).trace(&trace).run().unwrap();
    assert!(std::fs::read_to_string(&trace).unwrap().contains("\"shift\":["));
    assert!(meshgrad::replay([&trace]).unwrap().identical);

    let simulated = format!("{settings}; runtime.engine=simulator; training.updates=200000");
    let network = crate::rig::builder(&simulated).checkpoint_dir(folder.path()).start().unwrap();
    crate::rig::eventually("it has been tuned", || network.progress().0 > 10_000);
    network.checkpoint().blocking().unwrap();
    let whole = network.wait().blocking().unwrap();
    drop(network);
    let resumed = Builder::from_checkpoint(folder.path()).unwrap().run().unwrap();
    assert_eq!(parameters(resumed.model()), parameters(whole.model()));
}

#[test]
fn tracking_stays_stable_when_threads_make_steps_and_averages_come_in_bursts() {
    // With few parameters and very unequal shards, a false repair or unequal momenta throw it far off.
    let x = Array1::linspace(-2.0, 2.0, 400);
    let y = Array1::from_shape_fn(400, |row| 2.0 * x[row] + if row % 10 == 0 { 50.0 } else { 0.0 });
    let case = "topology.kind=ring; topology.nodes=8; model.kind=lasso; runtime.threads=2; \
                training.algorithm=auto; training.updates=30000";
    let outcome = crate::rig::builder(case).data(x.insert_axis(Axis(1)), y).run().unwrap();
    let objectives: Vec<_> = outcome.history().iter().filter_map(|at| at.objective).collect();
    assert!(objectives.iter().all(|&objective| objective < 1.1 * objectives[0]), "{objectives:?}");
    assert_eq!(outcome.summary().converged, Some(true));
}
