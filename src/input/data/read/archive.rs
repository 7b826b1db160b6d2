//! The files inside a zip archive, a tar archive or a folder. Nothing is ever unpacked to disk.

use std::io::Cursor;

use crate::input::bytes::{expansion_limit, unpack};
use crate::{Error, Result};

/// A file's path, with `/` between its parts, and its content.
pub(super) type Entry = (String, Vec<u8>);

pub(super) fn is_zip(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"PK\x05\x06")
}

pub(super) fn is_tar(bytes: &[u8]) -> bool {
    bytes.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ")
        && bytes[..257].contains(&0)
}

/// What file managers leave beside the user's files.
pub(super) fn is_litter(path: &str) -> bool {
    let hidden = |part: &str| part.starts_with('.') && !matches!(part, "." | "..");
    path.split('/')
        .any(|part| hidden(part) || matches!(part, "__MACOSX" | "Thumbs.db" | "desktop.ini"))
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format_args!("the archive cannot be read ({cause}); fetch or pack it again"))
}

pub(super) fn unzip(bytes: &[u8]) -> Result<Vec<Entry>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    // One allowance for all entries, since many can share the same compressed bytes.
    let mut allowance = expansion_limit(bytes.len());
    let mut entries = Vec::new();
    for index in 0..archive.len() {
        let file = archive.by_index(index).map_err(damaged)?;
        let name = file.name().map_err(damaged)?.replace('\\', "/");
        if name == "[Content_Types].xml" || name == "META-INF/manifest.xml" {
            return Err(Error::input(
                "the file is an Excel or OpenDocument workbook; save the sheet as CSV",
            ));
        }
        if !name.ends_with('/') && !is_litter(&name) {
            let content = unpack(file, allowance)?;
            allowance -= content.len() as u64;
            entries.push((name, content));
        }
    }
    Ok(entries)
}

#[cfg(feature = "images")]
pub(super) fn untar(bytes: &[u8]) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in tar::Archive::new(bytes).entries().map_err(damaged)? {
        let entry = entry.map_err(damaged)?;
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.header().entry_type().is_file() && !is_litter(&name) {
            entries.push((name, unpack(entry, bytes.len() as u64)?));
        }
    }
    Ok(entries)
}

/// The paths of the files under `root`, relative to it.
#[cfg(feature = "images")]
pub(super) fn walk(root: &std::path::Path) -> Result<Vec<std::path::PathBuf>> {
    /// Deeper than any data set nests, and the end of a loop of links.
    const MAX_DEPTH: usize = 16;
    let (mut files, mut folders) = (Vec::new(), vec![std::path::PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        if folder.iter().count() > MAX_DEPTH {
            let cause = format_args!(
                "folders nest over {MAX_DEPTH} deep; is a link pointing at its own parent?"
            );
            return Err(Error::reading(&folder, cause));
        }
        let unreadable = |cause| {
            Error::input(format_args!("cannot list the folder `{}`: {cause}", folder.display()))
        };
        for entry in std::fs::read_dir(root.join(&folder)).map_err(unreadable)? {
            let entry = entry.map_err(unreadable)?;
            if !is_litter(&entry.file_name().to_string_lossy()) {
                if entry.path().is_dir() { &mut folders } else { &mut files }
                    .push(folder.join(entry.file_name()));
            }
        }
    }
    Ok(files)
}
