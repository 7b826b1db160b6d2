//! The rows of each file that are trained on and tested on, once the schema is known.

use meshgrad_base::names::some_of;
use meshgrad_learning::rows::Table;
use meshgrad_learning::schema::Schema;

use super::Part;
use super::hold_out::SplitRows;
use crate::data::encode::{self, Encoder};
use crate::data::raw::{Raw, Remarks};
use crate::data::{Want, roles, site};
use crate::{Error, Result};

/// Some rows of a file, and the targets of all its rows.
pub(super) struct Selection<'a> {
    origin: &'a str,
    /// The node that the whole file belongs to.
    pub node: Option<u32>,
    pub raw: &'a Raw,
    pub rows: Vec<u32>,
    pub targets: Vec<Option<f32>>,
}

pub(super) struct Selections<'a> {
    /// One for each part.
    pub train: Vec<Selection<'a>>,
    pub test: Vec<Selection<'a>>,
}

impl<'a> Selections<'a> {
    pub fn new(
        parts: &'a [Part],
        splits: Vec<SplitRows>,
        separate: Option<&'a (String, Raw)>,
        testing: bool,
        schema: &Schema,
        want: &Want,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let (mut train, mut test) = (Vec::new(), Vec::new());
        for (part, split) in parts.iter().zip(splits) {
            let Part { ref origin, node, ref raw, .. } = *part;
            let targets = encode::targets(schema, raw);
            if want.site.is_some() {
                site::require_named_classes(raw, &targets).map_err(|error| error.at(origin))?;
            }
            if want.complete_rows {
                roles::require_known_levels(schema, raw, &split.train)
                    .map_err(|error| error.at(origin))?;
            }
            test.push(Selection {
                origin,
                node,
                raw,
                rows: split.held_out,
                targets: targets.clone(),
            });
            train.push(Selection { origin, node, raw, rows: split.train, targets });
            if let Some(raw) = part.test.as_ref().filter(|_| testing) {
                test.push(Selection { node, ..whole_test(schema, origin, raw, remarks)? });
            }
        }
        if let Some((origin, raw)) = separate {
            test.push(whole_test(schema, origin, raw, remarks)?);
        }
        Ok(Self { train, test })
    }
}

/// The rows of a test file that the model could get right.
fn whole_test<'a>(
    schema: &Schema,
    origin: &'a str,
    raw: &'a Raw,
    remarks: &mut Remarks,
) -> Result<Selection<'a>> {
    if raw.rows == 0 {
        return Err(Error::input("there are no test rows").at(origin));
    }
    let targets = encode::targets(schema, raw);
    let rows: Vec<_> =
        (0..raw.rows as u32).filter(|&row| targets[row as usize].is_some()).collect();
    let lost = raw.rows - rows.len();
    let cause = match encode::unknown_labels(raw, &targets) {
        Some(labels) => format!(
            "labels ({labels}) that the training data ({}) lacks",
            some_of(schema.classes())
        ),
        None => "no target".to_owned(),
    };
    if lost * 2 >= raw.rows {
        let remedy = "give it the same target column, or its labels in `data.test_labels`";
        return Err(Error::input(format_args!(
            "{origin}: {lost} of {} test rows have {cause}; {remedy}",
            raw.rows
        )));
    }
    if lost > 0 {
        remarks.warn(format!(
            "{origin}: {lost} of {} test rows are left out, as they have {cause}",
            raw.rows
        ));
    }
    Ok(Selection { origin, node: None, raw, rows, targets })
}

pub(super) fn encode(
    schema: &Schema,
    sparse: bool,
    selections: Vec<Selection>,
    remarks: &mut Remarks,
) -> Result<Table> {
    let mut encoder = Encoder::new(
        schema,
        selections.iter().map(|selection| selection.rows.len()).sum(),
        sparse,
    )?;
    for Selection { origin, raw, rows, targets, .. } in
        selections.iter().filter(|selection| !selection.rows.is_empty())
    {
        remarks.about(origin, |remarks| encoder.append(raw, rows, targets, remarks))?;
    }
    Ok(encoder.finish())
}
