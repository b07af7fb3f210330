//! Reading a record. What the kernel has in memory is read at once; a worker never waits for the rest.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rlcache_core::policy::Key;

use super::bodies::{Bodies, Patience};
use super::index::{Entry, Location};
use super::space::Extent;
use super::state::Phase;
use super::{Disk, record};
use crate::clock::{self, Sequence};
use crate::http::{CacheKey, Fields};
use crate::metrics::METRICS;
use crate::store::budget::Lease;
use crate::store::heap::Buffer;
use crate::store::object::Object;
use crate::store::purge::PurgeState;

/// A read that takes longer is a miss.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Copying and checking more than this would hold up a worker's other clients.
const MAX_INLINE: usize = 1 << 20 | 64 << 10;
/// How many reads may wait for the disk at once.
pub const MAX_READS: usize = 64;

struct Read {
    bodies: Arc<Bodies>,
    entry: Entry,
    extents: Vec<Extent>,
    buffer: Buffer,
    lease: Lease,
}

impl Read {
    fn fill(&mut self, patience: Patience) -> io::Result<()> {
        self.bodies.read(&self.extents, &mut self.buffer, patience)
    }

    fn finish(self) -> Option<record::Opening> {
        record::open(self.lease.attach(self.buffer), self.entry.id)
            .filter(|opening| opening.key() == self.entry.key)
    }
}

impl Disk {
    /// The object that answers a request. The caller vets it.
    pub async fn find(&self, cache_key: &CacheKey, request: &Fields) -> Option<Arc<Object>> {
        self.await_opening().await;
        let location = {
            let index = &self.state.read().index;
            index.locate(index.select(cache_key, request)?)?
        };
        self.read(location)
            .await
            .filter(|object| object.head.matches(cache_key, request))
    }

    pub async fn load(&self, key: Key) -> Option<Arc<Object>> {
        let location = self.state.read().index.locate(key)?;
        self.read(location).await
    }

    async fn read(&self, location: Location) -> Option<Arc<Object>> {
        let (entry, extents) = match location {
            Location::Queued(object) => return Some(object),
            Location::Written(entry, extents) => (entry, extents),
        };
        if !self.may_read(&entry) {
            return None;
        }
        let (bodies, lease) = (
            self.bodies.load_full()?,
            self.budget.lease(entry.length as usize)?,
        );
        let mut read = Read {
            bodies,
            entry,
            extents,
            buffer: Buffer::with_capacity(entry.length as usize)?,
            lease,
        };
        let opening = if entry.length as usize <= MAX_INLINE
            && read.fill(Patience::CachedOnly).is_ok()
        {
            read.finish()
        } else {
            let finished = Box::pin(tokio::time::timeout(TIMEOUT, self.read_slowly(read))).await;
            finished.inspect_err(|_| METRICS.disk_errors.inc()).ok()?
        };
        let Some(record::Opening {
            mut head,
            part,
            body,
            encodings,
            ..
        }) = opening
        else {
            // The space of a record that has left may have been used again.
            let mut state = self.state.write();
            if state.index.has_record(entry.key, entry.id) {
                state.remove(entry.key);
                METRICS.disk_errors.inc();
            }
            return None;
        };
        let is_inherited = entry.id < self.first_id.load(SeqCst);
        if is_inherited {
            head.requested = Sequence::inherited(entry.id);
        }
        let segments = (!body.is_empty()).then_some(body).into_iter().collect();
        let object = Object::new(Arc::new(head), segments, part).with_encodings(encodings);
        object.apply_purge(entry.expiry.effect());
        if is_inherited && self.is_in_doubt.load(SeqCst) {
            object.apply_purge(PurgeState::Expired(clock::now()));
        }
        Some(Arc::new(object))
    }

    /// An order that waited for the tier to open may have removed an entry that was seen before it did.
    fn may_read(&self, entry: &Entry) -> bool {
        let state = self.state.read();
        state.phase == Phase::Open && state.index.has_record(entry.key, entry.id)
    }

    async fn read_slowly(&self, mut read: Read) -> Option<record::Opening> {
        let permit = self.reads.clone().acquire_owned().await.ok()?;
        let finished = self.chores.spawn_blocking(move || {
            let _permit = permit;
            read.fill(Patience::Blocking)
                .ok()
                .and_then(|()| read.finish())
        });
        finished.await.ok()?
    }
}
