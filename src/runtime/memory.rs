//! Refuses a network whose models cannot fit in memory, before any is allocated.

use meshgrad_base::notation::{bytes, count, counted};

use crate::{Error, Result};

/// A node holds its parameters and the buffer of its next step. A tracker or an optimizer's moments
/// come on top, and one copy is counted for them.
const COPIES: f64 = 3.0;
/// A container's limit, which the allocator does not know.
const CGROUP_LIMIT: &str = "/sys/fs/cgroup/memory.max";

/// `nodes` are those of this process.
pub(super) fn require_room(nodes: usize, parameters: usize) -> Result<()> {
    let need = nodes as f64 * parameters as f64 * COPIES * size_of::<f32>() as f64;
    let cgroup =
        std::fs::read_to_string(CGROUP_LIMIT).ok().and_then(|text| text.trim().parse().ok());
    let mut limit = need.min(cgroup.unwrap_or(f64::INFINITY));
    while !can_reserve(limit as usize) {
        limit *= 0.95;
    }
    if limit >= need {
        return Ok(());
    }
    Err(Error::config(format_args!(
        "{} with {} parameters each need {}, over this process's memory limit of about {}; use \
         fewer nodes, features, classes or hidden units",
        counted(nodes, "node"),
        count(parameters),
        bytes(need),
        bytes(limit)
    )))
}

/// Reserving touches no page, and fails beyond the machine's memory or the process's `ulimit`.
fn can_reserve(bytes: usize) -> bool {
    let mut room = Vec::<u8>::new();
    let reserved = room.try_reserve_exact(bytes).is_ok();
    std::hint::black_box(&room);
    reserved
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn models_beyond_any_memory_are_refused_with_the_figure() {
        require_room(30, 1000).unwrap();
        let error = require_room(10_000_000, 1 << 28).unwrap_err().to_string();
        assert!(
            error.contains("268,435,456 parameters") && error.contains("limit of about"),
            "{error}"
        );
    }
}
