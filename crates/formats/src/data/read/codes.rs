//! Cells as names, also where they look like numbers or like a missing value.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use meshgrad_base::names::number_name;
use meshgrad_learning::schema::missing;

use super::number;
use super::sheet::SheetColumn;
use super::store::{MOST_CODES, Texts};
use super::typing::{Expect, Typist};
use crate::data::raw::{Coded, Remarks, Values};

/// Sections and versions seldom count higher after their dot, while hundredths do.
const LAST_SECTION: u32 = 30;
/// Among more values than this, one number in two spellings is likelier than two codes.
const FEW_CODES: usize = 20;

impl Typist<'_> {
    /// The entries as names, each as `spell` gives it from its index and text.
    pub fn names<'t>(
        &self,
        column: &SheetColumn,
        texts: &'t Texts,
        known: &[String],
        spell: impl Fn(usize, &'t str) -> Cow<'t, str>,
    ) -> Values {
        let usual = self.missing.0.is_none();
        let doubtful = usual && self.training && !self.first_rules && !column.categorical;
        let is_name = |cell: &str| {
            !self.missing.in_text(cell)
                || (doubtful && missing::may_be_code(cell))
                || (usual && self.training && column.categorical && !cell.is_empty())
                || known.iter().any(|name| name == cell)
        };
        let entries = texts.entries().enumerate().map(|(entry, cell)| {
            Some(spell(entry, cell)).filter(|name| is_name(cell) && !name.is_empty())
        });
        let Coded { names, codes } = entries.collect();
        Values::Names { coded: Coded { names, codes: texts.spread(&codes).collect() }, doubtful }
    }

    /// Names for a column of numbers in which a spelling matters, as in sections 1.1 and 1.10.
    pub fn codes(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        values: &[f64],
        expect: Expect,
        feature: bool,
        remarks: &mut Remarks,
    ) -> Option<Values> {
        let known = match expect {
            _ if self.first_rules => return None,
            Expect::Names(known) => known,
            Expect::Either if values.len() <= MOST_CODES => &[],
            _ => return None,
        };
        let numbers = || texts.entries().zip(values).filter(|(_, value)| !value.is_nan());
        let mut spellings = HashMap::new();
        let twins: Vec<_> = numbers()
            .filter_map(|(cell, value)| Some((spellings.insert(value.to_bits(), cell)?, cell)))
            .collect();
        let is_measured = feature && expect == Expect::Either;
        let is_telling = |cell: &str| {
            number::has_leading_zero(cell) || (is_measured && number::is_tenth_section(cell))
        };
        if let Some((one, other)) = twins
            .iter()
            .find(|(one, other)| is_telling(one) || is_telling(other))
            .filter(|_| self.training)
        {
            let remedy = if number::has_leading_zero(one) || number::has_leading_zero(other) {
                "put a letter before each"
            } else {
                "list the column in `data.categorical`"
            };
            remarks.warn(format!(
                "column `{}` holds both `{one}` and `{other}`, which are read as one number; if they are different codes, {remedy}",
                column.name
            ));
        }
        let is_section = |cell: &str| {
            cell.split_once('.').is_none_or(|(_, part)| {
                !number::has_leading_zero(part)
                    && part.parse().is_ok_and(|part: u32| part <= LAST_SECTION)
            })
        };
        let may_be_codes = expect != Expect::Either
            || numbers().all(|(cell, _)| is_section(cell))
            || (!twins.is_empty() && values.len() <= FEW_CODES);
        let known_names: HashSet<_> = known.iter().map(String::as_str).collect();
        // Where all fractions are equally long, their zeros are only padding.
        let lengths: HashSet<_> =
            numbers().filter_map(|(cell, _)| Some(cell.split_once('.')?.1.len())).collect();
        let is_code = |cell: &str| {
            if self.training {
                number::is_long_code(cell)
                    || (number::has_trailing_zero(cell)
                        && self.decimal != Some(',')
                        && (lengths.len() > 1 || number::is_tenth_section(cell)))
            } else {
                known_names.contains(cell)
            }
        };
        let spell = |entry: usize, cell| match values[entry] {
            _ if is_code(cell) => Cow::Borrowed(cell),
            value if value.is_nan() => Cow::Borrowed(if column.categorical { cell } else { "" }),
            value => Cow::Owned(number_name(value)),
        };
        (!is_measured && may_be_codes && (column.categorical || texts.entries().any(is_code)))
            .then(|| self.names(column, texts, known, spell))
    }
}
