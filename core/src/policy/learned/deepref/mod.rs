//! `deepref`: after each request, a Q-network prefetches one object or none (Alkassab, Huang and
//! Lorida Botran, "DeePref: Deep Reinforcement Learning For Video Prefetching").
//!
//! The paper has one input and one action for each object of a fixed catalogue. Here the actions
//! are a few candidates, described by what traffic has shown about them, so a model holds no
//! object's identity and outlives changes to the catalogue.

mod objects;
mod prefetcher;

use std::collections::VecDeque;

use super::agent::Choose;
use crate::policy::prefetch::Recent;
use crate::policy::{Key, Request, Time};
use objects::{Object, Objects};
pub(super) use prefetcher::SPEC;

/// The columns that describe an action. They are all zero for "prefetch nothing".
pub const FEATURES: [&str; 11] = [
    "prefetch",
    "chance_next",
    "chance_soon",
    "chance_soon_after_previous",
    "chance_soon_after_earlier",
    "popularity",
    "idle_requests",
    "client_has_it",
    "latency",
    "size_to_cache_size",
    "free_share",
];
/// The columns that describe one request of the client.
pub const STEP_FEATURES: [&str; 5] = ["hit", "pause", "visits", "expected", "session_length"];
/// How many of the client's requests follow [`FEATURES`] in a row, the oldest first.
pub const STEPS: usize = 4;
pub const WIDTH: usize = FEATURES.len() + STEPS * STEP_FEATURES.len();

const MAX_CLIENTS: usize = 1 << 13;
/// How many of a client's requests are remembered, since its browser has those objects.
const TRAIL: usize = 32;
/// A client that pauses for longer than this many seconds starts afresh.
const SESSION_GAP: f64 = 1800.0;
const SUCCESSOR_CANDIDATES: usize = 6;
const POPULAR_CANDIDATES: usize = 2;
/// A successor that is less likely than this is not worth a row.
const MIN_CHANCE: f32 = 0.04;
/// How many seconds a prefetch is taken to be under way, if nothing is heard of it.
const IN_FLIGHT: f64 = 1.0;

/// The paper's normalised latency `l` of fetching an object: a round trip, and one more for each
/// TCP window of 64 KiB. It runs from 0.5 towards 1.
pub fn latency(size: u64) -> f32 {
    let round_trips = 1.0 + size as f32 / 65_536.0;
    round_trips / (round_trips + 1.0)
}

/// What the prefetcher needs to know about the cache.
pub trait Contents {
    fn holds(&self, key: Key) -> bool;
    fn used_bytes(&self) -> u64;
}

#[derive(Default)]
struct Session {
    /// The newest first.
    trail: VecDeque<Key>,
    steps: [[f32; STEP_FEATURES.len()]; STEPS],
    last: Time,
}

pub struct DeePref<A> {
    pub agent: A,
    capacity: u64,
    objects: Objects,
    sessions: Recent<u32, Session>,
    in_flight: VecDeque<(Key, Time)>,
}

impl<A: Choose> DeePref<A> {
    pub fn new(agent: A, capacity: u64) -> Self {
        Self {
            agent,
            capacity,
            objects: Objects::default(),
            sessions: Recent::new(MAX_CLIENTS),
            in_flight: VecDeque::new(),
        }
    }

    /// The number of requests observed.
    pub fn requests(&self) -> u64 {
        self.objects.requests
    }

    pub fn observe(&mut self, request: &Request, hit: bool) {
        self.objects.count(request);
        let known = &mut self.objects.known;
        let session = self.sessions.touch(request.client, Session::default);
        let pause = request.time.seconds_since(session.last);
        if pause > SESSION_GAP {
            *session = Session::default();
        }
        let previous = session.trail.front().and_then(|key| known.get(*key));
        let step = [
            f32::from(hit),
            pause.min(SESSION_GAP).ln_1p() as f32 / 4.0,
            known
                .get(request.key)
                .map_or(0.0, |object| f32::from(object.visits).ln() / 4.0),
            previous.map_or(0.0, |object| object.chances(request.key)[1]),
            (session.trail.len() as f32).ln_1p() / 2.0,
        ];
        session.steps.rotate_left(1);
        session.steps[STEPS - 1] = step;
        session.last = request.time;

        let since_its_last = session
            .trail
            .iter()
            .take(STEPS)
            .take_while(|key| **key != request.key);
        for (index, earlier) in since_its_last.enumerate() {
            if let Some(object) = known.get_mut(*earlier) {
                object.followed_by(request.key, index + 1);
            }
        }
        session.trail.truncate(TRAIL - 1);
        session.trail.push_front(request.key);
    }

