//! A merge rule of your own: the trimmed mean, which leaves out a node with a broken sensor.
//!
//! The leader of an average merges for all its members, so this is no defense against a node that
//! lies as a leader. `defense.liars` is.

use meshgrad::ndarray::{Array1, Axis, array};
use meshgrad::{Aggregator, Builder, ModelKind, Network, Offer, Topology};

/// The mean of each coordinate without its smallest and its largest value.
#[derive(Default)]
struct TrimmedMean {
    column: Vec<f32>,
}

impl Aggregator for TrimmedMean {
    fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
        let all: Vec<&[f32]> = others.map(|other| other.values).chain([own]).collect();
        let trim = usize::from(all.len() > 2);
        for (at, merged) in merged.iter_mut().enumerate() {
            self.column.clear();
            self.column.extend(all.iter().map(|values| values[at]));
            self.column.sort_unstable_by(f32::total_cmp);
            let kept = &self.column[trim..all.len() - trim];
            *merged = kept.iter().sum::<f32>() / kept.len() as f32;
        }
    }
}

fn main() -> meshgrad::Result<()> {
    env_logger::init();
    println!("The true y(1) is 2.");
    println!("The mean predicts {:.2}.", predict(one_broken_site())?);
    let trimmed = one_broken_site().aggregator(|_node| TrimmedMean::default());
    println!("The trimmed mean predicts {:.2}.", predict(trimmed)?);
    Ok(())
}

/// Ten sites measure y = 2x, and the first reads 100 too high.
fn one_broken_site() -> Builder {
    let x = Array1::linspace(-2.0, 2.0, 50);
    let site =
        |node| (x.clone().insert_axis(Axis(1)), 2.0 * &x + if node == 0 { 100.0 } else { 0.0 });
    Network::builder()
        .topology(Topology::complete(10))
        .model(ModelKind::Lasso)
        .node_data((0..10).map(site))
        .step_size(0.2)
        .updates(40_000)
}

fn predict(builder: Builder) -> meshgrad::Result<f32> {
    let predictions = builder.run()?.model().predict(array![[1.0]].view())?;
    Ok(predictions.values().map_or(f32::NAN, |values| values[0]))
}

#[test]
fn only_the_trimmed_mean_ignores_the_broken_site() {
    let trimmed = predict(one_broken_site().aggregator(|_| TrimmedMean::default())).unwrap();
    let plain = predict(one_broken_site()).unwrap();
    assert!((trimmed - 2.0).abs() < 0.3 && plain > 8.0, "{trimmed} and {plain}");
}
