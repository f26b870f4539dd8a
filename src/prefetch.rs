//! Starts fetching memory that will soon be needed, so that several waits for it overlap.

/// Where safe code has no instruction for it, this reads the value, which should be one word.
#[inline(always)]
pub(crate) fn prefetch<T: Copy>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    safe_arch::prefetch_t0(value);
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(*value);
}
