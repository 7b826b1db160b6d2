//! Locks between processes. The operating system holds them, so each ends with its process.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::hidden_beside;
use crate::{Error, Result};

/// How long a run waits for a folder: enough for a process that was just killed to be gone.
const RUN_WAIT: Duration = Duration::from_secs(1);

/// How long a write waits for another write to end.
const WRITE_WAIT: Duration = Duration::from_secs(10);

const RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub enum Access {
    Exclusive,
    Shared,
}

/// Held until it is dropped. It is on a hidden file, since a rename replaces the file that it guards.
pub struct FileLock(Option<(File, PathBuf)>);

impl FileLock {
    /// Keeps other runs and sweeps out of a folder. The workers of a run share it.
    pub fn for_folder(dir: &Path, access: Access) -> Result<Self> {
        Self::acquire(dir, dir.join(".lock"), access, RUN_WAIT).map_err(Error::config)
    }

    /// Makes this process the only one to write `path` for as long as its run lasts.
    pub fn for_run(path: &Path) -> Result<Self> {
        Self::acquire(path, hidden_beside(path, "lock"), Access::Exclusive, RUN_WAIT)
            .map_err(Error::config)
    }

    pub(super) fn for_write(path: &Path) -> Result<Self> {
        Self::acquire(path, hidden_beside(path, "write-lock"), Access::Exclusive, WRITE_WAIT)
    }

    fn acquire(guarded: &Path, path: PathBuf, access: Access, wait: Duration) -> Result<Self> {
        let began = Instant::now();
        loop {
            let file = match File::options().read(true).append(true).create(true).open(&path) {
                Ok(file) => file,
                // Nothing can be written here, so there is nothing to guard.
                Err(cause) if is_read_only(&cause) && !path.exists() => return Ok(Self(None)),
                Err(cause) => return Err(Error::writing(guarded, cause)),
            };
            let locked = match access {
                Access::Exclusive => file.try_lock(),
                Access::Shared => file.try_lock_shared(),
            };
            match locked {
                Ok(()) if is_named(&file, &path) => return Ok(Self(Some((file, path)))),
                Err(TryLockError::Error(cause)) => {
                    log::warn!(
                        "cannot lock {}: {cause}; see that no other process writes there",
                        guarded.display()
                    );
                    let _ = fs::remove_file(path);
                    return Ok(Self(None));
                }
                _ if began.elapsed() < wait => std::thread::sleep(RETRY),
                _ => {
                    let cause = "another run is writing there; stop it, or choose another folder";
                    return Err(Error::writing(guarded, cause));
                }
            }
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        let Some((file, path)) = &self.0 else { return };
        // The last holder tidies up, where a waiter can tell that its file was removed.
        if cfg!(unix) && file.try_lock().is_ok() && is_named(file, path) {
            let _ = fs::remove_file(path);
        }
        // Closing is not enough while a child process that is starting has a copy of the handle.
        let _ = file.unlock();
    }
}

fn is_read_only(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

/// Whether `path` still leads to `file`, which its last holder may have removed.
#[cfg(unix)]
fn is_named(file: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((file.metadata(), fs::metadata(path)), (Ok(a), Ok(b)) if a.ino() == b.ino())
}

#[cfg(not(unix))]
fn is_named(_: &File, _: &Path) -> bool {
    true
}
