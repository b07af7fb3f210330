//! The disk tier, on foyer.
//!
//! foyer checksums entries, recovers them after a crash and overwrites the oldest block when it is
//! full. Purges are not applied to entries. They go to a journal, against which every entry is checked
//! as it is read, so a purge by prefix or tag costs one append.

mod folder;
mod gate;
mod journal;
pub(super) mod record;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, bail};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use foyer::{HybridCache, Load};
use parking_lot::{Mutex, RwLock};
use rlcache_core::policy::Key;
use serde_json::{Value, json};
use tokio::runtime::Handle;

use super::budget::Budget;
use super::object::Object;
use super::purge::{Entry, PurgeState};
use crate::http::vary::Selection;
use crate::http::{CacheKey, Fields, Head};
use crate::metrics::METRICS;
use folder::Folder;
pub use gate::Gate;
use journal::Journal;
use writer::Queue;

/// A read that takes longer is a miss.
const READ_TIMEOUT: Duration = Duration::from_secs(5);

type Entries = HybridCache<u64, Bytes>;

pub struct Disk {
    folder: Folder,
    /// Absent while another process has the folder, and while the disk is failing.
    entries: ArcSwapOption<Entries>,
    journal: RwLock<Journal>,
    lock: Mutex<Option<std::fs::File>>,
    pub queue: Queue,
    released: AtomicBool,
    budget: Arc<Budget>,
    chores: Handle,
}

impl Disk {
    pub fn new(dir: &Path, size: u64, budget: &Arc<Budget>, chores: &Handle) -> Result<Arc<Self>> {
        let folder = Folder::new(dir, size)?;
        METRICS.disk_capacity.set(size as i64);
        Ok(Arc::new(Self {
            journal: RwLock::new(Journal::new(&folder)),
            folder,
            entries: ArcSwapOption::empty(),
            lock: Mutex::new(None),
            queue: Queue::default(),
            released: AtomicBool::new(false),
            budget: budget.clone(),
            chores: chores.clone(),
        }))
    }

    /// Takes the folder, and passes on the history found in it. If another process has the folder,
    /// that is an error unless this one is `upgrading`, in which case it is taken when it is free.
    pub fn attach(
        self: &Arc<Self>,
        upgrading: bool,
        found_history: impl FnOnce(Vec<u8>) + Send + 'static,
    ) -> Result<()> {
        if let Some(lock) = self.folder.try_lock()? {
            return self.open(lock, found_history);
        }
        if !upgrading {
            bail!(
                "another rlcache is using {}; give each process its own --disk-dir",
                self.folder
            );
        }
        let disk = self.clone();
        std::thread::Builder::new()
            .name("disk-wait".into())
            .spawn(move || {
                if let Err(error) = disk
                    .folder
                    .lock()
                    .and_then(|lock| disk.open(lock, found_history))
                {
                    fail(&format!("{error:#}"));
                }
            })?;
        Ok(())
    }

    fn open(
        self: &Arc<Self>,
        lock: std::fs::File,
        found_history: impl FnOnce(Vec<u8>),
    ) -> Result<()> {
        let mut held = self.lock.lock();
        if self.released.load(SeqCst) {
            return Ok(());
        }
        self.folder.check_version()?;
        *held = Some(lock);
        self.journal.write().recover(&self.folder);
        if let Some(history) = self.folder.take_history() {
            found_history(history);
        }
        futures::executor::block_on(self.chores.spawn(self.clone().reopen()))?;
        self.chores.spawn(writer::run(self.clone()));
        Ok(())
    }

    /// A disk that cannot be opened is no reason to stop serving.
    async fn reopen(self: Arc<Self>) {
        let journaled = self.journal.write().rewrite(&self.folder);
        match async { journaled.and(Ok(self.folder.open_entries().await?)) }.await {
            Ok(entries) => {
                self.entries.store(Some(Arc::new(entries)));
                METRICS.disk_up.set(1);
            }
            Err(error) => fail(&format!("cannot open {}: {error:#}", self.folder)),
        }
    }

    /// Finishes the queued writes and lets go of the folder.
    pub fn release(self: &Arc<Self>, history: Option<Vec<u8>>) {
        self.released.store(true, SeqCst);
        let Some(lock) = self.lock.lock().take() else {
            return;
        };
        futures::executor::block_on(self.queue.close());
        self.journal.write().close();
        if let Some(Err(error)) = history.map(|history| self.folder.save_history(&history)) {
            log::warn!("the feature history was not saved: {error:#}");
        }
        drop(lock);
    }

