//! Readers: recognizes a file's format by its content and returns its raw rows.

mod archive;
mod columns;
pub(super) mod idx;
#[cfg(feature = "images")]
mod images;
mod libsvm;
pub(super) mod npy;
mod number;
mod outline;
mod records;
mod resize;
mod sheet;
mod tensor;
#[allow(dead_code)]
mod typed;
mod typing;

use std::path::Path;

use self::sheet::Sheet;
use self::typing::Expect;
use super::raw::{Cells, Features, Raw, Remarks};
use super::schema::{Layout, Reading};
use super::{Schema, source};
use crate::input::array::Tensor;
use crate::input::data::{ColumnRef, DataConfig, Format};
use crate::{Error, Result};

/// How text that is no data file starts, each with the way out.
const FOREIGN_TEXT: [(&str, &str); 7] = [
    ("<!doctype", "a web page; download the raw file"),
    ("<html", "a web page; download the raw file"),
    ("<?xml", "XML; export it as CSV"),
    ("{\"", "JSON; export it as CSV"),
    ("[{", "JSON; export it as CSV"),
    ("@relation", "ARFF; export it as CSV"),
    ("version https://git-lfs", "a Git LFS pointer; fetch the data with `git lfs pull`"),
];
const IMAGE_MAGIC: [&[u8]; 2] = [b"\x89PNG", b"\xff\xd8\xff"];

/// How to read a file.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub config: &'a DataConfig,
    /// Absent for training data. Otherwise the rows must suit this schema, and need no targets.
    pub schema: Option<&'a Schema>,
}

enum Content {
    Table(String),
    Array(Tensor),
    /// With the test rows, if the file has some.
    Rows(Box<(Raw, Option<Raw>)>),
}

impl Request<'_> {
    fn expected_target(&self) -> Expect {
        if self.schema.is_some_and(|schema| schema.classes().is_empty()) {
            Expect::Numbers
        } else {
            Expect::Names
        }
    }

    fn reading(&self) -> Option<&Reading> {
        let Layout::Table { reading, .. } = &self.schema?.layout else { return None };
        Some(reading)
    }

    /// The first setting that only a table's columns can satisfy.
    fn column_key(&self) -> Option<&'static str> {
        let DataConfig { ignore, categorical, column, .. } = self.config;
        let keys = [
            ("ignore", !ignore.is_empty()),
            ("categorical", !categorical.is_empty()),
            ("column", column.is_some()),
        ];
        keys.into_iter().find(|&(_, set)| set && self.schema.is_none()).map(|(key, _)| key)
    }
}

/// Reads the rows at `path`, and the test rows if the file has some. Every message names its file.
pub(super) fn read(
    path: &Path,
    labels: Option<&Path>,
    request: Request,
    remarks: &mut Remarks,
) -> Result<(Raw, Option<Raw>)> {
    let bytes = (!path.is_dir()).then(|| source::read_bytes(path)).transpose()?;
    let beside = bytes
        .as_deref()
        .filter(|bytes| idx::recognize(bytes))
        .and_then(|_| idx::labels_beside(path));
    let labels = labels.or(beside.as_deref());
    let (mut raw, test) = remarks.about(&path.display().to_string(), |remarks| {
        let content = match bytes {
            Some(bytes) => {
                recognize(bytes, request.config.format, labels.is_some(), &request, remarks)?
            }
            None => Content::Rows(images::from_folder(path, &request, remarks)?.into()),
        };
        let (mut raw, mut test) = rows(content, labels.is_some(), &request, remarks)?;
        // Flat rows that already have the model's width were resized before they were saved.
        let ready = raw.shape.is_none()
            && request.schema.is_some_and(|schema| schema.features() == raw.features.width());
        if let Some(side) = request.config.resize.filter(|_| !ready) {
            [Some(&mut raw), test.as_mut()]
                .into_iter()
                .flatten()
                .try_for_each(|raw| resize::resize_rows(raw, side))?;
        }
        Ok((raw, test))
    })?;
    // A lone image has no path within a folder to go by.
    if let Some([only]) = raw.files.as_deref_mut().filter(|files| files[0].is_empty()) {
        *only = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    }
    if let Some(labels) = labels {
        let bytes = source::read_bytes(labels)?;
        remarks.about(&labels.display().to_string(), |remarks| {
            remarks.note("holds the targets");
            let targets = read_targets(bytes, raw.rows, &request, remarks)?;
            raw.set_targets(targets)
        })?;
    }
    Ok((raw, test))
}

