//! How a new model does on the requests that it was not trained on.

use std::path::Path;

use anyhow::Result;
use rayon::prelude::*;
use rlcache_core::{
    model::Model,
    policy::{Objective, PolicyName, Time},
    size,
};
use serde_json::Value;

use crate::{
    job::{Job, Stage, Trained},
    learn,
    log::Trace,
    sim::{self, Contender, Outcome, Ratio},
    text::{count, percent},
};

/// A longer log is judged on a sample of its objects, which takes seconds instead of minutes.
const MOST_REPLAYED: usize = 2_000_000;

/// What became of the file at `--out`.
#[derive(Clone, Copy, PartialEq)]
pub enum File {
    Written,
    Kept,
}

pub struct Verdict {
    pub file: File,
    pub trained: Trained,
    pub policy: PolicyName,
    pub objective: Objective,
    pub cache_bytes: u64,
    pub seed: u64,
    /// The built-in hit-density model, which an rl-cache model is compared with.
    pub alternative: Option<Vec<u8>>,
    /// The new model, then plain LRU, the other baselines and the alternative.
    pub outcomes: Vec<Outcome>,
    /// The time of the last request that was trained on.
    pub seen_until: Time,
    requests: usize,
}

impl Verdict {
    /// `job` has the objective that the result is stated by.
    pub fn reach(trace: &Trace, job: Job, cache_bytes: u64, trained: Trained) -> Result<Self> {
        let span = trace.all();
        let alternative = (job.policy == PolicyName::RlCache)
            .then(|| Model::builtin(PolicyName::HitDensity))
            .transpose()?
            .map(|model| learn::retargeted(&model, job.objective, &Default::default()));
        let mut verdict = Self {
            file: File::Written,
            policy: job.policy,
            objective: job.objective,
            cache_bytes,
            seed: job.seed,
            alternative,
            outcomes: Vec::new(),
            seen_until: span.get(trained.trained_on.saturating_sub(1)).time,
            requests: span.len(),
            trained,
        };
        let thinned = span.thinned(MOST_REPLAYED);
        let sample = thinned.as_ref().unwrap_or(trace).all();
        let warmup = sample.position_of(span, verdict.trained.trained_on);
        let mut contenders = vec![Contender::with_model(&verdict.trained.model)];
        contenders.extend(Contender::admission_baselines());
        contenders.extend(verdict.alternative.as_deref().map(Contender::with_model));
        let run = |contender: &Contender| contender.run(sample, cache_bytes, job.seed, warmup);
        verdict.outcomes = contenders
            .par_iter()
            .with_max_len(1)
            .map(run)
            .collect::<Result<_>>()?;
        Ok(verdict)
    }

    pub fn held_out(&self) -> u64 {
        (self.requests - self.trained.trained_on) as u64
    }

    pub fn learned(&self) -> &Outcome {
        &self.outcomes[0]
    }

    pub fn lru(&self) -> &Outcome {
        &self.outcomes[1]
    }

    /// The result in one plain sentence.
    pub fn headline(&self) -> String {
        let [learned, lru] = [self.learned(), self.lru()]
            .map(|outcome| outcome.score.hit_ratio(Ratio::of(self.objective)));
        let what = if self.objective == Objective::Bytes {
            "bytes"
        } else {
            "requests"
        };
        let start = format!(
            "With a cache of {}, rlcache would serve {} of your {what} from the cache",
            size::format(self.cache_bytes),
            percent(learned)
        );
        if learned - lru < 0.001 {
            return format!(
                "{start} and a plain LRU cache {}, so learning gains nothing here.",
                percent(lru)
            );
        }
        if self.learned().score.prefetches.sent > 0 {
            let [own, other] =
                [self.learned(), self.lru()].map(|outcome| size::format(outcome.origin_bytes()));
            return format!(
                "{start}, where a plain LRU cache serves {}; with its prefetches, the origin sends {own} instead of {other}.",
                percent(lru)
            );
        }
        let saved = (learned - lru) / (1.0 - lru);
        format!(
            "{start}, where a plain LRU cache serves {}: {:.0}% fewer {what} go to the origin.",
            percent(lru),
            100.0 * saved
        )
    }

    /// What each stage of training added on the held-out requests.
    fn stages(&self) -> Option<String> {
        let stages = &self.trained.stages;
        let (_, start) = stages.first()?;
        let (objects, bytes) = (percent(start.objects), percent(start.bytes));
        let mut text =
            format!("The built-in model hits {objects} of objects and {bytes} of bytes.");
        for ((_, before), (stage, after)) in stages.iter().zip(&stages[1..]) {
            text += &format!(
                " {} adds {:+.1} and {:+.1} points.",
                match stage {
                    Stage::Search => "The cross-entropy search",
                    _ => "Supervised learning on this log",
                },
                100.0 * (after.objects - before.objects),
                100.0 * (after.bytes - before.bytes)
            );
        }
        Some(text)
    }

    /// What else the user should know.
    pub fn notes(&self) -> Vec<String> {
        let mut notes: Vec<_> = self.stages().into_iter().collect();
        notes.extend(self.trained.notes.iter().cloned());
        if let Some(other) = self.outcomes.last().filter(|_| self.alternative.is_some()) {
            let gain = other.score.hit_ratio(Ratio::of(self.objective))
                - self.learned().score.hit_ratio(Ratio::of(self.objective));
            notes.push(match 100.0 * gain {
                points @ 0.05.. => format!("--policy hit-density, which also learns what to evict, would add {points:.1} points."),
                _ => "--policy hit-density, which also learns what to evict, would add nothing.".into(),
            });
        }
        if self.learned().score.sample.rate < 1.0 {
            let rate = percent(self.learned().score.sample.rate);
            notes.push(format!(
                "The log is long, so these figures come from a sample of {rate} of its objects."
            ));
        }
        notes
    }

    pub fn summary(&self, out: &Path) -> String {
        format!(
            "\nOn the last {} requests, which training did not see\n{}\n{}\n{}\n{} {out}. Use it with: \
             rlcache --origin URL --cache-size {} --model {out}",
            count(self.held_out()),
            sim::table(&self.outcomes.iter().collect::<Vec<_>>(), None),
            self.headline(),
            self.notes()
                .iter()
                .map(|note| format!("{note}\n"))
                .collect::<String>(),
            match self.file {
                File::Written => "Wrote the model to",
                File::Kept => "Kept the model at",
            },
            size::format(self.cache_bytes).replace(' ', ""),
            out = out.display(),
        )
    }

    pub fn to_json(&self, trace: &Trace, out: &Path) -> Value {
        let mut json = trace.summary().to_json();
        json["sample_rate"] = self.learned().score.sample.rate.into();
        json["scored_requests"] = self.held_out().into();
        json["policy"] = self.policy.name().into();
        json["objective"] = self.objective.name().into();
        json["cache_bytes"] = self.cache_bytes.into();
        json["model"] = out.display().to_string().into();
        json["results"] = self.outcomes.iter().map(Outcome::to_json).collect();
        let stage = |(stage, ratios): &(Stage, sim::Ratios)| {
            let mut json = serde_json::json!(ratios);
            json["stage"] = stage.name().into();
            json
        };
        json["stages"] = self.trained.stages.iter().map(stage).collect();
        json["written"] = (self.file == File::Written).into();
        json["notes"] = self.notes().into();
        json
    }
}
