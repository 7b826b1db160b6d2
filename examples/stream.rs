//! Plain synchronous code: four sensors stream readings, and the network learns a line from them.

use meshgrad::ndarray::array;
use meshgrad::{Network, Task, Topology};

fn main() -> meshgrad::Result<()> {
    env_logger::init();
    println!("y(0.5) = {:.2}, and the true value is 2.50", learn()?);
    Ok(())
}

/// The prediction at 0.5, after each node has seen only its own quarter of y = 3x + 1.
fn learn() -> meshgrad::Result<f32> {
    let network = Network::builder()
        .topology(Topology::ring(4))
        .streaming(1, Task::Regression)
        .updates(1_000)
        .start()?;

    for reading in 0..400u16 {
        let x = f32::from(reading) / 200.0 - 1.0;
        // This waits whenever the node's queue is full.
        network.push_waiting((reading / 100).into(), array![x].view(), 3.0 * x + 1.0).blocking()?;
    }
    let outcome = network.wait().blocking()?;
    let predictions = outcome.model().predict(array![[0.5]].view())?;
    Ok(predictions.values().map_or(f32::NAN, |values| values[0]))
}

#[test]
fn it_learns_the_line() {
    let prediction = learn().unwrap();
    assert!((prediction - 2.5).abs() < 0.1, "{prediction}");
}
