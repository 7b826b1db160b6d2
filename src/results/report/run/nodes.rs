//! The nodes of a run: drawn as a graph while that is legible, and else summarized.

use meshgrad_base::notation::{Unit, count};
use meshgrad_graph::Graph;

use crate::results::output::RunFiles;
use crate::results::report::page::{Figure, Page};
use crate::results::report::plot::{Axis, Chart, Dot, Series, Style, network};
use crate::{NodeMetrics, NodeState};

/// Beyond either of these, a drawing is a blot.
const DRAWN_NODES: usize = 500;
const DRAWN_EDGES: usize = 5_000;
/// How far a flat layout is pulled apart to fill its picture.
const MOST_STRETCH: f32 = 1.4;
/// Nodes that get a row each.
const LISTED_NODES: usize = 100;
const MOST_BINS: usize = 30;

/// One figure of a node.
#[derive(Clone, Copy)]
pub(super) struct Column {
    slug: &'static str,
    label: &'static str,
    unit: Unit,
    read: fn(&NodeMetrics) -> Option<f64>,
}

const fn column(
    slug: &'static str,
    label: &'static str,
    unit: Unit,
    read: fn(&NodeMetrics) -> Option<f64>,
) -> Column {
    Column { slug, label, unit, read }
}

const DEGREE: Column = column("degree", "Degree", Unit::Plain, |node| Some(node.degree.into()));
pub(super) const ROWS: Column = column("rows", "Rows", Unit::Plain, |node| Some(node.rows as f64));
const STEPS: Column =
    column("steps", "Gradient steps", Unit::Plain, |node| Some(node.gradient_steps as f64));
const AVERAGES: Column =
    column("averages", "Averages led", Unit::Plain, |node| Some(node.averages as f64));
pub(super) const CONFLICTS: Column =
    column("conflicts", "Conflicts", Unit::Plain, |node| Some(node.conflicts as f64));
const BYTES: Column = column("bytes", "Bytes sent", Unit::Bytes, |node| Some(node.bytes as f64));
const WAIT: Column = column("lock-wait", "Mean lock wait", Unit::Seconds, |node| node.lock_wait);
const DISTANCE: Column =
    column("distance", "Distance from the mean model", Unit::Plain, |node| node.distance);
const ERROR: Column =
    column("error", "Test error of own model", Unit::Exact, |node| node.test_error);
const OWN_ERROR: Column =
    column("own-error", "Error on own test rows", Unit::Plain, |node| node.own_test_error);

const SUSPICION: Column = column("suspicion", "Suspicion", Unit::Plain, |node| node.suspicion);
const EPSILON: Column = column("epsilon", "Epsilon spent", Unit::Plain, |node| node.epsilon);

impl Column {
    fn of(self, node: &NodeMetrics) -> Option<f64> {
        (self.read)(node).filter(|value| value.is_finite())
    }

    /// The values of the nodes that are still in the network, ascending.
    fn sorted(self, run: &RunFiles) -> Vec<f64> {
        let mut values: Vec<_> = present(run).filter_map(|node| self.of(node)).collect();
        values.sort_unstable_by(f64::total_cmp);
        values
    }

    fn axis(self) -> Axis {
        Axis::new(self.label, self.unit)
    }
}

fn present(run: &RunFiles) -> impl Iterator<Item = &NodeMetrics> {
    run.nodes.iter().filter(|node| node.state != NodeState::Left)
}

