//! `rlcache-train simulate`: many policies and cache sizes on one log.

use std::{path::PathBuf, str::FromStr};

use anyhow::{Context, Result, anyhow, ensure};
use rayon::prelude::*;
use rlcache_core::{
    model::Model,
    policy::{AdmissionName, EvictionName, Objective, PolicyName, PrefetchName},
};

use super::{Bound, CacheSize, Contender, Outcome, table, upper_bounds};
use crate::{
    log::{self, Trace},
    text::{self, count},
};

#[derive(clap::Args)]
pub struct Options {
    /// Sizes such as 2GiB, or shares of the log's distinct bytes such as 1% [default: 5%]
    #[arg(long, value_name = "SIZE", value_delimiter = ',')]
    cache_size: Vec<CacheSize>,

    /// A model from rlcache-train. It turns its policy on, as in the proxy
    #[arg(long = "model", value_name = "FILE")]
    models: Vec<PathBuf>,

    /// rl-cache, all, second-hit, adaptsize or hit-density
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    admission: Vec<AdmissionName>,

    /// lru, fifo, lfu, mru, clock, random, sieve, s3-fifo, gdsf, belady, hit-density, drlcache or deepchunk
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    eviction: Vec<Eviction>,

    /// none, deepref or tqc
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    prefetch: Vec<PrefetchName>,

    /// balanced, objects or bytes [default: each model's own]
    #[arg(long, value_name = "NAME")]
    objective: Option<Objective>,

    /// Adds every baseline and the upper bound. This is the default if no policy or model is named
    #[arg(long)]
    compare: bool,

    /// The share of the requests that fills the cache and is not scored
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    warmup: f64,

    /// Seeds the policies that choose at random
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Prints one JSON object instead of tables
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    input: log::Input,
}

#[derive(Clone, Copy)]
enum Eviction {
    Online(EvictionName),
    Belady,
}

impl FromStr for Eviction {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "belady" => Ok(Self::Belady),
            _ => name
                .parse()
                .map(Self::Online)
                .map_err(|error| anyhow!("{error}, belady")),
        }
    }
}

fn share(text: &str) -> Result<f64> {
    let share = text.parse().ok().filter(|share| (0.0..1.0).contains(share));
    share.context("write a share from 0 to below 1, such as 0.5")
}

struct ModelFile {
    policy: PolicyName,
    bytes: Vec<u8>,
}

pub fn run(options: &Options) -> Result<()> {
    let load = |path: &PathBuf| {
        let policy = Model::load(path)?.info().policy;
        Ok(ModelFile {
            policy,
            bytes: std::fs::read(path)?,
        })
    };
    let models = options
        .models
        .iter()
        .map(load)
        .collect::<Result<Vec<_>>>()?;
    let contenders = options.contenders(&models)?;
    let mut trace = log::read(&options.input)?;
    if !models
        .iter()
        .any(|model| super::remembers_keys(model.policy))
    {
        trace.key_by_number();
    }
    let span = trace.all();
    let warmup = span.split(options.warmup).0.len();
    let sizes = if options.cache_size.is_empty() {
        &[CacheSize::DEFAULT]
    } else {
        &*options.cache_size
    };
    let capacities: Vec<_> = sizes.iter().map(|size| size.bytes(span)).collect();

    let runs: Vec<_> = capacities
        .iter()
        .flat_map(|&bytes| contenders.iter().map(move |one| (one, bytes)))
        .collect();
    let run =
        |&(contender, bytes): &(&Contender, u64)| contender.run(span, bytes, options.seed, warmup);
    let mut outcomes = runs
        .par_iter()
        .with_max_len(1)
        .map(run)
        .collect::<Result<Vec<_>>>()?;
    ensure!(
        options.objective.is_none() || outcomes.iter().any(|it| it.objective.is_some()),
        "--objective is for learned admission or eviction, and none of these policies has either"
    );
    // What was asked for may turn out to be one of the policies that it is compared with.
    let mut seen = std::collections::HashSet::new();
    outcomes.retain(|outcome| seen.insert((outcome.cache_bytes, outcome.label())));
    let bounds = if contenders.len() > 2 {
        upper_bounds(span, &capacities, warmup)
    } else {
        Vec::new()
    };

    if options.json {
        let mut json = trace.summary().to_json();
        json["sample_rate"] = span.sample().rate.into();
        json["scored_requests"] = (span.len() - warmup).into();
        json["results"] = outcomes.iter().map(Outcome::to_json).collect();
        json["upper_bounds"] = serde_json::json!(bounds);
        return text::print(json);
    }
    text::print(tables(&trace, sizes, &outcomes, &bounds, warmup))
}

fn tables(
    trace: &Trace,
    sizes: &[CacheSize],
    outcomes: &[Outcome],
    bounds: &[Bound],
    warmup: usize,
) -> String {
    let mut text = trace.summary().to_string();
    let scored = count((trace.all().len() - warmup) as u64);
    for (index, size) in sizes.iter().enumerate() {
        let bytes = size.bytes(trace.all());
        let rows: Vec<_> = outcomes
            .iter()
            .filter(|outcome| outcome.cache_bytes == bytes)
            .collect();
        let table = table(&rows, bounds.get(index));
        text += &format!(
            "\nA cache of {}, scored on {scored} requests\n{table}",
            size.describe(bytes)
        );
    }
    text
}

impl Options {
    /// Every combination of the names given, and then what they are compared with.
    fn contenders<'a>(&self, files: &'a [ModelFile]) -> Result<Vec<Contender<'a>>> {
        let models: Vec<_> = files.iter().map(|file| &*file.bytes).collect();
        let mut contenders = Vec::new();
        for admission in or_default(&self.admission) {
            for eviction in or_default(&self.eviction) {
                let eviction = match eviction {
                    Some(Eviction::Belady) => {
                        contenders.push(Contender::Belady);
                        continue;
                    }
                    Some(Eviction::Online(name)) => Some(name),
                    None => None,
                };
                for prefetch in or_default(&self.prefetch) {
                    contenders.push(Contender::Proxy {
                        admission,
                        eviction,
                        prefetch,
                        objective: self.objective,
                        models: models.clone(),
                    });
                }
            }
        }
        let admits_all = self.admission.is_empty() || self.admission.contains(&AdmissionName::All);
        ensure!(
            admits_all || !contenders.contains(&Contender::Belady),
            "belady admits everything; use it with --admission all"
        );
        let names_nothing = models.is_empty()
            && self.admission.is_empty()
            && self.eviction.is_empty()
            && self.prefetch.is_empty();
        if self.compare || names_nothing {
            contenders.push(Contender::Proxy {
                admission: Some(AdmissionName::Learned(PolicyName::HitDensity)),
                eviction: None,
                prefetch: None,
                objective: self.objective,
                models: Vec::new(),
            });
            contenders.extend(Contender::baselines());
        } else if !contenders.contains(&Contender::LRU) {
            contenders.push(Contender::LRU);
        }
        Ok(contenders)
    }
}

/// The names given, or else one choice that is left to the proxy's default.
fn or_default<T: Copy>(names: &[T]) -> Vec<Option<T>> {
    if names.is_empty() {
        vec![None]
    } else {
        names.iter().copied().map(Some).collect()
    }
}
