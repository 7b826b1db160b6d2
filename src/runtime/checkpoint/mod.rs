//! The checkpoint file: a magic line, a version, a length and a checksum, then a run's state.

mod version1;

use std::path::{Path, PathBuf};

use meshgrad_base::stored;
use meshgrad_base::stored::Bytes;
use serde::{Deserialize, Serialize};

use super::membership::StoredMembership;
use super::metrics::NodeMetrics;
use super::{Rank, RunId};
use crate::engine::stored::StoredTimeline;
use crate::node::stored::StoredNode;
use crate::node::{Codec, WaitHistogram};

use crate::{Error, Result};

pub(crate) const FILE_NAME: &str = "checkpoint.bin";

const MAGIC: &[u8; 20] = b"meshgrad checkpoint\n";

/// See [`stored`] for what can change within a version.
/// Version 2 differs in having no waves. What its supervisor had found is found again.
const VERSION: u32 = 3;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Checkpoint {
    /// The resolved config, as TOML.
    pub config: String,
    /// Which worker wrote it, if the network is spread over several.
    pub rank: Option<Rank>,
    /// Absent in version 1.
    pub run: Option<RunId>,
    /// The counts of the other workers' nodes, for the case that one never returns.
    pub remote_nodes: Vec<NodeMetrics>,
    /// What all workers told each other of their own rows, for the same case.
    pub set_up: Bytes,
    pub data_fingerprint: u64,
    /// The names of the classes, those that a stream has gained included.
    pub classes: Vec<String>,
    pub membership: StoredMembership,
    /// Each node, serialized on its own thread.
    pub nodes: Vec<Bytes>,
    /// For the simulator, all that was in flight.
    pub timeline: Option<Bytes>,
    pub at_rest: bool,
    pub slot: u64,
    /// Updates completed, and those plus the averages under way.
    pub completed: u64,
    pub begun: u64,
    /// The update count up to which scheduled changes have been made.
    pub scheduled_through: u64,
    pub seconds: f64,
    pub waits: WaitHistogram,
    /// The snapshots' figures as JSON, so that they can gain fields.
    pub history: String,

    /// Whether it was read from a file of that version, whose nodes and timeline it still holds.
    #[serde(skip)]
    pub is_version_1: bool,
}

/// The checkpoint in `dir`. Each worker has its own, so that workers can share a folder.
pub(crate) fn path(dir: &Path, rank: Option<&Rank>) -> PathBuf {
    dir.join(rank.map_or(FILE_NAME.into(), |rank| format!("checkpoint-{}.bin", rank.worker)))
}

/// The checkpoint that `given` stands for: itself, or the only one in that folder.
pub(crate) fn locate(given: &Path) -> Result<PathBuf> {
    if given.is_file() {
        return Ok(given.into());
    }
    let is_checkpoint = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("checkpoint") && name.ends_with(".bin")
    };
    let files = std::fs::read_dir(given).into_iter().flatten().flatten();
    let mut found: Vec<_> = files.map(|file| file.path()).filter(is_checkpoint).collect();
    found.sort();
    match &found[..] {
        [] => Ok(path(given, None)),
        [only] => Ok(only.clone()),
        [first, ..] => Err(Error::reading(
            given,
            format_args!(
                "several workers have checkpoints here; name one, such as {}",
                first.display()
            ),
        )),
    }
}

impl Checkpoint {
    /// Replaces the file atomically: on any failure the previous one stays.
    pub fn write(&self, path: &Path) -> Result<()> {
        let state = stored::encode(self);
        meshgrad_base::files::write_atomically(path, |out| {
            out.write_all(MAGIC)?;
            out.write_all(&VERSION.to_le_bytes())?;
            out.write_all(&(state.len() as u64).to_le_bytes())?;
            out.write_all(&crc32fast::hash(&state).to_le_bytes())?;
            out.write_all(&state)
        })
    }

    /// The checkpoint at `path`, or `None` if there is certainly none.
    pub fn find(path: &Path) -> Result<Option<Self>> {
        let absent = matches!(path.try_exists(), Ok(false));
        (!absent).then(|| Self::read(path)).transpose()
    }

    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|cause| {
            Error::reading(path, format_args!("{cause}; a run leaves a checkpoint when it is interrupted or sets `checkpoint.every`")).caused_by(cause)
        })?;
        Self::decode(&bytes).map_err(|cause| Error::reading(path, cause))
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let cut_short = || "the checkpoint is damaged: it is cut short".to_owned();
        let rest = bytes
            .strip_prefix(MAGIC)
            .ok_or("this is not a meshgrad checkpoint, or its start is damaged")?;
        let (version, rest) = rest.split_first_chunk().ok_or_else(cut_short)?;
        let (length, rest) = rest.split_first_chunk().ok_or_else(cut_short)?;
        let (checksum, state) = rest.split_first_chunk().ok_or_else(cut_short)?;
        let version = u32::from_le_bytes(*version);
        if !(1..=VERSION).contains(&version) {
            return Err(format!(
                "the checkpoint has format version {version}, and this meshgrad reads up to {VERSION}; it is damaged, or needs a newer meshgrad"
            ));
        }
        let length = u64::from_le_bytes(*length);
        if length != state.len() as u64 {
            return Err(format!(
                "the checkpoint is damaged: it holds {} bytes of state, not {length}",
                state.len()
            ));
        }
        if crc32fast::hash(state) != u32::from_le_bytes(*checksum) {
            return Err("the checkpoint is damaged: its checksum does not match".into());
        }
        let read = if version == 1 { version1::checkpoint } else { stored::decode };
        read(state).ok_or_else(|| damaged("its state cannot be read"))
    }

    /// One of [`Self::nodes`], in today's form.
    pub fn node(&self, bytes: &[u8], codec: &Codec) -> Option<StoredNode> {
        if self.is_version_1 { version1::node(bytes, codec) } else { stored::decode(bytes) }
    }

    /// [`Self::timeline`], in today's form.
    pub fn timeline(&self, bytes: &[u8], codec: &Codec) -> Option<StoredTimeline> {
        if self.is_version_1 { version1::timeline(bytes, codec) } else { stored::decode(bytes) }
    }
}

pub(crate) fn damaged(cause: impl std::fmt::Display) -> String {
    format!("the checkpoint is damaged: {cause}")
}
