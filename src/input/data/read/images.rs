//! Image files, with a folder for each class.

use std::io::Cursor;
use std::path::Path;

use image::{ImageReader, Limits};

use super::Request;
pub(super) use super::archive::untar;
use super::archive::{self, Entry};
use super::resize::{Resizer, to_byte};
use crate::input::data::limits::{check_features, check_size};
use crate::input::data::raw::{Cells, Features, Matrix, Raw, Remarks};
use crate::input::data::schema::{Layout, Shape};
use crate::input::data::some_of;
use crate::input::source;
use crate::{Error, Result};

/// Room to decode a photograph of 60 megapixels.
const MAX_DECODED_BYTES: u64 = 256 << 20;
/// Beside a `train` folder, the first of these that exists is the test set.
const TEST_FOLDERS: [&str; 5] = ["test", "testing", "val", "valid", "validation"];
const TRAIN_FOLDERS: [&str; 2] = ["train", "training"];

struct Picture {
    path: String,
    shape: Shape,
    pixels: Vec<u8>,
}

pub(super) fn from_folder(
    root: &Path,
    request: &Request,
    remarks: &mut Remarks,
) -> Result<(Raw, Option<Raw>)> {
    let read = |file: std::path::PathBuf| {
        let path = file.iter().map(|part| part.to_string_lossy()).collect::<Vec<_>>().join("/");
        let file = root.join(file);
        (path, file.is_file().then(|| source::read_bytes(&file).ok()).flatten().unwrap_or_default())
    };
    from_entries(archive::walk(root)?.into_iter().map(read), request, remarks)
}

/// The images as rows, in the order of their paths, and the test images if they have a folder of
/// their own.
pub(super) fn from_entries(
    entries: impl IntoIterator<Item = Entry>,
    request: &Request,
    remarks: &mut Remarks,
) -> Result<(Raw, Option<Raw>)> {
    let (mut pictures, mut unreadable, mut values) = (Vec::new(), Vec::new(), 0);
    for (path, bytes) in entries {
        let path = path.trim_start_matches("./").to_owned();
        let Some((shape, pixels)) = decode(&bytes, request.config.resize) else {
            unreadable.push(path);
            continue;
        };
        values += pixels.len();
        check_size(
            pictures.len() + 1,
            values / (pictures.len() + 1),
            "shrink the images with `data.resize`",
        )?;
        pictures.push(Picture { path, shape, pixels });
    }
    unreadable.sort_unstable();
    if pictures.is_empty() {
        return Err(Error::input(format_args!(
            "there is no PNG, JPEG or BMP image among the {} files; name one data file, or one a \
             node as in `data.path = \"sites/{{node}}.csv\"`",
            unreadable.len()
        )));
    }
    if !unreadable.is_empty() {
        remarks.warn(format!(
            "{} files are not readable images, and are skipped: {}",
            unreadable.len(),
            some_of(unreadable)
        ));
    }
    pictures.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    let channels = match request.schema.map(|schema| &schema.layout) {
        Some(Layout::Image { shape, .. }) if shape.channels == 1 || shape.channels == 3 => {
            shape.channels
        }
        _ => pictures.iter().map(|picture| picture.shape.channels).max().unwrap_or(1),
    };

    // An archive usually wraps everything in a folder or two.
    let mut depth = 0;
    while pictures.iter().all(|picture| picture.folder(depth) == pictures[0].folder(depth))
        && pictures.iter().any(|picture| picture.folder(depth + 1).is_some())
    {
        depth += 1;
    }
    let within = |picture: &Picture, name: &str| {
        picture.folder(depth).is_some_and(|folder| folder.eq_ignore_ascii_case(name))
            && picture.folder(depth + 1).is_some()
    };
    let present = |names: &[&'static str]| {
        names.iter().copied().find(|name| pictures.iter().any(|picture| within(picture, name)))
    };
    let Some(train_folder) = present(&TRAIN_FOLDERS) else {
        return Ok((rows(pictures, depth, channels, remarks)?, None));
    };
    let test_folder = present(&TEST_FOLDERS);
    let (train, rest): (Vec<_>, Vec<_>) =
        pictures.into_iter().partition(|picture| within(picture, train_folder));
    let (test, rest): (Vec<_>, Vec<_>) =
        rest.into_iter().partition(|picture| test_folder.is_some_and(|name| within(picture, name)));
    if let Some(first) = rest.first() {
        remarks.warn(format!(
            "{} images outside the training and test folders are not used, such as {}",
            rest.len(),
            first.path
        ));
    }
    let train = rows(train, depth + 1, channels, remarks)?;
    Ok((train, test_folder.map(|_| rows(test, depth + 1, channels, remarks)).transpose()?))
}

