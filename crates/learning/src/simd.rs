//! Picks an instruction set at run time, and gives the kernels one vocabulary for all of them.
//!
//! Code under [`dispatch!`] gets its instruction set only by being inlined, so kernels are
//! `#[inline(always)]` and use plain loops: a closure would be compiled for the baseline CPU.

use bytemuck::{cast, cast_slice, cast_slice_mut};
#[cfg(target_arch = "aarch64")]
use pulp::aarch64::Neon;
#[cfg(target_arch = "x86_64")]
use pulp::x86::{V3, V4};
use pulp::{Scalar128b, Simd};

use super::half;
use crate::rows::LANES;

/// One cache line of floats: one, two or four vectors.
pub(super) type Line = [f32; LANES];

/// Penalized weights smaller than this become zero. Otherwise those that only ever decay would end
/// as denormal numbers, which cost some processors a hundred cycles each.
pub(super) const NEGLIGIBLE: f32 = 1e-24;

#[cfg(target_arch = "x86_64")]
pulp::simd_type! {
    /// The whole of x86-64-v3. pulp's [`V3`] leaves out F16C, which converts to and from `f16`.
    pub struct V3AndF16c {
        popcnt: "popcnt",
        avx2: "avx2",
        bmi1: "bmi1",
        bmi2: "bmi2",
        fma: "fma",
        lzcnt: "lzcnt",
        f16c: "f16c",
    }
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512(V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(V3, V3AndF16c),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
    Portable,
}

impl Kernel {
    /// Fastest first; the portable one is always last.
    pub fn available() -> impl Iterator<Item = Self> {
        let found = [
            #[cfg(target_arch = "x86_64")]
            V4::try_new().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            V3::try_new().zip(V3AndF16c::try_new()).map(|(simd, all)| Self::Avx2(simd, all)),
            #[cfg(target_arch = "aarch64")]
            Neon::try_new().map(Self::Neon),
            Some(Self::Portable),
        ];
        found.into_iter().flatten()
    }

    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Portable)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::available().find(|kernel| kernel.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(..) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            Self::Portable => "portable",
        }
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

/// The kernels that this processor runs: `"avx512"`, `"avx2"`, `"neon"` or `"portable"`.
///
/// Results are reproducible bit for bit between machines that run the same kernels.
pub fn kernel_name() -> &'static str {
    Kernel::best().name()
}

/// Compiles `$body` once for each instruction set, and runs the one for `$kernel`.
macro_rules! dispatch {
    ($kernel:expr, |$simd:ident| $body:expr) => {
        match $kernel {
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512($simd) => $simd.vectorize($crate::simd::once(
                #[inline(always)]
                || $body,
            )),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2($simd, all) => all.vectorize($crate::simd::once(
                #[inline(always)]
                || $body,
            )),
            #[cfg(target_arch = "aarch64")]
            Kernel::Neon($simd) => $simd.vectorize($crate::simd::once(
                #[inline(always)]
                || $body,
            )),
            Kernel::Portable => $crate::simd::outlined(|| {
                let $simd = pulp::Scalar128b;
                $body
            }),
        }
    };
}
pub(super) use dispatch;

/// Makes a closure `FnOnce` alone. Any other is called through a shim that may not be inlined,
/// which makes a kernel thirty times slower.
#[inline(always)]
pub(super) fn once<T, F: FnOnce() -> T>(body: F) -> F {
    body
}

/// Keeps the portable kernel's code and stack frame out of the function that dispatches.
#[inline(never)]
pub(super) fn outlined<T>(body: impl FnOnce() -> T) -> T {
    body()
}

/// What the kernels need beyond [`Simd`].
pub(super) trait Isa: Simd {
    /// Vectors in a [`Line`].
    const PARTS: usize = LANES / Self::F32_LANES;
    /// Whether the registers hold two tiles of sums.
    const ROOMY: bool = false;
    /// Whether a multiply-add rounds once.
    const FUSED: bool = true;

    /// The sums of adjacent lanes: those of `a`, then those of `b`.
    fn pair_sums(self, a: Self::f32s, b: Self::f32s) -> Self::f32s;

    /// `a * b + c`. Unlike pulp's, it never emulates the single rounding in software.
    #[inline(always)]
    fn fma(self, a: Self::f32s, b: Self::f32s, c: Self::f32s) -> Self::f32s {
        if Self::FUSED { self.mul_add_f32s(a, b, c) } else { self.add_f32s(self.mul_f32s(a, b), c) }
    }

