//! Gives each column of a sheet its role: feature, target, site or none.

use std::collections::{HashMap, HashSet};

use meshgrad_base::names::{loose_name, some_of};
use meshgrad_learning::schema::{Column, Layout, Reading, Schema};

use super::number::excerpt;
use super::sheet::{Sheet, SheetColumn};
use super::typing::{Expect, Typist};
use super::{Request, sentinel};
use crate::data::numbers::Numbers;
use crate::data::raw::{Cells, Features, Matrix, Raw, Remarks, Values};
use crate::data::{ColumnRef, Partition};
use crate::{Error, Result};

/// Without `data.target`, a column with one of these names is the target, the earlier name first.
const TARGET_NAMES: [&str; 5] = ["target", "label", "labels", "class", "y"];
/// Fewer rows than this can count up, or all differ, by chance.
const ID_ROWS: usize = 10;
/// How alike two names must be, from 0 to 1, for one to be suggested for the other.
const LIKENESS: f64 = 0.8;

impl Request<'_> {
    fn expected_target(&self) -> Expect<'_> {
        match self.schema.map(Schema::classes) {
            Some([]) => Expect::Numbers(&[]),
            classes => Expect::Names(classes.unwrap_or_default()),
        }
    }

    /// Whether the rows are read to predict for, rather than to train or test on.
    pub(super) fn wants_every_row(&self) -> bool {
        self.schema.is_some() && self.config.test_path.is_none()
    }
}

impl Sheet {
    /// The rows to train on, or else those for the request's schema. `labelled` says that the targets
    /// are in another file.
    pub fn into_rows(
        self,
        request: &Request,
        labelled: bool,
        remarks: &mut Remarks,
    ) -> Result<Raw> {
        match request.schema {
            None => for_training(self, request, labelled, remarks),
            Some(Schema { layout: Layout::Table { columns, reading }, .. }) => {
                like_training(self, request, columns, reading, remarks)
            }
            Some(schema) => as_matrix(self, request, schema.features(), remarks),
        }
    }
}

fn find(sheet: &Sheet, key: &str, wanted: &ColumnRef) -> Result<usize> {
    let columns = &sheet.columns;
    let all = |test: &dyn Fn(&SheetColumn) -> bool| {
        (0..columns.len()).filter(|&index| test(&columns[index])).collect::<Vec<_>>()
    };
    let found = match wanted {
        &ColumnRef::Position(back @ ..0) => {
            columns.len().checked_add_signed(back as isize).into_iter().collect()
        }
        &ColumnRef::Position(position) => all(&|column| column.position as i64 == position),
        ColumnRef::Name(name) => {
            let (exact, loose) = (all(&|column| column.heading == *name), loose_name(name));
            let named = |column: &SheetColumn| {
                loose_name(&column.heading) == loose || loose_name(&column.name) == loose
            };
            if exact.is_empty() { all(&named) } else { exact }
        }
    };
    let names = || columns.iter().map(|column| &column.name);
    let problem = match (&found[..], wanted) {
        (&[index], _) => return Ok(index),
        ([], ColumnRef::Position(_)) => {
            format!("the table has {} columns, counted from 1", columns.len())
        }
        ([], _) if !sheet.header => {
            "the table has no header; give the column's position, or set `data.header = true`"
                .into()
        }
        ([], ColumnRef::Name(name)) => {
            let likeness =
                |other: &&String| strsim::jaro_winkler(&loose_name(name), &loose_name(other));
            match names()
                .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
                .filter(|best| likeness(best) > LIKENESS)
            {
                Some(best) => format!("no column has that name; did you mean `{best}`?"),
                None => format!(
                    "no column has that name; the columns are {}",
                    some_of(names().map(|name| excerpt(name)))
                ),
            }
        }
        _ => {
            let positions = some_of(found.iter().map(|&index| columns[index].position));
            format!(
                "that is ambiguous, as columns {positions} have that name; give a position instead"
            )
        }
    };
    Err(Error::config(format_args!("`data.{key}` is {wanted}, but {problem}")))
}

