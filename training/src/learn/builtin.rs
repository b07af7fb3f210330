//! The recipe for the built-in models: one network for several sites, cache sizes and scales, which
//! sees only the features that mean the same everywhere, and one rule for rl-cache.

use super::{Facts, Options, forecaster, network::Schedule, workload::Workload};
use crate::{
    job::Progress,
    log::{self, Input, Span, Trace},
    text,
};
use anyhow::{Result, ensure};
use rayon::prelude::*;
use rlcache_core::{
    model::{Model, graph::Graph, write_atomically},
    policy::{
        Objective, PolicyName,
        features::Feature,
        learned::rl_cache::{RULE_KEY, Rule},
    },
};
use std::path::PathBuf;

/// Cache sizes to train for, as shares of a log's unique bytes, and the examples at each.
const CACHE_SHARES: [f64; 5] = [0.003, 0.01, 0.03, 0.1, 0.3];
const EXAMPLES: f64 = 30_000.0;
/// A busier site is made of this many copies of a log's first requests, with a cache to match. Its
/// counters are far steadier than a small site's.
const COPIES: usize = 16;
const COPIED_REQUESTS: usize = 60_000;
const COPIED_SHARES: [f64; 2] = [0.01, 0.1];
const SCHEDULE: Schedule = Schedule {
    steps: 6000,
    rate: 0.01,
    decay: 0.2,
};
/// For `balanced`, chosen on sites that the network had not seen. Bytes are lost to LRU mostly on large
/// objects that are wanted several times in a row, so a burst counts for much, and bulk against.
const RULE: Rule = Rule {
    leniency: 0.0,
    size: 0.0,
    popularity: 0.0,
    burst: 3.0,
    first: 0.0,
    gap: 0.0,
    bulk: -4.0,
    reach: 0.0,
};
/// What a size says about an object differs from site to site.
const LOCAL: [Feature; 3] = [
    Feature::Size,
    Feature::FrequencyOverSize,
    Feature::FrequencyTimesSize,
];

/// Rebuild the models that are compiled into the programs
#[derive(Debug, clap::Args)]
pub struct Builtin {
    /// One log for each site. Only the first half of each is used
    #[arg(long = "log", value_name = "FILE", num_args = 1.., required = true)]
    logs: Vec<PathBuf>,

    /// The folder for rl-cache.onnx and hit-density.onnx
    #[arg(long, value_name = "DIR", default_value = "models")]
    out: PathBuf,
}

pub fn builtin(arguments: &Builtin) -> Result<()> {
    let traces: Vec<_> = arguments
        .logs
        .iter()
        .map(|path| log::read(&Input::file(path)))
        .collect::<Result<_>>()?;
    let halves: Vec<Span> = traces
        .iter()
        .map(|trace| trace.all().split(0.5).0)
        .collect();
    for model in recipe(&halves, 0, &Progress::new(true))? {
        let path = arguments.out.join(format!("{}.onnx", model.info().policy));
        write_atomically(&path, model.bytes())?;
        text::print(format!("Wrote {}", path.display()))?;
    }
    Ok(())
}

/// The models of rl-cache and of hit-density.
pub fn recipe(sites: &[Span], seed: u64, progress: &Progress) -> Result<[Model; 2]> {
    ensure!(
        sites.iter().all(|site| site.len() >= 1000),
        "each log needs at least 2000 requests"
    );
    let mut features = Options::default().feature_set();
    features.retain(|feature| !LOCAL.contains(feature));
    let options = Options {
        features,
        ..Options::default()
    };
    let examples: Vec<_> = sites
        .par_iter()
        .flat_map_iter(|&site| examples_of(site, seed))
        .collect();
    let graph = forecaster::fit(&examples, None, &options, SCHEDULE, seed, progress)?;

    let requests: usize = sites.iter().map(|site| site.len()).sum();
    let mut facts = Facts::from([
        ("objective".into(), Objective::Balanced.to_string()),
        ("built_in".into(), "true".into()),
        ("training_requests".into(), requests.to_string()),
        ("seed".into(), seed.to_string()),
    ]);
    let hit_density = Model::from_bytes(&graph.clone().encode(PolicyName::HitDensity, &facts))?;
    facts.insert(RULE_KEY.into(), serde_json::to_string(&RULE)?);
    let rl_cache = Model::from_bytes(&graph.encode(PolicyName::RlCache, &facts))?;
    Ok([rl_cache, hit_density])
}

fn at_shares<'a>(site: Span<'a>, shares: &[f64], seed: u64) -> impl Iterator<Item = Workload<'a>> {
    let whole = Workload::new(site, site.unique_bytes(), seed);
    shares.iter().map(move |&share| whole.scaled(share))
}

fn examples_of(site: Span, seed: u64) -> Vec<forecaster::Example> {
    let copied = site.slice(0..site.len().min(COPIED_REQUESTS));
    let busy = Trace::from_requests(copied.copies(COPIES, copied.len() / COPIES));
    at_shares(site, &CACHE_SHARES, seed)
        .chain(at_shares(busy.all(), &COPIED_SHARES, seed))
        .flat_map(|workload| forecaster::examples(&workload, EXAMPLES))
        .collect()
}

/// A built-in model as a file for an objective: what the proxy runs with `--objective` and no model.
pub fn retargeted(built_in: &Model, objective: Objective, facts: &Facts) -> Vec<u8> {
    let info = built_in.info();
    let mut all = info.facts.clone();
    all.retain(|key, _| key != RULE_KEY || objective == info.objective());
    all.extend(facts.clone());
    all.insert("objective".into(), objective.to_string());
    Graph::of(built_in).encode(info.policy, &all)
}