    pub fn loaded(&mut self, key: Key) {
        self.in_flight.retain(|(asked, _)| *asked != key);
    }

    /// Chooses what to prefetch after the request that was just observed.
    pub fn choose(&mut self, request: &Request, cache: &impl Contents) -> Option<Key> {
        self.in_flight
            .retain(|(_, asked)| request.time.seconds_since(*asked) < IN_FLIGHT);
        let session = self.sessions.get(request.client)?;
        let context: [Option<&Object>; STEPS] =
            std::array::from_fn(|back| self.objects.known.get(*session.trail.get(back)?));
        let candidates = self.candidates(request.key, &context, cache);
        if candidates.is_empty() {
            return None;
        }

        let mut rows = Vec::with_capacity((candidates.len() + 1) * WIDTH);
        rows.extend([0.0; FEATURES.len()]);
        rows.extend(session.steps.as_flattened());
        for &(key, object) in &candidates {
            let chances = context.map(|earlier| earlier.map_or([0.0; 2], |it| it.chances(key)));
            let capacity = self.capacity as f32;
            rows.extend([
                1.0,
                chances[0][0],
                chances[0][1],
                chances[1][1],
                chances[2][1].max(chances[3][1]),
                (self.objects.popularity(object) * 1000.0).ln_1p() / 2.0,
                ((self.objects.requests - object.requested) as f32).ln_1p() / 5.0,
                f32::from(session.trail.contains(&key)),
                latency(object.size),
                (object.size as f32 / capacity).sqrt() * 2.0,
                1.0 - cache.used_bytes() as f32 / capacity,
            ]);
            rows.extend(session.steps.as_flattened());
        }

        let keys: Vec<Key> = candidates.iter().map(|(key, _)| *key).collect();
        let key = *keys.get(self.agent.choose(&rows)?.checked_sub(1)?)?;
        self.in_flight.truncate(TRAIL - 1);
        self.in_flight.push_front((key, request.time));
        Some(key)
    }

    /// The likeliest successors of the client's last requests and the most popular objects, of
    /// those that are not cached.
    fn candidates(
        &self,
        current: Key,
        context: &[Option<&Object>],
        cache: &impl Contents,
    ) -> Vec<(Key, &Object)> {
        let mut successors: Vec<(f32, Key)> = Vec::new();
        for (back, earlier) in context.iter().flatten().enumerate() {
            let scale = (f32::from(earlier.visits) + 1.0) * (back + 1) as f32;
            let weighed = earlier
                .successors
                .iter()
                .map(|it| (f32::from(it.soon) / scale, it.key));
            successors.extend(weighed.filter(|(chance, _)| *chance >= MIN_CHANCE));
        }
        successors.sort_by(|a, b| b.0.total_cmp(&a.0));

        let mut found: Vec<(Key, &Object)> = Vec::new();
        let mut take = |keys: &mut dyn Iterator<Item = Key>, count: usize| {
            let limit = found.len() + count;
            while found.len() < limit
                && let Some(key) = keys.next()
            {
                if key != current
                    && !cache.holds(key)
                    && found.iter().all(|(taken, _)| *taken != key)
                    && self.in_flight.iter().all(|(asked, _)| *asked != key)
                    && let Some(object) = self.objects.known.get(key)
                    && object.size <= self.capacity / 2
                {
                    found.push((key, object));
                }
            }
        };
        take(
            &mut successors.iter().map(|(_, key)| *key),
            SUCCESSOR_CANDIDATES,
        );
        take(&mut self.objects.popular(), POPULAR_CANDIDATES);
        found
    }
}
