//! Evicts an object chosen uniformly at random.

use super::{Access, Eviction, PerSlot, Slot};

pub struct Random {
    slots: Vec<Slot>,
    /// Each slot's index in `slots`.
    places: PerSlot<u32>,
    rng: fastrand::Rng,
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self {
            slots: Vec::new(),
            places: PerSlot::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }
}

impl Eviction for Random {
    fn insert(&mut self, slot: Slot, _: &Access) {
        self.places.set(slot, self.slots.len() as u32);
        self.slots.push(slot);
    }

    fn touch(&mut self, _: Slot, _: &Access) {}

    fn remove(&mut self, slot: Slot) {
        let place = self.places[slot];
        self.slots.swap_remove(place as usize);
        if let Some(&moved) = self.slots.get(place as usize) {
            self.places[moved] = place;
        }
    }

    fn victim(&mut self) -> Option<Slot> {
        let slot = *self.rng.choice(&self.slots)?;
        self.remove(slot);
        Some(slot)
    }
}
