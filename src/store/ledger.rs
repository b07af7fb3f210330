//! A record of purges, for the objects that no index has: those on their way into a tier.

use std::collections::{BTreeSet, VecDeque};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use super::purge::{Kind, Pattern, PurgeState, Rule, names};
use crate::clock::Sequence;
use crate::http::Head;
use crate::http::spelling::{canonical_url, split_host};

/// This bounds their number too. Each is tried on every object that arrives from a request older than it.
const PATTERN_MEMORY: usize = 16 << 20;
/// More than the responses that arrive while the clients of one are being answered.
const VERDICTS: usize = 1024;

/// The seeds are those of the journal in disk format 1. Close seeds give short texts each other's hashes,
/// which can only purge too much.
fn hash(kind: Kind, text: &[u8]) -> u64 {
    let seed = match kind {
        Kind::Url => 1,
        Kind::Prefix => 2,
        Kind::Tag => 3,
        Kind::Hostless => 0x5bd1_e995,
    };
    xxh3_64_with_seed(text, seed)
}

/// One purge in a fixed size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub hash: u64,
    /// Zero unless the target is a prefix.
    pub prefix_length: u32,
    pub effect: PurgeState,
    pub sequence: Sequence,
}

impl Entry {
    pub fn of(rule: &Rule, sequence: Sequence) -> Self {
        Self {
            hash: hash(rule.kind, &rule.text),
            prefix_length: if rule.kind == Kind::Prefix {
                rule.text.len() as u32
            } else {
                0
            },
            effect: rule.effect,
            sequence,
        }
    }
}

/// What the patterns up to a sequence number make of an object.
#[derive(Clone, Copy)]
struct Verdict {
    tried_until: Sequence,
    effect: PurgeState,
}

/// The latest purge of each target. When it is full it forgets the older half, and from then on
/// treats everything older than those as purged.
pub struct Ledger {
    /// By hash, and by whether the purge is hard.
    entries: FxHashMap<(u64, bool), Entry>,
    prefix_lengths: BTreeSet<usize>,
    /// The rules that no hash stands for, oldest first.
    patterns: VecDeque<(Sequence, Rule)>,
    /// By the hash of an object's names and its age, since every client of a fill asks about the same one.
    verdicts: Mutex<FxHashMap<(u128, u64), Verdict>>,
    floor: Sequence,
    latest: Sequence,
    capacity: usize,
}

impl Ledger {
    pub fn new(capacity: usize) -> Self {
        Self {
            entries: FxHashMap::default(),
            prefix_lengths: BTreeSet::new(),
            patterns: VecDeque::new(),
            verdicts: Mutex::default(),
            floor: Sequence(0),
            latest: Sequence(0),
            capacity,
        }
    }

    /// For a sequence number that is later than any before.
    pub fn add_rule(&mut self, rule: &Rule, sequence: Sequence) {
        if rule.pattern.is_none() {
            return self.add(Entry::of(rule, sequence));
        }
        self.latest = sequence;
        self.patterns.push_back((sequence, rule.clone()));
        let patterns = self.patterns.iter().flat_map(|(_, rule)| &rule.pattern);
        if patterns.map(Pattern::memory).sum::<usize>() > PATTERN_MEMORY {
            self.raise_floor(self.patterns[self.patterns.len() / 2].0);
        }
    }

    pub fn add(&mut self, entry: Entry) {
        let kept = self
            .entries
            .entry((entry.hash, entry.effect == PurgeState::Gone))
            .or_insert(entry);
        if entry.sequence > kept.sequence {
            *kept = entry;
        }
        self.latest = self.latest.max(entry.sequence);
        if entry.prefix_length > 0 {
            self.prefix_lengths.insert(entry.prefix_length as usize);
        }
        if self.entries.len() > self.capacity {
            let mut order: Vec<_> = self.entries.values().map(|entry| entry.sequence).collect();
            self.raise_floor(*order.select_nth_unstable(self.capacity / 2).1);
        }
    }

    pub fn raise_floor(&mut self, floor: Sequence) {
        self.floor = self.floor.max(floor);
        self.latest = self.latest.max(floor);
        self.entries.retain(|_, entry| entry.sequence > self.floor);
        self.patterns.retain(|&(sequence, _)| sequence > self.floor);
    }

    /// What the purges after `since` make of an object.
    #[inline]
    pub fn purge_state(&self, head: &Head, since: Sequence) -> PurgeState {
        if since >= self.latest {
            return PurgeState::Untouched;
        }
        if since < self.floor {
            return PurgeState::Gone;
        }
        let spelled = head.cache_key.text.as_bytes();
        let canonical = canonical_url(spelled);
        let urls = [&*canonical, spelled]
            .into_iter()
            .flat_map(|url| [url, split_host(url).1]);
        let hashes = urls.flat_map(|url| {
            let prefixes = self.prefix_lengths.range(..=url.len());
            prefixes
                .map(|&length| hash(Kind::Prefix, &url[..length]))
                .chain([hash(Kind::Url, url)])
        });
        hashes
            .chain([hash(Kind::Hostless, &canonical)])
            .chain(head.tags().map(|tag| hash(Kind::Tag, tag)))
            .flat_map(|hash| [(hash, false), (hash, true)])
            .filter_map(|key| {
                self.entries
                    .get(&key)
                    .filter(|entry| entry.sequence > since)
            })
            .map(|entry| entry.effect)
            .fold(self.by_patterns(head, since), PurgeState::max)
    }

    fn by_patterns(&self, head: &Head, since: Sequence) -> PurgeState {
        let Some(&(newest, _)) = self.patterns.back().filter(|(newest, _)| *newest > since) else {
            return PurgeState::Untouched;
        };
        let names = names(head);
        // No URL or tag has a line feed.
        let key = (xxh3_128(&names.join(&b'\n')), since.0);
        let known = self.verdicts.lock().get(&key).copied().unwrap_or(Verdict {
            tried_until: since,
            effect: PurgeState::Untouched,
        });
        let newest_first = self.patterns.iter().rev();
        let effect = newest_first
            .take_while(|(sequence, _)| *sequence > known.tried_until)
            // The tables that a search fills go with the clone.
            .filter(|(_, rule)| rule.clone().matches_any(&names))
            .map(|(_, rule)| rule.effect)
            .fold(known.effect, PurgeState::max);
        let mut verdicts = self.verdicts.lock();
        if verdicts.len() >= VERDICTS {
            verdicts.clear();
        }
        let tried_until = newest;
        verdicts.insert(
            key,
            Verdict {
                tried_until,
                effect,
            },
        );
        effect
    }
}
