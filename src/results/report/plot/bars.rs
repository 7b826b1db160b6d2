//! Horizontal bars, each with a name and its value in writing.

use super::axis::Axis;
use super::chart::{BELOW_FRAME, Frame};
use super::color::pen;
use super::svg::{Anchor, INK, Svg, WIDTH, shortened, text_width};

const ROW_HEIGHT: f64 = 18.0;
const WIDEST_LABEL: f64 = 180.0;

/// Bars from zero, the first on top. `None` if there is none.
pub(crate) fn bars(entries: &[(String, f64)], axis: &Axis) -> Option<Svg> {
    entries.first()?;
    let labels: Vec<_> = entries.iter().map(|entry| shortened(&entry.0, WIDEST_LABEL)).collect();
    let values: Vec<_> = entries.iter().map(|entry| axis.unit.show(entry.1, 3)).collect();
    let widest = |texts: &[String]| texts.iter().map(|text| text_width(text)).fold(0.0, f64::max);
    let frame = Frame {
        // The reader's font may be wider than the estimate.
        left: 1.1 * widest(&labels) + 14.0,
        right: WIDTH - widest(&values) - 18.0,
        top: 8.0,
        bottom: 12.0 + ROW_HEIGHT * entries.len() as f64,
    };
    let mut scale = axis.clone().zeroed().fit(entries.iter().map(|entry| entry.1), false);
    scale.thin_ticks(frame.right - frame.left);
    let mut svg = Svg::new(WIDTH, frame.bottom + BELOW_FRAME);
    frame.draw_x_axis(&mut svg, &scale, &axis.label);
    let zero = frame.x(&scale, 0.0);
    for (row, &(_, value)) in entries.iter().enumerate() {
        let (end, y) = (frame.x(&scale, value), frame.top + ROW_HEIGHT * (row as f64 + 0.5));
        let color = pen(usize::from(value < 0.0)).0;
        svg.rectangle((zero.min(end), y - 6.0), ((end - zero).abs(), 12.0), color);
        svg.text((frame.left - 8.0, y), Anchor::End, &labels[row]);
        svg.text((WIDTH - 6.0, y), Anchor::End, &values[row]);
    }
    svg.segments([[(zero, frame.top), (zero, frame.bottom)]], INK, 1.0);
    Some(svg)
}
