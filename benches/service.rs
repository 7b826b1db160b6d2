//! Times a streaming service's calls: `cargo bench --bench service`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use meshgrad::ndarray::{Array2, array};
use meshgrad::{Builder, Network, Task, Topology};

const NODES: u32 = 8;

fn service(nodes: usize) -> Builder {
    Network::builder().topology(Topology::ring(nodes)).streaming(3, Task::Classes(2))
}

/// One row should cost a network of any size about what it costs a model.
fn predict(criterion: &mut Criterion) {
    let (row, mut group) = (array![[21.5, 101_325.0, 1.0]], criterion.benchmark_group("predict"));
    let model = service(3).paused().start().unwrap().model().blocking().unwrap();
    group.bench_function("kept model", |bencher| {
        bencher.iter(|| model.predict(black_box(row.view())).unwrap())
    });
    for nodes in [8, 1_000, 100_000] {
        let network = service(nodes).start().unwrap();
        network.push(0, row.row(0), 1.0).unwrap();
        network.predict(row.view()).blocking().unwrap();
        group.bench_function(format!("{nodes} nodes"), |bencher| {
            bencher.iter(|| network.predict(black_box(row.view())).blocking().unwrap())
        });
    }
}

/// From the first push until the last sample is learned, with nodes that run flat out.
fn learn(criterion: &mut Criterion) {
    let rows =
        Array2::from_shape_fn((4096, 3), |(row, column)| ((row * (column + 2)) as f32).sin());
    let mut group = criterion.benchmark_group("samples pushed and learned");
    group.throughput(Throughput::Elements(1));
    for pushers in [1, 2, 4] {
        let network = service(NODES as usize).slot(None).start().unwrap();
        let push = |first: u64, samples: u64| {
            for at in (first..samples).step_by(pushers) {
                let row = rows.row(at as usize % rows.nrows());
                network
                    .push_waiting(at as u32 % NODES, row, f32::from(row.sum() > 0.0))
                    .blocking()
                    .unwrap();
            }
        };
        group.bench_function(format!("from {pushers} threads"), |bencher| {
            bencher.iter_custom(|samples| {
                let start = Instant::now();
                std::thread::scope(|scope| {
                    (0..pushers as u64)
                        .for_each(|first| _ = scope.spawn(move || push(first, samples)))
                });
                network.flush().blocking().unwrap();
                start.elapsed()
            })
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    targets = predict, learn
}
criterion_main!(benches);
