//! Pajek's networks (.net), and the first network of a project (.paj).

use std::collections::HashMap;

use meshgrad_base::notation::counted;
use meshgrad_graph::draft::{require_node_limit, whole_number};
use meshgrad_graph::{Built, GraphFormat};

use super::declared::{Declared, Node};
use super::{Fault, Format, Input, Parsed, quoted, real};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::Pajek, name: "Pajek", recognize, parse };

/// Parts of a project that hold values for the vertices, under a `*Vertices` of their own.
const VALUE_SECTIONS: [&str; 5] = ["partition", "vector", "permutation", "cluster", "hierarchy"];

#[derive(Clone, Copy)]
struct Line<'a> {
    number: usize,
    text: &'a str,
}

impl<'a> Line<'a> {
    /// The name of the section that the line opens, in lower case.
    fn section(self) -> Option<String> {
        let name = self.text.strip_prefix('*')?.trim_start();
        Some(name.split(|c: char| !c.is_alphabetic()).next()?.to_lowercase())
    }

    /// Its words and quotations.
    fn words(self) -> impl Iterator<Item = &'a str> {
        let mut rest = self.text;
        std::iter::from_fn(move || {
            let text = Some(rest.trim_start()).filter(|text| !text.is_empty())?;
            let quotation = text.strip_prefix('"').map(|inner| {
                // A quote within a label is not escaped, so the last is known by the blank after it.
                let mut quotes = inner.match_indices('"').map(|(at, _)| at);
                let end =
                    quotes.find(|at| !inner[at + 1..].starts_with(|c: char| !c.is_whitespace()));
                end.map_or((inner, ""), |at| (&inner[..at], &inner[at + 1..]))
            });
            let word;
            (word, rest) =
                quotation.or_else(|| text.split_once(char::is_whitespace)).unwrap_or((text, ""));
            Some(word)
        })
    }

    fn fault(self, cause: &str) -> Fault {
        Fault::at(self.number, format_args!("{} {cause}", quoted(self.text)))
    }
}

fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let lines = text.lines().zip(1..).map(|(text, number)| Line { number, text: text.trim() });
    lines.filter(|line| !line.text.is_empty() && !line.text.starts_with(['%', '#']))
}

fn recognize(input: &Input) -> Parsed<bool> {
    let mut sections = lines(input.text).take(super::MAX_TITLE_ROWS).filter_map(Line::section);
    Ok(sections.any(|name| name == "vertices" || name == "network"))
}

fn parse(input: &Input) -> Parsed<Built> {
    let mut lines = lines(input.text).skip_while(|line| line.section().is_none()).peekable();
    let (mut network, mut networks, mut previous) = (None, 0, String::new());
    // Whether the sections so far belong to the first network.
    let mut within = false;
    while let Some(heading) = lines.next() {
        let name = heading.section().unwrap_or_default();
        let mut body = std::iter::from_fn(|| lines.next_if(|line| !line.text.starts_with('*')));
        match (name.as_str(), &mut network) {
            ("vertices", _) if VALUE_SECTIONS.contains(&previous.as_str()) => within = false,
            ("vertices", None) => {
                (network, networks, within) = (Some(Network::new(heading, &mut body)?), 1, true);
            }
            ("vertices", Some(_)) => (networks, within) = (networks + 1, false),
            (name, _) if name == "network" || VALUE_SECTIONS.contains(&name) => within = false,
            ("edges" | "arcs" | "edgeslist" | "arcslist" | "matrix", None) => {
                return Err(heading.fault("comes before any `*Vertices`; add that line above it"));
            }
            (_, Some(network)) if within => network.section(&name, heading, &mut body)?,
            _ => {}
        }
        body.for_each(drop);
        previous = name;
    }
    let mut network = network.ok_or_else(|| Fault::new("the line `*Vertices N` is missing"))?;
    network.declared.graphs = networks;
    network.declared.finish()
}

struct Network {
    declared: Declared,
    nodes: usize,
    /// The vertices of the first kind, if the network has two.
    first_mode: Option<usize>,
    /// The node of each vertex number, unless they count from 1.
    numbers: Option<HashMap<i64, u32>>,
}

