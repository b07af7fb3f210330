//! One heap for the bodies that may be stored, apart from the process's allocator.
//!
//! That allocator keeps each size in pages of its own, and one popular body holds a whole page. As a
//! site's sizes shift, memory would grow to several times the cache. Here, free neighbours join and
//! serve any size, whichever thread freed them.

mod arena;
mod pages;

use std::io;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr::NonNull;
use std::time::Duration;

use arena::Arena;

/// A fast origin can replace a small cache in less than a second.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);
/// The kernel slowly fills holes again, to make huge pages. So once in this many sweeps, they are given back anew.
const SWEEPS_A_MINUTE: u32 = 600;

static HEAP: Arena = Arena::new();

/// Starts the thread that gives unused memory back to the system.
pub fn start_sweeping() -> io::Result<()> {
    let sweeps = || {
        loop {
            for _ in 0..SWEEPS_A_MINUTE {
                std::thread::sleep(SWEEP_INTERVAL);
                HEAP.sweep();
            }
            HEAP.distrust_holes();
        }
    };
    let thread = std::thread::Builder::new().name("heap".into());
    thread.spawn(sweeps).map(drop)
}

/// Bytes with a fixed capacity.
pub struct Buffer {
    arena: &'static Arena,
    start: NonNull<u8>,
    length: usize,
    capacity: usize,
}

// SAFETY: it is the only owner of its block, and any thread may free that.
unsafe impl Send for Buffer {}

impl Buffer {
    /// `None` if the system has no more memory.
    pub fn with_capacity(capacity: usize) -> Option<Self> {
        Self::within(&HEAP, capacity)
    }

    fn within(arena: &'static Arena, capacity: usize) -> Option<Self> {
        Some(Self {
            arena,
            start: arena.allocate(capacity)?,
            length: 0,
            capacity,
        })
    }

    pub fn copy_of(data: &[u8], capacity: usize) -> Option<Self> {
        let mut buffer = Self::with_capacity(capacity)?;
        buffer.extend(data);
        Some(buffer)
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Panics if there is no room.
    pub fn extend(&mut self, data: &[u8]) {
        self.spare()[..data.len()].write_copy_of_slice(data);
        self.length += data.len();
    }

    pub fn spare(&mut self) -> &mut [MaybeUninit<u8>] {
        // SAFETY: this is the rest of its own block.
        unsafe {
            let end = self.start.add(self.length).cast();
            std::slice::from_raw_parts_mut(end.as_ptr(), self.capacity - self.length)
        }
    }

    /// # Safety
    ///
    /// The first `count` bytes of [`Buffer::spare`] must have been written.
    pub unsafe fn advance(&mut self, count: usize) {
        self.length += count;
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes of its block have been written.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the block is from this arena, and nothing refers to it any more.
        unsafe { self.arena.free(self.start, self.capacity) };
    }
}

#[cfg(test)]
mod tests;
