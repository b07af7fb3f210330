//! Eviction by recency: the least recently used object, or the most.

use super::{Access, Eviction, Queue, Slot};

#[derive(Clone, Debug, Default)]
pub struct Lru(Queue);

impl Eviction for Lru {
    fn insert(&mut self, slot: Slot, _: &Access) {
        self.0.push(slot);
    }

    fn touch(&mut self, slot: Slot, _: &Access) {
        self.0.renew(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        self.0.pop()
    }

    fn next_victim(&self) -> Option<Slot> {
        self.0.oldest()
    }
}

/// Suits loops over more objects than fit, where LRU misses every time.
#[derive(Default)]
pub struct Mru(Queue);

impl Eviction for Mru {
    fn insert(&mut self, slot: Slot, _: &Access) {
        self.0.push(slot);
    }

    fn touch(&mut self, slot: Slot, _: &Access) {
        self.0.renew(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        self.0.newest().inspect(|&slot| self.0.remove(slot))
    }
}
