//! The list of data formats, and how a file's content shows which one it has.

use std::io::{Read, Seek};
use std::path::Path;

use super::archive::{self, Entry};
use super::{Content, Context, Request, arff, idx, json, libsvm, npz};
use crate::array::{MAGIC, parse_npy};
use crate::bytes;
use crate::data::Format;
use crate::data::limits::Allowance;
use crate::data::raw::Remarks;
use crate::source::{Input, Text};
use crate::{Error, Result};

/// A text format is told from this much of a file's start, so that a large table need not be held
/// whole.
const HEAD_BYTES: usize = 1 << 20;

/// The lines that may stand before ARFF or JSON, which would otherwise be misread as a table.
pub(super) const MAX_TITLE_LINES: usize = 10;

/// How a format is recognized, and how it is read.
#[derive(Clone, Copy)]
enum Reader {
    Binary(fn(&[u8]) -> bool, fn(Vec<u8>, &mut Context) -> Result<Content>),
    /// Recognized by its start.
    Text(fn(&str) -> bool, fn(&str, &mut Context) -> Result<Content>),
    /// Several files in a zip or tar archive.
    Archive(fn(&[Entry]) -> bool, fn(Vec<Entry>, &mut Context) -> Result<Content>),
}

/// A reader from a module that needs a feature, or else a refusal that names the feature.
macro_rules! with_feature {
    ($feature:literal, $what:literal, $read:path $(, $more:ty)?) => {{
        #[cfg(feature = $feature)]
        let read = $read;
        #[cfg(not(feature = $feature))]
        let read = |$(_: $more,)? _, _: &mut Context| Err(lacking($what, $feature));
        read
    }};
}

/// The first that recognizes a file reads it. What none recognizes is a table with separators.
const FORMATS: [(Format, Reader); 11] = [
    (
        Format::Spreadsheet,
        Reader::Binary(
            is_workbook,
            with_feature!("spreadsheets", "workbooks", super::workbook::read),
        ),
    ),
    (
        Format::Parquet,
        Reader::Binary(is_parquet, with_feature!("parquet", "Parquet files", super::parquet::read)),
    ),
    (
        Format::Arrow,
        Reader::Binary(is_arrow, with_feature!("parquet", "Arrow files", super::arrow::read)),
    ),
    (
        Format::Images,
        Reader::Binary(is_image, with_feature!("images", "images", super::images::read_one)),
    ),
    (Format::Idx, Reader::Binary(idx::recognize, |bytes, _| idx::parse(bytes).map(Content::Array))),
    (
        Format::Npy,
        Reader::Binary(
            |bytes| bytes.starts_with(MAGIC),
            |bytes, _| parse_npy(bytes).map(Content::Array),
        ),
    ),
    (Format::Npz, Reader::Archive(npz::recognize, npz::read)),
    (
        Format::Images,
        Reader::Archive(
            |entries| entries.iter().any(|(_, bytes)| is_image(bytes)),
            with_feature!("images", "images", super::images::read_entries),
        ),
    ),
    (Format::Arff, Reader::Text(arff::recognize, arff::read)),
    (Format::Json, Reader::Text(json::recognize, json::read)),
    (Format::Libsvm, Reader::Text(libsvm::recognize, libsvm::read)),
];

/// How text that is no data file starts, each with the way out.
const FOREIGN_TEXT: [(&str, &str); 7] = [
    (
        "<table",
        "a web page's table, whatever its name; open it in a spreadsheet and save it as CSV",
    ),
    ("<meta", "a web page's table, whatever its name; open it in a spreadsheet and save it as CSV"),
    ("<!doctype", "a web page; download the raw file"),
    ("<html", "a web page; download the raw file"),
    ("<?xml", "XML; export it as CSV"),
    ("%pdf-", "a PDF document; export its table as CSV"),
    ("version https://git-lfs", "a Git LFS pointer; fetch the data with `git lfs pull`"),
];

fn is_workbook(bytes: &[u8]) -> bool {
    let is_part = |name: &str| matches!(name, "[Content_Types].xml" | "META-INF/manifest.xml");
    bytes.starts_with(b"\xd0\xcf\x11\xe0") || archive::zip_holds(bytes, is_part)
}

/// A page header follows the mark, unless the file has no rows or is encrypted.
fn is_parquet(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PAR1\x15")
        || [b"PAR1", b"PARE"].iter().any(|mark| bytes.starts_with(*mark) && bytes.ends_with(*mark))
}

/// A file, a stream, or the first version of Feather.
fn is_arrow(bytes: &[u8]) -> bool {
    [&b"ARROW1\0\0"[..], b"\xff\xff\xff\xff", b"FEA1\0"].iter().any(|mark| bytes.starts_with(mark))
        || (bytes.starts_with(b"FEA1") && bytes.ends_with(b"FEA1"))
}

pub(super) fn is_image(bytes: &[u8]) -> bool {
    bytes.starts_with(b"\x89PNG")
        || bytes.starts_with(b"\xff\xd8\xff")
        || matches!(bytes, [b'B', b'M', _, _, _, _, 0, 0, 0, 0, ..])
}

#[cfg(not(all(feature = "images", feature = "parquet", feature = "spreadsheets")))]
pub(super) fn lacking(what: &str, feature: &str) -> Error {
    Error::input(format_args!(
        "{what} need meshgrad's `{feature}` feature; build with it, or give the data as CSV or .npz"
    ))
}

