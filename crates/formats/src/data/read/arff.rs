//! Weka's ARFF format: attributes with declared types, and then dense or sparse rows.

use std::borrow::Cow;
use std::collections::HashSet;

use jiff::fmt::strtime::BrokenDownTime;

use super::detect::MAX_TITLE_LINES;
use super::number::excerpt;
use super::sheet::{Sheet, SheetColumn};
use super::typed::Cell;
use super::{Content, Context};
use crate::{Error, Result};

/// The letters of Java's date patterns, as `strptime` spells them. Longer runs come first.
const DATE_FIELDS: [(&str, &str); 19] = [
    ("yyyy", "%Y"),
    ("yy", "%y"),
    ("y", "%Y"),
    ("MMMM", "%B"),
    ("MMM", "%b"),
    ("M", "%m"),
    ("d", "%d"),
    ("D", "%j"),
    ("EEEE", "%A"),
    ("E", "%a"),
    ("H", "%H"),
    ("h", "%I"),
    ("m", "%M"),
    ("s", "%S"),
    ("S", "%f"),
    ("a", "%p"),
    ("Z", "%z"),
    ("z", "%z"),
    ("X", "%z"),
];

enum Kind {
    Numeric,
    /// The first value is the one that a sparse row leaves out.
    Nominal {
        first: String,
        values: HashSet<String>,
    },
    Text,
    /// With a pattern for `strptime`, if the declared one has an equivalent.
    Date(Option<String>),
}

struct Attribute {
    kind: Kind,
    column: SheetColumn,
    /// The first value that the declaration lacks.
    undeclared: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
enum Token<'a> {
    Bare(&'a str),
    Quoted(Cow<'a, str>),
    Comma,
    Open,
    Close,
}

impl Token<'_> {
    fn text(&self) -> Option<&str> {
        match self {
            Self::Bare(text) => Some(text),
            Self::Quoted(text) => Some(text),
            _ => None,
        }
    }
}

pub(super) fn recognize(text: &str) -> bool {
    let mut lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('%'));
    // A title may stand before the header.
    lines.by_ref().take(MAX_TITLE_LINES).any(|line| {
        let word = line.split_whitespace().next().unwrap_or_default();
        word.eq_ignore_ascii_case("@relation") || word.eq_ignore_ascii_case("@attribute")
    })
}

pub(super) fn read(text: &str, context: &mut Context) -> Result<Content> {
    let mut lines = (1_usize..).zip(text.lines().map(str::trim));
    let mut attributes = header(&mut lines, context)?;
    let rows = lines.filter(|(_, line)| {
        !line.is_empty() && !line.starts_with('%') && !line.eq_ignore_ascii_case("@end")
    });
    context.allowance.take_cells(rows.clone().count(), attributes.len())?;

    let (mut numbers, mut weighted) = (Vec::new(), false);
    for (number, line) in rows {
        let mut row = || {
            let mut tokens = tokenize(line)?;
            if let [_, .., Token::Open, Token::Bare(_), Token::Close] = tokens[..] {
                tokens.truncate(tokens.len() - 3);
                weighted = true;
            }
            match tokens.iter().find(|token| **token != Token::Comma) {
                None => return Ok(()),
                Some(Token::Open) => sparse_row(&tokens, &mut attributes, context)?,
                Some(_) => dense_row(&tokens, &mut attributes)?,
            }
            numbers.push(number);
            Ok(())
        };
        row().map_err(|error: Error| error.at(format_args!("line {number}")))?;
    }
    if weighted {
        context.remarks.warn("the weights in braces after the rows are not used");
    }
    for Attribute { column, undeclared, .. } in &attributes {
        if let Some(value) = undeclared {
            let (name, value) = (&column.heading, excerpt(value));
            context.remarks.warn(format!(
                "attribute `{name}` holds values that it does not declare, such as {value}"
            ));
        }
    }
    let columns = attributes.into_iter().map(|attribute| attribute.column).collect();
    let mut sheet = Sheet::of_columns(columns, context.remarks)?;
    sheet.lines = numbers.into_iter().collect();
    Ok(Content::Table(sheet))
}

