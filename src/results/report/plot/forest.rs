//! A forest plot: an estimate and its interval for each term.

use super::axis::Axis;
use super::chart::{BELOW_FRAME, Frame};
use super::color::pen;
use super::svg::{Anchor, INK, Svg, WIDTH, shortened, text_width};

const ROW_HEIGHT: f64 = 20.0;
const WIDEST_LABEL: f64 = 180.0;

pub(crate) struct Interval {
    pub label: String,
    pub estimate: f64,
    pub low: f64,
    pub high: f64,
}

/// The first on top, beside a line at the value that means no effect. `None` if there is none.
pub(crate) fn forest(intervals: &[Interval], no_effect: f64, axis: &Axis) -> Option<Svg> {
    intervals.first()?;
    let labels: Vec<_> = intervals.iter().map(|row| shortened(&row.label, WIDEST_LABEL)).collect();
    let frame = Frame {
        left: 1.1 * labels.iter().map(|label| text_width(label)).fold(0.0, f64::max) + 14.0,
        right: WIDTH - 18.0,
        top: 8.0,
        bottom: 12.0 + ROW_HEIGHT * intervals.len() as f64,
    };
    let ends: Vec<_> = intervals.iter().flat_map(|row| [row.low, row.high, no_effect]).collect();
    let mut scale = axis.fit(ends.iter().copied(), false);
    scale.thin_ticks(frame.right - frame.left);
    let mut svg = Svg::new(WIDTH, frame.bottom + BELOW_FRAME);
    frame.draw_x_axis(&mut svg, &scale, &axis.label);
    let x = |value: f64| frame.x(&scale, value);
    svg.segments([[(x(no_effect), frame.top), (x(no_effect), frame.bottom)]], INK, 1.0);
    for (at, (row, label)) in intervals.iter().zip(&labels).enumerate() {
        let y = frame.top + ROW_HEIGHT * (at as f64 + 0.5);
        let [estimate, low, high] =
            [row.estimate, row.low, row.high].map(|value| axis.unit.show(value, 3));
        svg.segments([[(x(row.low), y), (x(row.high), y)]], pen(0).0, 2.0);
        svg.disc((x(row.estimate), y), 3.5, pen(0).0, &format!("{estimate} ({low} to {high})"));
        svg.text((frame.left - 8.0, y), Anchor::End, label);
    }
    Some(svg)
}