    /// Asks for the cache line at `address`, which need not be valid.
    #[inline(always)]
    fn prefetch(self, _address: *const f32) {}

    #[inline(always)]
    fn load(self, line: &Line, part: usize) -> Self::f32s {
        cast_slice(line)[part]
    }

    #[inline(always)]
    fn store(self, line: &mut Line, part: usize, value: Self::f32s) {
        cast_slice_mut(line)[part] = value;
    }

    /// Rounds to the bits of the nearest `f16`. What is not finite stays so.
    #[inline(always)]
    fn narrow(self, line: &Line) -> [u16; LANES] {
        let mut halves = [0; LANES];
        for (half, &value) in halves.iter_mut().zip(line) {
            *half = half::narrow(value);
        }
        halves
    }

    #[inline(always)]
    fn widen(self, halves: [u16; LANES]) -> Line {
        let mut line = [0.0; LANES];
        for (value, half) in line.iter_mut().zip(halves) {
            *value = half::widen(half);
        }
        line
    }

    /// The position of each lane in a row of lines.
    #[inline(always)]
    fn positions(self, line: usize, part: usize) -> Self::f32s {
        const COUNT: Line = [0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., 11., 12., 13., 14., 15.];
        self.add_f32s(self.load(&COUNT, part), self.splat_f32s((line * LANES) as u32 as f32))
    }

    /// The total of each vector, then zeros. Summing them together takes a third of the shuffles.
    #[inline(always)]
    fn totals<const N: usize>(self, vectors: [Self::f32s; N], into: &mut Line) {
        let mut level = [self.splat_f32s(0.0); LANES];
        level[..N].copy_from_slice(&vectors);
        fold::<_, 8>(self, &mut level);
        fold::<_, 4>(self, &mut level);
        if Self::PARTS <= 2 {
            fold::<_, 2>(self, &mut level);
        }
        if Self::PARTS == 1 {
            fold::<_, 1>(self, &mut level);
        }
        cast_slice_mut(into).copy_from_slice(&level[..Self::PARTS]);
    }

    /// `e^x` for `x` from -80 to 0, within 3e-7 of its size.
    #[inline(always)]
    fn exp(self, x: Self::f32s) -> Self::f32s {
        // Adding this rounds to a whole number n and leaves n + 127 in the low bits.
        let rounder = self.splat_f32s(12_582_912.0 + 127.0);
        let shifted = self.fma(x, self.splat_f32s(std::f32::consts::LOG2_E), rounder);
        let n = self.sub_f32s(shifted, rounder);
        let power: Self::f32s =
            cast(self.wrapping_dyn_shl_u32s(cast(shifted), self.splat_u32s(23)));
        // ln 2 in two pieces, the first short enough for an exact product.
        let r = self.fma(n, self.splat_f32s(-355.0 / 512.0), x);
        let r = self.fma(n, self.splat_f32s(2.121_944_4e-4), r);
        // Taylor's series, in pairs of terms to shorten the chain of dependent operations.
        let r2 = self.mul_f32s(r, r);
        let low = self.add_f32s(r, self.splat_f32s(1.0));
        let middle = self.fma(r, self.splat_f32s(1.0 / 6.0), self.splat_f32s(0.5));
        let high = self.fma(r, self.splat_f32s(1.0 / 120.0), self.splat_f32s(1.0 / 24.0));
        let high = self.fma(r2, self.splat_f32s(1.0 / 720.0), high);
        let series = self.fma(r2, self.fma(r2, high, middle), low);
        self.mul_f32s(series, power)
    }
}

#[inline(always)]
fn fold<S: Isa, const PAIRS: usize>(simd: S, level: &mut [S::f32s; LANES]) {
    for pair in 0..PAIRS {
        level[pair] = simd.pair_sums(level[2 * pair], level[2 * pair + 1]);
    }
}

/// Asks for the cache lines of `values`. Every x86-64 has the instruction, so this needs no call.
#[inline]
pub(super) fn prefetch(kernel: Kernel, values: &[f32]) {
    let lines = values.chunks(LANES).map(<[f32]>::as_ptr);
    match kernel {
        #[cfg(target_arch = "x86_64")]
        Kernel::Avx512(simd) => lines.for_each(|line| simd.prefetch(line)),
        #[cfg(target_arch = "x86_64")]
        Kernel::Avx2(simd, _) => lines.for_each(|line| simd.prefetch(line)),
        _ => drop(lines),
    }
}