/// The column that is named like a target, or else the last one that has no other role.
pub(super) fn usual_target(
    sheet: &Sheet,
    taken: &HashSet<usize>,
    remarks: &mut Remarks,
) -> Option<usize> {
    let free = || (0..sheet.columns.len()).filter(|index| !taken.contains(index));
    let named =
        |name: &&str| free().find(|&index| loose_name(&sheet.columns[index].heading) == *name);
    if let Some(index) = TARGET_NAMES.iter().find_map(named) {
        remarks.note(format!("the target is `{}`", sheet.columns[index].name));
        return Some(index);
    }
    let last = free().next_back()?;
    remarks.warn(format!(
        "the last column (`{}`) is taken for the target; `data.target` chooses another",
        sheet.columns[last].name
    ));
    Some(last)
}

/// Reads a training table. It has a target column unless the targets are `elsewhere`.
pub(super) fn for_training(
    mut sheet: Sheet,
    request: &Request,
    elsewhere: bool,
    remarks: &mut Remarks,
) -> Result<Raw> {
    let config = request.config;
    sheet.trim(0);
    let find_all = |key, wanted: &[ColumnRef]| {
        wanted.iter().map(|one| find(&sheet, key, one)).collect::<Result<HashSet<_>>>()
    };
    let (mut ignored, mut categorical) =
        (find_all("ignore", &config.ignore)?, find_all("categorical", &config.categorical)?);
    let site = config.column.as_ref().map(|column| find(&sheet, "column", column)).transpose()?;
    ignored.extend(site);
    categorical.extend((0..sheet.columns.len()).filter(|&index| sheet.columns[index].categorical));
    let target = match &config.target {
        Some(target) => Some(find(&sheet, "target", target)?),
        None if elsewhere => None,
        None => usual_target(&sheet, &ignored, remarks),
    };

    let typist = Typist::new(&sheet, config, None);
    if typist.decimal == Some(',') {
        remarks.note("the decimal mark is a comma");
    }
    let expect =
        |index| if categorical.contains(&index) { Expect::Names(&[]) } else { Expect::Either };
    let targets = target
        .map(|index| typist.cells(&sheet.columns[index], expect(index), remarks))
        .transpose()?;
    let sites = site.filter(|_| config.partition() == Partition::Column).map(|index| {
        let sites = typist
            .cells(&sheet.columns[index], Expect::Names(&["NA".into()]), remarks)?
            .coded()
            .into_owned();
        match sites.codes.iter().position(Option::is_none) {
            Some(row) => Err(Error::input("the row names no node; fill the cell in")
                .at(typist.place(&sheet.columns[index], row))),
            None => Ok(sites),
        }
    });
    let sites = sites.transpose()?;
    let reading = Reading {
        names: sheet.columns.iter().map(|column| column.name.clone()).collect(),
        header: sheet.header,
        target: target.map(|index| sheet.columns[index].name.clone()),
        separator: sheet.separator,
        decimal: typist.decimal,
        missing: config.missing.clone(),
        declared_times: config.rules() >= 3,
    };

    let first = sheet.columns.iter().position(|column| !column.is_blank());
    let mut columns = Vec::new();
    for (index, mut column) in sheet.columns.into_iter().enumerate() {
        if ignored.contains(&index) || Some(index) == target || (sheet.header && column.is_blank())
        {
            continue;
        }
        let cells = typist.feature(&mut column, expect(index), remarks)?;
        if sheet.header && Some(index) == first && is_row_index(&column, &cells) {
            remarks
                .warn("the unnamed first column looks like an ID or row number, and is left out");
            continue;
        } else if looks_like_id(&column, &cells) {
            remarks.warn(format!(
                "column `{}` looks like an ID; if it is one, list it in `data.ignore`",
                column.name
            ));
        }
        columns.push((column.name, cells));
    }
    note_missing(&columns, remarks);
    warn_of_sentinels(&columns, reading.target.as_deref().zip(targets.as_ref()), remarks);
    let raw = Raw::new(sheet.lines.len(), Features::Table { columns, reading }, targets);
    Ok(Raw { sites, lines: Some(sheet.lines), ..raw })
}

fn are_whole(numbers: &Numbers) -> bool {
    numbers.iter().all(|value| value.fract() == 0.0)
}

