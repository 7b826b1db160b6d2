//! Shared, immutable parameter buffers, recycled through a pool on each thread.
//!
//! A grant or a commit passes a [`Params`] by reference count. Whoever wants to change one that is
//! shared writes the result to a recycled buffer instead, so steady training never allocates.

use std::cell::RefCell;
use std::ops::Deref;
use std::sync::Mutex;

use bytemuck::{Pod, Zeroable};
use meshgrad_base::thread::lock;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
// It has no weak count, which makes asking whether a buffer is shared a plain read.
use triomphe::Arc;

use crate::rows::LANES;
use crate::rows::pages::prefer_huge;

/// Spare buffers kept on a thread. More would only go cold in the cache.
const POOL_BUFFERS: usize = 64;
/// Of large ones, it takes no more once they come to this many bytes.
const POOL_BYTES: usize = 128 << 20;
/// Buffers of this many floats are in no cache, and spares on every thread would add up. So all
/// threads share one pool of them.
const SHARED_FLOATS: usize = 1 << 19;

/// One cache line of floats.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct AlignedLine([f32; LANES]);

/// Behind a pointer of its own, so that a [`Params`] is one word and travels in a register.
type Buffer = Box<[AlignedLine]>;

type Pool = Vec<Arc<Buffer>>;

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Vec::new()) };
}

static SHARED_POOL: Mutex<Pool> = Mutex::new(Vec::new());

/// Lends out the pool for buffers of `len` floats. While a thread exits, its own is gone.
#[inline(always)]
fn with_pool<T>(len: usize, then: impl FnOnce(&mut Pool) -> T) -> Option<T> {
    if len >= SHARED_FLOATS {
        return Some(with_shared_pool(then));
    }
    POOL.try_with(|pool| then(&mut pool.borrow_mut())).ok()
}

#[cold]
#[inline(never)]
fn with_shared_pool<T>(then: impl FnOnce(&mut Pool) -> T) -> T {
    then(&mut lock(&SHARED_POOL))
}

/// A cache-aligned vector whose length is a multiple of [`LANES`]. Cloning shares it.
#[derive(Clone, Default)]
pub struct Params(Option<Arc<Buffer>>);

impl Params {
    /// A buffer that `fill` must overwrite whole: it may hold another node's old values.
    #[inline(always)]
    pub fn build(len: usize, fill: impl FnOnce(&mut [f32])) -> Self {
        let mut params = Self::spare(len);
        fill(params.get_mut().expect("a spare buffer has one owner"));
        params
    }

    /// Like [`Self::build`], unless `fill` says that it failed.
    pub fn try_build(len: usize, fill: impl FnOnce(&mut [f32]) -> bool) -> Option<Self> {
        let mut params = Self::spare(len);
        fill(params.get_mut()?).then_some(params)
    }

    #[inline]
    fn spare(len: usize) -> Self {
        debug_assert_eq!(len % LANES, 0);
        // Only compression puts buffers of a second size into a pool.
        let spare = with_pool(len, |pool| {
            let at = pool.iter().rposition(|lines| lines.len() * LANES == len);
            at.map(|at| pool.swap_remove(at)).or_else(|| pool.pop().and(None))
        });
        Self(Some(spare.flatten().unwrap_or_else(|| allocate(len / LANES))))
    }

    pub fn zeros(len: usize) -> Self {
        Self::build(len, |values| values.fill(0.0))
    }

    /// A copy of `values`, padded with zeros to a multiple of [`LANES`].
    pub fn copy_of(values: &[f32]) -> Self {
        Self::build(values.len().next_multiple_of(LANES), |buffer| {
            let (head, padding) = buffer.split_at_mut(values.len());
            head.copy_from_slice(values);
            padding.fill(0.0);
        })
    }

    /// A buffer that carries `bytes` instead of floats.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self::build_bytes(bytes.len(), |carried| carried.copy_from_slice(bytes))
    }

    /// A buffer that carries `len` bytes, all of which `fill` must overwrite.
    pub fn build_bytes(len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        Self::build(len.div_ceil(size_of::<f32>()).next_multiple_of(LANES), |buffer| {
            let (carried, padding) = bytemuck::cast_slice_mut(buffer).split_at_mut(len);
            fill(carried);
            padding.fill(0);
        })
    }

    /// The `len` bytes that it carries.
    pub fn bytes(&self, len: usize) -> &[u8] {
        &bytemuck::cast_slice(self)[..len]
    }

    /// Starts fetching the reference count. Changing one holds up all later reads until it is there.
    #[inline(always)]
    pub fn prefetch(&self) {
        self.0.iter().for_each(|buffer| super::warm::<Buffer>(buffer));
    }

    /// The values, if nobody else holds them.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut [f32]> {
        self.0.as_mut().and_then(Arc::get_mut).map(|lines| bytemuck::cast_slice_mut(lines))
    }

    /// A buffer for new values. If the old ones are shared, they come with it, and it is a spare
    /// one that must be overwritten whole.
    #[inline(always)]
    pub fn rewrite(&mut self) -> (Option<Self>, &mut [f32]) {
        let old = self.is_shared().then(|| std::mem::replace(self, Self::spare(self.len())));
        (old, self.get_mut().expect("the buffer has one owner"))
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.0.as_ref().is_some_and(|lines| !lines.is_unique())
    }

    /// The values, copied first if somebody else holds them.
    #[inline]
    pub fn make_mut(&mut self) -> &mut [f32] {
        if self.is_shared() {
            *self = Self::copy_of(self);
        }
        self.get_mut().expect("a fresh copy has one owner")
    }
}

/// A hash of the values' bits. Traces store it and workers exchange it, so it must not change.
pub fn hash_of(values: &[f32]) -> u128 {
    xxhash_rust::xxh3::xxh3_128(bytemuck::cast_slice(values))
}

impl Deref for Params {
    type Target = [f32];

    #[inline]
    fn deref(&self) -> &[f32] {
        self.0.as_deref().map_or(&[], |lines| bytemuck::cast_slice(lines))
    }
}

impl Drop for Params {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(lines) = self.0.take() {
            release(lines);
        }
        // This is empty by now. Saying so leaves a drop small enough to be inlined.
        std::mem::forget(self.0.take());
    }
}

#[cold]
fn allocate(lines: usize) -> Arc<Buffer> {
    let mut buffer = Vec::with_capacity(lines);
    prefer_huge(buffer.spare_capacity_mut());
    buffer.resize(lines, AlignedLine::zeroed());
    Arc::new(buffer.into())
}

#[inline(never)]
fn release(lines: Arc<Buffer>) {
    if !lines.is_unique() {
        return;
    }
    with_pool(lines.len() * LANES, |pool| {
        if pool.len() < POOL_BUFFERS && pool.len() * size_of_val(&**lines) < POOL_BYTES {
            pool.push(lines);
        }
    });
}

impl std::fmt::Debug for Params {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Params({} floats)", self.len())
    }
}

impl Serialize for Params {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.deref().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Params {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|values| Self::copy_of(&values))
    }
}
