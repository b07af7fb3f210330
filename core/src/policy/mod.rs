//! The policy core. It reads no clock, takes no lock and is deterministic for a seed, so the proxy,
//! the trainer and the simulator make the same decisions.

mod access;
pub mod admission;
mod cache;
mod engine;
pub mod eviction;
pub mod features;
mod guard;
pub mod history;
pub mod learned;
pub mod prefetch;
mod settings;
pub mod tier;
mod types;
pub mod worth;

pub use access::{Access, Batch, Work};
pub use cache::{Cache, Explanation, ROUND, Stats};
pub use engine::Engine;
pub use guard::{Balance, GuardState, Tally};
pub use learned::PolicyName;
pub use settings::{AdmissionName, EvictionName, Objective, PrefetchName, Purpose, Settings};
pub use types::{Decision, Event, Key, Lifetime, Part, Refusal, Request, Time};
