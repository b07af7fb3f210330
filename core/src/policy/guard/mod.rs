//! The guard compares the learned policy with a shadow LRU, on a sample of the objects.
//!
//! While the model is trusted, its side of the comparison is the live cache. After a fallback it
//! runs on trial in a miniature cache of its own, and is trusted again once that beats the shadow.

mod balance;
mod evidence;

pub use balance::Balance;

use super::{
    Batch, Decision, Event, Key, Lifetime, Objective, Request, Settings,
    eviction::Lru,
    history::Observation,
    tier::{GatedTier, Outcome, Tier},
};
use evidence::{Evidence, Standing};
use serde::Serialize;

/// The shadow samples half as many objects whenever it or the trial holds more than this.
const MAX_OBJECTS: usize = 32_768;
/// `balanced` may run level with LRU in bytes, and a level run would cross any margin in the end. So
/// a shortfall of this share of the bytes is not held against it.
const BYTE_TOLERANCE: f64 = 0.0025;
/// Nor is a loss of up to this share of the capacity, which gives the balance time to act first.
const BYTE_SLACK: f64 = 0.5;

crate::named_enum! {
    GuardState, "a state of the guard" {
        /// No model decides anything that the guard judges.
        Off = "off",
        Trusting = "trusting",
        FallenBack = "fallen-back",
    }
}

/// Sampled requests, and the hits that one cache had on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
}

impl Tally {
    pub fn count(&mut self, size: u64, outcome: Outcome) {
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(size);
        self.hits += u64::from(outcome == Outcome::Hit);
        let saved = size * u64::from(outcome.saves_body());
        self.hit_bytes = self.hit_bytes.saturating_add(saved);
    }
}

/// What the cache must do after a review.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Continue,
    /// Set the learned policies aside, and start a trial of them.
    FallBack,
    /// Start the trial afresh, since the sample has changed.
    Resample,
    Reinstate,
}

/// The sampled part of a batch.
#[derive(Default)]
struct Sample {
    events: Vec<Event>,
    live: Vec<Outcome>,
    shadow: Vec<Outcome>,
    /// For the trial alone.
    seen: Vec<Observation>,
    decisions: Vec<Decision>,
}

pub struct Guard {
    pub state: GuardState,
    pub objective: Objective,
    pub fallbacks: u64,
    pub shadow_tally: Tally,
    pub live_tally: Tally,
    pub trial: Option<GatedTier>,
    /// It sees one object in `2^sampling`, with that share of the capacity.
    shadow: Tier<Lru>,
    sampling: u32,
    objects: Evidence,
    bytes: Evidence,
    balance: Balance,
    /// The balance's shift as of the last review, so that it is the same throughout a batch.
    pub byte_shift: f32,
    sample: Sample,
}

impl Guard {
    pub fn new(settings: &Settings) -> Self {
        Self {
            state: GuardState::Off,
            objective: Objective::Balanced,
            fallbacks: 0,
            shadow_tally: Tally::default(),
            live_tally: Tally::default(),
            trial: None,
            shadow: Tier::new(
                Lru::default(),
                settings.capacity,
                settings.overhead_allowance,
            ),
            sampling: 0,
            objects: Evidence::default(),
            bytes: Evidence::default(),
            balance: Balance::default(),
            byte_shift: 0.0,
            sample: Sample::default(),
        }
    }

    /// Gives a new model a clean record. With no objective there is no model to judge.
    pub fn reset(&mut self, objective: Option<Objective>) {
        self.state = objective.map_or(GuardState::Off, |_| GuardState::Trusting);
        self.objective = objective.unwrap_or(self.objective);
        self.trial = None;
        (self.objects, self.bytes) = Default::default();
        // What bytes must cost depends on the site more than on the model, so it is kept.
        if objective != Some(Objective::Balanced) {
            (self.balance, self.byte_shift) = Default::default();
        }
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        self.shadow.capacity = capacity >> self.sampling;
        if let Some(trial) = &mut self.trial {
            trial.tier.capacity = self.shadow.capacity;
        }
    }

    /// A second cache that starts as the shadow is now.
    pub fn miniature(&self) -> GatedTier {
        GatedTier::new(self.shadow.clone())
    }

