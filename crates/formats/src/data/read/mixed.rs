//! What a column holds whose cells are partly numbers and partly text.

use std::collections::HashSet;

use meshgrad_learning::schema::missing;

use super::sheet::SheetColumn;

/// More different numbers than this are no list of categories.
const TELLING_NUMBERS: usize = 20;
/// Fewer whole numbers than this can all differ and still be categories.
const LEAST_MEASUREMENTS: usize = 5;
/// People have a word or two for a missing number.
const MOST_WORDS: usize = 2;
/// Text that occurs this often, or in this many spellings of a code, is no slip of the hand.
const DELIBERATE: usize = 3;
/// Under a heading with one of these words, digits are a name.
const CODE_WORDS: [&str; 11] =
    ["id", "code", "no", "nr", "ticket", "zip", "zipcode", "postcode", "sku", "invoice", "serial"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    /// Numbers, with words where there is none.
    Gaps,
    /// Names, of which a few are digits.
    Names,
    /// Names, though the user may have taken the column for numbers.
    Categories,
    /// Codes of digits and letters, most of them unique.
    Identifiers,
    /// Numbers with a mistake among them.
    Damaged,
}

/// A column's different numbers and texts, each with its count of rows.
pub(super) struct Mixture<'a> {
    pub numbers: Vec<(f64, usize)>,
    pub texts: Vec<(&'a str, usize)>,
}

impl Mixture<'_> {
    pub fn judge(&self, column: &SheetColumn, first_rules: bool) -> Verdict {
        let number_rows: usize = self.numbers.iter().map(|&(_, rows)| rows).sum();
        let text_rows: usize = self.texts.iter().map(|&(_, rows)| rows).sum();
        let distinct = self.numbers.len();
        let fractions = self.numbers.iter().any(|(value, _)| value.fract() != 0.0);
        let measured = distinct >= TELLING_NUMBERS
            || (distinct * 2 > number_rows && (fractions || distinct >= LEAST_MEASUREMENTS));
        let unknown: Vec<_> =
            self.texts.iter().filter(|(text, _)| !missing::is_word(text)).collect();
        let are_words = unknown.iter().all(|(text, _)| !text.contains(char::is_numeric));

        if number_rows <= text_rows {
            return match unknown.len() {
                _ if !measured || first_rules => Verdict::Names,
                // Each of a list of names may be as rare as the numbers among them.
                _ if text_rows < DELIBERATE * self.texts.len() && !unknown.is_empty() => {
                    Verdict::Names
                }
                ..=MOST_WORDS if are_words => Verdict::Gaps,
                ..=MOST_WORDS if distinct >= TELLING_NUMBERS => Verdict::Damaged,
                ..TELLING_NUMBERS => Verdict::Categories,
                _ => Verdict::Names,
            };
        }
        let repeated = unknown.iter().any(|&&(_, rows)| rows >= DELIBERATE);
        if unknown.is_empty() {
            Verdict::Gaps
        } else if self.has_codes(column, fractions) {
            let unique = (distinct + self.texts.len()) * 2 > number_rows + text_rows;
            if unique { Verdict::Identifiers } else { Verdict::Categories }
        } else if !measured && !fractions && repeated {
            Verdict::Categories
        } else {
            Verdict::Damaged
        }
    }

    /// Whether the texts are codes such as `PC 17599` or `85123A`, rather than numbers with a unit
    /// or a remark.
    fn has_codes(&self, column: &SheetColumn, fractions: bool) -> bool {
        let has_digit = |text: &&str| text.contains(|mark: char| mark.is_ascii_digit());
        let with_digits = || self.texts.iter().map(|&(text, _)| text).filter(has_digit);
        if column.is_called(&CODE_WORDS) && !fractions && with_digits().next().is_some() {
            return true;
        }
        let letters =
            |text: &str| text.chars().filter(|mark| mark.is_alphabetic()).collect::<String>();
        let endings: HashSet<_> =
            with_digits().filter(|text| !text.contains(' ')).map(letters).collect();
        let is_code = |text: &&str| {
            text.starts_with(char::is_uppercase)
                || (endings.len() > DELIBERATE && text.chars().all(char::is_alphanumeric))
        };
        let codes = with_digits().filter(is_code).count();
        codes >= DELIBERATE && codes * 2 >= self.texts.len()
    }
}
