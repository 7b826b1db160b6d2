//! Files as text: encodings and line ends are settled here for every reader.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use encoding_rs::Encoding;

use super::blocks::Blocks;
use super::bytes::read_bytes;
use super::encoding::{self, Detected, Expected};
use crate::{Error, Result};

/// Decoded text whose lines all end in `\n`.
#[derive(Debug)]
pub struct Text {
    pub text: String,
    /// What had to be assumed, such as a legacy encoding.
    pub notes: Vec<String>,
}

/// A file's content as text.
pub fn read_text(path: &Path) -> Result<Text> {
    decode_text(read_bytes(path)?).map_err(|error| error.at(path.display()))
}

/// Text that is yet to be decoded, and can be read more than once. Errors name no file.
pub enum Input {
    /// A regular file that is not compressed, which need not be held whole.
    File(File),
    Bytes(Vec<u8>),
}

impl Input {
    /// In bytes.
    #[expect(clippy::len_without_is_empty, reason = "no caller would ask")]
    pub fn len(&self) -> usize {
        match self {
            Self::File(file) => file.metadata().map_or(0, |metadata| metadata.len() as usize),
            Self::Bytes(bytes) => bytes.len(),
        }
    }

    fn reader(&self) -> Result<Box<dyn Read + Send + '_>> {
        match self {
            Self::File(file) => {
                (&*file)
                    .rewind()
                    .map_err(|cause| Error::input(format_args!("cannot read the file: {cause}")))?;
                Ok(Box::new(file))
            }
            Self::Bytes(bytes) => Ok(Box::new(bytes.as_slice())),
        }
    }

    pub fn detect(&self, expected: Expected) -> Result<Detected> {
        encoding::detect(&mut self.reader()?, expected)
    }

    /// Whether the first block is UTF-8, which spares most files a pass of `detect`.
    pub fn starts_as_utf8(&self, expected: Expected) -> Result<bool> {
        let mut start = self.reader()?.take(encoding::BLOCK_BYTES as u64);
        Ok(encoding::detect(&mut start, expected)?.encoding == encoding_rs::UTF_8)
    }

    pub fn blocks(&self, encoding: &'static Encoding) -> Result<Blocks<'_>> {
        Ok(Blocks::new(self.reader()?, encoding))
    }

    /// The whole text, in the encoding with this label or else the one that it appears to have.
    pub fn decode(self, label: Option<&str>) -> Result<Text> {
        let stated = label.and_then(|label| Encoding::for_label(label.as_bytes()));
        let detected = self.detect(Expected { stated, ..Expected::default() })?;
        let (mut blocks, mut text) =
            (self.blocks(detected.encoding)?, String::with_capacity(self.len()));
        while !blocks.ended() {
            blocks.read(&mut text)?;
        }
        Ok(Text { text, notes: detected.remark().into_iter().collect() })
    }
}

/// Decodes text of any usual encoding, with or without a byte-order mark. The error names no file.
pub fn decode_text(bytes: impl Into<Vec<u8>>) -> Result<Text> {
    Input::Bytes(bytes.into()).decode(None)
}

#[cfg(test)]
mod tests {
    use super::*;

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
