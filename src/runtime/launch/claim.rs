//! Makes a run the only writer of its checkpoint, and sure not to replace another's.

use std::path::PathBuf;

use meshgrad_base::files::{Access, FileLock};

use super::Plan;
use crate::runtime::checkpoint::{self, Checkpoint};
use crate::{Error, Result};

/// The file that checkpoints go to, if there is one, and the locks to hold until the run has ended.
pub(super) fn claim(plan: &Plan) -> Result<(Option<PathBuf>, Vec<FileLock>)> {
    let configured = plan.config.checkpoint.dir.as_ref().filter(|_| plan.resume.is_none());
    let Some(dir) = configured.or(plan.checkpoint_dir.as_ref()) else {
        return match plan.config.checkpoint.every {
            Some(_) => Err(Error::config(
                "`checkpoint.every` needs a folder; give --out, or set `checkpoint.dir`",
            )),
            None => Ok((None, Vec::new())),
        };
    };
    std::fs::create_dir_all(dir).map_err(|cause| Error::config(Error::writing(dir, cause)))?;
    // Where `checkpoint.dir` overrides it, the other folder is the one for the results.
    let other = plan.checkpoint_dir.iter();
    let other = other
        .filter(|other| other.is_dir() && other.canonicalize().ok() != dir.canonicalize().ok());
    let access = if plan.rank.is_some() { Access::Shared } else { Access::Exclusive };
    let path = checkpoint::path(dir, plan.rank.as_ref());
    plan.config.spare_inputs(std::slice::from_ref(&path), None)?;
    let folders = other.chain([dir]).map(|dir| FileLock::for_folder(dir, access));
    let own_file = plan.rank.iter().map(|_| FileLock::for_run(&path));
    let locks = folders.chain(own_file).collect::<Result<_>>()?;

    // The file may have been written since it was read, or another one may have been named.
    let is_other_work = |saved: &Checkpoint| {
        Checkpoint::read(&path)
            .is_ok_and(|there| there.run != saved.run || there.completed > saved.completed)
    };
    match &plan.resume {
        _ if plan.overwrite => {}
        None if path.exists() => return Err(Error::exists(dir)),
        Some(saved) if is_other_work(saved) => {
            let cause = "is later than the checkpoint to resume from, or of another run; resume from it, or replace it with --force";
            return Err(Error::config(cause).at(path.display()));
        }
        _ => {}
    }
    Ok((Some(path), locks))
}
