//! `rlcache-train reproduce`: each paper's experiments, with its baselines.
//!
//! Every model is exported to ONNX and read back, and is scored on requests that it has not seen.

mod bandwidth;
mod deepchunk;
mod deepref;
mod drlcache;
mod edge;
mod table;
mod tqc;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use rlcache_core::model::Model;
use rlcache_core::policy::eviction::Baseline;
use rlcache_core::policy::learned::agent::Agent;
use rlcache_core::policy::{AdmissionName, EvictionName, Objective, PolicyName, Purpose, Settings};

use super::dqn::Network;
use super::{Options, train_on_all};
use crate::job::Job;
use crate::log::{self, Input, Span};
use crate::sim::{self, Score};
use table::{Cell, Table};

#[derive(Debug, clap::Args)]
pub struct Reproduce {
    #[command(subcommand)]
    paper: Paper,

    /// Seeds the workloads and the training
    #[arg(long, global = true, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Print the tables as JSON
    #[arg(long, global = true)]
    json: bool,
}

impl Reproduce {
    pub fn drlcache() -> Self {
        Self {
            paper: Paper::Drlcache,
            seed: 0,
            json: false,
        }
    }
}

#[derive(Debug, clap::Subcommand)]
enum Paper {
    /// Learned replacement, on a loop and on Zipf requests
    Drlcache,
    /// Caching the beginnings of videos, over WiFi and 4G
    Deepchunk {
        /// Measured bandwidth, as CSV with the columns route, duration_ms and bandwidth_kbps.
        /// Without it the links are steady
        #[arg(long, value_name = "FILE")]
        bandwidth: Option<PathBuf>,
    },
    /// Prefetching after each request, on a log with client addresses or on MovieLens ratings
    Deepref(Input),
    /// Loading ahead of time, on a periodic workload
    Tqc {
        /// Use this log in place of the periodic workload
        #[arg(long, value_name = "FILE")]
        log: Option<PathBuf>,
    },
}

pub fn reproduce(arguments: &Reproduce) -> Result<()> {
    let seed = arguments.seed;
    let tables = match &arguments.paper {
        Paper::Drlcache => drlcache::run(seed)?,
        Paper::Deepchunk { bandwidth } => deepchunk::run(bandwidth.as_deref(), seed)?,
        Paper::Deepref(input) => deepref::run(log::read(input)?.all(), seed)?,
        Paper::Tqc { log: Some(path) } => tqc::on_log(log::read(&Input::file(path))?.all(), seed)?,
        Paper::Tqc { log: None } => tqc::on_periodic_workload(seed)?,
    };
    let mut out = std::io::stdout().lock();
    if arguments.json {
        let tables: Vec<_> = tables.iter().map(Table::json).collect();
        writeln!(out, "{}", serde_json::json!({ "tables": tables }))?;
    } else {
        tables
            .iter()
            .try_for_each(|table| writeln!(out, "{table}"))?;
    }
    Ok(())
}

/// A log whose first half is for training and warming up, and whose second half is scored.
#[derive(Clone, Copy)]
struct Experiment<'a> {
    log: Span<'a>,
    capacity: u64,
    seed: u64,
}

impl Experiment<'_> {
    fn train(self, policy: PolicyName, objective: Objective, options: &Options) -> Result<Vec<u8>> {
        let job = Job {
            policy,
            capacity: self.capacity,
            objective,
            seed: self.seed,
            progress: false,
        };
        Ok(train_on_all(self.log.split(0.5).0, options, job)?.model)
    }

    fn replay(
        self,
        admission: AdmissionName,
        eviction: Option<Baseline>,
        models: &[&[u8]],
    ) -> Result<Score> {
        let settings = Settings {
            admission: Some(admission),
            eviction: eviction.map(EvictionName::Baseline),
            seed: self.seed,
            sample: self.log.sample().rate,
            purpose: Purpose::Replay,
            ..Settings::for_memory(self.capacity)
        };
        sim::replay(self.log, &settings, models, self.log.len() / 2)
    }

    fn baseline(self, eviction: Baseline) -> Result<Score> {
        self.replay(AdmissionName::All, Some(eviction), &[])
    }

    fn with_model(self, model: &[u8]) -> Result<Score> {
        self.replay(AdmissionName::All, None, &[model])
    }

    /// Hit ratios beside what they cost at the origin. The first result is the one to compare with.
    fn prefetch_table(title: String, results: &[(&str, Score)]) -> Table {
        let columns = [
            "Policy",
            "Object hits %",
            "Byte hits %",
            "Prefetches",
            "Used",
            "Wasted",
            "Origin bytes, % of first row",
        ];
        let mut table = Table::new(title, &columns);
        for (name, score) in results {
            let count = |count: u64| Cell::Number(count as f64, 0);
            table.push(
                name,
                [
                    Cell::percent(score.object_hit_ratio()),
                    Cell::percent(score.byte_hit_ratio()),
                    count(score.prefetches.sent),
                    count(score.prefetches.used),
                    count(score.prefetches.wasted),
                    Cell::percent(
                        score.origin_bytes as f64 / results[0].1.origin_bytes.max(1) as f64,
                    ),
                ],
            );
        }
        table
    }
}

/// A network as the proxy would run it.
fn agent(network: &Network, policy: PolicyName) -> Result<Agent> {
    let model = Model::from_bytes(&network.graph()?.encode(policy, &Default::default()))?;
    let width = model.info().inputs;
    Agent::new(model, width)
}

/// Draws ranks from 0, where rank `k` has a weight of `(k + 1)^-exponent`.
struct Zipf(Vec<f64>);

impl Zipf {
    fn new(ranks: usize, exponent: f64) -> Self {
        let mut total = 0.0;
        let sums = (1..=ranks).map(|rank| {
            total += (rank as f64).powf(-exponent);
            total
        });
        Self(sums.collect())
    }

    fn draw(&self, rng: &mut fastrand::Rng) -> usize {
        let point = rng.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|sum| *sum < point)
    }
}
