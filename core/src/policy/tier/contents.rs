//! Which objects a cache holds, and the space they take.

use crate::policy::{Key, Lifetime, Part, Request, Time, eviction::Slot};
use hashbrown::HashTable;
use rustc_hash::FxHashMap;

/// One word holds a size of up to 8 TiB, an overhead of up to 1 MiB, and whether there is a validator.
const SIZE_BITS: u32 = 43;
const OVERHEAD_BITS: u32 = 20;
/// Ticks wrap, so a longer lifetime than this year is taken to have no end.
const LONGEST_TTL: u32 = 365 * 86_400;
const NEVER: u32 = u32::MAX;

/// There is one for every cached object, so it is packed.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub struct Entry {
    pub key: Key,
    sizes: u64,
    /// The request clock of the last request.
    pub last: u32,
    /// The tick at which it goes stale.
    expires: u32,
}

impl Entry {
    pub fn can_describe(request: &Request) -> bool {
        request.size >> SIZE_BITS == 0 && request.overhead >> OVERHEAD_BITS == 0
    }

    pub fn size(self) -> u64 {
        self.sizes & ((1 << SIZE_BITS) - 1)
    }

    pub fn overhead(self) -> u32 {
        (self.sizes >> SIZE_BITS) as u32 & ((1 << OVERHEAD_BITS) - 1)
    }

    pub fn is_renewable(self) -> bool {
        self.sizes >> (SIZE_BITS + OVERHEAD_BITS) == 1
    }

    /// The seconds of freshness left, rounded up.
    pub fn ttl(self, now: Time) -> u32 {
        if self.expires == NEVER {
            return Lifetime::UNLIMITED;
        }
        let ticks = (self.expires.wrapping_sub(now.ticks()) as i32).max(0);
        (ticks as u32).div_ceil(Time::TICKS_PER_SECOND)
    }

    /// Takes the lifetime of the copy that a request brings.
    pub fn renew(&mut self, request: &Request) {
        let flag = SIZE_BITS + OVERHEAD_BITS;
        self.sizes = self.sizes & !(1 << flag) | u64::from(request.lifetime.renewable) << flag;
        self.expires = match request.lifetime.ttl() {
            ttl @ ..=LONGEST_TTL => {
                let ticks = ttl * Time::TICKS_PER_SECOND;
                request.time.ticks().wrapping_add(ticks).min(NEVER - 1)
            }
            _ => NEVER,
        };
    }
}

#[derive(Clone, Copy, Default)]
pub struct Space {
    bodies: u64,
    overhead: u64,
}

impl Space {
    pub fn plus(self, size: u64, overhead: u32) -> Self {
        Self {
            bodies: self.bodies.saturating_add(size),
            overhead: self.overhead + u64::from(overhead),
        }
    }

    pub fn minus(self, entry: &Entry) -> Self {
        Self {
            bodies: self.bodies - entry.size(),
            overhead: self.overhead - u64::from(entry.overhead()),
        }
    }

    pub fn overhead(self) -> u64 {
        self.overhead
    }

    /// The bytes that count against the capacity.
    pub fn charged(self, allowance: u64) -> u64 {
        self.bodies
            .saturating_add(self.overhead.saturating_sub(allowance))
    }
}

#[derive(Clone, Default)]
pub struct Contents {
    entries: Vec<Entry>,
    free: Vec<Slot>,
    index: HashTable<Slot>,
    /// Few objects are slices, so the others do not pay for this field.
    parts: FxHashMap<u32, Part>,
    pub space: Space,
}

impl Contents {
    pub fn find(&self, key: Key) -> Option<Slot> {
        self.index
            .find(key.spread(), |&slot| { self[slot].key } == key)
            .copied()
    }

    pub fn add(&mut self, request: &Request, clock: u32) -> Slot {
        let &Request {
            key,
            size,
            overhead,
            ..
        } = request;
        let mut entry = Entry {
            key,
            sizes: size | u64::from(overhead) << SIZE_BITS,
            last: clock,
            expires: NEVER,
        };
        entry.renew(request);
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(entry);
            Slot(self.entries.len() as u32 - 1)
        });
        self[slot] = entry;
        let rehash = |slot: &Slot| self.entries[slot.0 as usize].key.spread();
        self.index.insert_unique(key.spread(), slot, rehash);
        self.parts.extend(request.part.map(|part| (slot.0, part)));
        self.space = self.space.plus(size, overhead);
        slot
    }

    pub fn remove(&mut self, slot: Slot) -> Key {
        let entry = self[slot];
        if let Ok(found) = self
            .index
            .find_entry(entry.key.spread(), |&held| held == slot)
        {
            found.remove();
        }
        if !self.parts.is_empty() {
            self.parts.remove(&slot.0);
        }
        self.free.push(slot);
        self.space = self.space.minus(&entry);
        entry.key
    }

    /// A cached object as a request, for an eviction order that did not see it arrive.
    pub fn request(&self, slot: Slot, time: Time) -> Request {
        let entry = self[slot];
        Request {
            key: entry.key,
            size: entry.size(),
            overhead: entry.overhead(),
            client: 0,
            time,
            part: self.parts.get(&slot.0).copied(),
            lifetime: Lifetime {
                seconds: entry.ttl(time),
                left: None,
                renewable: entry.is_renewable(),
            },
        }
    }

    /// Every slot is below this.
    pub fn slots(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn is_in_use(&self, slot: Slot) -> bool {
        self.find(self[slot].key) == Some(slot)
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.index.iter().map(|&slot| self[slot].key)
    }

    pub fn count(&self) -> usize {
        self.index.len()
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.entries[..]) + size_of_val(&self.free[..]) + self.index.allocation_size()
    }
}

impl std::ops::Index<Slot> for Contents {
    type Output = Entry;

    fn index(&self, slot: Slot) -> &Entry {
        &self.entries[slot.0 as usize]
    }
}

impl std::ops::IndexMut<Slot> for Contents {
    fn index_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries[slot.0 as usize]
    }
}
