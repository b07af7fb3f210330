//! Stored objects in memory and on disk, and purges.
//!
//! Any thread reads the store. Only the policy thread adds to it or takes from it, so the policy
//! core's view and the store's never part.

pub mod budget;
pub mod changes;
mod disk;
pub mod heap;
mod inbox;
mod ledger;
mod memory;
mod models;
pub mod object;
mod policy_thread;
pub mod purge;
pub mod receipt;
mod removal;
mod report;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::thread::Thread;

use anyhow::Result;
use parking_lot::Mutex;
use rlcache_core::policy::Key;
use rlcache_core::tiers::Promotion;
use tokio::runtime::Handle;

use crate::clock::{self, Sequence};
use crate::config::Config;
use crate::http::{CacheKey, Fields, Head};
use crate::metrics::METRICS;
use budget::Budget;
use changes::{Changes, Source, Watch};
use disk::Disk;
pub use disk::memory_use as disk_memory_use;
use inbox::Inbox;
pub use inbox::{Offer, Provenance};
use memory::Memory;
use object::Object;
pub use policy_thread::Observer;
pub use policy_thread::settings as policy_settings;
use purge::Rule;
pub use removal::Purging;

pub struct Store {
    pub budget: Arc<Budget>,
    memory: Memory,
    disk: Option<Arc<Disk>>,
    inbox: Arc<Inbox>,
    changes: Arc<Changes>,
    promotion: Promotion,
    /// Set while another process may change the cache without this one's knowing. Requests then bypass it.
    is_suspended: Arc<AtomicBool>,
    /// Held while a purge is handed to the tiers, so that the disk gets them in their order.
    purging: Mutex<()>,
    /// The slice size that a model asks for, or zero.
    chunk_size: AtomicU64,
}

/// What a look-up found.
#[derive(Clone)]
pub enum Found {
    Object(Arc<Object>),
    /// Only other variants. This one shows what the URL varies on.
    Variant(Arc<Object>),
    Nothing,
}

impl Found {
    #[inline]
    pub fn object(&self) -> Option<&Arc<Object>> {
        match self {
            Self::Object(object) => Some(object),
            Self::Variant(_) | Self::Nothing => None,
        }
    }
}

impl Store {
    /// Opens the disk tier, loads the models and starts the policy thread. A process that is
    /// `upgrading` serves without the disk until its predecessor lets go of it.
    pub fn open(config: &Config, upgrading: bool, chores: &Handle) -> Result<Arc<Self>> {
        let inbox = Arc::new(Inbox::default());
        let budget = Budget::for_cache(config.cache_size);
        let disk = config
            .disk_dir
            .as_ref()
            .map(|dir| Disk::new(dir, config, &budget, &inbox, chores));
        let store = Arc::new(Self {
            memory: Memory::new(&inbox),
            disk: disk.transpose()?,
            budget,
            inbox,
            changes: Changes::new(),
            promotion: Promotion::new(config.disk_dir.as_ref().map_or(0, |_| config.cache_size)),
            is_suspended: Arc::default(),
            purging: Mutex::new(()),
            chunk_size: AtomicU64::new(0),
        });
        store.configure(config);
        heap::start_sweeping()?;
        policy_thread::start(&store, config)?;
        models::watch(&config.models, &store.inbox)?;
        if let Some(disk) = &store.disk {
            disk.attach(upgrading, store.is_suspended.clone())?;
        }
        Ok(store)
    }

    /// Takes up the settings that a reload may change.
    pub fn configure(&self, config: &Config) {
        self.memory.configure(&config.cache);
        let accuracy = config.prefetch_limits.min_accuracy;
        self.inbox
            .call(move |policy| policy.engine.set_min_accuracy(accuracy));
    }

    pub fn observe(&self, observer: Box<dyn Observer>) {
        self.inbox.call(|policy| policy.observer = Some(observer));
    }

    #[inline]
    pub fn find(&self, cache_key: &CacheKey, request: &Fields) -> Found {
        self.memory.find(cache_key, request)
    }

    /// Notes the changes to a URL from now on.
    pub fn watch(&self, cache_key: &CacheKey) -> Arc<Watch> {
        let since = self
            .disk
            .as_ref()
            .map_or_else(Sequence::next, |disk| disk.purged_up_to());
        self.changes.watch(cache_key.group, since)
    }

    /// The object from disk, which may then be offered to memory on behalf of this client.
    pub async fn load(
        &self,
        cache_key: &CacheKey,
        request: &Fields,
        client: u32,
        watch: &Arc<Watch>,
    ) -> Option<Arc<Object>> {
        let object = self.disk.as_ref()?.find(cache_key, request).await?;
        self.promote(object, client, watch)
    }

