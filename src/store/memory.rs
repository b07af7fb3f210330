//! The concurrent index of the objects in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use parking_lot::Mutex;
use rlcache_core::policy::Key;
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::Found;
use super::inbox::{Inbox, Task};
use super::object::Object;
use super::purge::{self, Rule};
use crate::clock;
use crate::config::CacheRules;
use crate::http::{CacheKey, Fields, vary};

/// The most objects under one URL, however its spellings and a route's key rules divide it.
pub const MAX_PER_URL: usize = 1024;
/// A look-up waits only while its own shard is written to. With this many, one that grows takes under a
/// millisecond among millions of objects. More would not stay in the processor's cache.
const SHARDS: usize = 128;
/// The most URLs that expire at one tick, so that the policy thread stays free for its other work.
const MAX_EXPIRED: usize = 10_000;

/// Newest first. Most URLs have one, which then takes no further look into memory.
type Variants = SmallVec<[Arc<Object>; 1]>;
type Names = BTreeMap<(Vec<u8>, Key), Arc<Object>>;

struct Url {
    variants: Variants,
    /// When all of them are past their last stale window.
    useful_until: Instant,
}

/// Only the policy thread changes it.
pub struct Memory {
    urls: DashMap<Key, Url, FxBuildHasher>,
    slices: DashMap<Key, Arc<Object>, FxBuildHasher>,
    /// Every URL, by when it is of no more use.
    expiries: Mutex<BTreeSet<(Instant, Key)>>,
    /// Every object and slice under each of its names, for purges.
    names: Mutex<Names>,
    keep_stale: AtomicU64,
    max_variants: AtomicUsize,
    inbox: Arc<Inbox>,
}

impl Memory {
    pub fn new(inbox: &Arc<Inbox>) -> Self {
        Self {
            urls: DashMap::with_hasher_and_shard_amount(FxBuildHasher, SHARDS),
            slices: DashMap::with_hasher_and_shard_amount(FxBuildHasher, SHARDS),
            expiries: Mutex::default(),
            names: Mutex::default(),
            keep_stale: AtomicU64::new(0),
            max_variants: AtomicUsize::new(1),
            inbox: inbox.clone(),
        }
    }

    pub fn configure(&self, rules: &CacheRules) {
        self.keep_stale.store(rules.keep_stale.as_secs(), Relaxed);
        self.max_variants.store(rules.max_variants, Relaxed);
    }

    #[inline]
    pub fn find(&self, cache_key: &CacheKey, request: &Fields) -> Found {
        let Some(url) = self.urls.get(&cache_key.group) else {
            return Found::Nothing;
        };
        if let [only] = &url.variants[..] {
            only.preload();
        }
        // Some origins send `Vary` only to requests that have the field. So a response without it is
        // the last choice (RFC 9111 §4.1), and none at all for a request that has such a field.
        let (mut unvaried, mut other, mut rival) = (None, None, None);
        for object in url
            .variants
            .iter()
            .filter(|object| object.is_alive() && object.head.cache_key == *cache_key)
        {
            let (selection, fields) = (&object.head.selection, &object.head.fields);
            match selection.suits(request, fields) {
                true if selection.fields.is_empty() => unvaried = unvaried.or(Some(object)),
                true => return Found::Object(object.clone()),
                false if vary::depends_on(fields, request) => rival = rival.or(Some(object)),
                false => other = other.or(Some(object)),
            }
        }
        match (rival, unvaried, other) {
            (None, Some(object), _) => Found::Object(object.clone()),
            (Some(object), ..) | (None, None, Some(object)) => Found::Variant(object.clone()),
            (None, None, None) => Found::Nothing,
        }
    }

    pub fn slice(&self, key: Key) -> Option<Arc<Object>> {
        self.slices.get(&key)?.clone().alive()
    }

    pub fn variants(&self, url: Key) -> impl Iterator<Item = Arc<Object>> + use<> {
        let variants = self.urls.get(&url).map(|url| url.variants.clone());
        variants.into_iter().flatten()
    }

