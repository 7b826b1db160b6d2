//! Which cells stand for a missing value.

/// What stands for a missing value in any column, in any letter case.
const MARKS: [&str; 12] =
    ["na", "n/a", "n.a.", "nan", "-nan", "null", "?", "#n/a", "#na", "<na>", "\\n", "#null!"];
/// These can be real categories, so they mean "missing" only among numbers.
const AMONG_NUMBERS: [&str; 8] = ["none", "nil", "missing", "-", "--", "\u{2013}", "\u{2014}", "."];
/// What people, statistical offices and spreadsheets write in place of a number. The user is told
/// of these.
const WORDS: [&str; 36] = [
    "unknown",
    "not known",
    "not measured",
    "not available",
    "not applicable",
    "not recorded",
    "not reported",
    "not specified",
    "not given",
    "not tested",
    "no data",
    "no value",
    "no answer",
    "unavailable",
    "undefined",
    "(null)",
    "n.a",
    "n/d",
    "n.d.",
    "nd",
    "nat",
    "tbd",
    "k.a.",
    "k. a.",
    "s/d",
    "н/д",
    "..",
    "...",
    "…",
    ":",
    "---",
    "??",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
];
/// Beside one of these, `NA` is North America.
const REGIONS: [&str; 5] = ["EU", "EMEA", "APAC", "LATAM", "EUW"];

fn among(marks: &[impl AsRef<str>], cell: &str) -> bool {
    marks.iter().any(|mark| mark.as_ref().eq_ignore_ascii_case(cell))
}

/// The cell values that mean "missing": the user's list, or else the usual ones.
#[derive(Clone, Copy)]
pub struct Missing<'a>(pub Option<&'a [String]>);

impl Missing<'_> {
    pub fn in_text(self, cell: &str) -> bool {
        cell.is_empty() || self.0.map_or_else(|| among(&MARKS, cell), |marks| among(marks, cell))
    }

    /// The usual marks are no numbers, so here they hold beside the user's.
    pub fn in_numbers(self, cell: &str) -> bool {
        self.in_text(cell) || among(&MARKS, cell) || among(&AMONG_NUMBERS, cell)
    }

    /// The listed marks that are numbers, which match however a cell spells them.
    pub fn numbers(self) -> impl Iterator<Item = f64> {
        self.0.unwrap_or_default().iter().filter_map(|mark| mark.parse().ok())
    }
}

/// Whether the cell says in words that there is no number.
pub fn is_word(cell: &str) -> bool {
    among(&WORDS, cell)
}

/// Whether a usual mark of a missing value is also a code, for North America, Namibia or sodium.
pub fn may_be_code(cell: &str) -> bool {
    matches!(cell, "NA" | "Na")
}

/// Whether `mark` is written like the other values of its column, and so is one of them.
pub fn is_code_among<'a>(mark: &str, values: impl Iterator<Item = &'a str>) -> bool {
    let case = |text: &str| text.bytes().map(|byte| byte.is_ascii_uppercase()).collect::<Vec<_>>();
    let (mut others, mut short, mut alike, mut region) = (0, 0, 0, false);
    for value in values.filter(|&value| value != mark) {
        let letters = value.bytes().all(|byte| byte.is_ascii_alphabetic());
        others += 1;
        short += usize::from(letters && value.len() <= mark.len() + 1);
        alike += usize::from(letters && case(value) == case(mark));
        region |= REGIONS.contains(&value);
    }
    (alike >= 2 && short * 2 >= others) || (region && mark == "NA")
}
