//! The cross-entropy search of the RL-Cache paper (section III-E).
//!
//! For each window of K requests it samples m sequences of decisions, scores each on the window and
//! on L more requests, and moves the network towards the best fraction p of them.

use super::{Task, graph, probability};
use crate::{
    job::Progress,
    learn::{
        Options,
        network::{Network, Schedule, loss_from_errors},
    },
};
use anyhow::Result;
use candle_nn::{AdamW, Optimizer};
use rayon::prelude::*;
use rlcache_core::{
    model::graph::Graph,
    policy::{eviction::Lru, tier::Tier},
};
use std::ops::Range;

/// Gradient steps towards each set of elite samples.
const STEPS: usize = 4;
/// A window has converged once a round moves its mean probability of admission by less than this.
const CONVERGED: f32 = 1e-3;

/// Returns the best weights seen at any refill, by their merit on all the training requests, and each
/// refill's merit. So the search never makes the start worse.
pub fn search(
    network: &Network,
    task: &Task,
    options: &Options,
    rng: &mut fastrand::Rng,
    progress: &Progress,
) -> Result<(Graph, Vec<f64>)> {
    let requests = task.workload.span.rows();
    let (length, lookahead) = options.window_and_lookahead_in(requests.len());
    // The newest windows that still have their lookahead, or else just the first one.
    let end = requests.len().saturating_sub(lookahead).max(length);
    let count = if options.rounds() == 0 {
        0
    } else {
        (end / length).min(options.most_windows())
    };
    let discount = options.last_weight().powf(1.0 / lookahead.max(1) as f64);
    progress.stage("cross-entropy search", count);

    let schedule = options.schedule(requests.len(), false);
    let mut optimizer = network.optimizer(Schedule {
        rate: schedule.rate / 10.0,
        ..schedule
    })?;
    let (mut best, mut curve) = ((f64::MIN, graph(network)?), Vec::new());
    let mut cache = task.empty_cache();
    for number in 0..=count {
        let start = end - (count - number) * length;
        if number % options.windows_per_refill() == 0 || number == count {
            let margins = network.predict(&task.rows)?;
            let merit = task.merit(&margins);
            curve.push(merit);
            if merit > best.0 {
                best = (merit, graph(network)?);
            }
            cache = task.empty_cache();
            advance(&mut cache, task, 0..start, &margins);
        }
        if number < count {
            let extended = start..(start + length + lookahead).min(requests.len());
            let window = Window {
                task,
                cache: &cache,
                extended,
                length,
                discount,
            };
            let margins = window.learn(network, &mut optimizer, options, rng)?;
            advance(&mut cache, task, start..start + length, &margins);
            progress.step();
        }
    }
    Ok((best.1, curve))
}

fn advance(cache: &mut Tier<Lru>, task: &Task, range: Range<usize>, margins: &[f32]) {
    for (index, &margin) in range.zip(margins) {
        task.serve(cache, index, || margin >= 0.0);
    }
}

struct Window<'a> {
    task: &'a Task<'a>,
    /// The cache as the window starts.
    cache: &'a Tier<Lru>,
    /// The window and its lookahead.
    extended: Range<usize>,
    length: usize,
    discount: f64,
}

impl Window<'_> {
    /// Samples, selects and learns until the weights settle. Returns the window's new margins.
    fn learn(
        &self,
        network: &Network,
        optimizer: &mut AdamW,
        options: &Options,
        rng: &mut fastrand::Rng,
    ) -> Result<Vec<f32>> {
        let rows = &self.task.rows[self.extended.clone()];
        let mut margins = network.predict(rows)?;
        for _ in 0..options.rounds() {
            let chances: Vec<f32> = margins.iter().copied().map(probability).collect();
            let seeds: Vec<u64> = (0..options.sample_count()).map(|_| rng.u64(..)).collect();
            let mut samples: Vec<_> = seeds
                .par_iter()
                .map(|&seed| (self.sample(&chances, seed, |_, _| {}), seed))
                .collect();
            samples.sort_by(|a, b| b.0.total_cmp(&a.0));
            samples.truncate(options.elite_count());

            // How often each request was put to the policy, and admitted, among the elite.
            let mut votes = vec![(0.0, 0.0); self.length];
            for &(_, seed) in &samples {
                self.sample(&chances, seed, |index, admitted| {
                    votes[index] = (votes[index].0 + 1.0, votes[index].1 + f32::from(admitted));
                });
            }
            let decided: Vec<usize> = (0..self.length)
                .filter(|&index| votes[index].0 > 0.0)
                .collect();
            if decided.is_empty() {
                break;
            }
            for batch in decided.chunks(decided.len().div_ceil(STEPS)) {
                let outputs = network.forward(batch.iter().map(|&index| &rows[index]))?;
                // Binary cross-entropy against the elite's decisions.
                optimizer.backward_step(&loss_from_errors(&outputs, |row, output| {
                    let (asked, admitted) = votes[batch[row]];
                    (asked * probability(output) - admitted) / samples.len() as f32
                })?)?;
            }

            margins = network.predict(rows)?;
            let moved: f32 = decided
                .iter()
                .map(|&index| (probability(margins[index]) - chances[index]).abs())
                .sum();
            if moved < CONVERGED * decided.len() as f32 {
                break;
            }
        }
        Ok(margins)
    }

    /// The return (equation 3) of the decisions that this seed draws. `record` is told those that
    /// fall within the window.
    fn sample(&self, chances: &[f32], seed: u64, mut record: impl FnMut(usize, bool)) -> f64 {
        let (mut cache, mut rng) = (self.cache.clone(), fastrand::Rng::with_seed(seed));
        let (mut total, mut weight) = (0.0, 1.0);
        for (index, request) in self.extended.clone().enumerate() {
            let outcome = self.task.serve(&mut cache, request, || {
                // The lookahead follows the policy as the proxy would, so that samples differ only
                // in the decisions that they are judged for.
                if index >= self.length {
                    return chances[index] >= 0.5;
                }
                let admitted = rng.f32() < chances[index];
                record(index, admitted);
                admitted
            });
            if index >= self.length {
                weight *= self.discount;
            }
            total += weight * self.task.reward(request, outcome);
        }
        total
    }
}
