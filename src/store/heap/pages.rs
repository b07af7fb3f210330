//! The heap's memory as the system gives it.

use std::cell::Cell;
use std::ptr::{NonNull, null_mut};

/// No address space is ever unmapped, which would take long under the heap's lock.
pub struct Pages {
    mapped: Cell<usize>,
    pub may_grow: bool,
}

impl Pages {
    pub const fn new() -> Self {
        Self {
            mapped: Cell::new(0),
            may_grow: false,
        }
    }

    pub fn mapped(&self) -> usize {
        self.mapped.get()
    }
}

// SAFETY: `alloc` gives fresh memory that nothing else uses, or null.
unsafe impl dlmalloc::Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        if !self.may_grow {
            return (null_mut(), 0, 0);
        }
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the kernel chooses a free address.
        let start = unsafe { libc::mmap(null_mut(), size, access, kind, -1, 0) };
        if start == libc::MAP_FAILED {
            return (null_mut(), 0, 0);
        }
        // SAFETY: it is only advice, which `allocator::tune` overrules for a small cache.
        unsafe { libc::madvise(start, size, libc::MADV_HUGEPAGE) };
        self.mapped.set(self.mapped() + size);
        (start.cast(), size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        page_size()
    }
}

pub fn page_size() -> usize {
    // SAFETY: it takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Gives the whole pages of a block back to the system.
///
/// # Safety
///
/// The block must be the caller's. What is in it is lost.
pub unsafe fn discard(block: NonNull<u8>, size: usize) {
    let page = page_size();
    let skipped = block.align_offset(page);
    let length = size.saturating_sub(skipped) / page * page;
    let start = block.as_ptr().wrapping_add(skipped);
    // SAFETY: the range lies within the block. If it fails, the pages only stay.
    unsafe { libc::madvise(start.cast(), length, libc::MADV_DONTNEED) };
}
