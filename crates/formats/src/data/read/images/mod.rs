//! Image files, with a folder for each class.

mod picture;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use meshgrad_base::names::some_of;
use meshgrad_learning::schema::Shape;

use self::picture::{Picture, Pixels};
use super::archive::Entry;
use super::resize::to_byte;
use super::split::Split;
use super::{Content, Context};
use crate::bytes::read_bytes;
use crate::data::limits::{check_features, check_size};
use crate::data::raw::{Cells, Features, Matrix, Raw, Remarks};
use crate::decoder::guarded;
use crate::{Error, Result};

const SHRINK: &str = "shrink the images with `data.resize`";

pub(super) fn read_one(bytes: Vec<u8>, context: &mut Context) -> Result<Content> {
    read_entries([(String::new(), bytes)], context)
}

pub(super) fn read_folder(
    root: &Path,
    files: Vec<PathBuf>,
    context: &mut Context,
) -> Result<Content> {
    let read = |file: PathBuf| {
        let path = file.iter().map(|part| part.to_string_lossy()).collect::<Vec<_>>().join("/");
        let file = root.join(file);
        (path, file.is_file().then(|| read_bytes(&file).ok()).flatten().unwrap_or_default())
    };
    read_entries(files.into_iter().map(read), context)
}

/// The images as rows, in the order of their paths, and the test images if they have a folder of
/// their own.
pub(super) fn read_entries(
    entries: impl IntoIterator<Item = Entry> + Send,
    context: &mut Context,
) -> Result<Content> {
    let pictures = guarded(|| decode_all(entries, context))?;
    let channels = match context.request.image() {
        Some(Shape { channels: channels @ (1 | 3), .. }) => channels,
        _ => pictures.iter().map(|picture| picture.shape.channels).max().unwrap_or(1),
    };
    let remarks = &mut *context.remarks;
    let depth = below_wrappers(&pictures, 0);
    let Some((train_folder, test_folder)) = split_folders(&pictures, depth) else {
        if !context.labelled && context.request.schema.is_none() {
            check_classes(&pictures, depth, remarks)?;
        }
        return Ok(Content::Rows((rows(pictures, depth, channels, remarks)?, None).into()));
    };

    let within = |picture: &Picture, name: &str| {
        picture.folder(depth) == Some(name) && picture.folder(depth + 1).is_some()
    };
    let (train, rest): (Vec<_>, Vec<_>) =
        pictures.into_iter().partition(|picture| within(picture, &train_folder));
    let (test, rest): (Vec<_>, Vec<_>) = rest
        .into_iter()
        .partition(|picture| test_folder.as_ref().is_some_and(|name| within(picture, name)));
    if let Some(first) = rest.first() {
        remarks.warn(format!(
            "{} images outside the training and test folders are not used, such as {}",
            rest.len(),
            first.path
        ));
    }
    // Either folder may wrap its classes again, as in `seg_test/seg_test/forest`.
    let train_depth = below_wrappers(&train, depth + 1);
    let classes: BTreeSet<_> =
        train.iter().filter_map(|picture| picture.folder(train_depth)).collect();
    let names_class = |&depth: &usize| {
        test.iter().filter_map(|picture| picture.folder(depth)).any(|name| classes.contains(name))
    };
    let deepest = below_wrappers(&test, depth + 1);
    let test_depth = (depth + 1..deepest).find(names_class).unwrap_or(deepest);
    let train = rows(train, train_depth, channels, remarks)?;
    let test = test_folder.map(|_| rows(test, test_depth, channels, remarks)).transpose()?;
    Ok(Content::Rows((train, test).into()))
}

/// In the order of their paths. There is at least one.
fn decode_all(
    entries: impl IntoIterator<Item = Entry>,
    context: &mut Context,
) -> Result<Vec<Picture>> {
    let (mut pictures, mut unreadable, mut values) = (Vec::new(), Vec::new(), 0);
    let config = context.request.config;
    let entries = entries.into_iter();
    let files = entries.size_hint().0;
    for (path, bytes) in entries {
        let path = path.trim_start_matches("./");
        let Ok(Some(picture)) = guarded(|| Ok(Picture::decode(path, &bytes, config))) else {
            unreadable.push(path.to_owned());
            continue;
        };
        values += picture.shape.len();
        pictures.push(picture);
        // All images must have one size, so the first one already tells what they need.
        check_size(files.max(pictures.len()), values / pictures.len(), SHRINK)?;
    }
    unreadable.sort_unstable();
    if pictures.is_empty() {
        return Err(Error::input(format_args!(
            "there is no readable PNG, JPEG or BMP image among the {} files; name one data file, or \
             one a node as in `data.path = \"sites/{{node}}.csv\"`",
            unreadable.len()
        )));
    }
    if !unreadable.is_empty() {
        context.remarks.warn(format!(
            "{} files are not readable images, and are skipped: {}",
            unreadable.len(),
            some_of(unreadable)
        ));
    }
    pictures.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    Ok(pictures)
}