/// Reads up to `@data`.
fn header<'a>(
    lines: &mut impl Iterator<Item = (usize, &'a str)>,
    context: &mut Context,
) -> Result<Vec<Attribute>> {
    let mut attributes = Vec::new();
    while let Some((number, line)) = lines.next() {
        let at = |error: Error| error.at(format_args!("line {number}"));
        let keyword = line.split(|mark: char| mark.is_whitespace() || "%'\"".contains(mark)).next();
        match keyword.unwrap_or_default().to_lowercase().as_str() {
            "@data" if attributes.is_empty() => {
                return Err(at(Error::input("no `@attribute` comes before `@data`")));
            }
            "@data" => return Ok(attributes),
            "@attribute" => {
                let mut tokens = tokenize(&line["@attribute".len()..]).map_err(at)?;
                // A list of values may run over several lines.
                let mut open = tokens.contains(&Token::Open) && !tokens.contains(&Token::Close);
                while open {
                    let next = lines.next().filter(|(_, line)| !line.starts_with('@'));
                    let (_, line) =
                        next.ok_or_else(|| at(Error::input("the `{` is never closed")))?;
                    let more = tokenize(line).map_err(at)?;
                    open = !more.contains(&Token::Close);
                    tokens.extend(more);
                }
                context.allowance.take_columns(1)?;
                attributes.push(Attribute::declared(&tokens).map_err(at)?);
            }
            _ if attributes.is_empty() || line.is_empty() || line.starts_with('%') => {}
            // KEEL adds these, and puts the output last as Weka does.
            "@inputs" | "@input" | "@outputs" | "@output" => {}
            _ => {
                return Err(at(Error::input(format_args!(
                    "{} stands where `@attribute` or `@data` should; start a comment with %",
                    excerpt(line)
                ))));
            }
        }
    }
    Err(Error::input("the ARFF header has no `@data` line; the file may be cut short"))
}

/// Splits a line, up to any comment.
fn tokenize(mut line: &str) -> Result<Vec<Token<'_>>> {
    let mut tokens = Vec::new();
    loop {
        line = line.trim_ascii_start();
        let (token, length) = match line.as_bytes().first() {
            None | Some(b'%') => return Ok(tokens),
            Some(b',') => (Token::Comma, 1),
            Some(b'{') => (Token::Open, 1),
            Some(b'}') => (Token::Close, 1),
            Some(&quote @ (b'\'' | b'"')) => quoted(line, quote.into())?,
            Some(_) => {
                let ends = |byte: u8| byte.is_ascii_whitespace() || b",{}%".contains(&byte);
                let length = line.bytes().position(ends).unwrap_or(line.len());
                (Token::Bare(&line[..length]), length)
            }
        };
        tokens.push(token);
        line = &line[length..];
    }
}

/// The quoted value that `line` starts with, and its length as written.
fn quoted(line: &str, quote: char) -> Result<(Token<'_>, usize)> {
    let mut value = String::new();
    let mut marks = line.char_indices().skip(1);
    while let Some((at, mark)) = marks.next() {
        match mark {
            _ if mark == quote => return Ok((Token::Quoted(value.into()), at + 1)),
            '\\' => value.extend(marks.next().map(|(_, escaped)| match escaped {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                other => other,
            })),
            _ => value.push(mark),
        }
    }
    Err(Error::input(format_args!("the quote in {} is never closed", excerpt(line))))
}

