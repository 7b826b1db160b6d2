//! Counts the memory of the whole process while it streams, so it is a program of its own.

use std::alloc::System;

use meshgrad::ndarray::{Array1, Array2};
use meshgrad::{Network, Task, Topology};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const NODES: u32 = 8;
const BATCH: usize = 1000;

fn in_use() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated - stats.bytes_deallocated
}

fn service(nodes: u32) -> meshgrad::Builder {
    Network::builder().topology(Topology::ring(nodes as usize)).streaming(3, Task::Regression)
}

fn a_first_sample_takes_little() {
    const MANY: u32 = 1000;
    let network = service(MANY).paused().start().unwrap();
    network.pause().blocking().unwrap();
    let before = in_use();
    (0..MANY).for_each(|node| network.push_slice(node, &[1.0, 2.0, 3.0], 4.0).unwrap());
    network.resume().blocking().unwrap();
    network.flush().blocking().unwrap();
    network.pause().blocking().unwrap();
    let each = in_use().saturating_sub(before) / MANY as usize;
    println!("a node's first sample takes {each} bytes");
    assert!(each < 4000);
}

fn memory_is_flat(samples: usize) {
    let network = service(NODES).slot(None).threads(1).start().unwrap();
    let rows =
        Array2::from_shape_fn((BATCH, 3), |(row, column)| ((row * (column + 2)) as f32).sin());
    let targets = Array1::from_iter(rows.outer_iter().map(|row| row.sum()));
    let stream = |samples: usize| {
        for _ in 0..samples / BATCH / NODES as usize {
            let pushes: Vec<_> = (0..NODES)
                .map(|node| network.push_batch_waiting(node, rows.view(), targets.view()))
                .collect();
            pushes.into_iter().for_each(|push| push.blocking().unwrap());
        }
        network.flush().blocking().unwrap();
        network.snapshot().blocking().unwrap();
        in_use()
    };
    // These fill the nodes' windows.
    let (before, after) = (stream(40_000), stream(samples));
    println!("{before} bytes became {after} over {samples} samples");
    // The history of snapshots grows until it has 10,000 rows. A byte kept for each sample fails.
    assert!(after < before + samples / 2);
}

/// One test, since two would count each other's memory.
#[test]
fn a_stream_takes_little_memory_and_no_more_as_it_goes_on() {
    a_first_sample_takes_little();
    memory_is_flat(400_000);
}

#[test]
#[ignore = "takes a minute"]
fn nor_over_ten_million_samples() {
    memory_is_flat(10_000_000);
}