/// The content of a file or folder, and its format. The error names no file.
pub(super) fn read(
    path: &Path,
    request: Request,
    labelled: bool,
    remarks: &mut Remarks,
) -> Result<(Content, Format)> {
    let stored = path.metadata().map_or(0, |metadata| metadata.len());
    let mut context =
        Context { request, labelled, allowance: Allowance::for_file(stored), remarks };
    let found = if path.is_dir() && !bytes::is_stdin(path) {
        of_folder(path, &mut context)?
    } else if let Some(file) = large_table(path, request.config.format) {
        (Content::Text(Input::File(file)), Format::Csv)
    } else {
        let bytes = bytes::read_stored(path)?;
        context.allowance = Allowance::for_file(bytes.len() as u64);
        let limit = bytes::expansion_limit(bytes.len());
        of_bytes(bytes::decompress_within(bytes, limit)?, limit, &mut context)?
    };
    if request.config.sheet.is_some() && request.schema.is_none() && found.1 != Format::Spreadsheet
    {
        context.remarks.warn("`data.sheet` has no effect, as this is no workbook");
    }
    Ok(found)
}

/// Parquet files that make one table, or else images.
fn of_folder(root: &Path, context: &mut Context) -> Result<(Content, Format)> {
    let files = archive::walk(root)?;
    let count = |endings: &[&str]| {
        let own = files.iter().filter_map(|file| file.extension());
        own.filter(|own| endings.iter().any(|ending| own.eq_ignore_ascii_case(ending))).count()
    };
    let are_parquet = count(&["parquet", "parq", "pq"]) > count(&["png", "jpg", "jpeg", "bmp"]);
    if context.request.config.format.map_or(are_parquet, |stated| stated == Format::Parquet) {
        let read = with_feature!("parquet", "Parquet files", super::parquet::read_folder, &Path);
        Ok((read(root, files, context)?, Format::Parquet))
    } else {
        let read = with_feature!("images", "folders of images", super::images::read_folder, &Path);
        Ok((read(root, files, context)?, Format::Images))
    }
}

/// The open file, if it is a table with separators that is worth reading in pieces.
fn large_table(path: &Path, stated: Option<Format>) -> Option<std::fs::File> {
    let (mut file, mut head) = (bytes::open_plain(path)?, Vec::new());
    file.by_ref()
        .take(HEAD_BYTES as u64)
        .read_to_end(&mut head)
        .and_then(|_| file.rewind())
        .ok()?;
    // Every archive and binary format has a zero byte early on.
    let is_text = head.len() == HEAD_BYTES && !head.contains(&0);
    (is_text && matches!(choose(&head, stated), Ok(None))).then_some(file)
}

/// The format of content that is no archive, unless it is a table with separators.
fn choose(bytes: &[u8], stated: Option<Format>) -> Result<Option<(Format, Reader)>> {
    let head = head(bytes);
    let found = FORMATS.into_iter().find(|&(format, reader)| match (reader, stated) {
        (Reader::Archive(..), _) => false,
        (_, Some(stated)) => format == stated,
        (Reader::Binary(recognize, _), None) => recognize(bytes),
        (Reader::Text(recognize, _), None) => recognize(&head),
    });
    let start = head.trim_start().chars().take(100).collect::<String>().to_lowercase();
    match (found, stated, FOREIGN_TEXT.iter().find(|(mark, _)| start.starts_with(mark))) {
        (None, Some(Format::Npz), _) => {
            Err(Error::input("this is not a .npz archive; check `data.format`"))
        }
        (None, None, Some((_, advice))) => Err(Error::input(format_args!("the file is {advice}"))),
        _ => Ok(found),
    }
}

/// The start of a text, with its ASCII right in any encoding, which is all that tells formats apart.
fn head(bytes: &[u8]) -> String {
    let marks = [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"];
    let text = marks.iter().find_map(|mark| bytes.strip_prefix(*mark)).unwrap_or(bytes);
    let narrow = text.iter().take(HEAD_BYTES).filter(|&&byte| !matches!(byte, 0 | 0x1a));
    let narrow: Vec<_> = narrow.map(|&byte| if byte == b'\r' { b'\n' } else { byte }).collect();
    String::from_utf8_lossy(&narrow).into_owned()
}

/// `limit` is the most that an archive may unpack to.
fn of_bytes(mut bytes: Vec<u8>, limit: u64, context: &mut Context) -> Result<(Content, Format)> {
    let stated = context.request.config.format;
    let is_archive = |bytes: &[u8]| archive::recognize(bytes) && !is_workbook(bytes);
    if is_archive(&bytes) {
        let entries = archive::entries(std::mem::take(&mut bytes), limit)?;
        let entries = archive::without_documents(entries, context);
        for (format, reader) in FORMATS {
            if let Reader::Archive(recognize, read) = reader
                && stated.map_or_else(|| recognize(&entries), |stated| stated == format)
            {
                return Ok((read(entries, context)?, format));
            }
        }
        bytes = bytes::decompress_within(archive::only_file(entries)?, limit)?;
        if is_archive(&bytes) {
            return Err(Error::input("the archive holds another archive; unpack it"));
        }
    }
    match choose(&bytes, stated)? {
        Some((format, Reader::Binary(_, read))) => Ok((read(bytes, context)?, format)),
        Some((format, Reader::Text(_, read))) => {
            let encoding = context.request.config.encoding.as_deref();
            let Text { text, notes } = Input::Bytes(bytes).decode(encoding)?;
            context.remarks.notes.extend(notes);
            Ok((read(&text, context)?, format))
        }
        _ => Ok((Content::Text(Input::Bytes(bytes)), Format::Csv)),
    }
}
