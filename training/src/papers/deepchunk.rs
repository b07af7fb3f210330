//! Trains `deepchunk` on the paper's reward, computed from its stall model.

use anyhow::{Result, bail};
use rlcache_core::policy::learned::deepchunk::{
    CHUNK_SIZES, DeepChunk, FEATURES, Rates, Setup, chunks, is_video,
};
use rlcache_core::policy::{Key, Request};
use rlcache_core::size;
use rustc_hash::FxHashMap;

use super::Dataset;
use super::bare_cache;
use super::dqn::{Learner, Network, Plan, Shape};

pub const DECISIONS: u64 = 20_000;
const DISCOUNT: f32 = 0.5;
/// How many of the viewings that follow a decision judge it.
const LOOKAHEAD: usize = 500;
/// The paper's chunk size.
const USUAL_CHUNK: u64 = 1 << 20;

/// The largest chunk size, up to the paper's, at which a quarter of the traffic is in videos that
/// the cache could hold several chunks of.
pub fn chunk_size_for(requests: &[Request], capacity: u64) -> u64 {
    let bytes = |chunk| -> f64 {
        let videos = requests
            .iter()
            .filter(|request| is_video(request.size, chunk));
        videos.map(|request| request.size as f64).sum()
    };
    let all: f64 = requests.iter().map(|request| request.size as f64).sum();
    let mut chunk = USUAL_CHUNK;
    while chunk > *CHUNK_SIZES.start() && (bytes(chunk) < all / 4.0 || capacity / chunk < 16) {
        chunk /= 2;
    }
    chunk
}

/// `rates` gives the speeds at which the request with each index is viewed.
pub fn train(
    dataset: Dataset,
    setup: Setup,
    rates: impl Fn(usize) -> Rates,
) -> Result<(Network, Vec<f64>)> {
    let viewings = Viewings::new(dataset.requests, setup.chunk_size);
    if viewings.total == 0 {
        bail!(
            "deepchunk caches objects of more than two chunks ({} each), and the log has none; \
             use a log of video traffic or a smaller --chunk-size",
            size::format(setup.chunk_size)
        );
    }
    let learner = Learner::new(Plan {
        shape: Shape::plain(FEATURES.len()),
        discount: DISCOUNT,
        decisions: dataset.decisions,
        horizon: 1,
        seed: dataset.seed,
    })?;
    let mut cache = bare_cache(
        DeepChunk::new(learner, setup, dataset.capacity),
        dataset.capacity,
    );
    let mut viewed = 0;
    for (index, request) in dataset.passes().enumerate() {
        if cache.order.agent.is_done() {
            break;
        }
        if !is_video(request.size, setup.chunk_size) {
            cache.serve(request);
            continue;
        }
        viewed += 1;
        cache.order.setup.rates = rates(index % dataset.requests.len());
        let earlier = cache.order.agent.last();
        // Chunks that can never be cached need not be played.
        let playable = (dataset.capacity / setup.chunk_size) as usize;
        for chunk in chunks(*request, setup.chunk_size).take(playable) {
            cache.serve(&chunk);
        }
        // The paper's reward for the next viewing mostly reflects which video that happens to be.
        // The change that the action makes to it, over many viewings, has the same optimum.
        let policy = &mut cache.order;
        if let Some((step, action)) = policy.agent.last().filter(|last| Some(*last) != earlier) {
            let changes = policy.changes(action).iter();
            let gain: f64 = changes
                .map(|it| it.reward * viewings.share(it.video, viewed))
                .sum();
            let reward = (gain / policy.reward_unit()).clamp(-10.0, 10.0);
            policy.agent.credit(step, reward as f32);
        }
    }
    cache.order.agent.finish()
}

/// Where each video comes among the viewings of the log.
struct Viewings {
    positions: FxHashMap<Key, Vec<usize>>,
    total: usize,
}

impl Viewings {
    fn new(requests: &[Request], chunk_size: u64) -> Self {
        let mut positions: FxHashMap<Key, Vec<usize>> = FxHashMap::default();
        let mut total = 0;
        for request in requests
            .iter()
            .filter(|request| is_video(request.size, chunk_size))
        {
            positions.entry(request.key).or_default().push(total);
            total += 1;
        }
        Self { positions, total }
    }

    /// A video's share of the viewings that come after `viewed` of them, around the log's end.
    fn share(&self, video: Key, viewed: usize) -> f64 {
        let positions = self.positions.get(&video).map_or(&[][..], Vec::as_slice);
        let before = |end: usize| {
            end / self.total * positions.len()
                + positions.partition_point(|&it| it < end % self.total)
        };
        let window = LOOKAHEAD.min(self.total.div_ceil(2));
        (before(viewed + window) - before(viewed)) as f64 / window as f64
    }
}