    pub fn status(&self) -> Value {
        json!({"dir": self.folder.to_string(), "capacity_bytes": self.folder.size, "up": METRICS.disk_up.get() == 1})
    }

    pub fn may_hold(&self, key: Key) -> bool {
        self.entries
            .load()
            .as_ref()
            .is_some_and(|entries| entries.storage().may_contains(&key.0))
    }

    /// Errs towards yes, since a purge that is not journaled would be lost.
    pub fn may_hold_url(&self, cache_key: &CacheKey) -> bool {
        let has_entries = |url| self.may_hold(url) || self.may_hold(record::signpost_key(url));
        self.entries.load().is_none()
            || self.queue.holds_group(cache_key.group)
            || has_entries(cache_key.url)
            || has_entries(cache_key.group)
            || self.may_hold(record::spelling_key(cache_key.group))
    }

    /// foyer's delete only changes its index. An empty entry in the object's place outlasts a restart.
    pub fn forget(&self, key: Key) {
        if let Some(entries) = self.entries.load().as_ref().filter(|_| self.may_hold(key)) {
            entries.storage_writer(key.0).force().insert(Bytes::new());
            entries.storage().delete(&key.0);
        }
    }

    pub fn record(&self, entry: Entry) -> Result<()> {
        self.journal.write().append(entry, &self.folder)
    }

    pub fn sync(&self) -> Result<()> {
        let file = self.journal.read().file();
        file.map_or(Ok(()), |file| file.sync_data())
            .or_else(|error| self.journal.write().give_up(&self.folder, &error))
    }

    pub fn purge_state(&self, head: &Head) -> PurgeState {
        self.journal.read().ledger.purge_state(head, head.requested)
    }

    /// The best object that answers a request. The caller checks it against purges.
    pub async fn find(&self, cache_key: &CacheKey, request: &Fields) -> Option<Object> {
        let plain = cache_key.plain();
        let signpost = self
            .read(record::signpost_key(cache_key.url))
            .await
            .and_then(record::decode_signpost);
        let variant = signpost.map(|fields| cache_key.variant(&Selection::of(request, &fields)));
        let mut found = Vec::new();
        for key in [plain]
            .into_iter()
            .chain(variant.filter(|&key| key != plain))
        {
            found.extend(
                self.load(key).await.filter(|object| {
                    object.part.is_none() && object.head.matches(cache_key, request)
                }),
            );
        }
        // As in memory, a response that has `Vary` goes before one that lacks it.
        let rank = |object: &Object| {
            (
                !object.head.selection.fields.is_empty(),
                object.head.requested,
            )
        };
        found.into_iter().max_by_key(rank)
    }

    pub async fn load(&self, key: Key) -> Option<Object> {
        let opening =
            record::decode(self.read(key).await?).filter(|opening| opening.key() == key)?;
        let mut segments = Vec::new();
        for index in 0..opening.segments {
            let segment = match index {
                0 => opening.first.clone(),
                _ => {
                    self.read(record::segment_key(key, &opening.head, index))
                        .await?
                }
            };
            segments.push(self.budget.lease(segment.len())?.attach(segment));
        }
        Some(Object::new(
            Arc::new(opening.head),
            segments.into(),
            opening.part,
        ))
        .filter(|object| object.size == opening.size)
    }

    async fn read(&self, key: Key) -> Option<Bytes> {
        let entries = self
            .entries
            .load_full()
            .filter(|entries| entries.storage().may_contains(&key.0))?;
        match tokio::time::timeout(READ_TIMEOUT, entries.storage().load(&key.0)).await {
            Ok(Ok(Load::Entry { value, .. })) => return Some(value),
            Ok(Ok(Load::Piece { piece, .. })) => return Some(piece.value().clone()),
            Ok(Ok(_)) => {}
            Ok(Err(_)) | Err(_) => {
                METRICS.disk_errors.inc();
                entries.storage().delete(&key.0);
            }
        }
        None
    }
}

fn fail(why: &str) {
    log::error!("serving without the disk tier: {why}");
    METRICS.disk_errors.inc();
    METRICS.disk_up.set(0);
}
