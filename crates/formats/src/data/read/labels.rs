//! Targets in a file of their own, and which row each belongs to.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::path::Path;

use meshgrad_base::names::{loose_name, number_name, some_of};

use super::number::excerpt;
use super::sheet::{Sheet, SheetColumn};
use super::split::Split;
use super::{Content, Request, columns, detect};
use crate::data::raw::{Cells, Coded, Raw, Remarks};
use crate::data::{ColumnRef, DataConfig};
use crate::source::Input;
use crate::{Error, Result};

/// The name that pandas gives the index when it reads its own files.
const INDEX: &str = "Unnamed: 0";
const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// Targets, in the order of the rows that they belong to.
pub(super) struct Labels {
    place: String,
    targets: Cells,
    /// For test rows that came in the same file as the others.
    test: Option<Cells>,
    /// `data.target` names something in this file, not among the features.
    took_target: bool,
}

/// For each row of features, the row of its label if it has one.
type Pairing = Vec<Option<usize>>;

impl Labels {
    pub fn read(
        path: &Path,
        features: &Content,
        request: Request,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let place = path.display().to_string();
        let table = table_of(features);
        let named = request.config.target.as_ref().filter(|target| {
            target.name().is_some_and(|name| table.is_none_or(|table| find(table, name).is_none()))
        });
        let (targets, test) = remarks.about(&place, |remarks| {
            remarks.note("holds the targets");
            // The settings describe the layout of the features' file, not of this one.
            let DataConfig { missing, encoding, rules, .. } = request.config.clone();
            let config = DataConfig { missing, encoding, rules, ..DataConfig::default() };
            let plain = Request { config: &config, schema: None };
            let sheet = match detect::read(path, plain, false, remarks)?.0 {
                Content::Text(input) => parse(input, features, config, remarks)?,
                Content::Table(sheet) | Content::Users(sheet, _) => sheet,
                Content::Array(tensor) => return Ok((tensor.to_targets()?, None)),
                Content::Arrays(mut arrays) => {
                    let splits = [Split::Train, Split::Test, Split::Validation];
                    let found = splits.map(|split| arrays.targets(named, split).transpose());
                    let mut found = found.into_iter().flatten();
                    let first = found.next().ok_or_else(|| arrays.no_targets())??;
                    return Ok((first, found.next().transpose()?));
                }
                Content::Rows(_) => {
                    return Err(Error::input("this is no table or array of targets"));
                }
            };
            of_table(sheet, named, features, &request, remarks)
        })?;
        Ok(Self { place, targets, test, took_target: named.is_some() })
    }

    pub fn settings_for_features(&self, config: &DataConfig) -> DataConfig {
        DataConfig { target: config.target.clone().filter(|_| !self.took_target), ..config.clone() }
    }

    pub fn attach(
        self,
        raw: &mut Raw,
        test: Option<&mut Raw>,
        remarks: &mut Remarks,
    ) -> Result<()> {
        remarks.about(&self.place, |_| {
            raw.set_targets(self.targets)?;
            test.zip(self.test).map_or(Ok(()), |(test, targets)| test.set_targets(targets))
        })
    }
}

fn table_of(features: &Content) -> Option<&Sheet> {
    let (Content::Table(sheet) | Content::Users(sheet, _)) = features else { return None };
    Some(sheet)
}

fn is_unnamed(column: &SheetColumn) -> bool {
    column.heading.is_empty() || column.heading == INDEX
}

fn find(sheet: &Sheet, heading: &str) -> Option<usize> {
    let heading = loose_name(heading);
    sheet
        .columns
        .iter()
        .position(|column| !is_unnamed(column) && loose_name(&column.heading) == heading)
}

/// A column or two say little of their header, so the features' names and row count settle it.
fn parse(
    input: Input,
    features: &Content,
    config: DataConfig,
    remarks: &mut Remarks,
) -> Result<Sheet> {
    let mut text = input.decode(config.encoding.as_deref())?.text;
    let rows = match features {
        Content::Array(tensor) => Some(tensor.shape[0]),
        Content::Arrays(arrays) => arrays.rows(),
        Content::Rows(rows) => Some(rows.0.rows),
        _ => table_of(features).map(|sheet| sheet.lines.len()),
    };
    let mut lines = text.lines().map(str::trim_end).filter(|line| !line.is_empty());
    let first = lines.next().unwrap_or_default();
    let extra = rows.and_then(|rows| (1 + lines.count()).checked_sub(rows));
    let mut cells = first.split(SEPARATORS).map(|cell| cell.trim().trim_matches('"'));
    let of_series = text.starts_with(SEPARATORS) && cells.clone().count() == 2;
    let shares_name = table_of(features).is_some_and(|sheet| {
        cells.clone().any(|cell| cell.parse::<f64>().is_err() && find(sheet, cell).is_some())
    });
    let header = match extra {
        _ if of_series || shares_name => Some(true),
        Some(0) if cells.clone().count() == 1 => Some(false),
        Some(1) if first == "0" => {
            remarks.warn("there is one line too many, so the `0` on line 1 is taken for the header that pandas writes");
            Some(true)
        }
        Some(1) if cells.any(|cell| cell.parse::<f64>().is_err()) => Some(true),
        _ => None,
    };
    if of_series {
        text.insert_str(0, INDEX);
    }
    let config = DataConfig { header, encoding: None, ..config };
    let request = Request { config: &config, schema: None };
    Sheet::of_text(Input::Bytes(text.into()), &request, &mut Remarks::default())
}

