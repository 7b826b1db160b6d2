//! Streams a run's updates to a JSON Lines file, on a thread of its own.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};
use meshgrad_base::files::FileLock;
use meshgrad_learning::Params;
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::{Entry, JOURNAL_QUEUE, Op, Update};
use crate::node::{ARITHMETIC, Report};
use crate::runtime::launch::{Listener, Plan};
use crate::runtime::scenario::Scenario;
use crate::{Builder, Error, Result};

pub(crate) const FORMAT: &str = "meshgrad-trace";
/// Version 2 adds adjustments and the revision of the arithmetic to version 1.
pub(crate) const VERSION: u32 = 2;

/// The first line: all that a replay needs to rebuild the run's start.
#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    pub format: String,
    pub version: u32,
    /// The resolved config, as TOML.
    pub config: String,
    /// The data's fingerprint, in hexadecimal. Absent when the settings alone do not give the
    /// run's arithmetic: a host program or another worker had a part in it.
    pub data: Option<String>,
    /// The vector instructions in use; others round differently.
    pub kernel: String,
    /// See [`ARITHMETIC`].
    #[serde(default = "first_revision")]
    pub arithmetic: u32,
    /// What `model.start_from` gave all nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<Params>,
}

fn first_revision() -> u32 {
    1
}

/// How one node ended. The last line is `{"end": [...], "checksum": ...}`, with one of these a node.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub node: NodeId,
    pub version: u64,
    pub gradient_steps: u64,
    pub averages: u64,
    /// A hash of the parameters' bits, in hexadecimal.
    pub parameters: String,
}

pub(crate) fn digest(params: &[f32]) -> String {
    format!("{:032x}", meshgrad_learning::hash_of(params))
}

impl From<&Report> for Ending {
    fn from(report: &Report) -> Self {
        Self {
            node: report.id,
            version: report.version,
            gradient_steps: report.counts.gradient_steps,
            averages: report.counts.averages,
            parameters: digest(&report.params),
        }
    }
}

impl Builder {
    /// Streams every update to a trace file.
    pub fn trace(self, path: impl Into<PathBuf>) -> Self {
        self.listener(TraceWriter { path: path.into(), lock: None, thread: None })
    }
}

struct TraceWriter {
    path: PathBuf,
    lock: Option<FileLock>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Listener for TraceWriter {
    fn start(
        &mut self,
        plan: &Plan,
        scenario: &Scenario,
        repeatable: bool,
    ) -> Result<Sender<Entry>> {
        let path = &self.path;
        // A pipe or a device has no folder to keep a lock in.
        let regular = path.symlink_metadata().map_or(true, |found| found.is_file());
        self.lock = regular.then(|| FileLock::for_run(path)).transpose()?;
        plan.config.spare_inputs_from(path, &scenario.graph)?;
        let file = if plan.overwrite { File::create(path) } else { File::create_new(path) };
        let file = file.map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => Error::exists(path),
            _ => Error::config(Error::writing(path, cause)),
        })?;
        let header = Header {
            format: FORMAT.into(),
            version: VERSION,
            config: scenario.config.to_stored(),
            data: repeatable.then(|| format!("{:016x}", scenario.data.fingerprint)),
            kernel: scenario.model.kernel_name().into(),
            arithmetic: ARITHMETIC,
            start: scenario.start.clone().filter(|_| repeatable),
        };
        let (sender, entries) = crossbeam_channel::bounded(JOURNAL_QUEUE);
        let path = path.to_owned();
        let write = move || {
            write(BufWriter::new(file), &header, &entries)
                .map_err(|cause| Error::writing(&path, cause))
        };
        self.thread = Some(meshgrad_base::thread::spawn("trace", write)?);
        Ok(sender)
    }

    /// Waits until every sender is gone and the file is whole.
    fn finish(self: Box<Self>) -> Result<()> {
        let panicked = |_| Err(Error::failed("the trace writer panicked"));
        self.thread.map_or(Ok(()), |thread| thread.join().unwrap_or_else(panicked))
    }
}

fn write(mut out: impl Write, header: &Header, entries: &Receiver<Entry>) -> io::Result<()> {
    writeln!(out, "{}", serde_json::to_string(header)?)?;
    let mut checksum = 0u64;
    for entry in entries {
        match entry {
            Entry::Updates(journal) => {
                for update in journal.iter() {
                    checksum = checksum.wrapping_add(update.checksum());
                    write_update(&mut out, update)?;
                }
            }
            Entry::End(reports) => {
                let endings: Vec<_> = reports.iter().map(Ending::from).collect();
                let endings = serde_json::to_string(&endings)?;
                writeln!(out, "{{\"end\": {endings}, \"checksum\": \"{checksum:016x}\"}}")?;
                break;
            }
        }
    }
    out.flush()
}

fn write_update(out: &mut impl Write, Update { op, node, reads }: Update<'_>) -> io::Result<()> {
    let name = match op {
        Op::Gradient { .. } => "gradient",
        Op::Average => "average",
        Op::Lapse { .. } => "lapse",
        Op::Late { .. } => "late",
        Op::Adjust(_) => "adjust",
        Op::Join => "join",
        Op::Leave => "leave",
    };
    write!(out, "{{\"op\": \"{name}\", \"node\": {node}, \"read\": {{")?;
    for (at, (member, version)) in reads.iter().enumerate() {
        write!(out, "{}\"{member}\": {version}", if at == 0 { "" } else { ", " })?;
    }
    match *op {
        Op::Adjust(ref adjustment) => {
            writeln!(out, "}}, \"adjustment\": {}}}", serde_json::to_string(adjustment)?)
        }
        Op::Gradient { stretch } if stretch != 1.0 => writeln!(out, "}}, \"stretch\": {stretch}}}"),
        Op::Lapse { leader } => writeln!(out, "}}, \"leader\": {leader}}}"),
        Op::Late { granted } => writeln!(out, "}}, \"granted\": {granted}}}"),
        _ => writeln!(out, "}}}}"),
    }
}
