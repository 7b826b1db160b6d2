//! A place in a text that knows its line, for the formats that are made of tokens.

#[derive(Clone)]
pub(super) struct Scanner<'a> {
    pub(super) rest: &'a str,
    pub(super) line: usize,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1 }
    }

    pub(super) fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
        taken
    }

    pub(super) fn advance_to(&mut self, end: impl FnMut(char) -> bool) -> &'a str {
        self.advance(self.rest.find(end).unwrap_or(self.rest.len()))
    }

    /// Moves past white space, and past comments that run from one of `marks` to their line's end.
    pub(super) fn skip_blanks(&mut self, marks: &[&str]) {
        loop {
            // At the end, the line stays that of the last token, which a message can point to.
            if self.rest.trim_start().is_empty() {
                self.rest = "";
                return;
            }
            self.advance_to(|c| !c.is_whitespace());
            if !marks.iter().any(|mark| self.rest.starts_with(mark)) {
                return;
            }
            self.advance_to(|c| c == '\n');
        }
    }
}
