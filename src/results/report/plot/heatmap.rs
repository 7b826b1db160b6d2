//! A grid of shaded cells. Unlike stacked bars, it needs no color for each class.

use super::axis::Axis;
use super::color::{BLUES, KEY_HEIGHT};
use super::svg::{Anchor, FONT_SIZE, INK, Svg, WIDTH, shortened, text_width};

const ROW_HEIGHT: f64 = 20.0;
/// A few rows share this, as far as their cells stay wider than high.
const FEW_ROWS_HEIGHT: f64 = 160.0;
const WIDEST_CELL: f64 = 90.0;
const WIDEST_LABEL: f64 = 130.0;
/// Of the text in a cell.
const CELL_FONT_SIZE: f64 = 11.0;

pub(crate) struct Cell {
    pub shade: f64,
    /// Written in the cell, if it fits.
    pub text: String,
}

/// `rows` and `columns` are each a title and the labels; `cell` takes a row and a column.
pub(crate) fn heatmap(
    (row_title, rows): (&str, &[String]),
    (column_title, columns): (&str, &[String]),
    cell: impl Fn(usize, usize) -> Cell,
    axis: &Axis,
) -> Svg {
    let fitted = |labels: &[String]| {
        let labels: Vec<_> = labels.iter().map(|label| shortened(label, WIDEST_LABEL)).collect();
        (labels.iter().map(|label| text_width(label)).fold(0.0, f64::max), labels)
    };
    let ((row_label, rows), (column_label, columns)) = (fitted(rows), fitted(columns));
    let cells = (0..rows.len()).flat_map(|row| (0..columns.len()).map(move |column| (row, column)));
    let scale =
        axis.fit(cells.clone().map(|(row, column)| cell(row, column).shade).chain([0.0]), false);

    let width = if columns.len() > 12 { 2.0 * WIDTH } else { WIDTH };
    let step = ((width - row_label - 50.0) / columns.len() as f64).min(WIDEST_CELL);
    let spare = width - row_label - 50.0 - step * columns.len() as f64;
    let (left, top) = (spare / 2.0 + row_label + 36.0, 14.0);
    let height = (FEW_ROWS_HEIGHT / rows.len() as f64).min(step).max(ROW_HEIGHT);
    let bottom = top + height * rows.len() as f64;
    let upright = column_label + 3.0 > step;
    let below = bottom + 20.0 + if upright { column_label } else { FONT_SIZE };

    let mut svg = Svg::new(width, below + 20.0 + KEY_HEIGHT);
    for (row, column) in cells {
        let corner = (left + step * column as f64, top + height * row as f64);
        let Cell { shade, text } = cell(row, column);
        svg.rectangle(corner, (step - 1.0, height - 1.0), &BLUES.at(scale.share(shade)));
        if !text.is_empty() && text_width(&text) * CELL_FONT_SIZE / FONT_SIZE < step {
            let ink = if scale.share(shade) > 0.6 { "#fff" } else { INK };
            let style = format!("font-size=\"{CELL_FONT_SIZE}\" fill=\"{ink}\"");
            let middle = (corner.0 + (step - 1.0) / 2.0, corner.1 + height / 2.0 - 1.0);
            svg.styled_text(middle, Anchor::Middle, &style, &text);
        }
    }
    for (row, label) in rows.iter().enumerate() {
        svg.text((left - 6.0, top + height * (row as f64 + 0.5)), Anchor::End, label);
    }
    for (column, label) in columns.iter().enumerate() {
        let x = left + step * (column as f64 + 0.5);
        match upright {
            true => svg.upright_text((x, bottom + 5.0), Anchor::End, label),
            false => svg.text((x, bottom + 11.0), Anchor::Middle, label),
        }
    }
    let center = left + step * columns.len() as f64 / 2.0;
    svg.upright_text((spare / 2.0 + 12.0, top.midpoint(bottom)), Anchor::Middle, row_title);
    svg.text((center, below), Anchor::Middle, column_title);
    BLUES.draw_key(&mut svg, (center.min(width - 170.0), below + 20.0), scale, &axis.label);
    svg
}
