//! `drlcache`: a deep Q-network chooses each victim (Wang, Wang and Wang, "A Reinforcement
//! Learning-Based Replacement Strategy for Content Caching").
//!
//! The paper has one action for each cached object. Here the actions are a random sample of the
//! cached objects, so the cost of an eviction does not grow with the cache.

mod windows;

use anyhow::Result;

use super::agent::{Agent, Choose};
use super::{Context, Duty, Role, Spec};
use crate::model::Model;
use crate::policy::eviction::{Eviction, PerSlot, Slot};
use crate::policy::{Access, Key, Work};
use windows::Windows;

pub(super) const SPEC: Spec = Spec {
    role: Role::Eviction {
        build,
        duty: Duty::HitRatio,
    },
    built_in: None,
    on_shared_features: None,
};

fn build(model: Model, context: &Context) -> Result<Box<dyn Eviction>> {
    let agent = Agent::new(model, FEATURES.len())?;
    Ok(Box::new(DrlCache::new(agent, context.settings.seed)))
}

/// The columns that describe one candidate victim.
pub const FEATURES: [&str; 9] = [
    "short_term_requests",
    "middle_term_requests",
    "long_term_requests",
    "idle_requests",
    "hits_while_cached",
    "relative_size",
    "incoming_short_term_requests",
    "incoming_middle_term_requests",
    "incoming_long_term_requests",
];
/// The column by which LFU would choose.
pub const FREQUENCY_COLUMN: usize = 2;
/// The column by which LRU would choose.
pub const IDLE_COLUMN: usize = 3;

const CANDIDATES: usize = 16;

#[derive(Clone, Copy)]
struct Resident {
    slot: Slot,
    key: Key,
    size: u64,
    hits: u32,
    /// The number of the last request for it.
    used: u64,
}

pub struct DrlCache<A> {
    pub agent: A,
    windows: Windows,
    residents: Vec<Resident>,
    positions: PerSlot<u32>,
    bytes: u64,
    requests: u64,
    incoming: Key,
    rng: fastrand::Rng,
    rows: Vec<f32>,
}

impl<A: Choose> DrlCache<A> {
    pub fn new(agent: A, seed: u64) -> Self {
        Self {
            agent,
            windows: Windows::default(),
            residents: Vec::new(),
            positions: PerSlot::default(),
            bytes: 0,
            requests: 0,
            incoming: Key::default(),
            rng: fastrand::Rng::with_seed(seed),
            rows: Vec::new(),
        }
    }

    fn count(&mut self, key: Key) {
        self.requests += 1;
        self.windows.push(key);
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.residents.swap(a, b);
        self.positions[self.residents[a].slot] = a as u32;
        self.positions[self.residents[b].slot] = b as u32;
    }

    /// Moves a sample of distinct residents to the front, and describes each in a row.
    fn sample(&mut self) -> usize {
        let total = self.residents.len();
        let sampled = total.min(CANDIDATES);
        let mean_size = self.bytes as f32 / total as f32;
        let scaled = |counts: [u16; 3]| counts.map(|count| f32::from(count).ln_1p());
        let incoming = scaled(self.windows.counts(self.incoming));
        self.rows.clear();
        for index in 0..sampled {
            let drawn = self.rng.usize(index..total);
            self.swap(index, drawn);
            let resident = self.residents[index];
            self.rows.extend(scaled(self.windows.counts(resident.key)));
            self.rows.extend([
                ((self.requests - resident.used + 1) as f32 / total as f32).ln(),
                (resident.hits as f32).ln_1p(),
                ((resident.size as f32 + 1.0) / (mean_size + 1.0)).ln(),
            ]);
            self.rows.extend(incoming);
        }
        sampled
    }
}

impl<A: Choose + Send> Eviction for DrlCache<A> {
    fn accepts(&mut self, &Access { request, .. }: &Access, _: u64) -> bool {
        self.incoming = request.key;
        self.count(request.key);
        true
    }

    fn insert(&mut self, slot: Slot, &Access { request, .. }: &Access) {
        self.positions.set(slot, self.residents.len() as u32);
        self.bytes += request.size;
        self.residents.push(Resident {
            slot,
            key: request.key,
            size: request.size,
            hits: 0,
            used: self.requests,
        });
    }

    fn touch(&mut self, slot: Slot, &Access { request, .. }: &Access) {
        self.count(request.key);
        let resident = &mut self.residents[self.positions[slot] as usize];
        resident.hits = resident.hits.saturating_add(1);
        resident.used = self.requests;
    }

    fn remove(&mut self, slot: Slot) {
        self.swap(self.positions[slot] as usize, self.residents.len() - 1);
        self.bytes -= self.residents.pop().map_or(0, |resident| resident.size);
    }

    fn victim(&mut self) -> Option<Slot> {
        if self.residents.is_empty() {
            return None;
        }
        let sampled = self.sample();
        let least_recent = || (0..sampled).min_by_key(|&index| self.residents[index].used);
        let slot = self.residents[self.agent.choose(&self.rows).or_else(least_recent)?].slot;
        self.remove(slot);
        Some(slot)
    }

    fn end_batch(&mut self) -> Work {
        self.agent.take_work()
    }
}
