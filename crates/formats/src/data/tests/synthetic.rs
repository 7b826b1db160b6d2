//! The synthetic task has the documented distribution.

use meshgrad_base::random::{Purpose, stream};
use meshgrad_learning::rows::Task;
use ndarray::{Array1, Axis};

use super::*;

fn generate(settings: &str, want: Want) -> Dataset {
    Folder::new().load_for(settings, &want).unwrap()
}

/// The test error of the rule that takes the nearest class mean of `train`, weighing classes by
/// their frequency.
fn nearest_mean_error(train: &[Vec<f32>], test: &Table) -> f64 {
    let features = test.features();
    let (mut sums, mut counts) = (vec![Array1::<f32>::zeros(features); 10], [0.0_f32; 10]);
    for row in train {
        sums[row[features] as usize] += &ndarray::aview1(&row[..features]);
        counts[row[features] as usize] += 1.0;
    }
    let wrong = rows(test).into_iter().filter(|row| {
        let cost = |class: usize| {
            let gaps = row
                .iter()
                .zip(&sums[class])
                .map(|(value, sum)| (value - sum / counts[class]).powi(2));
            gaps.sum::<f32>() / 2.0 - counts[class].ln()
        };
        (0..10).min_by(|&a, &b| cost(a).total_cmp(&cost(b))) != Some(row[features] as usize)
    });
    wrong.count() as f64 / test.len() as f64
}

#[test]
fn classes_overlap_and_one_node_alone_generalizes_clearly_worse() {
    for seed in 1..=3 {
        let data = generate("rows_per_node = 1000\ntest_rows = 2000", Want::new(30, seed));
        let (train, test) = (rows(&data.train), data.test.unwrap());
        let (pooled, alone) =
            (nearest_mean_error(&train, &test), nearest_mean_error(&train[..1000], &test));
        assert!(
            (0.15..0.3).contains(&pooled) && alone > pooled + 0.15,
            "seed {seed}: {pooled} against {alone}"
        );
    }
}

#[test]
fn fresh_draws_follow_the_class_mix_of_any_node() {
    let data = generate("", Want::new(3, 1));
    assert_eq!((data.train_rows(), data.shards[2].len()), (None, 0));
    let (mut rng, mut counts) = (stream(1, Purpose::Samples, 0), [0_u64; 10]);
    (0..20_000).for_each(|_| {
        counts[data.fresh.as_ref().unwrap().draw(u32::MAX, &mut rng, &mut [0.0; 50]) as usize] += 1
    });
    let expected = data.class_counts(u32::MAX);
    assert_eq!(expected.iter().filter(|&&count| count == 400).count(), 2);
    assert!(
        counts.iter().zip(expected).all(|(&count, expected)| count.abs_diff(20 * expected) < 250),
        "{counts:?}"
    );
}

#[test]
fn a_node_keeps_its_rows_and_a_population_its_test_set_as_the_network_grows() {
    let load = |nodes| {
        generate(
            "features = 784\nrows_per_node = 1\npopulation = 30\ntest_rows = 20",
            Want::new(nodes, 1),
        )
    };
    let (small, large) = (load(10), load(20));
    assert_eq!(rows(&small.train), rows(&large.train)[..10]);
    assert_eq!(rows(&small.test.unwrap()), rows(&large.test.unwrap()));
}

#[test]
fn the_task_follows_the_model() {
    assert_eq!(generate("", Want { binary: true, ..Want::new(2, 1) }).task, Task::Classes(2));
    let data = generate("", Want { regression: true, ..Want::new(1000, 1) });
    let variance = Array1::from(data.train.targets).var_axis(Axis(0), 0.0).into_scalar();
    // Weights of length 2.5 on features of variance 1.25, a node's offset of 0.5 and noise of 0.5.
    assert!((variance / (6.25 * 1.25 + 0.5) - 1.0).abs() < 0.1, "{variance}");
}

#[test]
fn sparse_rows_have_the_stated_nonzeros_in_order() {
    let data = generate("features = 100000\nnonzeros = 50\nrows_per_node = 3", Want::new(4, 1));
    let Rows::Sparse(sparse) = &data.train.rows else { panic!("the rows are dense") };
    for (columns, _) in (0..12).map(|row| sparse.row(row)) {
        assert!(columns.len() == 50 && columns.is_sorted_by(|a, b| a < b) && columns[49] < 100_000);
    }
}

#[test]
fn too_many_rows_are_refused() {
    assert_refused(
        Folder::new().load_for("rows_per_node = 1000000", &Want::new(1_000_000, 1)),
        "over the limit",
    );
}
