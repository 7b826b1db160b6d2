//! The native format of SNDlib, the library of telecommunication networks: its nodes and links.

use meshgrad_graph::{Built, GraphFormat};

use super::declared::{Declared, Node};
use super::{Fault, Format, Input, MAX_NESTING, MAX_TITLE_ROWS, Parsed, quoted};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::Sndlib, name: "SNDlib's native format", recognize, parse };

/// The lines that hold more than a comment, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or(line).trim());
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

/// Words and single parentheses.
fn tokens(line: &str) -> impl Iterator<Item = &str> {
    let pieces = line.split_whitespace().flat_map(|word| word.split_inclusive(['(', ')']));
    let split = pieces.flat_map(|piece| {
        let word = piece.strip_suffix(['(', ')']).unwrap_or(piece);
        [word, &piece[word.len()..]]
    });
    split.filter(|token| !token.is_empty())
}

fn recognize(input: &Input) -> Parsed<bool> {
    Ok(lines(input.text).take(MAX_TITLE_ROWS).any(|(_, line)| {
        line.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("?sndlib"))
            || tokens(line).eq(["NODES", "("])
    }))
}

fn parse(input: &Input) -> Parsed<Built> {
    let mut declared = Declared::default();
    // The open section's line and name, and the parentheses that are open.
    let (mut opened, mut section, mut depth) = (0, String::new(), 0usize);
    for (line, text) in lines(input.text) {
        let fault = |cause: &str| Fault::at(line, format_args!("{} {cause}", quoted(text)));
        let words: Vec<_> = tokens(text).collect();
        match (depth, section.as_str(), &words[..]) {
            (0, ..) if text.starts_with('?') && text.to_lowercase().contains("network") => {}
            (0, ..) if text.starts_with('?') => {
                return Err(fault("is not of the type `network`; name the network's file"));
            }
            (0, _, [name, "("] | [name, "(", ")"]) => {
                (opened, section) = (line, name.to_uppercase())
            }
            (0, ..) => return Err(fault("is outside any section, such as `NODES (`")),
            (1, _, [")"]) => {}
            (1, "NODES", [id, rest @ ..]) => {
                let mut node = Node::new(line, Some(id.to_string()));
                match rest {
                    [] | ["(", ")"] => {}
                    ["(", x, y, ")"] => {
                        [("x", x), ("y", y)].iter().for_each(|(key, value)| node.set(key, value))
                    }
                    _ => return Err(fault("is not a node, as in `name ( longitude latitude )`")),
                }
                declared.node(node)?;
            }
            (1, "LINKS", [_, "(", source, target, ")", rest @ ..]) => {
                declared.edge_attributes |= !rest.is_empty();
                declared.edge(line, [source, target].map(|end| Some(end.to_string())))?;
            }
            (1, "LINKS", _) => return Err(fault("is not a link, as in `name ( source target )`")),
            _ => {}
        }
        for word in words {
            match word {
                "(" if depth == MAX_NESTING => return Err(Fault::too_deep(line, "parentheses")),
                "(" => depth += 1,
                ")" => depth = depth.checked_sub(1).ok_or_else(|| fault("has a `)` too many"))?,
                _ => {}
            }
        }
    }
    if depth > 0 {
        return Err(Fault::unclosed(opened, "section"));
    }
    if declared.listed() == 0 {
        return Err(Fault::new(
            "the file has no links, like SNDlib's demand matrices; name the network's file",
        ));
    }
    declared.finish()
}
