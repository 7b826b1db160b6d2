//! JSON values that keep their members' order, parsed within limits of size and nesting.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::data::limits::{Allowance, MAX_NESTING};
use crate::{Error, Result};

/// Past this, a float no longer tells neighboring whole numbers apart.
const MAX_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Json<'a> {
    Null,
    Bool(bool),
    Number(f64),
    Text(Cow<'a, str>),
    List(Vec<Json<'a>>),
    Object(Vec<Member<'a>>),
}

pub(super) type Member<'a> = (Cow<'a, str>, Json<'a>);

impl<'a> Json<'a> {
    pub fn list(&self) -> Option<&[Self]> {
        let Self::List(items) = self else { return None };
        Some(items)
    }

    pub fn members(&self) -> Option<&[Member<'a>]> {
        let Self::Object(members) = self else { return None };
        Some(members)
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.members()?.iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    /// A text or a number, as a name.
    pub fn name(&self) -> Option<Cow<'a, str>> {
        match self {
            Self::Text(text) => Some(text.clone()),
            Self::Number(number) => Some(number.to_string().into()),
            _ => None,
        }
    }
}

/// Checks a text against the limits before it is parsed. Python writes a missing number as `NaN`,
/// which is no JSON, so that becomes an empty text of the same length.
pub(super) fn prepare<'a>(text: &'a str, allowance: &mut Allowance) -> Result<Cow<'a, str>> {
    let (mut depth, mut values, mut line, mut missing) = (0_usize, 1_usize, 1, Vec::new());
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'"' => {
                while let Some((_, b'\\')) = bytes.find(|(_, byte)| matches!(byte, b'"' | b'\\')) {
                    bytes.next();
                }
            }
            b'[' | b'{' if depth == MAX_NESTING => {
                return Err(Error::input(format_args!(
                    "line {line}: the JSON nests deeper than the limit of {MAX_NESTING}"
                )));
            }
            b'[' | b'{' => (depth, values) = (depth + 1, values + 2),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' | b':' => values += 1,
            b'\n' => line += 1,
            b'N' if text[at..].starts_with("NaN") => {
                missing.push(at);
                bytes.nth(1);
            }
            b'I' if text[at..].starts_with("Infinity") => {
                return Err(Error::input(format_args!(
                    "line {line}: `Infinity` is not a finite number; write `null` if it is missing"
                )));
            }
            _ => {}
        }
    }
    allowance.take(values.saturating_mul(size_of::<Json>()))?;
    let mut text = Cow::from(text);
    missing.into_iter().for_each(|at| text.to_mut().replace_range(at..at + 3, "\"\" "));
    Ok(text)
}

/// The values of a text that has one, or several in a row as JSON lines do.
pub(super) fn parse(text: &str) -> Result<Vec<Json<'_>>> {
    let malformed = |cause: serde_json::Error| {
        let place = format!("line {}, column {}", cause.line(), cause.column());
        let message = cause.to_string();
        let what = message.split(" at line ").next().unwrap_or_default();
        let remedy = if cause.is_eof() { "the file may be cut short" } else { "correct it" };
        Error::input(format_args!("{place}: this is not valid JSON ({what}); {remedy}"))
    };
    let mut values = Vec::new();
    for value in serde_json::Deserializer::from_str(text).into_iter() {
        match value.map_err(malformed)? {
            value @ (Json::List(_) | Json::Object(_)) => values.push(value),
            _ => {
                let number = values.len() + 1;
                return Err(Error::input(format_args!(
                    "JSON value {number} is neither an object nor a list, so it is no row"
                )));
            }
        }
    }
    Ok(values)
}

impl<'de> Deserialize<'de> for Json<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Builder)
    }
}

struct Builder;

impl<'de> Visitor<'de> for Builder {
    type Value = Json<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Json::Bool(value))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Self::Value, E> {
        Ok(if value <= MAX_EXACT {
            Json::Number(value as f64)
        } else {
            Json::Text(value.to_string().into())
        })
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Self::Value, E> {
        let exact = value.unsigned_abs() <= MAX_EXACT;
        Ok(if exact { Json::Number(value as f64) } else { Json::Text(value.to_string().into()) })
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Json::Number(value))
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(Json::Text(text.into()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Json::Text(text.to_owned().into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element()? {
            items.push(item);
        }
        items.shrink_to_fit();
        Ok(Json::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = object.next_entry::<Json, _>()? {
            members.push((key.name().unwrap_or_default(), value));
        }
        members.shrink_to_fit();
        Ok(Json::Object(members))
    }
}
