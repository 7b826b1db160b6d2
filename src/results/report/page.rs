//! The HTML page of a report. All text passes through here, and is escaped here.

use std::fs;
use std::path::{Path, PathBuf};

use meshgrad_base::files::FileSet;

use super::plot::{Svg, escape};
use crate::Result;
use crate::results::output::{PLOTS, REPORT, SUMMARY};

/// Limits that keep a page small, whatever the run. The folder's other files hold everything.
const LISTED_WARNINGS: usize = 12;
const LONGEST_LINE: usize = 400;
const LISTED_CONFIG_LINES: usize = 300;

/// A plot with its caption. `name` is that of its file.
pub(crate) struct Figure {
    name: String,
    caption: String,
    svg: Svg,
}

impl Figure {
    pub fn new(name: &str, caption: &str, svg: Option<Svg>) -> Option<Self> {
        svg.map(|svg| Self { name: format!("{name}.svg"), caption: caption.into(), svg })
    }
}

/// A headline figure: its label, its value and a remark.
pub(crate) type Tile = (&'static str, String, String);

pub(crate) struct Page {
    title: String,
    body: String,
    /// File names and contents.
    plots: Vec<(String, String)>,
}

impl Page {
    pub fn new(title: &str, lead: &str) -> Self {
        let title = escape(title);
        let mut page = Self { body: format!("<h1>{title}</h1>\n"), title, plots: Vec::new() };
        page.paragraph(lead);
        page
    }

    pub fn section(&mut self, heading: &str, lead: &str) {
        self.body += &tag("h2", heading);
        self.paragraph(lead);
    }

    pub fn paragraph(&mut self, text: &str) {
        if !text.is_empty() {
            self.body += &(tag("p", text) + "\n");
        }
    }

    pub fn tiles(&mut self, tiles: impl IntoIterator<Item = Tile>) {
        let tile = |(label, value, remark): Tile| {
            let (label, remark) = (tag("dt", label), tag("small", &remark));
            format!("<div>{label}<dd>{}{remark}</dd></div>\n", escape(&value))
        };
        let tiles: String = tiles.into_iter().map(tile).collect();
        self.body += &format!("<dl class=\"tiles\">\n{tiles}</dl>\n");
    }

    pub fn warnings(&mut self, warnings: &[String]) {
        let items = excerpt(warnings.iter().map(String::as_str), LISTED_WARNINGS);
        if !items.is_empty() {
            let items: String = items.iter().map(|item| tag("li", item)).collect();
            self.body += &format!("<ul class=\"warnings\">{items}</ul>\n");
        }
    }

    pub fn figures(&mut self, figures: impl IntoIterator<Item = Option<Figure>>) {
        self.body += "<div class=\"plots\">\n";
        for Figure { name, caption, svg } in figures.into_iter().flatten() {
            let markup = svg.markup(&caption);
            self.body += &format!(
                "<figure{}><figcaption>{}<a href=\"{PLOTS}/{name}\">SVG</a></figcaption>\n{markup}</figure>\n",
                if svg.is_wide() { " class=\"wide\"" } else { "" },
                tag("span", &caption)
            );
            self.plots.push((name, markup));
        }
        self.body += "</div>\n";
    }

    /// A table of figures, with a label at the start of each row.
    pub fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        self.body += &table("table", header, rows);
    }

    /// A table of sentences.
    pub fn prose_table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        self.body += &table("table prose", header, rows);
    }

    /// Whatever `fill` adds stays hidden until the reader opens it.
    pub fn folded(&mut self, summary: &str, fill: impl FnOnce(&mut Self)) {
        self.body += &format!("<details>{}\n", tag("summary", summary));
        fill(self);
        self.body += "</details>\n";
    }

    pub fn config(&mut self, toml: &str) {
        let text = excerpt(toml.lines(), LISTED_CONFIG_LINES).join("\n");
        let tables: String = text.split("\n\n").map(|table| tag("span", table)).collect();
        self.body += &format!("<pre>{tables}</pre>\n");
    }

    /// Writes the page and its plots into `dir`, and returns the page's path.
    pub fn write(&self, dir: &Path) -> Result<PathBuf> {
        self.commit(FileSet::begin(dir, SUMMARY)?)
    }

    pub(super) fn commit(&self, mut set: FileSet) -> Result<PathBuf> {
        let path = set.dir().join(REPORT);
        self.add_to(&mut set)?;
        set.commit().map(|()| path)
    }

    pub(super) fn add_to(&self, set: &mut FileSet) -> Result<()> {
        remove_old_plots(set);
        for (name, markup) in &self.plots {
            set.write(Path::new(PLOTS).join(name), |out| out.write_all(markup.as_bytes()))?;
        }
        let Self { title, body, .. } = self;
        set.write(REPORT, |out| {
            writeln!(
                out,
                "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
                 <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
                 <meta http-equiv=\"Content-Security-Policy\" \
                 content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n\
                 <link rel=\"icon\" href=\"data:,\">\n<title>{title}</title>\n\
                 <style>\n{}</style>\n</head>\n<body>\n<main>\n{body}\
                 <footer>meshgrad {}</footer>\n</main>\n</body>\n</html>",
                include_str!("style.css"),
                env!("CARGO_PKG_VERSION"),
            )
        })
    }
}

/// Removes the plots that an earlier page links to, lest one pass for a plot of the new result.
fn remove_old_plots(set: &mut FileSet) {
    let earlier = fs::read_to_string(set.dir().join(REPORT)).unwrap_or_default();
    for file in fs::read_dir(set.dir().join(PLOTS)).into_iter().flatten().flatten() {
        if earlier.contains(&format!("<a href=\"{PLOTS}/{}\">", file.file_name().display())) {
            set.remove(Path::new(PLOTS).join(file.file_name()));
        }
    }
}

fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(text))
}

fn table(class: &str, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let header: String = header.iter().map(|cell| tag("th", cell)).collect();
    let row = |row: Vec<String>| {
        format!("<tr>{}</tr>\n", row.iter().map(|cell| tag("td", &cut(cell))).collect::<String>())
    };
    let rows: String = rows.into_iter().map(row).collect();
    format!(
        "<div class=\"{class}\"><table>\n<thead><tr>{header}</tr></thead>\n<tbody>\n{rows}</tbody></table></div>\n"
    )
}

/// The first `most` lines, and then how many were left out.
fn excerpt<'a>(mut lines: impl Iterator<Item = &'a str>, most: usize) -> Vec<String> {
    let mut kept: Vec<_> = lines.by_ref().take(most).map(cut).collect();
    let more = lines.count();
    kept.extend((more > 0).then(|| format!("… and {more} more")));
    kept
}

fn cut(line: &str) -> String {
    match line.char_indices().nth(LONGEST_LINE) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.into(),
    }
}
