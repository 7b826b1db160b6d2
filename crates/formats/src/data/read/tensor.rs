//! The use of an IDX or NumPy array as features or targets.

use meshgrad_learning::schema::Shape;

use super::Request;
use super::number::in_range;
use crate::array::Tensor;
use crate::data::limits::{check_features, check_size};
use crate::data::raw::{Cells, Features, Matrix, Raw, Remarks};
use crate::{Error, Result};

/// An axis no longer than this, before or after the other two, is an image's channels.
const MAX_CHANNELS: usize = 4;
/// An oblong with a side shorter than this is a few channels over time, and no picture.
const MIN_SIDE: usize = 8;
/// A picture's rows and columns each span more than this share of its largest value, unless they
/// are all background.
const MIN_SPAN: f32 = 0.1;

impl Tensor {
    /// One row for each step along the first axis.
    pub(super) fn into_rows(self, request: &Request, remarks: &mut Remarks) -> Result<Raw> {
        let mut raw = self.into_shaped_rows(request)?;
        if let (Some(shape), Features::Floats(matrix)) = (raw.shape, &raw.features)
            && request.config.resize.is_none()
            && match request.schema {
                Some(_) => request.image().is_none(),
                None => !request.config.has_first_rules() && !are_pictures(matrix, shape),
            }
        {
            raw.shape = None;
            remarks.note("rows are taken for measurements, not pictures; see `data.scale`");
        }
        Ok(raw)
    }

    /// The test rows that go with `training`.
    pub(super) fn into_rows_like(self, training: &Raw, request: &Request) -> Result<Raw> {
        let raw = self.into_shaped_rows(request)?;
        Ok(Raw { shape: training.shape.and(raw.shape), ..raw })
    }

    fn into_shaped_rows(mut self, request: &Request) -> Result<Raw> {
        let (rows, width) = (self.shape[0], self.width());
        check_features(width)?;
        check_size(rows, width, "use fewer rows")?;
        // Channels that come first stay first unless pixels matter, so that a model takes its rows
        // as their owner flattens them.
        if matches!(self.shape[1..], [..=MAX_CHANNELS, _, last] if last > MAX_CHANNELS)
            && (request.config.resize.is_some() || request.image().is_some())
        {
            self.permute(&[0, 2, 3, 1]);
        }
        let shape = match self.shape[1..] {
            [height, width] => Some(Shape { height, width, channels: 1 }),
            [height, width, channels @ ..=MAX_CHANNELS] => Some(Shape { height, width, channels }),
            _ => None,
        };
        let features = match self.into_bytes() {
            Ok(values) => Features::Bytes(Matrix { values, width }),
            Err(tensor) => {
                let values: Vec<_> = tensor.numbers()?.map(|value| value as f32).collect();
                if let Some(index) = values.iter().position(|value| !value.is_finite()) {
                    let (row, column) = (index / width + 1, index % width + 1);
                    in_range(values[index].into())
                        .map_err(|error| error.at(format_args!("row {row}, column {column}")))?;
                }
                Features::Floats(Matrix { values, width })
            }
        };
        Ok(Raw { shape, ..Raw::new(rows, features, None) })
    }

    /// One target a row: a number, a text or a one-hot vector.
    pub(super) fn to_targets(&self) -> Result<Cells> {
        let width = self.width();
        if let Some(texts) = self.texts().filter(|_| width == 1) {
            return Ok(Cells::Names(
                texts.map(|text| (!text.is_empty()).then_some(text)).collect(),
            ));
        }
        let mut numbers = self.numbers()?;
        let target = |row: usize| {
            let values: Vec<_> = numbers.by_ref().take(width).collect();
            let hot = values.iter().position(|&value| value == 1.0);
            match (&values[..], hot) {
                (&[value], _) if value.is_nan() => Ok(value),
                (&[value], _) => {
                    in_range(value).map_err(|error| error.at(format_args!("row {}", row + 1)))
                }
                (_, Some(class)) if values.iter().filter(|&&value| value != 0.0).count() == 1 => {
                    Ok(class as f64)
                }
                _ => Err(Error::input(format_args!(
                    "targets of shape {:?} are neither one a row nor one-hot; are features and \
                     labels swapped?",
                    self.shape
                ))),
            }
        };
        Ok(Cells::Numbers((0..self.shape[0]).map(target).collect::<Result<_>>()?))
    }
}

/// Whether one scale suits all values, as it does pixels but not sensors with units of their own.
fn are_pictures(matrix: &Matrix<f32>, Shape { height, width, channels }: Shape) -> bool {
    if height != width && height.min(width) < MIN_SIDE {
        return false;
    }
    let widen = |(low, high): (f32, f32), (a, b): (f32, f32)| (low.min(a), high.max(b));
    let none = (f32::INFINITY, f32::NEG_INFINITY);
    let mut ranges = vec![none; matrix.width];
    for row in matrix.values.chunks(matrix.width) {
        ranges
            .iter_mut()
            .zip(row)
            .for_each(|(range, &value)| *range = widen(*range, (value, value)));
    }
    let (least, most) = ranges.iter().copied().fold(none, widen);
    let is_even = |(length, stride): (usize, usize)| {
        let mut slices = vec![none; length];
        for (index, &range) in ranges.iter().enumerate() {
            slices[index / stride % length] = widen(slices[index / stride % length], range);
        }
        slices.retain(|(low, high)| low < high);
        let has_background = slices.iter().all(|&(low, _)| low == least)
            || slices.iter().all(|&(_, high)| high == most);
        has_background || slices.iter().all(|(low, high)| high - low > MIN_SPAN * most.max(-least))
    };
    [(height, width * channels), (width, channels), (channels, 1)].into_iter().all(is_even)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::array::parse_npy;
    use crate::array::tests::npy;

    #[test]
    fn labels_may_be_text_or_one_hot() {
        let targets = |bytes| parse_npy(bytes).unwrap().to_targets();
        let wide: Vec<_> = "é\0ab".chars().flat_map(|mark| u32::from(mark).to_le_bytes()).collect();
        assert_eq!(targets(npy("<U2", false, &[2], &wide)).unwrap().coded().names, ["é", "ab"]);
        assert_eq!(
            targets(npy("|b1", false, &[2, 3], &[0, 0, 1, 1, 0, 0])).unwrap(),
            Cells::Numbers(vec![2.0, 0.0])
        );
        assert!(targets(npy("|b1", false, &[1, 3], &[1, 0, 1])).is_err());
    }
}
