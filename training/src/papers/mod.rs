//! Training for the policies of the DRLCache, DeepChunk, DeePref and TQC papers, and reruns of
//! those papers' experiments.

mod deepchunk;
mod deepref;
mod dqn;
mod drlcache;
mod options;
mod reproduce;
mod tqc;

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use rlcache_core::model::graph::{Graph, INPUT};
use rlcache_core::policy::learned::agent::SETUP_KEY;
use rlcache_core::policy::learned::deepchunk::{self as chunking, Rates};
use rlcache_core::policy::learned::tqc::{self as schedule, Calendar, MIN_SLOT_SECONDS};
use rlcache_core::policy::prefetch::is_prefetchable;
use rlcache_core::policy::{Objective, PolicyName, Request};
use rlcache_core::policy::{eviction::Eviction, tier::Tier};
use rlcache_core::size;

use crate::job::{Job, TRAINING_SHARE, Trained};
use crate::log::Span;
pub use options::Options;
pub use reproduce::{Reproduce, reproduce};

/// A Q-network trains on at most this many requests, the latest.
const MAX_REQUESTS: usize = 500_000;
/// Training ends after this many requests even if they called for too few decisions.
const MAX_PLAYED: usize = 3_000_000;

/// What a Q-network learns from.
#[derive(Clone, Copy)]
struct Dataset<'a> {
    requests: &'a [Request],
    capacity: u64,
    objective: Objective,
    decisions: u64,
    seed: u64,
}

impl Dataset<'_> {
    /// The requests, over and over.
    fn passes(&self) -> impl Iterator<Item = &Request> {
        self.requests.iter().cycle().take(MAX_PLAYED)
    }
}

/// A cache with no admission policy and no guard, in which only bodies take space.
fn bare_cache<E: Eviction>(order: E, capacity: u64) -> Tier<E> {
    Tier::new(order, capacity, u64::MAX)
}

/// Trains on the first part of a log.
pub fn train(log: Span, options: &Options, job: Job) -> Result<Trained> {
    train_on_all(log.split(TRAINING_SHARE).0, options, job)
}

fn train_on_all(log: Span, options: &Options, job: Job) -> Result<Trained> {
    ensure!(!log.is_empty(), "the log is too short to train on");
    let mut facts = BTreeMap::from([
        ("objective".into(), job.objective.to_string()),
        (
            "cache_bytes".into(),
            log.sample().unscale(job.capacity).to_string(),
        ),
        ("requests".into(), log.len().to_string()),
        ("seed".into(), job.seed.to_string()),
    ]);
    let learned = match job.policy {
        PolicyName::Tqc => q_table(log, options)?,
        _ => q_network(log, options, job)?,
    };
    facts.extend(learned.setup.map(|setup| (SETUP_KEY.into(), setup)));
    Ok(Trained {
        model: learned.graph.encode(job.policy, &facts),
        trained_on: log.len(),
        curve: learned.curve,
        judged_at: job.capacity,
        stages: Vec::new(),
        notes: learned.note.into_iter().collect(),
    })
}

struct Learned {
    graph: Graph,
    /// The policy's parameters, as JSON.
    setup: Option<String>,
    curve: Vec<f64>,
    note: Option<String>,
}

fn q_network(log: Span, options: &Options, job: Job) -> Result<Learned> {
    let recent = log.slice(log.len().saturating_sub(MAX_REQUESTS)..log.len());
    let requests: Vec<Request> = recent.requests().collect();
    // A cache that never fills makes no decisions. The features are relative to the cache's size,
    // so what is learned in a smaller one carries over.
    let capacity = job.capacity.min(recent.unique_bytes() / 10 * 9).max(1);
    let dataset = |decisions| Dataset {
        requests: &requests,
        capacity,
        objective: job.objective,
        decisions: options.decisions.unwrap_or(decisions),
        seed: job.seed,
    };
    let (mut setup, mut note) = (None, None);
    let (network, curve) = match job.policy {
        PolicyName::Drlcache => drlcache::train(dataset(drlcache::DECISIONS))?,
        PolicyName::Deepref => deepref::train(
            dataset(deepref::DECISIONS),
            options.q_network,
            deepref::Stage::Proxy,
            options.prefetch_price,
        )?,
        PolicyName::Deepchunk => {
            let chunk_size = options
                .chunk_size
                .unwrap_or_else(|| deepchunk::chunk_size_for(&requests, capacity));
            let chunks = |rate: u64| rate as f64 / chunk_size as f64;
            let rates = Rates {
                origin: chunks(options.origin_rate),
                client: chunks(options.client_rate),
                play: chunks(options.play_rate),
            };
            let chunking = chunking::Setup { chunk_size, rates };
            setup = Some(serde_json::to_string(&chunking)?);
            note = Some(format!(
                "Objects above {} are cached in chunks of {}. deepchunk shortens stalls by keeping \
                 the beginnings of videos, so judge it by bytes: only a whole video is an object hit.",
                size::format(2 * chunk_size),
                size::format(chunk_size)
            ));
            deepchunk::train(dataset(deepchunk::DECISIONS), chunking, |_| rates)?
        }
        other => bail!("{other} is not a Q-network"),
    };
    ensure!(
        !curve.is_empty(),
        "in a cache of {} this log calls for too few of {}'s decisions to learn from; \
         use a longer log or another --cache-size",
        size::format(log.sample().unscale(job.capacity)),
        job.policy
    );
    Ok(Learned {
        graph: network.graph()?,
        setup,
        curve,
        note,
    })
}

fn q_table(log: Span, options: &Options) -> Result<Learned> {
    let period = options.period.as_secs_f64();
    let calendar = Calendar {
        slot_seconds: period / f64::from(options.slots),
        slots: options.slots,
    };
    ensure!(
        calendar.is_valid(),
        "a time slot must last at least {MIN_SLOT_SECONDS} s; raise --period or lower --slots"
    );
    let table = tqc::train(log.requests().filter(is_prefetchable), calendar)?;
    let mut graph = Graph::new(options.slots as usize, table.objects.len());
    let values = graph.constant(
        &[options.slots as usize, table.objects.len()],
        &table.values,
    );
    graph.node("MatMul", &[INPUT, &values]);
    let setup = schedule::Setup {
        calendar,
        reserve: options.reserve,
        objects: table.objects,
    };
    let duration = log.get(log.len() - 1).time.seconds_since(log.get(0).time);
    let note = if duration < period {
        Some("The log covers less than one period, so some time slots have nothing to load.")
    } else if log.sample().rate < 1.0 {
        Some(
            "The log was sampled, so the table has only the sampled objects; raise --max-requests.",
        )
    } else {
        None
    };
    Ok(Learned {
        graph,
        setup: Some(serde_json::to_string(&setup)?),
        curve: table.curve,
        note: note.map(String::from),
    })
}
