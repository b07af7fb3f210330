//! The two hit ratios, and how an objective weighs them.

use rlcache_core::policy::{Objective, Tally, tier::Outcome};
use serde::Serialize;

use crate::log::Span;

/// Under `balanced`, a point of bytes counts as this many points of objects, and as this many more
/// where it is a loss against LRU.
const BYTE_WEIGHT: f64 = 0.5;
const SHORTFALL_WEIGHT: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ratio {
    Objects,
    Bytes,
}

impl Ratio {
    /// The one that results for an objective are stated in.
    pub fn of(objective: Objective) -> Self {
        match objective {
            Objective::Balanced | Objective::Objects => Self::Objects,
            Objective::Bytes => Self::Bytes,
        }
    }

    /// What a request for this many bytes counts as.
    pub fn weight(self, size: u64) -> f64 {
        match self {
            Self::Objects => 1.0,
            Self::Bytes => size as f64,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Ratios {
    #[serde(rename = "object_hit_ratio")]
    pub objects: f64,
    #[serde(rename = "byte_hit_ratio")]
    pub bytes: f64,
}

impl Ratios {
    pub fn get(self, ratio: Ratio) -> f64 {
        match ratio {
            Ratio::Objects => self.objects,
            Ratio::Bytes => self.bytes,
        }
    }

    /// The one figure by which models are compared.
    pub fn merit(self, objective: Objective, lru: Self) -> f64 {
        let lead = self.bytes - lru.bytes;
        match objective {
            Objective::Balanced => {
                self.objects + BYTE_WEIGHT * lead + SHORTFALL_WEIGHT * lead.min(0.0)
            }
            Objective::Objects => self.objects,
            Objective::Bytes => self.bytes,
        }
    }

    /// From each request's outcome in a bare tier, less this leading share of them.
    pub fn after(span: Span, warmup_share: f64, outcomes: impl Iterator<Item = Outcome>) -> Self {
        let (warmup, mut tally) = (span.split(warmup_share).0.len(), Tally::default());
        for (index, (row, outcome)) in span.rows().iter().zip(outcomes).enumerate() {
            if index >= warmup {
                tally.count(row.sent, outcome);
            }
        }
        tally.into()
    }
}

impl From<Tally> for Ratios {
    fn from(tally: Tally) -> Self {
        Self {
            objects: tally.hits as f64 / tally.requests.max(1) as f64,
            bytes: tally.hit_bytes as f64 / tally.bytes.max(1) as f64,
        }
    }
}
