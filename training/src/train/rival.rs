//! Judges a new model against the file that it would replace.

use anyhow::{Context, Result, ensure};
use rlcache_core::{
    model::Model,
    policy::{Objective, PolicyName},
};

use crate::{
    job::Trained,
    learn::{self, Workload},
    log::Span,
    sim::Ratios,
};

/// The model's metadata entry for the time of the last request that it learned from, in microseconds.
pub const TRAINED_UNTIL: &str = "trained_until";
pub const FEWEST_SCORED: usize = 100;
/// A smaller gain is not worth a change of model, however sure it is.
const LEAST_GAIN: f64 = 0.001;

/// Both models on the requests that are later than the training of both.
pub struct Contest {
    pub scored: usize,
    pub new: Ratios,
    pub old: Ratios,
    gain: f64,
}

impl Contest {
    /// With no rival, it is against what the proxy runs without a model.
    pub fn hold(
        span: Span,
        new: &Trained,
        rival: Option<&Model>,
        objective: Objective,
        seed: u64,
    ) -> Result<Self> {
        let seen = rival.map_or(0, |model| seen_by(model, span));
        let warmup = new.trained_on.max(seen);
        ensure!(
            span.len() - warmup >= FEWEST_SCORED,
            "too few requests are newer than its training"
        );
        let workload = Workload::new(span, new.judged_at, seed);
        let old = rival.map(Model::bytes);
        let old = old.or(PolicyName::RlCache.built_in_model());
        let old = old.context("there is no model to compare it with")?;
        let (new, old) = rayon::join(
            || workload.replay(&new.model, warmup),
            || workload.replay(old, warmup),
        );
        let (new, old, lru) = (new?, old?, workload.replay_lru(warmup)?);
        Ok(Self {
            scored: span.len() - warmup,
            new,
            old,
            gain: new.merit(objective, lru) - old.merit(objective, lru),
        })
    }

    /// Whether the new model is ahead by more than luck.
    pub fn is_won(&self) -> bool {
        self.gain >= learn::least_gain(self.scored).max(LEAST_GAIN)
    }

    pub fn is_lost(&self) -> bool {
        self.gain < 0.0
    }
}

/// How many leading requests a model may have been trained on.
fn seen_by(model: &Model, span: Span) -> usize {
    let until: u64 = model.info().parameter(TRAINED_UNTIL).unwrap_or(0);
    match span.rows().last() {
        // Training that ended after this log's last line was on another log.
        Some(last) if last.time.0 < until => 0,
        _ => span.rows().partition_point(|row| row.time.0 <= until),
    }
}
