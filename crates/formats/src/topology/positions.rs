//! Tables of node positions. Nodes within the radius of each other are neighbors.

use std::collections::HashMap;
use std::f64::consts::FRAC_PI_2;

use meshgrad_base::notation::counted;
use meshgrad_graph::draft::require_node_limit;
use meshgrad_graph::geometric::pairs_within;
use meshgrad_graph::{Built, Graph, GraphFormat};

use super::rows::{MAX_TITLE_ROWS, Row, Rows};
use super::{Fault, Format, Input, Parsed, is_fraction, quoted, real};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::Positions, name: "positions", recognize, parse };

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Words and units that pad the name of an axis, as in `x_location` and `pos_x (m)`.
const FILLERS: [&str; 14] = [
    "position",
    "pos",
    "location",
    "loc",
    "coordinate",
    "coord",
    "degrees",
    "deg",
    "meters",
    "metres",
    "km",
    "cm",
    "m",
    "ft",
];

/// Labels of the row that a spreadsheet adds below a table.
const SUMMARIES: [&str; 4] = ["total", "sum", "mean", "average"];

struct Columns {
    name: Option<usize>,
    /// x, y and perhaps z; or longitude and latitude.
    axes: Vec<usize>,
    on_earth: bool,
}

impl Columns {
    fn named_in(header: &Row) -> Option<Self> {
        let names = header.column_names();
        let axis = |spellings: &[&str]| {
            let bare = |name: &String| {
                FILLERS.iter().fold(name.clone(), |name, filler| name.replace(filler, ""))
            };
            names.iter().position(|name| spellings.contains(&bare(name).as_str()))
        };
        let (axes, on_earth): (Vec<_>, _) =
            match (axis(&["x", "easting"]), axis(&["y", "northing"])) {
                (Some(x), Some(y)) => ([x, y].into_iter().chain(axis(&["z"])).collect(), false),
                _ => (
                    vec![axis(&["longitude", "lon", "long", "lng"])?, axis(&["latitude", "lat"])?],
                    true,
                ),
            };
        let others = || (0..names.len()).filter(|column| !axes.contains(column));
        let ending = |endings: &[&str]| {
            others().find(|&column| endings.iter().any(|end| names[column].ends_with(end)))
        };
        let name = ending(&["name", "label"])
            .or(ending(&["id", "node", "site"]))
            .or(others().find(|&column| column < axes[0]));
        Some(Self { name, axes, on_earth })
    }

    /// Without a header: `x y`, `name x y` or `x y z`.
    fn guessed_from(mut rows: Rows) -> Parsed<Self> {
        let (name, axes) = match rows.peek() {
            Some(row) if row.fields.len() > 3 => {
                let cause =
                    "it is unclear which columns are coordinates; add a header such as `id x y z`";
                return Err(Fault::at(row.line, cause));
            }
            Some(row) if row.fields.len() < 3 => (None, vec![0, 1]),
            _ if rows.any(|row| is_fraction(row.field(0))) => (None, vec![0, 1, 2]),
            _ => (Some(0), vec![1, 2]),
        };
        Ok(Self { name, axes, on_earth: false })
    }

    fn point(&self, row: &Row) -> Parsed<[f64; 3]> {
        let mut point = [0.0; 3];
        for (coordinate, &column) in point.iter_mut().zip(&self.axes) {
            *coordinate = row.number(column)?;
        }
        if self.on_earth && (point[0].abs() > 360.0 || point[1].abs() > 90.0) {
            let cause = "this is no longitude and latitude in degrees; name the columns x and y for other units";
            return Err(Fault::at(row.line, cause));
        }
        Ok(point)
    }
}

/// Nodes of an edge list may be called `x` and `y` too, but then they turn up in other rows.
fn take_known_header<'a>(rows: &mut Rows<'a>) -> Option<(Row<'a>, Columns)> {
    let mut below = rows.clone();
    let (header, columns) = below.take_header(Columns::named_in)?;
    if rows.repeat(&header, &columns.axes) {
        return None;
    }
    *rows = below;
    Some((header, columns))
}

fn recognize(input: &Input) -> Parsed<bool> {
    let could_be = || input.rows().take(MAX_TITLE_ROWS).any(|row| ends_in_numbers(&row));
    Ok(take_known_header(&mut input.rows()).is_some()
        || (input.config.radius.is_some() && could_be()))
}

