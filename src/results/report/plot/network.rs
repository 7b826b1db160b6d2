//! A graph drawn with a color for each node's value.

use super::axis::Axis;
use super::color::{KEY_HEIGHT, VIRIDIS};
use super::svg::{Anchor, INK, MUTED, Svg, WIDTH, shortened, text_width};

const HEIGHT: f64 = 380.0;
const MARGIN: f64 = 26.0;
/// With more nodes, names would cover each other.
const LABELLED_NODES: usize = 40;

pub(crate) struct Dot {
    /// In the unit square, with y upward.
    pub position: [f32; 2],
    pub name: String,
    /// A node without one is grey.
    pub value: Option<f64>,
}

/// `None` if no node has a value.
pub(crate) fn network(dots: &[Dot], edges: &[(u32, u32)], axis: &Axis) -> Option<Svg> {
    dots.iter().find_map(|dot| dot.value)?;
    let scale = axis.fit(dots.iter().filter_map(|dot| dot.value), false);
    let side = HEIGHT - KEY_HEIGHT - 2.0 * MARGIN;
    let place = |node: usize| {
        let [x, y] = dots[node].position.map(f64::from);
        (WIDTH / 2.0 + (x - 0.5) * side, MARGIN - 6.0 + (1.0 - y) * side)
    };
    let mut svg = Svg::new(WIDTH, HEIGHT);
    let lines = edges.iter().map(|&(a, b)| [place(a as usize), place(b as usize)]);
    svg.segments(lines, MUTED, if edges.len() > 300 { 0.3 } else { 0.8 });

    let radius = (56.0 / (dots.len() as f64).sqrt()).clamp(3.0, 14.0);
    for (node, dot) in dots.iter().enumerate() {
        let share = dot.value.map(|value| scale.share(value));
        let color = share.map_or("#d0d7de".into(), |share| VIRIDIS.at(share));
        let value = dot.value.map_or("none".into(), |value| axis.unit.show(value, 3));
        svg.disc(place(node), radius, &color, &format!("{}: {value}", dot.name));
    }
    for (node, dot) in dots.iter().enumerate().filter(|_| dots.len() <= LABELLED_NODES) {
        let (x, y) = place(node);
        let inside = text_width(&dot.name) < 2.0 * radius;
        let dark = inside && dot.value.is_some_and(|value| scale.share(value) < 0.6);
        let halo =
            if inside { "" } else { "stroke=\"#fff\" stroke-width=\"2\" paint-order=\"stroke\"" };
        let fill = if dark { "#fff" } else { INK };
        let style = format!("font-size=\"10\" fill=\"{fill}\" pointer-events=\"none\" {halo}");
        let y = if inside { y - 0.8 } else { y + radius + 5.0 };
        svg.styled_text((x, y), Anchor::Middle, &style, &shortened(&dot.name, 100.0));
    }
    VIRIDIS.draw_key(&mut svg, (WIDTH / 2.0, HEIGHT - KEY_HEIGHT), &scale, &axis.label);
    Some(svg)
}
