//! A forecast of when an object returns, which is what rl-cache's and hit-density's models give.
//!
//! It says nothing of objectives, lifetimes or the state of the cache. The policies add those, so one
//! model serves them all.

use crate::{
    model::Info,
    policy::{history::Observation, history::TURNOVER, worth::Worth},
};

/// For each of this many ranges of age, a forecast has the chance that an object that has not
/// returned before the range returns within it.
pub const BINS: usize = 12;
/// Where the first range and the last one end. Under `objects`, the smallest objects stay for
/// hundreds of turnovers.
const SPAN: (f32, f32) = (TURNOVER / 32.0, TURNOVER * 1024.0);

/// Whether a model of the shared features gives forecasts over [`Ranges::standard`].
pub fn is_forecaster(info: &Info) -> bool {
    info.policy.takes_shared_features() && info.feature_version > 1 && info.outputs == BINS
}

/// No range is certain or impossible, which keeps every rate finite.
pub fn chance(output: f32) -> f32 {
    output.clamp(1e-5, 0.999)
}

/// Ranges of age that grow geometrically.
#[derive(Clone, Copy, Debug)]
pub struct Ranges {
    /// The age at which each ends.
    pub edges: [f32; BINS],
    pub widths: [f32; BINS],
    pub middles: [f32; BINS],
    pub bins_per_doubling: f32,
}

impl Ranges {
    pub fn standard() -> Self {
        Self::new(SPAN.0, SPAN.1)
    }

    pub fn new(first_edge: f32, last_edge: f32) -> Self {
        let doublings = (last_edge / first_edge).log2() / (BINS - 1) as f32;
        let edges = std::array::from_fn(|bin| first_edge * (doublings * bin as f32).exp2());
        Self {
            edges,
            widths: std::array::from_fn(|bin| match bin {
                0 => edges[0],
                _ => edges[bin] - edges[bin - 1],
            }),
            middles: edges.map(|edge| edge / (doublings / 2.0).exp2()),
            bins_per_doubling: doublings.recip(),
        }
    }

    /// The age at which a range starts.
    pub fn start(&self, bin: usize) -> f32 {
        bin.checked_sub(1).map_or(0.0, |before| self.edges[before])
    }

    /// The mean time spent in a range that has this `chance`, if returns within it are memoryless.
    #[inline]
    pub fn held(&self, bin: usize, chance: f32) -> f32 {
        self.widths[bin]
            * match chance {
                // A Padé approximant, within 0.1% here. Most chances are small, and a logarithm is slow.
                ..0.3 => (6.0 - 4.0 * chance) / (6.0 - chance),
                _ => chance / -(1.0 - chance).ln(),
            }
    }

    /// Of the returns in a range that has this `chance`, the share that finds the object fresh.
    pub fn fresh_share(&self, bin: usize, chance: f32, worth: Worth, seen: &Observation) -> f32 {
        let part = (worth.fresh_for - self.start(bin)) / self.widths[bin];
        if !(0.0..1.0).contains(&part) {
            return part.clamp(0.0, 1.0);
        }
        let share = (1.0 - (1.0 - chance).powf(part)) / chance;
        if bin > 0 || seen.record.requests() == 1 {
            return share;
        }
        // In a large cache the first range lasts minutes, and a busy page returns far sooner.
        let usual_gap = seen.pace.age_of(seen.record.smooth_gap);
        share.max(worth.fresh_for / (worth.fresh_for + usual_gap))
    }
}