/// An archive usually wraps everything in a folder or two.
fn below_wrappers(pictures: &[Picture], mut depth: usize) -> usize {
    while pictures.iter().all(|picture| picture.folder(depth) == pictures[0].folder(depth))
        && pictures.iter().any(|picture| picture.folder(depth + 1).is_some())
    {
        depth += 1;
    }
    depth
}

/// The folders at this depth that have folders inside, each with those.
fn subfolders(pictures: &[Picture], depth: usize) -> BTreeMap<&str, BTreeSet<&str>> {
    let mut folders = BTreeMap::<_, BTreeSet<_>>::new();
    for (outer, inner) in
        pictures.iter().filter_map(|picture| picture.folder(depth).zip(picture.folder(depth + 1)))
    {
        folders.entry(outer).or_default().insert(inner);
    }
    folders
}

/// The folder of the training images, and that of the test images if there is one.
fn split_folders(pictures: &[Picture], depth: usize) -> Option<(String, Option<String>)> {
    let is_exact = |name: &str| Split::named(&name.to_lowercase()).is_some();
    let folders = subfolders(pictures, depth).into_keys();
    let mut splits: Vec<_> =
        folders.filter_map(|name| Some((!is_exact(name), Split::within(name)?, name))).collect();
    splits.sort_unstable();
    let first = |train: bool| {
        splits.iter().find(|(_, split, _)| (*split == Split::Train) == train).map(|found| found.2)
    };
    // `bullet_train` is a class, unless there are test images to go with it.
    let train = first(true).filter(|name| is_exact(name) || first(false).is_some())?;
    Some((train.to_owned(), first(false).map(str::to_owned)))
}

/// Finds folders that would become classes, but look like parts of the data.
fn check_classes(pictures: &[Picture], depth: usize, remarks: &mut Remarks) -> Result<()> {
    let classes: BTreeSet<_> =
        pictures.iter().filter_map(|picture| picture.folder(depth)).collect();
    let splits: Option<BTreeSet<_>> = classes.iter().map(|name| Split::within(name)).collect();
    if splits.is_some_and(|splits| splits.len() > 1) {
        return Err(Error::input(format_args!(
            "the folders {} are splits, not classes; put a folder for each class inside the training \
             folder, or list each image's class in `data.labels`",
            some_of(classes)
        )));
    }
    let inner: Vec<_> = subfolders(pictures, depth).into_values().collect();
    if let [first, rest @ ..] = &inner[..]
        && first.len() > 1
        && !rest.is_empty()
        && rest.iter().all(|other| other == first)
    {
        remarks.warn(format!(
            "the classes are the folders {}, though each holds the same folders ({}); if those are \
             the classes, name the outer folders in `data.path` and `data.test_path`, or `data.paths`",
            some_of(classes),
            some_of(first)
        ));
    }
    Ok(())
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
    check_features(shape.len()).and(check_size(pictures.len(), shape.len(), SHRINK))?;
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

    let files: Vec<_> = pictures.iter().map(|picture| picture.path.clone()).collect();
    let features = if pictures.iter().any(|picture| matches!(picture.pixels, Pixels::Deep(_))) {
        Features::Floats(matrix(pictures, shape, |value| value))
    } else {
        Features::Bytes(matrix(pictures, shape, to_byte))
    };
    let raw = Raw::new(files.len(), features, targets);
    Ok(Raw { shape: Some(shape), files: Some(files), ..raw })
}

fn matrix<T>(pictures: Vec<Picture>, shape: Shape, round: impl Fn(f32) -> T) -> Matrix<T> {
    let mut values = Vec::with_capacity(pictures.len() * shape.len());
    pictures.into_iter().for_each(|picture| picture.append(shape.channels, &mut values, &round));
    Matrix { values, width: shape.len() }
}
