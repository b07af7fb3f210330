//! Trains `deepref` on the paper's reward.
//!
//! The paper pays 2 for a hit and -1 for a miss, less the latency of any prefetch. Here the
//! difference of 3 goes to the decision that made it: to the prefetch that turned a miss into a
//! hit, and against the one whose victim was wanted again.

use anyhow::Result;
use clap::ValueEnum;
use rlcache_core::policy::eviction::Lru;
use rlcache_core::policy::learned::deepref::{DeePref, STEP_FEATURES, STEPS, WIDTH, latency};
use rlcache_core::policy::tier::{Placement, Tier};
use rlcache_core::policy::{Access, Cache, Decision, Event, Key, Purpose, Request, Settings};
use rustc_hash::FxHashMap;

use super::Dataset;
use super::bare_cache;
use super::dqn::{Learner, Network, Plan, Recurrence, Shape, StepId};

pub const DECISIONS: u64 = 30_000;
const DISCOUNT: f32 = 0.5;
/// For how many decisions a prefetch is paid or blamed. Objects stay this long in a real cache.
const HORIZON: u64 = 3000;
const HIT_OVER_MISS: f32 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Architecture {
    /// The client's last requests side by side.
    Dqn,
    /// The client's last requests through a GRU.
    Drqn,
}

/// What fills the cache.
#[derive(Clone, Copy)]
pub enum Stage {
    /// Prefetches, and the misses that the proxy's default admission lets in. What such a cache
    /// holds is worth more than in a plain LRU cache, so a prefetch's victims cost more.
    Proxy,
    /// Only prefetches, as in the paper. The cache is emptied after this many requests.
    Edge { episode: usize },
}

/// `price` is what a prefetch costs, as a multiple of its normalised latency.
pub fn train(
    dataset: Dataset,
    architecture: Architecture,
    stage: Stage,
    price: f32,
) -> Result<(Network, Vec<f64>)> {
    let recurrence = (architecture == Architecture::Drqn).then_some(Recurrence {
        steps: STEPS,
        step_width: STEP_FEATURES.len(),
    });
    let learner = Learner::new(Plan {
        shape: Shape {
            width: WIDTH,
            recurrence,
        },
        discount: DISCOUNT,
        decisions: dataset.decisions,
        horizon: match stage {
            Stage::Proxy => HORIZON.min(dataset.decisions / 10),
            Stage::Edge { episode } => episode as u64,
        },
        seed: dataset.seed,
    })?;
    let mut prefetcher = DeePref::new(learner, dataset.capacity);
    let mut store = Store::new(stage, dataset)?;
    // The decision that is the reason why an object is cached, or why it is not.
    let mut causes: FxHashMap<Key, (StepId, Cause)> = FxHashMap::default();
    // Each object's size, and the index of the request at which it was last used or loaded.
    let mut objects: FxHashMap<Key, (u64, usize)> = FxHashMap::default();
    for (index, request) in dataset.passes().enumerate() {
        if prefetcher.agent.is_done() {
            break;
        }
        // A second pass must not know the successors that it is about to be tested on.
        if index % dataset.requests.len() == 0 {
            prefetcher = DeePref::new(prefetcher.agent, dataset.capacity);
        }
        if matches!(stage, Stage::Edge { episode } if index % episode == 0) {
            store = Store::new(stage, dataset)?;
            causes.clear();
        }
        let hit = store.serve(request);
        match causes.remove(&request.key) {
            Some((step, Cause::Prefetched)) if hit => prefetcher.agent.credit(step, HIT_OVER_MISS),
            Some((step, Cause::Evicted { until })) if !hit && index <= until => {
                prefetcher.agent.credit(step, -HIT_OVER_MISS)
            }
            _ => {}
        }
        objects.insert(request.key, (request.size, index));
        prefetcher.observe(request, hit);
        let choice = match &store {
            Store::Proxy(cache) => prefetcher.choose(request, &**cache),
            Store::Edge(cache) => prefetcher.choose(request, &**cache),
        };
        if let (Some(key), Some((step, _))) = (choice, prefetcher.agent.last()) {
            let size = objects[&key].0;
            objects.insert(key, (size, index));
            prefetcher.loaded(key);
            prefetcher.agent.credit(step, -price * latency(size));
            let victims = store.load(Request {
                key,
                size,
                ..*request
            });
            for victim in victims {
                let until = match stage {
                    // Misses would have pushed it out within another such idle time anyway.
                    Stage::Proxy => index + (index - objects[&victim].1),
                    Stage::Edge { .. } => usize::MAX,
                };
                causes.insert(victim, (step, Cause::Evicted { until }));
            }
            causes.insert(key, (step, Cause::Prefetched));
        }
    }
    prefetcher.agent.finish()
}

enum Cause {
    Prefetched,
    /// A miss is the decision's fault up to the request with this index.
    Evicted {
        until: usize,
    },
}

enum Store {
    Proxy(Box<Cache>),
    Edge(Box<Tier<Lru>>),
}

impl Store {
    fn new(stage: Stage, dataset: Dataset) -> Result<Self> {
        Ok(match stage {
            Stage::Proxy => Self::Proxy(Box::new(Cache::new(&Settings {
                purpose: Purpose::Replay,
                ..Settings::for_memory(dataset.capacity)
            })?)),
            Stage::Edge { .. } => {
                Self::Edge(Box::new(bare_cache(Lru::default(), dataset.capacity)))
            }
        })
    }

    /// Says whether a request is a hit.
    fn serve(&mut self, request: &Request) -> bool {
        match self {
            Self::Proxy(cache) => {
                let hit = cache.size_of(request.key) == Some(request.size);
                cache.process(&[Event::Offer(*request)], &mut Vec::new());
                hit
            }
            Self::Edge(cache) => cache.look_up(Access::of(request)).was_cached(),
        }
    }

    /// Stores a prefetched object, and returns its victims.
    fn load(&mut self, object: Request) -> Vec<Key> {
        let mut victims = Vec::new();
        match self {
            Self::Proxy(cache) => {
                let mut decisions = Vec::new();
                cache.process(&[Event::Loaded(object)], &mut decisions);
                victims.extend(decisions.iter().filter_map(|decision| match decision {
                    Decision::Evict(victim) => Some(victim),
                    _ => None,
                }));
            }
            Self::Edge(cache) => {
                let evicted = |_: &mut Lru, victim| victims.push(victim);
                cache.remove(object.key);
                cache
                    .store(Access::of(&object), Placement::Forced, evicted)
                    .ok();
            }
        }
        victims
    }
}
