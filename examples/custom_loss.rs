//! A loss of your own: Huber's, which lets a regression shrug off outliers.

use meshgrad::ndarray::{Array1, ArrayView1, ArrayViewMut1, Axis, array};
use meshgrad::{Builder, Loss, ModelKind, Network, Topology};

/// Squared within `threshold` of the target, and linear beyond.
struct Huber {
    threshold: f32,
}

impl Loss for Huber {
    fn evaluate(
        &self,
        outputs: ArrayView1<f32>,
        target: f32,
        mut slope: ArrayViewMut1<f32>,
    ) -> f32 {
        let residual = outputs[0] - target;
        slope[0] = residual.clamp(-self.threshold, self.threshold);
        slope[0] * (residual - slope[0] / 2.0)
    }
}

fn main() -> meshgrad::Result<()> {
    env_logger::init();
    println!("The true y(1) is 2.");
    println!("Squared error predicts {:.2}.", predict(faulty_line())?);
    println!(
        "Huber's loss predicts {:.2}.",
        predict(faulty_line().loss(|_node| Huber { threshold: 0.5 }))?
    );
    Ok(())
}

/// The line y = 2x, with every tenth reading far too high.
fn faulty_line() -> Builder {
    let x = Array1::linspace(-2.0, 2.0, 400);
    let y = Array1::from_shape_fn(400, |row| 2.0 * x[row] + if row % 10 == 0 { 50.0 } else { 0.0 });
    Network::builder()
        .topology(Topology::ring(8))
        .model(ModelKind::Lasso)
        .data(x.insert_axis(Axis(1)), y)
}

fn predict(builder: Builder) -> meshgrad::Result<f32> {
    let predictions = builder.run()?.model().predict(array![[1.0]].view())?;
    Ok(predictions.values().map_or(f32::NAN, |values| values[0]))
}

#[test]
fn only_the_custom_loss_ignores_the_outliers() {
    let robust = predict(faulty_line().loss(|_| Huber { threshold: 0.5 })).unwrap();
    let plain = predict(faulty_line()).unwrap();
    assert!((robust - 2.0).abs() < 0.2 && plain > 5.0, "{robust} and {plain}");
}
