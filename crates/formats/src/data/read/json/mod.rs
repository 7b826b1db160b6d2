//! Tables in JSON: records, lines, the other orientations that pandas writes, and LEAF's users.

mod flatten;
mod value;

use std::borrow::Cow;
use std::collections::HashMap;
use std::mem::discriminant;

use meshgrad_base::names::some_of;

use self::flatten::{cell, named, table};
use self::value::{Json, Member};
use super::detect::MAX_TITLE_LINES;
use super::number::excerpt;
use super::sheet::Sheet;
use super::typed::Cell;
use super::{Content, Context};
use crate::data::ColumnRef;
use crate::{Error, Result};

/// The column that holds each row's LEAF user, if `data.column` asks for it.
const USER: &str = "user";

pub(super) fn recognize(text: &str) -> bool {
    start(text).is_some()
}

/// Where the JSON starts, perhaps below a comment or a Markdown fence.
fn start(text: &str) -> Option<usize> {
    let mut rest = text.trim_start();
    for title_lines in 0..=MAX_TITLE_LINES {
        let (line, below) = rest.split_once('\n').unwrap_or((rest, ""));
        let mut marks = rest.chars().filter(|mark| !mark.is_whitespace());
        let opens = match (marks.next(), marks.next()) {
            (Some('{'), Some('"' | '}')) | (Some('['), Some('{' | '[' | ']')) => true,
            // A table's header may start with `[1]` too.
            (Some('['), _) => serde_json::from_str::<serde::de::IgnoredAny>(line).is_ok(),
            _ => false,
        };
        // So may the cells below a header, but then other cells follow.
        if opens
            && (title_lines == 0
                || line.trim_end().trim_end_matches(',').ends_with(['[', '{', '}', ']']))
        {
            return Some(text.len() - rest.len());
        }
        rest = below.trim_start();
    }
    None
}

pub(super) fn read(text: &str, context: &mut Context) -> Result<Content> {
    let (title, body) = text.split_at(start(text).unwrap_or(0));
    let mut text = Cow::from(text);
    if !title.trim().is_empty() {
        context.remarks.warn(format!("{} above the JSON is passed over", excerpt(title.trim())));
        // Its line ends stay, for the places in messages.
        text =
            (title.replace(|mark| mark != '\n', "") + body.trim_end().trim_end_matches('`')).into();
    }
    let text = value::prepare(&text, &mut context.allowance)?;
    let values = value::parse(&text)?;
    let sheet = match &values[..] {
        [top @ Json::Object(members)] => match top.get("user_data").and_then(Json::members) {
            Some(users) => return of_users(users, context),
            None => of_object(top, members, context),
        },
        [Json::List(rows)] => of_rows(rows, context),
        lines => of_rows(lines, context),
    };
    sheet.map(Content::Table)
}

/// Rows that are all objects, all lists, or all single values.
fn of_rows<'a>(rows: &'a [Json<'a>], context: &mut Context) -> Result<Sheet> {
    let form = |row: &Json| (row.members().is_some(), row.list().map(<[_]>::len));
    let first = rows.first().ok_or_else(|| Error::input("the JSON holds no rows"))?;
    if let Some(odd) = rows.iter().position(|row| form(row) != form(first)) {
        return Err(Error::input(format_args!(
            "row {} is unlike the first; rows are all objects, or all lists of one length",
            odd + 1
        )));
    }
    match first {
        Json::Object(_) => table(rows.iter().map(named), context),
        Json::List(cells) => {
            let lists = rows.iter().map(|row| row.list().unwrap_or_default());
            if lists.clone().flatten().any(|value| form(value) != (false, None)) {
                return Err(Error::input(
                    "rows that are lists must hold plain values; flatten them",
                ));
            }
            context.allowance.take_columns(cells.len())?;
            Sheet::of_grid(lists.map(|row| row.iter().map(cell)), &context.request, context.remarks)
        }
        _ => table(rows.iter().map(|value| std::iter::once(("", value))), context),
    }
}

