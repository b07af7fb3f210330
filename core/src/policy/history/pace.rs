//! The site's means, and the unit of age that follows from them.
//!
//! Ages are counted in turnovers: the requests whose bytes add up to the capacity. A site with a
//! thousand times the traffic and the cache then has the same ages, and suits the same model.

use super::{Log, Record};
use crate::policy::{Lifetime, Request, Settings, Time};

/// The age of one turnover.
pub const TURNOVER: f32 = 1024.0;
/// Sizes are heavy-tailed, so their mean is taken over this many turnovers, or this many requests
/// if those are more.
const SIZE_MEMORY: (f64, f64) = (64.0, 4096.0);
/// The same for the rate of requests, which changes with the hour.
const RATE_MEMORY: (f64, f64) = (0.25, 256.0);

/// The means move slowly, so once they have settled the pace is derived only at every so many events.
const UPDATE_EVERY: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Turnovers,
    /// For models of feature version 1: an age is a number of requests to the site.
    Requests,
}

/// The traffic as of one request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// The age that one request to this cache adds.
    pub stride: f32,
    /// The logarithm of the age that one request to the site adds. It differs in a sampled replay.
    log_site_stride: f32,
    /// The mean body of a client's request, in bytes.
    pub mean_size: f32,
    seconds_per_request: f32,
}

impl Pace {
    /// The logarithm of a gap in requests to the site, as an age of at least 1.
    pub fn log_age(self, gap: Log) -> f32 {
        (gap.get() + self.log_site_stride).max(0.0)
    }

    pub fn age_of(self, gap: Log) -> f32 {
        (gap.get() + self.log_site_stride).exp2()
    }

    /// The age that these seconds come to.
    pub fn age_after(self, seconds: u32) -> f32 {
        match seconds {
            0 => 0.0,
            Lifetime::UNLIMITED => f32::INFINITY,
            _ => seconds as f32 / self.seconds_per_request * self.stride,
        }
    }
}

/// Running means over the events, each slice being one.
#[derive(Clone, Copy, Default)]
struct Means {
    events: f64,
    body: f64,
    overhead: f64,
    share: f64,
    seconds: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Meter {
    pub unit: Unit,
    pub pace: Pace,
    /// The requests to the site that one here stands for.
    pub thinning: f32,
    capacity: f64,
    allowance: f64,
    means: Means,
    /// The weight of the next event: in the mean sizes, and in the mean rate.
    weights: (f64, f64),
    latest: Option<Time>,
}

impl Meter {
    pub fn new(settings: &Settings) -> Self {
        let mut meter = Self {
            unit: Unit::Turnovers,
            pace: Pace::default(),
            thinning: (1.0 / settings.sample) as f32,
            capacity: settings.capacity.max(1) as f64,
            allowance: settings.overhead_allowance as f64,
            means: Means::default(),
            weights: (1.0, 1.0),
            latest: None,
        };
        meter.update();
        meter
    }

    pub fn set_unit(&mut self, unit: Unit) {
        self.unit = unit;
        self.update();
    }

    pub fn count(&mut self, request: &Request) {
        let means = &mut self.means;
        means.events += 1.0;
        let (slow, quick) = self.weights;
        let latest = self.latest.unwrap_or(request.time);
        self.latest = Some(latest.max(request.time));
        // The floors keep these from becoming slow subnormal numbers.
        let seconds = request.time.seconds_since(latest).max(1e-12);
        let body = (request.size as f64).clamp(1e-3, self.capacity);
        means.seconds += (seconds - means.seconds) * quick;
        means.body += (body - means.body) * slow;
        means.overhead += (f64::from(request.overhead) + 1e-9 - means.overhead) * slow;
        means.share += (f64::from(request.share()) - means.share) * slow;
        if means.events < RATE_MEMORY.1 || (means.events as u64).is_multiple_of(UPDATE_EVERY) {
            self.update();
        }
    }

    /// Derives the pace from the means.
    pub fn update(&mut self) {
        let means = self.means;
        let body = means.body.max(1.0);
        let turnover = match means.events {
            0.0 => TURNOVER.into(),
            _ => (self.capacity / body)
                .min((self.capacity + self.allowance) / (body + means.overhead)),
        };
        let weight = |(turnovers, least): (f64, f64)| {
            let memory = (turnovers * turnover).max(least);
            memory.min(means.events + 1.0).recip()
        };
        self.weights = (weight(SIZE_MEMORY), weight(RATE_MEMORY));
        let stride = match self.unit {
            Unit::Turnovers => TURNOVER / turnover as f32,
            Unit::Requests => self.thinning,
        };
        self.pace = Pace {
            stride,
            log_site_stride: (stride / self.thinning).log2(),
            mean_size: (means.body / means.share).max(1.0) as f32,
            seconds_per_request: means.seconds as f32,
        };
    }

    /// Starts the means from records that were saved without them.
    pub fn estimate(&mut self, records: &[Record]) {
        let sum = |term: &dyn Fn(&Record) -> f64| -> f64 {
            let weighted = |record: &Record| f64::from(record.counts[3]) * term(record);
            records.iter().map(weighted).sum()
        };
        let events = sum(&|_| 1.0);
        let bytes = sum(&|record| f64::from(record.size.value()).min(self.capacity));
        self.means = Means {
            events: events.min(RATE_MEMORY.1),
            body: bytes / events.max(1.0),
            share: 1.0,
            ..Means::default()
        };
    }

    /// What a saved history holds of it, in order.
    pub fn counters(&mut self) -> impl Iterator<Item = &mut f64> {
        let Means {
            events,
            body,
            overhead,
            share,
            seconds,
        } = &mut self.means;
        [events, body, overhead, share, seconds].into_iter()
    }
}
