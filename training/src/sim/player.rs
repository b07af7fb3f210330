//! Plays the proxy's part in a replay with prefetching or chunks: it keeps the engine's clock,
//! slices videos, and fetches what the engine asks for, at once and without a budget.

use rlcache_core::policy::learned::deepchunk::{chunks, is_video};
use rlcache_core::policy::{Decision, Engine, Event, Key, Request, Time};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Debug, Default)]
pub struct Served {
    /// Whether all of the object came from the cache.
    pub hit: bool,
    pub cached_bytes: u64,
}

#[derive(Default)]
pub struct Player {
    /// The last request for each object. Like the proxy, a replay can prefetch no other.
    known: FxHashMap<Key, Request>,
}

impl Player {
    /// Serves one request, and appends every decision that the engine made on the way.
    pub fn serve(
        &mut self,
        engine: &mut Engine,
        request: &Request,
        decisions: &mut Vec<Decision>,
    ) -> Served {
        loop {
            let start = decisions.len();
            engine.tick(request.time, decisions);
            if decisions.len() == start {
                break;
            }
            self.fetch(engine, request.time, decisions, start);
        }
        let start = decisions.len();
        let chunk_size = engine
            .chunk_size()
            .filter(|size| is_video(request.size, *size));
        let mut served = Served {
            hit: true,
            cached_bytes: 0,
        };
        let mut offer = |request: Request| {
            let start = decisions.len();
            engine.process(&[Event::Offer(request)], decisions);
            match decisions[start..].contains(&Decision::Hit(request.key)) {
                true => served.cached_bytes += request.size,
                false => served.hit = false,
            }
        };
        match chunk_size {
            Some(chunk_size) => {
                // Like a new validator in the proxy, a new size makes the old chunks useless.
                let key = Key::of(&[request.key.0, request.size].map(u64::to_le_bytes).concat());
                chunks(Request { key, ..*request }, chunk_size).for_each(offer);
            }
            None => {
                offer(*request);
                self.known.insert(request.key, *request);
            }
        }
        self.fetch(engine, request.time, decisions, start);
        served
    }

    /// Answers the prefetches among the decisions from `start` on.
    fn fetch(&self, engine: &mut Engine, time: Time, decisions: &mut Vec<Decision>, start: usize) {
        for index in start..decisions.len() {
            if let Decision::Prefetch(key) = decisions[index]
                && let Some(&last) = self.known.get(&key)
            {
                let loaded = Request {
                    client: 0,
                    time,
                    ..last
                };
                engine.process(&[Event::Loaded(loaded)], decisions);
            }
        }
    }
}
