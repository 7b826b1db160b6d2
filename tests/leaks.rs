//! Counts the threads and the memory of the whole process, so it is a program of its own.
#![cfg(target_os = "linux")]

use std::alloc::System;

use meshgrad::{Builder, Config};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const CONFIG: &str = "
    topology = { kind = 'complete', nodes = 6 }
    data = { features = 3, classes = 2, rows_per_node = 4, test_rows = 8 }
    training.updates = 'unlimited'
    wake.probability = 1
    runtime.threads = 2";

/// Threads and bytes in use. A thread stays listed for a moment after it has been joined.
fn in_use(expected_threads: usize) -> (usize, usize) {
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    for _ in (0..1000).take_while(|_| threads() > expected_threads) {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    let stats = ALLOCATOR.stats();
    (threads(), stats.bytes_allocated - stats.bytes_deallocated)
}

#[test]
fn a_thousand_starts_and_stops_with_locks_in_flight_leave_nothing_behind() {
    let config: Config = CONFIG.parse().unwrap();
    let cycle = |number: u32| {
        let delivery = ["runtime.delivery=direct", "runtime.delivery=mailbox"];
        let builder = Builder::from_config(config.clone()).set(delivery[number as usize / 2 % 2]);
        let network = builder.unwrap().start().unwrap();
        while network.snapshot().blocking().unwrap().metrics.conflicts == 0 {}
        // Every second one is only dropped, in the middle of its averages.
        if number.is_multiple_of(2) {
            network.stop().blocking().unwrap();
        }
    };
    let (threads, _) = in_use(usize::MAX);
    // These fill this thread's own pool of buffers.
    (0..100).for_each(cycle);
    let (_, bytes) = in_use(threads);
    (0..1000).for_each(cycle);
    let (threads_after, bytes_after) = in_use(threads);
    assert_eq!(threads_after, threads);
    assert!(bytes_after < bytes + 4000, "{bytes} bytes became {bytes_after}");
}
