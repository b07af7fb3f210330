//! What the disk tier's threads share: the index, and the work that waits for the writer.
//!
//! A change takes effect here at once, and the writer then makes the files agree. Nothing here does I/O.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rlcache_core::policy::Key;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::sync::oneshot;

use super::folder::Histories;
use super::index::{Index, Location};
use super::record;
use super::row::{Expiry, Row};
use super::space::Extent;
use crate::clock::Sequence;
use crate::http::CacheKey;
use crate::store::memory::MAX_PER_URL;
use crate::store::object::Object;
use crate::store::purge::{PurgeState, Rule};
use crate::store::receipt::{Durability, REQUEST_PATIENCE, Receipt};

/// Objects beyond this many bytes in the queue are not written.
pub const MAX_QUEUED: u64 = 16 << 20;
/// More removals than this, waiting for a folder that is not open, become one of everything.
const MAX_ORDERS: usize = 1 << 18;
/// Deleting a million records takes some seconds.
const PURGE_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    /// The index lacks some of what the folder holds, or the folder is failing. Nothing is read from it.
    #[default]
    Closed,
    /// The index is whole, but for the orders that were given before it was.
    Loaded,
    Open,
    /// It is the next process's.
    Released,
}

/// The objects, slices apart, that a purge has reached in either tier.
pub type Reached = Arc<Mutex<FxHashSet<Key>>>;

/// A removal that takes the catalogue's names to carry out.
pub struct Order {
    pub rule: Rule,
    pub scope: Scope,
}

pub enum Scope {
    /// An operator's purge.
    Purge(Sequence, Reached),
    /// All variants of a URL, or one.
    Url(Option<Key>),
}

/// Who waits for removals to be durable.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    /// It can be told of a failure, and try again.
    Operator,
    /// It cannot, so the tier is emptied if nothing less will do.
    Client,
}

/// A record that the index has dropped.
pub struct Garbage {
    pub id: u64,
    pub extents: Vec<Extent>,
}

pub struct Release {
    pub histories: Histories,
    pub done: oneshot::Sender<()>,
}

#[derive(Default)]
pub struct State {
    pub index: Index,
    pub phase: Phase,
    /// While writes fail, nothing is queued.
    pub refuses_writes: bool,
    pub queue: VecDeque<Arc<Object>>,
    pub queued_bytes: u64,
    pub orders: Vec<Order>,
    pub garbage: Vec<Garbage>,
    pub waiters: Vec<(Caller, oneshot::Sender<Durability>)>,
    /// When the writer was first asked for what it has not answered yet.
    pub asked: Option<Instant>,
    pub release: Option<Release>,
    /// Keys that have left without the policy's having evicted them.
    pub departed: Vec<Key>,
    /// How often the writer has taken the orders.
    pub round: u64,
    /// URLs with a removal that a crash could undo, and the round in which it was made.
    unsynced: FxHashMap<Key, u64>,
}

impl State {
    /// The bytes that the queue can still take.
    pub fn room(&self) -> u64 {
        if self.refuses_writes || self.release.is_some() || self.phase == Phase::Released {
            return 0;
        }
        MAX_QUEUED.saturating_sub(self.queued_bytes)
    }

    /// Queues an object, in place of any with its key.
    pub fn admit(&mut self, object: &Arc<Object>) {
        let (key, group) = (object.key(), object.head.cache_key.group);
        // A newer version may be there by now.
        if object.purge_state() != PurgeState::Untouched {
            return self.departed.push(key);
        }
        self.evict(key);
        // Clients can make up spellings and keyed fields.
        let surplus = self
            .index
            .group(group)
            .nth(MAX_PER_URL - 1)
            .map(|entry| entry.key);
        if let Some(surplus) = surplus.filter(|_| object.part.is_none()) {
            self.remove(surplus);
        }
        if self.index.add_queued(object).is_none() {
            return self.departed.push(key);
        }
        self.queued_bytes += record::length(object);
        self.queue.push_back(object.clone());
    }

    /// Notes that a queued object has been written, unless it has left meanwhile.
    pub fn place(&mut self, object: &Arc<Object>, id: u64, row: Row) {
        if self.index.is_queued(object) {
            self.index.remove(row.key);
        } else {
            return self.garbage.push(Garbage {
                id,
                extents: row.extents,
            });
        }
        self.restore(id, row);
    }