    /// The objects and slices that a rule matches.
    pub fn matching(&self, rule: &Rule) -> Vec<Arc<Object>> {
        let names = self.names.lock();
        let Ok(found) = rule.search(|from, visit| {
            let mut named = names.range((from.to_vec(), Key(0))..);
            named.all(|((name, _), object)| visit(name, object.clone()));
            Ok::<_, Infallible>(())
        });
        found
    }

    /// Moves the names of a key from one object to the next. A purge finds one or the other at any time.
    pub fn rename(&self, old: Option<&Arc<Object>>, new: Option<&Arc<Object>>) {
        let mut names = self.names.lock();
        if let Some(old) = old {
            purge::names(&old.head)
                .into_iter()
                .for_each(|name| drop(names.remove(&(name, old.key()))));
        }
        if let Some(new) = new {
            names.extend(
                purge::names(&new.head)
                    .into_iter()
                    .map(|name| ((name, new.key()), new.clone())),
            );
        }
    }

    /// Puts an object in the place of any with its key, and returns a variant that had to give way.
    pub fn insert(&self, object: Arc<Object>) -> Option<Arc<Object>> {
        if object.part.is_some() {
            self.slices.insert(object.key(), object);
            return None;
        }
        let head = object.head.clone();
        let others = self
            .variants(head.cache_key.group)
            .filter(|other| other.head.key != head.key);
        let mut variants: Variants = [object].into_iter().chain(others).collect();
        let siblings = variants
            .iter()
            .enumerate()
            .filter(|(_, other)| other.head.cache_key == head.cache_key);
        let surplus = siblings
            .map(|(index, _)| index)
            .nth(self.max_variants.load(Relaxed).max(1));
        // Clients can make up spellings and keyed fields, so the plain forms of the URL go last.
        let is_plain = |other: &Arc<Object>| {
            other.head.cache_key.extra.is_empty()
                && other.head.cache_key.url == other.head.cache_key.group
        };
        let oldest = || {
            variants
                .iter()
                .rposition(|other| !is_plain(other))
                .filter(|&index| index > 0)
                .unwrap_or(MAX_PER_URL)
        };
        let surplus = surplus.or_else(|| (variants.len() > MAX_PER_URL).then(oldest));
        let displaced = surplus.map(|index| variants.remove(index));
        variants.sort_by_key(|object| std::cmp::Reverse(object.head.requested));
        self.replace(head.cache_key.group, variants);
        displaced
    }

    pub fn remove(&self, object: &Arc<Object>) {
        if object.part.is_some() {
            return drop(self.slices.remove(&object.key()));
        }
        let url = object.head.cache_key.group;
        let others = self
            .variants(url)
            .filter(|other| !Arc::ptr_eq(other, object));
        self.replace(url, others.collect());
    }

    fn replace(&self, key: Key, variants: Variants) {
        let (keep_stale, now) = (
            Duration::from_secs(self.keep_stale.load(Relaxed)),
            clock::now(),
        );
        let useful_for = variants
            .iter()
            .map(|object| object.head.freshness.useful_for(keep_stale, now));
        let until = useful_for.max().map(|time| Instant::now() + time);
        let old = match until {
            Some(useful_until) => self.urls.insert(
                key,
                Url {
                    variants,
                    useful_until,
                },
            ),
            None => self.urls.remove(&key).map(|(_, url)| url),
        };
        let mut expiries = self.expiries.lock();
        old.inspect(|old| _ = expiries.remove(&(old.useful_until, key)));
        expiries.extend(until.map(|until| (until, key)));
    }

    /// Drops the URLs that are of no more use.
    pub fn tidy(&self) {
        let (mut expiries, now) = (self.expiries.lock(), Instant::now());
        let expired = expiries
            .extract_if(..(now, Key(0)), |_| true)
            .take(MAX_EXPIRED);
        for (_, url) in expired.filter_map(|(_, key)| self.urls.remove(&key)) {
            url.variants
                .into_iter()
                .for_each(|object| self.inbox.send(Task::Discard(object)));
        }
    }
}
