//! Independent, reproducible random streams derived from a run's one seed.

use rand::SeedableRng;

/// The generator behind every stream. Its output is the same on every platform.
pub type Stream = rand_xoshiro::Xoshiro256PlusPlus;

/// What a stream is used for. Traces and checkpoints rely on these numbers: only append.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Topology = 1,
    Split = 2,
    Partition = 3,
    Synthetic = 4,
    SyntheticNode = 5,
    SyntheticTest = 6,
    SharedStart = 7,
    OwnStart = 8,
    Samples = 9,
    Countdown = 10,
    Faults = 11,
    Membership = 12,
    Stress = 13,
    Layout = 14,
    Lies = 15,
}

/// The stream for one purpose and one index, which is usually a node id.
pub fn stream(seed: u64, purpose: Purpose, index: u64) -> Stream {
    let key = [seed, purpose as u64, index].map(u64::to_le_bytes);
    Stream::seed_from_u64(xxhash_rust::xxh3::xxh3_64(key.as_flattened()))
}
