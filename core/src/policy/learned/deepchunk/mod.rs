//! `deepchunk`: a deep Q-network decides how many more leading chunks of a video to keep (Wang, Li,
//! Lan and Aggarwal, "DeepChunk: Deep Q-Learning for Chunk-based Caching").
//!
//! A chunk is a slice of the store. Room is made at the tail of the least recently used video, so
//! what stays of a video is always a prefix, which plays while the rest is fetched.

mod line;
mod playback;
mod state;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::agent::{self, Agent, Choose};
use super::{Context, Duty, Role, Spec};
use crate::model::Model;
use crate::policy::eviction::{Eviction, Slot};
use crate::policy::{Access, Key, Part, Request, Work};
use line::Line;
pub use playback::{Playback, Rates};
pub use state::{Change, FEATURES, ONE_CHUNK};
use state::{Popularity, State};

pub(super) const SPEC: Spec = Spec {
    role: Role::Eviction {
        build,
        duty: Duty::Unguarded,
    },
    built_in: None,
    on_shared_features: None,
};

fn build(model: Model, context: &Context) -> Result<Box<dyn Eviction>> {
    let setup: Setup = agent::setup_of(model.info())?;
    ensure!(
        setup.is_valid(),
        "its chunk size or one of its rates is out of range"
    );
    let agent = Agent::new(model, FEATURES.len())?;
    let capacity = context.settings.capacity;
    Ok(Box::new(DeepChunk::new(agent, setup, capacity)))
}

/// What a model was trained for. It travels in the model's metadata.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub chunk_size: u64,
    pub rates: Rates,
}

impl Setup {
    pub fn is_valid(&self) -> bool {
        let Rates {
            origin,
            client,
            play,
        } = self.rates;
        CHUNK_SIZES.contains(&self.chunk_size)
            && [origin, client, play].iter().all(|rate| *rate > 0.0)
    }
}

/// Smaller chunks cost too many origin requests, and larger ones too much memory in flight.
pub const CHUNK_SIZES: std::ops::RangeInclusive<u64> = 64 << 10..=64 << 20;

/// Whether an object is large enough to be cached in chunks.
pub fn is_video(size: u64, chunk_size: u64) -> bool {
    size > 2 * chunk_size && size.div_ceil(chunk_size) <= u64::from(u32::MAX)
}

/// The requests for the chunks of a video, as the proxy's store reports them.
pub fn chunks(video: Request, chunk_size: u64) -> impl Iterator<Item = Request> {
    let count = video.size.div_ceil(chunk_size) as u32;
    (0..count).map(move |index| Request {
        key: video.key.slice(index),
        size: chunk_size.min(video.size - u64::from(index) * chunk_size),
        part: Some(Part {
            whole: video.key,
            index,
            count,
        }),
        ..video
    })
}

pub struct DeepChunk<A> {
    pub agent: A,
    pub setup: Setup,
    capacity: u64,
    line: Line,
    popularity: Popularity,
    state: State,
    /// The target of the video whose chunk is about to be inserted.
    target: Option<u32>,
}

impl<A: Choose> DeepChunk<A> {
    pub fn new(agent: A, setup: Setup, capacity: u64) -> Self {
        Self {
            agent,
            setup,
            capacity,
            line: Line::default(),
            popularity: Popularity::default(),
            state: State::default(),
            target: None,
        }
    }

    /// What an action of the last decision does to each video, for the trainer's reward.
    pub fn changes(&self, action: usize) -> &[Change] {
        self.state.changes(action)
    }

    /// The reward that the last decision's features count as 1.
    pub fn reward_unit(&self) -> f64 {
        self.state.unit()
    }

    /// Counts a request, and returns its video's target for the current viewing.
    fn observe(&mut self, request: &Request) -> Option<u32> {
        let key: Key = request.part.map_or(request.key, |part| part.whole);
        let starts = request.part.is_some_and(|part| part.index == 0);
        if starts {
            self.popularity.push(key);
        }
        let video = self.line.renew(key)?;
        if starts {
            video.target = None;
            video.rates = Some(self.setup.rates);
        }
        video.target
    }

    /// The length of the prefix to keep, or `None` for a chunk that would not extend the prefix.
    fn decide(&mut self, part: Part) -> Option<u32> {
        let cached = self.line.get(part.whole).map_or(0, |video| video.cached());
        if part.index > cached {
            return None;
        }
        let fits = u32::try_from(self.capacity / self.setup.chunk_size).unwrap_or(u32::MAX);
        let longest = part.count.min(fits);
        let free = self.capacity.saturating_sub(self.line.bytes());
        if u64::from(longest.saturating_sub(cached)) * self.setup.chunk_size <= free {
            return Some(longest);
        }
        let situation = state::Situation {
            part,
            cached,
            longest,
            free,
            capacity: self.capacity,
            setup: self.setup,
        };
        let rows = self.state.describe(situation, &self.line, &self.popularity);
        // Without an answer, one more chunk for each viewing is the paper's gLRU.
        let action = self.agent.choose(rows).unwrap_or(ONE_CHUNK);
        Some(cached + self.state.extra_chunks(action))
    }
}

impl<A: Choose + Send> Eviction for DeepChunk<A> {
    fn accepts(&mut self, &Access { request, .. }: &Access, _: u64) -> bool {
        let target = self.observe(request);
        let Some(part) = request.part else {
            return true;
        };
        self.target = target.or_else(|| self.decide(part));
        if let Some(video) = self.line.renew(part.whole) {
            video.target = self.target;
        }
        self.target.is_some_and(|target| part.index < target)
    }

    fn insert(&mut self, slot: Slot, &Access { request, .. }: &Access) {
        self.line.insert(slot, request);
        if let Some(video) = request.part.and_then(|part| self.line.renew(part.whole)) {
            video.target = self.target;
            video.rates = Some(self.setup.rates);
        }
    }

    fn touch(&mut self, _: Slot, &Access { request, .. }: &Access) {
        self.observe(request);
    }

    fn remove(&mut self, slot: Slot) {
        self.line.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        self.line.tail().inspect(|&slot| self.line.remove(slot))
    }

    fn end_batch(&mut self) -> Work {
        self.agent.take_work()
    }

    fn chunk_size(&self) -> Option<u64> {
        Some(self.setup.chunk_size)
    }
}