impl Picture {
    /// The folder that is `depth` below the top on the way to this file.
    fn folder(&self, depth: usize) -> Option<&str> {
        self.path.rsplit_once('/')?.0.split('/').nth(depth)
    }
}

/// Grey unless some pixel has color. What is transparent shows white.
fn decode(bytes: &[u8], resize: Option<usize>) -> Option<(Shape, Vec<u8>)> {
    let mut reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format().ok()?;
    let mut limits = Limits::default();
    limits.max_alloc = Some(MAX_DECODED_BYTES);
    reader.limits(limits);
    let image = reader.decode().ok()?;
    let mut shape =
        Shape { height: image.height() as usize, width: image.width() as usize, channels: 1 };
    let pixels = match image {
        image::DynamicImage::ImageLuma8(grey) => grey.into_raw(),
        image => {
            let image = image.into_rgba8();
            if image.pixels().any(|pixel| pixel[0] != pixel[1] || pixel[1] != pixel[2]) {
                shape.channels = 3;
            }
            let on_white = |value: u8, alpha: u8| {
                255 - to_byte(f32::from(255 - value) * f32::from(alpha) / 255.0)
            };
            image
                .pixels()
                .flat_map(|pixel| {
                    pixel.0[..shape.channels].iter().map(|&value| on_white(value, pixel[3]))
                })
                .collect()
        }
    };
    match resize.map(|side| Resizer::new(shape, side)) {
        _ if pixels.is_empty() => None,
        Some(resizer) => Some((resizer.to, resizer.apply(&pixels, to_byte))),
        None => Some((shape, pixels)),
    }
}

/// `depth` is how far below the top the class folders are.
fn rows(
    pictures: Vec<Picture>,
    depth: usize,
    channels: usize,
    remarks: &mut Remarks,
) -> Result<Raw> {
    let (first, shape) = (&pictures[0], Shape { channels, ..pictures[0].shape });
    let size = |picture: &Picture| {
        format!("{} is {}x{}", picture.path, picture.shape.width, picture.shape.height)
    };
    if let Some(odd) = pictures.iter().find(|picture| Shape { channels, ..picture.shape } != shape)
    {
        let (first, odd) = (size(first), size(odd));
        return Err(Error::input(format_args!(
            "the images differ in size ({first}, but {odd}); set `data.resize`"
        )));
    }
    check_features(shape.len()).and(check_size(
        pictures.len(),
        shape.len(),
        "shrink the images with `data.resize`",
    ))?;
    let classes: Vec<_> = pictures.iter().map(|picture| picture.folder(depth)).collect();
    let targets =
        classes.iter().any(Option::is_some).then(|| Cells::Names(classes.into_iter().collect()));
    let color = if channels == 1 { "grey" } else { "color" };
    remarks.note(format!(
        "{} {color} images of {}x{} pixels",
        pictures.len(),
        shape.width,
        shape.height
    ));

    let (mut values, mut files) = (Vec::with_capacity(pictures.len() * shape.len()), Vec::new());
    for Picture { path, shape: own, pixels } in pictures {
        match (own.channels, channels) {
            (1, 3) => values.extend(pixels.iter().flat_map(|&grey| [grey; 3])),
            (3, 1) => values.extend(pixels.chunks(3).map(luma)),
            _ => values.extend(pixels),
        }
        files.push(path);
    }
    let raw =
        Raw::new(files.len(), Features::Bytes(Matrix { values, width: shape.len() }), targets);
    Ok(Raw { shape: Some(shape), files: Some(files), ..raw })
}

/// Brightness by the weights of ITU-R BT.601.
fn luma(color: &[u8]) -> u8 {
    to_byte(
        color
            .iter()
            .zip([0.299, 0.587, 0.114])
            .map(|(&value, weight)| f32::from(value) * weight)
            .sum(),
    )
}
