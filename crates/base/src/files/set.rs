//! Replaces several files of a folder together.
//!
//! All are first written to a hidden folder, so a full disk leaves the old ones alone. Renaming that
//! folder commits them. They are then moved into place, and if the process dies in between, the
//! next writer finishes the move.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::{FileLock, sync_folder, write_durably};
use crate::{Error, Result};

const STAGED: &str = ".results.partial";
const COMMITTED: &str = ".results.committed";

/// New files for a folder, which has no other such writer meanwhile. Dropping it discards them.
pub struct FileSet {
    dir: PathBuf,
    /// The file that tells readers that the set is whole. It is absent while the others move.
    index: &'static str,
    obsolete: Vec<PathBuf>,
    _lock: FileLock,
}

impl FileSet {
    pub fn begin(dir: &Path, index: &'static str) -> Result<Self> {
        let failed = |cause| Error::writing(dir, cause);
        fs::create_dir_all(dir).map_err(failed)?;
        let _lock = FileLock::for_write(&dir.join("results"))?;
        let set = Self { dir: dir.into(), index, obsolete: Vec::new(), _lock };
        set.move_into_place().map_err(failed)?;
        let _ = fs::remove_dir_all(set.staged());
        fs::create_dir(set.staged()).map_err(failed)?;
        Ok(set)
    }

    /// The folder, with the old files.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Where the new files are until the commit.
    pub fn staged(&self) -> PathBuf {
        self.dir.join(STAGED)
    }

    pub fn write(
        &self,
        name: impl AsRef<Path>,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let path = self.staged().join(&name);
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let written = folder.and_then(|()| write_durably(&path, write));
        written.map_err(|cause| Error::writing(&self.dir.join(name), cause))
    }

    /// Has the commit remove an old file that no new one replaces.
    pub fn remove(&mut self, name: impl Into<PathBuf>) {
        self.obsolete.push(name.into());
    }

    pub fn commit(mut self) -> Result<()> {
        let staged = self.staged();
        for new in fs::read_dir(&staged).into_iter().flatten().flatten() {
            let old = self.dir.join(new.file_name());
            if old.exists() && old.is_dir() != new.path().is_dir() {
                return Err(Error::writing(&old, "something else has that name; move it away"));
            }
        }
        self.obsolete.retain(|name| !staged.join(name).exists());
        sync_folder(&staged);
        let committed = fs::rename(staged, self.dir.join(COMMITTED));
        committed
            .and_then(|()| self.move_into_place())
            .map_err(|cause| Error::writing(&self.dir, cause))?;
        self.obsolete.iter().for_each(|name| drop(fs::remove_file(self.dir.join(name))));
        Ok(())
    }

    fn move_into_place(&self) -> io::Result<()> {
        let committed = self.dir.join(COMMITTED);
        if !committed.exists() {
            return Ok(());
        }
        sync_folder(&self.dir);
        let index = self.dir.join(self.index);
        if committed.join(self.index).exists() && index.exists() {
            fs::remove_file(index)?;
        }
        merge(&committed, &self.dir, self.index)
    }
}

impl Drop for FileSet {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(self.staged());
    }
}

/// Moves all that is in `from` to `to`, with the file `last` last.
fn merge(from: &Path, to: &Path, last: &str) -> io::Result<()> {
    let names = fs::read_dir(from)?.map(|entry| Ok(entry?.file_name()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort_by_key(|name| name == last);
    for name in names {
        let (from, to) = (from.join(&name), to.join(&name));
        if from.is_dir() && to.is_dir() { merge(&from, &to, last) } else { fs::rename(from, to) }?;
    }
    sync_folder(to);
    fs::remove_dir(from)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: [&str; 4] = ["a", "plots/b", "c", "index"];

    /// A set whose write number `full` meets a full disk halfway.
    fn stage(dir: &Path, text: &str, full: usize) -> Result<FileSet> {
        let set = FileSet::begin(dir, "index")?;
        for (at, name) in NAMES.into_iter().enumerate() {
            set.write(name, |out| {
                out.write_all(text.as_bytes())?;
                if at == full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
            })?;
        }
        Ok(set)
    }

    fn contents(dir: &Path) -> [String; 4] {
        NAMES.map(|name| fs::read_to_string(dir.join(name)).unwrap())
    }

    #[test]
    fn a_full_disk_at_any_write_leaves_the_old_set_and_nothing_else() {
        let dir = tempfile::tempdir().unwrap();
        stage(dir.path(), "old", usize::MAX).unwrap().commit().unwrap();
        for (full, name) in NAMES.into_iter().enumerate() {
            let error = stage(dir.path(), "new", full).err().unwrap();
            assert!(error.to_string().contains(&format!("{name}: ")), "{error}");
            assert_eq!(contents(dir.path()), ["old"; 4]);
            assert!(!dir.path().join(STAGED).exists());
        }
    }

    #[test]
    fn the_next_writer_finishes_a_commit_that_a_kill_cut_short() {
        for moved in 0..NAMES.len() {
            let dir = tempfile::tempdir().unwrap();
            let committed = dir.path().join(COMMITTED);
            stage(dir.path(), "old", usize::MAX).unwrap().commit().unwrap();
            let set = stage(dir.path(), "new", usize::MAX).unwrap();
            fs::rename(set.staged(), &committed).unwrap();
            for name in &NAMES[..moved] {
                fs::rename(committed.join(name), dir.path().join(name)).unwrap();
            }
            drop(set);
            drop(FileSet::begin(dir.path(), "index").unwrap());
            assert_eq!(contents(dir.path()), ["new"; 4]);
            assert!(!committed.exists());
        }
    }
}