/// The targets of the rows, and of the test rows if those are images that the table names.
fn of_table(
    mut sheet: Sheet,
    named: Option<&ColumnRef>,
    features: &Content,
    request: &Request,
    remarks: &mut Remarks,
) -> Result<(Cells, Option<Cells>)> {
    sheet.trim(0);
    let images = match features {
        Content::Rows(rows) => rows.0.files.as_deref().map(|files| (files, rows.1.as_ref())),
        _ => None,
    };
    let names_files = |column: &SheetColumn| {
        images.is_some_and(|(files, _)| {
            by_file(column, files).iter().flatten().count() * 2 > files.len().min(column.len())
        })
    };
    let is_shared = |column: &SheetColumn| {
        table_of(features).is_some_and(|table| find(table, &column.heading).is_some())
    };
    let all = 0..sheet.columns.len();
    let mut keys: HashSet<_> = (all.clone())
        .filter(|&index| is_shared(&sheet.columns[index]) || names_files(&sheet.columns[index]))
        .collect();
    if keys.len() == all.len() {
        keys.clear();
    }
    let target = match named.and_then(ColumnRef::name) {
        _ if all.len() == 1 => Some(0),
        Some(name) => Some(find(&sheet, name).ok_or_else(|| {
            let names = some_of(sheet.columns.iter().map(|column| excerpt(&column.name)));
            Error::config(format_args!("`data.target` is {name:?}, but the columns are {names}"))
        })?),
        None => columns::usual_target(&sheet, &keys, remarks),
    };
    let target = target.ok_or_else(|| Error::input("there are no targets in the file"))?;
    let target = vec![sheet.columns.remove(target)];
    let others = std::mem::replace(&mut sheet.columns, target);
    let others: Vec<_> = others.iter().filter(|column| !column.is_blank()).collect();
    let targets = columns::targets(sheet, request, remarks)?;

    if let Some((key, (files, test))) =
        others.iter().copied().find(|column| names_files(column)).zip(images)
    {
        if !are_distinct(&keys_of(&[key])) {
            return Err(repeats(&[key]));
        }
        let train = by_file(key, files);
        let test = test.and_then(|test| test.files.as_deref()).map(|files| by_file(key, files));
        let mut used = HashSet::new();
        if let Some(&row) =
            train.iter().chain(test.iter().flatten()).flatten().find(|&row| !used.insert(row))
        {
            return Err(Error::input(format_args!(
                "{} in column `{}` names several images; give more of its path",
                excerpt(&key.text(row)),
                key.name
            )));
        }
        remarks.note(format!("labels are matched to the images by column `{}`", key.name));
        let test = test.filter(|pairing| pairing.iter().any(Option::is_some));
        return Ok((select(&targets, &train), test.map(|test| select(&targets, &test))));
    }
    let shared: Vec<_> = others.iter().copied().filter(|column| is_shared(column)).collect();
    let pairing = match (table_of(features), others.first()) {
        (Some(table), _) if !shared.is_empty() => Some(by_shared(table, &shared, remarks)?),
        (table, Some(first)) => by_first(table, first, remarks),
        (_, None) => None,
    };
    Ok((pairing.map(|pairing| select(&targets, &pairing)).unwrap_or(targets), None))
}

/// Each row's cells in these columns. `7`, `007` and `7.0` are one ID, as a spreadsheet makes them.
fn keys_of(columns: &[&SheetColumn]) -> Vec<String> {
    let key =
        |row| columns.iter().map(|column| plain(column.text(row))).collect::<Vec<_>>().join(", ");
    (0..columns[0].len()).map(key).collect()
}

fn plain(id: Cow<str>) -> String {
    // A float would merge long IDs.
    let number =
        id.parse().ok().filter(|_| id.len() <= f64::DIGITS as usize && !id.contains(['e', 'E']));
    number.map_or_else(|| id.into_owned(), number_name)
}

fn are_distinct(keys: &[String]) -> bool {
    keys.iter().collect::<HashSet<_>>().len() == keys.len()
}

