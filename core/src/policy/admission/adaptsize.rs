//! AdaptSize (Berger, Sitaraman and Harchol-Balter, NSDI 2017) admits an object with probability
//! `exp(-size / c)`, and keeps retuning `c` on a Markov model of LRU under the recent traffic.

use super::{Admission, Room};
use crate::policy::{Access, Key, Request, Settings, history::Fate};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// Requests between retunings, unless more objects than this are counted: the work is linear in them.
const INTERVAL: usize = 3000;
/// What each retuning leaves of the counts, and the count below which an object is dropped.
const KEPT: f32 = 0.7;
const FORGOTTEN: f32 = 0.1;
const MAX_OBJECTS: usize = 200_000;

pub struct AdaptSize {
    capacity: f64,
    scale: f64,
    /// The decayed count and the size of recent objects.
    objects: FxHashMap<Key, (f32, f32)>,
    /// Only keys with this many leading zero bits are counted, which bounds `objects`.
    sampling: u32,
    until_retune: usize,
    rng: fastrand::Rng,
}

/// Objects of about one size and popularity.
#[derive(Default)]
struct Group {
    objects: f64,
    requests: f64,
    bytes: f64,
}

impl AdaptSize {
    pub fn new(settings: &Settings) -> Self {
        Self {
            capacity: settings.capacity.max(1) as f64,
            scale: f64::INFINITY,
            objects: FxHashMap::default(),
            sampling: 0,
            until_retune: INTERVAL,
            rng: fastrand::Rng::with_seed(settings.seed),
        }
    }

    fn retune(&mut self) {
        let mut groups: BTreeMap<(u32, u32), Group> = BTreeMap::new();
        for &(count, size) in self.objects.values() {
            // A float's leading bits are its logarithm.
            let group = groups
                .entry((count.to_bits() >> 23, size.to_bits() >> 22))
                .or_default();
            group.objects += 1.0;
            group.requests += f64::from(count);
            group.bytes += f64::from(size);
        }
        let groups: Vec<Group> = groups.into_values().collect();
        let capacity = self.capacity / f64::from(self.sampling).exp2();
        if groups.iter().map(|group| group.bytes).sum::<f64>() <= capacity {
            self.scale = f64::INFINITY;
            return;
        }
        let scales = (2..=self.capacity.log2() as i32 + 2).map(|power| f64::from(power).exp2());
        let rated = scales.map(|scale| (hits(&groups, scale, capacity), scale));
        if let Some((_, scale)) = rated.max_by(|a, b| a.0.total_cmp(&b.0)) {
            self.scale = scale;
        }
    }
}

impl Admission for AdaptSize {
    fn observe(&mut self, request: &Request) {
        if !request.key.is_sampled(self.sampling) {
            return;
        }
        let (count, size) = self.objects.entry(request.key).or_default();
        (*count, *size) = (*count + 1.0, request.size.max(1) as f32);
        if self.objects.len() > MAX_OBJECTS {
            self.sampling += 1;
            self.objects.retain(|key, _| key.is_sampled(self.sampling));
        }
        self.until_retune -= 1;
        if self.until_retune == 0 {
            self.retune();
            self.objects.retain(|_, (count, _)| {
                *count *= KEPT;
                *count >= FORGOTTEN
            });
            self.until_retune = INTERVAL.max(self.objects.len() / 4);
        }
    }

    fn admit(&mut self, access: &Access, _: Room) -> Result<Fate, Fate> {
        Fate::verdict(self.rng.f64() < (-(access.request.size as f64) / self.scale).exp())
    }
}

/// The hits that the paper's Theorem 1 predicts, at the eviction age where the cache is just full.
fn hits(groups: &[Group], scale: f64, capacity: f64) -> f64 {
    let admitted: Vec<f64> = groups
        .iter()
        .map(|group| (-group.bytes / group.objects / scale).exp())
        .collect();
    let cached = |log_age: f64, weight: fn(&Group) -> f64| -> f64 {
        let age = log_age.exp2();
        let shares = groups.iter().zip(&admitted).map(|(group, admitted)| {
            let requests = group.requests / group.objects;
            let odds = (requests * age).min(50.0).exp_m1() * admitted;
            // The chain's steady state counts objects that are admitted hardly ever and then
            // never leave, so each must also have had its chance lately.
            weight(group) * (odds / (1.0 + odds)).min(-(-requests * admitted).exp_m1())
        });
        shares.sum()
    };
    let (mut low, mut high) = (-24.0, 2.0);
    for _ in 0..12 {
        let middle = (low + high) / 2.0;
        if cached(middle, |group| group.bytes) > capacity {
            high = middle;
        } else {
            low = middle;
        }
    }
    cached(low, |group| group.requests)
}
