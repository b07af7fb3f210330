//! Policies that evict the object of lowest priority, the least recently used among equals.

use std::collections::BTreeMap;

use super::{Access, Eviction, PerSlot, Slot};

pub enum Rank {
    /// LFU: requests since the object was admitted.
    Frequency,
    /// GDSF (Cherkasova, 1998): requests per byte, on top of the last victim's priority, which
    /// ages out objects that were popular long ago.
    GreedyDualSizeFrequency,
}

/// Orders by priority, then by the time of the last request.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    /// The bits of a float that is never negative, which sort as the float does.
    priority: u64,
    tick: u64,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    place: Place,
    requests: u32,
    size: u64,
}

pub struct Ranked {
    rank: Rank,
    order: BTreeMap<Place, Slot>,
    entries: PerSlot<Entry>,
    last_victim_priority: f64,
    tick: u64,
}

impl Ranked {
    pub fn new(rank: Rank) -> Self {
        Self {
            rank,
            order: BTreeMap::new(),
            entries: PerSlot::default(),
            last_victim_priority: 0.0,
            tick: 0,
        }
    }

    fn priority(&self, requests: u32, size: u64) -> u64 {
        let priority = match self.rank {
            Rank::Frequency => f64::from(requests),
            Rank::GreedyDualSizeFrequency => {
                self.last_victim_priority + f64::from(requests) / size.max(1) as f64
            }
        };
        priority.to_bits()
    }

    fn place(&mut self, slot: Slot, requests: u32, size: u64) {
        self.tick += 1;
        let place = Place {
            priority: self.priority(requests, size),
            tick: self.tick,
        };
        self.entries.set(
            slot,
            Entry {
                place,
                requests,
                size,
            },
        );
        self.order.insert(place, slot);
    }
}

impl Eviction for Ranked {
    /// GDSF declines an object that would itself be among the victims.
    fn accepts(&mut self, &Access { cost, .. }: &Access, mut excess: u64) -> bool {
        if matches!(self.rank, Rank::Frequency) {
            return true;
        }
        let priority = self.priority(1, cost);
        let mut victims = self
            .order
            .iter()
            .take_while(|(place, _)| place.priority <= priority);
        while excess > 0
            && let Some((_, &slot)) = victims.next()
        {
            excess = excess.saturating_sub(self.entries[slot].size);
        }
        excess == 0
    }

    fn insert(&mut self, slot: Slot, &Access { cost, .. }: &Access) {
        self.place(slot, 1, cost);
    }

    fn touch(&mut self, slot: Slot, _: &Access) {
        let Entry { requests, size, .. } = self.entries[slot];
        self.remove(slot);
        self.place(slot, requests.saturating_add(1), size);
    }

    fn remove(&mut self, slot: Slot) {
        self.order.remove(&self.entries[slot].place);
    }

    fn victim(&mut self) -> Option<Slot> {
        let (place, slot) = self.order.pop_first()?;
        self.last_victim_priority = f64::from_bits(place.priority);
        Some(slot)
    }
}
