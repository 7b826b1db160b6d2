//! Tells a text's encoding from its bytes.

use std::collections::HashSet;
use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{Error, Result};

/// Bytes that are read at a time: few enough to stay in the cache.
pub(super) const BLOCK_BYTES: usize = 1 << 18;
/// Enough of a file's start to recognize UTF-16.
const SNIFFED_BYTES: usize = 4096;
/// Enough words with bytes beyond ASCII to tell a legacy encoding from the others.
const SAMPLE_BYTES: usize = 1 << 14;
/// Units and punctuation in Windows-1252, which the detector takes for letters: `£5` for `Ł5`.
const WESTERN_SYMBOLS: &str = "°µ€£¥²³§«»–—‘’“”…±½¼®©™·×‰\u{a0}";

/// What is known of a text's encoding before it is read.
#[derive(Clone, Copy, Default)]
pub struct Expected<'a> {
    /// The encoding, unless the text has a byte-order mark.
    pub stated: Option<&'static Encoding>,
    /// The encoding, if the text is not Unicode.
    pub legacy: Option<&'static Encoding>,
    /// The names in a model. The first release read all legacy text as Windows-1252, and its models
    /// hold their names as that spells them.
    pub names: &'a [&'a str],
}

#[derive(Debug)]
pub struct Detected {
    pub encoding: &'static Encoding,
    /// A word as it was read, if the encoding is no more than a guess.
    pub guessed: Option<String>,
}

impl Detected {
    pub fn remark(&self) -> Option<String> {
        let name = self.encoding.name();
        match &self.guessed {
            Some(word) => Some(format!("the text is not UTF-8, and is read as {name} (`{word}`)")),
            None => (self.encoding != UTF_8).then(|| format!("read as {name}")),
        }
    }
}

/// Appends up to a block of bytes, and says whether there were any.
pub(super) fn read_block(reader: &mut dyn Read, bytes: &mut Vec<u8>) -> Result<bool> {
    let read = reader.take(BLOCK_BYTES as u64).read_to_end(bytes);
    Ok(read.map_err(|cause| Error::input(format_args!("cannot read the file: {cause}")))? > 0)
}

pub(super) fn detect(reader: &mut dyn Read, expected: Expected) -> Result<Detected> {
    let sure = |encoding| Ok(Detected { encoding, guessed: None });
    let mut bytes = Vec::new();
    let mut more = read_block(reader, &mut bytes)?;
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(Error::input("the text's encoding is UTF-32; save it as UTF-8"));
    }
    let marked = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding);
    if let Some(encoding) = marked.or(expected.stated).or_else(|| unmarked_utf16(&bytes)) {
        return sure(encoding);
    }
    let (mut sound, mut unsound, mut sample) = (0, 0, Vec::new());
    // A word counts once, or a column of two labels would outweigh all other evidence.
    let mut seen = HashSet::new();
    while !bytes.is_empty() && (sample.len() < SAMPLE_BYTES || sound >= unsound) {
        // No character of these encodings holds a byte below `0`, so a block may end at one.
        let cut = bytes.iter().rposition(|&byte| byte < b'0').filter(|_| more);
        let whole = cut.map_or(if more { 0 } else { bytes.len() }, |last| last + 1);
        if !bytes[..whole].is_ascii() {
            for chunk in bytes[..whole].utf8_chunks() {
                sound += chunk.valid().bytes().filter(|&byte| byte >= 0xc0).count();
                unsound += usize::from(!chunk.invalid().is_empty());
            }
            let words = bytes[..whole].split_inclusive(|&byte| byte < b'0' || byte == b';');
            for word in words.filter(|word| !word.is_ascii()) {
                if sample.len() >= SAMPLE_BYTES {
                    break;
                }
                if !seen.contains(word) {
                    seen.insert(word.to_vec());
                    sample.extend_from_slice(word);
                }
            }
        }
        bytes.drain(..whole);
        more = read_block(reader, &mut bytes)?;
    }
    // Legacy text is hardly ever valid UTF-8 by chance, so a file that mostly is has been damaged,
    // which decoding reports.
    if sound >= unsound {
        return sure(UTF_8);
    }
    expected.legacy.map_or_else(|| Ok(legacy(&sample, expected.names)), sure)
}

fn legacy(sample: &[u8], names: &[&str]) -> Detected {
    let western = WINDOWS_1252.decode_without_bom_handling(sample).0;
    let mut words = names.iter().flat_map(|name| name.split(|mark| mark < '0'));
    if words.any(|word| !word.is_ascii() && western.contains(word)) {
        return Detected { encoding: WINDOWS_1252, guessed: None };
    }
    let encoding = if has_only_symbols(&western) {
        WINDOWS_1252
    } else {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(sample, true);
        detector.guess(None, Utf8Detection::Deny)
    };
    let text = encoding.decode_without_bom_handling(sample).0;
    let word = text.chars().take_while(|&mark| mark >= '0' && mark != ';').take(40).collect();
    Detected { encoding, guessed: Some(word) }
}

/// Whether all that is not ASCII is symbols, and none of them but an apostrophe is inside a word.
fn has_only_symbols(text: &str) -> bool {
    let marks: Vec<_> = [' '].into_iter().chain(text.chars()).chain([' ']).collect();
    marks.windows(3).filter(|around| !around[1].is_ascii()).all(|around| {
        let inside = around[0].is_alphabetic() && around[2].is_alphabetic();
        WESTERN_SYMBOLS.contains(around[1]) && (!inside || "’\u{a0}".contains(around[1]))
    })
}

/// Data is mostly ASCII, which UTF-16 writes with a zero in every other byte.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = &bytes[..bytes.len().min(SNIFFED_BYTES)];
    let ascii = |low: usize| {
        start.chunks_exact(2).filter(|unit| unit[low] != 0 && unit[1 - low] == 0).count()
    };
    [(0, UTF_16LE), (1, UTF_16BE)]
        .into_iter()
        .find(|&(low, _)| ascii(low) * 4 > start.len())
        .map(|(_, found)| found)
}
