//! Asks the system to keep a large table in huge pages.
//!
//! Steps draw rows at random, and with small pages nearly each row also misses the processor's cache
//! of addresses. Most Linux systems give huge pages only to memory that asks for them.

/// A hint, which changes no value, and does nothing for a small table.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "no crate gives this advice safely for memory that it did not map")]
pub fn prefer_huge(values: &mut [f32]) {
    /// Floats in a huge page of the usual 2 MiB, which is a whole number of pages of any small size.
    const PAGE: usize = (2 << 20) / size_of::<f32>();

    let skip = values.as_ptr().align_offset(PAGE * size_of::<f32>());
    let pages = values.get_mut(skip..).unwrap_or_default().as_chunks_mut::<PAGE>().0;
    if !pages.is_empty() {
        // SAFETY: the range is whole pages of a live borrow, and this advice changes neither what
        // they hold nor who may use them. A refusal leaves them as they are.
        unsafe {
            libc::madvise(pages.as_mut_ptr().cast(), size_of_val(pages), libc::MADV_HUGEPAGE)
        };
    }
}

#[cfg(not(target_os = "linux"))]
pub fn prefer_huge(_: &mut [f32]) {}
