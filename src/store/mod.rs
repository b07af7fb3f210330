//! Stored objects in memory and on disk, and purges.
//!
//! Any thread reads the store. Only the policy thread adds to it or takes from it, so the policy
//! core's view and the store's never part.

pub mod budget;
mod disk;
mod inbox;
mod memory;
mod models;
pub mod object;
mod policy_thread;
pub mod purge;
mod report;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use parking_lot::RwLock;
use rlcache_core::policy::{Key, Time};
use tokio::runtime::Handle;

use crate::clock;
use crate::config::Config;
use crate::http::{CacheKey, Fields, Head};
use crate::metrics::METRICS;
use budget::Budget;
use disk::Disk;
use inbox::{Inbox, Task};
pub use inbox::{Offer, Provenance};
use memory::Memory;
use object::Object;
pub use policy_thread::Observer;
use purge::{Ledger, Purge, PurgeState, Rule};

/// How many purges are remembered for the sake of fills in flight.
const RECENT_PURGES: usize = 1 << 16;

pub struct Store {
    pub budget: Arc<Budget>,
    memory: Memory,
    disk: Option<Arc<Disk>>,
    inbox: Arc<Inbox>,
    /// Recent purges. An object enters the store under the read lock, so that a purge either finds
    /// it there or is found by it.
    purges: RwLock<Ledger>,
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
            .map(|dir| Disk::new(dir, config.disk_size, &budget, chores));
        let store = Arc::new(Self {
            memory: Memory::new(&inbox),
            disk: disk.transpose()?,
            budget,
            inbox,
            purges: RwLock::new(Ledger::new(RECENT_PURGES)),
            chunk_size: AtomicU64::new(0),
        });
        store.configure(config);
        policy_thread::start(&store, config)?;
        if let Some(disk) = &store.disk {
            let inbox = store.inbox.clone();
            disk.attach(upgrading, move |history| {
                inbox.call(move |policy| policy.load_history(&history))
            })?;
        }
        models::watch(&config.models, &store.inbox)?;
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

    /// The object from disk, which is then offered to memory on behalf of this client.
    pub async fn load(
        &self,
        cache_key: &CacheKey,
        request: &Fields,
        client: u32,
    ) -> Option<Arc<Object>> {
        let object = self.disk.as_ref()?.find(cache_key, request).await?;
        self.promote(object, client)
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
        let slice = self.disk.as_ref()?.load(key).await?;
        self.promote(
            Some(slice).filter(|slice| head.accepts_slice(&slice.head))?,
            client,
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
        self.disk.as_ref().is_some_and(|disk| disk.may_hold(key))
    }

    fn promote(&self, object: Object, client: u32) -> Option<Arc<Object>> {
        let vetted = {
            let _purges = self.purges.read();
            object.apply_purge(self.disk.as_ref()?.purge_state(&object.head));
            clock::stamp()
        };
        let object = Arc::new(object).alive()?;
        METRICS.disk_hits.inc();
        self.offer(Offer {
            object: object.clone(),
            client,
            provenance: Provenance::Disk(vetted),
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

    /// Makes an object stale in memory and drops it from disk, since a newer version is arriving.
    pub fn outdate(&self, object: &Object, now: Time) {
        object.apply_purge(PurgeState::Expired(now));
        if let Some(disk) = &self.disk {
            disk.forget(object.key());
        }
    }

    /// Drops an object that the origin has withdrawn, from both tiers.
    pub fn discard(&self, object: &Arc<Object>) {
        self.outdate(object, clock::now());
        object.apply_purge(PurgeState::Gone);
        self.inbox.send(Task::Discard(object.clone()));
    }

    /// What the purges since this response was requested make of it.
    pub fn purge_state(&self, head: &Head) -> PurgeState {
        self.purges.read().purge_state(head, head.requested)
    }

    pub fn holds(&self, object: &Arc<Object>) -> bool {
        self.memory
            .variants(object.head.cache_key.group)
            .any(|held| Arc::ptr_eq(&held, object))
    }

    /// Waits a little while if the disk is behind, so that a fast origin's slices are not dropped.
    pub async fn await_disk(&self) {
        if let Some(disk) = &self.disk {
            disk.queue.await_room().await;
        }
    }

    /// Waits until the policy has decided on all that was offered before.
    pub async fn catch_up(&self) {
        self.inbox.ask(|_| ()).await;
    }

    /// A host for which this path and query is in memory.
    pub fn host_of(&self, target: &str) -> Option<String> {
        let rule = Rule::url(target);
        let object = self
            .memory
            .objects()
            .find(|object| rule.matches(&object.head))?;
        let text = &object.head.cache_key.text;
        Some(text[..text.find('/')?].to_owned())
    }

    /// The size to slice large objects at, if a model asks for one.
    pub fn chunk_size(&self) -> Option<u64> {
        Some(self.chunk_size.load(Relaxed)).filter(|&size| size > 0)
    }

    /// Purges for an operator, and says how many objects in memory it reached. It blocks until the
    /// purge would survive a power cut.
    pub fn purge(&self, purge: &Purge) -> Result<usize> {
        let rule = Rule::of(purge);
        let (stamp, journaled) = self.record(&rule, |_| true);
        let reached = self.apply_to(
            &rule,
            stamp,
            self.memory.candidates(&rule).chain(self.memory.slices()),
        );
        journaled?;
        self.disk.as_ref().map_or(Ok(()), |disk| disk.sync())?;
        Ok(reached)
    }

    /// Purges one URL after an unsafe request. Slices stay, since their validator vouches for them.
    pub fn invalidate(&self, cache_key: &CacheKey) {
        let rule = Rule::invalidation(cache_key);
        let (stamp, journaled) = self.record(&rule, |disk| disk.may_hold_url(cache_key));
        self.apply_to(&rule, stamp, self.memory.candidates(&rule));
        if let Err(error) = journaled {
            log::error!("{error:#}");
        }
    }

    fn record(&self, rule: &Rule, concerns: impl Fn(&Disk) -> bool) -> (Time, Result<()>) {
        let mut purges = self.purges.write();
        let entry = rule.entry(clock::stamp());
        purges.add(entry);
        let disk = self.disk.as_ref().filter(|disk| concerns(disk));
        (entry.stamp, disk.map_or(Ok(()), |disk| disk.record(entry)))
    }

    fn apply_to(
        &self,
        rule: &Rule,
        stamp: Time,
        objects: impl Iterator<Item = Arc<Object>>,
    ) -> usize {
        let mut reached = 0;
        for object in objects
            .filter_map(Object::alive)
            .filter(|object| rule.matches(&object.head))
        {
            object.apply_purge(rule.effect(stamp));
            reached += usize::from(object.part.is_none());
            if !object.is_alive() {
                self.inbox.send(Task::Discard(object));
            }
        }
        METRICS.purged.inc_by(reached as u64);
        reached
    }

    /// Hands the disk and the history to the next process.
    pub fn release_disk(&self) {
        if let Some(disk) = &self.disk {
            let (sender, receiver) = std::sync::mpsc::channel();
            self.inbox
                .call(move |policy| drop(sender.send(policy.engine.save_history())));
            disk.release(receiver.recv_timeout(Duration::from_secs(10)).ok());
        }
    }

    /// Makes everything in memory stale, and leaves the disk as it is.
    pub fn expire_memory(&self) {
        let now = clock::stamp();
        self.memory
            .objects()
            .for_each(|object| object.apply_purge(PurgeState::Expired(now)));
    }
}

#[cfg(test)]
mod tests;