    /// Adds a record that the catalogue has, unless a later one has its key. Says whether it did.
    pub fn restore(&mut self, id: u64, row: Row) -> bool {
        let is_outdated = match self.index.locate(row.key) {
            Some(Location::Written(entry, _)) if entry.id < id => !self.evict(row.key),
            other => other.is_some(),
        };
        let is_added = !is_outdated && self.index.add_written(id, &row).is_some();
        if !is_added {
            self.note_removal(row.group);
            self.garbage.push(Garbage {
                id,
                extents: row.extents,
            });
        }
        is_added
    }

    /// For the policy's own victims.
    pub fn evict(&mut self, key: Key) -> bool {
        let Some((entry, location)) = self.index.remove(key) else {
            return false;
        };
        // What is stale for good can do no harm by coming back.
        if entry.expiry == Expiry::NONE && !entry.is_slice() {
            self.note_removal(entry.group);
        }
        if let Location::Written(entry, extents) = location {
            self.garbage.push(Garbage {
                id: entry.id,
                extents,
            });
        }
        true
    }

    pub fn remove(&mut self, key: Key) {
        if self.evict(key) {
            self.departed.push(key);
        }
    }

    /// Removes one variant of a URL, or all.
    pub fn remove_url(&mut self, cache_key: &CacheKey, only: Option<Key>) -> Vec<Key> {
        let keys = self.index.group(cache_key.group).map(|entry| entry.key);
        let keys: Vec<_> = keys
            .filter(|&key| only.is_none_or(|only| only == key))
            .collect();
        for &key in &keys {
            // Memory may be about to take a queued object up.
            if let (Some(Location::Queued(object)), None) = (self.index.locate(key), only) {
                object.apply_purge(PurgeState::Gone);
            }
            self.remove(key);
        }
        if self.phase == Phase::Closed {
            self.order(Order {
                rule: Rule::invalidation(cache_key),
                scope: Scope::Url(only),
            });
        }
        if self.phase == Phase::Closed || only.is_none() && !keys.is_empty() {
            self.note_removal(cache_key.group);
        }
        keys
    }

    pub fn purge(&mut self, rule: &Rule, sequence: Sequence, reached: &Reached) {
        let matching: Vec<_> = self
            .index
            .queued()
            .filter(|object| rule.matches(&object.head))
            .cloned()
            .collect();
        for object in matching {
            object.apply_purge(rule.effect);
            reached
                .lock()
                .extend(object.part.is_none().then(|| object.key()));
            if !object.is_alive() {
                self.remove(object.key());
            }
        }
        self.order(Order {
            rule: rule.clone(),
            scope: Scope::Purge(sequence, reached.clone()),
        });
    }

    fn order(&mut self, order: Order) {
        if self.orders.len() >= MAX_ORDERS {
            let scope = Scope::Purge(Sequence::next(), Reached::default());
            self.orders = vec![Order {
                rule: Rule::everything(),
                scope,
            }];
            self.unsynced = FxHashMap::default();
        }
        if self.phase != Phase::Released {
            self.orders.push(order);
        }
    }

    pub fn clear(&mut self) {
        self.departed
            .extend(self.index.all().map(|entry| entry.key));
        (self.index, self.garbage) = Default::default();
    }

    pub fn note_removal(&mut self, group: Key) {
        self.unsynced.insert(group, self.round);
    }

    pub fn is_unsynced(&self, group: Key) -> bool {
        self.unsynced.contains_key(&group)
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.is_empty()
    }

    /// The removals that were made before the present round are durable.
    pub fn synced(&mut self) {
        self.unsynced.retain(|_, &mut round| round == self.round);
        self.unsynced.shrink_to(MAX_PER_URL);
    }

    /// A receipt for every removal so far. A disk that hangs keeps clients waiting only once.
    pub fn receipt(&mut self, caller: Caller) -> Receipt {
        if self.phase == Phase::Released {
            return Receipt::Ready(Err("the next process has the disk".to_owned()));
        }
        let now = Instant::now();
        let deadline = match caller {
            Caller::Operator => now + PURGE_PATIENCE,
            Caller::Client => *self.asked.get_or_insert(now) + REQUEST_PATIENCE,
        };
        if deadline <= now {
            return Receipt::Ready(Receipt::overdue());
        }
        let (sender, receipt) = Receipt::until(deadline);
        self.waiters.push((caller, sender));
        receipt
    }
}