/// Starts fetching the memory of `value`, which will soon be used.
#[inline(always)]
pub fn warm<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        for offset in (0..size_of::<T>()).step_by(size_of::<Line>()) {
            let line = std::ptr::from_ref(value).cast::<i8>().wrapping_add(offset);
            sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line);
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// The proximal step of the L1 norm: moves each lane toward zero by `threshold`, stopping there.
#[inline(always)]
pub(super) fn shrink<S: Simd>(simd: S, value: S::f32s, threshold: S::f32s) -> S::f32s {
    simd.sub_f32s(value, simd.max_f32s(simd.min_f32s(value, threshold), simd.neg_f32s(threshold)))
}

#[cfg(target_arch = "x86_64")]
impl Isa for V4 {
    const ROOMY: bool = true;

    #[inline(always)]
    fn pair_sums(self, a: Self::f32s, b: Self::f32s) -> Self::f32s {
        const EVEN: [u32; LANES] = [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30];
        let odd = self.add_u32s(cast(EVEN), self.splat_u32s(1));
        let even = self.avx512f._mm512_permutex2var_ps(cast(a), cast(EVEN), cast(b));
        let odd = self.avx512f._mm512_permutex2var_ps(cast(a), cast(odd), cast(b));
        self.add_f32s(cast(even), cast(odd))
    }

    #[inline(always)]
    fn prefetch(self, address: *const f32) {
        V3::prefetch(*self, address);
    }

    #[inline(always)]
    fn narrow(self, line: &Line) -> [u16; LANES] {
        use std::arch::x86_64::{_MM_FROUND_NO_EXC, _MM_FROUND_TO_NEAREST_INT};
        const NEAREST: i32 = _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC;
        cast(self.avx512f._mm512_cvtps_ph::<NEAREST>(cast(*line)))
    }

    #[inline(always)]
    fn widen(self, halves: [u16; LANES]) -> Line {
        cast(self.avx512f._mm512_cvtph_ps(cast(halves)))
    }
}

#[cfg(target_arch = "x86_64")]
impl Isa for V3 {
    #[inline(always)]
    fn pair_sums(self, a: Self::f32s, b: Self::f32s) -> Self::f32s {
        let by_halves = self.avx._mm256_hadd_ps(cast(a), cast(b));
        cast(self.avx2._mm256_permute4x64_pd::<0b11_01_10_00>(cast(by_halves)))
    }

    #[inline(always)]
    fn prefetch(self, address: *const f32) {
        self.sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }

    #[inline(always)]
    #[allow(unsafe_code, reason = "pulp does not wrap F16C")]
    fn narrow(self, line: &Line) -> [u16; LANES] {
        use std::arch::x86_64::{__m256, _MM_FROUND_TO_NEAREST_INT as NEAREST, _mm256_cvtps_ph};
        let [low, high]: [__m256; 2] = cast(*line);
        // SAFETY: these touch no memory and need only F16C. Kernels get a `V3` from `Kernel::Avx2`
        // alone, which holds the proof that the processor has it.
        cast(unsafe { [_mm256_cvtps_ph::<NEAREST>(low), _mm256_cvtps_ph::<NEAREST>(high)] })
    }

    #[inline(always)]
    #[allow(unsafe_code, reason = "pulp does not wrap F16C")]
    fn widen(self, halves: [u16; LANES]) -> Line {
        use std::arch::x86_64::{__m128i, _mm256_cvtph_ps};
        let [low, high]: [__m128i; 2] = cast(halves);
        // SAFETY: as in `narrow`.
        cast(unsafe { [_mm256_cvtph_ps(low), _mm256_cvtph_ps(high)] })
    }
}

#[cfg(target_arch = "aarch64")]
impl Isa for Neon {
    const ROOMY: bool = true;

    #[inline(always)]
    fn pair_sums(self, a: Self::f32s, b: Self::f32s) -> Self::f32s {
        // Four lanes, as in the portable kernel; the compiler turns this into one `faddp`.
        cast(Scalar128b.pair_sums(cast(a), cast(b)))
    }
}

impl Isa for Scalar128b {
    const FUSED: bool = false;

    #[inline(always)]
    fn pair_sums(self, a: Self::f32s, b: Self::f32s) -> Self::f32s {
        let [a, b]: [[f32; 4]; 2] = cast([a, b]);
        cast([a[0] + a[1], a[2] + a[3], b[0] + b[1], b[2] + b[3]])
    }
}
