//! Excel and OpenDocument workbooks: which sheet holds the table, and what its cells mean.

mod cells;

use std::collections::HashSet;

use calamine::{Data, Dimensions, ExcelDateTime};
use jiff::SignedDuration;
use jiff::civil::{DateTime, Time};
use meshgrad_base::names::{loose_name, some_of};

use self::cells::{Page, Position, Workbook};
use super::number::excerpt;
use super::sheet::Sheet;
use super::typed::Cell;
use super::{Content, Context};
use crate::data::ColumnRef;
use crate::decoder::guarded;
use crate::{Error, Result};

/// A header is looked for in this many rows of a sheet.
const HEADER_ROWS: u32 = 50;
const DAY_SECONDS: f64 = 86_400.0;

pub(super) fn read(bytes: Vec<u8>, context: &mut Context) -> Result<Content> {
    let (mut page, merged) = guarded(|| {
        let mut book = Workbook::open(&bytes, &context.allowance)?;
        let page = choose(&mut book, context)?;
        let merged = book.merged(&page.name)?;
        Ok((page, merged))
    })?;
    let Context { request, allowance, remarks, .. } = context;
    let place = format!("sheet {}", excerpt(&page.name));
    let sheet = remarks.about(&place, |remarks| {
        if let Some(&first) = page.uncomputed.first() {
            remarks.warn(format!(
                "{} formulas, the first in {}, were saved without their results and count as missing; \
                 open the file in a spreadsheet program and save it",
                page.uncomputed.len(),
                reference(first)
            ));
        }
        let errors: Vec<_> = page.cells.iter().filter(|(_, value)| matches!(value, Data::Error(_))).collect();
        if let Some((first, error)) = errors.first() {
            let (count, first) = (errors.len(), reference(*first));
            remarks.warn(format!("{count} cells hold an error, such as {error} in {first}, and count as missing"));
        }
        let &((bottom, _), _) = page.cells.last().ok_or_else(|| Error::input("it is empty; check `data.sheet`"))?;
        let right = page.cells.iter().map(|&((_, column), _)| column).max().unwrap_or(0);
        let (height, width) = (bottom as usize + 1, right as usize + 1);
        let fits = allowance.take_columns(width).and_then(|()| allowance.take_cells(height, width));
        fits.map_err(|error| error.at(format_args!("its cells reach to {}", reference((bottom, right)))))?;
        for (position, value) in filled_down(&page, &merged, bottom) {
            allowance.take(size_of::<(Position, Data)>() + value.to_string().len())?;
            page.cells.push((position, value));
        }
        page.cells.sort_by_key(|&(position, _)| position);
        page.cells.dedup_by_key(|&mut (position, _)| position);

        let mut rest = &page.cells[..];
        let rows = (0..=bottom).map(|row| {
            let own;
            (own, rest) = rest.split_at(rest.partition_point(|&((at, _), _)| at == row));
            let mut own = own.iter().peekable();
            (0..=right).map(move |column| {
                own.next_if(|&&((_, at), _)| at == column).map_or(Cell::Missing, |(_, value)| cell(value))
            })
        });
        Sheet::of_grid(rows, request, remarks)
    });
    sheet.map(Content::Table)
}

