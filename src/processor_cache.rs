//! Asking the processor for memory ahead of its use, so that several waits for it overlap.

/// Starts to load `values` into the processor's cache. It changes nothing else, and does nothing
/// where Rust has no instruction for it.
#[inline]
pub fn preload<T>(values: &[T]) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

        const LINE: usize = 64;
        /// Beyond this, the processor has noticed the pattern by itself.
        const MOST_BYTES: usize = 1024;

        let start = values.as_ptr().cast::<i8>();
        let skew = start.addr() % LINE;
        for offset in (0..skew + size_of_val(values).min(MOST_BYTES)).step_by(LINE) {
            // SAFETY: every x86-64 processor has the instruction, and it faults on no address.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_sub(skew).wrapping_add(offset)) };
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = values;
}
