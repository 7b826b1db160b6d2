//! Turns a sheet's columns into numbers, names or times.

use std::collections::BTreeSet;

use meshgrad_base::names::{number_name, some_of};
use meshgrad_learning::schema::missing::Missing;
use meshgrad_learning::schema::{Column, Reading, missing};

use super::mixed::{Mixture, Verdict};
use super::number::{self, Evidence, excerpt};
use super::sheet::{Sheet, SheetColumn};
use super::store::{Store, Texts};
use crate::data::numbers::Numbers;
use crate::data::raw::{Cells, Coded, Lines, Remarks, Values};
use crate::data::{DataConfig, Dates};
use crate::{Error, Result};

/// A title that was taken for the header may have the real one among so many rows below it.
const TITLE_ROWS: usize = 5;

/// What a column is expected to hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expect<'a> {
    /// With the words that stood for a missing number in training.
    Numbers(&'a [String]),
    /// Numbers if all are, so that `1` and `1.0` are one name, and otherwise text. A cell that is
    /// one of the given names is that name, whatever it looks like.
    Names(&'a [String]),
    /// Whichever most cells are. A little text among numbers is an error, not a reason to one-hot
    /// encode them.
    Either,
}

/// Reads the cells of one sheet.
pub(super) struct Typist<'a> {
    lines: Lines,
    pub missing: Missing<'a>,
    pub dates: Dates,
    pub training: bool,
    pub first_rules: bool,
    large: bool,
    separator: Option<char>,
    stated: Option<char>,
    /// The format's own numbers have a point, which says nothing of commas in its text cells.
    point_is_assumed: bool,
    /// What the whole sheet shows, or else what the training table did.
    pub decimal: Option<char>,
    /// By position in the file, from 0.
    evidence: Vec<Evidence>,
}

/// A column's entries, read as numbers.
struct Scan {
    /// NaN for an entry that is missing or text.
    values: Vec<f64>,
    /// The entries that are text.
    texts: Vec<usize>,
    /// The spellings that only a listed number makes missing.
    words: BTreeSet<String>,
}

impl SheetColumn {
    pub fn evidence(&self) -> Evidence {
        match &self.store {
            Store::Texts(texts) => texts.evidence(),
            Store::Numbers(parsed) => parsed.evidence,
        }
    }
}

impl<'a> Typist<'a> {
    /// `trained` is how the training table was read, unless this is the one.
    pub fn new(sheet: &Sheet, config: &'a DataConfig, trained: Option<&'a Reading>) -> Self {
        let width = sheet.columns.iter().map(|column| column.position).max().unwrap_or(0);
        let mut evidence = vec![Evidence::default(); width];
        for column in sheet.columns.iter().filter(|_| config.decimal.is_none()) {
            evidence[column.position - 1] = column.evidence();
        }
        let shown = sheet.decimal.or(Evidence::pooled(&evidence).mark());
        let first_rules = config.has_first_rules();
        Self {
            lines: sheet.lines.clone(),
            missing: Missing(
                trained.map_or(&config.missing, |reading| &reading.missing).as_deref(),
            ),
            dates: config.dates.unwrap_or(if first_rules { Dates::Text } else { Dates::Auto }),
            training: trained.is_none(),
            first_rules,
            large: sheet.large,
            separator: sheet.separator,
            stated: config.decimal,
            point_is_assumed: sheet.separator.is_none()
                && sheet.decimal.is_some()
                && config.decimal.is_none()
                && trained.is_none()
                && config.rules() >= 3,
            decimal: config.decimal.or(shown).or(trained.and_then(|reading| reading.decimal)),
            evidence,
        }
    }

    pub fn place(&self, column: &SheetColumn, row: usize) -> String {
        let heading = if column.heading.is_empty() {
            String::new()
        } else {
            format!(" (`{}`)", column.heading)
        };
        format!("{}, column {}{heading}", self.lines.place(row), column.position)
    }

    /// A column of targets or of sites.
    pub fn cells(
        &self,
        column: &SheetColumn,
        expect: Expect,
        remarks: &mut Remarks,
    ) -> Result<Cells> {
        let values = match &column.store {
            Store::Numbers(parsed) => {
                self.stored(column, parsed.numbers.clone(), &parsed.words, remarks)?
            }
            Store::Texts(texts) => self.typed(column, texts, expect, false, remarks)?,
        };
        match values {
            Values::Numbers { numbers, .. } => Ok(Cells::Numbers(numbers.into_vec())),
            Values::Names { mut coded, doubtful } => {
                if doubtful {
                    coded.remove(&coded.missing_marks());
                }
                Ok(Cells::Names(coded))
            }
            Values::Times(_) | Values::Identifiers => {
                unreachable!("only features are left out or dated")
            }
        }
    }

