//! Folders and archives of images.

use image::ImageEncoder;

use super::*;
use crate::bytes::tests::gzip;

pub(super) fn png(side: u32, color: [u8; 4]) -> Vec<u8> {
    let mut bytes = std::io::Cursor::new(Vec::new());
    image::RgbaImage::from_pixel(side, side, color.into())
        .write_to(&mut bytes, image::ImageFormat::Png)
        .unwrap();
    bytes.into_inner()
}

fn grey(side: u32, level: u8) -> Vec<u8> {
    png(side, [level, level, level, 255])
}

pub(super) fn tar(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, content) in entries {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, name, content.as_slice()).unwrap();
    }
    builder.into_inner().unwrap()
}

fn folder(entries: &[(&str, Vec<u8>)]) -> Folder {
    entries.iter().fold(Folder::new(), |folder, (name, content)| folder.with(name, content))
}

#[test]
fn a_folder_and_its_archives_give_the_same_rows_and_name_unreadable_files() {
    let entries = [
        ("data/dog/b.png", grey(2, 200)),
        ("data/cat/more/a.png", grey(3, 50)),
        ("data/cat/empty.png", vec![]),
        ("data/.DS_Store", vec![1]),
    ];
    for source in
        [folder(&entries), file(tar(&entries)), file(gzip(&tar(&entries))), file(zip(&entries))]
    {
        let data = source.load("resize = 1\ntest_fraction = 0").unwrap();
        assert_eq!(data.schema.classes(), ["cat", "dog"]);
        assert_eq!(sorted_rows(&data.train), [[0.25, 0.0], [1.0, 1.0]]);
        assert_says(&data.warnings, "1 files are not readable images");
        assert_says(&data.warnings, "cat/empty.png");
        assert_refused(source.load(""), "set `data.resize`");
    }
}

#[test]
fn one_color_image_makes_all_rows_color_and_transparency_is_white() {
    let data =
        folder(&[("data/a/1.png", png(1, [9, 0, 0, 255])), ("data/b/1.png", png(1, [0; 4]))])
            .load(AS_IS)
            .unwrap();
    assert_eq!(sorted_rows(&data.train), [[9.0, 0.0, 0.0, 0.0], [255.0, 255.0, 255.0, 1.0]]);
}

#[test]
fn train_and_test_folders_are_the_split_and_loose_images_can_be_predicted() {
    let source = folder(&[
        ("data/train/a/1.png", grey(2, 1)),
        ("data/train/b/1.png", grey(2, 2)),
        ("data/test/b/1.png", grey(2, 3)),
        ("new/x.png", grey(5, 4)),
    ]);
    let data = source.load("scale = 'none'\nresize = 1").unwrap();
    assert_eq!((data.train.len(), rows(&data.test.unwrap())), (2, vec![vec![3.0, 1.0]]));
    for path in ["new", "new/x.png"] {
        let unseen = read_unseen(&data.schema, &source.path(path), None).unwrap();
        assert_eq!((rows(&unseen.table), unseen.labelled), (vec![vec![4.0, 0.0]], false));
        assert_eq!(unseen.files.unwrap(), ["x.png"]);
    }
}

#[test]
fn split_folders_are_known_by_a_word_in_their_names() {
    let load = |paths: &[&str]| {
        let entries: Vec<_> =
            paths.iter().zip(1..).map(|(&path, level)| (path, grey(1, level))).collect();
        file(zip(&entries)).load("scale = 'none'")
    };
    for paths in [
        ["seg_train/seg_train/a/1.png", "seg_train/seg_train/b/1.png", "seg_test/seg_test/b/1.png"],
        ["TrainSet/a/1.png", "TrainSet/b/1.png", "val2017/b/more/1.png"],
    ] {
        let data = load(&paths).unwrap();
        assert_eq!(data.schema.classes(), ["a", "b"]);
        assert_eq!(rows(&data.test.unwrap()), [[3.0, 1.0]]);
    }
    let vehicles = load(&["bullet_train/old/1.png", "car/new/1.png"]).unwrap();
    assert_eq!(vehicles.schema.classes(), ["bullet_train", "car"]);
    assert_refused(load(&["train/1.png", "test/1.png"]), "are splits, not classes");
    let years = load(&["2019/a/1.png", "2019/b/1.png", "2020/a/1.png", "2020/b/1.png"]).unwrap();
    assert_says(&years.warnings, "each holds the same folders (a, b)");
}

#[test]
fn an_image_is_turned_as_its_exif_tag_says() {
    let mut tagged = Vec::new();
    let mut encoder = image::codecs::png::PngEncoder::new(&mut tagged);
    // One entry: tag 0x112, the orientation, is 6, which is a quarter turn clockwise.
    let exif = b"II*\0\x08\0\0\0\x01\0\x12\x01\x03\0\x01\0\0\0\x06\0\0\0\0\0\0\0";
    encoder.set_exif_metadata(exif.into()).unwrap();
    encoder.write_image(&[1, 2, 3, 4], 2, 2, image::ExtendedColorType::L8).unwrap();
    let source = folder(&[("data/a/1.png", tagged), ("data/b/1.png", grey(2, 9))]);
    let data = source.load(AS_IS).unwrap();
    assert_eq!(sorted_rows(&data.train)[0], [3.0, 1.0, 4.0, 2.0, 0.0]);
    let as_released = source.load(&format!("{AS_IS}rules = 1")).unwrap();
    assert_eq!(sorted_rows(&as_released.train)[0], [1.0, 2.0, 3.0, 4.0, 0.0]);
}

#[test]
fn sixteen_bits_are_kept_on_the_scale_of_eight() {
    let mut deep = Vec::new();
    let encoder = image::codecs::png::PngEncoder::new(&mut deep);
    encoder.write_image(&100_u16.to_ne_bytes(), 1, 1, image::ExtendedColorType::L16).unwrap();
    let source = folder(&[("data/a/1.png", deep), ("data/b/1.png", grey(1, 9))]);
    let data = source.load(AS_IS).unwrap();
    assert_eq!(sorted_rows(&data.train), [[100.0 / 257.0, 0.0], [9.0, 1.0]]);
    let as_released = source.load(&format!("{AS_IS}rules = 1")).unwrap();
    assert_eq!(sorted_rows(&as_released.train)[0], [0.0, 0.0]);
}

#[test]
fn labels_find_their_images_by_name() {
    for labels in ["id,kind\n2,a\n10,b\n", "kind,file\na,all/2.png\nb,all/10.png\n"] {
        let source = folder(&[("data/2.png", grey(1, 2)), ("data/10.png", grey(1, 10))]);
        let data = source.with("y", labels).load(&format!("{AS_IS}labels = 'y'")).unwrap();
        assert_eq!(sorted_rows(&data.train), [[2.0, 0.0], [10.0, 1.0]]);
    }
    let twice = folder(&[("data/u/1.png", grey(1, 1)), ("data/v/1.png", grey(1, 2))]);
    assert_refused(
        twice.with("y", "id,kind\n1,a\n2,b\n").load("labels = 'y'"),
        "names several images",
    );
}