fn of_object<'a>(
    top: &'a Json<'a>,
    members: &'a [Member<'a>],
    context: &mut Context,
) -> Result<Sheet> {
    let list = |key| top.get(key).and_then(Json::list);
    if let (Some(names), Some(rows)) = (list("columns"), list("data"))
        && rows.iter().all(|row| row.list().is_some())
    {
        return of_split(names, rows, context);
    }
    if let (Some(schema), Some(rows)) = (top.get("schema"), list("data")) {
        // Of an index, pandas's `table` orientation writes even the plain row number.
        let index = [Json::Text("index".into())];
        let numbered = schema.get("primaryKey").and_then(Json::list) == Some(&index);
        let is_data = move |&(name, value): &(&str, &Json)| {
            !(numbered && name == "index" && matches!(value, Json::Number(_)))
        };
        return table(rows.iter().map(|row| named(row).filter(is_data)), context);
    }
    let holds_records = |value: &Json| {
        value
            .list()
            .is_some_and(|rows| !rows.is_empty() && rows.iter().all(|row| row.members().is_some()))
    };
    let lists: Vec<_> =
        named(top).filter_map(|(name, value)| Some((name, value.list()?))).collect();
    let mut records: Vec<_> = named(top).filter(|(_, value)| holds_records(value)).collect();
    if records.is_empty() {
        // A saved response wraps its one list of rows. Many lists are cells of rows.
        let mut nested = Vec::new();
        find_nested(top, &holds_records, &mut nested);
        if nested.len() == 1 && context.request.config.rules() >= 3 {
            records = nested;
        }
    }
    let are_columns = lists.len() == members.len() && records.is_empty();
    match records[..] {
        _ if members.is_empty() => Err(Error::input("the JSON holds no rows")),
        _ if are_columns => of_lists(&lists, context),
        [(name, Json::List(rows))] => {
            context.remarks.note(format!("the rows are those in {}", excerpt(name)));
            of_rows(rows, context)
        }
        [_, ..] => Err(Error::input(format_args!(
            "the JSON holds several lists of rows ({}); save each in a file of its own",
            some_of(records.iter().map(|(name, _)| excerpt(name)))
        ))),
        [] if members.iter().all(|(_, value)| value.members().is_some()) => of_nested(top, context),
        [] if context.request.schema.is_some() => of_rows(std::slice::from_ref(top), context),
        [] => Err(Error::input(format_args!(
            "this JSON object ({}) is no table; give a list of objects, one object a line, or an \
             object of columns",
            some_of(members.iter().map(|(name, _)| excerpt(name)))
        ))),
    }
}

/// Collects the members that are `wanted`, in objects at any depth.
fn find_nested<'a>(
    object: &'a Json<'a>,
    wanted: &dyn Fn(&Json) -> bool,
    found: &mut Vec<(&'a str, &'a Json<'a>)>,
) {
    for (name, value) in named(object) {
        if wanted(value) {
            found.push((name, value));
        } else if value.members().is_some() {
            find_nested(value, wanted, found);
        }
    }
}

/// The `split` orientation: names, and then rows as lists.
fn of_split<'a>(
    names: &'a [Json<'a>],
    rows: &'a [Json<'a>],
    context: &mut Context,
) -> Result<Sheet> {
    let names: Option<Vec<_>> = names.iter().map(Json::name).collect();
    let names = names.ok_or_else(|| Error::input("`columns` holds more than names; flatten it"))?;
    let rows = rows.iter().map(|row| row.list().unwrap_or_default());
    if let Some((odd, row)) = (1..).zip(rows.clone()).find(|(_, row)| row.len() != names.len()) {
        let (found, wanted) = (row.len(), names.len());
        return Err(Error::input(format_args!(
            "row {odd} has {found} values for {wanted} columns"
        )));
    }
    table(rows.map(|row| names.iter().map(|name| &**name).zip(row)), context)
}

/// The length that all the columns have.
fn common_length(lists: &[(&str, &[Json])]) -> Result<usize> {
    let Some(&(first, values)) = lists.first() else { return Ok(0) };
    match lists.iter().find(|(_, other)| other.len() != values.len()) {
        Some((name, other)) => Err(Error::input(format_args!(
            "{} has {} values, but {} has {}; columns need one value a row",
            excerpt(name),
            other.len(),
            excerpt(first),
            values.len()
        ))),
        None => Ok(values.len()),
    }
}

