//! The way to the policy thread. Nothing here waits for it: what does not fit is dropped and counted.

use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use parking_lot::Mutex;
use rlcache_core::policy::{Request, Time};

use super::changes::{Source, Watch};
use super::object::Object;
use super::policy_thread::PolicyThread;
use crate::clock;
use crate::metrics::METRICS;
use crate::per_thread::PerThread;
use crate::processor_cache::preload;

/// Hits wait for the next miss or tick, unless a thread has this many.
const WAKE_AT_HITS: usize = 2048;
/// So do hits on disk, whose bodies wait with them, unless there are this many or one is large.
const WAKE_AT_DISK_HITS: usize = 32;
const LARGE: u64 = 256 << 10;
const MAX_HITS: usize = 32 * 1024;
const MAX_OFFERS: usize = 8 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Provenance {
    /// A client's request fetched it.
    Miss,
    /// It was fetched ahead of any request.
    Background,
    /// A client's request read it from disk.
    Disk,
}

pub struct Offer {
    pub object: Arc<Object>,
    pub client: u32,
    pub provenance: Provenance,
    /// Begun before the object was requested or looked up.
    pub watch: Arc<Watch>,
    /// A 304 has confirmed a body that was stored before.
    pub confirmed: bool,
    /// Dropped once the policy has decided. Until then it keeps the object's fill joinable.
    pub lock: Option<Box<dyn Send>>,
}

impl Offer {
    pub fn source(&self) -> Source {
        if self.provenance == Provenance::Disk {
            Source::Store
        } else {
            Source::Origin
        }
    }
}

pub enum Task {
    Offer(Offer, Time),
    Discard(Arc<Object>),
    Call(Box<dyn FnOnce(&mut PolicyThread) + Send>),
}

#[derive(Default)]
pub struct Inbox {
    hits: PerThread<Mutex<Vec<Request>>>,
    tasks: Mutex<Vec<Task>>,
    pub reader: OnceLock<Thread>,
}

impl Inbox {
    #[inline]
    pub fn seen(&self, request: Request) {
        let mut hits = self.hits.mine().lock();
        if hits.len() >= MAX_HITS {
            return METRICS.policy_dropped.inc();
        }
        hits.push(request);
        // Unlocking waits for the write, so the next one should not have to wait for memory.
        preload(hits.spare_capacity_mut().get(..2).unwrap_or_default());
        if hits.len() == WAKE_AT_HITS {
            drop(hits);
            self.wake();
        }
    }

    pub fn offer(&self, offer: Offer) {
        let (now, mut tasks) = (clock::now(), self.tasks.lock());
        if tasks.len() >= MAX_OFFERS {
            return METRICS.policy_dropped.inc();
        }
        let can_wait = offer.provenance == Provenance::Disk
            && offer.object.size < LARGE
            && tasks.len() < WAKE_AT_DISK_HITS;
        tasks.push(Task::Offer(offer, now));
        drop(tasks);
        if !can_wait {
            self.wake();
        }
    }

    pub fn call(&self, call: impl FnOnce(&mut PolicyThread) + Send + 'static) {
        self.send(Task::Call(Box::new(call)));
    }

    /// The result of a call on the policy thread, once it has dealt with all that came before.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut PolicyThread) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.call(|policy| drop(sender.send(question(policy))));
        receiver.await.ok()
    }

    pub fn send(&self, task: Task) {
        self.tasks.lock().push(task);
        self.wake();
    }

    fn wake(&self) {
        if let Some(reader) = self.reader.get() {
            reader.unpark();
        }
    }

    /// Moves everything that has queued into two empty lists. Hits are in order of time.
    pub fn drain(&self, tasks: &mut Vec<Task>, hits: &mut Vec<Request>) {
        std::mem::swap(tasks, &mut self.tasks.lock());
        for buffer in self.hits.iter() {
            hits.append(&mut buffer.lock());
        }
        hits.sort_by_key(|request| request.time);
    }
}
