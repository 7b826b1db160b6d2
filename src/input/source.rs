//! Files as text: encodings and line ends are settled here for every reader.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(crate) use super::bytes::read_bytes;
use crate::{Error, Result};

/// Enough of a file's start to tell its encoding.
const SNIFFED_BYTES: usize = 4096;

/// Decoded text whose lines all end in `\n`.
#[derive(Debug)]
pub(crate) struct Text {
    pub text: String,
    /// What had to be assumed, such as a legacy encoding.
    pub notes: Vec<String>,
}

/// A file's content as text.
pub(crate) fn read_text(path: &Path) -> Result<Text> {
    decode_text(read_bytes(path)?).map_err(|error| error.at(path.display()))
}

/// Text that is yet to be decoded.
pub(crate) enum Input {
    /// A regular file that is not compressed, which need not be held whole.
    #[allow(dead_code)]
    File(std::fs::File),
    Bytes(Vec<u8>),
}

impl Input {
    /// The whole text, in the encoding with this label or else the one that it appears to have.
    pub fn decode(self, label: Option<&str>) -> Result<Text> {
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::File(mut file) => {
                let mut bytes = Vec::new();
                std::io::Seek::rewind(&mut file)
                    .and_then(|()| std::io::Read::read_to_end(&mut file, &mut bytes))
                    .map_err(|cause| Error::input(format_args!("cannot read the file: {cause}")))?;
                bytes
            }
        };
        match label.and_then(|label| Encoding::for_label(label.as_bytes())) {
            Some(encoding) => decode_text(encoding.decode(&bytes).0.into_owned()),
            None => decode_text(bytes),
        }
    }
}

/// Text in Unicode's composed form (NFC), in which a name has one spelling.
pub(crate) fn composed(text: &str) -> std::borrow::Cow<'_, str> {
    use unicode_normalization::{UnicodeNormalization, is_nfc};
    if text.is_ascii() || is_nfc(text) {
        text.into()
    } else {
        text.nfc().collect::<String>().into()
    }
}

/// The first two of some distinct names that differ only in letter case.
pub(crate) fn differ_in_case<'a>(
    names: impl IntoIterator<Item = &'a str>,
) -> Option<(&'a str, &'a str)> {
    let mut seen = std::collections::HashMap::new();
    names.into_iter().find_map(|name| Some((seen.insert(name.to_lowercase(), name)?, name)))
}

/// Decodes text of any usual encoding, with or without a byte-order mark. The error names no file.
pub(crate) fn decode_text(bytes: impl Into<Vec<u8>>) -> Result<Text> {
    let bytes = bytes.into();
    let mut notes = Vec::new();
    let marked = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding);
    let mut text = match marked.or_else(|| unmarked_utf16(&bytes)) {
        Some(encoding) if encoding != UTF_8 => {
            notes.push(format!("read as {}", encoding.name()));
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes);
            text.ok_or_else(|| {
                Error::input("the UTF-16 text is damaged or cut short; save it again as UTF-8")
            })?
            .into()
        }
        _ => match String::from_utf8(bytes) {
            Ok(text) => text,
            Err(invalid) => {
                let valid = &invalid.as_bytes()[..invalid.utf8_error().valid_up_to()];
                let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
                // Legacy text is hardly ever valid UTF-8 by chance, so a file that mostly is has
                // been damaged.
                let chunks = || invalid.as_bytes().utf8_chunks();
                let sound = chunks()
                    .flat_map(|chunk| chunk.valid().chars())
                    .filter(|mark| !mark.is_ascii())
                    .count();
                if marked.is_some()
                    || sound >= chunks().filter(|chunk| !chunk.invalid().is_empty()).count()
                {
                    return Err(Error::input(format_args!(
                        "line {line} is not UTF-8 like the rest; correct it"
                    )));
                }
                notes.push(format!("read as Windows-1252, because line {line} is not UTF-8"));
                WINDOWS_1252.decode_without_bom_handling(invalid.as_bytes()).0.into()
            }
        },
    };
    // DOS ended files with Ctrl-Z, and some writers pad them with zeros.
    text.truncate(text.trim_end_matches(['\x1a', '\0']).len());
    if let Some((before, _)) = text.split_once('\0') {
        return Err(Error::input(format_args!(
            "line {} holds a zero byte, so this is damaged text or a binary format that meshgrad \
             does not read",
            1 + before.matches('\n').count()
        )));
    }
    // Marks also turn up in the middle of files that were joined end to end.
    if text.contains('\u{feff}') {
        text = text.replace('\u{feff}', "");
    }
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    Ok(Text { text, notes })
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

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    pub use crate::input::bytes::tests::gzip;

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        let plain = "café,€\n1,2\n";
        let mut forms =
            vec![b"caf\xe9,\x80\r1,2\r".to_vec(), b"caf\xe9,\x80\r\r\n1,2\r\n\x1a".to_vec()];
        for text in [plain.to_owned(), format!("\u{feff}{}", plain.replace('\n', "\r\n"))] {
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            forms.push(text.into_bytes());
        }
        for form in forms {
            assert_eq!(decode_text(form).unwrap().text, plain);
        }
    }

    #[test]
    fn one_stray_byte_does_not_turn_utf8_into_another_encoding() {
        let error = decode_text(*b"caf\xc3\xa9\ncaf\xe9\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn binary_content_is_not_text() {
        assert!(decode_text(*b"\x7fELF\x02\x01\0\0\0\0\0\0\x03").is_err());
    }
}
