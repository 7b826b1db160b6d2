//! One image file, decoded as a viewer shows it and at its full depth.

use std::io::Cursor;

use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageReader, Limits};
use meshgrad_learning::schema::Shape;

use crate::data::DataConfig;
use crate::data::read::resize::{Resizer, to_byte};

/// Room to decode a photograph of 60 megapixels.
const MAX_DECODED_BYTES: u64 = 256 << 20;
/// A 16-bit value over this is on the scale of an 8-bit one, so that the two can be mixed.
const DEEP_STEP: f32 = 257.0;

pub(super) struct Picture {
    pub path: String,
    pub shape: Shape,
    pub pixels: Pixels,
}

/// From 0 to 255.
pub(super) enum Pixels {
    Bytes(Vec<u8>),
    /// From 16 bits a channel.
    Deep(Vec<f32>),
}

impl Picture {
    /// Grey unless some pixel has color. What is transparent shows white.
    pub fn decode(path: &str, bytes: &[u8], config: &DataConfig) -> Option<Self> {
        let (mut image, orientation) = stored(bytes)?;
        if config.has_first_rules() {
            image = image.into_rgba8().into();
        } else {
            image.apply_orientation(orientation);
        }
        let (height, width) = (image.height() as usize, image.width() as usize);
        let color = image.color();
        let (channels, pixels) = match image {
            _ if height == 0 || width == 0 => return None,
            DynamicImage::ImageLuma8(grey) => (1, Pixels::Bytes(grey.into_raw())),
            image if color.bytes_per_pixel() == color.channel_count() => {
                let (channels, values) = flatten(&image.into_rgba8(), |value, alpha| {
                    255 - to_byte(f32::from(255 - value) * f32::from(alpha) / 255.0)
                });
                (channels, Pixels::Bytes(values))
            }
            image => {
                let (channels, values) = flatten(&image.into_rgba16(), |value, alpha| {
                    let opacity = f32::from(alpha) / f32::from(u16::MAX);
                    f32::from(value) / DEEP_STEP * opacity + 255.0 * (1.0 - opacity)
                });
                (channels, Pixels::Deep(values))
            }
        };
        let shape = Shape { height, width, channels };
        let (shape, pixels) = match (config.resize.map(|side| Resizer::new(shape, side)), pixels) {
            (None, pixels) => (shape, pixels),
            (Some(resizer), Pixels::Bytes(values)) => {
                (resizer.to, Pixels::Bytes(resizer.apply(&values, to_byte)))
            }
            (Some(resizer), Pixels::Deep(values)) => {
                (resizer.to, Pixels::Deep(resizer.apply(&values, |value| value)))
            }
        };
        Some(Self { path: path.to_owned(), shape, pixels })
    }

    /// The folder that is `depth` below the top on the way to this file.
    pub fn folder(&self, depth: usize) -> Option<&str> {
        self.path.rsplit_once('/')?.0.split('/').nth(depth)
    }

    /// Appends the pixels, in grey or in color.
    pub fn append<T>(&self, channels: usize, values: &mut Vec<T>, round: impl Fn(f32) -> T) {
        let value = |index: usize| match &self.pixels {
            Pixels::Bytes(values) => f32::from(values[index]),
            Pixels::Deep(values) => values[index],
        };
        // Brightness by the weights of ITU-R BT.601.
        let luma = |pixel: usize| {
            (0..3).map(|channel| value(3 * pixel + channel) * [0.299, 0.587, 0.114][channel]).sum()
        };
        let all = 0..Shape { channels, ..self.shape }.len();
        match (self.shape.channels, channels) {
            (1, 3) => values.extend(all.map(|index| round(value(index / 3)))),
            (3, 1) => values.extend(all.map(|pixel| round(luma(pixel)))),
            _ => values.extend(all.map(|index| round(value(index)))),
        }
    }
}

/// Cameras store a photograph as the sensor saw it, with an Exif tag that says how to turn it.
fn stored(bytes: &[u8]) -> Option<(DynamicImage, Orientation)> {
    let mut reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format().ok()?;
    let mut limits = Limits::default();
    limits.max_alloc = Some(MAX_DECODED_BYTES);
    reader.limits(limits);
    let mut decoder =
        reader.into_decoder().ok().filter(|decoder| decoder.total_bytes() <= MAX_DECODED_BYTES)?;
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    Some((DynamicImage::from_decoder(decoder).ok()?, orientation))
}

/// The number of channels that red, green, blue and alpha values need, and the values of those.
fn flatten<T: Copy + PartialEq, U>(rgba: &[T], on_white: impl Fn(T, T) -> U) -> (usize, Vec<U>) {
    let pixels = rgba.as_chunks::<4>().0;
    let channels = if pixels.iter().any(|[red, green, blue, _]| red != green || green != blue) {
        3
    } else {
        1
    };
    let on_white = &on_white;
    let values = pixels
        .iter()
        .flat_map(|pixel| pixel[..channels].iter().map(move |&value| on_white(value, pixel[3])));
    (channels, values.collect())
}
