//! S3-FIFO (Yang et al., SOSP 2023). New objects wait in a small queue and move to the main one
//! only if they are hit there, or if they return soon after leaving.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{Access, Eviction, PerSlot, Queue, Slot};
use crate::policy::Key;

/// Hits in the small queue that earn a place in the main one.
const HITS_TO_PROMOTE: u8 = 2;
const MOST_HITS_COUNTED: u8 = 3;

#[derive(Clone, Copy, Default)]
enum Home {
    #[default]
    Small,
    Main,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    key: Key,
    size: u64,
    hits: u8,
    home: Home,
}

#[derive(Default)]
struct SizedQueue {
    queue: Queue,
    bytes: u64,
    limit: u64,
}

#[derive(Default)]
pub struct S3Fifo {
    small: SizedQueue,
    main: SizedQueue,
    ghosts: Ghosts,
    entries: PerSlot<Entry>,
    /// The object being admitted, if it was a ghost. Making room for it could push its ghost out.
    returning: Option<Key>,
    has_evicted: bool,
}

impl S3Fifo {
    pub fn new(capacity: u64) -> Self {
        let mut policy = Self::default();
        policy.small.limit = capacity / 10;
        policy.main.limit = capacity - policy.small.limit;
        policy.ghosts.limit = policy.main.limit;
        policy
    }

    fn queue(&mut self, home: Home) -> &mut SizedQueue {
        match home {
            Home::Small => &mut self.small,
            Home::Main => &mut self.main,
        }
    }

    fn push(&mut self, slot: Slot, entry: Entry) {
        self.entries.set(slot, entry);
        let home = self.queue(entry.home);
        home.queue.push(slot);
        home.bytes += entry.size;
    }

    /// Promotes objects until one has not earned it. Returns nothing if all of them had.
    fn small_victim(&mut self) -> Option<Slot> {
        loop {
            let slot = self.small.queue.oldest()?;
            let entry = self.entries[slot];
            self.remove(slot);
            if entry.hits < HITS_TO_PROMOTE {
                self.ghosts.add(entry.key, entry.size);
                return Some(slot);
            }
            self.push(
                slot,
                Entry {
                    hits: 0,
                    home: Home::Main,
                    ..entry
                },
            );
        }
    }

    fn main_victim(&mut self) -> Option<Slot> {
        loop {
            let slot = self.main.queue.oldest()?;
            if self.entries[slot].hits == 0 {
                self.remove(slot);
                return Some(slot);
            }
            self.entries[slot].hits -= 1;
            self.main.queue.renew(slot);
        }
    }
}

impl Eviction for S3Fifo {
    fn accepts(&mut self, &Access { request, .. }: &Access, _: u64) -> bool {
        self.returning = self.ghosts.take(request.key).then_some(request.key);
        // A larger object would flush the small queue.
        request.size <= self.small.limit
    }

    fn insert(&mut self, slot: Slot, &Access { request, .. }: &Access) {
        let still_filling = !self.has_evicted && self.small.bytes >= self.small.limit;
        let returning = self.returning.take() == Some(request.key);
        let home = if returning || still_filling {
            Home::Main
        } else {
            Home::Small
        };
        self.push(
            slot,
            Entry {
                key: request.key,
                size: request.size,
                hits: 0,
                home,
            },
        );
    }

    fn touch(&mut self, slot: Slot, _: &Access) {
        let hits = &mut self.entries[slot].hits;
        *hits = MOST_HITS_COUNTED.min(*hits + 1);
    }

    fn remove(&mut self, slot: Slot) {
        let entry = self.entries[slot];
        let home = self.queue(entry.home);
        home.queue.remove(slot);
        home.bytes -= entry.size;
    }

    fn victim(&mut self) -> Option<Slot> {
        self.has_evicted = true;
        if self.main.bytes > self.main.limit {
            return self.main_victim();
        }
        self.small_victim().or_else(|| self.main_victim())
    }
}

/// The keys that left the small queue lately, as many as would fill the main one.
#[derive(Default)]
struct Ghosts {
    /// Oldest first. A ghost that was taken stays here, and its serial number no longer matches.
    order: VecDeque<(Key, u32)>,
    live: FxHashMap<Key, Ghost>,
    serial: u32,
    bytes: u64,
    limit: u64,
}

struct Ghost {
    size: u64,
    serial: u32,
}

impl Ghosts {
    /// Bounds the memory that ghosts of tiny objects take, to about 20 MB.
    const MOST: usize = 1 << 18;

    fn add(&mut self, key: Key, size: u64) {
        self.take(key);
        self.serial = self.serial.wrapping_add(1);
        self.live.insert(
            key,
            Ghost {
                size,
                serial: self.serial,
            },
        );
        self.order.push_back((key, self.serial));
        self.bytes += size;
        while self.bytes > self.limit || self.order.len() >= Self::MOST {
            let Some((key, serial)) = self.order.pop_front() else {
                break;
            };
            if self
                .live
                .get(&key)
                .is_some_and(|ghost| ghost.serial == serial)
            {
                self.take(key);
            }
        }
    }

    fn take(&mut self, key: Key) -> bool {
        self.live
            .remove(&key)
            .inspect(|ghost| self.bytes -= ghost.size)
            .is_some()
    }
}
