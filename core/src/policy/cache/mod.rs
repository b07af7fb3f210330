//! One cache's admission and eviction: events in, decisions out.

mod batch;
mod choose;
mod decide;
mod report;
#[cfg(test)]
mod tests;

pub use report::{Explanation, Stats};

use super::{
    AdmissionName, Decision, Event, EvictionName, GuardState, Key, Objective, Purpose, Request,
    Settings, Tally, Time,
    admission::{AdaptSize, SecondHit},
    guard::{Evidence, Miniature},
    history::History,
    scorer::Work,
    tier::{Order, Tier},
};
use anyhow::Result;
use batch::{Batch, Judge};

/// The guard acts between rounds of this many events. Batches are cut there too, so that decisions
/// do not depend on how the caller cuts them.
const ROUND: usize = 128;

enum Admission {
    All,
    SecondHit(Box<SecondHit>),
    AdaptSize(Box<AdaptSize>),
    RlCache,
    HitDensity,
}

pub struct Cache {
    settings: Settings,
    admission: Admission,
    eviction: EvictionName,
    live: Tier,
    history: History,
    /// The rl-cache model and the hit-density model, whether or not they are in use.
    admitter: Option<Judge>,
    predictor: Option<Judge>,
    batch: Batch,
    work: Work,
    victims: Vec<Key>,
    now: Time,
    until_review: usize,

    guard: GuardState,
    /// The hit ratio that the guard compares, and the one that an outside eviction policy aims at.
    objective: Objective,
    eviction_objective: Objective,
    evidence: Evidence,
    fallbacks: u64,
    shadow: Miniature,
    /// Where the learned policy runs after a fallback.
    trial: Option<Miniature>,
    shadow_tally: Tally,
    live_tally: Tally,
}

impl Cache {
    /// An empty cache. Learned policies start with their built-in models.
    pub fn new(settings: &Settings) -> Result<Self> {
        let mut cache = Self {
            settings: settings.clone(),
            admission: Admission::All,
            eviction: EvictionName::LRU,
            live: Tier::new(settings.capacity, settings.overhead_allowance, Order::lru()),
            history: History::new(settings),
            admitter: None,
            predictor: None,
            batch: Batch::default(),
            work: Work::default(),
            victims: Vec::new(),
            now: Time::default(),
            until_review: ROUND,
            guard: GuardState::Off,
            objective: Objective::Objects,
            eviction_objective: Objective::Objects,
            evidence: Evidence::default(),
            fallbacks: 0,
            shadow: Miniature::new(settings, 0, Order::lru()),
            trial: None,
            shadow_tally: Tally::default(),
            live_tally: Tally::default(),
        };
        cache.start()?;
        Ok(cache)
    }

    /// Appends what the store must do about these events.
    pub fn process(&mut self, mut events: &[Event], decisions: &mut Vec<Decision>) {
        while !events.is_empty() {
            let (round, rest) = events.split_at(events.len().min(self.until_review));
            self.process_batch(round, decisions);
            self.until_review -= round.len();
            if self.until_review == 0 {
                self.until_review = ROUND;
                self.review();
            }
            events = rest;
        }
    }

    /// Takes up objects that were cached before a restart, oldest first. The history stays as it is.
    pub fn restore(&mut self, objects: &[Request], decisions: &mut Vec<Decision>) {
        let known: Vec<_> = objects
            .iter()
            .filter_map(|object| self.history.recall(object.key))
            .collect();
        self.process(
            &objects
                .iter()
                .copied()
                .map(Event::Loaded)
                .collect::<Vec<_>>(),
            decisions,
        );
        for seen in known {
            if self.contains(seen.record.key) {
                self.history.set_fate(seen.record.key, seen.record.fate);
            }
        }
    }

    /// If the cache now holds too much, the next admission evicts the difference.
    pub fn set_capacity(&mut self, capacity: u64) {
        (self.settings.capacity, self.live.capacity) = (capacity, capacity);
        for miniature in [&mut self.shadow].into_iter().chain(&mut self.trial) {
            miniature.tier.capacity = capacity >> miniature.sampling;
        }
    }

    pub fn contains(&self, key: Key) -> bool {
        self.size_of(key).is_some()
    }

    pub fn size_of(&self, key: Key) -> Option<u64> {
        self.live.size_of(key)
    }

    /// The bytes that count against the capacity.
    pub fn used_bytes(&self) -> u64 {
        self.live.used()
    }

    /// Shields an object from eviction, if it is cached. It still takes space, and can be removed.
    pub fn pin(&mut self, key: Key) -> bool {
        self.live.pin(key)
    }

    pub fn unpin(&mut self, key: Key) {
        self.live.unpin(key, self.now);
        if self.eviction == EvictionName::HitDensity {
            self.batch.unrated.extend(self.history.recall(key));
        }
    }

    pub fn save_history(&self) -> Vec<u8> {
        self.history.save()
    }

    /// Replaces the history. On an error it is left as it was.
    pub fn load_history(&mut self, bytes: &[u8]) -> Result<()> {
        self.history = History::new(&self.settings).restore(bytes)?;
        Ok(())
    }

    fn admission_name(&self) -> AdmissionName {
        match self.admission {
            Admission::All => AdmissionName::All,
            Admission::SecondHit(_) => AdmissionName::SecondHit,
            Admission::AdaptSize(_) => AdmissionName::AdaptSize,
            Admission::RlCache => AdmissionName::RlCache,
            Admission::HitDensity => AdmissionName::HitDensity,
        }
    }

    /// Whether the history and the shadow are kept up.
    fn is_observing(&self) -> bool {
        self.settings.purpose == Purpose::Serving || self.guard != GuardState::Off
    }
}
