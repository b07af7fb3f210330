//! A combination of policies, and how it did at one cache size.

use anyhow::{Result, bail};
use rlcache_core::{
    policy::{AdmissionName, EvictionName, Objective, PrefetchName, Settings, eviction::Baseline},
    size,
};
use serde_json::{Value, json};

use super::{Bound, Score, belady, replay};
use crate::{
    log::Span,
    text::{Table, count, percent},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Contender<'a> {
    /// What a proxy would run with these flags and model files.
    Proxy {
        admission: Option<AdmissionName>,
        eviction: Option<EvictionName>,
        prefetch: Option<PrefetchName>,
        objective: Option<Objective>,
        models: Vec<&'a [u8]>,
    },
    Belady,
}

impl<'a> Contender<'a> {
    pub const LRU: Self = Self::fixed(AdmissionName::All, EvictionName::LRU);

    /// Learned policies use their built-in models.
    pub const fn fixed(admission: AdmissionName, eviction: EvictionName) -> Self {
        Self::Proxy {
            admission: Some(admission),
            eviction: Some(eviction),
            prefetch: None,
            objective: None,
            models: Vec::new(),
        }
    }

    /// A proxy that is given this model and no other flag.
    pub fn with_model(model: &'a [u8]) -> Self {
        Self::Proxy {
            admission: None,
            eviction: None,
            prefetch: None,
            objective: None,
            models: vec![model],
        }
    }

    /// The RL-Cache paper's three: LRU behind each admission policy that needs no model.
    pub fn admission_baselines() -> [Self; 3] {
        [
            AdmissionName::All,
            AdmissionName::SecondHit,
            AdmissionName::AdaptSize,
        ]
        .map(|admission| Self::fixed(admission, EvictionName::LRU))
    }

    /// Every policy that needs no model.
    pub fn baselines() -> impl Iterator<Item = Self> {
        let others = Baseline::ALL
            .into_iter()
            .filter(|&baseline| baseline != Baseline::Lru);
        let evictions = others
            .map(|baseline| Self::fixed(AdmissionName::All, EvictionName::Baseline(baseline)));
        Self::admission_baselines()
            .into_iter()
            .chain(evictions)
            .chain([Self::Belady])
    }

    pub fn run(&self, span: Span, cache_bytes: u64, seed: u64, warmup: usize) -> Result<Outcome> {
        let base = replay::settings(span, cache_bytes);
        let &Self::Proxy {
            admission,
            eviction,
            prefetch,
            objective,
            ref models,
        } = self
        else {
            let score = belady::replay(span, base.capacity, warmup);
            return Ok(Outcome {
                admission: "all",
                eviction: "belady",
                prefetch: "none",
                objective: None,
                fallbacks: 0,
                cache_bytes,
                score,
            });
        };
        let mut engine = replay::engine(
            &Settings {
                admission,
                eviction,
                prefetch,
                objective,
                seed,
                ..base
            },
            models,
        )?;
        if let Some(policy) = engine.awaited_model() {
            bail!(
                "{policy} needs a model: train one with rlcache-train --policy {policy}, and pass it with --model"
            );
        }
        let score = replay::drive(&mut engine, span, warmup);
        let stats = engine.stats();
        Ok(Outcome {
            admission: stats.admission.name(),
            eviction: stats.eviction.name(),
            prefetch: engine.prefetch().name(),
            objective: stats.objective,
            fallbacks: stats.fallbacks,
            cache_bytes,
            score,
        })
    }
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub admission: &'static str,
    pub eviction: &'static str,
    pub prefetch: &'static str,
    /// What its model aims at, if it has one.
    pub objective: Option<Objective>,
    /// How often the guard set that model aside.
    pub fallbacks: u64,
    pub cache_bytes: u64,
    pub score: Score,
}

impl Outcome {
    /// Such as `lru`, `rl-cache + lru` or `rl-cache + lru + deepref`.
    pub fn label(&self) -> String {
        let mut parts = vec![self.admission, self.eviction, self.prefetch];
        parts.retain(|&part| part != "all" && part != "none");
        parts.dedup();
        parts.join(" + ")
    }

    pub fn origin_bytes(&self) -> u64 {
        self.score.sample.unscale(self.score.origin_bytes)
    }

    pub fn to_json(&self) -> Value {
        let mut json = json!({
            "admission": self.admission,
            "eviction": self.eviction,
            "prefetch": self.prefetch,
            "cache_bytes": self.cache_bytes,
            "object_hit_ratio": self.score.object_hit_ratio(),
            "byte_hit_ratio": self.score.byte_hit_ratio(),
            "origin_bytes": self.origin_bytes(),
        });
        if let Some(objective) = self.objective {
            json["objective"] = json!(objective);
            json["fallbacks"] = self.fallbacks.into();
        }
        if self.prefetch != "none" {
            json["prefetches"] = json!(self.score.prefetches);
        }
        json
    }
}

/// Outcomes at one cache size. Each gain over plain LRU stands beside what it costs the origin.
pub fn table(outcomes: &[&Outcome], bound: Option<&Bound>) -> Table {
    let lru = outcomes.iter().find(|outcome| outcome.label() == "lru");
    let prefetching = outcomes.iter().any(|outcome| outcome.prefetch != "none");
    let mut table = Table::new(&["Policy", "Object hits", "Byte hits", "Origin bytes"]);
    let compared = lru.filter(|_| outcomes.len() > 1);
    if compared.is_some() {
        table.0[0].extend(["Object hits vs lru".into(), "Origin bytes vs lru".into()]);
    }
    if prefetching {
        table.0[0].extend(["Prefetches used".into(), "wasted".into()]);
    }
    for outcome in outcomes {
        let score = &outcome.score;
        let ratios = [score.object_hit_ratio(), score.byte_hit_ratio()].map(percent);
        let mut row = vec![outcome.label()];
        row.extend(ratios);
        row.push(size::format(outcome.origin_bytes()));
        if let Some(lru) = compared {
            let (own, other) = (outcome.origin_bytes(), lru.origin_bytes());
            row.push(format!(
                "{:+.1}",
                100.0 * (score.object_hit_ratio() - lru.score.object_hit_ratio())
            ));
            row.push(format!(
                "{}{}",
                if own < other { '-' } else { '+' },
                size::format(own.abs_diff(other))
            ));
        }
        if outcome.prefetch != "none" {
            row.extend([score.prefetches.used, score.prefetches.wasted].map(count));
        }
        table.push(row);
    }
    if let Some(bound) = bound {
        table.push([
            "upper bound".into(),
            percent(bound.object_hit_ratio),
            percent(bound.byte_hit_ratio),
        ]);
    }
    table
}
