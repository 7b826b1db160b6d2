//! Which of the texts that were counted in a column, in all its files, are different values.

use std::collections::BTreeMap;

use meshgrad_base::names::composed;
use meshgrad_learning::schema::missing;

use super::names::respelling;
use super::raw::Remarks;

/// If `NA` fills one in this many of a text column's cells, it often means "does not apply".
const CELLS_PER_NA: u64 = 5;

/// The rows with each text.
pub(super) type Counts = BTreeMap<String, u64>;

/// Makes one value of a text in two Unicode forms. A text that has one form keeps it.
pub(super) fn merge_forms(counts: &mut Counts) {
    let mut forms = BTreeMap::<_, Vec<_>>::new();
    for name in counts.keys().filter(|name| !name.is_ascii()) {
        forms.entry(composed(name).into_owned()).or_default().push(name.clone());
    }
    for (name, forms) in forms.into_iter().filter(|(_, forms)| forms.len() > 1) {
        let rows = forms.iter().filter_map(|form| counts.remove(form)).sum();
        counts.insert(name, rows);
    }
}

/// Makes one class of `yes` and `yes.`, as files that were joined may hold them.
pub(super) fn merge_dotted(counts: &mut Counts, remarks: &mut Remarks) {
    let plain = |name: &String| {
        name.strip_suffix('.').filter(|&plain| counts.contains_key(plain)).map(str::to_owned)
    };
    let twins: Vec<_> =
        counts.keys().filter_map(plain).filter(|plain| !plain.ends_with('.')).collect();
    for plain in &twins {
        let rows = counts.remove(&format!("{plain}.")).unwrap_or(0);
        *counts.entry(plain.clone()).or_default() += rows;
    }
    if let Some(plain) = twins.first() {
        remarks.warn(format!(
            "labels that differ by a dot at the end, as `{plain}` and `{plain}.`, count as one"
        ));
    }
}

/// Takes `NA` out of the counts, unless it is a code like the other values.
pub(super) fn settle_marks(holder: &str, counts: &mut Counts, remarks: &mut Remarks) {
    let cells: u64 = counts.values().sum();
    let marks: Vec<_> = counts.keys().filter(|name| missing::may_be_code(name)).cloned().collect();
    for mark in marks {
        if missing::is_code_among(&mark, counts.keys().map(String::as_str)) {
            remarks.warn(format!(
                "{holder}: `{mark}` is taken for a value, as it looks like the others; if it means \
                 \"missing\", list it in `data.missing`"
            ));
        } else if let Some(rows) = counts.remove(&mark)
            && rows * CELLS_PER_NA >= cells
            && !counts.is_empty()
        {
            remarks.warn(format!(
                "{holder}: `{mark}` is taken as missing in {rows} training rows; if it is a value of its \
                 own, set `data.missing = []`"
            ));
        }
    }
}

pub(super) fn warn_of_respellings(holder: &str, counts: &Counts, remarks: &mut Remarks) {
    if let Some((first, second)) = respelling(counts) {
        remarks.warn(format!(
            "{holder} holds both `{first}` and `{second}`, which count as different values"
        ));
    }
}
