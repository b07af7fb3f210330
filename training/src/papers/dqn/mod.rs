//! The deep Q-learner that the papers share: ε-greedy play, a replay memory and a target network.
//!
//! It stands in for the model inside a policy, so it trains on exactly what the proxy will see.
//! A state is one row for each action, and the network values a row. Whoever drives the policy
//! credits rewards to recent decisions as their consequences appear.

mod export;
mod network;

use std::collections::VecDeque;

use anyhow::{Context, Result};
use candle_core::{Device, Tensor};
use candle_nn::{AdamW, Optimizer};
use rlcache_core::policy::learned::agent::Choose;

pub use network::{Network, Recurrence, Shape};

const BATCH: usize = 64;
const DECISIONS_PER_UPDATE: u64 = 16;
const UPDATES_PER_SYNC: u64 = 50;
const MEMORY: usize = 20_000;
const LEARNING_RATE: f64 = 0.01;
const CURVE_POINTS: u64 = 40;

#[derive(Clone, Copy)]
pub struct Plan {
    pub shape: Shape,
    pub discount: f32,
    /// How many decisions to play.
    pub decisions: u64,
    /// For how many later decisions a decision can still be credited.
    pub horizon: u64,
    pub seed: u64,
}

/// A simple rule that picks an action from a state's rows.
pub type Guide = fn(&[f32], &mut fastrand::Rng) -> usize;

#[derive(Clone, Copy)]
pub enum Exploration {
    /// The chance of a random action falls linearly from 1 to 0.1.
    Falling,
    /// The chances of a random action and of a guide's, as last set.
    Mixed {
        random: f32,
        guided: f32,
        guide: Guide,
    },
}

/// A decision's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StepId(u64);

struct Step {
    rows: Box<[f32]>,
    action: usize,
    reward: f32,
}

pub struct Learner {
    pub exploration: Exploration,
    plan: Plan,
    online: Network,
    target: Network,
    optimizer: AdamW,
    /// The latest decisions. Each one's next state is the one after it.
    memory: VecDeque<Step>,
    decisions: u64,
    updates: u64,
    /// The sum and number of the final rewards in each part of the run.
    curve: Vec<(f64, u32)>,
    rng: fastrand::Rng,
    /// `Choose` cannot fail, so an error waits here for `finish`.
    error: Option<candle_core::Error>,
}

impl Learner {
    pub fn new(plan: Plan) -> Result<Self> {
        let mut rng = fastrand::Rng::with_seed(plan.seed);
        let online = Network::new(plan.shape, &mut rng)?;
        Ok(Self {
            exploration: Exploration::Falling,
            plan,
            target: online.frozen()?,
            optimizer: AdamW::new_lr(online.variables(), LEARNING_RATE)?,
            online,
            memory: VecDeque::new(),
            decisions: 0,
            updates: 0,
            curve: vec![(0.0, 0); CURVE_POINTS as usize],
            rng,
            error: None,
        })
    }

    pub fn is_done(&self) -> bool {
        self.decisions >= self.plan.decisions || self.error.is_some()
    }

    /// The latest decision and its action.
    pub fn last(&self) -> Option<(StepId, usize)> {
        let step = self.memory.back()?;
        Some((StepId(self.decisions - 1), step.action))
    }

    /// Adds to a decision's reward, unless it lies beyond the horizon.
    pub fn credit(&mut self, step: StepId, reward: f32) {
        let age = self.decisions - step.0;
        if age <= self.plan.horizon
            && let Some(index) = self.memory.len().checked_sub(age as usize)
        {
            self.memory[index].reward += reward;
        }
    }

    /// The reward of the latest decision that can no longer be credited.
    pub fn last_final_reward(&self) -> Option<f32> {
        Some(self.memory[self.ripe().checked_sub(1)?].reward)
    }

