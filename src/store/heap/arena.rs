//! Blocks of any size, by best fit, and the sweep that gives the holes between them back to the system.

use std::collections::VecDeque;
use std::ptr::NonNull;

use dlmalloc::Dlmalloc;
use parking_lot::{Mutex, MutexGuard};

use super::pages::{self, Pages};

/// It grows by a multiple of this, which is a few huge pages. A sweep leaves as much ready for use.
const STEP: usize = 8 << 20;
/// The sizes of hole that a sweep looks for. Smaller ones are soon filled, and have few whole pages.
const HOLES: [usize; 5] = [32 << 20, 4 << 20, 512 << 10, 64 << 10, 16 << 10];
/// Holes are left alone up to a step and this part of what is in use, since each page that is given back costs a fault later.
const SLACK_DIVISOR: usize = 8;

pub struct Arena(Mutex<State>);

struct State {
    blocks: Dlmalloc<Pages>,
    used: usize,
    /// Since the last sweep.
    freed: usize,
    /// Allocated for the sweep, so that it can give back their pages with no lock held. The largest are first.
    holes: VecDeque<Hole>,
    /// Kept from the sweep while it gathers, so that a step stays ready for use.
    spared: Option<Hole>,
    is_gathering: bool,
}

struct Hole {
    start: NonNull<u8>,
    size: usize,
}

// SAFETY: it is the only owner of its block.
unsafe impl Send for Hole {}

impl Arena {
    pub const fn new() -> Self {
        let mut blocks = Dlmalloc::new_with_allocator(Pages::new());
        assert!(blocks.set_granularity(STEP));
        blocks.set_max_release_check_rate(0);
        Self(Mutex::new(State {
            blocks,
            used: 0,
            freed: 0,
            holes: VecDeque::new(),
            spared: None,
            is_gathering: false,
        }))
    }

    pub fn allocate(&self, size: usize) -> Option<NonNull<u8>> {
        let mut state = self.0.lock();
        let start = loop {
            if let Some(start) = state.take(size) {
                break start;
            }
            // A sweep must not make it grow.
            state.is_gathering = false;
            let Some(hole) = state.spared.take().or_else(|| state.holes.pop_front()) else {
                break state.take_or_grow(size)?;
            };
            state.freed += hole.size;
            state.give_back(hole);
            MutexGuard::bump(&mut state);
        };
        state.used += size;
        Some(start)
    }

    /// # Safety
    ///
    /// It must be a block that [`Arena::allocate`] gave, and no longer in use.
    pub unsafe fn free(&self, start: NonNull<u8>, size: usize) {
        let mut state = self.0.lock();
        state.give_back(Hole { start, size });
        state.used -= size;
        state.freed += size;
    }

    /// Has the next sweep look at the holes, though nothing may have been freed.
    pub fn distrust_holes(&self) {
        let mut state = self.0.lock();
        state.freed = state.blocks.allocator().mapped();
    }

    pub fn sweep(&self) {
        self.gather_holes();
        loop {
            let Some(hole) = self.0.lock().holes.pop_front() else {
                return;
            };
            // SAFETY: the hole owns its block, and nothing is in it.
            unsafe { pages::discard(hole.start, hole.size) };
            self.0.lock().give_back(hole);
        }
    }

    /// There can be millions, so it lets in whoever waits for the lock.
    fn gather_holes(&self) {
        let mut state = self.0.lock();
        let unused = state.blocks.allocator().mapped() - state.used;
        if unused.min(state.freed) < STEP + state.used / SLACK_DIVISOR {
            return;
        }
        (state.freed, state.is_gathering) = (0, true);
        state.spared = state.take_hole(STEP);
        for size in HOLES {
            while state.is_gathering
                && let Some(hole) = state.take_hole(size)
            {
                state.holes.push_back(hole);
                MutexGuard::bump(&mut state);
            }
        }
        if let Some(spared) = state.spared.take() {
            state.give_back(spared);
        }
    }

    /// The bytes in use, and those of its address space.
    #[cfg(test)]
    pub fn usage(&self) -> (usize, usize) {
        let state = self.0.lock();
        (state.used, state.blocks.allocator().mapped())
    }
}

impl State {
    fn take(&mut self, size: usize) -> Option<NonNull<u8>> {
        // SAFETY: it accepts any size.
        NonNull::new(unsafe { self.blocks.c_malloc(size) })
    }

    fn take_or_grow(&mut self, size: usize) -> Option<NonNull<u8>> {
        self.blocks.allocator_mut().may_grow = true;
        let start = self.take(size);
        self.blocks.allocator_mut().may_grow = false;
        start
    }

    fn take_hole(&mut self, size: usize) -> Option<Hole> {
        self.take(size).map(|start| Hole { start, size })
    }

    fn give_back(&mut self, hole: Hole) {
        // SAFETY: a hole is the only owner of a block of this arena.
        unsafe { self.blocks.c_free(hole.start.as_ptr()) };
    }
}