/// The index that pandas and R write before the columns.
fn is_row_index(column: &SheetColumn, cells: &Values) -> bool {
    let all_differ = |numbers: &Numbers| {
        let mut sorted: Vec<_> = numbers.iter().collect();
        sorted.sort_unstable_by(f64::total_cmp);
        sorted.is_sorted_by(|a, b| a < b)
    };
    matches!(column.heading.as_str(), "" | "Unnamed: 0")
        && cells.numbers().is_some_and(|numbers| are_whole(numbers) && all_differ(numbers))
}

fn looks_like_id(column: &SheetColumn, cells: &Values) -> bool {
    let name = loose_name(&column.heading);
    let last_word = name.rsplit([' ', '.', '-']).find(|word| !word.is_empty()).unwrap_or_default();
    let named = ["id", "uid"].contains(&last_word)
        || column.heading.ends_with("Id")
        || column.heading.ends_with("ID");
    let counts = |numbers: &Numbers| {
        numbers.len() >= ID_ROWS
            && (numbers.iter().is_sorted_by(|a, b| a < b)
                || numbers.iter().is_sorted_by(|a, b| a > b))
            && are_whole(numbers)
    };
    cells.numbers().is_some_and(|numbers| named || counts(numbers))
}

fn warn_of_sentinels(
    columns: &[(String, Values)],
    target: Option<(&str, &Cells)>,
    remarks: &mut Remarks,
) {
    let numeric = columns.iter().filter_map(|(name, values)| Some((&**name, values.numbers()?)));
    let cells = numeric.clone().map(|(_, numbers)| numbers.len()).sum();
    let in_features = meshgrad_base::thread::map(numeric, cells, |(name, numbers)| {
        Some((name, sentinel::find(numbers.iter())?))
    });
    let in_target = target.and_then(|(name, cells)| match cells {
        Cells::Numbers(values) => Some((name, sentinel::find(values.iter().copied())?)),
        Cells::Names(_) => None,
    });
    sentinel::warn(in_features.into_iter().flatten().chain(in_target), remarks);
}

fn note_missing(columns: &[(String, Values)], remarks: &mut Remarks) {
    let cells = columns.iter().filter_map(|(_, values)| Some(values.numbers()?.len())).sum();
    let mut counts =
        meshgrad_base::thread::map(columns, cells, |(name, values)| (name, values.count_missing()));
    counts.retain(|&(_, count)| count > 0);
    if !counts.is_empty() {
        let total: usize = counts.iter().map(|&(_, count)| count).sum();
        let each = some_of(counts.iter().map(|(name, count)| format!("{count} in `{name}`")));
        remarks.note(format!(
            "{total} missing cells get the training mean, or the most frequent text: {each}"
        ));
    }
}

/// Reads the columns that a model was trained on: by name if both tables have a header, and
/// otherwise by position.
pub(super) fn like_training(
    mut sheet: Sheet,
    request: &Request,
    wanted: &[Column],
    reading: &Reading,
    remarks: &mut Remarks,
) -> Result<Raw> {
    // An empty last column may be a value that every row lacks.
    sheet.trim(reading.names.len());
    let own: Vec<_> = sheet.columns.iter().map(|column| column.name.clone()).collect();
    let names: Vec<&str> = if sheet.header && reading.header {
        own.iter().map(String::as_str).collect()
    } else {
        let all = || reading.names.iter().map(String::as_str);
        let untargeted = all().filter(|&name| Some(name) != reading.target.as_deref()).collect();
        let orders: [Vec<_>; 3] =
            [all().collect(), untargeted, wanted.iter().map(Column::name).collect()];
        orders.into_iter().find(|names| names.len() == sheet.columns.len()).ok_or_else(|| {
            Error::input(format_args!(
                "there are {} columns and no names to match them by; give the {} of the training \
                 table ({}), with or without its target",
                sheet.columns.len(),
                reading.names.len(),
                some_of(all())
            ))
        })?
    };
    let by_name: HashMap<_, usize> = names.iter().map(|name| loose_name(name)).zip(0..).collect();
    let column_of = |name: &str| by_name.get(&loose_name(name)).copied();
    let absent: Vec<_> =
        wanted.iter().map(Column::name).filter(|name| column_of(name).is_none()).collect();
    if !absent.is_empty() {
        let (absent, present) = (some_of(absent), some_of(names.iter().map(|name| excerpt(name))));
        return Err(Error::input(format_args!(
            "the model needs columns that are missing: {absent}; the file has {present}"
        )));
    }

    let typist = Typist::new(&sheet, request.config, Some(reading));
    let target = reading.target.as_deref().and_then(column_of);
    let targets = target
        .map(|index| typist.cells(&sheet.columns[index], request.expected_target(), remarks))
        .transpose()?;
    let site = request.config.column.as_ref().and_then(|site| name_in_training(site, reading));
    let sites = site
        .and_then(column_of)
        .map(|index| typist.cells(&sheet.columns[index], Expect::Names(&["NA".into()]), remarks));
    let sites = sites.transpose()?.map(|cells| cells.coded().into_owned());
    let mut columns = Vec::new();
    for (model, index) in wanted.iter().filter_map(|model| Some((model, column_of(model.name())?)))
    {
        let values = typist.feature_like(&mut sheet.columns[index], model, remarks)?;
        columns.push((model.name().to_owned(), values));
    }
    note_missing(&columns, remarks);
    warn_of_sentinels(&columns, reading.target.as_deref().zip(targets.as_ref()), remarks);
    let features = Features::Table { columns, reading: reading.clone() };
    let raw = Raw::new(sheet.lines.len(), features, targets);
    Ok(Raw { sites, lines: Some(sheet.lines), ..raw })
}