pub(super) fn section(page: &mut Page, run: &RunFiles) {
    let members: Vec<_> = present(run).collect();
    if run.nodes.len() < 2 {
        return;
    }
    let drawn = members.len() <= DRAWN_NODES && run.summary.edges <= DRAWN_EDGES;
    let mut lead = match drawn {
        true => "The graph at the end of the run. A grey node has no value.".to_owned(),
        false => "The graph is too large to draw, so its nodes are summarized.".to_owned(),
    };
    for (state, what) in [(NodeState::Down, "Down at the end"), (NodeState::Left, "Left")] {
        match run.nodes.iter().filter(|node| node.state == state).count() {
            0 => {}
            nodes => lead += &format!(" {what}: {} of the nodes.", count(nodes)),
        }
    }
    page.section("Nodes", &lead);
    match drawn {
        true => page.figures(drawings(run, &members)),
        false => page.figures(
            [SUSPICION, OWN_ERROR, DISTANCE, WAIT, STEPS, DEGREE].map(|of| histogram(run, of)),
        ),
    }

    let columns = [
        DEGREE, ROWS, STEPS, AVERAGES, CONFLICTS, BYTES, WAIT, DISTANCE, ERROR, OWN_ERROR,
        SUSPICION, EPSILON,
    ];
    let mut columns: Vec<_> = columns.map(|column| (column, column.sorted(run))).into();
    columns.retain(|(_, values)| values.last().is_some_and(|&most| most > 0.0));
    let header = |first| [first].into_iter().chain(columns.iter().map(|column| column.0.label));
    let ranks = [("Least", 0.0), ("Median", 0.5), ("Greatest", 1.0)].map(|(label, share)| {
        let cells = columns.iter().map(|(column, values)| {
            let place = (values.len() - 1) as f64 * share;
            let value = values[place.floor() as usize].midpoint(values[place.ceil() as usize]);
            column.unit.show(value, 3)
        });
        [label.to_owned()].into_iter().chain(cells).collect()
    });
    page.table(&header("Over the nodes").collect::<Vec<_>>(), ranks);
    if run.nodes.len() <= LISTED_NODES {
        let rows = run.nodes.iter().map(|node| {
            let state = match node.state {
                NodeState::Up => "",
                NodeState::Down => " (down)",
                NodeState::Left => " (left)",
            };
            let cells = columns.iter().map(|(column, _)| {
                column.of(node).map_or("–".into(), |value| column.unit.show(value, 3))
            });
            [run.name(node.node) + state].into_iter().chain(cells).collect()
        });
        page.folded("Each node", |page| page.table(&header("Node").collect::<Vec<_>>(), rows));
    }
}

fn drawings(run: &RunFiles, members: &[&NodeMetrics]) -> Vec<Option<Figure>> {
    let index = |id: u32| members.binary_search_by_key(&id, |node| node.node).ok();
    let edges = run.edges.iter().filter_map(|&(a, b)| Some((index(a)? as u32, index(b)? as u32)));
    let edges: Vec<_> = edges.collect();
    let mut graph = Graph::from_edges(members.len(), edges.iter().copied());
    if let Some(given) = members.iter().map(|node| run.position(node.node)).collect() {
        graph = graph.with_positions(given);
    }
    let mut positions =
        if members.is_empty() { Vec::new() } else { meshgrad_graph::layout(&graph, 0) };
    // Given positions, as on a map, keep their proportions.
    for axis in (0..2).filter(|_| graph.positions().is_none()) {
        let reach = positions.iter().map(|point| (point[axis] - 0.5).abs()).fold(0.0, f32::max);
        let stretch = (0.5 / reach).min(MOST_STRETCH);
        positions.iter_mut().for_each(|point| point[axis] = 0.5 + (point[axis] - 0.5) * stretch);
    }
    let drawing = |column: Column| {
        let dot = |(node, &position): (&&NodeMetrics, _)| Dot {
            position,
            name: run.name(node.node),
            value: column.of(node),
        };
        let dots: Vec<_> = members.iter().zip(&positions).map(dot).collect();
        let svg = network(&dots, &edges, &column.axis());
        Figure::new(&format!("graph-{}", column.slug), column.label, svg)
    };
    let known = |column: &Column| members.iter().any(|node| column.of(node).is_some());
    let first = [OWN_ERROR, ERROR].into_iter().find(known).unwrap_or(STEPS);
    Some(SUSPICION).filter(known).into_iter().chain([first, DISTANCE, WAIT]).map(drawing).collect()
}

/// How many nodes have each value of `column`; `None` if all have the same.
pub(super) fn histogram(run: &RunFiles, column: Column) -> Option<Figure> {
    let values = column.sorted(run);
    let (mut low, high) = (*values.first()?, *values.last()?);
    if low == high {
        return None;
    }
    let bins = (2 * values.len().isqrt()).min(MOST_BINS);
    let mut width = (high - low) / bins as f64 * (1.0 + 1e-9);
    let mut x = column.axis();
    if values.iter().all(|value| value.fract() == 0.0) {
        // Bins must hold equally many whole numbers, or their heights would mislead.
        (low, width, x) = (low - 0.5, width.ceil(), x.whole());
    }
    let below = |edge: f64| values.partition_point(|&value| value < edge) as f64;
    let edges = (0..=((high - low) / width) as usize + 1).map(|bin| low + bin as f64 * width);
    let edges: Vec<_> = edges.chain([f64::INFINITY]).collect();
    let bars = edges.windows(2).map(|bin| (bin[0], below(bin[1]) - below(bin[0])));
    let series = vec![Series::new("", Style::Bars, bars.collect())];
    let chart = Chart { x, y: Axis::new("Nodes", Unit::Plain).whole().zeroed(), series };
    let caption = format!("Nodes by {}", column.label.to_lowercase());
    Figure::new(&format!("nodes-by-{}", column.slug), &caption, chart.draw())
}
