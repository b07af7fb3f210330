//! First in, first out. Hits change nothing.

use super::{Access, Eviction, Queue, Slot};

#[derive(Default)]
pub struct Fifo(Queue);

impl Eviction for Fifo {
    fn insert(&mut self, slot: Slot, _: &Access) {
        self.0.push(slot);
    }

    fn touch(&mut self, _: Slot, _: &Access) {}

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        self.0.pop()
    }
}
