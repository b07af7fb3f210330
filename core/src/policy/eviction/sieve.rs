//! SIEVE (Zhang et al., NSDI 2024). A hand sweeps from old to new, and objects that were hit keep
//! their place, so new objects that nobody asks for again leave early.

use super::{Access, Eviction, PerSlot, Queue, Slot};

#[derive(Default)]
pub struct Sieve {
    queue: Queue,
    visited: PerSlot<bool>,
    /// Where the next sweep starts. `None` is the oldest object.
    hand: Option<Slot>,
}

impl Eviction for Sieve {
    fn insert(&mut self, slot: Slot, _: &Access) {
        self.queue.push(slot);
        self.visited.set(slot, false);
    }

    fn touch(&mut self, slot: Slot, _: &Access) {
        self.visited[slot] = true;
    }

    fn remove(&mut self, slot: Slot) {
        if self.hand == Some(slot) {
            self.hand = self.queue.newer(slot);
        }
        self.queue.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        loop {
            let slot = self.hand.or(self.queue.oldest())?;
            self.hand = self.queue.newer(slot);
            if !std::mem::take(&mut self.visited[slot]) {
                self.queue.remove(slot);
                return Some(slot);
            }
        }
    }
}
