//! `deepref` in a cache, with a model as its agent.

use anyhow::Result;

use super::{Contents, DeePref, WIDTH};
use crate::model::Model;
use crate::policy::learned::agent::{Agent, Choose};
use crate::policy::learned::{Context, Role, Spec};
use crate::policy::prefetch::{Ledger, Prefetch, is_prefetchable};
use crate::policy::{Cache, Event, Key, Work, eviction::Eviction, tier::Tier};

/// Its accuracy is judged after this many requests.
const ROUND: u64 = 500;

pub(in crate::policy::learned) const SPEC: Spec = Spec {
    role: Role::Prefetch(build),
    built_in: None,
    on_shared_features: None,
};

fn build(model: Model, context: &Context) -> Result<Box<dyn Prefetch>> {
    let agent = Agent::new(model, WIDTH)?;
    Ok(Box::new(DeePref::new(agent, context.settings.capacity)))
}

impl Prefetch for DeePref<Agent> {
    fn after(
        &mut self,
        event: &Event,
        hit: bool,
        cache: &mut Cache,
        ledger: &mut Ledger,
    ) -> Option<Key> {
        match event {
            Event::Loaded(request) => self.loaded(request.key),
            Event::Offer(request) | Event::Seen(request) if is_prefetchable(request) => {
                self.observe(request, hit);
                if self.requests().is_multiple_of(ROUND) {
                    ledger.end_round();
                }
                if !ledger.paused() {
                    return self.choose(request, &*cache);
                }
            }
            _ => {}
        }
        None
    }

    /// What traffic has shown about objects and clients outlives a model.
    fn swap_model(&mut self, model: Model) -> Result<Option<Model>> {
        self.agent = Agent::new(model, WIDTH)?;
        Ok(None)
    }

    fn take_work(&mut self) -> Work {
        self.agent.take_work()
    }
}

impl Contents for Cache {
    fn holds(&self, key: Key) -> bool {
        self.contains(key)
    }

    fn used_bytes(&self) -> u64 {
        Cache::used_bytes(self)
    }
}

impl<E: Eviction> Contents for Tier<E> {
    fn holds(&self, key: Key) -> bool {
        self.size_of(key).is_some()
    }

    fn used_bytes(&self) -> u64 {
        self.used()
    }
}