/// A list for each column.
fn of_lists<'a>(lists: &'a [(&'a str, &'a [Json<'a>])], context: &mut Context) -> Result<Sheet> {
    let row = |row: usize| lists.iter().map(move |&(name, values)| (name, &values[row]));
    table((0..common_length(lists)?).map(row), context)
}

/// An object of objects: columns that hold rows, as pandas writes by default, or rows that hold
/// columns.
fn of_nested<'a>(top: &'a Json<'a>, context: &mut Context) -> Result<Sheet> {
    let (mut rows, mut positions) = (Vec::<Vec<_>>::new(), HashMap::new());
    for (column, values) in named(top) {
        for (key, value) in named(values) {
            let position = *positions.entry(key).or_insert(rows.len());
            rows.resize_with(rows.len().max(position + 1), Vec::new);
            rows[position].push((column, value));
        }
    }
    // A column holds one type, and a row is mostly numbered, or else there are more rows than columns.
    fn is_mixed<'a>(values: impl Iterator<Item = (&'a str, &'a Json<'a>)>) -> bool {
        let present =
            values.filter(|(_, value)| !matches!(cell(value), Cell::Missing | Cell::Text("")));
        let mut types = present.map(|(_, value)| discriminant(value));
        types.next().is_some_and(|first| types.any(|other| other != first))
    }
    let is_number = |key: &str| key.parse::<i64>().is_ok();
    let signs = [
        (named(top).all(|(key, _)| is_number(key)), positions.keys().all(|key| is_number(key))),
        (
            named(top).any(|(_, values)| is_mixed(named(values))),
            rows.iter().any(|row| is_mixed(row.iter().copied())),
        ),
    ];
    let rows_outside = signs.into_iter().rev().find(|(outer, inner)| outer != inner).map_or_else(
        || {
            context.remarks.warn(
                "the JSON does not show which keys are rows, so the more numerous are taken for \
                 them; save it with `orient=\"records\"` to be sure",
            );
            named(top).count() > rows.len()
        },
        |(outer, _)| outer,
    );
    if rows_outside {
        table(top.members().unwrap_or_default().iter().map(|(_, row)| named(row)), context)
    } else {
        table(rows.iter().map(|row| row.iter().copied()), context)
    }
}

/// LEAF's `user_data`: for each user, a list `x` of samples and a list `y` of targets.
fn of_users<'a>(users: &'a [Member<'a>], context: &mut Context) -> Result<Content> {
    let column = context.request.config.column.as_ref().and_then(ColumnRef::name);
    let as_column = column.is_some_and(|name| name.eq_ignore_ascii_case(USER));
    let mut data = Vec::new();
    for (user, own) in users {
        let lists: Vec<_> =
            named(own).filter_map(|(name, value)| Some((name, value.list()?))).collect();
        let rows = match own.get("x").and_then(Json::list) {
            Some(_) => common_length(&lists),
            None => Err(Error::input("there is no list `x` of samples")),
        };
        let rows = rows.map_err(|error| error.at(format_args!("user {}", excerpt(user))))?;
        context.allowance.take(rows.saturating_mul(user.len()))?;
        data.push((Json::Text(user.clone()), lists, rows));
    }
    let rows = data.iter().flat_map(|(user, lists, rows)| {
        (0..*rows).map(move |row| {
            let values = lists.iter().map(move |&(name, values)| (name, &values[row]));
            as_column.then_some((USER, user)).into_iter().chain(values)
        })
    });
    let sheet = table(rows, context)?;
    context.remarks.note(format!("LEAF data of {} users", users.len()));
    let owners = users
        .iter()
        .zip(&data)
        .flat_map(|((user, _), (.., rows))| std::iter::repeat_n(Some(user), *rows));
    Ok(if as_column { Content::Table(sheet) } else { Content::Users(sheet, owners.collect()) })
}
