//! Files as bytes or text: gzip, text encodings and line ends are settled here for every reader.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{Error, Result};

/// A file is read whole, so its size, packed or unpacked, has to suit one machine's memory.
pub(crate) const MAX_FILE_BYTES: u64 = 4 << 30;
/// Real data shrinks 5 to 50 times under gzip or zip; a decompression bomb shrinks 1,000 times.
const MAX_EXPANSION: u64 = 200;
/// This much is harmless, however well it was compressed.
const FREE_EXPANSION_BYTES: u64 = 128 << 20;
/// A download is sometimes gzipped twice. More layers than that are no accident.
const MAX_GZIP_LAYERS: usize = 2;
/// Enough of a file's start to tell its encoding.
const SNIFFED_BYTES: usize = 4096;

const GZIP: &[u8] = b"\x1f\x8b";
/// Formats that people have, but that we do not read, each with the way out.
const FOREIGN: [(&[u8], &str); 7] = [
    (b"BZh91AY", "compressed with bzip2; unpack it with `bunzip2`"),
    (b"\xfd7zXZ\0", "compressed with xz; unpack it with `unxz`"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it with `unzstd`"),
    (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive; unpack it first"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
    (b"PAR1\x15", "in Parquet format; export it as CSV"),
    (b"\x89HDF", "in HDF5 format; export it as CSV or .npz"),
];

/// Decoded text whose lines all end in `\n`.
#[derive(Debug)]
pub(crate) struct Text {
    pub text: String,
    /// What had to be assumed, such as a legacy encoding.
    pub notes: Vec<String>,
}

/// A file's content, unpacked if it is gzip, whatever its name.
pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let unreadable = |cause| Error::reading(path, format_args!("cannot read the file: {cause}"));
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(Error::reading(path, "this is a folder; name a file in it"));
    }
    let mut bytes = Vec::new();
    if metadata.len() <= MAX_FILE_BYTES {
        bytes.reserve_exact(metadata.len() as usize);
        file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if metadata.len().max(bytes.len() as u64) > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 30;
        return Err(Error::reading(
            path,
            format_args!("the file is over the limit of {limit} GiB; split it"),
        ));
    }
    gunzip(bytes).map_err(|error| error.at(path.display()))
}

/// A file's content as text.
pub(crate) fn read_text(path: &Path) -> Result<Text> {
    decode_text(read_bytes(path)?).map_err(|error| error.at(path.display()))
}

fn gunzip(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let limit = expansion_limit(bytes.len());
    for _ in 0..MAX_GZIP_LAYERS {
        if bytes.starts_with(GZIP) {
            bytes = unpack(flate2::bufread::MultiGzDecoder::new(bytes.as_slice()), limit)?;
        }
    }
    if bytes.starts_with(GZIP) {
        return Err(Error::input(format_args!(
            "the file is gzipped more than {MAX_GZIP_LAYERS} times; unpack it"
        )));
    }
    match FOREIGN.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        Some((_, advice)) => Err(Error::input(format_args!("the file is {advice}"))),
        None => Ok(bytes),
    }
}

/// The most that `packed` compressed bytes may grow to.
pub(super) fn expansion_limit(packed: usize) -> u64 {
    (packed as u64).saturating_mul(MAX_EXPANSION).clamp(FREE_EXPANSION_BYTES, MAX_FILE_BYTES)
}

/// Drains a decompressor, giving up past `limit` bytes.
pub(super) fn unpack(decoder: impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decoder.take(limit + 1).read_to_end(&mut bytes).map_err(|cause| {
        Error::input(format_args!(
            "the compressed data is damaged or cut short ({cause}); fetch the file again"
        ))
    })?;
    if bytes.len() as u64 > limit {
        return Err(Error::input(format_args!(
            "it unpacks to more than {} MiB, the limit for a compressed file of its size; unpack \
             it yourself if it is sound",
            limit >> 20
        )));
    }
    Ok(bytes)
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
#[allow(dead_code)]
pub(crate) fn composed(text: &str) -> std::borrow::Cow<'_, str> {
    use unicode_normalization::{UnicodeNormalization, is_nfc};
    if text.is_ascii() || is_nfc(text) {
        text.into()
    } else {
        text.nfc().collect::<String>().into()
    }
}

/// The first two of some distinct names that differ only in letter case.
#[allow(dead_code)]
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
    use std::io::Write;

    use super::*;

    pub fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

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

    #[test]
    fn gzip_is_unpacked_across_members_and_layers() {
        assert_eq!(gunzip([gzip(b"ab"), gzip(b"cd")].concat()).unwrap(), b"abcd");
        assert_eq!(gunzip(gzip(&gzip(b"ab"))).unwrap(), b"ab");
        assert!(gunzip(gzip(&gzip(&gzip(b"ab")))).is_err());
    }

    #[test]
    fn a_cut_or_endless_stream_is_refused() {
        let whole = gzip(b"some rows of data");
        assert!(
            gunzip(whole[..whole.len() - 3].to_vec())
                .unwrap_err()
                .to_string()
                .contains("cut short")
        );
        assert!(
            unpack(std::io::repeat(0), 1 << 20)
                .unwrap_err()
                .to_string()
                .contains("more than 1 MiB")
        );
    }
}
