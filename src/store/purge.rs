//! What a purge matches, and a record of purges for objects that a scan cannot reach: those being
//! filled, and those on disk.

use std::borrow::Cow;
use std::collections::BTreeSet;

use rlcache_core::policy::{Key, Time};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::http::spelling::{canonical_prefix, canonical_url, split_host};
use crate::http::{CacheKey, Head};

/// A URL or prefix that begins with `/` applies to every host.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Url(String),
    Prefix(String),
    Tag(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Purge {
    pub target: Target,
    /// Makes objects stale instead of removing them.
    pub soft: bool,
}

/// What purges have made of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PurgeState {
    Untouched,
    Expired(Time),
    Gone,
}

/// Each value is a seed for xxh3, and part of the disk format. Close seeds give short texts each other's
/// hashes, which can only purge too much.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Url = 1,
    Prefix = 2,
    Tag = 3,
    /// The URL of a request that named no host. Unlike an operator's bare path, it means no other host's.
    Hostless = 0x5bd1_e995,
}

impl Kind {
    fn hash(self, text: &[u8]) -> u64 {
        xxh3_64_with_seed(text, self as u64)
    }
}

/// A purge whose URL or prefix is in its canonical form.
pub struct Rule<'a> {
    kind: Kind,
    text: Cow<'a, [u8]>,
    soft: bool,
}

/// The texts by which a purge may name one object.
struct Names<'a> {
    spelled: &'a [u8],
    canonical: Cow<'a, [u8]>,
}

impl<'a> Names<'a> {
    fn of(head: &'a Head) -> Self {
        let spelled = head.cache_key.text.as_bytes();
        Self {
            spelled,
            canonical: canonical_url(spelled),
        }
    }

    /// With the host and without. A journal of disk format 1 may hold a purge as it was typed.
    fn all(&self) -> impl Iterator<Item = &[u8]> {
        let spelled = Some(self.spelled).filter(|&spelled| *spelled != *self.canonical);
        let both = [&*self.canonical].into_iter().chain(spelled);
        both.flat_map(|name| [name, split_host(name).1])
    }
}

impl<'a> Rule<'a> {
    pub fn of(purge: &'a Purge) -> Self {
        let (kind, text) = match &purge.target {
            Target::Url(text) => (Kind::Url, canonical_url(text.as_bytes())),
            Target::Prefix(text) => (Kind::Prefix, canonical_prefix(text.as_bytes()).into()),
            Target::Tag(text) => (Kind::Tag, text.as_bytes().into()),
        };
        Self {
            kind,
            text,
            soft: purge.soft,
        }
    }

    pub fn url(text: &'a str) -> Self {
        Self {
            kind: Kind::Url,
            text: canonical_url(text.as_bytes()),
            soft: false,
        }
    }

    /// For the URL of a client's request.
    pub fn invalidation(cache_key: &'a CacheKey) -> Self {
        let kind = if cache_key.text.starts_with('/') {
            Kind::Hostless
        } else {
            Kind::Url
        };
        Self {
            kind,
            ..Self::url(&cache_key.text)
        }
    }

    /// The group of the one URL that it can match, if there is only one.
    pub fn only_url(&self) -> Option<Key> {
        let is_one =
            self.kind == Kind::Hostless || self.kind == Kind::Url && !self.text.starts_with(b"/");
        is_one.then(|| Key::of(&self.text))
    }

    pub fn matches(&self, head: &Head) -> bool {
        match self.kind {
            Kind::Url => Names::of(head).all().any(|name| *name == *self.text),
            Kind::Prefix => Names::of(head)
                .all()
                .any(|name| name.starts_with(&self.text)),
            Kind::Tag => head.tags().any(|tag| *tag == *self.text),
            Kind::Hostless => Names::of(head).canonical == self.text,
        }
    }

    pub fn effect(&self, stamp: Time) -> PurgeState {
        if self.soft {
            PurgeState::Expired(stamp)
        } else {
            PurgeState::Gone
        }
    }

    pub fn entry(&self, stamp: Time) -> Entry {
        let prefix_length = if self.kind == Kind::Prefix {
            self.text.len() as u32
        } else {
            0
        };
        Entry {
            hash: self.kind.hash(&self.text),
            prefix_length,
            soft: self.soft,
            stamp,
        }
    }
}

/// One purge in a fixed size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub hash: u64,
    /// Zero unless the target is a prefix.
    pub prefix_length: u32,
    pub soft: bool,
    pub stamp: Time,
}

/// The latest purge of each target. When it is full it forgets the older half, and from then on
/// treats everything older than those as purged.
pub struct Ledger {
    entries: FxHashMap<(u64, bool), Entry>,
    prefix_lengths: BTreeSet<usize>,
    floor: Time,
    latest: Time,
    capacity: usize,
}

impl Ledger {
    pub fn new(capacity: usize) -> Self {
        Self {
            entries: FxHashMap::default(),
            prefix_lengths: BTreeSet::new(),
            floor: Time(0),
            latest: Time(0),
            capacity,
        }
    }

    pub fn add(&mut self, entry: Entry) {
        let kept = self
            .entries
            .entry((entry.hash, entry.soft))
            .or_insert(entry);
        kept.stamp = kept.stamp.max(entry.stamp);
        self.latest = self.latest.max(entry.stamp);
        if entry.prefix_length > 0 {
            self.prefix_lengths.insert(entry.prefix_length as usize);
        }
        if self.entries.len() > self.capacity {
            let mut stamps: Vec<_> = self.entries.values().map(|entry| entry.stamp).collect();
            self.raise_floor(*stamps.select_nth_unstable(self.capacity / 2).1);
        }
    }

    pub fn raise_floor(&mut self, floor: Time) {
        self.floor = self.floor.max(floor);
        self.latest = self.latest.max(floor);
        self.entries.retain(|_, entry| entry.stamp > self.floor);
    }

    pub fn floor(&self) -> Time {
        self.floor
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.entries.values().copied()
    }

    /// What the purges after `since` make of an object.
    pub fn purge_state(&self, head: &Head, since: Time) -> PurgeState {
        if since > self.latest {
            return PurgeState::Untouched;
        }
        if since <= self.floor {
            return PurgeState::Gone;
        }
        let names = Names::of(head);
        let hashes = names.all().flat_map(|name| {
            let prefixes = self.prefix_lengths.range(..=name.len());
            prefixes
                .map(|&length| Kind::Prefix.hash(&name[..length]))
                .chain([Kind::Url.hash(name)])
        });
        hashes
            .chain([Kind::Hostless.hash(&names.canonical)])
            .chain(head.tags().map(|tag| Kind::Tag.hash(tag)))
            .flat_map(|hash| [(hash, false), (hash, true)])
            .filter_map(|key| self.entries.get(&key).filter(|entry| entry.stamp > since))
            .map(|entry| {
                if entry.soft {
                    PurgeState::Expired(entry.stamp)
                } else {
                    PurgeState::Gone
                }
            })
            .max()
            .unwrap_or(PurgeState::Untouched)
    }
}
