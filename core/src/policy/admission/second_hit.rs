//! Admits an object on its second miss (Maggs and Sitaraman, "Algorithmic Nuggets in Content
//! Delivery"). Two Bloom filters take turns, so that old misses are forgotten.

use super::{Admission, Room};
use crate::policy::{Access, Key, Settings, history::Fate};
use anyhow::{Result, anyhow};
use bloomfilter::Bloom;

const FALSE_POSITIVES: f64 = 0.001;
/// A filter remembers about a cache's worth of small objects, within these bounds.
const BYTES_PER_KEY: u64 = 4096;
const MIN_KEYS: u64 = 250_000;
const MAX_KEYS: u64 = 1 << 24;

pub struct SecondHit {
    current: Bloom<u64>,
    previous: Bloom<u64>,
    added: usize,
    limit: usize,
}

impl SecondHit {
    pub fn new(settings: &Settings) -> Result<Self> {
        let limit = (settings.capacity / BYTES_PER_KEY).clamp(MIN_KEYS, MAX_KEYS) as usize;
        let mut seed = [0; 32];
        fastrand::Rng::with_seed(settings.seed).fill(&mut seed);
        let filter = || {
            Bloom::new_for_fp_rate_with_seed(limit, FALSE_POSITIVES, &seed)
                .map_err(|error| anyhow!(error))
        };
        Ok(Self {
            current: filter()?,
            previous: filter()?,
            added: 0,
            limit,
        })
    }

    fn has_seen(&mut self, key: Key) -> bool {
        if self.current.check_and_set(&key.0) {
            return true;
        }
        let seen = self.previous.check(&key.0);
        self.added += 1;
        if self.added == self.limit {
            std::mem::swap(&mut self.current, &mut self.previous);
            self.current.clear();
            self.added = 0;
        }
        seen
    }
}

impl Admission for SecondHit {
    fn admit(&mut self, access: &Access, _: Room) -> Result<Fate, Fate> {
        Fate::verdict(self.has_seen(access.request.key))
    }
}
