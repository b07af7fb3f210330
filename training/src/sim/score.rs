//! Counts what a cache gains on a trace. Every policy is scored here, by the same rules.

use rlcache_core::policy::{Time, prefetch::Counts};

use super::{Ratio, Ratios};
use crate::log::{FOREVER, Row, Sample, Span};

/// How many periods the timeline has.
const PERIODS: usize = 30;

/// The requests after the warm-up. Where the trace is a sample, so are the counts.
#[derive(Clone, Debug)]
pub struct Score {
    pub requests: u64,
    pub hits: u64,
    /// Bytes sent to clients, and those of them that came from the cache.
    pub bytes: u64,
    pub hit_bytes: u64,
    /// Bytes fetched for misses and prefetches. A miss fetches the whole object.
    pub origin_bytes: u64,
    pub prefetches: Counts,
    /// Equal numbers of requests from the whole trace, warm-up included.
    pub timeline: Vec<Period>,
    pub sample: Sample,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Period {
    pub start: Time,
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
}

impl Period {
    pub fn hit_ratio(&self, ratio: Ratio, sample: Sample) -> f64 {
        match ratio {
            Ratio::Objects => hit_ratio(
                self.hits as f64,
                self.requests as f64,
                sample.request_excess,
            ),
            Ratio::Bytes => hit_ratio(self.hit_bytes as f64, self.bytes as f64, sample.byte_excess),
        }
    }
}

impl Score {
    pub fn object_hit_ratio(&self) -> f64 {
        hit_ratio(
            self.hits as f64,
            self.requests as f64,
            self.sample.request_excess,
        )
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        hit_ratio(
            self.hit_bytes as f64,
            self.bytes as f64,
            self.sample.byte_excess,
        )
    }

    pub fn hit_ratio(&self, ratio: Ratio) -> f64 {
        self.ratios().get(ratio)
    }

    pub fn ratios(&self) -> Ratios {
        Ratios {
            objects: self.object_hit_ratio(),
            bytes: self.byte_hit_ratio(),
        }
    }
}

/// `excess` corrects for a sample's luck; see [`Sample`].
pub fn hit_ratio(hits: f64, total: f64, excess: f64) -> f64 {
    match total {
        0.0 => 0.0,
        _ if excess == 1.0 => hits / total,
        _ => (1.0 - (1.0 - hits / total) * excess).clamp(0.0, 1.0),
    }
}

/// Is told of each request of a span in turn.
pub struct Scorer<'a> {
    rows: std::slice::Iter<'a, Row>,
    warmup: usize,
    period_length: u64,
    /// When each object goes stale. It is empty if the log has no lifetimes.
    expiries: Vec<Time>,
    pub score: Score,
}

impl<'a> Scorer<'a> {
    pub fn new(span: Span<'a>, warmup: usize) -> Self {
        let has_lifetimes = span.rows().iter().any(|row| row.lifetime != FOREVER);
        Self {
            rows: span.rows().iter(),
            warmup,
            period_length: span.len().div_ceil(PERIODS) as u64,
            expiries: vec![
                Time::default();
                if has_lifetimes {
                    span.object_count()
                } else {
                    0
                }
            ],
            score: Score {
                requests: 0,
                hits: 0,
                bytes: 0,
                hit_bytes: 0,
                origin_bytes: 0,
                prefetches: Counts::default(),
                timeline: Vec::new(),
                sample: span.sample(),
            },
        }
    }

    /// Starts an object's lifetime.
    pub fn fetched(&mut self, row: &Row, at: Time) {
        if let Some(expiry) = self.expiries.get_mut(row.object as usize) {
            *expiry = Time(at.0.saturating_add(u64::from(row.lifetime) * 1_000_000));
        }
    }

    pub fn hit(&mut self) {
        self.count(true, u64::MAX);
    }

    pub fn miss(&mut self) {
        self.count(false, 0);
    }

    /// Counts the next request. Of a video the cache may hold only the first `cached_bytes`.
    /// A stale object is a miss, since it has to go back to the origin, but a 304 saves its body.
    pub fn count(&mut self, hit: bool, cached_bytes: u64) {
        let Some(row) = self.rows.next() else { return };
        let fresh = self
            .expiries
            .get(row.object as usize)
            .is_none_or(|&expiry| row.time < expiry);
        let cached_bytes = if fresh || row.renewable {
            cached_bytes.min(row.size)
        } else {
            0
        };
        let (hit, hit_bytes) = (hit && fresh, cached_bytes.min(row.sent));
        if !fresh || !hit && cached_bytes == 0 {
            self.fetched(row, row.time);
        }
        let score = &mut self.score;
        if score
            .timeline
            .last()
            .is_none_or(|period| period.requests == self.period_length)
        {
            score.timeline.push(Period {
                start: row.time,
                ..Period::default()
            });
        }
        if let Some(period) = score.timeline.last_mut() {
            period.requests += 1;
            period.hits += u64::from(hit);
            period.bytes += row.sent;
            period.hit_bytes += hit_bytes;
        }
        if self.warmup > 0 {
            self.warmup -= 1;
            return;
        }
        score.requests += 1;
        score.hits += u64::from(hit);
        score.bytes += row.sent;
        score.hit_bytes += hit_bytes;
        score.origin_bytes += row.size - cached_bytes;
    }
}
