//! GML, the Graph Modelling Language: nested lists of keys and values.

use std::borrow::Cow;

use super::declared::{Declared, Node};
use super::{Fault, MAX_NESTING, Parsed, quoted};
use crate::input::topology::Built;

/// Writers put a few keys, such as `Creator` and `Version`, before the graph.
const MAX_LEADING_TOKENS: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Text(&'a str),
}

struct Tokens<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Tokens<'a> {
    fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
        taken
    }

    fn advance_to(&mut self, end: impl Fn(char) -> bool) -> &'a str {
        self.advance(self.rest.find(end).unwrap_or(self.rest.len()))
    }

    fn next(&mut self) -> Parsed<Option<Token<'a>>> {
        loop {
            self.advance_to(|c| !c.is_whitespace());
            return Ok(Some(match self.rest.as_bytes().first() {
                None => return Ok(None),
                Some(b'#') => {
                    self.advance_to(|c| c == '\n');
                    continue;
                }
                Some(b'[' | b']') => {
                    if self.advance(1) == "[" {
                        Token::Open
                    } else {
                        Token::Close
                    }
                }
                Some(b'"') => {
                    let length = self.rest[1..].find('"');
                    let length = length.ok_or_else(|| {
                        Fault::at(self.line, "the quotation never ends; close it")
                    })?;
                    Token::Text(&self.advance(length + 2)[1..=length])
                }
                Some(_) => {
                    Token::Word(self.advance_to(|c| c.is_whitespace() || "[]\"".contains(c)))
                }
            }));
        }
    }
}

pub(super) fn recognize(text: &str) -> bool {
    let mut tokens = Tokens { rest: text, line: 1 };
    let start: Vec<_> =
        std::iter::from_fn(|| tokens.next().ok()?).take(MAX_LEADING_TOKENS).collect();
    start.windows(2).any(
        |pair| matches!(pair, [Token::Word(key), Token::Open] if key.eq_ignore_ascii_case("graph")),
    )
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

pub(super) fn parse(text: &str) -> Parsed<Built> {
    let mut tokens = Tokens { rest: text, line: 1 };
    let mut declared = Declared::default();
    let mut open: Vec<(usize, List)> = Vec::new();
    while let Some(token) = tokens.next()? {
        let line = tokens.line;
        let key = match token {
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
        match tokens.next()? {
            Some(Token::Open) if open.len() == MAX_NESTING => {
                return Err(Fault::at(
                    line,
                    format_args!("lists nest deeper than the limit of {MAX_NESTING}"),
                ));
            }
            Some(Token::Open) => {
                let list = match (open.last(), key.as_str()) {
                    (None, "graph") => {
                        declared.graphs += 1;
                        if declared.graphs == 1 { List::Graph } else { List::Other }
                    }
                    (Some((_, List::Graph)), "node") => List::Node(Node::at(line)),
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
        Some((line, _)) => {
            Err(Fault::at(*line, "this list is never closed; the file may be cut short"))
        }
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
