//! Resizes images by area averaging, the same way whichever format they came in.

use meshgrad_learning::schema::Shape;

use super::Request;
use crate::data::limits::{check_features, check_size};
use crate::data::raw::{Features, Matrix, Raw, Remarks};
use crate::{Error, Result};

/// The source pixels that one of `to` pixels covers, with the share that each has in it.
fn overlaps(pixel: usize, from: usize, to: usize) -> Vec<(usize, f32)> {
    let (start, end) = (pixel * from, (pixel + 1) * from);
    let share =
        |source: usize| (end.min((source + 1) * to) - start.max(source * to)) as f32 / from as f32;
    (start / to..end.div_ceil(to)).map(|source| (source, share(source))).collect()
}

/// Turns images of one shape into squares.
pub(super) struct Resizer {
    from: Shape,
    pub to: Shape,
    down: Vec<Vec<(usize, f32)>>,
    across: Vec<Vec<(usize, f32)>>,
}

impl Resizer {
    pub fn new(from: Shape, side: usize) -> Self {
        let axis = |length| (0..side).map(|pixel| overlaps(pixel, length, side)).collect();
        Self {
            from,
            to: Shape { height: side, width: side, ..from },
            down: axis(from.height),
            across: axis(from.width),
        }
    }

    /// Appends the resized form of each image in `pixels` to a new list, passing each value through
    /// `round`.
    pub fn apply<T: Copy + Into<f32>>(&self, pixels: &[T], round: impl Fn(f32) -> T) -> Vec<T> {
        let Shape { width, channels, .. } = self.from;
        let mut resized = Vec::with_capacity(pixels.len() / self.from.len() * self.to.len());
        let mut blend = vec![0.0; width * channels];
        for image in pixels.chunks(self.from.len()) {
            for sources in &self.down {
                blend.fill(0.0);
                for &(source, share) in sources {
                    let line = &image[source * width * channels..];
                    blend
                        .iter_mut()
                        .zip(line)
                        .for_each(|(sum, &value)| *sum += share * value.into());
                }
                for sources in &self.across {
                    let value = |channel| {
                        sources
                            .iter()
                            .map(|&(source, share)| share * blend[source * channels + channel])
                            .sum()
                    };
                    resized.extend((0..channels).map(value).map(&round));
                }
            }
        }
        resized
    }
}

pub(super) fn to_byte(value: f32) -> u8 {
    (value + 0.5) as u8
}

/// Resizes the rows if that is asked for, and checks that images suit the model.
pub(super) fn fit_images(raw: &mut Raw, request: &Request, remarks: &mut Remarks) -> Result<()> {
    let as_wide =
        |raw: &Raw| request.schema.is_some_and(|schema| schema.features() == raw.features.width());
    // Flat rows that already have the model's width were resized before they were saved.
    if let Some(side) = request.config.resize.filter(|_| raw.shape.is_some() || !as_wide(raw)) {
        resize_rows(raw, side)?;
    }
    let size = |shape: Shape| format!("{} x {} x {}", shape.height, shape.width, shape.channels);
    match (raw.shape.filter(|_| as_wide(raw)), request.image()) {
        (Some(found), Some(wanted)) if found != wanted => Err(Error::input(format_args!(
            "the rows are {}, but the training rows are {} (height, width and channels)",
            size(found),
            size(wanted)
        ))),
        (Some(Shape { channels: 2.., .. }), None) => {
            remarks.warn(
                "the channels of each pixel lie together here, but the model took its rows flat or \
                 with channels first; give the values in the order of the training rows",
            );
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Flat rows count as square grey images if their width allows it.
fn resize_rows(raw: &mut Raw, side: usize) -> Result<()> {
    let refusal =
        || Error::config("`data.resize` applies to images, but these rows are not; remove it");
    let (flat, root) = (raw.features.width(), raw.features.width().isqrt());
    let square = (root * root == flat && flat > 0).then_some(Shape {
        height: root,
        width: root,
        channels: 1,
    });
    let resizer = Resizer::new(raw.shape.or(square).ok_or_else(refusal)?, side);
    let width = resizer.to.len();
    check_features(width)?;
    check_size(raw.rows, width, "lower `data.resize`")?;
    match &mut raw.features {
        Features::Sparse(_) | Features::Table { .. } => return Err(refusal()),
        _ if resizer.from == resizer.to => {}
        Features::Bytes(matrix) => {
            *matrix = Matrix { values: resizer.apply(&matrix.values, to_byte), width }
        }
        Features::Floats(matrix) => {
            *matrix = Matrix { values: resizer.apply(&matrix.values, |value| value), width }
        }
    }
    raw.shape = Some(resizer.to);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pixel_is_the_mean_of_the_area_that_it_covers() {
        let resize = |height, width, channels, side, pixels: &[u8]| {
            Resizer::new(Shape { height, width, channels }, side).apply(pixels, to_byte)
        };
        assert_eq!(resize(1, 3, 1, 2, &[0, 90, 180]), [30, 150, 30, 150]);
        assert_eq!(resize(2, 2, 2, 1, &[0, 255, 4, 255, 8, 255, 12, 255]), [6, 255]);
        assert_eq!(resize(1, 1, 1, 2, &[7, 9]), [7, 7, 7, 7, 9, 9, 9, 9]);
    }
}
