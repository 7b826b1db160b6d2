//! How the names of columns, classes and nodes are compared and listed.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::Display;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// Enough of a file's text to recognize it in a message.
const QUOTED_CHARS: usize = 60;

/// Text in Unicode's composed form (NFC), in which a name has one spelling.
pub fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() || is_nfc(text) {
        text.into()
    } else {
        text.nfc().collect::<String>().into()
    }
}

/// The first two of some distinct names that `spell` writes alike.
pub fn first_alike<'a>(
    names: impl IntoIterator<Item = &'a str>,
    spell: impl Fn(&str) -> String,
) -> Option<(&'a str, &'a str)> {
    let mut seen = HashMap::new();
    for name in names {
        if let Some(earlier) = seen.insert(spell(name), name) {
            return Some((earlier, name));
        }
    }
    None
}

/// A name without its letter case, the width of its letters, or a final dot.
pub fn folded_name(name: &str) -> String {
    name.trim_end_matches('.').nfkc().collect::<String>().to_lowercase()
}

/// The shortest spelling of a number.
pub fn number_name(value: f64) -> String {
    // Adding zero turns -0 into 0.
    (value + 0.0).to_string()
}

/// A name with what people vary freely taken out: Unicode form, letter case, word separators and the spelling of
/// a number.
pub fn loose_name(name: &str) -> String {
    name.parse().map(number_name).unwrap_or_else(|_| {
        let name = composed(name);
        let words = name
            .split(|mark: char| mark.is_whitespace() || mark == '_')
            .filter(|word| !word.is_empty());
        words.collect::<Vec<_>>().join(" ").to_lowercase()
    })
}

/// The first few items, for a message.
pub fn some_of<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 12;
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Where each of `names` is among `known`: as written, or else in another Unicode form,
/// letter case or spelling of a number, or with or without a dot at its end.
pub fn positions(names: &[String], known: &[String]) -> Vec<Option<u32>> {
    let spellings: [fn(&str) -> Cow<'_, str>; 4] = [
        |name| name.into(),
        composed,
        |name| loose_name(name).into(),
        |name| loose_name(name.strip_suffix('.').unwrap_or(name)).into(),
    ];
    let mut positions = vec![None; names.len()];
    for spell in spellings {
        if !positions.contains(&None) {
            break;
        }
        let mut spelled = HashMap::new();
        for (name, position) in known.iter().zip(0..) {
            spelled
                .entry(spell(name))
                .and_modify(|ambiguous| *ambiguous = None)
                .or_insert(Some(position));
        }
        for (name, position) in names.iter().zip(&mut positions) {
            *position = position.or_else(|| *spelled.get(&spell(name))?);
        }
    }
    positions
}

/// A piece of a file, for a message.
pub fn quoted(text: &str) -> String {
    let mut shown: String = text.chars().take(QUOTED_CHARS).collect();
    if shown.len() < text.len() {
        shown.push_str("...");
    }
    format!("`{}`", shown.replace(char::is_control, " "))
}