fn ends_in_numbers(row: &Row) -> bool {
    row.fields.len() > 1 && row.fields.iter().rev().take(2).all(|field| real(field).is_some())
}

fn parse(input: &Input) -> Parsed<Built> {
    let (mut rows, config) = (input.rows(), input.config);
    let radius = config.radius.ok_or_else(|| {
        Fault::new("the file holds positions but no edges; set `topology.radius` to the distance within which nodes are neighbors")
    })?;
    let start = rows.clone();
    let (header, columns) = match take_known_header(&mut rows) {
        Some((header, columns)) => (Some(header), columns),
        None => {
            let is_title = |row: &Row| {
                row.fields.len() == 1
                    || real(row.field(1)).is_none() && real(row.field(2)).is_none()
            };
            let titles = rows.clone().take(MAX_TITLE_ROWS).take_while(is_title).count();
            let titles = titles.max(usize::from(config.header == Some(true)));
            let header = rows.by_ref().take(titles).last();
            (header, Columns::guessed_from(rows.clone())?)
        }
    };
    require_clear_commas(rows.clone(), &columns.axes)?;
    let first_line = rows.peek().map_or(0, |row| row.line);
    let skipped = start.take_while(|row| row.line < first_line).count();

    let (mut names, mut points, mut lines) = (Vec::new(), Vec::new(), HashMap::new());
    for row in rows.filter(|row| header.as_ref().is_none_or(|header| header.fields != row.fields)) {
        require_node_limit(points.len() + 1)?;
        let name = columns
            .name
            .map_or_else(|| points.len().to_string(), |column| row.field(column).to_owned());
        points.push(columns.point(&row)?);
        if SUMMARIES.iter().any(|word| name.eq_ignore_ascii_case(word)) {
            return Err(Fault::at(
                row.line,
                format_args!(
                    "{} looks like a summary, not a node; remove or rename it",
                    quoted(&name)
                ),
            ));
        }
        if name.is_empty() {
            return Err(Fault::at(row.line, "the node has no name; give it one"));
        }
        if let Some(earlier) = lines.insert(name.clone(), row.line) {
            let cause = format_args!(
                "node {} already has a position on line {earlier}; remove one or, if this is an edge list, remove `topology.radius`",
                quoted(&name)
            );
            return Err(Fault::at(row.line, cause));
        }
        names.push(name);
    }

    let (edges, unit) = if columns.on_earth {
        let chord = 2.0 * (radius / EARTH_RADIUS_KM / 2.0).min(FRAC_PI_2).sin();
        (pairs_within(&points.iter().map(on_unit_sphere).collect::<Vec<_>>(), chord)?, " km")
    } else {
        (pairs_within(&points, radius)?, "")
    };
    let axes: Vec<_> = columns.axes.iter().map(|column| (column + 1).to_string()).collect();
    let mut notes = vec![format!(
        "joined nodes within {radius}{unit} of each other, by columns {}",
        axes.join(", ")
    )];
    notes.extend((skipped > 0).then(|| format!("skipped {}", counted(skipped, "header line"))));
    let graph = Graph::from_edges(names.len(), edges).with_names(names);
    let graph = graph.with_positions(points.iter().map(|&[x, y, _]| [x, y]).collect());
    Ok(Built { notes, ..graph.into() })
}

fn on_unit_sphere(&[longitude, latitude, _]: &[f64; 3]) -> [f64; 3] {
    let (longitude, latitude) = (longitude.to_radians(), latitude.to_radians());
    [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
}

/// Refuses a table whose only commas are as in `1,250`, which may be 1.25 or 1250.
fn require_clear_commas(rows: Rows, axes: &[usize]) -> Parsed<()> {
    let mut doubt = None;
    for row in rows {
        for field in axes.iter().map(|&axis| row.field(axis)) {
            let Some((whole, rest)) = field.trim_start_matches('-').split_once(',') else {
                continue;
            };
            if row.text.contains(';') || rest.len() != 3 || whole.len() > 3 || whole == "0" {
                return Ok(());
            }
            doubt.get_or_insert_with(|| {
                let cause = "may have a decimal comma or a thousands separator; write numbers without commas";
                Fault::at(row.line, format_args!("{} {cause}", quoted(field)))
            });
        }
    }
    doubt.map_or(Ok(()), Err)
}
