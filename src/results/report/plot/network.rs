//! A graph drawn with a color for each node's value.

use super::axis::Axis;
use super::color::{KEY_HEIGHT, VIRIDIS};
use super::svg::{Anchor, FONT_SIZE, INK, Svg, WIDTH, shortened, text_width};

/// The part of the drawing that the graph may fill.
const HEIGHT: f64 = 400.0;
const MARGIN: f64 = 24.0;
/// With more nodes, few names would find room. Every node shows its name under the pointer.
const LABELLED_NODES: usize = 64;
const LABEL_SIZE: f64 = 10.0;
const WIDEST_LABEL: f64 = 110.0;
/// Enough for a pile of nodes on one spot to spread out.
const SEPARATION_ROUNDS: usize = 60;

pub(crate) struct Dot {
    /// In the unit square, with y upward.
    pub position: [f32; 2],
    pub name: String,
    /// A node without one is grey.
    pub value: Option<f64>,
}

/// A rectangle that a node or a label takes up.
#[derive(Clone, Copy)]
struct Area {
    center: (f64, f64),
    half: (f64, f64),
}

impl Area {
    fn overlaps(&self, other: &Self) -> bool {
        (self.center.0 - other.center.0).abs() < self.half.0 + other.half.0
            && (self.center.1 - other.center.1).abs() < self.half.1 + other.half.1
    }
}

/// `None` if no node has a value.
pub(crate) fn network(dots: &[Dot], edges: &[(u32, u32)], axis: &Axis) -> Option<Svg> {
    dots.iter().find_map(|dot| dot.value)?;
    let scale = axis.fit(dots.iter().filter_map(|dot| dot.value), false);
    let labelled = dots.len() <= LABELLED_NODES;
    let roomy = (62.0 / (dots.len() as f64).sqrt()).clamp(3.0, 14.0);
    // Names go inside their nodes only if all do, and nodes without one can be smaller.
    let inside = labelled && dots.iter().all(|dot| label_width(&dot.name) <= 2.0 * roomy - 2.0);
    let radius = if inside { roomy } else { roomy.min(7.0) };
    let places = places(dots, radius);

    let mut svg = Svg::new(WIDTH, HEIGHT + KEY_HEIGHT + 4.0);
    let lines = edges.iter().map(|&(a, b)| [places[a as usize], places[b as usize]]);
    // The more edges, the thinner, or they would merge into one blot.
    let width = (12.0 / (edges.len() as f64).sqrt()).clamp(0.25, 1.2);
    svg.segments(lines, "#57606a", (width * 100.0).round() / 100.0);
    let share = |dot: &Dot| dot.value.map(|value| scale.share(value));
    for (dot, &place) in dots.iter().zip(&places) {
        let color = share(dot).map_or("#d0d7de".into(), |share| VIRIDIS.at(share));
        let value = dot.value.map_or("none".into(), |value| axis.unit.show(value, 3));
        svg.disc(place, radius, &color, &format!("{}: {value}", dot.name));
    }

    // Where room is short, the nodes with the largest values get it.
    let mut order: Vec<_> = dots.iter().zip(&places).filter(|_| labelled).collect();
    order.sort_by(|a, b| share(b.0).unwrap_or(0.0).total_cmp(&share(a.0).unwrap_or(0.0)));
    let mut taken: Vec<_> =
        places.iter().map(|&center| Area { center, half: (radius, radius) }).collect();
    for (dot, &place) in order {
        let name = shortened(&dot.name, WIDEST_LABEL);
        let (place, ink) = if inside {
            let dark = share(dot).is_some_and(|share| share < 0.6);
            (place, format!("fill=\"{}\"", if dark { "#fff" } else { INK }))
        } else if let Some(area) = room_beside(place, radius, &name, &taken) {
            taken.push(area);
            let halo = "stroke=\"#fff\" stroke-width=\"3\" stroke-linejoin=\"round\"";
            (area.center, format!("{halo} paint-order=\"stroke\""))
        } else {
            continue;
        };
        let style = format!("font-size=\"{LABEL_SIZE}\" pointer-events=\"none\" {ink}");
        svg.styled_text((place.0, place.1 - 0.8), Anchor::Middle, &style, &name);
    }
    VIRIDIS.draw_key(&mut svg, (WIDTH / 2.0, HEIGHT + 4.0), scale, &axis.label);
    Some(svg)
}

fn label_width(name: &str) -> f64 {
    text_width(name) * LABEL_SIZE / FONT_SIZE
}

/// The nodes' centers, pushed apart where they would cover each other.
fn places(dots: &[Dot], radius: f64) -> Vec<(f64, f64)> {
    let side = HEIGHT - 2.0 * MARGIN;
    let place = |dot: &Dot| {
        let [x, y] = dot.position.map(f64::from);
        (WIDTH / 2.0 + (x - 0.5) * side, MARGIN + (1.0 - y) * side)
    };
    let mut places: Vec<_> = dots.iter().map(place).collect();
    // The gap leaves a piece of each edge in sight.
    let least = 2.0 * radius + (0.8 * radius).min(8.0);
    for _ in 0..SEPARATION_ROUNDS {
        let mut moved = false;
        for (a, b) in (0..dots.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let (dx, dy) = (places[a].0 - places[b].0, places[a].1 - places[b].1);
            let distance = (dx * dx + dy * dy).sqrt();
            if distance < least - 0.5 {
                let (y, x) = if distance > 0.0 {
                    (dy / distance, dx / distance)
                } else {
                    (a as f64).sin_cos()
                };
                for (node, push) in [(a, least - distance), (b, distance - least)] {
                    let (from_x, from_y) = places[node];
                    places[node] = (
                        (from_x + x * push / 2.0).clamp(radius, WIDTH - radius),
                        (from_y + y * push / 2.0).clamp(radius, HEIGHT - radius),
                    );
                }
                moved = true;
            }
        }
        if !moved {
            break;
        }
    }
    places
}

/// A place for a name next to its node, within the drawing and clear of all that is `taken`.
fn room_beside((x, y): (f64, f64), radius: f64, name: &str, taken: &[Area]) -> Option<Area> {
    let half = (label_width(name) / 2.0 + 1.0, LABEL_SIZE / 2.0 + 0.5);
    let (across, down) = (radius + half.0 + 1.0, radius + half.1 + 0.5);
    let aside = (half.0 - radius).max(0.0);
    let offsets = [
        (0.0, down),
        (0.0, -down),
        (across, 0.0),
        (-across, 0.0),
        (aside, down),
        (-aside, down),
        (aside, -down),
        (-aside, -down),
    ];
    offsets.into_iter().map(|(dx, dy)| Area { center: (x + dx, y + dy), half }).find(|area| {
        (half.0..WIDTH - half.0).contains(&area.center.0)
            && (half.1..HEIGHT - half.1).contains(&area.center.1)
            && !taken.iter().any(|other| area.overlaps(other))
    })
}
