//! The cache locks: the fills that other clients may join.
//!
//! A key may have several. Until a response's head shows that it is shared, only clients with the same
//! credentials wait for it, so that no one's long poll holds up another's.

use std::sync::Arc;

use parking_lot::Mutex;
use rlcache_core::policy::Key;
use rustc_hash::FxHashMap;

use super::shared::{Cursor, Fill};
use crate::http::reuse::Joined;

const SHARDS: usize = 64;

type Shard = Mutex<FxHashMap<Key, Vec<Arc<Fill>>>>;

pub struct CacheLocks([Shard; SHARDS]);

/// Keeps a fill joinable under a key.
pub struct LockGuard {
    locks: Arc<CacheLocks>,
    pub key: Key,
    fill: Arc<Fill>,
}

/// Whose fill a request will wait for.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    SameCredentials,
    Anyone,
}

pub enum Acquired {
    Joined(Cursor, Joined),
    /// There was no fill to join. The caller must run the one that it brought.
    Lock(LockGuard),
    /// The store has changed since the caller looked.
    Overtaken,
}

impl Default for CacheLocks {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl CacheLocks {
    fn shard(&self, key: Key) -> &Shard {
        &self.0[(key.0 >> 32) as usize % SHARDS]
    }

    /// Joins a fill under `key` at `offset`, or lists `own` there if the object is `still_missing`.
    pub(super) fn acquire(
        self: &Arc<Self>,
        key: Key,
        own: &Arc<Fill>,
        scope: Scope,
        offset: u64,
        still_missing: impl FnOnce() -> bool,
    ) -> Acquired {
        let mut fills = self.shard(key).lock();
        for fill in fills.get(&key).into_iter().flatten() {
            let joined = if fill.has_shared_head() {
                Joined::Late
            } else if scope == Scope::Anyone || fill.identity == own.identity {
                Joined::Early
            } else {
                continue;
            };
            if let Some(cursor) = fill.join(offset) {
                return Acquired::Joined(cursor, joined);
            }
        }
        // A lock ends only after its object is stored, so one of the two is always seen.
        if !still_missing() {
            return Acquired::Overtaken;
        }
        fills.entry(key).or_default().push(own.clone());
        Acquired::Lock(self.guard(key, own))
    }

    /// Lists a fill under `key`, if no other is there and the object is `still_missing`.
    pub(super) fn try_lock(
        self: &Arc<Self>,
        key: Key,
        fill: &Arc<Fill>,
        still_missing: impl FnOnce() -> bool,
    ) -> Option<LockGuard> {
        let mut fills = self.shard(key).lock();
        if fills.contains_key(&key) || !still_missing() {
            return None;
        }
        fills.insert(key, vec![fill.clone()]);
        Some(self.guard(key, fill))
    }

    fn guard(self: &Arc<Self>, key: Key, fill: &Arc<Fill>) -> LockGuard {
        LockGuard {
            locks: self.clone(),
            key,
            fill: fill.clone(),
        }
    }

    /// [`Fill::await_decision`], for a request that joins no fill.
    pub async fn await_decision(&self, key: Key) -> bool {
        let fills = self.shard(key).lock().get(&key).cloned();
        for fill in fills.unwrap_or_default() {
            if fill.await_decision(key).await {
                return true;
            }
        }
        false
    }

    /// Keeps further clients from joining a fill.
    pub fn unlist(&self, key: Key, fill: &Arc<Fill>) {
        let mut fills = self.shard(key).lock();
        let Some(listed) = fills.get_mut(&key) else {
            return;
        };
        listed.retain(|other| !Arc::ptr_eq(other, fill));
        if listed.is_empty() {
            fills.remove(&key);
        }
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        self.locks.unlist(self.key, &self.fill);
        self.fill.settle(self.key);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_fill_is_either_joined_or_given_up() {
        let (locks, key) = (Arc::new(CacheLocks::default()), Key::of(b"/a"));
        let [first, second] = [(); 2].map(|()| Fill::new(0, Duration::ZERO));
        let _listed = locks.try_lock(key, &first, || true).unwrap();
        let acquire = || locks.acquire(key, &second, Scope::Anyone, 0, || true);

        let reader = acquire();
        assert!(matches!(reader, Acquired::Joined(..)));
        assert!(first.abandon().now_or_never().is_none());
        drop(reader);
        assert!(first.abandon().now_or_never().is_some());
        assert!(matches!(acquire(), Acquired::Lock(_)));
    }
}
