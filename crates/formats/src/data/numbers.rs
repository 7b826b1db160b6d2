//! A column of numbers, which in a large table takes four bytes a cell.

/// A column this many times farther from zero than it is wide is stored as distances from its
/// median, so that narrowing costs it no more than the model's own arithmetic does.
const FAR_FROM_ZERO: f64 = 16.0;
/// Values that a column's median and width are judged from.
const SAMPLED_VALUES: usize = 255;

/// Allocators give a block back to the system as it shrinks only if it started out large. So a long
/// column asks for room for this many values, which costs nothing where it is not written.
const LARGE_BLOCK: usize = 600_000;
const LONG_COLUMN: usize = LARGE_BLOCK / 12;

/// One number a row. NaN marks a missing value.
#[derive(Clone, Debug)]
pub(super) enum Numbers {
    Exact(Vec<f64>),
    Narrow {
        origin: f64,
        offsets: Vec<f32>,
        /// All values so far are whole. They may be labels or IDs, so they are never rounded.
        whole: bool,
    },
}

impl Default for Numbers {
    fn default() -> Self {
        Self::Exact(Vec::new())
    }
}

impl Numbers {
    /// Stores `values`, and those that are pushed later, in 32 bits each.
    pub fn narrow(values: impl Iterator<Item = f64> + Clone, capacity: usize) -> Self {
        let len = values.clone().count();
        let step = len / SAMPLED_VALUES + 1;
        let mut sample: Vec<_> = values.clone().step_by(step).filter(|x| x.is_finite()).collect();
        sample.sort_by(f64::total_cmp);
        let quartile = |which| sample.get(sample.len() * which / 4).copied().unwrap_or(0.0);
        // A median that fills most rows may be a code for "missing", far from the real values.
        let width = quartile(3) - quartile(1);
        let far = width > 0.0 && quartile(2).abs() > FAR_FROM_ZERO * width;
        let origin = if far { quartile(2) } else { 0.0 };
        let (mut offsets, capacity) = (Vec::new(), capacity.max(len));
        // The room is a guess, and the column can do without it.
        let _ = offsets.try_reserve_exact(if capacity < LONG_COLUMN {
            capacity
        } else {
            capacity.max(LARGE_BLOCK)
        });
        let mut numbers = Self::Narrow { origin, offsets, whole: true };
        values.for_each(|value| numbers.push(value));
        numbers
    }

    #[inline(always)]
    pub fn push(&mut self, value: f64) {
        match self {
            Self::Exact(values) => values.push(value),
            Self::Narrow { origin, offsets, whole } => {
                let offset = (value - *origin) as f32;
                if *whole && !value.is_nan() {
                    *whole = value as i64 as f64 == value;
                    if *whole && *origin + f64::from(offset) != value {
                        return self.widen_for(value);
                    }
                }
                offsets.push(offset);
            }
        }
    }

    #[cold]
    fn widen_for(&mut self, value: f64) {
        *self = Self::Exact(self.iter().chain([value]).collect());
    }

    pub fn empty_like(&self, capacity: usize) -> Self {
        match *self {
            Self::Exact(_) => Self::Exact(Vec::with_capacity(capacity)),
            Self::Narrow { origin, whole, .. } => {
                Self::Narrow { origin, offsets: Vec::with_capacity(capacity), whole }
            }
        }
    }

    /// Whether the two would store any value in the same way.
    pub fn is_like(&self, other: &Self) -> bool {
        let form = |numbers: &Self| match *numbers {
            Self::Exact(_) => None,
            Self::Narrow { origin, whole, .. } => Some((origin, whole)),
        };
        form(self) == form(other)
    }

    /// Appends a column that [is like](Self::is_like) this one.
    pub fn append(&mut self, other: &Self) {
        assert!(self.is_like(other), "the columns store values in different ways");
        match (self, other) {
            (Self::Exact(values), Self::Exact(more)) => values.extend_from_slice(more),
            (Self::Narrow { offsets, .. }, Self::Narrow { offsets: more, .. }) => {
                offsets.extend_from_slice(more)
            }
            _ => unreachable!("they are alike"),
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Exact(values) => values.len(),
            Self::Narrow { offsets, .. } => offsets.len(),
        }
    }

    #[inline]
    pub fn get(&self, row: usize) -> f64 {
        match self {
            Self::Exact(values) => values[row],
            Self::Narrow { origin, offsets, .. } => origin + f64::from(offsets[row]),
        }
    }

    /// Far faster than [`Self::get`] when it is folded, since that asks for the form once.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = f64> + Clone {
        let (exact, origin, offsets): (&[f64], _, &[f32]) = match self {
            Self::Exact(values) => (values, 0.0, &[]),
            Self::Narrow { origin, offsets, .. } => (&[], *origin, offsets),
        };
        exact.iter().copied().chain(offsets.iter().map(move |&offset| origin + f64::from(offset)))
    }

    pub fn into_vec(self) -> Vec<f64> {
        match self {
            Self::Exact(values) => values,
            Self::Narrow { .. } => self.iter().collect(),
        }
    }

    /// Marks the cells that hold `value` as missing, and says whether there were any.
    pub fn forget(&mut self, value: f64) -> bool {
        let mut found = false;
        match self {
            Self::Exact(values) => {
                values
                    .iter_mut()
                    .filter(|x| **x == value)
                    .for_each(|x| (*x, found) = (f64::NAN, true));
            }
            Self::Narrow { origin, offsets, .. } => {
                let offset = (value - *origin) as f32;
                offsets
                    .iter_mut()
                    .filter(|x| **x == offset)
                    .for_each(|x| (*x, found) = (f32::NAN, true));
            }
        }
        found
    }

    /// Moves each row to its place.
    pub fn permute(&mut self, places: &[u32]) {
        match self {
            Self::Exact(values) => permute(values, places),
            Self::Narrow { offsets, .. } => permute(offsets, places),
        }
    }

    /// Gives back the memory of all rows from `rows` on.
    pub fn release(&mut self, rows: usize) {
        match self {
            Self::Exact(values) => release(values, rows),
            Self::Narrow { offsets, .. } => release(offsets, rows),
        }
    }
}

pub(super) fn permute<T: Copy>(values: &mut [T], places: &[u32]) {
    let before = values.to_vec();
    before.into_iter().zip(places).for_each(|(value, &place)| values[place as usize] = value);
}

pub(super) fn release<T>(values: &mut Vec<T>, kept: usize) {
    values.truncate(kept);
    values.shrink_to_fit();
}

#[cfg(test)]
mod tests {
    use super::*;

    fn narrowed(values: &[f64]) -> Vec<f64> {
        Numbers::narrow(values.iter().copied(), 0).into_vec()
    }

    #[test]
    fn narrowing_keeps_whole_numbers_and_the_detail_of_a_column_far_from_zero() {
        let ids = [3.0, 9_007_199_254_740_991.0, 16_777_217.0, -5.0];
        assert_eq!(narrowed(&ids), ids);
        let clock: Vec<_> = (0..100).map(|tick| 1.7e9 + f64::from(tick) * 0.001).collect();
        assert!(narrowed(&clock).iter().zip(&clock).all(|(a, b)| (a - b).abs() < 1e-6));
    }
}
