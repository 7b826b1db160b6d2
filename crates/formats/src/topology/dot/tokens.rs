//! The tokens of DOT.

use std::borrow::Cow;

use crate::topology::scanner::Scanner;
use crate::topology::{Fault, Parsed, quoted};

const MARKS: [&str; 11] = ["--", "->", "{", "}", "[", "]", ";", ",", ":", "=", "+"];
const KEYWORDS: [&str; 6] = ["strict", "graph", "digraph", "subgraph", "node", "edge"];

#[derive(Clone, PartialEq)]
pub(super) enum Token<'a> {
    /// Punctuation, or a keyword in lower case.
    Fixed(&'static str),
    /// A word, a number or a quotation.
    Id(Cow<'a, str>),
    /// What stands between `<` and `>`.
    Html(&'a str),
    End,
}

/// Always one token ahead.
pub(super) struct Tokens<'a> {
    scanner: Scanner<'a>,
    pub(super) next: Token<'a>,
    /// Where `next` starts.
    pub(super) line: usize,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(text: &'a str) -> Parsed<Self> {
        let mut tokens = Self { scanner: Scanner::new(text), next: Token::End, line: 1 };
        tokens.take()?;
        Ok(tokens)
    }

    pub(super) fn take(&mut self) -> Parsed<Token<'a>> {
        let following = self.scan()?;
        Ok(std::mem::replace(&mut self.next, following))
    }

    pub(super) fn is(&self, fixed: &'static str) -> bool {
        self.next == Token::Fixed(fixed)
    }

    /// Takes the next token if it is `fixed`.
    pub(super) fn accept(&mut self, fixed: &'static str) -> Parsed<bool> {
        Ok(self.is(fixed) && self.take().map(|_| true)?)
    }

    pub(super) fn require(&mut self, fixed: &'static str) -> Parsed<()> {
        if self.accept(fixed)? { Ok(()) } else { Err(self.unexpected(&quoted(fixed))) }
    }

    /// Takes the next name or value, if one follows. `+` joins quotations.
    pub(super) fn accept_id(&mut self) -> Parsed<Option<Cow<'a, str>>> {
        let mut whole: Option<Cow<str>> = None;
        loop {
            let part = match &mut self.next {
                Token::Id(id) => std::mem::take(id),
                Token::Html(html) => Cow::Borrowed(*html),
                _ if whole.is_some() => return Err(self.unexpected("a quotation after `+`")),
                _ => return Ok(None),
            };
            self.take()?;
            match &mut whole {
                Some(whole) => whole.to_mut().push_str(&part),
                None => whole = Some(part),
            }
            if !self.accept("+")? {
                return Ok(whole);
            }
        }
    }

    pub(super) fn require_id(&mut self, wanted: &str) -> Parsed<Cow<'a, str>> {
        self.accept_id()?.ok_or_else(|| self.unexpected(wanted))
    }

    pub(super) fn unexpected(&self, wanted: &str) -> Fault {
        let found = match &self.next {
            Token::Fixed(word) if KEYWORDS.contains(word) => {
                format!("the keyword `{word}`; put it in quotes if it is a name")
            }
            Token::Fixed(text) | Token::Html(text) => quoted(text),
            Token::Id(text) => quoted(text),
            Token::End => "the end; the file may be cut short".into(),
        };
        Fault::at(self.line, format_args!("expected {wanted} but found {found}"))
    }

    fn scan(&mut self) -> Parsed<Token<'a>> {
        loop {
            self.scanner.skip_blanks(&["//", "#"]);
            self.line = self.scanner.line;
            let Some(comment) = self.scanner.rest.strip_prefix("/*") else { break };
            let length = comment.find("*/").ok_or_else(|| Fault::unclosed(self.line, "comment"))?;
            self.scanner.advance(length + 4);
        }
        let rest = self.scanner.rest;
        if let Some(mark) = MARKS.into_iter().find(|mark| rest.starts_with(mark)) {
            self.scanner.advance(mark.len());
            return Ok(Token::Fixed(mark));
        }
        match rest.as_bytes().first() {
            None => Ok(Token::End),
            Some(b'"') => self.quotation(),
            Some(b'<') => self.html(),
            Some(_) => self.word(),
        }
    }

    fn quotation(&mut self) -> Parsed<Token<'a>> {
        let mut escaped = false;
        let length = self.scanner.rest[1..].find(|c| {
            let ends = c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
            ends
        });
        let length = length.ok_or_else(|| Fault::unclosed(self.line, "quotation"))?;
        let text = &self.scanner.advance(length + 2)[1..=length];
        Ok(Token::Id(if text.contains('\\') {
            text.replace("\\\n", "").replace("\\\"", "\"").into()
        } else {
            text.into()
        }))
    }

    fn html(&mut self) -> Parsed<Token<'a>> {
        let mut depth = 0usize;
        let length = self.scanner.rest.find(|c| {
            depth = depth + usize::from(c == '<') - usize::from(c == '>');
            depth == 0
        });
        let length = length.ok_or_else(|| Fault::unclosed(self.line, "`<`"))?;
        Ok(Token::Html(&self.scanner.advance(length + 1)[1..length]))
    }

    /// Graphviz would cut `10.0.0.1` or `2nd` into several nodes, which nobody means.
    fn word(&mut self) -> Parsed<Token<'a>> {
        let rest = self.scanner.rest;
        let is_letter = |c: char| {
            c.is_ascii_alphanumeric() || "_.".contains(c) || !(c.is_ascii() || c.is_whitespace())
        };
        let unsigned = rest.strip_prefix('-').unwrap_or(rest);
        let after = unsigned.trim_start_matches(is_letter);
        let has_hyphen = after.strip_prefix('-').is_some_and(|rest| !rest.starts_with(['-', '>']));
        if has_hyphen || after.len() == unsigned.len() {
            let found = quoted(rest.split_whitespace().next().unwrap_or(rest));
            let cause = "is no name in DOT; put it in double quotes, and join nodes with `--`";
            return Err(Fault::at(self.line, format_args!("{found} {cause}")));
        }
        let word = self.scanner.advance(rest.len() - after.len());
        let keyword = KEYWORDS.into_iter().find(|keyword| word.eq_ignore_ascii_case(keyword));
        Ok(keyword.map_or(Token::Id(word.into()), Token::Fixed))
    }
}