/// The sheet that the settings name. Otherwise it is the one with most of the model's columns, and
/// then the largest.
fn choose(book: &mut Workbook, context: &mut Context) -> Result<Page> {
    let (names, request) = (book.names(), context.request);
    let find = |wanted: &ColumnRef| match *wanted {
        ColumnRef::Name(ref wanted) => (names.iter().find(|(name, _)| name == wanted))
            .or_else(|| names.iter().find(|(name, _)| loose_name(name) == loose_name(wanted))),
        ColumnRef::Position(position) => (names
            .iter()
            .find(|(name, _)| *name == position.to_string()))
        .filter(|_| position > names.len() as i64)
        .or_else(|| {
            let index = if position < 0 { names.len() as i64 + position } else { position - 1 };
            names.get(usize::try_from(index).ok()?)
        }),
    };
    let (key, wanted) = match (request.schema, &request.config.test_sheet, &request.config.sheet) {
        (None, _, sheet) => ("sheet", sheet.as_ref()),
        (Some(_), Some(sheet), _) => ("test_sheet", Some(sheet)),
        (Some(_), None, sheet) => {
            ("test_sheet", sheet.as_ref().filter(|sheet| find(sheet).is_some()))
        }
    };
    if let Some(wanted) = wanted {
        let (name, _) = find(wanted).ok_or_else(|| {
            let all = some_of(names.iter().map(|(name, _)| excerpt(name)));
            Error::config(format_args!("`data.{key}` is {wanted}, but the sheets are {all}"))
        })?;
        return book.page(name, &mut context.allowance);
    }

    let columns = request.reading().into_iter().flat_map(|reading| &reading.names);
    let columns: HashSet<_> = columns.map(|name| loose_name(name)).collect();
    let (mut best, mut filled) = (None::<(_, Page)>, Vec::new());
    for (name, shown) in &names {
        let page = book.page(name, &mut context.allowance)?;
        let top = page.cells.iter().take_while(|&&((row, _), _)| row < HEADER_ROWS);
        let known = top
            .map(|(_, value)| loose_name(&value.to_string()))
            .filter(|name| columns.contains(name));
        let rank = (*shown, known.collect::<HashSet<_>>().len(), page.cells.len());
        if !page.cells.is_empty() {
            filled.push(name);
            best = best.filter(|(best, _)| *best >= rank).or(Some((rank, page)));
        }
    }
    let (_, page) = best.ok_or_else(|| Error::input("every sheet of the workbook is empty"))?;
    if filled.len() > 1 {
        let others = some_of(
            filled.into_iter().filter(|name| **name != page.name).map(|name| excerpt(name)),
        );
        let remedy = match request.schema {
            Some(_) if request.config.test_path.is_none() => {
                "save another alone to use that".into()
            }
            _ => format!("`data.{key}` chooses another"),
        };
        context
            .remarks
            .warn(format!("sheet {} is read, and not {others}; {remedy}", excerpt(&page.name)));
    }
    Ok(page)
}

/// A value that is merged down a column holds for each of its rows. One that is merged across is a
/// title.
fn filled_down(
    page: &Page,
    merged: &[Dimensions],
    bottom: u32,
) -> impl Iterator<Item = (Position, Data)> + use<> {
    let tall = merged.iter().filter(|region| region.start.1 == region.end.1).filter_map(|region| {
        let found =
            page.cells.binary_search_by_key(&region.start, |&(position, _)| position).ok()?;
        Some((region.start, region.end.0.min(bottom), page.cells[found].1.clone()))
    });
    tall.collect::<Vec<_>>().into_iter().flat_map(|((top, column), end, value)| {
        (top..end).map(move |above| ((above + 1, column), value.clone()))
    })
}

/// A cell's place as a spreadsheet shows it, such as `B7`.
fn reference((row, column): Position) -> String {
    let places = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    let letters: Vec<_> = places.map(|rest| char::from(b'A' + (rest % 26) as u8)).collect();
    format!("{}{}", letters.iter().rev().collect::<String>(), u64::from(row) + 1)
}

fn cell(value: &Data) -> Cell<'_> {
    match value {
        Data::Empty | Data::Error(_) => Cell::Missing,
        Data::Int(value) => Cell::Number(*value as f64),
        Data::Float(value) => Cell::Number(*value),
        Data::Bool(value) => Cell::Bool(*value),
        Data::String(text) => Cell::Text(text),
        Data::DateTime(serial) => of_serial(serial),
        Data::DateTimeIso(text) => text.parse().map_or(Cell::Text(text), Cell::Time),
        // OpenDocument writes a time of day as the time since midnight.
        Data::DurationIso(text) => text.parse().map_or(Cell::Text(text), |span: SignedDuration| {
            Time::MIN.checked_add(span).map_or(Cell::Number(span.as_secs_f64()), Cell::TimeOfDay)
        }),
    }
}

/// Excel counts days, and a cell's format says whether they are a date, a time or a duration.
fn of_serial(serial: &ExcelDateTime) -> Cell<'static> {
    if serial.is_duration() {
        return Cell::Number(serial.as_f64() * DAY_SECONDS);
    }
    let (year, month, day, hour, minute, second, milli) = serial.to_ymd_hms_milli();
    let [month, day, hour, minute, second] =
        [month, day, hour, minute, second].map(|part| part as i8);
    match DateTime::new(year as i16, month, day, hour, minute, second, i32::from(milli) * 1_000_000)
    {
        Ok(moment) if (0.0..1.0).contains(&serial.as_f64()) => Cell::TimeOfDay(moment.time()),
        Ok(moment) => Cell::Time(moment),
        Err(_) => Cell::Missing,
    }
}
