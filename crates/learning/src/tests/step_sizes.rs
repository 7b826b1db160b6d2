//! The default step size, on data that a fixed one would fail on.

use super::*;

/// The share of the targets' variance that a lone node explains after default steps.
fn fit(config: &ModelConfig, table: &Table) -> f64 {
    let model = Model::new(config, table.features(), Task::Regression, false).unwrap().shared_by(1);
    let stats = Stats::of(table);
    let step = Step { size: model.default_step(&stats, 1, 0.0) as f32, ..Step::default() };
    let mut weights = Weights::new(model.start(1, &stats, Some(0)));
    for row in (0..table.len() as u32).cycle().take(30_000) {
        model.step(&mut weights, table, &[row], &step).unwrap();
    }
    model.evaluate(&model.value(&weights), table, 0..table.len(), None).r_squared().unwrap()
}

/// Rows whose second feature is zero but for one `outlier`, and targets in multiples of `unit`.
fn line(outlier: f32, unit: f32) -> Table {
    let mut rng = stream(1, Purpose::Synthetic, 0);
    let mut rows: Vec<[f32; 2]> = (0..1000).map(|_| [rng.random_range(-1.7..1.7), 0.0]).collect();
    rows[0][1] = outlier;
    dense_table(&rows, &rows.iter().map(|row| unit * (2.0 + row[0])).collect::<Vec<_>>())
}

#[test]
fn regression_needs_no_tuning_for_huge_or_tiny_targets_or_an_outlying_row() {
    let mlp = ModelConfig { regression: true, hidden: vec![16], ..config(ModelKind::Mlp) };
    for config in [config(ModelKind::Lasso), mlp] {
        for (outlier, unit) in [(0.0, 1e-6), (0.0, 1.0), (0.0, 1e6), (30.0, 1.0)] {
            let explained = fit(&config, &line(outlier, unit));
            assert!(explained > 0.9, "{explained} for {config:?}, outlier {outlier}, unit {unit}");
        }
    }
}

#[test]
fn the_default_step_follows_the_rule_in_the_manual() {
    let stats = |max_square_norm| Stats {
        mean_square_norm: 20.0,
        max_square_norm,
        ..Stats::of(&Table::zeros(0, 99))
    };
    let model = |kind, task| Model::new(&config(kind), 99, task, false).unwrap();
    let (softmax, lasso) =
        (model(ModelKind::Softmax, Task::Classes(3)), model(ModelKind::Lasso, Task::Regression));
    let found = [
        softmax.default_step(&stats(1e6), 1, 0.0),
        softmax.default_step(&stats(40.0), 32, 0.0),
        softmax.default_step(&stats(40.0), 1, 0.9),
        softmax.clone().shared_by(3).default_step(&stats(40.0), 1, 0.0),
        softmax.shared_by(1_000_000).default_step(&stats(40.0), 1, 0.0),
        model(ModelKind::Svm, Task::Classes(3)).default_step(&stats(40.0), 1, 0.0),
        lasso.default_step(&stats(40.0), 1, 0.0),
        lasso.default_step(&stats(1500.0), 1, 0.0),
    ];
    assert_close(
        &found.map(|step| step as f32),
        &[0.5, 1.0, 0.05, 0.05, 0.5, 0.25, 0.025, 0.01],
        1e-6,
        (),
    );
}
