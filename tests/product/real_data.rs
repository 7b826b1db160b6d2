//! Training to known optima on public data. The optima are scikit-learn's, on all rows.

use meshgrad::Metrics;

use crate::rig::{HEART_OPTIMUM, fashion, heart, real_file, run, whole_table};

fn assert_near_optimum(overrides: &str, optimum: f64, tolerance: f64) -> Vec<meshgrad::Outcome> {
    let outcomes = [1, 2].map(|threads| {
        run(&format!("{overrides}; training.updates=2000000; runtime.threads={threads}"))
    });
    for outcome in &outcomes {
        let excess = outcome.summary().metrics.objective.unwrap() / optimum - 1.0;
        assert!((-1e-4..tolerance).contains(&excess), "{overrides}: {excess} above the optimum");
    }
    outcomes.into()
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn heart_scale_reaches_its_logistic_and_svm_optima() {
    assert_near_optimum(&heart(), HEART_OPTIMUM, 0.01);
    assert_near_optimum(&format!("{}; model.kind=svm", heart()), 0.354520, 0.01);
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn housing_scale_reaches_the_lasso_optimum_with_its_zeros() {
    for outcome in assert_near_optimum(
        &format!("{}; model.kind=lasso; model.l1=0.3", whole_table("housing_scale")),
        20.699111,
        0.01,
    ) {
        let zeros: Vec<_> = (1..)
            .zip(outcome.model().weight().unwrap())
            .filter(|(_, weight)| *weight == 0.0)
            .map(|(at, _)| at)
            .collect();
        assert_eq!(zeros, [1, 2, 3, 5, 7, 8, 9]);
    }
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn a9a_reaches_its_optimum() {
    assert_near_optimum(
        &format!("{}; model.kind=logistic; model.l2=1e-4", whole_table("a9a")),
        0.324413,
        0.02,
    );
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn notmnist_reaches_its_optimum() {
    assert_near_optimum(&notmnist(), 0.459871, 0.01);
}

fn notmnist() -> String {
    let images = real_file("MESHGRAD_DATA", "notmnist/t10k-images-idx3-ubyte.gz");
    format!("data.path={}; data.test_fraction=0; data.scale=max; model.l2=0.01", images.display())
}

/// Overrides that set no training key, each with its optimum.
pub fn known_optima() -> [(String, f64); 5] {
    [
        (heart(), HEART_OPTIMUM),
        (format!("{}; model.kind=svm", heart()), 0.354520),
        (format!("{}; model.kind=lasso; model.l1=0.3", whole_table("housing_scale")), 20.699111),
        (format!("{}; model.kind=logistic; model.l2=1e-4", whole_table("a9a")), 0.324413),
        (notmnist(), 0.459871),
    ]
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn the_defaults_reach_each_optimum_on_any_network() {
    let rates =
        format!("data.partition=sorted; wake.probability={:?}", [[0.09; 15], [0.01; 15]].concat());
    let networks = [
        "",
        "topology.kind=ring; data.partition=sorted",
        &rates,
        "faults.drop=0.1",
        "faults.crash_fraction=0.1",
    ];
    for (problem, optimum) in known_optima() {
        for network in networks {
            let outcome = run(&format!("{problem}; {network}"));
            let summary = outcome.summary();
            let excess = summary.metrics.objective.unwrap() / optimum - 1.0;
            println!(
                "{problem}; {network}: {excess:.1e} above after {} updates",
                summary.metrics.updates
            );
            assert!(
                (-1e-5..1e-3).contains(&excess) && summary.converged == Some(true),
                "{summary:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs MESHGRAD_FASHION"]
fn the_shipped_fashion_mnist_config_is_close_to_the_linear_optimum() {
    let outcome = meshgrad::Builder::from_config(fashion()).run().unwrap();
    let error = outcome.summary().metrics.test_error.unwrap();
    assert!(error <= 0.165, "{error}");
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn tables_train_from_a_path_a_target_and_a_model_kind() {
    let train = |file: &str, target: &str, kind: &str| -> Metrics {
        let path = real_file("MESHGRAD_DATA", &format!("tables/{file}"));
        run(&format!("data.path={}; data.target={target}; model.kind={kind}", path.display()))
            .summary()
            .metrics
            .clone()
    };
    assert!(train("penguins.csv", "species", "softmax").test_error.unwrap() < 0.05);
    assert!(train("spambase_header.csv", "spam", "logistic").test_error.unwrap() < 0.10);
    assert!(train("california_housing.csv", "median_house_value", "lasso").test_r2.unwrap() > 0.6);
}

#[test]
#[ignore = "needs MESHGRAD_FASHION"]
fn fashion_mnist_with_only_its_paths_is_as_good_as_the_linear_optimum() {
    let [train, test] = ["train", "t10k"]
        .map(|part| real_file("MESHGRAD_FASHION", &format!("{part}-images-idx3-ubyte.gz")));
    let outcome = run(&format!("data.path={}; data.test_path={}", train.display(), test.display()));
    assert!(outcome.summary().metrics.test_error.unwrap() <= 0.16, "{:?}", outcome.summary());
}
