//! Joins a forecast with what the object's hits would be worth.

use super::curve::Curve;
use crate::{
    model::Info,
    policy::{
        Access, Objective,
        features::rough_log2,
        history::Observation,
        learned::forecast::{BINS, Ranges, chance},
        worth::Worth,
    },
};
use anyhow::{Result, ensure};

/// Under `balanced`, the logarithm of the hits that a body of the mean size counts as. Any lower, and
/// a point of objects costs a point of bytes. The guard raises it if the bytes fall behind LRU's.
const LOG_BYTE_PRICE: f32 = -0.25;
/// Theory treats space as a fluid, but a large object forces out more than its share. One as large as
/// the cache loses this many doublings.
const BULK: f32 = 1.0;
/// A hit is likely to be followed by more, which a forecast of one return leaves out. So each doubling
/// of an object's requests adds this many doublings.
const POPULARITY: f32 = 0.12;
/// A victim is the lowest of many estimates, and so is worth more than it seems. A new object must
/// beat it by this many doublings.
const HANDICAP: f32 = 0.6;
/// With no forecast, only age and worth count.
const UNKNOWN: [f32; BINS] = [0.2; BINS];
/// Where the first range of a model of feature version 1 ends, in requests.
const FIRST_EDGE_1: f32 = 8.0;

/// An object as of its last request.
#[derive(Clone, Copy)]
pub struct Subject {
    pub seen: Observation,
    worth: Worth,
    log_worth: f32,
}

#[derive(Clone, Copy)]
pub struct Rating {
    pub curve: Curve,
    /// The logarithm of what one of the curve's hits is worth, for each byte.
    pub log_worth: f32,
}

enum Aim {
    Objective(Objective),
    /// A model of feature version 1 divides hits by size to this power, and knows no lifetimes.
    SizeExponent(f32),
}

pub struct Appraiser {
    pub ranges: Ranges,
    aim: Aim,
    capacity: f32,
}

impl Appraiser {
    pub fn new(info: &Info, objective: Objective, capacity: u64) -> Result<Self> {
        let (mut ranges, mut aim) = (Ranges::standard(), Aim::Objective(objective));
        if info.feature_version == 1 {
            let (horizon, exponent) =
                (info.parameter("horizon")?, info.parameter("size_exponent")?);
            ensure!(
                (2.0 * FIRST_EDGE_1..1e15).contains(&horizon),
                "its horizon is out of range"
            );
            ensure!(
                (-2.0..=2.0).contains(&exponent),
                "its size_exponent is out of range"
            );
            (ranges, aim) = (
                Ranges::new(FIRST_EDGE_1, horizon),
                Aim::SizeExponent(exponent),
            );
        }
        Ok(Self {
            ranges,
            aim,
            capacity: capacity.max(1) as f32,
        })
    }

    pub fn handicap(&self) -> f32 {
        match self.aim {
            Aim::Objective(_) => HANDICAP,
            Aim::SizeExponent(_) => 0.0,
        }
    }

    pub fn subject(&self, access: &Access) -> Subject {
        let cost = access.cost.max(1) as f32;
        let (worth, log_worth) = match self.aim {
            Aim::Objective(objective) => {
                let log_byte_price = LOG_BYTE_PRICE + access.batch.byte_shift.max(0.0);
                let worth = Worth::of(access, objective, log_byte_price);
                let popularity = POPULARITY * rough_log2(access.seen().record.counts[3]);
                (
                    worth,
                    rough_log2(worth.fresh) + popularity - BULK * cost / self.capacity,
                )
            }
            Aim::SizeExponent(exponent) => (Worth::LASTING, -exponent * cost.log2()),
        };
        Subject {
            seen: *access.seen(),
            worth,
            log_worth,
        }
    }

    pub fn rate(&self, subject: &Subject, forecast: Option<&[f32]>) -> Rating {
        let (worth, forecast) = (subject.worth, forecast.unwrap_or(&UNKNOWN));
        let returns = std::array::from_fn(|bin| chance(forecast[bin]));
        let mut weights = [1.0; BINS];
        if worth.fresh_for.is_finite() {
            weights = std::array::from_fn(|bin| {
                let fresh = self
                    .ranges
                    .fresh_share(bin, returns[bin], worth, &subject.seen);
                worth.mean(fresh) / worth.fresh
            });
        }
        Rating {
            curve: Curve::new(&self.ranges, &returns, &weights),
            log_worth: subject.log_worth,
        }
    }
}
