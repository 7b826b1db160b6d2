//! Steps worked out by hand, failures, start values and pruning.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ndarray::{ArrayView1, ArrayViewMut1};

use super::*;

/// The parameters after each of `steps` on the row (1, 2), in either layout.
fn check_steps(
    config: &ModelConfig,
    task: Task,
    target: f32,
    start: &[f32],
    steps: &[(Step, &[f32])],
) {
    for sparse in [false, true] {
        let model = Model::new(config, 2, task, sparse).unwrap();
        let mut weights = Weights::new(params_of(&model, start));
        for (step, expected) in steps {
            model.step(&mut weights, &dense_table(&[[1.0, 2.0]], &[target]), &[0], step).unwrap();
            assert_close(&listed(&model, &model.value(&weights)), expected, 1e-6, &model);
        }
    }
}

fn sized(size: f32) -> Step<'static> {
    Step { size, ..Step::default() }
}

#[test]
fn lasso_decays_and_shrinks_the_weights_but_not_the_bias() {
    // The output is 2, so the slope is -1: 0.9 * w + 0.1 * x, then 0.15 toward zero.
    let config = ModelConfig { l1: 1.5, l2: 1.0, ..config(ModelKind::Lasso) };
    check_steps(
        &config,
        Task::Regression,
        3.0,
        &[2.0, -0.25, 0.5],
        &[(sized(0.1), &[1.75, 0.0, 0.6])],
    );
}

#[test]
fn classifiers_take_the_textbook_first_step() {
    let two = Task::Classes(2);
    check_steps(
        &config(ModelKind::Logistic),
        two,
        0.0,
        &[0.0; 3],
        &[(sized(1.0), &[-0.5, -1.0, -0.5])],
    );
    // The margin is then 3, and the hinge is flat.
    let past_margin = (sized(0.5), &[0.5, 1.0, 0.5][..]);
    check_steps(&config(ModelKind::Svm), two, 1.0, &[0.0; 3], &[past_margin, past_margin]);
    let expected = [-1.0, -2.0, 2.0, 4.0, -1.0, -2.0, -1.0, 2.0, -1.0];
    check_steps(
        &config(ModelKind::Softmax),
        Task::Classes(3),
        1.0,
        &[0.0; 9],
        &[(sized(3.0), &expected)],
    );
}

#[test]
fn momentum_accumulates_gradients() {
    // The slopes are -1 and then -0.4, so the velocity is -1 and then -0.9 times (1, 2, 1).
    let step = Step { momentum: 0.5, ..sized(0.1) };
    let steps = [(step, &[0.1, 0.2, 0.1][..]), (step, &[0.19, 0.38, 0.19])];
    check_steps(&config(ModelKind::Lasso), Task::Regression, 1.0, &[0.0; 3], &steps);
}

#[test]
fn a_shift_joins_the_gradient_after_lazy_penalties_are_settled() {
    // One output has the same layout either way. The slopes are 0 and then -0.1.
    let shift = Params::copy_of(&[1.0, -1.0, 3.0]);
    let shifted = Step { shift: Some((2.0, &shift)), ..sized(0.1) };
    let steps = [(sized(0.1), &[0.9, 0.0, 0.0][..]), (shifted, &[0.62, 0.22, -0.59])];
    let config = ModelConfig { l2: 1.0, ..config(ModelKind::Lasso) };
    check_steps(&config, Task::Regression, 1.0, &[1.0, 0.0, 0.0], &steps);
}

#[test]
fn momentum_leaves_the_l1_optimum_where_it_is() {
    // (w - 2)^2 / 2 + |w| / 2 is least at 1.5.
    let config = ModelConfig { l1: 0.5, ..config(ModelKind::Lasso) };
    let model = Model::new(&config, 1, Task::Regression, false).unwrap();
    let (table, mut weights) =
        (dense_table(&[[1.0], [-1.0]], &[2.0, -2.0]), Weights::new(Params::zeros(16)));
    for _ in 0..500 {
        model.step(&mut weights, &table, &[0, 1], &Step { momentum: 0.8, ..sized(0.05) }).unwrap();
    }
    assert_close(&model.value(&weights)[..2], &[1.5, 0.0], 1e-5, ());
}

#[test]
fn stored_parameters_are_the_same_in_every_layout() {
    for problem in Problem::all(0.0, 0.0) {
        let [dense, sparse] = [false, true].map(|sparse| problem.model(sparse));
        let stored = dense.save(&problem.start(&dense));
        assert_eq!(stored.values().len(), dense.parameter_count());
        assert_eq!(*sparse.load(&stored).unwrap(), *problem.start(&sparse));
        assert!(dense.load(&meshgrad_base::stored::Floats::of(stored.values().skip(1))).is_none());
    }
}

#[test]
fn weights_resume_bit_for_bit_from_their_stored_form() {
    let problem = &Problem::all(0.05, 0.2)[0];
    let (model, table) = (problem.model(true), problem.table(true));
    for step in [sized(0.1), Step { momentum: 0.9, ..sized(0.1) }] {
        let mut weights = Weights::new(problem.start(&model));
        model.step(&mut weights, &table, &[0], &step).unwrap();
        let mut copy = Weights::load(weights.save(&model), &model).unwrap();
        model.step(&mut weights, &table, &[1], &step).unwrap();
        model.step(&mut copy, &table, &[1], &step).unwrap();
        assert_eq!(*model.value(&weights), *model.value(&copy));
    }
}

