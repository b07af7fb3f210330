//! Writing to disk in the background, and noticing when that fails.
//!
//! foyer reports no write errors. So each batch is awaited, and then looked for in foyer's index.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use rlcache_core::policy::Key;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::folder::FLUSH_BYTES;
use super::{Disk, Entries, fail, record};
use crate::metrics::METRICS;
use crate::store::object::Object;

/// Every entry takes whole pages.
pub const PAGE: u64 = 4096;
/// Objects beyond this many bytes in the queue are not written.
const MAX_QUEUED: u64 = 16 << 20;
/// How long a large object waits for the disk after each slice, before it outruns it.
const SLICE_PATIENCE: Duration = Duration::from_millis(250);
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Queue {
    /// The objects, until they have been written, and their bytes.
    waiting: Mutex<(VecDeque<Arc<Object>>, u64)>,
    filled: Notify,
    drained: Notify,
    closed: Notify,
}

fn footprint(object: &Object) -> u64 {
    object.size + PAGE
}

pub fn count(result: &str, object: &Object) {
    METRICS.disk_writes.with_label_values(&[result]).inc();
    METRICS
        .disk_write_bytes
        .with_label_values(&[result])
        .inc_by(object.size);
}

impl Queue {
    /// Says whether there was room.
    pub fn push(&self, object: &Arc<Object>) -> bool {
        let (objects, bytes) = &mut *self.waiting.lock();
        if *bytes > MAX_QUEUED {
            return false;
        }
        *bytes += footprint(object);
        objects.push_back(object.clone());
        self.filled.notify_one();
        true
    }

    pub fn holds_group(&self, group: Key) -> bool {
        self.waiting
            .lock()
            .0
            .iter()
            .any(|object| object.head.cache_key.group == group)
    }

    pub async fn await_room(&self) {
        let room = async {
            loop {
                let drained = self.drained.notified();
                if self.waiting.lock().1 <= MAX_QUEUED / 2 {
                    return;
                }
                drained.await;
            }
        };
        timeout(SLICE_PATIENCE, room).await.ok();
    }

    /// Waits for the writer to finish, once the disk is marked as released.
    pub async fn close(&self) {
        self.filled.notify_one();
        self.closed.notified().await;
    }

    fn peek(&self, most: u64) -> Vec<Arc<Object>> {
        let mut taken = 0;
        let fits = |object: &&Arc<Object>| {
            let before = taken;
            taken += footprint(object);
            before < most
        };
        self.waiting
            .lock()
            .0
            .iter()
            .take_while(fits)
            .cloned()
            .collect()
    }

    fn remove(&self, count: usize) {
        let (objects, bytes) = &mut *self.waiting.lock();
        *bytes -= objects
            .drain(..count)
            .map(|object| footprint(&object))
            .sum::<u64>();
        self.drained.notify_waiters();
    }
}

pub async fn run(disk: Arc<Disk>) {
    let mut retry_at = tokio::time::Instant::now() + RETRY_AFTER;
    let block = disk.folder.block_bytes();
    // A batch must not be so large that it overwrites its own first entries.
    let batch_bytes = (FLUSH_BYTES as u64 / 4).min(block / 2);
    loop {
        let released = disk.released.load(SeqCst);
        let batch = disk.queue.peek(batch_bytes);
        match disk.entries.load_full() {
            _ if batch.is_empty() && released => break,
            Some(_) if batch.is_empty() => disk.queue.filled.notified().await,
            Some(entries) => {
                if !write(&entries, &batch, batch_bytes as usize).await {
                    disk.entries.store(None);
                    fail(&format!("writes to {} fail; it may be full", disk.folder));
                    timeout(Duration::from_secs(1), entries.close()).await.ok();
                    retry_at = tokio::time::Instant::now() + RETRY_AFTER;
                }
            }
            None if batch.is_empty() => {
                if tokio::time::timeout_at(retry_at, disk.queue.filled.notified())
                    .await
                    .is_err()
                {
                    disk.clone().reopen().await;
                    retry_at = tokio::time::Instant::now() + RETRY_AFTER;
                }
            }
            None => batch.iter().for_each(|object| count("dropped", object)),
        }
        disk.queue.remove(batch.len());
    }
    if let Some(entries) = disk.entries.swap(None) {
        timeout(WRITE_TIMEOUT, entries.close()).await.ok();
    }
    disk.queue.closed.notify_one();
}

/// Says whether the disk still works.
async fn write(entries: &Entries, batch: &[Arc<Object>], most: usize) -> bool {
    let storage = entries.storage();
    let flush = || async { timeout(WRITE_TIMEOUT, storage.wait()).await.is_ok() };
    let (mut pending, mut last) = (0, None);
    for object in batch.iter().filter(|object| object.is_alive()) {
        for (key, bytes) in record::encode(object, most) {
            if pending > most {
                pending = 0;
                if !flush().await {
                    return false;
                }
            }
            pending += bytes.len() + PAGE as usize;
            // An entry with a huge head does not fit a small block, through no fault of the disk.
            last = Some(key)
                .filter(|_| bytes.len() <= most + most / 2)
                .or(last);
            entries.storage_writer(key.0).force().insert(bytes);
        }
    }
    let flushed = flush().await;
    let written = |key: Key| flushed && storage.may_contains(&key.0);
    for object in batch {
        count(
            if written(object.key()) {
                "written"
            } else {
                "dropped"
            },
            object,
        );
    }
    last.is_none_or(written) || batch.iter().any(|object| !object.is_alive())
}