/// The name that a column had in the training table.
fn name_in_training<'a>(column: &'a ColumnRef, reading: &'a Reading) -> Option<&'a str> {
    let index = match *column {
        ColumnRef::Name(ref name) => return Some(name),
        ColumnRef::Position(back @ ..0) => reading.names.len().checked_add_signed(back as isize)?,
        ColumnRef::Position(position) => (position as usize).checked_sub(1)?,
    };
    reading.names.get(index).map(String::as_str)
}

/// Reads a table for a model whose `width` features have no names: they come in order, perhaps with
/// a target.
pub(super) fn as_matrix(
    mut sheet: Sheet,
    request: &Request,
    width: usize,
    remarks: &mut Remarks,
) -> Result<Raw> {
    sheet.trim(0);
    let (rows, found) = (sheet.lines.len(), sheet.columns.len());
    if found != width && found != width + 1 {
        return Err(Error::input(format_args!(
            "there are {found} columns, but the model takes {width} features"
        )));
    }
    let plain = Reading::default();
    let typist = Typist::new(&sheet, request.config, Some(&plain));
    let target = if found > width { usual_target(&sheet, &HashSet::new(), remarks) } else { None };
    let target = target.map(|index| sheet.columns.remove(index));
    let targets = target
        .map(|column| typist.cells(&column, request.expected_target(), remarks))
        .transpose()?;
    let mut values = vec![0.0; rows * width];
    for (feature, column) in sheet.columns.iter().enumerate() {
        let Cells::Numbers(numbers) = typist.cells(column, Expect::Numbers(&[]), remarks)? else {
            unreachable!()
        };
        if let Some(row) = numbers.iter().position(|number| number.is_nan()) {
            let cause =
                "the value is missing, and the model was trained without imputation; fill it in";
            return Err(Error::input(cause).at(typist.place(column, row)));
        }
        values
            .iter_mut()
            .skip(feature)
            .step_by(width)
            .zip(numbers)
            .for_each(|(value, number)| *value = number as f32);
    }
    Ok(Raw::new(rows, Features::Floats(Matrix { values, width }), targets))
}

/// Reads a file of targets: its one column, or else the usual one.
pub(super) fn targets(mut sheet: Sheet, request: &Request, remarks: &mut Remarks) -> Result<Cells> {
    sheet.trim(0);
    let index = if sheet.columns.len() == 1 {
        Some(0)
    } else {
        usual_target(&sheet, &HashSet::new(), remarks)
    };
    let column =
        &sheet.columns[index.ok_or_else(|| Error::input("there are no targets in the file"))?];
    let expect = request.schema.map_or(Expect::Either, |_| request.expected_target());
    Typist::new(&sheet, request.config, None).cells(column, expect, remarks)
}
