//! The URLs that may be prefetched: those whose last response to a GET was a storable 200.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rlcache_core::policy::Key;
use rlcache_core::policy::prefetch::Recent;
use rustc_hash::FxHashMap;

use crate::http::vary::Codings;
use crate::http::{Audience, CacheKey};
use crate::store::object::Object;

/// With the limit on length, this bounds the catalogue to about 40 MB. Usual URLs take 15 MB.
const MAX_RECENT: usize = 1 << 16;
const MAX_URL_BYTES: usize = 512;

/// What it takes to ask for an object again. Nothing in it comes from a client's own fields.
pub struct Listing {
    pub key: Key,
    pub cache_key: CacheKey,
    pub codings: Option<Codings>,
    pub size: u64,
    /// Set when a prefetch is queued, and cleared only if that is not sent. A storable response makes
    /// a new listing, so a URL that has gone bad is tried once.
    queued: AtomicBool,
    /// Set for good once a later response has come.
    superseded: AtomicBool,
}

impl Listing {
    /// Says whether the caller may go on to prefetch it.
    pub fn mark_queued(&self) -> bool {
        !self.is_superseded() && !self.queued.swap(true, Relaxed)
    }

    pub fn release(&self) {
        self.queued.store(false, Relaxed);
    }

    pub fn is_superseded(&self) -> bool {
        self.superseded.load(Relaxed)
    }

    /// The keys that a log may know it by: the proxy's own, its URL's, and its path's.
    fn known_as(&self) -> [Key; 3] {
        let text = &self.cache_key.text;
        let path = &text[text.find('/').unwrap_or(0)..];
        [self.key, self.cache_key.url, Key::of(path.as_bytes())]
    }
}

pub struct Catalogue {
    recent: Recent<Key, Arc<Listing>>,
    /// The keys that a timetable names, each with the object that it turned out to mean.
    named: FxHashMap<Key, Option<Key>>,
    /// Those objects. A day may pass between their requests, so they cannot be left to `recent`.
    reserved: FxHashMap<Key, Arc<Listing>>,
    aliases: Vec<(Key, Key)>,
}

impl Default for Catalogue {
    fn default() -> Self {
        Self {
            recent: Recent::new(MAX_RECENT),
            named: FxHashMap::default(),
            reserved: FxHashMap::default(),
            aliases: Vec::new(),
        }
    }
}

impl Catalogue {
    pub fn note(&mut self, object: &Object) {
        let head = &object.head;
        if object.part.is_some() {
            return;
        }
        if let Some(earlier) = self.find(head.key) {
            earlier.superseded.store(true, Relaxed);
        }
        // An anonymous request would not bring back an object that depends on a client's fields.
        let is_anonymous = head.selection.fields.iter().all(|&byte| byte != b':')
            && head.cache_key.extra.iter().all(|&byte| byte == b'\n');
        if !is_anonymous
            || head.audience != Audience::Everyone
            || head.status != 200
            || head.slicing.is_some()
            || head.cache_key.text.len() > MAX_URL_BYTES
        {
            return;
        }
        let listing = Arc::new(Listing {
            key: head.key,
            cache_key: head.cache_key.clone(),
            codings: head.selection.codings,
            size: object.size,
            queued: AtomicBool::new(false),
            superseded: AtomicBool::new(false),
        });
        self.recent.insert(head.key, listing.clone());
        self.keep_if_named(listing);
    }

    pub fn find(&self, key: Key) -> Option<&Arc<Listing>> {
        self.reserved.get(&key).or_else(|| self.recent.get(key))
    }

    /// Keeps the listings of these objects from now on, in place of those kept before.
    pub fn reserve(&mut self, named: impl Iterator<Item = Key>) {
        self.named = named.map(|key| (key, None)).collect();
        let reserved = std::mem::take(&mut self.reserved).into_values();
        let listings: Vec<_> = self.recent.values().cloned().chain(reserved).collect();
        listings
            .into_iter()
            .for_each(|listing| self.keep_if_named(listing));
    }

    fn keep_if_named(&mut self, listing: Arc<Listing>) {
        if self.named.is_empty() {
            return;
        }
        let is_its = |key: &Key| {
            let meaning = self.named.get(key);
            meaning.is_some_and(|meant| {
                *key == listing.key || meant.is_none_or(|it| it == listing.key)
            })
        };
        let Some(named) = listing.known_as().into_iter().find(is_its) else {
            return;
        };
        let earlier = self.named.insert(named, Some(listing.key)).flatten();
        if earlier.unwrap_or(named) != listing.key {
            self.aliases.push((named, listing.key));
        }
        self.reserved.insert(listing.key, listing);
    }

    /// Keys of the timetable that have turned out to mean other keys, since the last call.
    pub fn new_aliases(&mut self) -> impl Iterator<Item = (Key, Key)> {
        self.aliases.drain(..)
    }
}
