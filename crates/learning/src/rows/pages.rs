//! Asks the system to keep a large table or model in huge pages.
//!
//! Steps draw rows at random, and with small pages nearly each row also misses the processor's cache
//! of addresses. Most Linux systems give huge pages only to memory that asks for them.

/// A hint, which changes no value, and does nothing for a small buffer. A `T`'s size must be a power of two.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "no crate gives this advice safely for memory that it did not map")]
pub fn prefer_huge<T>(values: &mut [T]) {
    /// A huge page of the usual 2 MiB, which is a whole number of pages of any small size.
    const PAGE: usize = 2 << 20;

    let (skip, page) = (values.as_ptr().align_offset(PAGE), PAGE / size_of::<T>());
    let rest = values.get_mut(skip..).unwrap_or_default();
    let whole = rest.len() / page * page;
    let pages = &mut rest[..whole];
    if !pages.is_empty() {
        // SAFETY: the range is whole pages of a live borrow, and this advice changes neither what
        // they hold nor who may use them. A refusal leaves them as they are.
        unsafe {
            libc::madvise(pages.as_mut_ptr().cast(), size_of_val(pages), libc::MADV_HUGEPAGE)
        };
    }
}

#[cfg(not(target_os = "linux"))]
pub fn prefer_huge<T>(_: &mut [T]) {}
