//! Averaging without learning: 54 sensors on a lossy radio network each find the mean reading.

use std::time::Duration;

use meshgrad::ndarray::{Array2, Axis};
use meshgrad::{Faults, Network, Topology};

const ROWS: usize = 6;
const COLUMNS: usize = 9;

fn main() -> meshgrad::Result<()> {
    env_logger::init();
    for (estimate, mean) in before_and_after_a_window_opens()? {
        println!("A corner's estimate is {estimate:.3?}, and the true mean {mean:.3?}.");
    }
    Ok(())
}

fn before_and_after_a_window_opens() -> meshgrad::Result<[(Vec<f32>, Vec<f32>); 2]> {
    // Each has a temperature and a humidity, and it is warmer and drier to the east.
    let mut readings = Array2::from_shape_fn((ROWS * COLUMNS, 2), |(node, quantity)| {
        let east = (node % COLUMNS) as f32;
        [19.0 + 0.5 * east, 45.0 - east][quantity]
    });
    let network = Network::builder()
        .topology(Topology::grid(ROWS, COLUMNS))
        .averaging(readings.clone())
        .faults(Faults::default().drop_messages(0.1))
        .slot(None)
        .start()?;
    let mean =
        |readings: &Array2<f32>| (readings.sum_axis(Axis(0)) / readings.nrows() as f32).to_vec();
    let before = (agreed_estimate(&network)?, mean(&readings));

    readings[(30, 0)] = 5.0;
    network.set_vector(30, &readings.row(30).to_vec()).blocking()?;
    // The node takes it in once it has finished the average that it is part of.
    while network.estimate(30).blocking()?[0] > before.0[0] - 0.1 {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok([before, (agreed_estimate(&network)?, mean(&readings))])
}

/// Waits until the nodes agree, and asks one of them.
fn agreed_estimate(network: &Network) -> meshgrad::Result<Vec<f32>> {
    while network.snapshot().blocking()?.metrics.consensus_distance > 0.01 {
        std::thread::sleep(Duration::from_millis(10));
    }
    network.estimate(0).blocking()
}

#[test]
fn a_corner_learns_the_mean_and_follows_a_change() {
    let [before, after] = before_and_after_a_window_opens().unwrap();
    assert!((before.1[0] - after.1[0]).abs() > 0.2);
    for (estimate, mean) in [before, after] {
        let close = estimate.iter().zip(&mean).all(|(a, b)| (a - b).abs() < 0.005);
        assert!(close, "{estimate:?} and {mean:?}");
    }
}
