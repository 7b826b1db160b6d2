//! Reads trace files. A file holds one part for each process whose trace was put into it.

use std::collections::HashSet;
use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use meshgrad_protocol::NodeId;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Guarantee::Integrity;
use super::writer::{FORMAT, Header, VERSION};
use super::{Ending, Op, Update, Violation};
use crate::node::Adjustment;
use crate::{Error, Result};

/// The last line of a trace of four million nodes is shorter. A longer one is read in pieces,
/// which fail to parse.
const LONGEST_LINE: u64 = 1 << 29;

/// Why reading cannot go on.
pub(super) enum Stop {
    Unreadable(Error),
    Violated(Violation),
}

impl From<Violation> for Stop {
    fn from(violation: Violation) -> Self {
        Self::Violated(violation)
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum OpName {
    Gradient,
    Average,
    Lapse,
    Late,
    Adjust,
    Join,
    Leave,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UpdateLine {
    op: OpName,
    node: NodeId,
    #[serde(deserialize_with = "pairs")]
    read: Vec<(NodeId, u64)>,
    stretch: Option<f32>,
    leader: Option<NodeId>,
    granted: Option<u64>,
    adjustment: Option<Adjustment>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EndLine {
    pub end: Vec<Ending>,
    checksum: String,
}

/// Reads an object as its pairs, so that a repeated key is seen rather than overwritten.
fn pairs<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<(NodeId, u64)>, D::Error> {
    struct Pairs;
    impl<'de> Visitor<'de> for Pairs {
        type Value = Vec<(NodeId, u64)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object from nodes to versions")
        }

        fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    input.deserialize_map(Pairs)
}

struct Parsed {
    op: Op,
    node: NodeId,
    reads: Vec<(NodeId, u64)>,
}

fn parse_update(text: &[u8]) -> Result<Parsed, String> {
    let UpdateLine { op, node, mut read, stretch, leader, granted, adjustment } =
        serde_json::from_slice(text).map_err(|cause| cause.to_string())?;
    let op = match (op, stretch, leader, granted) {
        (OpName::Gradient, _, None, None) => Op::Gradient { stretch: stretch.unwrap_or(1.0) },
        (OpName::Average, None, None, None) => Op::Average,
        (OpName::Lapse, None, Some(leader), None) => Op::Lapse { leader },
        (OpName::Late, None, None, Some(granted)) => Op::Late { granted },
        (OpName::Adjust, None, None, None) => {
            Op::Adjust(adjustment.ok_or("it has no `adjustment`")?.into())
        }
        (OpName::Join, None, None, None) => Op::Join,
        (OpName::Leave, None, None, None) => Op::Leave,
        _ => return Err("its fields do not fit its `op`".into()),
    };
    // The keys of a JSON object have no order, and tools that rewrite a trace may change it.
    read.sort_by_key(|&(member, _)| (member != node, member));
    Ok(Parsed { op, node, reads: read })
}

struct Lines<R> {
    input: R,
    text: Vec<u8>,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    /// Moves to the next line that is not blank, and returns whether there is one.
    fn advance(&mut self) -> io::Result<bool> {
        loop {
            self.text.clear();
            if (&mut self.input).take(LONGEST_LINE).read_until(b'\n', &mut self.text)? == 0 {
                return Ok(false);
            }
            self.number += 1;
            if !self.text.trim_ascii().is_empty() {
                return Ok(true);
            }
        }
    }
}

/// One process's trace: a header, its updates in causal order, and an end line.
pub(super) struct Part {
    pub path: PathBuf,
    pub header: Header,
    pub end: Option<EndLine>,
    lines: Lines<io::Take<BufReader<File>>>,
    head: Option<Parsed>,
    checksum: u64,
}

impl Part {
    /// The parts of a file. Each version that lapses in it is added to `lapses`.
    pub fn find_all(path: &Path, lapses: &mut HashSet<(NodeId, u64)>) -> Result<Vec<Self>> {
        let unreadable = |cause: io::Error| Error::reading(path, cause);
        let not_a_trace =
            || Error::reading(path, "not a meshgrad trace; `meshgrad run --trace FILE` writes one");
        if !path.metadata().map_err(unreadable)?.is_file() {
            return Err(Error::reading(path, "a trace is read twice, so it must be a plain file"));
        }
        let open = || File::open(path).map(BufReader::new).map_err(unreadable);
        let mut lines = Lines { input: open()?, text: Vec::new(), number: 0 };
        if lines.input.fill_buf().map_err(unreadable)?.trim_ascii_start().first() != Some(&b'{') {
            return Err(not_a_trace());
        }

        let mut parts: Vec<Self> = Vec::new();
        while lines.advance().map_err(unreadable)? {
            let text = str::from_utf8(&lines.text).unwrap_or_default();
            let place =
                |error: Error| error.at(format_args!("{}:{}", path.display(), lines.number));
            if let Some(header) = parse_header(text).map_err(place)? {
                let start = lines.input.stream_position().map_err(unreadable)?;
                if let Some(previous) = parts.last_mut().map(|part| &mut part.lines.input) {
                    let begins = previous.get_mut().stream_position().map_err(unreadable)?;
                    previous.set_limit(start - text.len() as u64 - begins);
                }
                let mut input = open()?;
                input.seek(SeekFrom::Start(start)).map_err(unreadable)?;
                let lines =
                    Lines { input: input.take(u64::MAX), text: Vec::new(), number: lines.number };
                let path = path.into();
                parts.push(Self { path, header, end: None, lines, head: None, checksum: 0 });
            } else if parts.is_empty() {
                return Err(not_a_trace());
            } else if text.contains("\"lapse\"") {
                lapses.extend(parse_update(&lines.text).into_iter().flat_map(|lapse| lapse.reads));
            }
        }
        Ok(parts)
    }

    /// The file and the line last read.
    pub fn place(&self) -> String {
        format!("{}:{}", self.path.display(), self.lines.number)
    }

    /// The update that [`Self::advance`] reached, unless it reached the end.
    pub fn head(&self) -> Option<Update<'_>> {
        self.head.as_ref().map(|Parsed { op, node, reads }| Update { op, node: *node, reads })
    }

    pub fn advance(&mut self) -> Result<(), Stop> {
        self.head = None;
        if !self.next_line()? {
            return Err(self.damaged("the trace is cut off: it has no end line"));
        }
        match parse_update(&self.lines.text) {
            Ok(parsed) => self.head = Some(parsed),
            Err(cause) => {
                self.end = serde_json::from_slice(&self.lines.text).ok();
                if self.end.is_none() && !self.lines.text.ends_with(b"\n") {
                    return Err(self.damaged("the trace is cut off in the middle of a line"));
                } else if self.end.is_none() {
                    return Err(self.damaged(format_args!("neither an update nor an end: {cause}")));
                }
                let number = self.lines.number;
                if self.next_line()? {
                    return Err(self.damaged("the trace goes on after its end line"));
                }
                self.lines.number = number;
            }
        }
        self.checksum = self.checksum.wrapping_add(self.head().map_or(0, |head| head.checksum()));
        Ok(())
    }

    /// How far the checksum of the updates read is from the one on the end line.
    pub fn checksum_error(&self) -> u64 {
        let stated = self.end.as_ref().and_then(|end| u64::from_str_radix(&end.checksum, 16).ok());
        self.checksum.wrapping_sub(stated.unwrap_or(0))
    }

    fn next_line(&mut self) -> Result<bool, Stop> {
        self.lines.advance().map_err(|cause| Stop::Unreadable(Error::reading(&self.path, cause)))
    }

    fn damaged(&self, cause: impl fmt::Display) -> Stop {
        Integrity.broken(cause).at(self.place()).into()
    }
}

/// The header on this line, if it is one.
fn parse_header(text: &str) -> Result<Option<Header>> {
    #[derive(Deserialize)]
    struct Label {
        format: String,
        version: u32,
    }
    let label = text.contains(FORMAT).then(|| serde_json::from_str::<Label>(text).ok()).flatten();
    match label.filter(|label| label.format == FORMAT).map(|label| label.version) {
        None => Ok(None),
        Some(1..=VERSION) => serde_json::from_str(text)
            .map_err(|cause| Error::input(format_args!("the trace's header is damaged: {cause}"))),
        Some(version) => Err(Error::input(format_args!(
            "the trace has format version {version}, and this meshgrad reads up to {VERSION}; \
             replay it with the meshgrad that wrote it"
        ))),
    }
}
