//! The choices that make up a cache, and their names.

use super::{PolicyName, eviction::Baseline, learned::Role};
use crate::{named_enum, written_as_name};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Bytes of bodies, and of any overhead beyond the allowance.
    pub capacity: u64,
    pub overhead_allowance: u64,
    /// For these three, `None` means what the installed models say, or else the default.
    pub admission: Option<AdmissionName>,
    pub eviction: Option<EvictionName>,
    pub prefetch: Option<PrefetchName>,
    /// `None` means what each model was trained for.
    pub objective: Option<Objective>,
    pub seed: u64,
    /// The share of a site's objects that this cache sees, when it replays a sampled log with a
    /// capacity scaled to match. Features are scaled back, so that one model suits both.
    pub sample: f64,
    /// The memory for the history, instead of [`Settings::history_bytes`]'s default.
    pub history_bytes: Option<u64>,
    pub purpose: Purpose,
}

/// The history's memory by default: this much, and this share of the capacity.
const HISTORY_BASE: f64 = 24e6;
const HISTORY_SHARE: f64 = 0.03;
/// Headers and bookkeeping count against the cache size beyond this, or beyond the cache size if
/// that is less. So a small cache holds as many bodies as its size says.
const OVERHEAD_ALLOWANCE: u64 = 4 << 20;

impl Settings {
    /// Those of the proxy's memory tier.
    pub fn for_memory(capacity: u64) -> Self {
        Self {
            overhead_allowance: OVERHEAD_ALLOWANCE.min(capacity),
            ..Self::new(capacity)
        }
    }

    pub fn history_bytes(&self) -> u64 {
        let default = HISTORY_BASE * self.sample + self.capacity as f64 * HISTORY_SHARE;
        self.history_bytes.unwrap_or(default as u64)
    }

    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            overhead_allowance: 0,
            admission: None,
            eviction: None,
            prefetch: None,
            objective: None,
            seed: 0,
            sample: 1.0,
            history_bytes: None,
            purpose: Purpose::Serving,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Always keeps the history and the shadow LRU, for metrics, explanations and later models.
    Serving,
    /// Keeps them only if the decisions depend on them.
    Replay,
}

named_enum! {
    /// What a learned policy aims at.
    Objective, "an objective" {
        /// Object hits, at no cost in bytes against LRU.
        Balanced = "balanced",
        Objects = "objects",
        Bytes = "bytes",
    }
}

impl Objective {
    /// The reward for a hit on an object that is this many times the mean size. It averages 1.
    pub fn reward(self, relative_size: f64) -> f64 {
        match self {
            Self::Balanced => (1.0 + relative_size) / 2.0,
            Self::Objects => 1.0,
            Self::Bytes => relative_size,
        }
    }
}

/// The learned policies whose role passes a test.
fn learned(test: fn(&Role) -> bool) -> impl Iterator<Item = PolicyName> {
    let all = PolicyName::ALL.iter().copied();
    all.filter(move |policy| test(&policy.spec().role))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionName {
    All,
    SecondHit,
    AdaptSize,
    Learned(PolicyName),
}

impl AdmissionName {
    pub const DEFAULT: Self = Self::Learned(PolicyName::RlCache);

    pub fn all() -> Vec<Self> {
        let baselines = [Self::All, Self::SecondHit, Self::AdaptSize];
        let learned = learned(Role::admits).map(Self::Learned);
        learned.chain(baselines).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::SecondHit => "second-hit",
            Self::AdaptSize => "adaptsize",
            Self::Learned(policy) => policy.name(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionName {
    Baseline(Baseline),
    Learned(PolicyName),
}

impl EvictionName {
    pub const LRU: Self = Self::Baseline(Baseline::Lru);

    pub fn all() -> Vec<Self> {
        let learned = learned(|role| matches!(role, Role::Eviction { .. })).map(Self::Learned);
        let baselines = Baseline::ALL.into_iter().map(Self::Baseline);
        baselines.chain(learned).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Baseline(baseline) => baseline.name(),
            Self::Learned(policy) => policy.name(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PrefetchName {
    None,
    Learned(PolicyName),
}

impl PrefetchName {
    pub fn all() -> Vec<Self> {
        let learned = learned(|role| matches!(role, Role::Prefetch(_))).map(Self::Learned);
        [Self::None].into_iter().chain(learned).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Learned(policy) => policy.name(),
        }
    }
}

written_as_name!(AdmissionName, "an admission policy", &Self::all());
written_as_name!(EvictionName, "an eviction policy", &Self::all());
written_as_name!(PrefetchName, "a prefetch policy", &Self::all());
