//! The files inside a zip archive, a tar archive or a folder. Nothing is ever unpacked to disk.

use std::io::Cursor;
use std::path::{Path, PathBuf};

use meshgrad_base::names::some_of;
use zip::CompressionMethod;

use super::Context;
use super::detect::is_image;
use crate::array::MAGIC;
use crate::bytes::{too_large, unpack};
use crate::decoder::guarded;
use crate::{Error, Result};

/// What a file that describes the data is called, or else how its name ends.
const DOCUMENT_NAMES: [&str; 12] = [
    "readme",
    "read_me",
    "license",
    "licence",
    "copying",
    "citation",
    "changelog",
    "notes",
    "description",
    "codebook",
    "about",
    "index",
];
const DOCUMENT_ENDINGS: [&str; 15] = [
    "md", "rst", "pdf", "doc", "docx", "rtf", "htm", "html", "names", "info", "bib", "py", "ipynb",
    "r", "url",
];
/// Beside a file whose name ends in one of these, a plain text or a figure is a document too.
const TABLE_ENDINGS: [&str; 15] = [
    "csv", "tsv", "data", "dat", "arff", "json", "jsonl", "ndjson", "parquet", "feather", "arrow",
    "xlsx", "xls", "xlsb", "ods",
];
/// More pictures than this in an archive are its data.
const MAX_FIGURES: usize = 3;

/// A file's path, with `/` between its parts, and its content.
pub(super) type Entry = (String, Vec<u8>);

pub(super) fn recognize(bytes: &[u8]) -> bool {
    is_zip(bytes) || is_tar(bytes)
}

fn is_zip(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"PK\x05\x06")
}

fn is_tar(bytes: &[u8]) -> bool {
    bytes.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ")
        && bytes[..257].contains(&0)
}

/// Whether this is a zip archive with a file whose path is `wanted`.
pub(super) fn zip_holds(bytes: &[u8], wanted: impl Fn(&str) -> bool + Send) -> bool {
    let holds = move || {
        let archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
        Ok(archive.file_names().flatten().any(|name| wanted(&name)))
    };
    is_zip(bytes) && guarded(holds).unwrap_or(false)
}

/// What file managers leave beside the user's files.
fn is_litter(path: &str) -> bool {
    let hidden = |part: &str| part.starts_with('.') && !matches!(part, "." | "..");
    path.split('/')
        .any(|part| hidden(part) || matches!(part, "__MACOSX" | "Thumbs.db" | "desktop.ini"))
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format_args!("the archive cannot be read ({cause}); fetch or pack it again"))
}

/// The files of an archive, which may unpack to `limit` bytes in all.
pub(super) fn entries(bytes: Vec<u8>, limit: u64) -> Result<Vec<Entry>> {
    guarded(|| if is_zip(&bytes) { unzip(&bytes, limit) } else { untar(&bytes) })
}

pub(super) fn unzip(bytes: &[u8], limit: u64) -> Result<Vec<Entry>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    // One allowance for all entries, since many can share the same compressed bytes.
    let mut allowance = limit;
    let mut entries = Vec::new();
    for index in 0..archive.len() {
        let file = archive.by_index(index).map_err(damaged)?;
        let name = file.name().map_err(damaged)?.replace('\\', "/");
        if !name.ends_with('/') && !is_litter(&name) {
            if ![CompressionMethod::STORE, CompressionMethod::DEFLATE].contains(&file.compression())
            {
                return Err(Error::input(format_args!(
                    "`{name}` is packed by another method than zip's usual deflate; unpack the archive"
                )));
            }
            if file.size() > allowance {
                return Err(too_large(limit));
            }
            let content = unpack(file, allowance)?;
            allowance -= content.len() as u64;
            entries.push((name, content));
        }
    }
    Ok(entries)
}

#[cfg(feature = "images")]
fn untar(bytes: &[u8]) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in tar::Archive::new(bytes).entries().map_err(damaged)? {
        let entry = entry.map_err(damaged)?;
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.header().entry_type().is_file() && !is_litter(&name) {
            entries.push((name, unpack(entry, bytes.len() as u64)?));
        }
    }
    Ok(entries)
}

