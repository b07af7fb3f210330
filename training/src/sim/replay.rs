//! Drives the proxy's policy engine with the requests of a trace.

use anyhow::Result;
use rlcache_core::{
    model::Model,
    policy::{Decision, Engine, Event, Purpose, Settings},
};
use rustc_hash::FxHashMap;

use super::{
    player::Player,
    score::{Score, Scorer},
};
use crate::log::Span;

/// Decisions do not depend on the size of a batch. Larger ones only make inference cheaper.
const BATCH: usize = 1024;

/// The settings that replay `span` as a real cache of `capacity` bytes would serve the whole log.
pub fn settings(span: Span, capacity: u64) -> Settings {
    let sample = span.sample();
    Settings {
        sample: sample.rate,
        overhead_allowance: sample.scale(Settings::for_memory(capacity).overhead_allowance),
        purpose: Purpose::Replay,
        ..Settings::new(sample.scale(capacity).max(1))
    }
}

/// Scores all but the first `warmup` requests. `models` are the contents of ONNX files.
pub fn replay(span: Span, settings: &Settings, models: &[&[u8]], warmup: usize) -> Result<Score> {
    Ok(drive(&mut engine(settings, models)?, span, warmup))
}

pub fn engine(settings: &Settings, models: &[&[u8]]) -> Result<Engine> {
    let mut engine = Engine::new(settings)?;
    for model in models {
        engine.install(Model::from_bytes(model)?)?;
    }
    Ok(engine)
}

pub fn drive(engine: &mut Engine, span: Span, warmup: usize) -> Score {
    let mut scorer = Scorer::new(span, warmup);
    if engine.is_plain() {
        in_batches(engine, span, &mut scorer);
    } else {
        one_by_one(engine, span, warmup, &mut scorer);
    }
    scorer.score
}

fn in_batches(engine: &mut Engine, span: Span, scorer: &mut Scorer) {
    let mut offers = span.requests().map(Event::Offer);
    let (mut events, mut decisions) = (Vec::new(), Vec::new());
    while offers.len() > 0 {
        events.clear();
        events.extend(offers.by_ref().take(BATCH));
        engine.process(&events, &mut decisions);
        for decision in decisions.drain(..) {
            match decision {
                Decision::Hit(_) => scorer.hit(),
                Decision::Admit(_) | Decision::Reject(..) => scorer.miss(),
                Decision::Evict(_) | Decision::Prefetch(_) => {}
            }
        }
    }
}

/// A prefetch has to arrive before the next request, and a video is served slice by slice.
fn one_by_one(engine: &mut Engine, span: Span, warmup: usize, scorer: &mut Scorer) {
    let (mut player, mut decisions) = (Player::default(), Vec::new());
    let mut warmup_prefetches = engine.prefetch_counts();
    let mut admitted_at = FxHashMap::default();
    for (index, (request, row)) in span.requests().zip(span.rows()).enumerate() {
        decisions.clear();
        let served = player.serve(engine, &request, &mut decisions);
        for decision in &decisions {
            match *decision {
                Decision::Admit(key) => admitted_at.insert(key, request.time),
                Decision::Evict(key) => admitted_at.remove(&key),
                _ => None,
            };
        }
        if let Some(time) = admitted_at.remove(&request.key) {
            scorer.fetched(row, time);
        }
        scorer.count(served.hit, served.cached_bytes);
        if index < warmup {
            warmup_prefetches = engine.prefetch_counts();
        }
    }
    scorer.score.prefetches = engine.prefetch_counts() - warmup_prefetches;
    scorer.score.origin_bytes += scorer.score.prefetches.sent_bytes;
}
