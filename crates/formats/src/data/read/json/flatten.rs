//! From rows of nested JSON values to flat columns: `a.b` for a member, and `a[0]` for an item.

use std::borrow::Cow;
use std::collections::HashMap;

use super::value::Json;
use crate::data::limits::Allowance;
use crate::data::read::Context;
use crate::data::read::number::excerpt;
use crate::data::read::sheet::{Sheet, SheetColumn};
use crate::data::read::typed::Cell;
use crate::{Error, Result};

/// What the rows hold in one place.
#[derive(Default)]
struct Place<'a> {
    /// Some row holds a number, a text or a truth value here.
    plain: bool,
    /// In the order of their first appearance.
    members: Vec<(&'a str, Place<'a>)>,
    positions: HashMap<&'a str, usize>,
    items: Vec<Place<'a>>,
    /// The lists here differ in length, so their items make no columns.
    ragged: bool,
    column: Option<usize>,
}

pub(super) fn cell<'a>(value: &'a Json) -> Cell<'a> {
    match value {
        Json::Bool(value) => Cell::Bool(*value),
        Json::Number(value) => Cell::Number(*value),
        Json::Text(text) => Cell::Text(text),
        Json::Null | Json::List(_) | Json::Object(_) => Cell::Missing,
    }
}

/// A table from rows of named values. A row need not have every name.
pub(super) fn table<'a, Row>(
    rows: impl Iterator<Item = Row> + Clone,
    context: &mut Context,
) -> Result<Sheet>
where
    Row: Iterator<Item = (&'a str, &'a Json<'a>)>,
{
    let (mut root, mut count) = (Place::default(), 0);
    for row in rows.clone() {
        root.survey_members(row, &mut context.allowance)?;
        count += 1;
    }
    let mut columns = Vec::new();
    for (name, place) in &mut root.members {
        place.make_columns((*name).into(), &mut columns, context)?;
    }
    if columns.is_empty() {
        return Err(Error::input("the JSON holds no rows of values"));
    }
    context.allowance.take_cells(count, columns.len())?;
    for (number, row) in rows.enumerate() {
        let filled = root.fill_members(row, number, &mut columns);
        filled.map_err(|error| error.at(format_args!("row {}", number + 1)))?;
        let mut absent = columns.iter_mut().filter(|column| column.len() == number);
        absent.try_for_each(|column| column.add(Cell::Missing))?;
    }
    Sheet::of_columns(columns, context.remarks)
}

pub(super) fn named<'a>(value: &'a Json<'a>) -> impl Iterator<Item = (&'a str, &'a Json<'a>)> {
    value.members().unwrap_or_default().iter().map(|(name, value)| (&**name, value))
}

impl<'a> Place<'a> {
    fn survey_members(
        &mut self,
        members: impl Iterator<Item = (&'a str, &'a Json<'a>)>,
        allowance: &mut Allowance,
    ) -> Result<()> {
        for (guess, (name, value)) in members.enumerate() {
            let position = match self.position(name, guess) {
                Some(position) => position,
                None => {
                    allowance.take_columns(1)?;
                    self.positions.insert(name, self.members.len());
                    self.members.push((name, Place::default()));
                    self.members.len() - 1
                }
            };
            self.members[position].1.survey(value, allowance)?;
        }
        Ok(())
    }

    /// Rows nearly always keep their members in one order, so `guess` spares the hashing.
    fn position(&self, name: &str, guess: usize) -> Option<usize> {
        let is_right = self.members.get(guess).is_some_and(|(known, _)| *known == name);
        if is_right { Some(guess) } else { self.positions.get(name).copied() }
    }

    fn survey(&mut self, value: &'a Json<'a>, allowance: &mut Allowance) -> Result<()> {
        match value {
            Json::Object(_) => return self.survey_members(named(value), allowance),
            Json::List(items) if !items.is_empty() && !self.ragged => {
                if self.items.is_empty() {
                    allowance.take_columns(items.len())?;
                    self.items.resize_with(items.len(), Place::default);
                }
                self.ragged = self.items.len() != items.len();
                for (place, item) in self.items.iter_mut().zip(items) {
                    place.survey(item, allowance)?;
                }
            }
            Json::Null | Json::List(_) => {}
            Json::Text(text) => self.plain |= !text.is_empty(),
            Json::Bool(_) | Json::Number(_) => self.plain = true,
        }
        Ok(())
    }

    fn make_columns(
        &mut self,
        name: Cow<str>,
        columns: &mut Vec<SheetColumn>,
        context: &mut Context,
    ) -> Result<()> {
        context.allowance.take(name.len())?;
        if self.plain || (self.members.is_empty() && self.items.is_empty()) {
            self.column = Some(columns.len());
            columns.push(SheetColumn::named(&name));
        }
        if self.ragged {
            self.items.clear();
            context
                .remarks
                .warn(format!("column {} is left out: its lists differ in length", excerpt(&name)));
        }
        for (member, place) in &mut self.members {
            place.make_columns(format!("{name}.{member}").into(), columns, context)?;
        }
        for (index, place) in self.items.iter_mut().enumerate() {
            place.make_columns(format!("{name}[{index}]").into(), columns, context)?;
        }
        Ok(())
    }

    fn fill_members(
        &self,
        members: impl Iterator<Item = (&'a str, &'a Json<'a>)>,
        row: usize,
        columns: &mut [SheetColumn],
    ) -> Result<()> {
        members.enumerate().try_for_each(|(guess, (name, value))| {
            let position = self.position(name, guess).expect("the survey saw every member");
            self.members[position].1.fill(value, row, columns)
        })
    }

    fn fill(&self, value: &'a Json<'a>, row: usize, columns: &mut [SheetColumn]) -> Result<()> {
        match (value, self.column) {
            (Json::Object(_), _) => self.fill_members(named(value), row, columns),
            (Json::List(items), _) => self
                .items
                .iter()
                .zip(items)
                .try_for_each(|(place, item)| place.fill(item, row, columns)),
            (_, Some(column)) if columns[column].len() > row => Err(Error::input(format_args!(
                "{} occurs twice; keep one",
                excerpt(&columns[column].heading)
            ))),
            (_, Some(column)) => columns[column].add(cell(value)),
            (_, None) => Ok(()),
        }
    }
}
