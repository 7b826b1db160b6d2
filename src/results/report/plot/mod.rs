//! Plots as SVG. Sizes suit one column of a paper, where the text comes out at about 8 points.

mod axis;
mod bars;
mod chart;
mod color;
mod forest;
mod heatmap;
mod network;
mod svg;

pub(crate) use axis::Axis;
pub(crate) use bars::bars;
pub(crate) use chart::{Chart, Point, Series, Style};
pub(crate) use forest::{Interval, forest};
pub(crate) use heatmap::{Cell, heatmap};
pub(crate) use network::{Dot, network};
pub(crate) use svg::{Svg, escape};
