//! The names of columns, classes and levels: how they are sorted, and which are misspelled.

use std::collections::BTreeMap;

use meshgrad_base::names::{first_alike, loose_name};

/// Every pair of names is compared, so typos are looked for only among this many names of up to
/// this many bytes.
const MAX_COMPARED: usize = 100;
/// Shorter names are often one letter apart on purpose.
const MIN_TYPO_LETTERS: usize = 4;

/// Sorts by value if every name is a number, and otherwise as text.
pub(super) fn sort_names(names: &mut [String]) {
    names.sort_unstable();
    let number = |name: &str| name.parse::<f64>().ok().filter(|number| number.is_finite());
    if names.iter().all(|name| number(name).is_some()) {
        names.sort_by(|a, b| number(a).partial_cmp(&number(b)).expect("the numbers are finite"));
    }
}

/// Typographic minus signs and full-width forms, as ASCII.
pub(super) fn plain_mark(mark: char) -> char {
    match mark {
        '\u{2212}' | '\u{2013}' => '-',
        '\u{ff01}'..='\u{ff5e}' => char::from((mark as u32 - 0xfee0) as u8),
        _ => mark,
    }
}

/// Two of the counted values that are probably one value written in two ways.
pub(super) fn respelling(counts: &BTreeMap<String, u64>) -> Option<(&str, &str)> {
    let names = || counts.keys().map(String::as_str);
    let alike =
        first_alike(names(), str::to_lowercase).or_else(|| first_alike(names(), loose_name));
    if alike.is_some() {
        return alike;
    }
    let compared =
        || counts.iter().filter(|(name, _)| name.len() <= MAX_COMPARED).take(MAX_COMPARED);
    for (common, many) in compared() {
        for (rare, few) in compared() {
            if many > few && is_typo(common, rare, *few) {
                return Some((common, rare));
            }
        }
    }
    None
}

/// Punctuation, width and accents may differ in any number of rows, but a letter only in one:
/// `inland` and `island` are both words.
fn is_typo(meant: &str, written: &str, rows: u64) -> bool {
    let plain = |name: &str| {
        name.chars()
            .map(plain_mark)
            .filter(|mark| mark.is_alphanumeric())
            .collect::<String>()
            .to_lowercase()
    };
    let digits = |name: &str| name.chars().filter(char::is_ascii_digit).collect::<String>();
    // An accent that is stored apart leaves a bare letter in place of the accented one.
    let accents = meant
        .chars()
        .chain(written.chars())
        .filter(|mark| ('\u{300}'..='\u{36f}').contains(mark))
        .count();
    meant.chars().filter(|mark| mark.is_alphabetic()).count() >= MIN_TYPO_LETTERS
        && digits(meant) == digits(written)
        && strsim::osa_distance(&plain(meant), &plain(written)) <= accents + usize::from(rows == 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_as_numbers_only_if_all_are() {
        let sorted = |names: [&str; 3]| {
            let mut names = names.map(String::from);
            sort_names(&mut names);
            names
        };
        assert_eq!(sorted(["10", "-1", "9"]), ["-1", "9", "10"]);
        assert_eq!(sorted(["9", "x", "10"]), ["10", "9", "x"]);
    }

    #[test]
    fn a_rare_near_copy_of_a_value_is_a_respelling() {
        let found = |common: &str, rare: &str, count| {
            respelling(&[(common.into(), 50), (rare.into(), count)].into()).is_some()
        };
        for rare in ["KÖLN", "Köln.", "Ko\u{308}ln", "Ｋöｌｎ", "Klön"] {
            assert!(found("Köln", rare, 1), "{rare}");
        }
        assert!(
            !found("Inland", "Island", 5) && !found("type 1", "type 2", 1) && !found("A", "B", 1)
        );
    }
}
