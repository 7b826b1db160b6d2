//! The bytes of a file or of standard input, unpacked if they are compressed, within limits of size.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::decoder::guarded;
use crate::{Error, Result};

/// A file is read whole, so its size, packed or unpacked, has to suit one machine's memory.
pub const MAX_FILE_BYTES: u64 = 4 << 30;
/// Real data shrinks 5 to 50 times under gzip or zip; a decompression bomb shrinks 1,000 times.
const MAX_EXPANSION: u64 = 200;
/// This much is harmless, however well it was compressed.
const FREE_EXPANSION_BYTES: u64 = 128 << 20;
/// A download is sometimes compressed twice. More layers than that are no accident.
const MAX_LAYERS: usize = 2;
/// Four times what `xz -9` needs. The header names the size, which the decoder takes at once.
#[cfg(feature = "compression")]
const MAX_XZ_MEMORY_KIB: u32 = 256 << 10;
/// Enough of a file's start to tell its compression.
const MAGIC_BYTES: u64 = 16;

/// Formats that people have, but that we do not read, each with the way out.
const FOREIGN: [(&[u8], &str); 12] = [
    (b"\x04\x22\x4d\x18", "compressed with LZ4; unpack it with `unlz4`"),
    (b"\x1f\x9d", "packed with `compress`; unpack it with `gunzip`"),
    (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive; unpack it first"),
    (b"Rar!\x1a\x07", "a RAR archive; unpack it first"),
    (b"\x89HDF", "in HDF5 format; export it as CSV or .npz"),
    (b"MATLAB 5.0 MAT", "in MATLAB's format; export it as CSV or .npz"),
    (b"MATLAB 7.3 MAT", "in MATLAB's format; export it as CSV or .npz"),
    (b"SQLite format 3\0", "an SQLite database; export the table as CSV"),
    (b"<stata_dta>", "in Stata's format; export it as CSV"),
    (b"$FL2@(#)", "in the format of SPSS; export it as CSV"),
    (b"\x80\x04\x95", "a Python pickle, which is never loaded; export it as CSV or .npz"),
    (b"\x80\x05\x95", "a Python pickle, which is never loaded; export it as CSV or .npz"),
];

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Compression {
    fn of(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // A block follows the level, or else the end of an empty stream.
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P") =>
            {
                Some(Self::Bzip2)
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // pzstd starts with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Each decoder goes on through streams that were joined end to end, as parallel packers write.
    fn decoder(self, bytes: &[u8]) -> Result<Box<dyn Read + '_>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
            #[cfg(feature = "compression")]
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(bytes)),
            #[cfg(feature = "compression")]
            Self::Xz => {
                Box::new(lzma_rust2::XzReader::new_mem_limit(bytes, true, MAX_XZ_MEMORY_KIB))
            }
            #[cfg(feature = "compression")]
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(bytes).map_err(damaged)?),
            #[cfg(not(feature = "compression"))]
            Self::Bzip2 | Self::Xz | Self::Zstd => {
                return Err(Error::input(
                    "bzip2, xz and zstd need meshgrad's `compression` feature; build with it, or \
                     unpack the file",
                ));
            }
        })
    }
}

/// Whether the path is `-`, which stands for standard input.
pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Where a path in a config leads, if relative paths start at `base`.
pub fn resolve(base: &Path, path: &Path) -> PathBuf {
    if is_stdin(path) { path.to_owned() } else { base.join(path) }
}

/// The content of a file or of standard input, unpacked if it is compressed, whatever its name.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    read_stored(path).and_then(decompress).map_err(|error| error.at(path.display()))
}

/// The content as it is stored. The error names no file.
pub(super) fn read_stored(path: &Path) -> Result<Vec<u8>> {
    if is_stdin(path) { read_stdin() } else { read_file(path) }
}

/// The file, if it can be read in pieces as it is: it is no pipe, and is not compressed.
pub fn open_plain(path: &Path) -> Option<File> {
    let mut file = (!is_stdin(path) && path.is_file()).then(|| File::open(path).ok())??;
    let mut start = Vec::new();
    file.by_ref().take(MAGIC_BYTES).read_to_end(&mut start).and_then(|_| file.rewind()).ok()?;
    (Compression::of(&start).is_none() && refuse_foreign(&start).is_ok()).then_some(file)
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(Error::input("this is a folder; name a file in it"));
    }
    read_all(file, metadata.len())
}

/// Standard input can be read only once, so it is kept for the later runs of a sweep, and for a run
/// that follows a look at the data.
fn read_stdin() -> Result<Vec<u8>> {
    static CONTENT: OnceLock<Result<Vec<u8>>> = OnceLock::new();
    let read = || {
        let stdin = io::stdin();
        let bytes = if stdin.is_terminal() { Vec::new() } else { read_all(stdin.lock(), 0)? };
        if bytes.is_empty() {
            return Err(Error::input(
                "nothing came on standard input; pipe the data in (each worker, `resume` and \
                 `replay` need it again), or name a file",
            ));
        }
        Ok(bytes)
    };
    CONTENT.get_or_init(read).clone()
}

