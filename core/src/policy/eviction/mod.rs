//! What every eviction policy implements, and those that need no model.

mod baseline;
mod clock;
mod fifo;
mod lru;
mod queue;
mod random;
mod ranked;
mod s3_fifo;
mod sieve;
#[cfg(test)]
mod tests;

pub use baseline::Baseline;
pub use lru::Lru;
pub use queue::Queue;

use super::{Access, Work};

/// A cached object's number. Numbers are dense and reused, so a policy can index vectors by them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u32);

/// The order in which cached objects leave.
pub trait Eviction: Send {
    /// Called on a miss, before `excess` bytes are evicted for it. A policy may decline the object.
    fn accepts(&mut self, _access: &Access, _excess: u64) -> bool {
        true
    }

    fn insert(&mut self, slot: Slot, access: &Access);

    fn touch(&mut self, slot: Slot, access: &Access);

    /// Forgets an object that left for a reason other than [`Eviction::victim`].
    fn remove(&mut self, slot: Slot);

    /// Chooses the next victim and forgets it.
    fn victim(&mut self) -> Option<Slot>;

    /// The next victim, if it is known in advance.
    fn next_victim(&self) -> Option<Slot> {
        None
    }

    /// Forgets what it holds about the batch, and says what its model did for it.
    fn end_batch(&mut self) -> Work {
        Work::default()
    }

    /// How it rates an object, for an operator. `slot` is given if the object is cached.
    fn score(&mut self, _slot: Option<Slot>, _access: &Access) -> Option<f32> {
        None
    }

    /// The size to slice large objects at, if this policy and no other admits their slices.
    fn chunk_size(&self) -> Option<u64> {
        None
    }

    /// Its memory for each object. Most need about the two links of a queue.
    fn bytes_per_object(&self) -> usize {
        2 * size_of::<Slot>()
    }
}

/// A value for every slot. It grows as slots are written.
#[derive(Clone, Debug, Default)]
pub struct PerSlot<T>(Vec<T>);

impl<T: Clone + Default> PerSlot<T> {
    pub fn set(&mut self, slot: Slot, value: T) {
        let index = slot.0 as usize;
        if index >= self.0.len() {
            self.0.resize(index + 1, T::default());
        }
        self.0[index] = value;
    }

    /// The default, for a slot that was never written.
    pub fn get(&self, slot: Slot) -> T {
        self.0.get(slot.0 as usize).cloned().unwrap_or_default()
    }
}

impl<T> std::ops::Index<Slot> for PerSlot<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.0[slot.0 as usize]
    }
}

impl<T> std::ops::IndexMut<Slot> for PerSlot<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot.0 as usize]
    }
}
