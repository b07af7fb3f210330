//! Trains `drlcache` with the paper's reward and its two adaptive exploration rates.

use std::collections::VecDeque;

use anyhow::Result;
use rlcache_core::policy::learned::drlcache::{DrlCache, FEATURES, FREQUENCY_COLUMN, IDLE_COLUMN};
use rlcache_core::policy::{Access, Key, Request, tier::Placement};
use rustc_hash::FxHashMap;

use super::Dataset;
use super::bare_cache;
use super::dqn::{Exploration, Learner, Network, Plan, Shape, StepId};

pub const DECISIONS: u64 = 40_000;
const DISCOUNT: f32 = 0.9;
/// `μ` and `ψ` of equation 3. With `κ` and `λ` at 1, they are the values of section 4.
const PENALTY: (f32, f32) = (-10.0, -50.0);
/// Brings Q-values near 1.
const REWARD_SCALE: f32 = 0.02;

pub fn train(dataset: Dataset) -> Result<(Network, Vec<f64>)> {
    let bytes: f64 = dataset
        .requests
        .iter()
        .map(|request| request.size as f64)
        .sum();
    let mean_size = (bytes / dataset.requests.len() as f64).max(1.0);
    let weight = |request: &Request| {
        let size = (request.size as f64 / mean_size).min(100.0);
        REWARD_SCALE * dataset.objective.reward(size) as f32
    };
    // The paper blames a victim only for the very next miss, which in a cache of real size it
    // almost never causes. Here blame lasts for about as many evictions as the cache has objects.
    let horizon = ((dataset.capacity as f64 / mean_size) as u64).clamp(16, 4000);
    let mut learner = Learner::new(Plan {
        shape: Shape::plain(FEATURES.len()),
        discount: DISCOUNT,
        decisions: dataset.decisions,
        horizon,
        seed: dataset.seed,
    })?;
    let mut rates = Rates::default();
    learner.exploration = rates.exploration();

    let mut cache = bare_cache(DrlCache::new(learner, dataset.seed), dataset.capacity);
    let mut victims: FxHashMap<Key, (StepId, u64)> = FxHashMap::default();
    let mut hits = 0;
    for request in dataset.passes() {
        let hit = cache.look_up(Access::of(request)).was_cached();
        let learner = &mut cache.order.agent;
        if learner.is_done() {
            break;
        }
        if hit {
            hits += 1;
            if let Some((step, _)) = learner.last() {
                learner.credit(step, weight(request));
            }
            continue;
        }
        if let Some((step, hits_then)) = victims.remove(&request.key) {
            let penalty = PENALTY.0 + PENALTY.1 / (hits - hits_then + 1) as f32;
            learner.credit(step, penalty * weight(request));
        }
        cache.remove(request.key);
        let evicted = |policy: &mut DrlCache<Learner>, victim| {
            let learner = &mut policy.agent;
            if let Some((step, _)) = learner.last() {
                victims.insert(victim, (step, hits));
            }
            if let Some(reward) = learner.last_final_reward() {
                rates.observe(reward);
                learner.exploration = rates.exploration();
            }
        };
        cache
            .store(Access::of(request), Placement::Offered, evicted)
            .ok();
    }
    cache.order.agent.finish()
}

/// The chances `ε1` of a random eviction and `ε2` of LRU's or LFU's. They rise while the recent
/// rewards are poor and fall otherwise (equation 9).
struct Rates {
    random: f32,
    guided: f32,
    recent: VecDeque<f32>,
    /// `ρ`. The paper tunes it for each workload; here it trails the medians seen so far.
    threshold: f32,
}

impl Default for Rates {
    fn default() -> Self {
        Self {
            random: 0.1,
            guided: 0.5,
            recent: VecDeque::new(),
            threshold: 0.0,
        }
    }
}

impl Rates {
    const HISTORY: usize = 31;
    const RANGE: (f32, f32) = (0.05, 0.5);

    fn observe(&mut self, reward: f32) {
        self.recent.truncate(Self::HISTORY - 1);
        self.recent.push_front(reward);
        let mut sorted = Vec::from(self.recent.clone());
        let middle = sorted.len() / 2;
        let median = *sorted.select_nth_unstable_by(middle, f32::total_cmp).1;
        let poor = median < self.threshold;
        // Steps of these sizes settle where one median in a hundred is below the threshold.
        self.threshold += REWARD_SCALE * if poor { -0.099 } else { 0.001 };
        let (random, guided) = if poor { (0.005, 0.1) } else { (-0.005, -0.001) };
        self.random = (self.random + random).clamp(Self::RANGE.0, Self::RANGE.1);
        self.guided = (self.guided + guided).clamp(Self::RANGE.0, Self::RANGE.1);
    }

    fn exploration(&self) -> Exploration {
        Exploration::Mixed {
            random: self.random,
            guided: self.guided,
            guide: lru_or_lfu,
        }
    }
}

fn lru_or_lfu(rows: &[f32], rng: &mut fastrand::Rng) -> usize {
    let (column, sign) = if rng.bool() {
        (IDLE_COLUMN, 1.0)
    } else {
        (FREQUENCY_COLUMN, -1.0)
    };
    let scores = rows
        .chunks(FEATURES.len())
        .map(|row| sign * row[column])
        .enumerate();
    scores
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(0, |(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exploration_falls_while_rewards_hold_and_rises_when_they_drop() {
        let mut rates = Rates::default();
        (0..500).for_each(|_| rates.observe(1.0));
        assert_eq!((rates.random, rates.guided), (0.05, 0.05));
        (0..50).for_each(|_| rates.observe(-1.0));
        assert!(rates.random > 0.1 && rates.guided == 0.5);
    }
}