/// The values between commas, where other writers than Weka leave blanks unquoted. An empty place
/// is a missing value.
fn between_commas<'a>(tokens: &[Token<'a>]) -> Vec<Token<'a>> {
    let join = |words: &[Token<'a>]| match words {
        [] => Token::Bare("?"),
        [word] => word.clone(),
        _ => {
            Token::Quoted(words.iter().filter_map(Token::text).collect::<Vec<_>>().join(" ").into())
        }
    };
    tokens.split(|token| *token == Token::Comma).map(join).collect()
}

fn dense_row(tokens: &[Token], attributes: &mut [Attribute]) -> Result<()> {
    // For Weka, commas and blanks separate alike.
    let mut values: Vec<_> =
        tokens.iter().filter(|token| **token != Token::Comma).cloned().collect();
    let declared = attributes.len();
    let has_gap = tokens.windows(2).any(|pair| pair == [Token::Comma, Token::Comma]);
    if values.len() != declared || has_gap || tokens[0] == Token::Comma {
        values = between_commas(tokens);
    }
    if values.len() != declared {
        return Err(Error::input(format_args!(
            "the row has {} values, but {declared} attributes are declared; write `?` for a \
             missing value, and quote any that holds a blank, a comma or %",
            values.len()
        )));
    }
    attributes.iter_mut().zip(&values).try_for_each(|(attribute, value)| attribute.add(value))
}

fn sparse_row(tokens: &[Token], attributes: &mut [Attribute], context: &mut Context) -> Result<()> {
    let malformed = || Error::input("a sparse row is written as in `{0 1.5, 3 yes}`; correct it");
    let tokens: Vec<_> = tokens.iter().filter(|token| **token != Token::Comma).collect();
    let [Token::Open, pairs @ .., Token::Close] = &tokens[..] else { return Err(malformed()) };
    let mut values = vec![None; attributes.len()];
    for pair in pairs.chunks(2) {
        let [Token::Bare(index), value] = pair else { return Err(malformed()) };
        let index: usize = index.parse().map_err(|_| malformed())?;
        let place = values.get_mut(index).ok_or_else(|| {
            let last = attributes.len() - 1;
            Error::input(format_args!("index {index} is past the last attribute, which is {last}"))
        })?;
        if place.replace(*value).is_some() {
            return Err(Error::input(format_args!(
                "index {index} occurs twice in the row; keep one"
            )));
        }
    }
    attributes.iter_mut().zip(values).try_for_each(|(attribute, value)| {
        match (value, &attribute.kind) {
            (Some(value), _) => attribute.add(value),
            (None, Kind::Numeric) => attribute.column.add(Cell::Number(0.0)),
            (None, Kind::Nominal { first, .. }) => {
                context.allowance.take(first.len())?;
                attribute.column.add(Cell::Text(first))
            }
            (None, Kind::Text | Kind::Date(_)) => attribute.column.add(Cell::Missing),
        }
    })
}

impl Attribute {
    /// From what follows `@attribute`.
    fn declared(tokens: &[Token]) -> Result<Self> {
        let malformed = || {
            Error::input(
                "an attribute is declared as in `@attribute 'a name' numeric`, or with `string`, \
                 `date` or `{a, b}`; correct it",
            )
        };
        let name = tokens.first().and_then(Token::text).ok_or_else(malformed)?;
        let kind = match &tokens[1..] {
            [Token::Open, rest @ ..] => {
                let list = rest.split(|token| *token == Token::Close).next().unwrap_or_default();
                // Either way of splitting the list may be the one that the rows follow.
                let joined =
                    if list.contains(&Token::Comma) { between_commas(list) } else { Vec::new() };
                let values = joined.iter().chain(list).filter_map(Token::text).map(str::trim);
                let first = values.clone().next().unwrap_or_default().to_owned();
                Kind::Nominal { first, values: values.map(str::to_owned).collect() }
            }
            // A range may follow the type, as in `integer [1, 10]`.
            [Token::Bare(word), rest @ ..] => {
                match word.to_lowercase().split(['[', '(']).next().unwrap_or_default() {
                    "numeric" | "real" | "integer" => Kind::Numeric,
                    "string" => Kind::Text,
                    "date" => {
                        let words: Vec<_> = rest.iter().filter_map(Token::text).collect();
                        Kind::Date(date_pattern(&words.join(" ")))
                    }
                    "relational" => {
                        return Err(Error::input(format_args!(
                            "attribute `{name}` is relational, which gives a row a table of its own; \
                             flatten it first, as Weka's MultiInstanceToPropositional filter does"
                        )));
                    }
                    _ => return Err(malformed()),
                }
            }
            _ => return Err(malformed()),
        };
        let column = match kind {
            Kind::Nominal { .. } => SheetColumn::of_categories(name),
            _ => SheetColumn::named(name),
        };
        Ok(Self { kind, column, undeclared: None })
    }

