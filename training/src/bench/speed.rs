//! What inference and the policy core cost on one core.

use super::{cells::Site, heading, median};
use crate::{
    job::Job,
    learn::{self, Options, Preset, Workload},
    log::Span,
    text,
};
use anyhow::Result;
use rlcache_core::{
    model::Model,
    policy::{
        AdmissionName, Cache, Event, Key, Objective, PolicyName, ROUND, Request, Settings, Time,
        features::Extractor, history::History,
    },
};
use std::{hint::black_box, time::Instant};

const RUNS: usize = 3;
const EVENTS: usize = 30_000;
const HIT_DENSITY: AdmissionName = AdmissionName::Learned(PolicyName::HitDensity);
const POLICIES: [AdmissionName; 3] = [AdmissionName::All, AdmissionName::DEFAULT, HIT_DENSITY];

pub fn run(sites: &[Site]) -> Result<()> {
    inference(sites[0].first_half())?;
    saturation()?;
    swaps()?;
    hit_density(sites)
}

/// The median of a few runs, in microseconds for each of the things that `work` counts.
fn time(mut work: impl FnMut() -> Result<usize>) -> Result<f64> {
    let runs = (0..RUNS).map(|_| {
        let start = Instant::now();
        let count = work()?;
        Ok(start.elapsed().as_secs_f64() * 1e6 / count.max(1) as f64)
    });
    Ok(median(runs.collect::<Result<_>>()?))
}

fn inference(span: Span) -> Result<()> {
    heading(
        "Inference with features, µs a row",
        &["Model", "Batch of 1", "64", "1,024"],
    )?;
    let workload = Workload::new(span, span.unique_bytes() / 100, 0);
    // Training does not change what a network costs to run.
    let paper = Options {
        network: Preset::Paper,
        steps: Some(1),
        iterations: Some(0),
        force: true,
        ..Options::default()
    };
    let job = Job {
        policy: PolicyName::RlCache,
        capacity: workload.settings.capacity,
        objective: Objective::Objects,
        seed: 0,
        progress: false,
    };
    let paper = learn::train(span, &paper, job)?.model;
    let models = [
        ("rl-cache", Model::builtin(PolicyName::RlCache)?),
        ("hit-density", Model::builtin(PolicyName::HitDensity)?),
        ("The paper's network", Model::from_bytes(&paper)?),
    ];
    let requests: Vec<Request> = span.requests().take(8192).collect();
    let extractor = Extractor::new(&workload.settings);
    for (name, mut model) in models {
        let mut row = format!("| {name} |");
        for batch in [1, 64, 1024] {
            let cost = time(|| {
                let (mut history, mut rows) = (History::new(&workload.settings), Vec::new());
                for requests in requests.chunks(batch) {
                    rows.clear();
                    requests
                        .iter()
                        .for_each(|request| rows.extend(extractor.row(&history.observe(request))));
                    black_box(model.run(&rows)?);
                }
                Ok(requests.len())
            })?;
            row += &format!(" {cost:.2} |");
        }
        text::print(row)?;
    }
    Ok(())
}

fn cache(admission: AdmissionName, capacity: u64) -> Result<Cache> {
    Cache::new(&Settings {
        admission: Some(admission),
        ..Settings::new(capacity)
    })
}

fn feed(cache: &mut Cache, events: &[Event], batch: usize) {
    let mut decisions = Vec::new();
    for events in events.chunks(batch) {
        decisions.clear();
        cache.process(events, &mut decisions);
    }
}

