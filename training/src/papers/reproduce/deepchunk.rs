//! DeepChunk's evaluation (section VII): five videos and room for 80 chunks, over WiFi and 4G.

use std::path::Path;

use anyhow::Result;
use rayon::prelude::*;
use rlcache_core::policy::eviction::Lru;
use rlcache_core::policy::learned::agent::Choose;
use rlcache_core::policy::learned::deepchunk::{DeepChunk, Playback, Rates, Setup, chunks};
use rlcache_core::policy::{Access, Key, Objective, PolicyName, Request};

use super::bandwidth::Link;
use super::{Cell, Table, Zipf, agent};
use crate::papers::bare_cache;
use crate::papers::{Dataset, deepchunk};

const CHUNK: u64 = 1 << 20;
const CAPACITY: u64 = 80 * CHUNK;
const ORIGIN_RATE: f64 = 1.5;
/// The mean speed to the viewer, in chunks a second.
const NETWORKS: [(&str, f64); 2] = [("WiFi", 15.0), ("4G", 2.6)];
/// Each video's chunks and play rate, the most popular first. The paper says only that larger
/// ones are more popular and that rates are 1 or 3.
const VIDEOS: [(u32, f64); 5] = [(70, 3.0), (55, 1.0), (40, 3.0), (30, 1.0), (20, 3.0)];
const TRAINING_VIEWINGS: usize = 20_000;
const WARM_UP: usize = 1000;
const SCORED_VIEWINGS: usize = 10_000;

struct Viewing {
    request: Request,
    count: u32,
    /// The rates as they look when it starts.
    rates: Rates,
    start: f64,
}

struct Audience<'a> {
    viewings: Vec<Viewing>,
    link: &'a Link,
    mean_rate: f64,
}

pub fn run(bandwidth: Option<&Path>, seed: u64) -> Result<Vec<Table>> {
    let (links, kind) = match bandwidth {
        Some(path) => (Link::read(path)?, "measured bandwidth scaled to"),
        None => ([Link::steady(), Link::steady()], "a steady"),
    };
    let table = |&(name, mean_rate): &(&str, f64)| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let training = Audience::new(TRAINING_VIEWINGS, &links[0], mean_rate, &mut rng);
        let scored = Audience::new(WARM_UP + SCORED_VIEWINGS, &links[1], mean_rate, &mut rng);
        let results = [
            ("No cache", scored.watch(|_| 0)),
            ("LRU", scored.watch(k_lru(0))),
            ("kLRU-1", scored.watch(k_lru(1))),
            ("kLRU-2", scored.watch(k_lru(2))),
            ("gLRU", scored.watch(by_chunks(OneMore, scored.setup()))),
            (
                "deepchunk",
                scored.watch(by_chunks(training.teach(seed)?, scored.setup())),
            ),
        ];
        let title =
            format!("{name}, with {kind} {mean_rate} MiB/s: means of {SCORED_VIEWINGS} viewings");
        let mut table = Table::new(
            title,
            &["Policy", "Reward", "Chunk hits %", "Stall s", "Download s"],
        );
        for (name, mean) in results {
            let [reward, stall, download] =
                [mean.reward(), mean.stall, mean.download].map(|it| Cell::Number(it, 2));
            table.push(
                name,
                [reward, Cell::percent(mean.chunk_hit_ratio), stall, download],
            );
        }
        Ok(table)
    };
    NETWORKS.par_iter().map(table).collect()
}

impl<'a> Audience<'a> {
    fn new(viewings: usize, link: &'a Link, mean_rate: f64, rng: &mut fastrand::Rng) -> Self {
        let zipf = Zipf::new(VIDEOS.len(), 1.0);
        let viewing = |_| {
            let (video, start) = (zipf.draw(rng), link.random_start(rng));
            let (count, play) = VIDEOS[video];
            Viewing {
                request: Request {
                    key: Key(video as u64),
                    size: u64::from(count) * CHUNK,
                    ..Request::default()
                },
                count,
                rates: Rates {
                    origin: ORIGIN_RATE,
                    client: mean_rate * link.recent(start),
                    play,
                },
                start,
            }
        };
        Self {
            viewings: (0..viewings).map(viewing).collect(),
            link,
            mean_rate,
        }
    }

    fn setup(&self) -> Setup {
        Setup {
            chunk_size: CHUNK,
            rates: self.viewings[0].rates,
        }
    }

    fn teach(&self, seed: u64) -> Result<impl Choose + Send + use<>> {
        let requests: Vec<Request> = self
            .viewings
            .iter()
            .map(|viewing| viewing.request)
            .collect();
        let dataset = Dataset {
            requests: &requests,
            capacity: CAPACITY,
            objective: Objective::Objects,
            decisions: deepchunk::DECISIONS,
            seed,
        };
        let (network, _) =
            deepchunk::train(dataset, self.setup(), |index| self.viewings[index].rates)?;
        agent(&network, PolicyName::Deepchunk)
    }

    /// The mean playback after the warm-up. `serve` gives the chunks that a viewing finds cached.
    fn watch(&self, mut serve: impl FnMut(&Viewing) -> u32) -> Playback {
        let mut mean = Playback::default();
        for (index, viewing) in self.viewings.iter().enumerate() {
            let send = |elapsed| {
                self.link
                    .stretch(viewing.start + elapsed, self.mean_rate.recip())
            };
            let playback = Playback::simulate(serve(viewing), viewing.count, viewing.rates, send);
            if index >= WARM_UP {
                mean.chunk_hit_ratio += playback.chunk_hit_ratio / SCORED_VIEWINGS as f64;
                mean.stall += playback.stall / SCORED_VIEWINGS as f64;
                mean.download += playback.download / SCORED_VIEWINGS as f64;
            }
        }
        mean
    }
}

/// LRU of whole videos, which admits one only on a hit in the last of a chain of virtual caches.
fn k_lru(virtual_caches: usize) -> impl FnMut(&Viewing) -> u32 {
    let mut chain: Vec<_> = (0..=virtual_caches)
        .map(|_| bare_cache(Lru::default(), CAPACITY))
        .collect();
    move |viewing| {
        let hit = chain
            .iter_mut()
            .fold(true, |hit_ahead, cache| match hit_ahead {
                true => cache.serve(&viewing.request).was_cached(),
                false => cache.look_up(Access::of(&viewing.request)).was_cached(),
            });
        if hit { viewing.count } else { 0 }
    }
}

fn by_chunks(agent: impl Choose + Send + 'static, setup: Setup) -> impl FnMut(&Viewing) -> u32 {
    let mut cache = bare_cache(DeepChunk::new(agent, setup, CAPACITY), CAPACITY);
    move |viewing| {
        cache.order.setup.rates = viewing.rates;
        chunks(viewing.request, CHUNK)
            .map(|chunk| u32::from(cache.serve(&chunk).was_cached()))
            .sum()
    }
}

/// gLRU: each viewing adds one chunk.
struct OneMore;

impl Choose for OneMore {
    fn choose(&mut self, _: &[f32]) -> Option<usize> {
        Some(rlcache_core::policy::learned::deepchunk::ONE_CHUNK)
    }
}
