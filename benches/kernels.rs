//! Times the kernels of ten-class softmax: `cargo bench --bench kernels`.

use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use meshgrad::Compression;
use meshgrad::workload::Workload;

/// Nodes and features: the paper's size, which fits the cache, and images, which do not.
const SIZES: [(usize, usize); 2] = [(30, 50), (256, 784)];

fn dense(criterion: &mut Criterion) {
    for (nodes, features) in SIZES {
        let mut workload = Workload::dense(nodes, features);
        for kernel in Workload::kernels() {
            workload.use_kernel(kernel);
            let mut group = criterion.benchmark_group(format!("{features} features/{kernel}"));
            for (name, batch, shared) in
                [("step", 1, false), ("step, shared", 1, true), ("step, batch 32", 32, true)]
            {
                group.bench_function(name, |bencher| bencher.iter(|| workload.step(batch, shared)));
            }
            for count in [2, 5, 30] {
                group.bench_function(format!("mean of {count}"), |bencher| {
                    bencher.iter(|| workload.mean(count))
                });
            }
            let rows = 10_000;
            group.throughput(Throughput::Elements(rows as u64));
            group.bench_function("evaluate", |bencher| bencher.iter(|| workload.evaluate(rows)));
        }
    }
}

fn exchange(criterion: &mut Criterion) {
    let workload = Workload::dense(1, 256);
    for compression in [Compression::None, Compression::F16, Compression::Int8] {
        let name = format!("exchange/{compression:?}");
        criterion.bench_function(&name, |bencher| bencher.iter(|| workload.exchange(compression)));
    }
}

/// A sparse step should cost its non-zeros, however many features there are.
fn sparse(criterion: &mut Criterion) {
    let medians = [1_000, 100_000].map(|features| {
        let (mut workload, mut samples) = (Workload::sparse(features, 50), Vec::new());
        criterion.bench_function(&format!("sparse step/{features} features"), |bencher| {
            bencher.iter_custom(|steps| {
                let start = Instant::now();
                (0..steps).for_each(|_| workload.step(1, false));
                let elapsed = start.elapsed();
                samples.push(elapsed.as_secs_f64() / steps as f64);
                elapsed
            })
        });
        samples.sort_by(f64::total_cmp);
        samples.get(samples.len() / 2).copied()
    });
    if let [Some(narrow), Some(wide)] = medians {
        println!("sparse step, 100k features over 1k: {:.2}", wide / narrow);
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = dense, exchange, sparse
}
criterion_main!(benches);
