//! Means, distances and tallies.

use super::*;

#[test]
fn every_kernel_averages_any_number_of_vectors() {
    let mut rng = stream(1, Purpose::Samples, 0);
    // Seven lines: one whole block and a remainder.
    let model = Model::new(&ModelConfig::default(), 15, Task::Classes(7), false).unwrap();
    let vector =
        |_| Params::build(model.len(), |values| values.fill_with(|| rng.random_range(-1.0..2.0)));
    let values: Vec<Params> = (0..3000).map(vector).collect();
    for count in [1, 2, 5, 8, 9, 16, 17, 3000] {
        let sum = |index: usize| values[..count].iter().fold(0.0, |sum, value| sum + value[index]);
        let expected: Vec<f32> = (0..model.len()).map(|index| sum(index) / count as f32).collect();
        assert_close(&consensus(&values[..count]).0, &expected, 2e-6, count);
        for kernel in Kernel::available() {
            let mean = Model { kernel, ..model.clone() }.mean(&values[0], &values[1..count]);
            assert_eq!(*mean, expected, "{count} vectors on {kernel:?}");
        }
    }
}

#[test]
fn consensus_stays_exact_over_many_nodes() {
    let pair = [Params::copy_of(&[0.1, 3.0, 4.0]), Params::copy_of(&[0.1, -3.0, -4.0])];
    let values: Vec<Params> = pair.iter().cycle().take(200_000).cloned().collect();
    let (mean, distances) = consensus(&values);
    assert_eq!(mean[..3], [0.1, 0.0, 0.0]);
    assert_eq!(distances, [5.0; 200_000]);
}

#[test]
fn tallies_of_parts_add_up_to_the_scores_of_the_whole() {
    let rows = [[1.0], [2.0], [-3.0], [4.0]];
    let tally = |kind, task, targets: &[f32]| {
        let (model, table) =
            (Model::new(&config(kind), 1, task, false).unwrap(), dense_table(&rows, targets));
        [0..1, 1..4]
            .map(|rows| model.evaluate(&Params::copy_of(&[1.0]), &table, rows, None))
            .into_iter()
            .sum::<Tally>()
    };
    assert_eq!(tally(ModelKind::Svm, Task::Classes(2), &[1.0, 0.0, 0.0, 1.0]).error(), Some(0.25));
    let fit = tally(ModelKind::Lasso, Task::Regression, &[2.0, 1.0, -2.0, 3.0]);
    assert_eq!((fit.rmse(), fit.r_squared()), (Some(1.0), Some(1.0 - 4.0 / 14.0)));
    assert_eq!(tally(ModelKind::Lasso, Task::Regression, &[0.1; 4]).r_squared(), None);
    assert_eq!(Tally::default().error(), None);
}
