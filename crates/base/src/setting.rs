//! Kinds of value that several tables share, and their range checks.

use std::fmt;
use std::time::Duration;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Result};

/// The longest time that a setting may name. It keeps sums of times far from overflow.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Settings that can be out of range, or at odds with each other.
pub trait Check: Sized {
    fn check(&self) -> Result<()>;

    fn checked(self) -> Result<Checked<Self>> {
        self.check().map(|()| Checked(self))
    }
}

/// Settings that have passed their check. The core takes no others, so it never sees a bad value.
#[derive(Clone, Debug)]
pub struct Checked<T>(T);

impl<T> Checked<T> {
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> std::ops::Deref for Checked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A length of time, written with its unit: `"250us"`, `"10s"`, `"2h 30m"`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span(pub Duration);

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct SpanVisitor;
        impl Visitor<'_> for SpanVisitor {
            type Value = Span;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a time with its unit, such as \"5ms\" or \"10s\"")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Span, E> {
                match humantime::parse_duration(text) {
                    Ok(span) if span <= LONGEST => Ok(Span(span)),
                    Ok(_) => Err(E::custom(format_args!("\"{text}\" is longer than ten years"))),
                    Err(_) => Err(E::invalid_value(de::Unexpected::Str(text), &self)),
                }
            }
        }
        deserializer.deserialize_str(SpanVisitor)
    }
}

/// The words that may stand in place of a number.
pub trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &'static [(&'static str, Self)];
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Auto;

impl Keyword for Auto {
    const WORDS: &'static [(&'static str, Self)] = &[("auto", Self)];
}

/// A whole number, which may be written as `2e6`, or one of the words `K`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CountOr<K> {
    Count(u64),
    Word(K),
}

impl<K> CountOr<K> {
    pub fn count(self) -> Option<u64> {
        match self {
            Self::Count(count) => Some(count),
            Self::Word(_) => None,
        }
    }
}

impl<K: Default> Default for CountOr<K> {
    fn default() -> Self {
        Self::Word(K::default())
    }
}

impl<K: Keyword> Serialize for CountOr<K> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Count(count) => serializer.serialize_u64(*count),
            Self::Word(own) => {
                let word =
                    K::WORDS.iter().find(|word| word.1 == *own).expect("each value has a word");
                serializer.serialize_str(word.0)
            }
        }
    }
}

impl<'de, K: Keyword> Deserialize<'de> for CountOr<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use toml::Value;
        match Value::deserialize(deserializer)? {
            Value::Integer(count) if count >= 0 => Ok(Self::Count(count as u64)),
            Value::Float(count) if (0.0..9e18).contains(&count) && count.fract() == 0.0 => {
                Ok(Self::Count(count as u64))
            }
            other => {
                let is_given = |word: &&(&str, K)| {
                    other.as_str().is_some_and(|text| text.eq_ignore_ascii_case(word.0))
                };
                K::WORDS.iter().find(is_given).map(|word| Self::Word(word.1)).ok_or_else(|| {
                    let words: String =
                        K::WORDS.iter().map(|word| format!(" or \"{}\"", word.0)).collect();
                    de::Error::custom(format_args!("expected a whole number{words}, not {other}"))
                })
            }
        }
    }
}

/// Fails with "`key` is value; use remedy" unless `ok`.
pub fn require(
    ok: bool,
    key: &str,
    value: impl fmt::Display,
    remedy: impl fmt::Display,
) -> Result<()> {
    if ok { Ok(()) } else { Err(Error::config(format_args!("`{key}` is {value}; use {remedy}"))) }
}

pub fn require_probability(key: &str, value: f64) -> Result<()> {
    require((0.0..=1.0).contains(&value), key, value, "a probability from 0 to 1")
}

/// Also refuses numbers that would be zero or infinite as f32.
pub fn require_positive(key: &str, value: f64) -> Result<()> {
    require((value as f32).is_normal() && value > 0.0, key, value, "a finite number above 0")
}

pub fn require_time(key: &str, span: Option<Span>) -> Result<()> {
    require(span.is_none_or(|span| span.0 <= LONGEST), key, "over ten years", "a shorter time")?;
    require(
        span.is_none_or(|span| !span.0.is_zero()),
        key,
        "zero",
        "a longer time, or leave the key out",
    )
}

pub fn require_node(key: &str, node: u32, nodes: usize) -> Result<()> {
    let remedy = format_args!("a node from 0 to {}", nodes.saturating_sub(1));
    require((node as usize) < nodes, key, node, remedy)
}

/// A table's column, or a workbook's sheet, by name or by position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a name, or a position counted from 1")]
pub enum ColumnRef {
    /// Counted from 1, or back from -1 for the last column.
    Position(i64),
    /// The name in the header, in any letter case.
    Name(String),
}

impl ColumnRef {
    pub fn name(&self) -> Option<&str> {
        let Self::Name(name) = self else { return None };
        Some(name)
    }
}

impl From<&str> for ColumnRef {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

impl fmt::Display for ColumnRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Position(position) => write!(formatter, "{position}"),
            Self::Name(name) => write!(formatter, "{name:?}"),
        }
    }
}
