//! The concurrent index of the objects in memory.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use moka::notification::RemovalCause;
use moka::sync::Cache;
use parking_lot::Mutex;
use rlcache_core::policy::Key;
use rustc_hash::FxBuildHasher;

use super::Found;
use super::inbox::{Inbox, Task};
use super::object::Object;
use super::purge::{self, Rule};
use crate::clock;
use crate::config::CacheRules;
use crate::http::{CacheKey, Fields, vary};

/// The most objects under one URL, however its spellings and a route's key rules divide it.
pub const MAX_PER_URL: usize = 1024;

/// Newest first.
type Variants = Arc<[Arc<Object>]>;
type Names = BTreeMap<(Vec<u8>, Key), Arc<Object>>;

pub struct Memory {
    urls: Cache<Key, Variants, FxBuildHasher>,
    slices: Cache<Key, Arc<Object>, FxBuildHasher>,
    /// Every object and slice under each of its names, for purges.
    names: Mutex<Names>,
    keep_stale: Arc<AtomicU64>,
    max_variants: AtomicUsize,
}

/// Drops a URL once all of its variants are past their last stale window.
struct Usefulness {
    keep_stale: Arc<AtomicU64>,
}

impl moka::Expiry<Key, Variants> for Usefulness {
    fn expire_after_create(&self, _: &Key, variants: &Variants, _: Instant) -> Option<Duration> {
        let (keep_stale, now) = (
            Duration::from_secs(self.keep_stale.load(Relaxed)),
            clock::now(),
        );
        variants
            .iter()
            .map(|object| object.head.freshness.useful_for(keep_stale, now))
            .max()
    }

    fn expire_after_update(
        &self,
        key: &Key,
        variants: &Variants,
        now: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, variants, now)
    }
}

impl Memory {
    pub fn new(inbox: &Arc<Inbox>) -> Self {
        let (inbox, keep_stale) = (inbox.clone(), Arc::<AtomicU64>::default());
        let urls = Cache::builder()
            .expire_after(Usefulness {
                keep_stale: keep_stale.clone(),
            })
            .eviction_listener(move |_, variants: Variants, cause| {
                if cause == RemovalCause::Expired {
                    variants
                        .iter()
                        .for_each(|object| inbox.send(Task::Discard(object.clone())));
                }
            })
            .build_with_hasher(FxBuildHasher);
        let slices = Cache::builder().build_with_hasher(FxBuildHasher);
        Self {
            urls,
            slices,
            names: Mutex::default(),
            keep_stale,
            max_variants: AtomicUsize::new(1),
        }
    }

    pub fn configure(&self, rules: &CacheRules) {
        self.keep_stale.store(rules.keep_stale.as_secs(), Relaxed);
        self.max_variants.store(rules.max_variants, Relaxed);
    }

    #[inline]
    pub fn find(&self, cache_key: &CacheKey, request: &Fields) -> Found {
        let Some(variants) = self.urls.get(&cache_key.group) else {
            return Found::Nothing;
        };
        // Some origins send `Vary` only to requests that have the field. So a response without it is
        // the last choice (RFC 9111 §4.1), and none at all for a request that has such a field.
        let (mut unvaried, mut other, mut rival) = (None, None, None);
        for object in variants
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
        self.slices.get(&key)?.alive()
    }

    pub fn variants(&self, url: Key) -> impl Iterator<Item = Arc<Object>> + use<> {
        self.urls
            .get(&url)
            .into_iter()
            .flat_map(|variants| variants.to_vec())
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
        let mut variants: Vec<_> = [object].into_iter().chain(others).collect();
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
        self.urls.insert(head.cache_key.group, variants.into());
        displaced
    }

    pub fn remove(&self, object: &Arc<Object>) {
        if object.part.is_some() {
            return self.slices.invalidate(&object.key());
        }
        let url = object.head.cache_key.group;
        let others: Variants = self
            .variants(url)
            .filter(|other| !Arc::ptr_eq(other, object))
            .collect();
        if others.is_empty() {
            self.urls.invalidate(&url)
        } else {
            self.urls.insert(url, others)
        }
    }

    /// Frees what was removed, and finds what has expired.
    pub fn tidy(&self) {
        self.urls.run_pending_tasks();
        self.slices.run_pending_tasks();
    }
}
