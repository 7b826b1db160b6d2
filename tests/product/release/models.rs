//! The release's models, trained on a table with text columns and gaps, predict as they did.

use meshgrad::TrainedModel;
use serde_json::{Value, json};

use super::{bits, fixture, is_close, record, saved};

fn observe(model: &TrainedModel) -> Value {
    let predictions = model.predict_file(fixture("new-sites.csv"), None).unwrap();
    let probabilities = predictions.probabilities().map(|all| all.iter().copied().collect());
    let numbers = probabilities.or(predictions.values().map(<[f32]>::to_vec));
    json!({
        "kind": model.kind(),
        "classes": model.classes(),
        "features": model.feature_names().map(|names| names.join(", ")),
        "bits": bits(model),
        "labels": predictions.labels().map(|labels| labels.join(" ")),
        "numbers": numbers.unwrap_or_default(),
    })
}

#[test]
fn each_predicts_as_it_did_and_again_once_saved_anew() {
    for (name, mut released) in record("models.json") {
        let numbers = released["numbers"].take();
        let loaded = TrainedModel::load(fixture(&format!("models/{name}.safetensors"))).unwrap();
        let again = TrainedModel::load(saved(&loaded).path()).unwrap();
        for mut today in [observe(&loaded), observe(&again)] {
            let predicted = today["numbers"].take();
            assert_eq!(today, released, "{name}");
            let [predicted, numbers] = [&predicted, &numbers].map(|list| list.as_array().unwrap());
            assert_eq!(predicted.len(), numbers.len(), "{name}");
            assert!(
                predicted.iter().zip(numbers).all(|(a, b)| is_close(a, b)),
                "{name}: {predicted:?}"
            );
        }
    }
}
