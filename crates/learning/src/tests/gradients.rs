//! The kernels against a plain `f64` statement of each objective.

use super::*;

/// The objective on parameters in the order of [`places`], without the L1 penalty.
fn objective(problem: &Problem, model: &Model, params: &[f64]) -> f64 {
    let mut total = 0.0;
    for (row, &target) in problem.rows.iter().zip(&problem.targets) {
        let (mut values, mut rest) =
            (row.iter().map(|&x| f64::from(x)).collect::<Vec<_>>(), params);
        for (depth, layer) in model.layers.iter().enumerate() {
            let weights = rest.split_off(..layer.inputs * layer.outputs).unwrap();
            let biases = rest.split_off(..layer.outputs).unwrap();
            total += problem.config.l2 / 2.0 * weights.iter().map(|w| w * w).sum::<f64>();
            let input = |x: &f64| if depth > 0 { x.max(0.0) } else { *x };
            let dot = |weights: &[f64]| {
                weights.iter().zip(&values).map(|(w, x)| w * input(x)).sum::<f64>()
            };
            values = weights
                .chunks(layer.inputs)
                .zip(biases)
                .map(|(weights, bias)| dot(weights) + bias)
                .collect();
        }
        let (class, target) = (target as usize, f64::from(target));
        let hinge =
            |positive: bool, value: f64| (1.0 - if positive { value } else { -value }).max(0.0);
        total += match (problem.config.kind, &values[..]) {
            _ if problem.task == Task::Regression => (values[0] - target).powi(2) / 2.0,
            (ModelKind::Svm, &[value]) => hinge(class == 1, value),
            (ModelKind::Svm, _) => {
                values.iter().enumerate().map(|(c, &value)| hinge(c == class, value)).sum()
            }
            (_, &[value]) => (1.0 + value.exp()).ln() - target * value,
            _ => values.iter().map(|value| value.exp()).sum::<f64>().ln() - values[class],
        };
    }
    total / ROWS as f64
}

fn widened(model: &Model, params: &[f32]) -> Vec<f64> {
    listed(model, params).into_iter().map(f64::from).collect()
}

/// Each kernel with each layout of the model and of the table.
fn variants(problem: &Problem) -> impl Iterator<Item = (Model, Table)> {
    let layouts = [(false, false), (true, true), (false, true), (true, false)];
    Kernel::available().flat_map(move |kernel| {
        layouts
            .map(|(model, table)| (Model { kernel, ..problem.model(model) }, problem.table(table)))
    })
}

#[test]
fn a_step_follows_the_finite_differences_of_the_objective() {
    for problem in Problem::all(0.0, 0.3) {
        let model = problem.model(false);
        let start = widened(&model, &problem.start(&model));
        let moved = |index: usize, by: f64| {
            let mut params = start.clone();
            params[index] += by;
            objective(&problem, &model, &params)
        };
        let stepped =
            |index| (start[index] - (moved(index, 1e-6) - moved(index, -1e-6)) / 2e-6) as f32;
        let expected: Vec<f32> = (0..start.len()).map(stepped).collect();
        for (model, table) in variants(&problem) {
            let mut weights = Weights::new(problem.start(&model));
            let rows: Vec<u32> = (0..ROWS as u32).collect();
            model
                .step(&mut weights, &table, &rows, &Step { size: 1.0, ..Step::default() })
                .unwrap();
            assert_close(&listed(&model, &model.value(&weights)), &expected, 1e-5, &model);
        }
    }
}

#[test]
fn evaluation_gives_the_objective_over_several_blocks() {
    for problem in Problem::all(0.0, 0.3) {
        for (model, table) in variants(&problem) {
            let params = problem.start(&model);
            let tally = model.evaluate(&params, &table, (0..ROWS).cycle().take(15 * ROWS), None);
            let found = tally.mean_loss().unwrap() + model.penalty(&params);
            let expected = objective(&problem, &model, &widened(&model, &params));
            assert_eq!(tally.rows, 15.0 * ROWS as f64);
            assert_close(&[found as f32], &[expected as f32], 2e-6, &model);
        }
    }
}

#[test]
fn no_rows_and_whole_blocks_are_no_special_case() {
    for problem in Problem::all(0.0, 0.3) {
        for (model, table) in variants(&problem) {
            let params = problem.start(&model);
            for rows in [0, 64, 128] {
                let tally = model.evaluate(&params, &table, (0..ROWS).cycle().take(rows), None);
                assert_eq!(tally.rows, rows as f64);
            }
            let mut weights = Weights::new(params.clone());
            model.step(&mut weights, &table, &[], &Step { size: 1.0, ..Step::default() }).unwrap();
            assert_eq!(*model.value(&weights), *params);
        }
    }
}

/// Steps with batches of one to three rows, and a replacement of the parameters on the way.
fn train(problem: &Problem, model: &Model, table: &Table, momentum: f32, shared: bool) -> Vec<f32> {
    let mut weights = Weights::new(problem.start(model));
    for count in 0..24 {
        let rows: Vec<u32> = (count..=count + count % 3).map(|row| row * 5 % ROWS as u32).collect();
        let _held = shared.then(|| weights.clone());
        let step = Step { size: 0.1 / (1.0 + count as f32 / 8.0), momentum, ..Step::default() };
        model.step(&mut weights, table, &rows, &step).unwrap();
        if count == 10 {
            weights.set(model.value(&weights));
        }
    }
    listed(model, &model.value(&weights))
}

#[test]
fn every_kernel_and_lazy_penalties_match_the_portable_dense_steps() {
    // The last two wipe the weights out, and so make the lazy scale start afresh.
    for (l1, l2) in [(0.0, 0.0), (0.05, 0.0), (0.0, 0.2), (0.05, 0.2), (0.01, 9.9), (0.01, 1e3)] {
        for (problem, momentum) in Problem::all(l1, l2).iter().flat_map(|p| [(p, 0.0), (p, 0.5)]) {
            let portable = Model { kernel: Kernel::Portable, ..problem.model(false) };
            let expected = train(problem, &portable, &problem.table(false), momentum, false);
            for (model, table) in variants(problem) {
                let found = train(problem, &model, &table, momentum, false);
                assert_close(&found, &expected, 2e-5, (&model, momentum));
            }
        }
    }
}

#[test]
fn sharing_a_buffer_changes_no_bit_of_the_result() {
    for problem in Problem::all(0.0, 0.0).iter().chain(&Problem::all(0.05, 0.2)) {
        for (model, table) in variants(problem) {
            let bits =
                |shared| train(problem, &model, &table, 0.0, shared).into_iter().map(f32::to_bits);
            assert!(bits(true).eq(bits(false)), "{model:?}");
        }
    }
}

#[test]
fn the_vector_exponential_is_accurate() {
    use crate::simd::{Isa, dispatch};
    use pulp::Simd;

    for kernel in Kernel::available() {
        for x in (0..=8000).map(|step| step as f32 * -0.01) {
            let found =
                dispatch!(kernel, |simd| simd.reduce_max_f32s(simd.exp(simd.splat_f32s(x))));
            assert!(
                (f64::from(found) / f64::from(x).exp() - 1.0).abs() < 3e-7,
                "exp({x}) on {kernel:?}"
            );
        }
    }
}
