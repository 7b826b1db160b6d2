//! Folders and archives of images.

use super::*;
use crate::input::source::tests::gzip;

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
        let unseen = data.schema.read(&source.path(path), None).unwrap();
        assert_eq!((rows(&unseen.table), unseen.labelled), (vec![vec![4.0, 0.0]], false));
        assert_eq!(unseen.files.unwrap(), ["x.png"]);
    }
}
