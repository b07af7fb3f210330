//! From a forecast of when an object returns to the hits that it promises at each age.

use crate::policy::{
    features::rough_log2,
    learned::forecast::{BINS, Ranges},
};

/// A curve's bytes cover 2^-16 to 2^5 hits per age.
const STEPS_PER_DOUBLING: f32 = 12.0;
const LOWEST: f32 = -16.0;

/// For the middle of each range, the logarithm of the hits expected per unit of age, times the age.
/// That product hardly changes with age for most objects, so it fits in a byte and extrapolates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Curve([u8; BINS]);

impl Curve {
    /// An object's promise at an age is its Gittins index: the best ratio of expected hits to expected
    /// time held, over every age at which it could be given up. A return counts as its range's weight.
    pub fn new(ranges: &Ranges, returns: &[f32; BINS], weights: &[f32; BINS]) -> Self {
        // `Ranges::held` without its approximation, so that released models decide exactly as they did.
        let held: [f32; BINS] = std::array::from_fn(|bin| {
            ranges.widths[bin] * returns[bin] / -(1.0 - returns[bin]).ln()
        });
        Self(std::array::from_fn(|start| {
            // Half of the first range is already over.
            let mut waiting = (1.0 - returns[start]).sqrt();
            let mut hits = (1.0 - waiting) * weights[start];
            let mut time = held[start] * (1.0 - waiting) / returns[start];
            let mut best = hits / time;
            for bin in start + 1..BINS {
                hits += waiting * returns[bin] * weights[bin];
                time += waiting * held[bin];
                waiting *= 1.0 - returns[bin];
                best = best.max(hits / time);
            }
            ((rough_log2(best * ranges.middles[start]) - LOWEST) * STEPS_PER_DOUBLING + 0.5) as u8
        }))
    }
}

/// Reads curves that were made over the same ranges.
pub struct Reader {
    log_first_middle: f32,
    bins_per_doubling: f32,
}

impl Reader {
    pub fn new(ranges: Ranges) -> Self {
        Self {
            log_first_middle: ranges.middles[0].log2(),
            bins_per_doubling: ranges.bins_per_doubling,
        }
    }

    /// The logarithm of the hits that an object of this age is expected to earn per unit of age.
    pub fn read(&self, curve: &Curve, age: f32) -> f32 {
        let log_age = rough_log2(age + 1.0).max(self.log_first_middle);
        let position =
            ((log_age - self.log_first_middle) * self.bins_per_doubling).min((BINS - 1) as f32);
        let bin = (position as usize).min(BINS - 2);
        let (before, after) = (f32::from(curve.0[bin]), f32::from(curve.0[bin + 1]));
        (before + (after - before) * (position - bin as f32)) / STEPS_PER_DOUBLING + LOWEST
            - log_age
    }
}