/// `labelled` says that the targets are in another file.
fn recognize(
    bytes: Vec<u8>,
    format: Option<Format>,
    labelled: bool,
    request: &Request,
    remarks: &mut Remarks,
) -> Result<Content> {
    let is = |candidate, recognized: bool| format.map_or(recognized, |format| format == candidate);
    let entries = if archive::is_zip(&bytes) {
        archive::unzip(&bytes)?
    } else if archive::is_tar(&bytes) {
        images::untar(&bytes)?
    } else if is(Format::Images, is_image(&bytes)) {
        return Ok(Content::Rows(
            images::from_entries([(String::new(), bytes)], request, remarks)?.into(),
        ));
    } else if is(Format::Idx, idx::recognize(&bytes)) {
        return idx::parse(bytes).map(Content::Array);
    } else if is(Format::Npy, bytes.starts_with(npy::MAGIC)) {
        return npy::parse(bytes).map(Content::Array);
    } else if format == Some(Format::Npz) {
        return Err(Error::input("this is not a .npz archive; check `data.format`"));
    } else {
        let source::Text { text, notes } =
            source::Input::Bytes(bytes).decode(request.config.encoding.as_deref())?;
        remarks.notes.extend(notes);
        if is(Format::Libsvm, libsvm::recognize(&text)) {
            let raw = libsvm::parse(&text, labelled || request.schema.is_some(), remarks)?;
            return Ok(Content::Rows((raw, None).into()));
        }
        let start = text.chars().take(100).collect::<String>().trim_start().to_lowercase();
        return match FOREIGN_TEXT
            .iter()
            .find(|(mark, _)| format.is_none() && start.starts_with(mark))
        {
            Some((_, advice)) => Err(Error::input(format_args!("the file is {advice}"))),
            None => Ok(Content::Table(text)),
        };
    };
    drop(bytes);
    if is(Format::Npz, entries.iter().any(|(_, bytes)| bytes.starts_with(npy::MAGIC))) {
        let target = request.config.target.as_ref().and_then(ColumnRef::name);
        return Ok(Content::Rows(npy::from_archive(entries, target, remarks)?.into()));
    }
    match <[_; 1]>::try_from(entries) {
        Ok([(_, only)]) if archive::is_zip(&only) || archive::is_tar(&only) => {
            Err(Error::input("the archive holds another archive; unpack it"))
        }
        Ok([(_, only)]) => recognize(only, format, labelled, request, remarks),
        Err(entries) => Ok(Content::Rows(images::from_entries(entries, request, remarks)?.into())),
    }
}

fn is_image(bytes: &[u8]) -> bool {
    IMAGE_MAGIC.iter().any(|magic| bytes.starts_with(magic))
        || matches!(bytes, [b'B', b'M', _, _, _, _, 0, 0, 0, 0, ..])
}

fn rows(
    content: Content,
    labelled: bool,
    request: &Request,
    remarks: &mut Remarks,
) -> Result<(Raw, Option<Raw>)> {
    let Request { config, schema } = *request;
    // A matrix that holds its own target, or other columns with a role, is a table.
    let as_table = match schema {
        Some(_) => request.reading().is_some(),
        None => request.column_key().is_some() || (config.target.is_some() && !labelled),
    };
    let sheet = match content {
        Content::Table(text) => {
            Sheet::of_text(source::Input::Bytes(text.into()), request, remarks)?
        }
        Content::Array(tensor) if as_table && tensor.shape.len() == 2 => {
            Sheet::of_numbers(&tensor.numbers()?.collect::<Vec<_>>(), tensor.width())?
        }
        _ if request.column_key().is_some() => {
            let key = request.column_key().unwrap_or_default();
            return Err(Error::config(format_args!(
                "`data.{key}` applies to tables, but this is none; remove it"
            )));
        }
        Content::Array(tensor) => {
            remarks.note(format!("an array of shape {:?}", tensor.shape));
            return Ok((tensor.into_rows()?, None));
        }
        Content::Rows(rows) => {
            if schema.is_none()
                && config.target.is_some()
                && matches!(rows.0.features, Features::Sparse(_))
            {
                remarks.warn("`data.target` has no effect: a LIBSVM row starts with its target");
            }
            return Ok(*rows);
        }
    };
    Ok((sheet.into_rows(request, labelled, remarks)?, None))
}

fn read_targets(
    bytes: Vec<u8>,
    rows: usize,
    request: &Request,
    remarks: &mut Remarks,
) -> Result<Cells> {
    if idx::recognize(&bytes) {
        return idx::parse(bytes)?.to_targets();
    }
    if bytes.starts_with(npy::MAGIC) {
        return npy::parse(bytes)?.to_targets();
    }
    let text = source::decode_text(bytes)?.text;
    // The number of rows to match shows whether the first line is a header.
    let lines = text.lines().filter(|line| !line.trim().is_empty());
    let header =
        lines.clone().count().checked_sub(rows).filter(|&extra| extra <= 1).map(|extra| extra == 1);
    let header = header.filter(|&header| {
        !header || lines.take(1).all(|first| first.trim().parse::<f64>().is_err())
    });
    let config =
        DataConfig { header, missing: request.config.missing.clone(), ..DataConfig::default() };
    let sheet = Sheet::parse(
        &text,
        None,
        &Request { config: &config, schema: None },
        &mut Remarks::default(),
    )?;
    columns::targets(sheet, request, remarks)
}

/// Stands in for the image reader in a build without it.
#[cfg(not(feature = "images"))]
mod images {
    use super::{Error, Path, Raw, Remarks, Request, Result, archive::Entry};

    fn absent() -> Error {
        Error::input(
            "images and tar archives need meshgrad's `images` feature; build with it, or name a \
             data file",
        )
    }

    pub fn untar(_: &[u8]) -> Result<Vec<Entry>> {
        Err(absent())
    }

    pub fn from_folder(_: &Path, _: &Request, _: &mut Remarks) -> Result<(Raw, Option<Raw>)> {
        Err(absent())
    }

    pub fn from_entries(
        _: impl IntoIterator<Item = Entry>,
        _: &Request,
        _: &mut Remarks,
    ) -> Result<(Raw, Option<Raw>)> {
        Err(absent())
    }
}