    /// The network, and the mean reward in each part of the run.
    pub fn finish(&mut self) -> Result<(Network, Vec<f64>)> {
        if let Some(error) = self.error.take() {
            return Err(error).context("the Q-network could not be trained");
        }
        let parts = self.curve.iter().filter(|(_, count)| *count > 0);
        let curve = parts.map(|(sum, count)| sum / f64::from(*count)).collect();
        Ok((self.online.frozen()?, curve))
    }

    fn progress(&self) -> f64 {
        (self.decisions as f64 / self.plan.decisions as f64).min(1.0)
    }

    /// How many of the oldest steps have their final rewards.
    fn ripe(&self) -> usize {
        self.memory.len().saturating_sub(self.plan.horizon as usize)
    }

    fn act(&mut self, rows: &[f32]) -> candle_core::Result<usize> {
        let actions = rows.len() / self.plan.shape.width;
        let draw = self.rng.f32();
        match self.exploration {
            Exploration::Falling if draw < (1.0 - 3.0 * self.progress() as f32).max(0.1) => {
                Ok(self.rng.usize(..actions))
            }
            Exploration::Mixed { random, .. } if draw < random => Ok(self.rng.usize(..actions)),
            Exploration::Mixed {
                random,
                guided,
                guide,
            } if draw < random + guided => Ok(guide(rows, &mut self.rng)),
            _ => {
                // The target network is nearly as new, and records no gradients.
                let values = self.target.values(&[rows])?;
                Ok(values.argmax(0)?.to_scalar::<u32>()? as usize)
            }
        }
    }

    /// One gradient step on the squared temporal difference of a batch from the memory.
    fn update(&mut self) -> candle_core::Result<()> {
        let (width, ripe) = (self.plan.shape.width, self.ripe());
        let batch: Vec<usize> = (0..BATCH).map(|_| self.rng.usize(..ripe)).collect();
        let next: Vec<&[f32]> = batch
            .iter()
            .map(|index| &*self.memory[index + 1].rows)
            .collect();
        let mut next_values = self.target.values(&next)?.to_vec1::<f32>()?.into_iter();
        let (mut taken, mut targets) = (Vec::new(), Vec::new());
        for (&index, rows) in batch.iter().zip(&next) {
            let step = &self.memory[index];
            let best = next_values
                .by_ref()
                .take(rows.len() / width)
                .fold(f32::MIN, f32::max);
            taken.push(&step.rows[step.action * width..][..width]);
            targets.push(step.reward + self.plan.discount * best);
        }
        let targets = Tensor::new(targets, &Device::Cpu)?;
        let loss = candle_nn::loss::mse(&self.online.values(&taken)?, &targets)?;
        self.optimizer
            .set_learning_rate(LEARNING_RATE * (1.01 - self.progress()));
        self.optimizer.backward_step(&loss)?;
        self.updates += 1;
        if self.updates.is_multiple_of(UPDATES_PER_SYNC) {
            self.target = self.online.frozen()?;
        }
        Ok(())
    }

    fn play(&mut self, rows: &[f32]) -> candle_core::Result<usize> {
        let action = self.act(rows)?;
        if self.memory.len() == MEMORY {
            self.memory.pop_front();
        }
        self.memory.push_back(Step {
            rows: rows.into(),
            action,
            reward: 0.0,
        });
        self.decisions += 1;
        if let Some(reward) = self.last_final_reward() {
            let part = (self.progress() * (CURVE_POINTS - 1) as f64) as usize;
            self.curve[part].0 += f64::from(reward);
            self.curve[part].1 += 1;
        }
        if self.ripe() >= BATCH && self.decisions.is_multiple_of(DECISIONS_PER_UPDATE) {
            self.update()?;
        }
        Ok(action)
    }
}

impl Choose for Learner {
    fn choose(&mut self, rows: &[f32]) -> Option<usize> {
        self.play(rows)
            .map_err(|error| self.error = Some(error))
            .ok()
    }
}
