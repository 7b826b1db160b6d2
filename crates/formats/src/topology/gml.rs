//! GML, the Graph Modelling Language: nested lists of keys and values.

use std::borrow::Cow;

use meshgrad_graph::{Built, GraphFormat};

use super::declared::{Declared, Node};
use super::scanner::Scanner;
use super::{Fault, Format, Input, MAX_NESTING, Parsed, quoted};

pub(super) const FORMAT: Format = Format { key: GraphFormat::Gml, name: "GML", recognize, parse };

/// Writers put a few keys, such as `Creator` and `Version`, before the graph.
const MAX_LEADING_TOKENS: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Text(&'a str),
}

fn token<'a>(scanner: &mut Scanner<'a>) -> Parsed<Option<Token<'a>>> {
    scanner.skip_blanks(&["#"]);
    Ok(Some(match scanner.rest.as_bytes().first() {
        None => return Ok(None),
        Some(b'[' | b']') => match scanner.advance(1) {
            "[" => Token::Open,
            _ => Token::Close,
        },
        Some(b'"') => {
            let length = scanner.rest[1..].find('"');
            let length = length.ok_or_else(|| Fault::unclosed(scanner.line, "quotation"))?;
            Token::Text(&scanner.advance(length + 2)[1..=length])
        }
        Some(_) => Token::Word(scanner.advance_to(|c| c.is_whitespace() || "[]\"".contains(c))),
    }))
}

fn recognize(input: &Input) -> Parsed<bool> {
    let mut scanner = Scanner::new(input.text);
    let start: Vec<_> =
        std::iter::from_fn(|| token(&mut scanner).ok()?).take(MAX_LEADING_TOKENS).collect();
    Ok(start.windows(2).any(
        |pair| matches!(pair, [Token::Word(key), Token::Open] if key.eq_ignore_ascii_case("graph")),
    ))
}

/// What an open list describes.
enum List {
    Graph,
    Node(Node),
    Edge([Option<String>; 2]),
    /// Drawing details, which hold a node's position.
    Graphics,
    Other,
}

fn parse(input: &Input) -> Parsed<Built> {
    let mut scanner = Scanner::new(input.text);
    let mut declared = Declared::default();
    let mut open: Vec<(usize, List)> = Vec::new();
    while let Some(first) = token(&mut scanner)? {
        let line = scanner.line;
        let key = match first {
            Token::Word(key) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => {
                key.to_ascii_lowercase()
            }
            Token::Close => {
                match open
                    .pop()
                    .ok_or_else(|| Fault::at(line, "this `]` closes nothing; remove it"))?
                {
                    (_, List::Node(node)) => declared.node(node)?,
                    (line, List::Edge(ends)) => declared.edge(line, ends)?,
                    _ => {}
                }
                continue;
            }
            Token::Open => return Err(Fault::at(line, "this `[` has no key before it")),
            Token::Word(found) | Token::Text(found) => {
                let cause = format_args!(
                    "expected a key but found {}; put values with spaces in quotes",
                    quoted(found)
                );
                return Err(Fault::at(line, cause));
            }
        };
        match token(&mut scanner)? {
            Some(Token::Open) if open.len() == MAX_NESTING => {
                return Err(Fault::too_deep(line, "lists"));
            }
            Some(Token::Open) => {
                let list = match (open.last(), key.as_str()) {
                    (None, "graph") => {
                        declared.graphs += 1;
                        if declared.graphs == 1 { List::Graph } else { List::Other }
                    }
                    (Some((_, List::Graph)), "node") => List::Node(Node::new(line, None)),
                    (Some((_, List::Graph)), "edge") => List::Edge([None, None]),
                    (Some((_, List::Node(_))), "graphics") => List::Graphics,
                    _ => List::Other,
                };
                open.push((line, list));
            }
            Some(Token::Word(value) | Token::Text(value)) => {
                assign(&mut declared, &mut open, &key, value)
            }
            Some(Token::Close) | None => {
                return Err(Fault::at(line, format_args!("the key {} has no value", quoted(&key))));
            }
        }
    }
    match open.last() {
        Some((line, _)) => Err(Fault::unclosed(*line, "list")),
        None => declared.finish(),
    }
}

fn assign(declared: &mut Declared, open: &mut [(usize, List)], key: &str, value: &str) {
    // GML borrows HTML's entities, but many writers leave a plain `&` as it is.
    let value = quick_xml::escape::unescape(value).unwrap_or(Cow::Borrowed(value));
    match (open, key) {
        ([.., (_, List::Graph)], "directed") => declared.directed = value != "0",
        ([.., (_, List::Node(node))], "id") => node.id = Some(value.into()),
        ([.., (_, List::Node(node))], _)
        | ([.., (_, List::Node(node)), (_, List::Graphics)], "x" | "y") => node.set(key, &value),
        ([.., (_, List::Edge([source, _]))], "source") => *source = Some(value.into()),
        ([.., (_, List::Edge([_, target]))], "target") => *target = Some(value.into()),
        ([.., (_, List::Edge(_))], _) => declared.edge_attributes = true,
        _ => {}
    }
}