    /// One slice of the version that `head` describes, from memory or disk.
    pub async fn slice(&self, head: &Head, index: u32, client: u32) -> Option<Arc<Object>> {
        let key = head.key.slice(index);
        if let Some(slice) = self
            .memory
            .slice(key)
            .filter(|slice| head.accepts_slice(&slice.head))
        {
            self.inbox.seen(slice.request(client, clock::now()));
            return Some(slice);
        }
        let (disk, watch) = (self.disk.as_ref()?, self.watch(&head.cache_key));
        let slice = disk.load(key).await?;
        self.promote(
            Some(slice).filter(|slice| head.accepts_slice(&slice.head))?,
            client,
            &watch,
        )
    }

    /// Whether [`Store::slice`] is likely to find it.
    pub fn has_slice(&self, head: &Head, index: u32) -> bool {
        let key = head.key.slice(index);
        match self.memory.slice(key) {
            Some(slice) => head.accepts_slice(&slice.head),
            None => self.is_on_disk(key),
        }
    }

    pub fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    pub fn is_on_disk(&self, key: Key) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.holds(key))
    }

    fn promote(&self, object: Arc<Object>, client: u32, watch: &Arc<Watch>) -> Option<Arc<Object>> {
        object.apply_purge(watch.purge_state(&object.head, Source::Store));
        let object = object.alive()?;
        METRICS.disk_hits.inc();
        let request = object.request(client, clock::now());
        if !self
            .promotion
            .is_due(request.key, request.size + u64::from(request.overhead))
        {
            self.inbox.seen(request);
            return Some(object);
        }
        self.offer(Offer {
            object: object.clone(),
            client,
            provenance: Provenance::Disk,
            watch: watch.clone(),
            confirmed: false,
            lock: None,
        });
        Some(object)
    }

    /// Tells the policy of a request that brought no new body.
    #[inline]
    pub fn seen(&self, request: rlcache_core::policy::Request) {
        self.inbox.seen(request);
    }

    /// The way into both tiers. What is for one client alone does not get in.
    pub fn offer(&self, offer: Offer) {
        if offer.object.head.audience.is_shared() {
            self.inbox.offer(offer);
        }
    }

    /// Waits a little while if the disk is behind, so that a fast origin's slices are not dropped.
    pub async fn await_disk(&self) {
        if let Some(disk) = &self.disk {
            disk.await_room().await;
        }
    }

    /// Waits until the policy has decided on all that was offered before.
    pub async fn catch_up(&self) {
        self.inbox.ask(|_| ()).await;
    }

    /// A host for which this path and query is in memory.
    pub fn host_of(&self, target: &str) -> Option<String> {
        let object = self.memory.matching(&Rule::url(target)).pop()?;
        let text = &object.head.cache_key.text;
        Some(text[..text.find('/')?].to_owned())
    }

    /// The size to slice large objects at, if a model asks for one.
    pub fn chunk_size(&self) -> Option<u64> {
        Some(self.chunk_size.load(Relaxed)).filter(|&size| size > 0)
    }

    /// Says whether what an earlier process left on disk may have missed purges. It is stale meanwhile.
    pub fn doubt_disk(&self, is_in_doubt: bool) {
        self.disk
            .iter()
            .for_each(|disk| disk.is_in_doubt.store(is_in_doubt, SeqCst));
    }

    #[inline]
    pub fn is_suspended(&self) -> bool {
        self.is_suspended.load(SeqCst)
    }

    pub fn suspend(&self) {
        self.is_suspended.store(true, SeqCst);
    }

    /// Lets another process start on the same folder, and wait for it.
    pub fn begin_stopping(&self) {
        self.disk.iter().for_each(|disk| disk.begin_stopping());
    }

    /// Hands the disk and the histories to the next process.
    pub async fn release_disk(&self) {
        if let Some(disk) = &self.disk {
            let histories = self.inbox.ask(|policy| policy.save_histories()).await;
            disk.release(histories.unwrap_or_default()).await;
        }
    }
}

/// Starts a thread that the store cannot do without. If it panics, a restart is the lesser harm.
fn spawn_vital(name: &str, work: impl FnOnce() + Send + 'static) -> Result<Thread> {
    let run = || catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort());
    Ok(std::thread::Builder::new()
        .name(name.into())
        .spawn(run)?
        .thread()
        .clone())
}

#[cfg(test)]
mod tests;
