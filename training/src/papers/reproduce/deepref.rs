//! DeePref's test and transfer runs (its tables 1 and 2), and its gain in an ordinary cache.

use std::cmp::Reverse;

use anyhow::{Result, ensure};
use rayon::prelude::*;
use rlcache_core::policy::eviction::Baseline;
use rlcache_core::policy::learned::deepref::DeePref;
use rlcache_core::policy::{AdmissionName, Key, Objective, PolicyName, Request};
use rlcache_core::size;
use rustc_hash::{FxHashMap, FxHashSet};

use super::edge::{Belady, EPISODE, Edge, Popular, Prefetch, TopK};
use super::{Cell, Experiment, Options, Table, agent};
use crate::log::Span;
use crate::papers::Dataset;
use crate::papers::deepref::{self, Architecture, Stage};

/// The paper's capacities in items, each with the price of a prefetch. In the smallest node top-k
/// wastes almost nothing, so to match its coverage only near-certain prefetches may pay.
const NODES: [(u64, f32); 3] = [(10, 4.2), (50, 2.0), (100, 2.0)];
const ARCHITECTURES: [(&str, Architecture); 2] = [
    ("deepref DQN", Architecture::Dqn),
    ("deepref DRQN", Architecture::Drqn),
];
const DAY: f64 = 86_400.0;
/// The paper's data set has this many requests. Of a longer log the first are used.
const MAX_REQUESTS: usize = 100_000;

pub fn run(log: Span, seed: u64) -> Result<Vec<Table>> {
    let log = log.slice(0..log.len().min(MAX_REQUESTS));
    ensure!(
        log.len() >= 10 * EPISODE,
        "the log has {} usable requests, and this experiment needs {}",
        log.len(),
        10 * EPISODE
    );
    let requests: Vec<Request> = log.requests().collect();
    let (earlier, later) = requests.split_at(requests.len() / 2);
    let mut tables = on_edge(
        "Test on the second half",
        earlier,
        Past::Shared,
        later,
        seed,
    )?;

    let (first, others) = split_by_client(&requests);
    if first.len().min(others.len()) >= EPISODE {
        tables.extend(on_edge(
            "Transfer to the other clients",
            &first,
            Past::Elsewhere,
            &others,
            seed,
        )?);
    } else {
        eprintln!("There is no transfer run, because the log has too few clients.");
    }
    tables.push(in_cache(log, seed)?);
    Ok(tables)
}

/// The requests of the first half of the clients to appear, and those of the others.
fn split_by_client(requests: &[Request]) -> (Vec<Request>, Vec<Request>) {
    let mut seen = FxHashSet::default();
    let mut clients: Vec<u32> = requests.iter().map(|request| request.client).collect();
    clients.retain(|client| seen.insert(*client));
    let first: FxHashSet<u32> = clients[..clients.len() / 2].iter().copied().collect();
    requests
        .iter()
        .partition(|request| first.contains(&request.client))
}

/// Whether the node that is scored has itself seen the training requests.
#[derive(Clone, Copy)]
enum Past {
    Shared,
    Elsewhere,
}

fn on_edge(
    name: &str,
    training: &[Request],
    past: Past,
    scored: &[Request],
    seed: u64,
) -> Result<Vec<Table>> {
    let mut items: FxHashMap<Key, (u64, u64)> = FxHashMap::default();
    for request in training {
        let (count, size) = items.entry(request.key).or_default();
        (*count, *size) = (*count + 1, request.size);
    }
    let ranked = |measure: fn((u64, u64)) -> u64| {
        let mut keys: Vec<Key> = items.keys().copied().collect();
        keys.sort_by_key(|key| (Reverse(measure(items[key])), *key));
        keys
    };
    let (by_popularity, by_size) = (ranked(|item| item.0), ranked(|item| item.1));

    // The node's capacity is a number of items.
    let as_items = |requests: &[Request]| -> Vec<Request> {
        requests
            .iter()
            .map(|request| Request {
                size: 1,
                ..*request
            })
            .collect()
    };
    let (training, scored) = (as_items(training), as_items(scored));
    let history = match past {
        Past::Shared => &training[..],
        Past::Elsewhere => &[],
    };

    let table = |&(capacity, price): &(u64, f32)| {
        let dataset = Dataset {
            requests: &training,
            capacity,
            objective: Objective::Objects,
            decisions: deepref::DECISIONS,
            seed,
        };
        let mut policies: Vec<(&str, Box<dyn Prefetch>)> = vec![
            ("Belady prefetch", Box::new(Belady::default())),
            ("Top-k popularity", Box::new(TopK(&by_popularity))),
            ("Top-k size", Box::new(TopK(&by_size))),
            ("Popularity recent", Box::new(Popular::new(DAY))),
            ("Popularity all", Box::new(Popular::new(f64::INFINITY))),
        ];
        for (name, architecture) in ARCHITECTURES {
            let stage = Stage::Edge { episode: EPISODE };
            let (network, _) = deepref::train(dataset, architecture, stage, price)?;
            policies.push((
                name,
                Box::new(DeePref::new(
                    agent(&network, PolicyName::Deepref)?,
                    capacity,
                )),
            ));
        }
        let columns = [
            "Policy",
            "Accuracy",
            "Coverage",
            "Aggressiveness",
            "Timeliness",
        ];
        let mut table = Table::new(format!("{name}, with room for {capacity} items"), &columns);
        for (name, mut policy) in policies {
            let values = Edge::run(capacity as usize, history, &scored, policy.as_mut()).values();
            table.push(
                name,
                values
                    .into_iter()
                    .zip([3, 3, 2, 1])
                    .map(|(it, decimals)| Cell::Number(it, decimals)),
            );
        }
        Ok(table)
    };
    NODES.par_iter().map(table).collect()
}

/// The policy as the proxy runs it: misses are cached too, and the capacity is in bytes.
fn in_cache(log: Span, seed: u64) -> Result<Table> {
    let experiment = Experiment {
        log,
        capacity: log.unique_bytes() / 100,
        seed,
    };
    let learned = ARCHITECTURES.par_iter().map(|&(name, q_network)| {
        let options = Options {
            q_network,
            ..Options::default()
        };
        let model = experiment.train(PolicyName::Deepref, Objective::Objects, &options)?;
        Ok((name, experiment.with_model(&model)?, model))
    });
    let mut results = vec![("LRU", experiment.baseline(Baseline::Lru)?)];
    let mut recurrent = Vec::new();
    for (name, score, model) in learned.collect::<Result<Vec<_>>>()? {
        results.push((name, score));
        recurrent = model;
    }
    results.push((
        "rl-cache",
        experiment.replay(AdmissionName::DEFAULT, None, &[])?,
    ));
    results.push((
        "rl-cache and DRQN",
        experiment.replay(AdmissionName::DEFAULT, None, &[&recurrent])?,
    ));
    let title = format!(
        "In a cache of {}, 1% of the unique bytes",
        size::format(log.sample().unscale(experiment.capacity))
    );
    Ok(Experiment::prefetch_table(title, &results))
}
