//! The release's traces replay. Each was recorded once for each set of x86-64 kernels.

use meshgrad::kernel_name;

use super::{fixture, record};

#[test]
fn each_replays_bit_for_bit_where_its_kernels_run_and_in_order_elsewhere() {
    for (name, released) in record("traces.json") {
        let replayed = meshgrad::replay([fixture(&format!("traces/{name}.jsonl"))]);
        // A processor with AVX-512 has AVX2 too.
        if kernel_name() != "avx512" && !name.ends_with(kernel_name()) {
            let error = replayed.unwrap_err().to_string();
            assert!(error.contains("the order of the updates is sound"), "{name}: {error}");
            continue;
        }
        let today = serde_json::to_value(replayed.unwrap()).unwrap();
        assert_eq!(today["identical"], true, "{name}: {today}");
        for (field, value) in released.as_object().unwrap() {
            assert_eq!(&today[field], value, "{name}: {field}");
        }
    }
}
