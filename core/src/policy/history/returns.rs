//! How readily this site's objects return. That differs more between sites than anything else does,
//! and showing it to a model lets one model suit them all.
//!
//! The memories here are for a small cache. A larger one stretches them, to span as many turnovers.

use super::{Log, Pace, Record};

const SIZE_CLASSES: usize = 512;
/// A size class forgets over about this many first requests.
const CLASS_MEMORY: f64 = 256.0;
/// The site as a whole forgets over about this many.
const SITE_MEMORY: f64 = 4096.0;
/// A class with few objects leans on the site's figure, as if it had this many more.
const CLASS_PRIOR: f32 = 8.0;
const NOVELTY_MEMORY: f64 = 8.0;
/// A cohort forgets over about this many requests of its own.
const COHORT_MEMORY: f64 = 1024.0;
/// Cohorts are split by the requests so far, and by the logarithm of the last gap's age.
const REQUEST_SPLITS: [u8; 5] = [1, 2, 4, 8, 24];
const GAP_SPLITS: [f32; 2] = [9.0, 13.0];
const COHORTS: usize = (REQUEST_SPLITS.len() + 1) * (GAP_SPLITS.len() + 1);
/// The logarithms of the ages that end early, middle and late returns: ¼, 4 and 64 turnovers.
const RETURN_SPLITS: [f32; 3] = [8.0, 12.0, 16.0];
/// Keeps decaying counts from becoming slow subnormal numbers.
const FLOOR: f64 = 1e-9;

/// Recent requests, and how many of them were followed by an early, a middle and a late return.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cohort([f32; 4]);

impl Cohort {
    /// The odds of a return in each range, for objects that have not returned before it.
    pub fn odds(self) -> [f32; 3] {
        let [mut waiting, returns @ ..] = self.0;
        returns.map(|returned| {
            waiting = (waiting - returned).max(0.0);
            (returned + 0.5) / (waiting + 2.0)
        })
    }
}

pub(super) struct Returns {
    pub novelty: f64,
    /// First and second requests. Their ratio is the Good-Turing estimate of how likely a new
    /// object is to return.
    site: [f64; 2],
    sizes: Vec<[f64; 2]>,
    cohorts: [[f64; 4]; COHORTS],
}

impl Default for Returns {
    fn default() -> Self {
        Self {
            novelty: 1.0,
            site: [0.0; 2],
            sizes: vec![[0.0; 2]; SIZE_CLASSES],
            cohorts: [[0.0; 4]; COHORTS],
        }
    }
}

impl Returns {
    pub fn of_site(&self) -> f32 {
        let [firsts, seconds] = self.site;
        ((seconds + 1.0) / (firsts + 4.0)) as f32
    }

    pub fn of_size(&self, record: &Record, of_site: f32) -> f32 {
        let [firsts, seconds] = self.sizes[size_class(record)].map(|count| count as f32);
        (seconds + of_site * CLASS_PRIOR) / (firsts + CLASS_PRIOR)
    }

    pub fn cohort(&self, record: &Record, pace: Pace) -> Cohort {
        Cohort(self.cohorts[cohort(record, pace)].map(|count| count as f32))
    }

    /// Credits the cohort that an object was in `before` this gap.
    pub fn count_return(&mut self, before: &Record, gap: Log, pace: Pace) {
        let age = pace.log_age(gap);
        if let Some(range) = RETURN_SPLITS.iter().position(|&end| age <= end) {
            self.cohorts[cohort(before, pace)][range + 1] += 1.0;
        }
    }

    pub fn count_request(&mut self, record: &Record, pace: Pace) {
        let haste = f64::from(pace.stride.min(1.0));
        let size = &mut self.sizes[size_class(record)];
        for (counts, fading) in [
            (&mut self.site, 1.0 / SITE_MEMORY),
            (size, 1.0 / CLASS_MEMORY),
        ] {
            match record.requests() {
                1 => add_first(counts, haste * fading),
                2 => counts[1] += 1.0,
                _ => {}
            }
        }
        add_first(
            &mut self.cohorts[cohort(record, pace)],
            haste / COHORT_MEMORY,
        );
        let novel = f64::from(record.requests() == 1).max(FLOOR);
        self.novelty += (novel - self.novelty) * haste / NOVELTY_MEMORY;
    }

    /// What a saved history holds of it, in order.
    pub fn counters(&mut self) -> impl Iterator<Item = &mut f64> {
        let first = std::iter::once(&mut self.novelty).chain(&mut self.site);
        first
            .chain(self.sizes.as_flattened_mut())
            .chain(self.cohorts.as_flattened_mut())
    }

    pub fn counters_of_version_1(&mut self) -> impl Iterator<Item = &mut f64> {
        self.counters().take(3 + 2 * SIZE_CLASSES)
    }
}

/// Fades all the counts by this share, and adds one to the first.
fn add_first(counts: &mut [f64], fading: f64) {
    for count in &mut *counts {
        *count = (*count * (1.0 - fading)).max(FLOOR);
    }
    counts[0] += 1.0;
}

/// Eight classes for each doubling of size.
fn size_class(record: &Record) -> usize {
    ((record.size.get() * 8.0) as usize).min(SIZE_CLASSES - 1)
}

fn cohort(record: &Record, pace: Pace) -> usize {
    let (requests, gap) = (record.requests(), pace.log_age(record.gap));
    let by_requests = REQUEST_SPLITS.iter().filter(|&&split| requests > split);
    let by_gap = GAP_SPLITS
        .iter()
        .filter(|&&split| requests > 1 && gap > split);
    by_requests.count() * (GAP_SPLITS.len() + 1) + by_gap.count()
}
