//! The few parameters of rl-cache's decision, which the trainer searches by whole replays.
//!
//! With all of them at zero, an object is judged by its next request alone. But admitting also
//! commits LRU to it after each hit, and forecasts have biases. Only a replay shows what those cost.

use crate::{
    model::Info,
    policy::{features::rough_log2, history::Observation},
};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// The metadata key under which a model holds its rule, as JSON.
pub const RULE_KEY: &str = "rule";
/// Popularity counts up to this many doublings. No decision on a more popular object is close.
const MOST_DOUBLINGS: f32 = 6.0;
/// Gaps count from a quarter of a turnover, in steps of this many doublings.
const GAP_SCALE: (f32, f32) = (8.0, 5.0);

/// Each is in doublings of an object's worth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// For every object.
    pub leniency: f32,
    /// For each doubling of its size.
    pub size: f32,
    /// For each doubling of its requests: over all time, and in the last quarter of a turnover.
    pub popularity: f32,
    pub burst: f32,
    /// For a first request.
    pub first: f32,
    /// For a longer gap since its last request.
    pub gap: f32,
    /// For an object as large as the cache.
    pub bulk: f32,
    /// Not of its worth: the doublings of the eviction age over which its return is awaited.
    pub reach: f32,
}

impl Rule {
    pub const PARAMETERS: usize = 8;
    const LARGEST: f32 = 16.0;

    pub fn of(info: &Info) -> Result<Self> {
        let Some(text) = info.facts.get(RULE_KEY) else {
            return Ok(Self::default());
        };
        let is_sane = |rule: &Self| rule.to_array().iter().all(|it| it.abs() <= Self::LARGEST);
        let rule = serde_json::from_str(text).ok().filter(is_sane);
        rule.with_context(|| format!("its metadata has no valid {RULE_KEY:?}"))
    }

    pub fn from_array(values: [f32; Self::PARAMETERS]) -> Self {
        let [leniency, size, popularity, burst, first, gap, bulk, reach] =
            values.map(|value| value.clamp(-Self::LARGEST, Self::LARGEST));
        Self {
            leniency,
            size,
            popularity,
            burst,
            first,
            gap,
            bulk,
            reach,
        }
    }

    pub fn to_array(self) -> [f32; Self::PARAMETERS] {
        let Self {
            leniency,
            size,
            popularity,
            burst,
            first,
            gap,
            bulk,
            reach,
        } = self;
        [leniency, size, popularity, burst, first, gap, bulk, reach]
    }

    /// The doublings for an object that takes this share of the cache, but for `size` and `reach`.
    pub(super) fn tilt(&self, seen: &Observation, cache_share: f32) -> f32 {
        let record = &seen.record;
        let gap = (seen.log_age(record.gap) - GAP_SCALE.0) / GAP_SCALE.1;
        let past = match record.requests() {
            1 => self.first,
            _ => {
                self.popularity * rough_log2(record.counts[3]).min(MOST_DOUBLINGS)
                    + self.burst * rough_log2(record.counts[0])
                    + self.gap * gap
            }
        };
        self.leniency + past + self.bulk * cache_share
    }
}
