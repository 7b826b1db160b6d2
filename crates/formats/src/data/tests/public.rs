//! Published data sets load with their known counts.

use super::*;

fn load_from(variable: &str, settings: &str, regression: bool) -> Result<Dataset> {
    let root = std::env::var_os(variable)
        .unwrap_or_else(|| panic!("set {variable} to the folder of the data"));
    let mut config: DataConfig = toml::from_str(settings).unwrap();
    config.rebase(root.as_ref());
    load(&config, &Want { regression, ..Want::new(30, 1) })
}

fn counts(data: &Dataset) -> (usize, usize, usize) {
    (data.train.len(), data.features, data.schema.classes().len())
}

#[test]
#[ignore = "needs the public data in MESHGRAD_DATA"]
fn tables_have_their_rows_features_and_classes() {
    for (name, settings, expected) in [
        ("heart_scale", "", (270, 13, 2)),
        ("housing_scale", "", (506, 13, 0)),
        ("a9a", "", (32_561, 123, 2)),
        ("a9a.t", "", (16_281, 123, 2)),
        ("w1a", "", (2_477, 300, 2)),
        ("svmlight_classification.txt", "", (4, 21, 4)),
        ("spambase_header.csv", "target = 'spam'", (4_601, 57, 2)),
        ("winequality-red.csv", "target = 'quality'", (1_599, 11, 6)),
        ("penguins.csv", "target = 'species'", (344, 10, 3)),
        ("california_housing.csv", "target = 'median_house_value'", (20_640, 13, 0)),
    ] {
        let settings = format!("path = 'tables/{name}'\ntest_fraction = 0\n{settings}");
        let data = load_from("MESHGRAD_DATA", &settings, expected.2 == 0).unwrap();
        assert_eq!((counts(&data), data.is_sparse()), (expected, false), "{name}");
        assert!(
            data.warnings.iter().all(|warning| warning.contains("only relay")),
            "{:?}",
            data.warnings
        );
    }
    let adult =
        load_from("MESHGRAD_DATA", "path = 'tables/a9a'\ntest_path = 'tables/a9a.t'", false)
            .unwrap();
    assert_eq!((adult.train.len(), adult.test.unwrap().len()), (32_561, 16_281));
    assert_refused(
        load_from("MESHGRAD_DATA", "path = 'tables/svmlight_multilabel.txt'", false),
        "several labels",
    );
}

#[test]
#[ignore = "needs the public data in MESHGRAD_DATA"]
fn notmnist_loads_from_idx() {
    let data = load_from(
        "MESHGRAD_DATA",
        "path = 'notmnist/t10k-images-idx3-ubyte.gz'\ntest_fraction = 0",
        false,
    )
    .unwrap();
    assert_eq!(counts(&data), (10_000, 784, 10));
}

#[cfg(feature = "images")]
#[test]
#[ignore = "needs the public data in MESHGRAD_DATA"]
fn notmnist_loads_from_its_archive_of_images() {
    let settings = "path = 'notmnist/notMNIST_small.tar.gz'\ntest_fraction = 0\nresize = 16";
    let data = load_from("MESHGRAD_DATA", settings, false).unwrap();
    assert_eq!(counts(&data), (18_724, 256, 10));
    assert_says(&data.warnings, "2 files are not readable images");
}

#[test]
#[ignore = "needs Fashion-MNIST in MESHGRAD_FASHION"]
fn fashion_mnist_loads_with_its_test_set() {
    let settings = "path = 'train-images-idx3-ubyte.gz'\ntest_path = 't10k-images-idx3-ubyte.gz'";
    let data = load_from("MESHGRAD_FASHION", settings, false).unwrap();
    assert_eq!(counts(&data), (60_000, 784, 10));
    assert_says(&data.notes, "divided by 255");
    assert_eq!(data.test.unwrap().len(), 10_000);
}
