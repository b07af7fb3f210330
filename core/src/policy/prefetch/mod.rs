//! What every prefetch policy implements, and the account of how well it does.

mod ledger;
mod recent;

use anyhow::Result;

use super::{Cache, Decision, Event, Key, Request, Time, Work};
use crate::model::Model;
pub use ledger::Counts;
pub(super) use ledger::Ledger;
pub use recent::Recent;

/// Loads objects before they are requested.
pub(crate) trait Prefetch: Send {
    /// Called once the cache has decided on an event. It may name an object to prefetch.
    fn after(
        &mut self,
        event: &Event,
        hit: bool,
        cache: &mut Cache,
        ledger: &mut Ledger,
    ) -> Option<Key>;

    /// Called before the cache stores a body that no client asked for.
    fn before_load(&mut self, _: &Request, _: &mut Cache, _: &mut Vec<Decision>) {}

    fn tick(&mut self, _: Time, _: &mut Cache, _: &mut Ledger, _: &mut Vec<Decision>) {}

    /// Takes a newer model of its own policy, or gives it back to be built afresh.
    fn swap_model(&mut self, model: Model) -> Result<Option<Model>> {
        Ok(Some(model))
    }

    /// Lets go of whatever it has pinned.
    fn retire(&mut self, _: &mut Cache) {}

    /// The objects that its model names, by the keys of the log that it was trained on.
    fn scheduled(&self) -> &[Key] {
        &[]
    }

    /// Says that a scheduled object has another key here.
    fn alias(&mut self, _named: Key, _actual: Key) {}

    fn alias_of(&self, _named: Key) -> Option<Key> {
        None
    }

    /// What its model has done since the last call.
    fn take_work(&mut self) -> Work {
        Work::default()
    }
}

/// Passes events to the cache, and adds the policy's prefetches to its decisions. A policy reads the
/// cache's contents after each event, so they cannot be batched.
pub(super) fn process(
    policy: &mut dyn Prefetch,
    events: &[Event],
    cache: &mut Cache,
    ledger: &mut Ledger,
    decisions: &mut Vec<Decision>,
) {
    for event in events {
        let (start, key) = (decisions.len(), event.key());
        let cached = cache.size_of(key);
        if let Event::Loaded(loaded) = event {
            policy.before_load(loaded, cache, decisions);
        }
        cache.process(std::slice::from_ref(event), decisions);
        match event {
            // A body for an object that is cached is a background revalidation, not a prefetch.
            Event::Loaded(_) if cached.is_some() && cache.contains(key) => {
                ledger.record_evictions(&decisions[start..])
            }
            Event::Loaded(_) if cached.is_some() => {
                ledger.record(&Event::Remove(key), &decisions[start..])
            }
            _ => ledger.record(event, &decisions[start..]),
        }
        let hit = matches!(event, Event::Offer(it) | Event::Seen(it) if cached == Some(it.size));
        decisions.extend(
            policy
                .after(event, hit, cache, ledger)
                .map(Decision::Prefetch),
        );
    }
}

/// Only whole objects are prefetched: not slices, nor the bodiless headers of a sliced object.
pub fn is_prefetchable(request: &Request) -> bool {
    request.part.is_none() && request.size > 0
}
