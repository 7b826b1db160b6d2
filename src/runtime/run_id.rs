//! What tells one run from another.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU64;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// The low bits, which set apart runs that start in the same millisecond.
const RANDOM_BITS: u32 = 20;

/// A run's workers share it, and it outlasts a resume. A run that started later has a greater one.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) struct RunId(NonZeroU64);

impl RunId {
    pub fn new() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let random = RandomState::new().hash_one(now) >> (u64::BITS - RANDOM_BITS);
        Self::from_bits((now.as_millis() as u64) << RANDOM_BITS | random)
            .unwrap_or(Self(NonZeroU64::MIN))
    }

    /// Zero stands for none.
    pub const fn from_bits(bits: u64) -> Option<Self> {
        match NonZeroU64::new(bits) {
            Some(bits) => Some(Self(bits)),
            None => None,
        }
    }

    pub fn to_bits(self) -> u64 {
        self.0.get()
    }
}

impl std::fmt::Display for RunId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
