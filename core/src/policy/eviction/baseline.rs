//! The list of eviction policies that need no model, by name.

use super::{
    Eviction,
    clock::Clock,
    fifo::Fifo,
    lru::{Lru, Mru},
    random::Random,
    ranked::{Rank, Ranked},
    s3_fifo::S3Fifo,
    sieve::Sieve,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Baseline {
    Lru,
    Fifo,
    Lfu,
    Mru,
    Clock,
    Random,
    Sieve,
    S3Fifo,
    Gdsf,
}

impl Baseline {
    pub const ALL: [Self; 9] = [
        Self::Lru,
        Self::Fifo,
        Self::Lfu,
        Self::Mru,
        Self::Clock,
        Self::Random,
        Self::Sieve,
        Self::S3Fifo,
        Self::Gdsf,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Fifo => "fifo",
            Self::Lfu => "lfu",
            Self::Mru => "mru",
            Self::Clock => "clock",
            Self::Random => "random",
            Self::Sieve => "sieve",
            Self::S3Fifo => "s3-fifo",
            Self::Gdsf => "gdsf",
        }
    }

    pub fn build(self, capacity: u64, seed: u64) -> Box<dyn Eviction> {
        match self {
            Self::Lru => Box::<Lru>::default(),
            Self::Fifo => Box::<Fifo>::default(),
            Self::Lfu => Box::new(Ranked::new(Rank::Frequency)),
            Self::Mru => Box::<Mru>::default(),
            Self::Clock => Box::<Clock>::default(),
            Self::Random => Box::new(Random::new(seed)),
            Self::Sieve => Box::<Sieve>::default(),
            Self::S3Fifo => Box::new(S3Fifo::new(capacity)),
            Self::Gdsf => Box::new(Ranked::new(Rank::GreedyDualSizeFrequency)),
        }
    }
}

crate::written_as_name!(Baseline, "an eviction policy", &Self::ALL);
