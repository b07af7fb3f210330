//! Finds the cached object with the lowest hit density, by sampling.
//!
//! Objects are grouped by size, and each group is sampled in proportion to its bytes. A uniform sample
//! would seldom meet the few large objects that hold most of the space. The runners-up of each
//! choice and the newest arrivals are candidates for the next one.

use super::{appraiser::Rating, curve::Reader};
use crate::policy::{
    Access,
    eviction::{PerSlot, Slot},
    learned::forecast::Ranges,
};

const SAMPLES: f32 = 32.0;
const RUNNERS_UP: usize = 12;
const CLASSES: usize = 32;

#[derive(Clone, Copy)]
pub struct Item {
    pub slot: Slot,
    /// The request clock of the last request.
    pub last: u32,
    /// Its bytes.
    pub cost: f32,
    pub rating: Rating,
}

impl Item {
    pub fn new(slot: Slot, access: &Access, rating: Rating) -> Self {
        Self {
            slot,
            last: access.clock.wrapping_sub(access.idle),
            cost: access.cost as f32,
            rating,
        }
    }
}

#[derive(Default)]
struct Class {
    items: Vec<Item>,
    /// Samples are taken in turn, which reads memory in order and misses no object.
    hand: usize,
}

/// An item's class and its index there, in one word.
#[derive(Clone, Copy, Default)]
struct Place(u32);

impl Place {
    fn new(class: usize, index: usize) -> Self {
        Self((index * CLASSES + class) as u32)
    }

    fn class(self) -> usize {
        self.0 as usize % CLASSES
    }

    fn index(self) -> usize {
        self.0 as usize / CLASSES
    }
}

pub struct Sampler {
    reader: Reader,
    /// The request clock, and the age that one of its steps stands for.
    clock: u32,
    stride: f32,
    classes: Vec<Class>,
    places: PerSlot<Place>,
    candidates: Vec<(f32, Slot)>,
}

impl Sampler {
    pub const BYTES_PER_OBJECT: usize = size_of::<Item>() + size_of::<Place>();

    pub fn new(ranges: Ranges) -> Self {
        Self {
            reader: Reader::new(ranges),
            clock: 0,
            stride: 1.0,
            classes: (0..CLASSES).map(|_| Class::default()).collect(),
            places: PerSlot::default(),
            candidates: Vec::new(),
        }
    }

    /// Objects are scored as of this request from now on.
    pub fn set_time(&mut self, access: &Access) {
        (self.clock, self.stride) = (access.clock, access.seen().pace.stride);
    }

    pub fn add(&mut self, item: Item) {
        let class = ((item.cost as u64).max(1).ilog2() as usize).min(CLASSES - 1);
        let items = &mut self.classes[class].items;
        self.places.set(item.slot, Place::new(class, items.len()));
        items.push(item);
        if self.candidates.len() < 2 * RUNNERS_UP {
            self.candidates.push((0.0, item.slot));
        }
    }

    pub fn remove(&mut self, slot: Slot) -> Item {
        self.candidates.retain(|&(_, candidate)| candidate != slot);
        let place = self.places[slot];
        let items = &mut self.classes[place.class()].items;
        let item = items.swap_remove(place.index());
        if let Some(moved) = items.get(place.index()) {
            self.places[moved.slot] = place;
        }
        // Traffic can move from one size to another, and the memory should follow it.
        if items.len() < items.capacity() / 4 {
            items.shrink_to(items.capacity() / 2);
        }
        item
    }

    fn score_of(&self, slot: Slot) -> f32 {
        let place = self.places[slot];
        self.score(&self.classes[place.class()].items[place.index()])
    }

    /// Removes the lowest of the candidates and of a fresh sample, and gives its score.
    pub fn take_lowest(&mut self) -> Option<(Item, f32)> {
        let mut lowest = Lowest::default();
        for &(_, slot) in &self.candidates {
            lowest.offer(self.score_of(slot), slot);
        }
        let bytes = |class: usize, objects: usize| objects as f32 * (1u32 << class) as f32;
        let classes = self.classes.iter().enumerate();
        let total: f32 = classes
            .map(|(number, class)| bytes(number, class.items.len()))
            .sum();
        for number in 0..CLASSES {
            let Class { items, hand } = &self.classes[number];
            if items.is_empty() {
                continue;
            }
            let share = (SAMPLES * bytes(number, items.len()) / total) as usize + 1;
            let mut hand = *hand;
            for _ in 0..share.min(items.len()) {
                hand = if hand + 1 < items.len() { hand + 1 } else { 0 };
                lowest.offer(self.score(&items[hand]), items[hand].slot);
            }
            self.classes[number].hand = hand;
        }
        self.candidates.clear();
        self.candidates.extend(&lowest.best[..lowest.length]);
        let &(score, slot) = self.candidates.first()?;
        Some((self.remove(slot), score))
    }

    /// The logarithm of an object's hit density.
    pub fn score(&self, item: &Item) -> f32 {
        let age = self.clock.wrapping_sub(item.last) as f32 * self.stride;
        self.reader.read(&item.rating.curve, age) + item.rating.log_worth
    }

    pub fn item_mut(&mut self, slot: Slot) -> &mut Item {
        let place = self.places[slot];
        &mut self.classes[place.class()].items[place.index()]
    }
}

/// The few lowest scores offered, in rising order, each slot once.
struct Lowest {
    best: [(f32, Slot); RUNNERS_UP],
    length: usize,
}

impl Default for Lowest {
    fn default() -> Self {
        Self {
            best: [(f32::INFINITY, Slot(u32::MAX)); RUNNERS_UP],
            length: 0,
        }
    }
}

impl Lowest {
    fn offer(&mut self, score: f32, slot: Slot) {
        if score >= self.best[RUNNERS_UP - 1].0 || self.best.iter().any(|&(_, held)| held == slot) {
            return;
        }
        self.length = (self.length + 1).min(RUNNERS_UP);
        let mut at = self.length - 1;
        while at > 0 && self.best[at - 1].0 > score {
            self.best[at] = self.best[at - 1];
            at -= 1;
        }
        self.best[at] = (score, slot);
    }
}
