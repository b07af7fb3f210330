//! What the disk holds, by key and by URL. It is in memory, so a miss costs no read and a hit costs one.

use std::sync::Arc;

use hashbrown::HashTable;
use rlcache_core::policy::Key;
use rustc_hash::FxHashMap;

use super::record;
use super::row::{Expiry, Row};
use super::selector::{self, Choice, Selectors};
use super::space::{Extent, UNIT};
use crate::http::{CacheKey, Fields};
use crate::store::object::Object;
use crate::store::purge::PurgeState;

/// The id of an entry that has not been written yet.
const UNWRITTEN: u64 = 0;
/// The offset of a record that lies in several extents.
const SCATTERED: u64 = 0;
/// The selector of a slice, which no request selects.
const SLICE: u32 = u32::MAX;

/// There is one for every object on disk, so it is small.
#[derive(Clone, Copy)]
pub struct Entry {
    pub key: Key,
    pub group: Key,
    /// No two records ever have the same.
    pub id: u64,
    offset: u64,
    pub length: u32,
    selector: u32,
    pub expiry: Expiry,
}

impl Entry {
    pub fn is_slice(&self) -> bool {
        self.selector == SLICE
    }
}

pub enum Location {
    /// It waits for the writer, and is served from memory meanwhile.
    Queued(Arc<Object>),
    Written(Entry, Vec<Extent>),
}

#[derive(Default)]
pub struct Index {
    entries: Vec<Entry>,
    vacant: Vec<u32>,
    /// Positions in `entries`. Keys are hashes already.
    by_key: HashTable<u32>,
    /// The same for all but slices. A URL has one for each of its objects.
    by_group: HashTable<u32>,
    queued: FxHashMap<Key, Arc<Object>>,
    scattered: FxHashMap<Key, Box<[Extent]>>,
    selectors: Selectors,
}

impl Index {
    fn position(&self, key: Key) -> Option<u32> {
        self.by_key
            .find(key.0, |&at| self.entries[at as usize].key == key)
            .copied()
    }

    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.position(key).map(|at| &self.entries[at as usize])
    }

    /// Whether the key's object is still this very record.
    pub fn has_record(&self, key: Key, id: u64) -> bool {
        self.get(key).is_some_and(|entry| entry.id == id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.by_key.iter().map(|&at| &self.entries[at as usize])
    }

    /// The objects of one URL, in all its spellings.
    pub fn group(&self, group: Key) -> impl Iterator<Item = &Entry> {
        let near = self
            .by_group
            .iter_hash(group.0)
            .map(|&at| &self.entries[at as usize]);
        near.filter(move |entry| entry.group == group)
    }

    pub fn queued(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.queued.values()
    }

    pub fn is_queued(&self, object: &Arc<Object>) -> bool {
        self.queued
            .get(&object.key())
            .is_some_and(|queued| Arc::ptr_eq(queued, object))
    }

    pub fn extents(&self, entry: &Entry) -> impl Iterator<Item = Extent> {
        let whole = Extent {
            offset: entry.offset,
            length: u64::from(entry.length).next_multiple_of(UNIT),
        };
        let is_whole = entry.offset != SCATTERED;
        let pieces = (!is_whole)
            .then(|| self.scattered.get(&entry.key))
            .flatten();
        is_whole
            .then_some(whole)
            .into_iter()
            .chain(pieces.into_iter().flatten().copied())
    }

    pub fn locate(&self, key: Key) -> Option<Location> {
        match self.get(key)? {
            Entry { id: UNWRITTEN, .. } => self.queued.get(&key).cloned().map(Location::Queued),
            entry => Some(Location::Written(*entry, self.extents(entry).collect())),
        }
    }

    /// The variant for a request, by the rules of the memory tier.
    pub fn select(&self, cache_key: &CacheKey, request: &Fields) -> Option<Key> {
        let (mut best, mut has_rival, mut last) = (None, false, None::<(u32, Choice)>);
        for entry in self.group(cache_key.group) {
            let choice = match last {
                Some((selector, choice)) if selector == entry.selector => choice,
                _ => self
                    .selectors
                    .get(entry.selector)?
                    .choose(cache_key, request),
            };
            last = Some((entry.selector, choice));
            has_rival |= choice.is_rival;
            if choice.key == Some(entry.key) {
                best = best.max(Some((
                    choice.is_specific,
                    entry.id == UNWRITTEN,
                    entry.id,
                    entry.key,
                )));
            }
        }
        best.filter(|&(is_specific, ..)| is_specific || !has_rival)
            .map(|(.., key)| key)
    }

    /// Adds an object whose key is not here. `None` if it cannot be described.
    pub fn add_queued(&mut self, object: &Arc<Object>) -> Option<()> {
        let entry = Entry {
            key: object.key(),
            group: object.head.cache_key.group,
            id: UNWRITTEN,
            offset: SCATTERED,
            length: record::length(object).try_into().ok()?,
            selector: match object.part {
                Some(_) => SLICE,
                None => self.selectors.number(&selector::encode(&object.head))?,
            },
            expiry: Expiry::of(object),
        };
        self.add(entry);
        self.queued.insert(entry.key, object.clone());
        Some(())
    }

    /// The same for a record that is on disk.
    pub fn add_written(&mut self, id: u64, row: &Row) -> Option<()> {
        let selector = match row.part {
            Some(_) => SLICE,
            None => self.selectors.number(&row.selector)?,
        };
        let offset = match row.extents[..] {
            [only] => only.offset,
            _ => {
                self.scattered.insert(row.key, row.extents[..].into());
                SCATTERED
            }
        };
        self.add(Entry {
            key: row.key,
            group: row.group,
            id,
            offset,
            length: row.length,
            selector,
            expiry: row.expiry,
        });
        Some(())
    }

    fn add(&mut self, entry: Entry) {
        let at = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(entry);
            self.entries.len() as u32 - 1
        });
        self.entries[at as usize] = entry;
        let entries = &self.entries;
        self.by_key
            .insert_unique(entry.key.0, at, |&at| entries[at as usize].key.0);
        if !entry.is_slice() {
            self.by_group
                .insert_unique(entry.group.0, at, |&at| entries[at as usize].group.0);
        }
    }

    pub fn expire(&mut self, key: Key, effect: PurgeState) {
        if let Some(at) = self.position(key) {
            let entry = &mut self.entries[at as usize];
            entry.expiry = entry.expiry.after(effect);
        }
    }

    pub fn remove(&mut self, key: Key) -> Option<(Entry, Location)> {
        let (at, location) = (self.position(key)?, self.locate(key)?);
        let entry = self.entries[at as usize];
        for (table, hash) in [(&mut self.by_key, key), (&mut self.by_group, entry.group)] {
            if let Ok(found) = table.find_entry(hash.0, |&other| other == at) {
                found.remove();
            }
        }
        self.vacant.push(at);
        self.queued.remove(&key);
        self.scattered.remove(&key);
        Some((entry, location))
    }
}