fn look_up(wanted: &[String], keys: &[String]) -> Pairing {
    let rows: HashMap<_, _> = keys.iter().zip(0..).collect();
    wanted.iter().map(|key| rows.get(key).copied()).collect()
}

fn names(columns: &[&SheetColumn]) -> String {
    some_of(columns.iter().map(|column| excerpt(&column.name)))
}

fn repeats(key: &[&SheetColumn]) -> Error {
    Error::input(format_args!(
        "labels cannot be matched to rows by {}, whose values repeat; give each ID one label, or \
         leave the column out to match by position",
        names(key)
    ))
}

/// By a column that both files have, or else by all of them together.
fn by_shared(table: &Sheet, shared: &[&SheetColumn], remarks: &mut Remarks) -> Result<Pairing> {
    let key = shared.chunks(1).find(|key| are_distinct(&keys_of(key))).unwrap_or(shared);
    let theirs = key.iter().filter_map(|column| find(table, &column.heading));
    let theirs: Vec<_> = theirs.map(|index| &table.columns[index]).collect();
    let (wanted, keys) = (keys_of(&theirs), keys_of(key));
    if wanted == keys {
        return Ok((0..keys.len()).map(Some).collect());
    }
    if !are_distinct(&keys) {
        return Err(repeats(key));
    }
    let pairing = look_up(&wanted, &keys);
    let lost: Vec<_> = wanted.iter().zip(&pairing).filter(|(_, row)| row.is_none()).collect();
    if let Some((first, _)) = lost.first() {
        let (count, rows, key, first) = (lost.len(), wanted.len(), names(key), excerpt(first));
        let cause =
            format!("{count} of {rows} rows have no label, as {key} lacks values such as {first}");
        if count * 2 > rows {
            return Err(Error::input(format_args!("{cause}; do the files belong together?")));
        }
        remarks.warn(cause);
    }
    remarks.note(format!("labels are matched to the rows by {}", names(key)));
    Ok(pairing)
}

/// By the first column of each file, if these hold the same IDs under no name or different ones.
fn by_first(table: Option<&Sheet>, first: &SheetColumn, remarks: &mut Remarks) -> Option<Pairing> {
    let keys = Some(keys_of(&[first])).filter(|keys| are_distinct(keys))?;
    let wanted = table.and_then(|table| table.columns.first()).map(|column| keys_of(&[column]));
    if wanted.as_ref() == Some(&keys) {
        return None;
    }
    let pairing =
        wanted.filter(|wanted| are_distinct(wanted)).map(|wanted| look_up(&wanted, &keys));
    let pairing = pairing.filter(|pairing| pairing.iter().all(Option::is_some));
    if pairing.is_some() {
        remarks.warn(
            "labels are matched to the rows by the first column of each file, which hold the same \
             IDs in another order; leave that column out of this file to match by position",
        );
    } else if !keys.is_sorted() && !keys.is_sorted_by_key(|key| key.parse::<i64>().ok().ok_or(key))
    {
        remarks.warn(format!(
            "labels are matched to the rows by position, though `{}` looks like IDs out of order; to \
             match by it, give the features a column of that name",
            first.name
        ));
    }
    pairing
}

/// A label may name its image by any end of its path, with or without the extension.
fn by_file(column: &SheetColumn, files: &[String]) -> Pairing {
    let stem = |path: &str| {
        let path = path.replace('\\', "/").to_lowercase();
        let mut endings = [".png", ".jpg", ".jpeg", ".bmp"].into_iter();
        endings.find_map(|ending| path.strip_suffix(ending)).unwrap_or(&path).to_owned()
    };
    let tails = |path: &str| {
        let starts = [0].into_iter().chain(path.match_indices('/').map(|(at, _)| at + 1));
        starts.map(|start| plain(path[start..].into())).collect::<Vec<_>>()
    };
    // A name that several labels share names no image.
    let (mut whole, mut ends) = (HashMap::new(), HashMap::new());
    for row in 0..column.len() {
        for (cut, tail) in tails(&stem(&column.text(row))).into_iter().enumerate() {
            let rows = if cut == 0 { &mut whole } else { &mut ends };
            rows.entry(tail).and_modify(|shared| *shared = None).or_insert(Some(row));
        }
    }
    let row = |file: &String| {
        let tails = tails(&stem(file));
        *tails.iter().find_map(|tail| whole.get(tail)).or(ends.get(&tails[0]))?
    };
    files.iter().map(row).collect()
}

fn select(targets: &Cells, pairing: &Pairing) -> Cells {
    match targets {
        Cells::Numbers(values) => Cells::Numbers(
            pairing.iter().map(|row| row.map_or(f64::NAN, |row| values[row])).collect(),
        ),
        Cells::Names(Coded { names, codes }) => {
            Cells::Names(pairing.iter().map(|&row| Some(&names[codes[row?]? as usize])).collect())
        }
    }
}
