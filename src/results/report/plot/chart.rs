//! Curves, marked points and bars on two axes, with the legend above them.

use super::axis::{Axis, Scale};
use super::color::pen;
use super::svg::{Anchor, GRID, INK, Svg, WIDTH, shortened, text_width};
use crate::results::output::evenly_spaced;

const FRAME_HEIGHT: f64 = 232.0;
pub(super) const BELOW_FRAME: f64 = 48.0;
pub(super) const RIGHT_OF_FRAME: f64 = 24.0;
const LEGEND_ROW: f64 = 18.0;
const LEGEND_SAMPLE: f64 = 26.0;
/// About one for each unit of the frame's width.
const MOST_POINTS: usize = 360;

/// A curve through so few points shows them, lest its straight parts pass for measurements.
const FEW_POINTS: usize = 12;

/// A value, and the range around it.
#[derive(Clone, Copy)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
    pub low: f64,
    pub high: f64,
}

impl From<(f64, f64)> for Point {
    fn from((x, y): (f64, f64)) -> Self {
        Self { x, y, low: y, high: y }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    /// A line, with the ranges as a band.
    Curve,
    /// Joined dots, with the ranges as whiskers.
    Marked,
    /// A dotted line in the color of the series before it.
    Bound,
    /// A thin black line to compare with.
    Reference,
    /// Bars, each from `x` to the next point's.
    Bars,
}

pub(crate) struct Series {
    /// Empty for a series that the legend leaves out.
    label: String,
    style: Style,
    points: Vec<Point>,
    /// Series of one color differ by their dashes. By default each gets the next color.
    color: Option<usize>,
}

impl Series {
    pub fn new<P: Copy + Into<Point>>(label: &str, style: Style, points: Vec<P>) -> Self {
        let points = evenly_spaced(&points, MOST_POINTS).map(|&point| point.into()).collect();
        Self { label: label.into(), style, points, color: None }
    }

    pub fn colored(self, color: Option<usize>) -> Self {
        Self { color, ..self }
    }
}

pub(crate) struct Chart {
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

/// The rectangle that holds the data.
pub(super) struct Frame {
    pub left: f64,
    pub right: f64,
    pub top: f64,
    pub bottom: f64,
}

impl Frame {
    pub fn x(&self, scale: &Scale, value: f64) -> f64 {
        self.left + scale.share(value) * (self.right - self.left)
    }

    fn y(&self, scale: &Scale, value: f64) -> f64 {
        self.bottom - scale.share(value) * (self.bottom - self.top)
    }

    pub fn draw_x_axis(&self, svg: &mut Svg, scale: &Scale, label: &str) {
        let &Self { left, right, top, bottom } = self;
        let major = || scale.ticks.iter().map(|tick| self.x(scale, tick.0));
        let minor = scale.minor.iter().map(|&value| (self.x(scale, value), 2.5));
        let ticks = major().map(|x| (x, 5.0)).chain(minor);
        svg.segments(major().map(|x| [(x, top), (x, bottom)]), GRID, 1.0);
        svg.segments(ticks.map(|(x, length)| [(x, bottom), (x, bottom + length)]), INK, 1.0);
        svg.segments([[(left, bottom), (right, bottom)]], INK, 1.0);
        for (x, (_, text)) in major().zip(&scale.ticks) {
            svg.text((x, bottom + 15.0), Anchor::Middle, text);
        }
        svg.text((left.midpoint(right), bottom + 35.0), Anchor::Middle, label);
    }