impl Network {
    fn new<'a>(heading: Line, body: impl Iterator<Item = Line<'a>>) -> Parsed<Self> {
        let mut counts = heading.words().filter_map(|word| word.parse::<usize>().ok());
        let nodes = counts.next().ok_or_else(|| heading.fault("lacks the number of vertices"))?;
        require_node_limit(nodes).map_err(|error| Fault::at(heading.number, error))?;
        let mut listed = Vec::new();
        for line in body {
            let number = line.words().next().and_then(whole_number);
            listed.push((number.ok_or_else(|| line.fault("lacks its vertex number"))?, line));
        }
        listed.sort_by_key(|&(number, _)| number);
        if let Some(pair) = listed.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(pair[1]
                .1
                .fault(&format!("repeats the number of line {}", pair[0].1.number)));
        }
        // Vertices may go unlisted. NetworkX lists all, but may number them in its own way.
        let stray = listed.iter().find(|(number, _)| !(1..=nodes as i64).contains(number));
        let numbers = match stray {
            Some((_, line)) if listed.len() != nodes => {
                return Err(line.fault(&format!("is not among the vertices 1 to {nodes}")));
            }
            Some(_) => Some(listed.iter().map(|&(number, _)| number).zip(0..).collect()),
            None => None,
        };

        let mut declared = Declared::default();
        // NetworkX writes zeros for positions that it lacks.
        let is_placed = |line: Line| line.words().skip(2).take(2).any(|x| real(x) != Some(0.0));
        let placed = listed.iter().any(|&(_, line)| is_placed(line));
        let mut listed = listed.into_iter().peekable();
        for place in 1..=nodes as i64 {
            let own = listed.next_if(|&(number, _)| numbers.is_some() || number == place);
            let (number, line) = own.unwrap_or((place, Line { text: "", ..heading }));
            let mut node = Node::new(line.number, Some(number.to_string()));
            let keys = if placed { &["label", "x", "y"][..] } else { &["label"] };
            for (key, value) in keys.iter().zip(line.words().skip(1)) {
                node.set(key, quick_xml::escape::unescape(value).as_deref().unwrap_or(value));
            }
            declared.node(node)?;
        }
        let first_mode = counts.next().filter(|first| (1..nodes).contains(first));
        Ok(Self { declared, nodes, first_mode, numbers })
    }

    fn section<'a>(
        &mut self,
        name: &str,
        heading: Line,
        mut body: impl Iterator<Item = Line<'a>>,
    ) -> Parsed<()> {
        let listed = self.declared.listed();
        match name {
            "edges" | "arcs" => body.try_for_each(|line| self.edges(line, false))?,
            "edgeslist" | "arcslist" => body.try_for_each(|line| self.edges(line, true))?,
            "matrix" => self.matrix(heading, body)?,
            _ => return Err(heading.fault("is no section of a network, such as `*Edges`")),
        }
        self.declared.directed |= name.starts_with("arcs") && self.declared.listed() > listed;
        Ok(())
    }

    /// An edge or a list of neighbors, perhaps after the number of a relation, as in `2:`.
    fn edges(&mut self, line: Line, is_list: bool) -> Parsed<()> {
        let mut words = line.words().skip_while(|word| word.ends_with(':'));
        let from = self.node(words.next(), line)?;
        if !is_list {
            let to = self.node(words.next(), line)?;
            self.declared.edge_attributes |= words.any(|word| real(word) != Some(1.0));
            return self.declared.link(from, to);
        }
        // In a list, a minus is the sign of the edge's weight.
        words.try_for_each(|word| {
            self.declared.link(from, self.node(Some(word.trim_start_matches('-')), line)?)
        })
    }

    fn node(&self, word: Option<&str>, line: Line) -> Parsed<u32> {
        let number = word.and_then(whole_number);
        let number = number.ok_or_else(|| line.fault("does not join vertices by their numbers"))?;
        let node = match &self.numbers {
            Some(numbers) => numbers.get(&number).copied(),
            None => (1..=self.nodes as i64).contains(&number).then(|| number as u32 - 1),
        };
        node.ok_or_else(|| {
            line.fault(&format!(
                "has vertex {number}, which is not among the {} declared",
                self.nodes
            ))
        })
    }

    /// Rows may be broken over lines. With two kinds of vertices, the first has the rows and the
    /// second the columns.
    fn matrix<'a>(&mut self, heading: Line, body: impl Iterator<Item = Line<'a>>) -> Parsed<()> {
        let (rows, skipped) = self.first_mode.map_or((self.nodes, 0), |first| (first, first));
        let (columns, mut cells) = (self.nodes - skipped, 0);
        let promised = rows.saturating_mul(columns);
        for line in body {
            for word in line.words() {
                let value = real(word).ok_or_else(|| line.fault("is not a row of numbers"))?;
                if value != 0.0 && cells < promised {
                    self.declared.edge_attributes |= value != 1.0;
                    self.declared
                        .link((cells / columns) as u32, (skipped + cells % columns) as u32)?;
                }
                cells += 1;
            }
        }
        if cells != promised {
            let found = counted(cells, "cell");
            return Err(heading.fault(&format!(
                "has {found}, not {rows} rows of {columns}; the file may be cut short or edited"
            )));
        }
        Ok(())
    }
}
