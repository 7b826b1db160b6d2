//! The LIBSVM or SVMlight format: a label, then `index:value` pairs, a row a line.

use meshgrad_base::thread;
use meshgrad_learning::rows::{MAX_FEATURES, SparseRows};

use super::number::{excerpt, in_range, parse_either};
use super::{Content, Context};
use crate::blocks::parts;
use crate::data::raw::{Cells, Features, Raw, Remarks};
use crate::{Error, Result};

/// Lines with more than a label that are looked at to recognize the format.
const SNIFFED_LINES: usize = 100;

/// A text is parsed in parts of about this size, each by any core.
const PART_BYTES: usize = 1 << 20;

/// Each row's line, and its label if it has one.
type Labels<'a> = Vec<(usize, Option<&'a str>)>;

/// The lines with content, each with its number from `first` on and without its comment.
fn lines(text: &str, first: usize) -> impl Iterator<Item = (usize, &str)> {
    let content =
        text.lines().map(|line| line.split_once('#').map_or(line, |(content, _)| content));
    (first..).zip(content).filter(|(_, line)| !line.trim().is_empty())
}

pub(super) fn recognize(text: &str) -> bool {
    let is_pair = |token: &str| {
        let index_fits = |index: &str| index == "qid" || index.parse::<i128>().is_ok();
        token
            .split_once(':')
            .is_some_and(|(index, value)| index_fits(index) && parse_either(value).is_some())
    };
    // A table's row can end in a time of day, but then what comes before it holds other cells.
    let is_label = |token: &str| {
        let is_word = token.starts_with(char::is_alphabetic) && !token.contains([',', ';', '|']);
        is_word || is_pair(token) || token.split(',').all(|part| part.parse::<f64>().is_ok())
    };
    let verdicts = lines(text, 1)
        .filter(|(_, line)| line.contains(':') || line.trim().parse::<f64>().is_err())
        .map(|(_, line)| {
            let mut tokens = line.split_whitespace();
            let first = tokens.next().unwrap_or_default();
            let (pairs, others): (Vec<_>, Vec<_>) =
                tokens.take(SNIFFED_LINES).partition(|token| is_pair(token));
            is_label(first) && pairs.len() + usize::from(is_pair(first)) > 2 * others.len()
        });
    let (yes, no): (Vec<bool>, Vec<bool>) =
        verdicts.take(SNIFFED_LINES).partition(|&verdict| verdict);
    !yes.is_empty() && yes.len() >= no.len()
}

pub(super) fn read(text: &str, context: &mut Context) -> Result<Content> {
    let unlabelled = context.labelled || context.request.schema.is_some();
    Ok(Content::Rows((parse(text, unlabelled, context.remarks)?, None).into()))
}

/// With `unlabelled`, a row may lack its label.
fn parse(text: &str, unlabelled: bool, remarks: &mut Remarks) -> Result<Raw> {
    let (mut rows, mut labels) = (SparseRows::empty(0), Vec::new());
    let parse = |(first, part)| parse_part(part, first, unlabelled);
    for part in thread::map(parts(text, PART_BYTES), text.len(), parse) {
        let (more, their_labels) = part?;
        rows.append(&more);
        labels.extend(their_labels);
    }
    rows.features = rows.columns.iter().max().map_or(0, |&last| last as usize + 1);
    remarks.note(format!("LIBSVM, {} rows with {} values", labels.len(), rows.values.len()));
    Ok(Raw::new(labels.len(), Features::Sparse(rows), targets(&labels)?))
}

fn parse_part(text: &str, first_line: usize, unlabelled: bool) -> Result<(SparseRows, Labels<'_>)> {
    let (mut rows, mut labels, mut pairs) = (SparseRows::empty(0), Vec::new(), Vec::new());
    for (number, line) in lines(text, first_line) {
        let at = |token: &str, error: Error| {
            let column = line[..token.as_ptr().addr() - line.as_ptr().addr()].chars().count() + 1;
            error.at(format_args!("line {number}, column {column}"))
        };
        let mut tokens = line.split_whitespace().peekable();
        let label = tokens.next_if(|token| !token.contains(':'));
        check_label(label, unlabelled).map_err(|error| at(line.trim_start(), error))?;
        labels.push((number, label));

        pairs.clear();
        for token in tokens.filter(|token| !token.starts_with("qid:")) {
            pairs.push((pair(token).map_err(|error| at(token, error))?, token));
        }
        pairs.sort_by_key(|&((index, _), _)| index);
        if let Some([_, ((index, _), token)]) =
            pairs.windows(2).find(|two| two[0].0.0 == two[1].0.0)
        {
            return Err(at(
                token,
                Error::input(format_args!("index {index} occurs twice in the row; keep one")),
            ));
        }
        // A written zero is kept, since it shows how wide the rows are and where indices start.
        rows.push(pairs.iter().map(|&(pair, _)| pair));
    }
    Ok((rows, labels))
}

fn check_label(label: Option<&str>, unlabelled: bool) -> Result<()> {
    match label {
        None if !unlabelled => Err(Error::input("the row has no label; start it with one")),
        Some(label) if label.contains(',') => Err(Error::input(format_args!(
            "{} gives the row several labels, but multi-label data is not supported; keep one \
             label a row (and write fractions with a point)",
            excerpt(label)
        ))),
        _ => Ok(()),
    }
}

