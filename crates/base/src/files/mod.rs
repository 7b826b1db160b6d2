//! Writes files so that each has one writer, and readers see the old one or the whole new one,
//! whatever goes wrong.

mod lock;
mod set;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::{Error, Result};
pub use lock::{Access, FileLock};
pub use set::FileSet;

pub fn write_atomically(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let _lock = FileLock::for_write(path)?;
    let partial = hidden_beside(path, "partial");
    let written = write_durably(&partial, write).and_then(|()| fs::rename(&partial, path));
    written.map_err(|cause| {
        // On a full disk this gives the space back. If it fails too, the first cause matters more.
        let _ = fs::remove_file(&partial);
        Error::writing(path, cause)
    })?;
    sync_folder(path.parent().unwrap_or(path));
    Ok(())
}

fn write_durably(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    write(&mut out)?;
    out.into_inner()?.sync_all()
}

/// Makes the names in a folder outlast a power cut, on the systems that can do it.
fn sync_folder(folder: &Path) {
    let _ = File::open(Path::new(".").join(folder)).and_then(|folder| folder.sync_all());
}

/// `.NAME.suffix`, in the folder of `path`.
fn hidden_beside(path: &Path, suffix: &str) -> PathBuf {
    path.with_file_name(format!(".{}.{suffix}", path.file_name().unwrap_or_default().display()))
}
