//! The use of an IDX or NumPy array as features or targets.

use super::number::in_range;
use crate::input::array::Tensor;
use crate::input::data::limits::{check_features, check_size};
use crate::input::data::raw::{Cells, Features, Matrix, Raw};
use crate::input::data::schema::Shape;
use crate::{Error, Result};

/// A last axis no longer than this is an image's channels.
const MAX_CHANNELS: usize = 4;

impl Tensor {
    /// One row for each step along the first axis.
    pub(super) fn into_rows(self) -> Result<Raw> {
        let (rows, width) = (self.shape[0], self.width());
        check_features(width)?;
        check_size(rows, width, "use fewer rows")?;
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
                    in_range(values[index].into()).map_err(|error| {
                        error.at(format_args!(
                            "row {}, column {}",
                            index / width + 1,
                            index % width + 1
                        ))
                    })?;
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