/// A saturated policy thread finds a long queue, so it works in full batches.
fn saturation() -> Result<()> {
    const SIZE: u64 = 1024;
    heading(
        "Policy core, millions of events a second",
        &[
            "Policy",
            "Hits, 1,000 objects",
            "Hits, 1,000,000 objects",
            "Misses in a full cache",
            "Misses one at a time",
        ],
    )?;
    let request = |object: u64| Request {
        key: Key::of(&object.to_le_bytes()),
        size: SIZE,
        time: Time(object),
        ..Request::default()
    };
    let offers = |objects: std::ops::Range<u64>| {
        objects
            .map(|object| Event::Offer(request(object)))
            .collect::<Vec<_>>()
    };
    let mut rng = fastrand::Rng::with_seed(0);
    for policy in POLICIES {
        let mut row = format!("| {policy} |");
        for objects in [1000, 1_000_000] {
            let mut cache = cache(policy, 2 * objects * SIZE)?;
            feed(&mut cache, &offers(0..objects), 1024);
            let hits: Vec<Event> = (0..10 * EVENTS)
                .map(|_| Event::Seen(request(rng.u64(..objects))))
                .collect();
            let cost = time(|| {
                feed(&mut cache, &hits, 1024);
                Ok(hits.len())
            })?;
            row += &format!(" {:.2} |", 1.0 / cost);
        }
        for batch in [1024, 1] {
            let mut cache = cache(policy, 10_000 * SIZE)?;
            let misses = offers(0..((RUNS + 1) * EVENTS) as u64);
            let mut runs = misses.chunks(EVENTS);
            feed(&mut cache, runs.next().unwrap_or_default(), 1024);
            let cost = time(|| {
                feed(&mut cache, runs.next().unwrap_or_default(), batch);
                Ok(EVENTS)
            })?;
            row += &format!(" {:.2} |", 1.0 / cost);
        }
        text::print(row)?;
    }
    Ok(())
}

/// The longest that the core keeps events waiting while a large cache changes its eviction order.
fn swaps() -> Result<()> {
    const OBJECTS: u64 = 3_000_000;
    heading(
        "A change of model with 3 million objects cached",
        &[
            "To",
            "The change, ms",
            "Longest round after it, ms",
            "Mean round, ms",
        ],
    )?;
    let offer = |object: u64| {
        Event::Offer(Request {
            key: Key::of(&object.to_le_bytes()),
            size: 1000 + object % 64_000,
            ..Request::default()
        })
    };
    let mut cache = Cache::new(&Settings::new(OBJECTS * 32_000))?;
    feed(
        &mut cache,
        &(0..OBJECTS).map(offer).collect::<Vec<_>>(),
        1024,
    );
    let mut rng = fastrand::Rng::with_seed(0);
    let milliseconds = |start: Instant| start.elapsed().as_secs_f64() * 1e3;
    for policy in [
        PolicyName::HitDensity,
        PolicyName::HitDensity,
        PolicyName::RlCache,
    ] {
        let (model, start) = (Model::builtin(policy)?, Instant::now());
        cache.install(model)?;
        let change = milliseconds(start);
        let rounds = (0..OBJECTS as usize / ROUND * 9 / 8).map(|_| {
            let events = [(); ROUND].map(|()| offer(rng.u64(..OBJECTS)));
            let start = Instant::now();
            feed(&mut cache, &events, ROUND);
            milliseconds(start)
        });
        let rounds: Vec<f64> = rounds.collect();
        let longest = rounds.iter().copied().fold(0.0, f64::max);
        let mean = rounds.iter().sum::<f64>() / rounds.len() as f64;
        text::print(format!(
            "| {policy} | {change:.0} | {longest:.0} | {mean:.2} |"
        ))?;
    }
    Ok(())
}

/// All of the policy's time is charged to the misses, the work for hits included.
fn hit_density(sites: &[Site]) -> Result<()> {
    heading(
        "hit-density's cost",
        &[
            "Trace",
            "Cache",
            "µs a miss, in batches",
            "µs a miss, one at a time",
            "Bytes a tracked object",
        ],
    )?;
    for cell in sites.iter().flat_map(Site::cells) {
        let events: Vec<Event> = cell.site.span().requests().map(Event::Offer).collect();
        let (warmup, scored) = events.split_at(cell.warmup());
        let (batched, single) =
            scored[..scored.len().min(2 * EVENTS)].split_at(scored.len().min(2 * EVENTS) / 2);
        let mut cache = cache(HIT_DENSITY, cell.capacity)?;
        feed(&mut cache, warmup, 1024);
        let mut row = format!("| {} |", cell.label());
        for (events, batch) in [(batched, 1024), (single, 1)] {
            let (before, start) = (cache.stats().live, Instant::now());
            feed(&mut cache, events, batch);
            let (elapsed, after) = (start.elapsed(), cache.stats().live);
            let miss_ratio =
                1.0 - (after.hits - before.hits) as f64 / (after.requests - before.requests) as f64;
            row += &format!(
                " {:.1} |",
                elapsed.as_secs_f64() * 1e6 / (events.len() as f64 * miss_ratio)
            );
        }
        let stats = cache.stats();
        row += &format!(" {} |", stats.policy_bytes / stats.tracked_objects.max(1));
        text::print(row)?;
    }
    Ok(())
}
