//! The cells of a workbook's sheets, taken from the decoder without filling in the empty ones.

use std::io::Cursor;

use calamine::{
    Data, DataRef, Dimensions, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, XlsOptions, Xlsb,
    Xlsx,
};
use quick_xml::events::Event;

use crate::data::limits::Allowance;
use crate::data::read::archive;
use crate::{Error, Result};

/// A row and a column, each from 0.
pub(super) type Position = (u32, u32);

/// What the decoder takes for each place of an .xls or .ods sheet, empty or not.
const PLACE_BYTES: usize = size_of::<Data>() + size_of::<String>();

pub(super) struct Workbook<'a>(Sheets<Cursor<&'a [u8]>>);

#[derive(Default)]
pub(super) struct Page {
    pub name: String,
    /// In reading order.
    pub cells: Vec<(Position, Data)>,
    /// Formulas whose result the file does not hold.
    pub uncomputed: Vec<Position>,
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format_args!(
        "the workbook cannot be read ({cause}); remove any password, or save the \
         sheet as CSV"
    ))
}

impl<'a> Workbook<'a> {
    pub fn open(bytes: &'a [u8], allowance: &Allowance) -> Result<Self> {
        let file = Cursor::new(bytes);
        if !archive::recognize(bytes) {
            let mut options = XlsOptions::default();
            options.max_cells = allowance.left() / PLACE_BYTES;
            return Xls::new_with_options(file, options)
                .map(Sheets::Xls)
                .map(Self)
                .map_err(damaged);
        }
        // The decoder unpacks without a limit, so the parts are tried here first.
        let parts = archive::unzip(bytes, allowance.left() as u64)?;
        let part = |name: &str| parts.iter().find(|(path, _)| path.ends_with(name));
        let content = part("content.xml").map(|(_, xml)| check_repeats(xml, allowance.clone()));
        let binary = part("workbook.bin").is_some();
        drop(parts);
        Ok(Self(match content {
            Some(checked) => {
                checked.and_then(|()| Ods::new(file).map(Sheets::Ods).map_err(damaged))?
            }
            None if binary => Sheets::Xlsb(Xlsb::new(file).map_err(damaged)?),
            None => Sheets::Xlsx(Xlsx::new(file).map_err(damaged)?),
        }))
    }

    /// The name of each sheet that has cells and no chart, and whether it is shown.
    pub fn names(&self) -> Vec<(String, bool)> {
        let sheets =
            self.0.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
        sheets.map(|sheet| (sheet.name.clone(), sheet.visible == SheetVisible::Visible)).collect()
    }

    pub fn page(&mut self, name: &str, allowance: &mut Allowance) -> Result<Page> {
        let (mut cells, mut uncomputed) = (Vec::new(), Vec::new());
        let mut add = |position, value: Data| {
            let text = if let Data::String(text) = &value { text.trim().len() } else { 1 };
            if value != Data::Empty && text > 0 {
                allowance.take(size_of::<(Position, Data)>() + text)?;
                cells.push((position, value));
            }
            Ok::<_, Error>(())
        };
        match &mut self.0 {
            Sheets::Xlsx(book) => {
                let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
                while let Some(cell) = reader.next_cell_with_formula_metadata().map_err(damaged)? {
                    if cell.formula.is_some() && cell.value == DataRef::Empty {
                        uncomputed.push(cell.pos);
                    }
                    add(cell.pos, cell.value.into())?;
                }
            }
            Sheets::Xlsb(book) => {
                let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
                while let Some(cell) = reader.next_cell().map_err(damaged)? {
                    add(cell.get_position(), cell.get_value().clone().into())?;
                }
            }
            book => {
                let range = book.worksheet_range(name).map_err(damaged)?;
                let (top, left) = range.start().unwrap_or_default();
                for (row, column, value) in range.used_cells() {
                    add((top + row as u32, left + column as u32), value.clone())?;
                }
            }
        }
        cells.sort_by_key(|&(position, _)| position);
        cells.dedup_by_key(|&mut (position, _)| position);
        Ok(Page { name: name.to_owned(), cells, uncomputed })
    }

    /// The decoder does not tell those of an OpenDocument sheet.
    pub fn merged(&mut self, name: &str) -> Result<Vec<Dimensions>> {
        match &mut self.0 {
            Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(name).map_err(damaged),
            Sheets::Xlsb(book) => book.merge_cells_by_sheet_name(name).map_err(damaged),
            Sheets::Xls(book) => book.merge_cells_by_sheet_name(name).map_err(damaged),
            Sheets::Ods(_) => Ok(Vec::new()),
        }
    }
}

/// OpenDocument writes equal rows and cells once, with a count, and the decoder spells them out.
fn check_repeats(xml: &[u8], mut allowance: Allowance) -> Result<()> {
    let mut reader = quick_xml::Reader::from_reader(xml);
    let (mut rows, mut columns, mut height, mut width) = (0_usize, 0_usize, 0_usize, 0_usize);
    // How often the row and the cell repeat, and where in the text the cell starts.
    let (mut row_copies, mut copies, mut start) = (1, 0_usize, 0);
    loop {
        let before = reader.buffer_position();
        let tag = match reader.read_event().map_err(damaged)? {
            Event::Start(tag) | Event::Empty(tag) => tag,
            Event::End(tag) if tag.local_name().into_inner().ends_with("table-cell") => {
                let length = (before - start) as usize;
                allowance
                    .take(length.saturating_mul(std::mem::take(&mut copies).saturating_sub(1)))?;
                continue;
            }
            Event::End(tag) if tag.local_name().into_inner() == "table" => {
                allowance
                    .take_cells(height, width.saturating_mul(PLACE_BYTES / size_of::<f64>()))?;
                (rows, height, width) = (0, 0, 0);
                continue;
            }
            Event::Eof => return Ok(()),
            _ => continue,
        };
        let attribute = |name: &str| tag.try_get_attribute(name).ok().flatten();
        let count = |name| attribute(name).and_then(|count| count.value.parse().ok()).unwrap_or(1);
        match tag.local_name().into_inner() {
            "table-row" => {
                row_copies = count("table:number-rows-repeated");
                (rows, columns) = (rows.saturating_add(row_copies), 0);
            }
            "table-cell" | "covered-table-cell" => {
                let repeats = count("table:number-columns-repeated");
                columns = columns.saturating_add(repeats);
                if ["office:value-type", "office:value", "table:formula"]
                    .into_iter()
                    .any(|name| attribute(name).is_some())
                {
                    (height, width) = (rows, width.max(columns));
                    (copies, start) = (repeats.saturating_mul(row_copies), before);
                }
            }
            _ => {}
        }
    }
}