    /// A column of the training table. Its text is given up as it is read.
    pub fn feature(
        &self,
        column: &mut SheetColumn,
        expect: Expect,
        remarks: &mut Remarks,
    ) -> Result<Values> {
        let values = match std::mem::take(&mut column.store) {
            Store::Numbers(parsed) => {
                self.stored(column, parsed.numbers, &parsed.words, remarks)?
            }
            Store::Texts(texts) => {
                if expect == Expect::Either
                    && let Some(times) = self.times(column, &texts, remarks)?
                {
                    return Ok(Values::Times(times));
                }
                self.typed(column, &texts, expect, true, remarks)?
            }
        };
        Ok(match (expect, values) {
            (Expect::Names(_), Values::Numbers { numbers, .. }) => {
                Values::Names { coded: Coded::of_numbers(numbers.iter()), doubtful: false }
            }
            (_, values) => values,
        })
    }

    /// A column for a model that was trained on one like it.
    pub fn feature_like(
        &self,
        column: &mut SheetColumn,
        model: &Column,
        remarks: &mut Remarks,
    ) -> Result<Values> {
        match (model, &column.store) {
            (Column::Number { missing, .. }, _) => {
                self.feature(column, Expect::Numbers(missing), remarks)
            }
            (Column::Text { levels, .. }, _) => {
                self.feature(column, Expect::Names(levels), remarks)
            }
            (Column::Time { features, .. }, Store::Texts(texts)) => {
                self.times_like(column, texts, features, remarks).map(Values::Times)
            }
            (Column::Time { features, .. }, Store::Numbers(parsed)) => {
                self.times_like(column, &parsed.spelled()?, features, remarks).map(Values::Times)
            }
        }
    }

    fn stored(
        &self,
        column: &SheetColumn,
        mut numbers: Numbers,
        said: &BTreeSet<String>,
        remarks: &mut Remarks,
    ) -> Result<Values> {
        let listed = self.missing.numbers().filter(|&mark| numbers.forget(mark));
        let words = listed.map(number_name).collect();
        // A search that cannot stop early vectorizes.
        let too_large = |value: f64| (value as f32).is_infinite();
        if numbers.iter().filter(|&value| too_large(value)).count() > 0
            && let Some(row) = numbers.iter().position(too_large)
        {
            number::in_range(numbers.get(row))
                .map_err(|error| error.at(self.place(column, row)))?;
        }
        self.warn_of_words(column, said.iter().map(String::as_str), remarks);
        Ok(Values::Numbers { numbers, words })
    }

    fn scan(&self, texts: &Texts, decimal: char, expect: Expect) -> Scan {
        let listed: Vec<_> = self.missing.numbers().filter(|_| !self.first_rules).collect();
        let mut scan = Scan { values: Vec::new(), texts: Vec::new(), words: BTreeSet::new() };
        for (entry, cell) in texts.entries().enumerate() {
            let value = match number::parse(cell, decimal) {
                _ if self.missing.in_text(cell) => None,
                Some(value) if listed.contains(&value) => {
                    scan.words.insert(cell.to_owned());
                    None
                }
                None => {
                    let is_missing = match expect {
                        Expect::Names(_) => false,
                        Expect::Either => self.missing.in_numbers(cell),
                        Expect::Numbers(words) => {
                            self.missing.in_numbers(cell)
                                || missing::is_word(cell)
                                || Missing(Some(words)).in_text(cell)
                        }
                    };
                    scan.texts.extend((!is_missing).then_some(entry));
                    None
                }
                value => value,
            };
            scan.values.push(value.unwrap_or(f64::NAN));
        }
        scan
    }

