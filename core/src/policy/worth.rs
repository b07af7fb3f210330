//! What a return to a cached object would save, under each objective.

use super::{Access, Objective};

/// Under `bytes`, a request still counts as this share of the mean size. It decides close calls in
/// favour of small objects, at no measurable cost in bytes.
const REQUEST_UNDER_BYTES: f32 = 1.0 / 256.0;
/// A revalidation reaches the origin, but is quicker than a fetch. It counts as this much of a hit.
const REVALIDATION: f32 = 1.0 / 64.0;

/// Both worths are for each byte of the capacity that the object takes.
#[derive(Clone, Copy, Debug)]
pub struct Worth {
    pub fresh: f32,
    /// A stale object saves its body if it can be revalidated, and otherwise nothing.
    pub stale: f32,
    /// The age at which it goes stale, at the present rate of requests.
    pub fresh_for: f32,
}

impl Worth {
    /// One unit, for ever.
    pub const LASTING: Self = Self {
        fresh: 1.0,
        stale: 1.0,
        fresh_for: f32::INFINITY,
    };

    /// Under `balanced`, saving a body of the mean size counts as `2^log_byte_price` hits.
    pub fn of(access: &Access, objective: Objective, log_byte_price: f32) -> Self {
        let (request, pace) = (access.request, access.seen().pace);
        let (per_request, per_byte) = match objective {
            Objective::Objects => (1.0, 0.0),
            Objective::Bytes => (REQUEST_UNDER_BYTES * pace.mean_size, 1.0),
            Objective::Balanced => (1.0, log_byte_price.exp2() / pace.mean_size),
        };
        let cost = access.cost.max(1) as f32;
        // The head of a sliced response has no body, but no slice can be served without it.
        let saved = match request.size {
            0 => cost,
            size => size as f32,
        };
        let (hit, body) = (per_request * request.share(), per_byte * saved);
        Self {
            fresh: (hit + body) / cost,
            stale: f32::from(request.lifetime.renewable) * (REVALIDATION * hit + body) / cost,
            fresh_for: pace.age_after(access.ttl),
        }
    }

    /// The mean worth of returns, of which this share comes while the object is fresh.
    pub fn mean(self, fresh_share: f32) -> f32 {
        self.stale + (self.fresh - self.stale) * fresh_share
    }
}