/// `expected` is 0 for a pipe, whose length shows only at its end.
fn read_all(source: impl Read, expected: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if expected <= MAX_FILE_BYTES {
        bytes.reserve_exact(expected as usize);
        source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if expected.max(bytes.len() as u64) > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 30;
        return Err(Error::input(format_args!(
            "the file is over the limit of {limit} GiB; split it"
        )));
    }
    Ok(bytes)
}

fn unreadable(cause: io::Error) -> Error {
    Error::input(format_args!("cannot read the file: {cause}")).caused_by(cause)
}

fn damaged(cause: io::Error) -> Error {
    Error::input(format_args!(
        "the compressed data is damaged or cut short ({cause}); fetch the file again"
    ))
}

/// Takes off any layers of compression. The error names no file.
pub fn decompress(bytes: Vec<u8>) -> Result<Vec<u8>> {
    let limit = expansion_limit(bytes.len());
    decompress_within(bytes, limit)
}

/// As [`decompress`], for a part of an archive, whose own size says nothing of the file's.
pub(super) fn decompress_within(mut bytes: Vec<u8>, limit: u64) -> Result<Vec<u8>> {
    for _ in 0..MAX_LAYERS {
        if let Some(compression) = Compression::of(&bytes) {
            bytes = guarded(|| unpack(compression.decoder(&bytes)?, limit))?;
        }
    }
    if Compression::of(&bytes).is_some() {
        return Err(Error::input(format_args!(
            "the file is compressed more than {MAX_LAYERS} times; unpack it"
        )));
    }
    refuse_foreign(&bytes).map(|()| bytes)
}

fn refuse_foreign(bytes: &[u8]) -> Result<()> {
    match FOREIGN.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        Some((_, advice)) => Err(Error::input(format_args!("the file is {advice}"))),
        None => Ok(()),
    }
}

/// The most that `packed` compressed bytes may grow to.
pub(super) fn expansion_limit(packed: usize) -> u64 {
    (packed as u64).saturating_mul(MAX_EXPANSION).clamp(FREE_EXPANSION_BYTES, MAX_FILE_BYTES)
}

/// The refusal of content that would grow past `limit` bytes.
pub(super) fn too_large(limit: u64) -> Error {
    Error::input(format_args!(
        "it unpacks to more than {} MiB, the limit for a compressed file of its size; unpack it \
         yourself if it is sound",
        limit >> 20
    ))
}

/// Drains a decompressor, giving up past `limit` bytes.
pub(super) fn unpack(decoder: impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decoder.take(limit + 1).read_to_end(&mut bytes).map_err(damaged)?;
    if bytes.len() as u64 > limit { Err(too_large(limit)) } else { Ok(bytes) }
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

    /// The text `ab` in each compression.
    fn packed() -> Vec<Vec<u8>> {
        vec![
            gzip(b"ab"),
            #[cfg(feature = "compression")]
            unpack(bzip2::read::BzEncoder::new(&b"ab"[..], bzip2::Compression::fast()), 99)
                .unwrap(),
            #[cfg(feature = "compression")]
            b"\xfd\x37\x7a\x58\x5a\x00\x00\x04\xe6\xd6\xb4\x46\x02\x00\x21\x01\x16\x00\x00\x00\
              \x74\x2f\xe5\xa3\x01\x00\x01\x61\x62\x00\x00\x00\x46\xb0\x84\x0e\x20\x73\x65\xbc\
              \x00\x01\x1a\x02\xdc\x2e\xa5\x7e\x1f\xb6\xf3\x7d\x01\x00\x00\x00\x00\x04\x59\x5a"
                .to_vec(),
            #[cfg(feature = "compression")]
            zstd::encode_all(&b"ab"[..], 1).unwrap(),
        ]
    }

    #[test]
    fn each_compression_is_unpacked_across_streams_and_layers() {
        for packed in packed() {
            assert_eq!(decompress(packed.repeat(2)).unwrap(), b"abab");
            assert_eq!(decompress(gzip(&packed)).unwrap(), b"ab");
            assert!(decompress(gzip(&gzip(&packed))).is_err());
        }
        assert_eq!(decompress(b"BZh1,BZh2\n".into()).unwrap(), b"BZh1,BZh2\n");
    }

    #[test]
    fn a_cut_or_endless_stream_is_refused() {
        for whole in packed() {
            let error = decompress(whole[..whole.len() - 3].to_vec()).unwrap_err();
            assert!(error.to_string().contains("cut short"), "{error}");
            let error = decompress_within(whole.repeat(3), 5).unwrap_err();
            assert!(error.to_string().contains("unpacks to more than"), "{error}");
        }
        let error = unpack(io::repeat(0), 1 << 20).unwrap_err();
        assert!(error.to_string().contains("more than 1 MiB"));
    }
}
