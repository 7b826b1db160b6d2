//! Writes a file so that readers see the old one or the whole new one, whatever goes wrong.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use crate::{Error, Result};

pub(crate) fn write_atomically(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let partial =
        path.with_file_name(format!(".{}.partial", path.file_name().unwrap_or_default().display()));
    let written = File::create(&partial).and_then(|file| {
        let mut out = BufWriter::new(file);
        write(&mut out)?;
        out.into_inner()?.sync_all()?;
        fs::rename(&partial, path)?;
        // This makes the new name outlast a power cut, on the systems that can do it.
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        let _ = File::open(folder.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all());
        Ok(())
    });
    written.map_err(|cause| {
        // On a full disk this gives the space back. If it fails too, the first cause matters more.
        let _ = fs::remove_file(&partial);
        Error::writing(path, cause)
    })
}
