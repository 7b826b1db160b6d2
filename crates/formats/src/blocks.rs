//! Decodes text a block of whole lines at a time, so that a large file is never held whole.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use memchr::{memchr, memchr_iter, memchr2};

use super::encoding::read_block;
use crate::{Error, Result};

/// Text without byte-order marks, whose lines all end in `\n`.
pub struct Blocks<'a> {
    reader: Box<dyn Read + Send + 'a>,
    decoder: Decoder,
    bytes: Vec<u8>,
    /// Decoded, but not yet a whole line.
    pending: String,
    /// Lines that were handed out.
    lines: usize,
    ended: bool,
}

impl<'a> Blocks<'a> {
    pub(super) fn new(reader: Box<dyn Read + Send + 'a>, encoding: &'static Encoding) -> Self {
        let decoder = encoding.new_decoder_without_bom_handling();
        Self { reader, decoder, bytes: Vec::new(), pending: String::new(), lines: 0, ended: false }
    }

    pub fn ended(&self) -> bool {
        self.ended
    }

    pub fn lines(&self) -> usize {
        self.lines
    }

    /// Appends some more lines to `text`, unless the text has ended.
    pub fn read(&mut self, text: &mut String) -> Result<()> {
        let start = text.len();
        while !self.ended && text.len() == start {
            self.ended = !read_block(&mut self.reader, &mut self.bytes)?;
            let known = self.pending.len();
            if !self.decode() {
                let line = 1 + self.lines + count_lines(&self.pending);
                return Err(Error::input(format_args!(
                    "line {line} is not {} like the rest; correct it, or save the file again in one \
                     encoding",
                    self.decoder.encoding().name()
                )));
            }
            let whole = if self.ended {
                // DOS ended files with Ctrl-Z, and some writers pad them with zeros.
                self.pending.trim_end_matches(['\x1a', '\0']).len()
            } else {
                // A `\r` at the very end may be the start of `\r\n`.
                let fresh = self.pending[known..].trim_end_matches('\r');
                fresh.rfind(['\n', '\r']).map_or(0, |last| known + last + 1)
            };
            append_plainly(&self.pending[..whole], text);
            self.pending.drain(..whole);
        }
        if let Some(at) = memchr(0, &text.as_bytes()[start..]) {
            return Err(Error::input(format_args!(
                "line {} holds a zero byte, so this is damaged text or a binary format that \
                 meshgrad does not read",
                1 + self.lines + count_lines(&text[start..start + at])
            )));
        }
        self.lines += count_lines(&text[start..]);
        Ok(())
    }

    /// Moves `bytes` to `pending`, and says whether they were sound.
    fn decode(&mut self) -> bool {
        if self.decoder.encoding() == UTF_8 {
            let (valid, sound) = match str::from_utf8(&self.bytes) {
                Ok(text) => (text, true),
                Err(invalid) => (
                    self.bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()),
                    invalid.error_len().is_none() && !self.ended,
                ),
            };
            self.pending.push_str(valid);
            self.bytes.drain(..valid.len());
            return sound;
        }
        let room = self.decoder.max_utf8_buffer_length_without_replacement(self.bytes.len());
        self.pending.reserve(room.expect("a block is small"));
        let (result, _) = self.decoder.decode_to_string_without_replacement(
            &self.bytes,
            &mut self.pending,
            self.ended,
        );
        self.bytes.clear();
        result == DecoderResult::InputEmpty
    }
}

/// The blocks that are left. An error is the last.
impl Iterator for Blocks<'_> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut text = String::new();
        let read = (!self.ended).then(|| self.read(&mut text))?;
        self.ended |= read.is_err();
        Some(read.map(|()| text))
    }
}

/// Cuts a text into whole lines of about `bytes` each, which come with the number of their first.
pub fn parts(mut text: &str, bytes: usize) -> impl Iterator<Item = (usize, &str)> {
    let mut line = 1;
    std::iter::from_fn(move || {
        let later = text.bytes().skip(bytes).position(|byte| byte == b'\n');
        let (first, part);
        (part, text) = text.split_at(later.map_or(text.len(), |at| bytes + at + 1));
        (first, line) = (line, line + count_lines(part));
        (!part.is_empty()).then_some((first, part))
    })
}

fn count_lines(text: &str) -> usize {
    memchr_iter(b'\n', text.as_bytes()).count()
}

fn append_plainly(mut rest: &str, text: &mut String) {
    // Byte-order marks also turn up in the middle of files that were joined end to end.
    const MARK: &str = "\u{feff}";
    text.reserve(rest.len());
    while let Some(at) = memchr2(b'\r', MARK.as_bytes()[0], rest.as_bytes()) {
        let (plain, odd) = rest.split_at(at);
        text.push_str(plain);
        rest = if let Some(after) = odd.strip_prefix('\r') {
            text.push('\n');
            after.strip_prefix("\r\n").or(after.strip_prefix('\n')).unwrap_or(after)
        } else {
            // All letters that start as the mark does are as long.
            let (letter, after) = odd.split_at(MARK.len());
            text.extend((letter != MARK).then_some(letter));
            after
        };
    }
    text.push_str(rest);
}
