//! PFOO-L: an upper bound on the hit ratio of any policy that does not prefetch (Berger, Beckmann
//! and Harchol-Balter, SIGMETRICS 2018).
//!
//! A hit needs its object kept since the last request, which costs its size times that many
//! requests. A cache has its capacity times the length of the trace to spend. No policy beats one
//! that may spend it all at any time, and so buys the cheapest hits first.

use serde::Serialize;

use super::{Ratio, score::hit_ratio};
use crate::log::{NEVER, Span};

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bound {
    pub cache_bytes: u64,
    pub object_hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

impl Bound {
    pub fn hit_ratio(&self, ratio: Ratio) -> f64 {
        match ratio {
            Ratio::Objects => self.object_hit_ratio,
            Ratio::Bytes => self.byte_hit_ratio,
        }
    }
}

/// A hit that could be had.
struct Interval {
    cost: f64,
    worth: f64,
    size: u64,
}

/// One bound for each capacity, on the requests after the first `warmup`.
pub fn upper_bounds(span: Span, capacities: &[u64], warmup: usize) -> Vec<Bound> {
    let (sample, next_uses) = (span.sample(), span.next_uses());
    let ratios = |ratio: Ratio, excess: f64| -> Vec<f64> {
        let total = span.rows()[warmup..]
            .iter()
            .map(|row| ratio.weight(row.sent))
            .sum();
        // The budget holds over the whole trace, and over the scored part alone. Either may bind.
        let [whole, scored] = [0, warmup].map(|from| {
            let intervals = intervals(span, &next_uses, ratio, from, warmup);
            let buy = |&capacity: &u64| buy(&intervals, sample.scale(capacity), span.len() - from);
            capacities.iter().map(buy).collect::<Vec<_>>()
        });
        whole
            .into_iter()
            .zip(scored)
            .map(|(a, b)| hit_ratio(a.min(b), total, excess))
            .collect()
    };
    let objects = ratios(Ratio::Objects, sample.request_excess);
    let bytes = ratios(Ratio::Bytes, sample.byte_excess);
    let bound = |index: usize| Bound {
        cache_bytes: capacities[index],
        object_hit_ratio: objects[index],
        byte_hit_ratio: bytes[index],
    };
    (0..capacities.len()).map(bound).collect()
}

/// The scored hits that could be had, best value first. Space is paid for from request `from` on.
fn intervals(
    span: Span,
    next_uses: &[u32],
    ratio: Ratio,
    from: usize,
    warmup: usize,
) -> Vec<Interval> {
    let rows = span.rows();
    let interval = |(start, &end): (usize, &u32)| {
        let row = rows
            .get(end as usize)
            .filter(|_| end != NEVER && end as usize >= warmup)?;
        let cost = row.size as f64 * (end as usize - start.max(from)) as f64;
        let worth = ratio.weight(row.sent);
        (row.size == rows[start].size && worth > 0.0).then_some(Interval {
            cost,
            worth,
            size: row.size,
        })
    };
    let mut intervals: Vec<_> = next_uses.iter().enumerate().filter_map(interval).collect();
    intervals.sort_unstable_by(|a, b| (a.cost / a.worth).total_cmp(&(b.cost / b.worth)));
    intervals
}

/// What a cache's space over `requests` requests can buy, counting a part of the last interval.
fn buy(intervals: &[Interval], capacity: u64, requests: usize) -> f64 {
    let (mut budget, mut bought) = (capacity as f64 * requests as f64, 0.0);
    for interval in intervals
        .iter()
        .filter(|interval| interval.size <= capacity)
    {
        if interval.cost > budget {
            return bought + interval.worth * budget / interval.cost;
        }
        budget -= interval.cost;
        bought += interval.worth;
    }
    bought
}