#[test]
fn a_weight_that_only_decays_ends_at_zero_not_as_a_denormal() {
    let model = Model::new(
        &ModelConfig { l2: 1.0, ..config(ModelKind::Lasso) },
        1,
        Task::Regression,
        false,
    )
    .unwrap();
    let (table, mut weights) =
        (dense_table(&[[0.0]], &[0.0]), Weights::new(Params::copy_of(&[1.0])));
    (0..2000).for_each(|_| model.step(&mut weights, &table, &[0], &sized(0.1)).unwrap());
    assert_eq!(model.value(&weights)[0], 0.0);
}

#[test]
fn outputs_or_steps_that_are_not_finite_are_reported() {
    for (problem, kernel) in
        Problem::all(0.0, 0.0).iter().flat_map(|p| Kernel::available().map(move |k| (p, k)))
    {
        let (model, table) = (Model { kernel, ..problem.model(false) }, problem.table(false));
        let step = |params, size| model.step(&mut Weights::new(params), &table, &[0], &sized(size));
        assert_eq!(step(problem.start(&model), f32::INFINITY), Err(Diverged));
        for bad in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
            let mut params = problem.start(&model);
            params.make_mut()[model.last_layer().biases().last().unwrap()] = bad;
            assert_eq!(step(params, 0.1), Err(Diverged), "{bad} in {model:?}");
        }
    }
}

/// Absolute error, which fails on negative targets.
struct Fragile {
    fail: fn() -> f32,
}

impl Loss for Fragile {
    fn evaluate(
        &self,
        outputs: ArrayView1<f32>,
        target: f32,
        mut slope: ArrayViewMut1<f32>,
    ) -> f32 {
        slope[0] += if target < 0.0 { (self.fail)() } else { (outputs[0] - target).signum() };
        (outputs[0] - target).abs()
    }
}

#[test]
fn a_users_loss_that_fails_midway_leaves_the_weights_unchanged() {
    let config = ModelConfig { l2: 1.0, ..config(ModelKind::Lasso) };
    let table = dense_table(&[[1.0], [1.0]], &[5.0, -1.0]);
    for (sparse, momentum) in [(false, 0.0), (true, 0.0), (false, 0.5)] {
        let model = Model::new(&config, 1, Task::Regression, sparse).unwrap();
        let mut weights = Weights::new(params_of(&model, &[1.0, 1.0]));
        let (panics, nan) =
            (Fragile { fail: || panic!("as planned") }, Fragile { fail: || f32::NAN });
        let mut step = |loss: &Fragile, rows: &[u32]| {
            model.step(
                &mut weights,
                &table,
                rows,
                &Step { loss: Some(loss), momentum, ..sized(0.5) },
            )
        };
        assert!(catch_unwind(AssertUnwindSafe(|| step(&panics, &[0, 1]))).is_err());
        assert_eq!(step(&nan, &[0, 1]), Err(Diverged));
        step(&nan, &[0]).unwrap();
        let params = model.value(&weights);
        assert_eq!(listed(&model, &params), [1.0, 1.5]);
        assert_eq!(model.evaluate(&params, &table, 0..1, Some(&nan)).loss, 2.5);
    }
}

#[test]
fn paired_nodes_start_on_opposite_sides_of_the_shared_start() {
    let model = Model::new(&ModelConfig::default(), 99, Task::Classes(10), false).unwrap();
    let stats = Stats { mean_square_norm: 100.0, ..Stats::of(&Table::zeros(0, 99)) };
    let starts: Vec<Params> = (0..4).map(|node| model.start(7, &stats, Some(node))).collect();
    let (mean, distances) = consensus(&starts);
    assert_close(&mean, &model.start(7, &stats, None), 1e-7, ());
    assert_close(&distances, &[0.1 * 990_f32.sqrt(); 4], 0.04, ());
    assert_ne!(*starts[0], *starts[2]);
}

#[test]
fn pruning_zeroes_only_the_weights_that_are_best_at_zero() {
    // Orthogonal features with the least-squares weights 2, 0.2 and 0.55: at l1 = 0.5 the optimum is 1.5, 0 and 0.05.
    let rows =
        [[1.0, 1.0, 1.0], [1.0, -1.0, -1.0], [-1.0, 1.0, -1.0], [-1.0, -1.0, 1.0]].map(Vec::from);
    let targets = rows.each_ref().map(|x| 2.0 * x[0] + 0.2 * x[1] + 0.55 * x[2]);
    for (sparse, table) in
        [(false, dense_table(&rows, &targets)), (true, sparse_table(&rows, &targets))]
    {
        let config = ModelConfig { l1: 0.5, ..config(ModelKind::Lasso) };
        let model = Model::new(&config, 3, Task::Regression, sparse).unwrap();
        let mut params = params_of(&model, &[1.4, 0.07, 0.01, 0.001]);
        model.prune(&mut params, table.len(), &|what, params| model.survey(what, params, &table));
        assert_eq!(listed(&model, &params), [1.4, 0.0, 0.01, 0.001]);
    }
}

#[test]
fn pruning_never_raises_the_objective() {
    // Each copy of the feature alone is best at zero, but with all at zero the fit is lost.
    let table = dense_table(&[[1.0; 8], [-1.0; 8]], &[1.0, -1.0]);
    let model = Model::new(
        &ModelConfig { l1: 0.2, ..config(ModelKind::Lasso) },
        8,
        Task::Regression,
        false,
    )
    .unwrap();
    let objective = |params: &[f32]| {
        model.evaluate(params, &table, 0..2, None).loss / 2.0 + model.penalty(params)
    };
    let mut params = Params::copy_of(&[0.125; 8]);
    let before = objective(&params);
    model.prune(&mut params, table.len(), &|what, params| model.survey(what, params, &table));
    assert!(objective(&params) < before);
    assert!((1..8).contains(&params[..8].iter().filter(|&&weight| weight == 0.0).count()));
}
