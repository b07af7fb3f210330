//! One limit on every body in memory: stored, being filled, or evicted but still being sent.
//!
//! A body carries its lease to its last reader, so slow clients cannot make memory grow. When the
//! budget is spent, responses are relayed and not kept.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::heap::Buffer;

/// The room above the cache size is this, and an eighth of the cache size.
const HEADROOM: u64 = 32 << 20;

pub struct Budget {
    limit: u64,
    used: AtomicU64,
}

pub struct Lease {
    budget: Arc<Budget>,
    bytes: u64,
}

struct Leased {
    data: Buffer,
    _lease: Lease,
}

impl Budget {
    pub fn for_cache(size: u64) -> Arc<Self> {
        Arc::new(Self {
            limit: size.saturating_add(size / 8 + HEADROOM),
            used: AtomicU64::new(0),
        })
    }

    pub fn has_room(&self, bytes: u64) -> bool {
        self.used.load(Relaxed).saturating_add(bytes) <= self.limit
    }

    pub fn lease(self: &Arc<Self>, bytes: usize) -> Option<Lease> {
        let mut lease = Lease {
            budget: self.clone(),
            bytes: 0,
        };
        lease.resize(bytes).then_some(lease)
    }
}

impl Lease {
    /// Says whether there was room.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let (old, new, limit) = (self.bytes, bytes as u64, self.budget.limit);
        let change = |used: u64| Some(used - old + new).filter(|&used| new <= old || used <= limit);
        let changed = self
            .budget
            .used
            .fetch_update(Relaxed, Relaxed, change)
            .is_ok();
        if changed {
            self.bytes = new;
        }
        changed
    }

    /// Bytes that give the lease back when the last copy of them is dropped.
    pub fn attach(self, data: Buffer) -> Bytes {
        Bytes::from_owner(Leased { data, _lease: self })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}

impl AsRef<[u8]> for Leased {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
