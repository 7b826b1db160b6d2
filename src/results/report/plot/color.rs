//! Colors that stay apart for color-blind readers and in grey print.

use super::axis::Scale;
use super::svg::{Anchor, INK, Svg};

/// The palette of Okabe and Ito, without its yellow, which is faint on white.
const LINE_COLORS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
/// Their count is coprime to that of the colors, so that pairs repeat late.
const DASHES: [&str; 4] = ["none", "7 3", "2 2.5", "9 3 2 3"];

/// Evenly spaced colors of a sequential map, whose lightness changes in one direction only.
pub(super) struct Ramp(&'static [[u8; 3]]);

pub(super) const VIRIDIS: Ramp =
    Ramp(&[[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]]);
pub(super) const BLUES: Ramp =
    Ramp(&[[247, 251, 255], [198, 219, 239], [107, 174, 214], [33, 113, 181], [8, 48, 107]]);

/// The room that [`Ramp::draw_key`] takes.
pub(super) const KEY_HEIGHT: f64 = 58.0;
const KEY_SHADES: usize = 48;

/// The color and the dashes of the series at `index`.
pub(super) fn pen(index: usize) -> (&'static str, &'static str) {
    (LINE_COLORS[index % LINE_COLORS.len()], DASHES[index % DASHES.len()])
}

impl Ramp {
    /// The color at `share` of the way.
    pub fn at(&self, share: f64) -> String {
        let place = share.clamp(0.0, 1.0) * (self.0.len() - 1) as f64;
        let below = (place as usize).min(self.0.len() - 2);
        let [red, green, blue] = [0, 1, 2].map(|channel| {
            let [from, to] = [below, below + 1].map(|stop| f64::from(self.0[stop][channel]));
            (from + (to - from) * (place - below as f64)).round() as u8
        });
        format!("#{red:02x}{green:02x}{blue:02x}")
    }

    /// A bar of all colors, with ticks and a label below it.
    pub fn draw_key(
        &self,
        svg: &mut Svg,
        (center, top): (f64, f64),
        mut scale: Scale,
        label: &str,
    ) {
        let (left, width) = (center - 150.0, 300.0);
        for shade in 0..KEY_SHADES {
            // Each shade runs to the end, under the next, so that no seams show.
            let share = shade as f64 / KEY_SHADES as f64;
            let size = (width * (1.0 - share), 10.0);
            svg.rectangle((left + share * width, top), size, &self.at(share));
        }
        scale.thin_ticks(width);
        for (value, text) in &scale.ticks {
            let x = left + scale.share(*value) * width;
            svg.segments([[(x, top + 10.0), (x, top + 14.0)]], INK, 1.0);
            svg.text((x, top + 24.0), Anchor::Middle, text);
        }
        svg.text((center, top + 44.0), Anchor::Middle, label);
    }
}