    fn typed(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        expect: Expect,
        feature: bool,
        remarks: &mut Remarks,
    ) -> Result<Values> {
        let evidence = self.evidence[column.position - 1];
        let known = self.stated.or(evidence.mark()).or(self.decimal);
        let mut scan = self.scan(texts, known.unwrap_or('.'), expect);
        let no_numbers = scan.values.iter().all(|value| value.is_nan());
        match expect {
            Expect::Numbers(_) if scan.texts.is_empty() => {}
            Expect::Numbers(_) => return Err(self.not_a_number(column, texts, &scan, expect)),
            Expect::Names(names) if no_numbers || !scan.texts.is_empty() => {
                return Ok(self.names(column, texts, names, |_, cell| cell.into()));
            }
            // Another file may show `NA` to be a code.
            Expect::Either
                if no_numbers
                    && texts
                        .entries()
                        .all(|cell| cell.is_empty() || missing::may_be_code(cell))
                    && feature =>
            {
                return Ok(self.names(column, texts, &[], |_, cell| cell.into()));
            }
            Expect::Either if !scan.texts.is_empty() => {
                if let Some(values) = self.mixed(column, texts, &mut scan, feature, remarks)? {
                    return Ok(values);
                }
            }
            Expect::Names(_) | Expect::Either => {}
        }
        for (entry, &value) in scan.values.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
            number::in_range(value)
                .map_err(|error| error.at(self.place(column, texts.first_row(entry))))?;
        }
        let is_open = |&entry: &usize| {
            let has_comma = texts.entry(entry).contains(',');
            known.is_none() || (self.point_is_assumed && evidence.mark().is_none() && has_comma)
        };
        if let Some(entry) = evidence.ambiguous.filter(is_open) {
            self.weigh_ambiguity(column, texts.first_row(entry), texts.entry(entry), remarks)?;
        }
        if let Some(codes) = self.codes(column, texts, &scan.values, expect, feature, remarks) {
            return Ok(codes);
        }
        let rows = texts.spread(&scan.values);
        let numbers = if self.large && feature {
            Numbers::narrow(rows, 0)
        } else {
            Numbers::Exact(rows.collect())
        };
        Ok(Values::Numbers { numbers, words: scan.words })
    }

    /// The values of a column with text in it, or `None` if the text only marks missing numbers.
    fn mixed(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        scan: &mut Scan,
        feature: bool,
        remarks: &mut Remarks,
    ) -> Result<Option<Values>> {
        let counts = texts.counts();
        let numbers = scan.values.iter().zip(&counts).filter(|(value, _)| !value.is_nan());
        let mixture = Mixture {
            numbers: numbers.map(|(&value, &rows)| (value, rows as usize)).collect(),
            texts: scan
                .texts
                .iter()
                .map(|&entry| (texts.entry(entry), counts[entry] as usize))
                .collect(),
        };
        let words = || mixture.texts.iter().map(|&(text, _)| text);
        match mixture.judge(column, self.first_rules) {
            Verdict::Damaged => return Err(self.not_a_number(column, texts, scan, Expect::Either)),
            Verdict::Gaps => {
                self.warn_of_words(column, words(), remarks);
                scan.words.extend(words().filter(|word| !missing::is_word(word)).map(str::to_owned));
                return Ok(None);
            }
            Verdict::Identifiers if feature => return Ok(Some(Values::Identifiers)),
            Verdict::Names if feature && texts.unique => return Ok(Some(Values::Identifiers)),
            Verdict::Names => {}
            Verdict::Categories | Verdict::Identifiers => remarks.warn(format!(
                "column `{}` holds both numbers and text ({}), so its values are taken as categories; \
                 list it in `data.categorical` to be sure, or the text in `data.missing`",
                column.name,
                some_of(words().map(excerpt))
            )),
        }
        Ok(Some(self.names(column, texts, &[], |_, cell| cell.into())))
    }

    fn warn_of_words<'w>(
        &self,
        column: &SheetColumn,
        words: impl Iterator<Item = &'w str>,
        remarks: &mut Remarks,
    ) {
        let words = some_of(words.map(excerpt));
        if !words.is_empty() && self.training {
            remarks.warn(format!(
                "column `{}` holds numbers, so {words} in it is taken as missing; list that in \
                 `data.missing` to be sure, or the column in `data.categorical`",
                column.name
            ));
        }
    }

    fn not_a_number(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        scan: &Scan,
        expect: Expect,
    ) -> Error {
        let unknown = scan.texts.iter().find(|&&entry| !missing::is_word(texts.entry(entry)));
        let entry = *unknown.unwrap_or(&scan.texts[0]);
        let (row, cell) = (texts.first_row(entry), texts.entry(entry));
        let remedy = match expect {
            _ if number::parse_either(cell).is_some() => {
                "its decimal mark is not that of the other cells; write them alike"
            }
            _ if row == 0
                && scan.texts.len() == 1
                && texts.counts()[entry] == 1
                && column.heading.is_empty() =>
            {
                "correct it, or set `data.header = true` if this line names the columns"
            }
            Expect::Either => {
                "correct it, list it in `data.missing`, or list the column in `data.categorical` or \
                 `data.ignore`"
            }
            _ => "correct it, or list it in `data.missing`",
        };
        let may_be_heading = row < TITLE_ROWS
            && !column.heading.is_empty()
            && texts.counts()[entry] == 1
            && !cell.contains(char::is_numeric);
        let or_skip = match may_be_heading {
            true => ". If this line is the header, pass over those above it with `data.skip_lines`",
            false => "",
        };
        Error::input(format_args!(
            "{}: {} is not a number, but the column holds numbers; {remedy}{or_skip}",
            self.place(column, row),
            excerpt(cell)
        ))
    }

    /// Nothing in the file shows whether a cell such as `1,234` has a fraction or thousands.
    fn weigh_ambiguity(
        &self,
        column: &SheetColumn,
        row: usize,
        cell: &str,
        remarks: &mut Remarks,
    ) -> Result<()> {
        let place = self.place(column, row);
        match (self.separator, cell.contains(',')) {
            (Some(','), true) => remarks.warn(format!(
                "{place}: the comma in `{cell}` is taken to group thousands; set `data.decimal` to \
                 be sure"
            )),
            (Some(';'), _) | (_, true) => {
                return Err(Error::input(format_args!(
                    "{place}: `{cell}` is ambiguous, as its mark may start a fraction or group \
                     thousands; set `data.decimal` to \".\" or \",\""
                )));
            }
            _ => {}
        }
        Ok(())
    }
}
