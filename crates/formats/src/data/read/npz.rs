//! NumPy's .npz archives: which arrays are the features and targets of which split.

use meshgrad_base::names::some_of;

use super::archive::Entry;
use super::split::Split;
use super::{Content, Context, Request};
use crate::array::{MAGIC, Tensor, npy_header, parse_npy};
use crate::data::ColumnRef;
use crate::data::raw::{Cells, Raw, Remarks};
use crate::{Error, Result};

/// What arrays are commonly called, once the word for their split is taken out of the name.
const FEATURE_NAMES: [&str; 7] = ["x", "features", "data", "images", "inputs", "examples", "arr0"];
const TARGET_NAMES: [&str; 6] = ["y", "labels", "label", "targets", "target", "arr1"];

/// The arrays of an archive, by name. Only those that are used are parsed.
pub(super) struct Arrays(Vec<Entry>);

pub(super) fn recognize(entries: &[Entry]) -> bool {
    entries.iter().any(|(_, bytes)| bytes.starts_with(MAGIC))
}

pub(super) fn read(mut entries: Vec<Entry>, _: &mut Context) -> Result<Content> {
    entries.retain(|(_, bytes)| bytes.starts_with(MAGIC));
    for (path, _) in &mut entries {
        *path = path.rsplit('/').next().unwrap_or_default().trim_end_matches(".npy").to_owned();
    }
    if entries.iter().any(|(name, _)| name == "indptr") {
        return Err(Error::input(
            "this is a SciPy sparse matrix; save it with `sklearn.datasets.dump_svmlight_file`",
        ));
    }
    Ok(match <[_; 1]>::try_from(entries) {
        Ok([only]) => Content::Array(parse(only, Ok)?),
        Err(entries) => Content::Arrays(Arrays(entries)),
    })
}

fn parse<T>((name, bytes): Entry, then: impl FnOnce(Tensor) -> Result<T>) -> Result<T> {
    parse_npy(bytes).and_then(then).map_err(|error| error.at(format_args!("array `{name}`")))
}

fn plain(name: &str) -> String {
    name.to_lowercase().replace(['_', '-', '.', ' '], "")
}

/// The split of an array that is called `role`, with or without a word for its split.
fn split_of(name: &str, role: &str) -> Option<Split> {
    let name = plain(name);
    let rest = [name.strip_prefix(role), name.strip_suffix(role)];
    rest.into_iter().flatten().find_map(|word| match word {
        "" | "tr" => Some(Split::Train),
        "te" => Some(Split::Test),
        word => Split::named(word),
    })
}

impl Arrays {
    fn listing(&self) -> String {
        some_of(self.0.iter().map(|(name, _)| name))
    }

    /// How many rows the first array of features has.
    pub fn rows(&self) -> Option<usize> {
        let holds = |role: &&str| {
            self.0.iter().find(|(name, _)| split_of(name, role) == Some(Split::Train))
        };
        npy_header(&FEATURE_NAMES.iter().find_map(holds)?.1).ok()?.shape.first().copied()
    }

    fn take(&mut self, roles: &[&str], split: Split) -> Option<Entry> {
        let find =
            |role: &&str| self.0.iter().position(|(name, _)| split_of(name, role) == Some(split));
        roles.iter().find_map(find).map(|found| self.0.remove(found))
    }

    /// The targets of a split, in the array that `target` names or else in the usual one.
    pub fn targets(&mut self, target: Option<&ColumnRef>, split: Split) -> Result<Option<Cells>> {
        let named = target.and_then(ColumnRef::name).map(|name| plain(name).replace("train", ""));
        let roles = named.as_deref().map_or(TARGET_NAMES.to_vec(), |name| vec![name]);
        self.take(&roles, split).map(|entry| parse(entry, |tensor| tensor.to_targets())).transpose()
    }

    pub fn no_targets(&self) -> Error {
        Error::input(format_args!(
            "the array of targets is not found among the others ({}); name it in `data.target`",
            self.listing()
        ))
    }

    /// The rows, and the test rows if there are some. Validation rows are the test rows if there are
    /// no others.
    pub fn into_rows(
        mut self,
        labelled: bool,
        request: &Request,
        remarks: &mut Remarks,
    ) -> Result<(Raw, Option<Raw>)> {
        let mut found = Vec::new();
        for split in [Split::Train, Split::Test, Split::Validation] {
            let wanted = found.len() < 2
                && !(split == Split::Validation && request.config.has_first_rules());
            let Some(entry) = wanted.then(|| self.take(&FEATURE_NAMES, split)).flatten() else {
                continue;
            };
            let name = entry.0.clone();
            let mut raw = parse(entry, |tensor| match found.first() {
                Some(first) => tensor.into_rows_like(first, request),
                None => tensor.into_rows(request, remarks),
            })?;
            let purpose = if found.is_empty() { "data" } else { "test" };
            remarks.note(format!("array `{name}` holds {} {purpose} rows", raw.rows));
            match self.targets(request.config.target.as_ref(), split)? {
                Some(targets) => raw
                    .set_targets(targets)
                    .map_err(|error| error.at(format_args!("array `{name}`")))?,
                None if found.is_empty() && !labelled && request.schema.is_none() => {
                    return Err(self.no_targets());
                }
                None => {}
            }
            found.push(raw);
        }
        let mut found = found.into_iter();
        let first = found.next().ok_or_else(|| {
            Error::input(format_args!(
                "none of the arrays ({}) is named like features; save them with \
                 `numpy.savez(file, x=..., y=...)`",
                self.listing()
            ))
        })?;
        if !self.0.is_empty() {
            remarks.warn(format!("these arrays are not used: {}", self.listing()));
        }
        Ok((first, found.next()))
    }
}