fn pair(token: &str) -> Result<(u32, f32)> {
    let malformed = || {
        Error::input(format_args!("{} is not a pair such as `3:0.5`; correct it", excerpt(token)))
    };
    let (index, value) = token.split_once(':').ok_or_else(malformed)?;
    let index = index.parse::<u128>().map_err(|_| malformed())?;
    if index > MAX_FEATURES as u128 {
        return Err(Error::input(format_args!(
            "index {index} is over the limit of {MAX_FEATURES} features; renumber or hash the \
             features"
        )));
    }
    Ok((index as u32, in_range(value.parse().map_err(|_| malformed())?)? as f32))
}

/// Labels are numbers if most are, and otherwise names.
fn targets(labels: &[(usize, Option<&str>)]) -> Result<Option<Cells>> {
    let present = || labels.iter().filter_map(|&(_, label)| label);
    if present().next().is_none() {
        return Ok(None);
    }
    if present().filter(|label| label.parse::<f64>().is_ok()).count() * 2 < present().count() {
        return Ok(Some(Cells::Names(labels.iter().map(|&(_, label)| label).collect())));
    }
    let number = |label: &str| {
        let cause = || {
            format!(
                "the label {} is not a number like the others; correct it, or start a comment with \
                 #",
                excerpt(label)
            )
        };
        label.parse().map_err(|_| Error::input(cause())).and_then(in_range)
    };
    let numbers = labels.iter().map(|&(line, label)| {
        label
            .map_or(Ok(f64::NAN), number)
            .map_err(|error| error.at(format_args!("line {line}, column 1")))
    });
    Ok(Some(Cells::Numbers(numbers.collect::<Result<_>>()?)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::data::tests::seeded;

    #[test]
    fn each_fault_is_named_with_its_place() {
        for (line, message) in [
            ("1 4000000000:1", "line 2, column 3: index 4000000000 is over the limit"),
            ("1,0 2:1", "line 2, column 1: `1,0` gives the row several labels"),
            ("1 2:1 2:3", "line 2, column 7: index 2 occurs twice"),
            ("1 2:x", "line 2, column 3: `2:x` is not a pair"),
            ("1 -2:1", "line 2, column 3: `-2:1` is not a pair"),
            ("1 2:nan", "line 2, column 3: NaN is not a finite"),
            ("1 2:1e60", "line 2, column 3: 1e60 is not a finite"),
            (" 2:1", "line 2, column 2: the row has no label"),
            ("l 2:1", "line 2, column 1: the label `l` is not a number"),
        ] {
            let text = format!("1 1:1\n{line}\n0 1:2\n");
            assert!(recognize(&text), "{line}");
            let error = parse(&text, false, &mut Remarks::default()).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn a_text_of_several_parts_keeps_its_order_and_names_its_first_fault() {
        let count = 3 * PART_BYTES / 16;
        let text: String =
            (0..count).map(|row| format!("{} 1:{row} {}:1\n\n", row % 2, row + 2)).collect();
        let raw = parse(&text, false, &mut Remarks::default()).unwrap();
        let Features::Sparse(sparse) = raw.features else { panic!("LIBSVM rows are sparse") };
        assert_eq!((raw.rows, sparse.features), (count, count + 2));
        assert!(
            (0..count).all(|row| sparse.row(row) == (&[1, row as u32 + 2], &[row as f32, 1.0]))
        );
        let error = parse(&format!("{text}1 x\n{text}1 y\n"), false, &mut Remarks::default());
        let place = format!("line {}, column 3: `x`", 2 * count + 1);
        assert!(error.unwrap_err().to_string().starts_with(&place));
    }

    #[test]
    fn tables_with_times_of_day_are_not_taken_for_it() {
        for text in [
            "at,x\n2024-01-01 12:30,5\n2024-01-02 12:30,6\n",
            "1,Mon 12:30\n2,Tue 12:30\n",
            "1 12:30 5\n2 12:31 6\n",
        ] {
            assert!(!recognize(text), "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded(200))]
        #[test]
        fn written_rows_are_read_back(
            rows in prop::collection::vec((-5..5_i32, prop::collection::btree_map(0..500_u32, prop::num::f32::NORMAL, 0..6)), 1..8),
            blank in "[ \t]{1,2}", query in "( qid:7)?", comment in "( # 9:9)?",
        ) {
            let line = |(label, pairs): &(i32, std::collections::BTreeMap<u32, f32>)| {
                let pairs: String = pairs.iter().rev().map(|(index, value)| format!("{blank}{index}:{value:e}")).collect();
                format!("{label:+}{query}{pairs}{comment}\n\n")
            };
            let raw = parse(&rows.iter().map(line).collect::<String>(), false, &mut Remarks::default()).unwrap();
            prop_assert_eq!(raw.targets, Some(Cells::Numbers(rows.iter().map(|row| row.0.into()).collect())));
            let Features::Sparse(sparse) = raw.features else { panic!("LIBSVM rows are sparse") };
            for (row, (_, pairs)) in rows.iter().enumerate() {
                let (columns, values) = sparse.row(row);
                prop_assert!(columns.iter().zip(values).eq(pairs));
            }
        }
    }
}