    /// Follows a batch, for each of whose events `live` has the live cache's outcome.
    pub fn watch(&mut self, batch: Batch, live: &[Outcome]) {
        let mut sample = std::mem::take(&mut self.sample);
        self.run_shadow(batch, live, &mut sample);
        if let Some(trial) = &mut self.trial {
            let batch = Batch {
                events: &sample.events,
                seen: &sample.seen,
                ..batch
            };
            trial.process(batch, &mut sample.decisions);
        }
        for (index, event) in sample.events.iter().enumerate() {
            let Event::Offer(request) = event else {
                continue;
            };
            let (live, shadow) = (sample.live[index], sample.shadow[index]);
            self.live_tally.count(request.size, live);
            self.shadow_tally.count(request.size, shadow);
            let model = self.trial.as_ref().map_or(live, |it| it.outcomes[index]);
            self.weigh(request, model, shadow);
        }
        self.sample = sample;
    }

    fn run_shadow(&mut self, batch: Batch, live: &[Outcome], sample: &mut Sample) {
        sample.events.clear();
        sample.live.clear();
        sample.shadow.clear();
        sample.seen.clear();
        sample.decisions.clear();
        for (index, event) in batch.events.iter().enumerate() {
            if !event.key().is_sampled(self.sampling) {
                continue;
            }
            let event = match event {
                // A request that joins a fill is served alike by any policy. The shadow has no
                // fills, and would count it as a hit of its own.
                Event::Seen(_) if !live[index].was_cached() => continue,
                // The live cache fetched what it lacked, which a miniature may still have fresh.
                Event::Offer(request) if !live[index].was_cached() => Event::Offer(Request {
                    lifetime: Lifetime {
                        seconds: request.lifetime.ttl(),
                        left: None,
                        ..request.lifetime
                    },
                    ..*request
                }),
                Event::Offer(request) | Event::Seen(request) => Event::Offer(*request),
                // A refresh in the background is no merit of the model's.
                Event::Loaded(request) => {
                    if self.trial.is_none() {
                        self.shadow.refresh(request);
                    }
                    continue;
                }
                Event::Remove(_) => *event,
            };
            sample.shadow.push(match &event {
                Event::Offer(request) => self.shadow.serve(request),
                _ => {
                    self.shadow.remove(event.key());
                    Outcome::Miss
                }
            });
            sample.events.push(event);
            sample.live.push(live[index]);
            if self.trial.is_some() {
                sample.seen.push(batch.seen[index]);
            }
        }
    }

    fn weigh(&mut self, request: &Request, model: Outcome, shadow: Outcome) {
        let (saved, shadow_saved) = (model.saves_body(), shadow.saves_body());
        let mut tolerance = 0.0;
        if self.objective == Objective::Balanced && self.state != GuardState::Off {
            tolerance = BYTE_TOLERANCE;
            let capacity = self.shadow.capacity;
            self.balance
                .count(request.size, capacity, saved, shadow_saved);
        }
        let [hit, shadow_hit] = [model, shadow].map(|outcome| outcome == Outcome::Hit);
        self.objects
            .add(request.share().into(), hit, shadow_hit, 0.0);
        self.bytes
            .add(request.size as f64, saved, shadow_saved, tolerance);
    }

    /// Acts on the evidence, and keeps the miniatures small.
    pub fn review(&mut self) -> Verdict {
        self.byte_shift = self.balance.shift();
        let trial = self.trial.as_ref().map_or(0, |trial| trial.tier.objects());
        let is_crowded = trial.max(self.shadow.objects()) > MAX_OBJECTS;
        if is_crowded {
            self.sampling += 1;
            let sampling = self.sampling;
            self.shadow.halve(|key: Key| key.is_sampled(sampling));
        }
        let slack = match self.objective {
            Objective::Balanced => BYTE_SLACK * self.shadow.capacity as f64,
            _ => 0.0,
        };
        let objects = self.objects.review(self.state, self.shadow.objects(), 0.0);
        let bytes = self.bytes.review(self.state, self.shadow.objects(), slack);
        let watched = match self.objective {
            Objective::Balanced => [objects, bytes],
            Objective::Objects => [objects; 2],
            Objective::Bytes => [bytes; 2],
        };
        let is_behind = |it: &Standing| matches!(it, Standing::Behind | Standing::ClearlyBehind);
        match self.state {
            GuardState::Trusting if watched.contains(&Standing::ClearlyBehind) => {
                self.state = GuardState::FallenBack;
                self.fallbacks += 1;
                Verdict::FallBack
            }
            GuardState::FallenBack
                if watched.contains(&Standing::ClearlyAhead) && !watched.iter().any(is_behind) =>
            {
                (self.state, self.trial) = (GuardState::Trusting, None);
                Verdict::Reinstate
            }
            GuardState::FallenBack if is_crowded => Verdict::Resample,
            _ => Verdict::Continue,
        }
    }
}