#[cfg(not(feature = "images"))]
fn untar(_: &[u8]) -> Result<Vec<Entry>> {
    Err(super::detect::lacking("tar archives", "images"))
}

/// Leaves out what only describes the data, provided that one file remains.
pub(super) fn without_documents(mut entries: Vec<Entry>, context: &mut Context) -> Vec<Entry> {
    let folder = |path: &str| path.rsplit_once('/').map(|(folder, _)| folder.to_owned());
    let pictures: Vec<_> =
        entries.iter().filter(|(_, bytes)| is_image(bytes)).map(|(path, _)| folder(path)).collect();
    let are_figures = pictures.len() <= MAX_FIGURES
        && pictures.iter().all(|folder| *folder == pictures[0])
        && context.request.image().is_none();
    if !(pictures.is_empty() || are_figures) || entries.len() < 2 {
        return entries;
    }
    let parts = |index: usize| {
        let name = entries[index].0.rsplit('/').next().unwrap_or_default().to_lowercase();
        let name = [".gz", ".bz2", ".xz", ".zst"]
            .iter()
            .fold(&*name, |name, end| name.trim_end_matches(end));
        let (stem, ending) = name.rsplit_once('.').unwrap_or((name, ""));
        (stem.to_owned(), ending.to_owned())
    };
    let is_table = |&index: &usize| TABLE_ENDINGS.contains(&&*parts(index).1);
    let mut rest: Vec<_> = (0..entries.len()).collect();
    rest.retain(|&index| {
        let (stem, ending) = parts(index);
        let named =
            DOCUMENT_NAMES.iter().any(|name| stem.starts_with(name) || stem.ends_with(name));
        let is_data = is_table(&index) || entries[index].1.starts_with(MAGIC);
        is_data || !(named || DOCUMENT_ENDINGS.contains(&&*ending))
    });
    let certain = rest.len() == 1;
    if rest.iter().any(is_table) {
        rest.retain(|&index| parts(index).1 != "txt" && !is_image(&entries[index].1));
    }
    let [data] = rest[..] else { return entries };
    let data = entries.remove(data);
    let others = some_of(entries.iter().map(|(path, _)| path));
    let remark = format!("`{}` is read, and these files of the archive are not: {others}", data.0);
    if certain {
        context.remarks.note(remark)
    } else {
        context.remarks.warn(remark)
    }
    vec![data]
}

/// The content of an archive's one file.
pub(super) fn only_file(entries: Vec<Entry>) -> Result<Vec<u8>> {
    match <[_; 1]>::try_from(entries) {
        Ok([(_, only)]) => Ok(only),
        Err(entries) if entries.is_empty() => Err(Error::input("the archive holds no file")),
        Err(entries) => Err(Error::input(format_args!(
            "the archive holds several files ({}); unpack it, and name the one with the data",
            some_of(entries.iter().map(|(path, _)| path))
        ))),
    }
}

/// The paths of the files under `root`, relative to it.
pub(super) fn walk(root: &Path) -> Result<Vec<PathBuf>> {
    /// Deeper than any data set nests, and the end of a loop of links.
    const MAX_DEPTH: usize = 16;
    let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        if folder.iter().count() > MAX_DEPTH {
            let cause = format_args!(
                "folders nest over {MAX_DEPTH} deep; is a link pointing at its own parent?"
            );
            return Err(Error::reading(&folder, cause));
        }
        let unreadable = |cause| {
            Error::input(format_args!("cannot list the folder `{}`: {cause}", folder.display()))
        };
        for entry in std::fs::read_dir(root.join(&folder)).map_err(unreadable)? {
            let entry = entry.map_err(unreadable)?;
            if !is_litter(&entry.file_name().to_string_lossy()) {
                if entry.path().is_dir() { &mut folders } else { &mut files }
                    .push(folder.join(entry.file_name()));
            }
        }
    }
    Ok(files)
}
