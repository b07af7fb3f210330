//! The whole policy of one cache: admission and eviction, and the prefetcher around them.
//!
//! This is what the proxy and the simulator drive. It also gives each model to the part it is for.

use std::any::Any;
use std::mem;

use anyhow::{Result, ensure};

use super::agent::{self, Agent, SETUP_KEY};
use super::deepchunk::{self, DeepChunk};
use super::drlcache::{self, DrlCache};
use super::prefetch::{Counts, Prefetcher};
use super::{
    AdmissionName, Cache, Decision, Event, EvictionName, Explanation, Key, PolicyName,
    PrefetchName, Request, Settings, Stats, Time,
};
use crate::model::{Info, Model};

pub struct Engine {
    cache: Cache,
    prefetcher: Prefetcher,
    settings: Settings,
    /// The models in use that `cache` does not know of.
    eviction_model: Option<Info>,
    prefetch_model: Option<Info>,
    chunk_size: Option<u64>,
    /// How often the eviction model has failed.
    eviction_errors: u64,
}

impl Engine {
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            cache: Cache::new(settings)?,
            prefetcher: Prefetcher::new(settings.capacity),
            settings: settings.clone(),
            eviction_model: None,
            prefetch_model: None,
            chunk_size: None,
            eviction_errors: 0,
        })
    }

    /// Starts to use a model, unless the settings name another policy for its job. On an error
    /// nothing changes. Cached objects and what has been learned about traffic are kept.
    pub fn install(&mut self, model: Model) -> Result<()> {
        let mut info = model.info().clone();
        info.facts.remove(SETUP_KEY);
        let allowed = |name| self.settings.prefetch.is_none_or(|chosen| chosen == name);
        match info.policy {
            PolicyName::RlCache | PolicyName::HitDensity => {
                self.cache.install(model)?;
                let eviction = self.cache.stats().eviction;
                self.eviction_model
                    .take_if(|info| info.policy.name() != eviction.name());
                self.chunk_size
                    .take_if(|_| eviction != EvictionName::Deepchunk);
            }
            PolicyName::Drlcache if self.allows(EvictionName::Drlcache) => {
                self.install_drlcache(model)?;
                self.eviction_model = Some(info);
            }
            PolicyName::Deepchunk if self.allows(EvictionName::Deepchunk) => {
                self.install_deepchunk(model)?;
                self.eviction_model = Some(info);
            }
            PolicyName::Deepref if allowed(PrefetchName::Deepref) => {
                self.prefetcher.install_deepref(model, &mut self.cache)?;
                self.prefetch_model = Some(info);
            }
            PolicyName::Tqc if allowed(PrefetchName::Tqc) => {
                self.prefetcher.install_tqc(model, &mut self.cache)?;
                self.prefetch_model = Some(info);
            }
            _ => {}
        }
        Ok(())
    }

    fn allows(&self, eviction: EvictionName) -> bool {
        self.settings.admission != Some(AdmissionName::HitDensity)
            && self
                .settings
                .eviction
                .is_none_or(|chosen| chosen == eviction)
    }

    fn install_drlcache(&mut self, model: Model) -> Result<()> {
        let objective = model.info().parameter("objective");
        let agent = Agent::new(model, drlcache::FEATURES.len())?;
        if let Some(running) = self.eviction::<DrlCache<Agent>>() {
            running.agent = agent;
        } else {
            let policy = DrlCache::new(agent, self.settings.seed);
            self.cache
                .replace_eviction(EvictionName::Drlcache, Box::new(policy))?;
        }
        self.cache
            .renew_eviction(objective.unwrap_or(super::Objective::Objects));
        self.chunk_size = None;
        Ok(())
    }

    fn install_deepchunk(&mut self, model: Model) -> Result<()> {
        let setup: deepchunk::Setup = agent::setup_of(model.info())?;
        ensure!(
            setup.is_valid(),
            "its chunk size or one of its rates is out of range"
        );
        let agent = Agent::new(model, deepchunk::FEATURES.len())?;
        if let Some(running) = self.eviction::<DeepChunk<Agent>>() {
            (running.agent, running.setup) = (agent, setup);
        } else {
            let policy = DeepChunk::new(agent, setup, self.settings.capacity);
            self.cache
                .replace_eviction(EvictionName::Deepchunk, Box::new(policy))?;
        }
        self.chunk_size = Some(setup.chunk_size);
        Ok(())
    }

    fn eviction<T: Any>(&mut self) -> Option<&mut T> {
        (self.cache.eviction_mut()? as &mut dyn Any).downcast_mut()
    }

    /// Appends what the store must do about these events.
    pub fn process(&mut self, events: &[Event], decisions: &mut Vec<Decision>) {
        self.prefetcher.process(events, &mut self.cache, decisions);
        if self.eviction_model.is_some() {
            let errors = |agent: &mut Agent| mem::take(&mut agent.errors);
            let drlcache = self
                .eviction::<DrlCache<Agent>>()
                .map(|it| errors(&mut it.agent));
            let deepchunk = self
                .eviction::<DeepChunk<Agent>>()
                .map(|it| errors(&mut it.agent));
            self.eviction_errors += drlcache.or(deepchunk).unwrap_or(0);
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
        self.prefetcher.tick(now, &mut self.cache, decisions);
    }

    /// Whether it only admits and evicts whole objects: no prefetching and no chunks.
    pub fn is_plain(&self) -> bool {
        self.prefetch_model.is_none() && self.chunk_size.is_none()
    }

    /// The size that large objects should be sliced at, while `deepchunk` is in charge.
    pub fn chunk_size(&self) -> Option<u64> {
        self.chunk_size
    }

    /// A policy that the settings name, and that is idle until a model for it is installed.
    pub fn awaited_model(&self) -> Option<PolicyName> {
        let eviction = match self
            .settings
            .eviction
            .filter(|_| self.eviction_model.is_none())
        {
            Some(EvictionName::Drlcache) => Some(PolicyName::Drlcache),
            Some(EvictionName::Deepchunk) => Some(PolicyName::Deepchunk),
            _ => None,
        };
        eviction.or(
            match self
                .settings
                .prefetch
                .filter(|_| self.prefetch_model.is_none())
            {
                Some(PrefetchName::Deepref) => Some(PolicyName::Deepref),
                Some(PrefetchName::Tqc) => Some(PolicyName::Tqc),
                _ => None,
            },
        )
    }

    /// The models in use, built-in ones included.
    pub fn models(&self) -> impl Iterator<Item = &Info> {
        self.cache
            .models()
            .chain(&self.eviction_model)
            .chain(&self.prefetch_model)
    }

    pub fn stats(&self) -> Stats {
        let mut stats = self.cache.stats();
        stats.inference_errors += self.eviction_errors + self.prefetcher.inference_errors();
        stats
    }

    pub fn prefetch(&self) -> PrefetchName {
        self.prefetcher.name()
    }

    /// The objects that a `tqc` model names, by the keys of the log that it was trained on.
    pub fn scheduled(&self) -> impl Iterator<Item = Key> {
        self.prefetcher.scheduled().iter().copied()
    }

    /// Says that a scheduled object has another key here, as it does if the log had no hosts.
    pub fn alias(&mut self, named: Key, actual: Key) {
        self.prefetcher.alias(named, actual);
    }

    pub fn prefetch_counts(&self) -> Counts {
        self.prefetcher.ledger.counts
    }

    /// Whether prefetching has stopped for a while because too few prefetches were used.
    pub fn prefetch_paused(&self) -> bool {
        self.prefetcher.ledger.paused()
    }

    /// Sets the share of prefetches that must be used for prefetching to go on.
    pub fn set_min_accuracy(&mut self, share: f64) {
        self.prefetcher.ledger.min_accuracy = share;
    }

    pub fn contains(&self, key: Key) -> bool {
        self.cache.contains(key)
    }

    pub fn explain(&mut self, key: Key) -> Option<Explanation> {
        self.cache.explain(key)
    }

    pub fn save_history(&self) -> Vec<u8> {
        self.cache.save_history()
    }

    pub fn load_history(&mut self, bytes: &[u8]) -> Result<()> {
        self.cache.load_history(bytes)
    }
}

#[cfg(test)]
mod tests;
