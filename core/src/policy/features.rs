//! The row of numbers that a model sees for one request.
//!
//! The first eight are those of the RL-Cache paper (Table I). Most are base-2 logarithms, so that
//! ratios become differences and a network can extrapolate to sizes and gaps it has not seen. Gaps
//! and half-lives are ages, which mean the same on a site of any size; see [`super::history::Pace`].

use super::{
    Settings,
    history::{HALF_LIVES, Observation},
};

/// Changes whenever a model trained on the old rows would misread the new.
pub const VERSION: u32 = 2;

/// The columns that models of a version take. Version 1 has fewer, and counts ages in requests.
pub fn width_of(version: u32) -> usize {
    match version {
        1 => Feature::Novelty as usize + 1,
        _ => WIDTH,
    }
}

crate::named_enum! {
    /// The columns of a row, in order.
    Feature, "a feature" {
        Size = "size",
        TemporalRecency = "temporal_recency",
        SmoothedTemporalRecency = "smoothed_temporal_recency",
        OrdinalRecency = "ordinal_recency",
        SmoothedOrdinalRecency = "smoothed_ordinal_recency",
        Frequency = "frequency",
        FrequencyOverSize = "frequency_over_size",
        FrequencyTimesSize = "frequency_times_size",
        /// A first request has no recency. Without this flag it would look just repeated.
        FirstRequest = "first_request",
        CacheShare = "cache_share",
        BurstCount = "burst_count",
        ShortCount = "short_count",
        MediumCount = "medium_count",
        LongCount = "long_count",
        EarlierRecency = "earlier_recency",
        Lifespan = "lifespan",
        ReturnRate = "return_rate",
        Novelty = "novelty",
        SiteReturnRate = "site_return_rate",
        EarlyReturns = "early_returns",
        MiddleReturns = "middle_returns",
        LateReturns = "late_returns",
    }
}

pub const WIDTH: usize = Feature::ALL.len();
pub type Row = [f32; WIDTH];

/// Makes rows for one cache.
#[derive(Clone, Copy)]
pub struct Extractor {
    log_capacity: f32,
}

impl Extractor {
    pub fn new(settings: &Settings) -> Self {
        let capacity = settings.capacity.max(1) as f64 / settings.sample;
        Self {
            log_capacity: capacity.log2() as f32,
        }
    }

    pub fn row(self, seen: &Observation) -> Row {
        let record = &seen.record;
        let size = record.size.get();
        let [burst, short, medium, long] = record.counts.map(f32::log2);
        // All requests so far, decayed like the long count so that frequency does not drift.
        let window = HALF_LIVES[3] / std::f32::consts::LN_2;
        let requests = -window * (-seen.uptime.max(1.0) / window).exp_m1();
        let frequency = long - requests.log2();
        let [early, middle, late] = seen.cohort.odds().map(rough_log2);
        [
            size,
            record.seconds_gap.get(),
            record.smooth_seconds_gap.get(),
            seen.log_age(record.gap),
            seen.log_age(record.smooth_gap),
            frequency,
            frequency - size,
            frequency + size,
            f32::from(record.requests() == 1),
            size - self.log_capacity,
            burst,
            short,
            medium,
            long,
            seen.log_age(record.earlier_gap),
            seen.log_age(record.lifespan),
            seen.return_rate.log2(),
            seen.novelty,
            rough_log2(seen.site_return_rate),
            early,
            middle,
            late,
        ]
    }
}

/// Within 0.01 of `log2`. Every decision takes many, and the exact one would be much of its cost.
pub(super) fn rough_log2(value: f32) -> f32 {
    let bits = value.to_bits();
    let fraction = (bits & 0x7f_ffff) as f32 / 0x80_0000 as f32;
    ((bits >> 23) as i32 - 127) as f32 + fraction + 0.3466 * fraction * (1.0 - fraction)
}