    fn draw_y_axis(&self, svg: &mut Svg, scale: &Scale, label: &str) {
        let &Self { left, right, top, bottom } = self;
        let major = || scale.ticks.iter().map(|tick| self.y(scale, tick.0));
        let minor = scale.minor.iter().map(|&value| (self.y(scale, value), 2.5));
        let ticks = major().map(|y| (y, 5.0)).chain(minor);
        svg.segments(
            major().filter(|&y| y < bottom - 1.0).map(|y| [(left, y), (right, y)]),
            GRID,
            1.0,
        );
        svg.segments(ticks.map(|(y, length)| [(left - length, y), (left, y)]), INK, 1.0);
        svg.segments([[(left, top), (left, bottom)]], INK, 1.0);
        for (y, (_, text)) in major().zip(&scale.ticks) {
            svg.text((left - 8.0, y), Anchor::End, text);
        }
        svg.upright_text((12.0, top.midpoint(bottom)), Anchor::Middle, label);
    }
}

impl Chart {
    /// `None` if there is no point to show.
    pub fn draw(mut self) -> Option<Svg> {
        let pens = self.pens();
        let points = || self.series.iter().flat_map(|series| &series.points);
        points().next()?;
        let x = self.x.fit(points().map(|point| point.x), true);
        let heights = points().filter(|point| x.shows(point.x));
        let y = self.y.fit(heights.flat_map(|point| [point.y, point.low, point.high]), false);
        for series in &mut self.series {
            series.points.retain(|point| x.shows(point.x) && y.shows(point.y));
        }

        let left = 36.0 + y.ticks.iter().map(|tick| text_width(&tick.1)).fold(14.0, f64::max);
        let legend = self.legend(left);
        let top = 14.0 + legend.iter().flatten().map(|entry| entry.0.1).fold(0.0, f64::max);
        // A legend of one row takes its room from the frame, so that plots side by side line up.
        let bottom = top.max(26.0) + FRAME_HEIGHT;
        let frame = Frame { left, right: WIDTH - RIGHT_OF_FRAME, top, bottom };
        let mut svg = Svg::new(WIDTH, bottom + BELOW_FRAME);
        frame.draw_x_axis(&mut svg, &x, &self.x.label);
        frame.draw_y_axis(&mut svg, &y, &self.y.label);

        let place = |at: f64, height: f64| (frame.x(&x, at), frame.y(&y, height));
        for (series, (color, _)) in self.series.iter().zip(&pens) {
            series.draw_ranges(&mut svg, &place, color);
        }
        for ((series, &(color, dashes)), entry) in self.series.iter().zip(&pens).zip(legend) {
            let line = series.points.iter().map(|point| place(point.x, point.y));
            if series.style != Style::Bars && !series.points.is_empty() {
                svg.curve(line.clone(), color, dashes);
            }
            if series.style == Style::Marked
                || series.style == Style::Curve && series.points.len() <= FEW_POINTS
            {
                for (at, point) in line.zip(&series.points) {
                    svg.disc(at, 3.8, color, &self.y.unit.show(point.y, 4));
                }
            }
            if let Some(((x, y), label)) = entry {
                svg.curve([(x, y), (x + LEGEND_SAMPLE - 5.0, y)], color, dashes);
                svg.text((x + LEGEND_SAMPLE, y), Anchor::Start, &label);
            }
        }
        Some(svg)
    }

    /// The color and dashes of each series. An empty series uses up its pen too, so that a case
    /// looks the same in every plot.
    fn pens(&self) -> Vec<(&'static str, &'static str)> {
        let bounded = self.series.iter().any(|series| series.style == Style::Bound);
        let (mut used, mut colors) = (0usize, Vec::new());
        let choose = |series: &Series| match series.style {
            Style::Reference => (INK, "1.5 3"),
            Style::Bound => (pen(used.saturating_sub(1)).0, "1.5 3"),
            Style::Curve | Style::Marked | Style::Bars => {
                used += 1;
                let (mut color, mut dashes) = pen(used - 1);
                if let Some(own) = series.color {
                    color = pen(own).0;
                    dashes = pen(own + colors.iter().filter(|&&other| other == own).count()).1;
                    colors.push(own);
                }
                (color, if bounded { "none" } else { dashes })
            }
        };
        self.series.iter().map(choose).collect()
    }

    /// The place and text of each series' entry, if it has one.
    fn legend(&self, left: f64) -> Vec<Option<((f64, f64), String)>> {
        let (mut x, mut y) = (left, 12.0);
        let entry = |series: &Series| {
            if series.label.is_empty()
                || series.points.is_empty() && series.style != Style::Reference
            {
                return None;
            }
            let label = shortened(&series.label, WIDTH - left - LEGEND_SAMPLE - 4.0);
            let width = LEGEND_SAMPLE + text_width(&label);
            if x > left && x + width > WIDTH {
                (x, y) = (left, y + LEGEND_ROW);
            }
            let place = (x, y);
            x += width + 14.0;
            Some((place, label))
        };
        self.series.iter().map(entry).collect()
    }
}

impl Series {
    fn draw_ranges(&self, svg: &mut Svg, place: &dyn Fn(f64, f64) -> (f64, f64), color: &str) {
        let ranged = || self.points.iter().filter(|point| point.low < point.high);
        match self.style {
            Style::Curve if ranged().next().is_some() => {
                let upper = self.points.iter().map(|point| place(point.x, point.high));
                let lower = self.points.iter().rev().map(|point| place(point.x, point.low));
                svg.area(upper.chain(lower), color, 0.16);
            }
            Style::Marked => {
                let whiskers = ranged().flat_map(|point| {
                    let ends = [place(point.x, point.low), place(point.x, point.high)];
                    let [a, b] = ends.map(|(x, y)| [(x - 3.0, y), (x + 3.0, y)]);
                    [ends, a, b]
                });
                svg.segments(whiskers, color, 1.0);
            }
            Style::Bars => {
                for pair in self.points.windows(2).filter(|pair| pair[0].y > 0.0) {
                    let (corner, foot) = (place(pair[0].x, pair[0].y), place(pair[1].x, 0.0));
                    // Even one node among a million shows.
                    let height = (foot.1 - corner.1).max(1.5);
                    let size = ((foot.0 - corner.0 - 1.0).max(1.0), height);
                    svg.rectangle((corner.0 + 0.5, foot.1 - height), size, color);
                }
            }
            _ => {}
        }
    }
}