    fn add(&mut self, value: &Token) -> Result<()> {
        let name = &self.column.heading;
        let text = value.text().map(str::trim).ok_or_else(|| {
            Error::input(format_args!("a brace stands where a value of `{name}` should; quote it"))
        })?;
        let cell = match &self.kind {
            _ if *value == Token::Bare("?") => Cell::Missing,
            Kind::Numeric if text == "?" => Cell::Missing,
            Kind::Numeric => Cell::Number(text.parse().map_err(|_| {
                Error::input(format_args!(
                    "{} is not a number, but attribute `{name}` is numeric; correct it, or write `?`",
                    excerpt(text)
                ))
            })?),
            Kind::Nominal { values, .. } => {
                if self.undeclared.is_none() && !values.contains(text) {
                    self.undeclared = Some(text.to_owned());
                }
                Cell::Text(text)
            }
            Kind::Date(Some(pattern)) => moment(pattern, text).ok_or_else(|| {
                Error::input(format_args!(
                    "{} is not a date of the pattern that attribute `{name}` declares; correct it",
                    excerpt(text)
                ))
            })?,
            Kind::Text | Kind::Date(None) => Cell::Text(text),
        };
        self.column.add(cell)
    }
}

/// A pattern of Java's `SimpleDateFormat`, as one for `strptime`. Dates with no pattern, or with a
/// rare one, are read as those of any table are.
fn date_pattern(mut java: &str) -> Option<String> {
    let mut pattern = String::new();
    while let Some(mark) = java.chars().next() {
        java = if mark == '\'' {
            let (literal, rest) = java[1..].split_once('\'')?;
            pattern += &if literal.is_empty() { "'".into() } else { literal.replace('%', "%%") };
            rest
        } else if mark.is_ascii_alphabetic() {
            pattern += DATE_FIELDS.iter().find(|(letters, _)| java.starts_with(letters))?.1;
            java.trim_start_matches(mark)
        } else {
            pattern.extend(std::iter::repeat_n(mark, if mark == '%' { 2 } else { 1 }));
            &java[mark.len_utf8()..]
        };
    }
    (!pattern.is_empty()).then_some(pattern)
}

/// A field that the pattern lacks has its first value, as in Java.
fn moment(pattern: &str, text: &str) -> Option<Cell<'static>> {
    // Times are taken by the local clock, so a zone at the end may be spelled in any way.
    let fields = match pattern.strip_suffix("%z") {
        Some(local) => BrokenDownTime::parse_prefix(local, text).ok()?.0,
        None => BrokenDownTime::parse(pattern, text).ok()?,
    };
    let time = fields.to_time().unwrap_or_default();
    if fields.year().is_none() && fields.month().is_none() && fields.day().is_none() {
        return Some(Cell::TimeOfDay(time));
    }
    let date = fields.to_date().or_else(|_| {
        let (month, day) = (fields.month().unwrap_or(1), fields.day().unwrap_or(1));
        // A leap year, so that any day and month exist in it.
        jiff::civil::Date::new(fields.year().unwrap_or(1972), month, day)
    });
    Some(Cell::Time(date.ok()?.to_datetime(time)))
}
