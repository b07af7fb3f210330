//! Clock: FIFO in which an object that was hit goes round once more.

use super::{Access, Eviction, PerSlot, Queue, Slot};

#[derive(Default)]
pub struct Clock {
    queue: Queue,
    visited: PerSlot<bool>,
}

impl Eviction for Clock {
    fn insert(&mut self, slot: Slot, _: &Access) {
        self.queue.push(slot);
        self.visited.set(slot, false);
    }

    fn touch(&mut self, slot: Slot, _: &Access) {
        self.visited[slot] = true;
    }

    fn remove(&mut self, slot: Slot) {
        self.queue.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        loop {
            let slot = self.queue.pop()?;
            if !std::mem::take(&mut self.visited[slot]) {
                return Some(slot);
            }
            self.queue.push(slot);
        }
    }
}
