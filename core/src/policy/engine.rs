//! The whole policy of one cache: admission and eviction, and the prefetcher around them.
//!
//! This is what the proxy and the simulator drive. It also gives each model to the part it is for.

use anyhow::Result;

use super::history::Fate;
use super::learned::{Context, Role};
use super::prefetch::{self, Counts, Ledger, Prefetch};
use super::{
    Cache, Decision, Event, Explanation, Key, PolicyName, PrefetchName, Request, Settings, Stats,
    Time,
};
use crate::model::{Info, Model};

pub struct Engine {
    cache: Cache,
    prefetcher: Option<Prefetcher>,
    ledger: Ledger,
    settings: Settings,
}

struct Prefetcher {
    policy: Box<dyn Prefetch>,
    model: Info,
}

impl Engine {
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            cache: Cache::new(settings)?,
            prefetcher: None,
            ledger: Ledger::default(),
            settings: settings.clone(),
        })
    }

    /// Starts to use a model, unless the settings name another policy for its job. On an error
    /// nothing changes. Cached objects and what has been learned about traffic are kept.
    pub fn install(&mut self, model: Model) -> Result<()> {
        let Role::Prefetch(build) = model.info().policy.spec().role else {
            return self.cache.install(model);
        };
        let info = model.info().shown();
        let name = PrefetchName::Learned(info.policy);
        if self.settings.prefetch.is_some_and(|chosen| chosen != name) {
            return Ok(());
        }
        let unused = match &mut self.prefetcher {
            Some(running) if running.model.policy == info.policy => {
                let unused = running.policy.swap_model(model)?;
                if unused.is_none() {
                    running.model = info.clone();
                }
                unused
            }
            _ => Some(model),
        };
        if let Some(model) = unused {
            let context = Context {
                settings: &self.settings,
                objective: info.objective(),
                admits: false,
            };
            self.replace_prefetcher(build(model, &context)?, info);
        }
        self.ledger.pardon();
        Ok(())
    }

    fn replace_prefetcher(&mut self, mut policy: Box<dyn Prefetch>, model: Info) {
        if let Some(Prefetcher { policy: old, .. }) = &mut self.prefetcher {
            for named in policy.scheduled().to_vec() {
                if let Some(actual) = old.alias_of(named) {
                    policy.alias(named, actual);
                }
            }
            old.retire(&mut self.cache);
        }
        self.prefetcher = Some(Prefetcher { policy, model });
    }

    /// Appends what the store must do about these events.
    pub fn process(&mut self, events: &[Event], decisions: &mut Vec<Decision>) {
        let cache = &mut self.cache;
        match &mut self.prefetcher {
            Some(Prefetcher { policy, .. }) => {
                prefetch::process(policy.as_mut(), events, cache, &mut self.ledger, decisions);
                cache.work += policy.take_work();
            }
            None => cache.process(events, decisions),
        }
    }

    /// Takes up objects that were cached before a restart, oldest first.
    pub fn restore(&mut self, objects: &[Request], decisions: &mut Vec<Decision>) {
        self.cache.restore(objects, decisions);
    }

    /// If the cache now holds too much, the next admission evicts the difference.
    pub fn set_capacity(&mut self, capacity: u64) {
        self.cache.set_capacity(capacity);
    }

    /// Lets time pass, for policies that act without a request. Call it several times a second.
    pub fn tick(&mut self, now: Time, decisions: &mut Vec<Decision>) {
        self.cache.tick();
        if let Some(Prefetcher { policy, .. }) = &mut self.prefetcher {
            policy.tick(now, &mut self.cache, &mut self.ledger, decisions);
        }
    }

    /// Whether it only admits and evicts whole objects: no prefetching and no chunks.
    pub fn is_plain(&self) -> bool {
        self.prefetcher.is_none() && self.chunk_size().is_none()
    }

    /// The size that large objects should be sliced at, if the eviction policy has one.
    pub fn chunk_size(&self) -> Option<u64> {
        self.cache.chunk_size()
    }

    /// A policy that the settings name, and that is idle until a model for it is installed.
    pub fn awaited_model(&self) -> Option<PolicyName> {
        let prefetch = match (self.settings.prefetch, &self.prefetcher) {
            (Some(PrefetchName::Learned(policy)), None) => Some(policy),
            _ => None,
        };
        self.cache.awaited_model().or(prefetch)
    }

    /// The models in use, built-in ones included.
    pub fn models(&self) -> impl Iterator<Item = &Info> {
        let prefetch = self.prefetcher.iter().map(|running| &running.model);
        self.cache.models().chain(prefetch)
    }

    pub fn stats(&self) -> Stats {
        self.cache.stats()
    }

    pub fn prefetch(&self) -> PrefetchName {
        match &self.prefetcher {
            Some(running) => PrefetchName::Learned(running.model.policy),
            None => PrefetchName::None,
        }
    }

    /// The objects that the prefetch model names, by the keys of the log that it was trained on.
    pub fn scheduled(&self) -> impl Iterator<Item = Key> {
        let running = self.prefetcher.iter();
        running.flat_map(|it| it.policy.scheduled()).copied()
    }

    /// Says that a scheduled object has another key here, as it does if the log had no hosts.
    pub fn alias(&mut self, named: Key, actual: Key) {
        if let Some(running) = &mut self.prefetcher {
            running.policy.alias(named, actual);
        }
    }

    pub fn prefetch_counts(&self) -> Counts {
        self.ledger.counts
    }

    /// Whether prefetching has stopped for a while because too few prefetches were used.
    pub fn prefetch_paused(&self) -> bool {
        self.ledger.paused()
    }

    /// Sets the share of prefetches that must be used for prefetching to go on.
    pub fn set_min_accuracy(&mut self, share: f64) {
        self.ledger.min_accuracy = share;
    }

    pub fn contains(&self, key: Key) -> bool {
        self.cache.contains(key)
    }

    pub fn fate(&self, key: Key) -> Option<Fate> {
        self.cache.fate(key)
    }

    pub fn explain(&mut self, key: Key) -> Option<Explanation> {
        self.cache.explain(key)
    }

    pub fn save_history(&mut self) -> Vec<u8> {
        self.cache.save_history()
    }

    pub fn load_history(&mut self, bytes: &[u8]) -> Result<()> {
        self.cache.load_history(bytes)
    }
}

#[cfg(test)]
mod leaks;
#[cfg(test)]
mod tests;
