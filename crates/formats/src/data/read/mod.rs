//! Readers: from a file of any format to its raw rows.
//!
//! `detect` lists the formats, each of which is a file here. A format gives an array, finished rows
//! or a table, and all tables go on through the same typed columns.

mod archive;
mod arff;
#[cfg(feature = "parquet")]
mod arrow;
mod batch;
mod body;
mod codes;
#[cfg(feature = "parquet")]
mod columnar;
mod columns;
mod date;
mod dates;
mod delimited;
mod detect;
pub(super) mod idx;
#[cfg(feature = "images")]
mod images;
mod json;
mod labels;
mod libsvm;
mod mixed;
mod npz;
mod number;
mod outline;
#[cfg(feature = "parquet")]
mod parquet;
pub(super) mod records;
mod resize;
pub(super) mod sentinel;
mod separator;
mod sheet;
mod split;
mod store;
mod tensor;
mod typed;
mod typing;
#[cfg(feature = "spreadsheets")]
mod workbook;

use std::path::Path;

use meshgrad_learning::schema::{Layout, Reading, Schema, Shape};

use self::labels::Labels;
use self::sheet::Sheet;
use super::limits::Allowance;
use super::raw::{Coded, Features, Raw, Remarks};
use crate::array::Tensor;
use crate::data::DataConfig;
use crate::source::Input;
use crate::{Error, Result};

/// How to read a file.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub config: &'a DataConfig,
    /// Absent for training data. Otherwise the rows must suit this schema, and need no targets.
    pub schema: Option<&'a Schema>,
}

/// What a format's reader works with.
struct Context<'a> {
    request: Request<'a>,
    /// The targets are in another file.
    labelled: bool,
    allowance: Allowance,
    remarks: &'a mut Remarks,
}

/// What a format's reader finds.
enum Content {
    /// A table with separators, yet to be parsed.
    Text(Input),
    Table(Sheet),
    /// A table, and the user that each row belongs to.
    Users(Sheet, Coded),
    Array(Tensor),
    Arrays(npz::Arrays),
    /// With the test rows, if the file has some.
    Rows(Box<(Raw, Option<Raw>)>),
}

impl Request<'_> {
    fn reading(&self) -> Option<&Reading> {
        let Layout::Table { reading, .. } = &self.schema?.layout else { return None };
        Some(reading)
    }

    /// Whether the time zones and units that a file declares count. Older models did without.
    #[cfg(feature = "parquet")]
    fn declared_times(&self) -> bool {
        self.reading().map_or(self.config.rules() >= 3, |reading| reading.declared_times)
    }

    /// The size of the images that the model takes, if it takes images.
    fn image(&self) -> Option<Shape> {
        let Layout::Image { shape, .. } = self.schema?.layout else { return None };
        Some(shape)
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
    let place = path.display().to_string();
    let (content, format) = remarks.about(&place, |remarks| {
        let (content, format) = detect::read(path, request, labels.is_some(), remarks)?;
        Ok(match content {
            Content::Text(input) => {
                (Content::Table(Sheet::of_text(input, &request, remarks)?), format)
            }
            content => (content, format),
        })
    })?;
    let beside = idx::labels_beside(path, format);
    let labels = labels.or(beside.as_deref());
    let labels =
        labels.map(|labels| Labels::read(labels, &content, request, remarks)).transpose()?;

    let config = labels.as_ref().map(|labels| labels.settings_for_features(request.config));
    let request = Request { config: config.as_ref().unwrap_or(request.config), ..request };
    let (mut raw, mut test) = remarks.about(&place, |remarks| {
        let (mut raw, mut test) = rows(content, labels.is_some(), &request, remarks)?;
        for raw in std::iter::once(&mut raw).chain(&mut test) {
            resize::fit_images(raw, &request, remarks)?;
        }
        Ok((raw, test))
    })?;
    // A lone image has no path within a folder to go by.
    if let Some([only]) = raw.files.as_deref_mut().filter(|files| files[0].is_empty()) {
        *only = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    }
    if let Some(labels) = labels {
        labels.attach(&mut raw, test.as_mut(), remarks)?;
    }
    Ok((raw, test))
}

/// `labelled` says that the targets are in another file.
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
    let (sheet, users) = match content {
        Content::Text(input) => (Sheet::of_text(input, request, remarks)?, None),
        Content::Table(sheet) => (sheet, None),
        Content::Users(sheet, users) => (sheet, Some(users)),
        Content::Array(tensor) if as_table && tensor.shape.len() == 2 => {
            (Sheet::of_numbers(&tensor.numbers()?.collect::<Vec<_>>(), tensor.width()), None)
        }
        _ if request.column_key().is_some() => {
            let key = request.column_key().unwrap_or_default();
            return Err(Error::config(format_args!(
                "`data.{key}` applies to tables, but this is none; remove it"
            )));
        }
        Content::Array(tensor) => {
            remarks.note(format!("an array of shape {:?}", tensor.shape));
            return Ok((tensor.into_rows(request, remarks)?, None));
        }
        Content::Arrays(arrays) => return arrays.into_rows(labelled, request, remarks),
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
    let doubt = sheet.doubt.clone();
    let raw = sheet.into_rows(request, labelled, remarks).map_err(|error| match doubt {
        Some(doubt) => Error::new(error.kind(), format_args!("{error}; {doubt}")),
        None => error,
    })?;
    Ok((Raw { sites: raw.sites.or(users), ..raw }, None))
}
