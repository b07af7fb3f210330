//! Admits an object if it would earn more for its space than the objects that it hastens out.
//!
//! LRU holds a new object until it returns, or until it reaches the eviction age. Making room for it
//! shortens every other object's stay a little, and so loses what they earn just at that age. That
//! is the price of space. It is estimated from the forecasts for the objects that were admitted.

use super::Rule;
use crate::policy::{
    Access, Objective,
    admission::Room,
    features::rough_log2,
    learned::forecast::{BINS, Ranges, chance},
    worth::Worth,
};

/// Under `balanced`, the logarithm of the hits that a body of the mean size counts as. The guard
/// shifts it.
const LOG_BYTE_PRICE: f32 = -1.0;
/// If the cache is still behind LRU in bytes at this shift, no choice of objects will mend that. Each
/// further doubling then halves the price of space, which leads to admitting everything, as LRU does.
const RELENT_AT: f32 = 1.5;

#[derive(Clone)]
pub struct Gate {
    rule: Rule,
    objective: Objective,
    ranges: Ranges,
    /// The multiple of the eviction age over which a return is awaited.
    reach: f32,
    admitted: Admitted,
}

/// Fading sums over the admitted objects, each weighted by its bytes.
#[derive(Clone, Copy, Default)]
struct Admitted {
    bytes: f64,
    last_earnings: f64,
    eviction_age: f64,
    clock: u32,
}

/// What an object earns for each byte and unit of age.
struct Stay {
    mean_earnings: f32,
    /// At the eviction age.
    last_earnings: f32,
}

impl Gate {
    pub fn new(rule: Rule, objective: Objective) -> Self {
        Self {
            rule,
            objective,
            ranges: Ranges::standard(),
            reach: rule.reach.exp2(),
            admitted: Admitted::default(),
        }
    }

    pub fn admits(&mut self, forecast: &[f32], access: &Access, room: Room) -> bool {
        let stay = self.stay(forecast, access, room);
        let admits = self.margin_of(&stay, access, room) >= 0.0;
        if admits {
            let (bytes, age) = (
                access.cost.max(1) as f64,
                f64::from(room.eviction_age.max(1)),
            );
            let old = self.admitted;
            // The sums follow what the cache holds: they fade as it fills anew, and as it ages.
            let idle = f64::from(access.clock.wrapping_sub(old.clock));
            let kept = (-bytes / room.capacity as f64 - idle / age).exp();
            self.admitted = Admitted {
                bytes: old.bytes * kept + bytes,
                last_earnings: old.last_earnings * kept + bytes * f64::from(stay.last_earnings),
                eviction_age: old.eviction_age * kept + bytes * age,
                clock: access.clock,
            };
        }
        admits
    }

    /// The doublings by which an object is worth more than the price.
    pub fn margin(&self, forecast: &[f32], access: &Access, room: Room) -> f32 {
        self.margin_of(&self.stay(forecast, access, room), access, room)
    }

    fn margin_of(&self, stay: &Stay, access: &Access, room: Room) -> f32 {
        if stay.mean_earnings <= 0.0 {
            return f32::NEG_INFINITY;
        }
        // Earnings fall about as the age rises. So while nothing is admitted, the price sinks.
        let Admitted {
            bytes,
            last_earnings,
            eviction_age,
            ..
        } = self.admitted;
        let price = last_earnings * eviction_age
            / (bytes * bytes).max(1.0)
            / f64::from(room.eviction_age.max(1));
        let relief = match self.objective {
            Objective::Balanced => (access.batch.byte_shift - RELENT_AT).max(0.0),
            _ => 0.0,
        };
        let cache_share = access.cost as f32 / room.capacity as f32;
        rough_log2(stay.mean_earnings / price as f32)
            + self.rule.tilt(access.seen(), cache_share)
            + relief
    }

    fn stay(&self, forecast: &[f32], access: &Access, room: Room) -> Stay {
        let (seen, ranges) = (access.seen(), &self.ranges);
        let log_byte_price = LOG_BYTE_PRICE + access.batch.byte_shift;
        let worth = Worth::of(access, self.objective, log_byte_price);
        let end = room.eviction_age.max(1) as f32 * seen.pace.stride * self.reach;
        let rate = |bin: usize| chance(forecast[bin]) / ranges.held(bin, chance(forecast[bin]));
        // Of the returns in a range that come before the end.
        let mean_worth = |bin: usize, returns: f32| {
            if worth.fresh_for >= end {
                return worth.fresh;
            }
            let whole = chance(forecast[bin]);
            worth.mean((ranges.fresh_share(bin, whole, worth, seen) * whole / returns).min(1.0))
        };

        let (mut waiting, mut earned, mut held, mut last) = (1.0, 0.0, 0.0, 0);
        while last < BINS - 1 && ranges.edges[last] <= end {
            let returns = chance(forecast[last]);
            earned += waiting * returns * mean_worth(last, returns);
            held += waiting * ranges.held(last, returns);
            waiting *= 1.0 - returns;
            last += 1;
        }
        let own = rate(last);
        let returns = -(-own * (end - ranges.start(last))).exp_m1();
        earned += waiting * returns * mean_worth(last, returns);
        held += waiting * returns / own;

        // The rate of returns at the end, between those at the middles of two ranges.
        let past_middle = rough_log2(end / ranges.middles[last]);
        let last_rate = match last.checked_add_signed(past_middle.signum() as isize) {
            Some(next) if next < BINS => {
                let way = past_middle.abs() * ranges.bins_per_doubling;
                own * (rough_log2(rate(next) / own) * way).exp2()
            }
            _ => own / past_middle.max(0.0).exp2(),
        };
        let by_size =
            (rough_log2(access.cost.max(1) as f32 / seen.pace.mean_size) * self.rule.size).exp2();
        Stay {
            mean_earnings: by_size * earned / held,
            last_earnings: by_size * last_rate * worth.mean(f32::from(worth.fresh_for >= end)),
        }
    }
}
