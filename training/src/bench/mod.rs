//! The benchmark behind docs/research/hit-ratios.md. It prints its tables as Markdown.

mod built_in;
mod cells;
mod guard;
mod speed;
mod trained;

use crate::{
    job::Progress,
    learn,
    papers::{self, Reproduce},
    text,
};
use anyhow::Result;
use cells::{Cell, Site};
use clap::ValueEnum;
use rlcache_core::{
    model::{Model, use_onnx_runtime},
    policy::{Objective, PolicyName},
};
use std::path::PathBuf;

/// Measure the learned policies against published ones
#[derive(Debug, clap::Args)]
#[group(id = "bench")]
pub struct Options {
    /// A folder with peers.tsv, and NAME.tr.gz for each trace that it names
    #[arg(value_name = "TRACES")]
    traces: PathBuf,

    /// The parts to run [default: all]
    #[arg(long, value_enum, value_name = "PART,PART", value_delimiter = ',')]
    only: Vec<Part>,

    /// Hit ratios are the median of this many seeds
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..100))]
    seeds: u64,

    /// Use only the first half of each trace, with our own baselines as peers. Choose defaults this way
    #[arg(long)]
    validation: bool,

    /// Run models on this ONNX Runtime library instead of the embedded back end
    #[arg(long, value_name = "FILE")]
    onnx_runtime: Option<PathBuf>,

    #[command(flatten)]
    learn: learn::Options,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// The built-in models' recipe on a trace that it left out
    Builtin,
    /// rl-cache against the other admission policies, and what each stage of training adds
    RlCache,
    /// hit-density against every online policy, on both ratios at once
    Balanced,
    /// The same on the object hit ratio
    Objects,
    /// The same on the byte hit ratio
    Bytes,
    /// The built-in models on 1,000 interleaved copies of the shortest trace
    Scale,
    /// Models trained on the first 600 and 6,000 requests
    Short,
    /// Inverted models, and traffic that changes
    Guard,
    /// drlcache on its paper's workloads
    Drlcache,
    /// The cost of inference and of the policy core
    Speed,
}

/// What the parts share.
struct Bench<'a> {
    sites: &'a [Site],
    cells: Vec<Cell<'a>>,
    /// Of rl-cache and of hit-density.
    built_in: [Model; 2],
    options: &'a learn::Options,
    seeds: u64,
}

impl Bench<'_> {
    fn built_in(&self, policy: PolicyName) -> &Model {
        &self.built_in[usize::from(policy == PolicyName::HitDensity)]
    }
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(library) = &options.onnx_runtime {
        use_onnx_runtime(library)?;
    }
    let scope = match options.validation {
        true => cells::Scope::FirstHalf,
        false => cells::Scope::Whole,
    };
    let sites = cells::read(&options.traces, scope)?;
    let built_in = match scope {
        cells::Scope::Whole => [
            Model::builtin(PolicyName::RlCache)?,
            Model::builtin(PolicyName::HitDensity)?,
        ],
        // The models that are compiled in have seen what validation scores.
        cells::Scope::FirstHalf => {
            let halves: Vec<_> = sites.iter().map(Site::first_half).collect();
            learn::recipe(&halves, 0, &Progress::new(false))?
        }
    };
    let bench = Bench {
        sites: &sites,
        cells: sites.iter().flat_map(Site::cells).collect(),
        built_in,
        options: &options.learn,
        seeds: options.seeds,
    };
    let parts = match &options.only[..] {
        [] => Part::value_variants(),
        only => only,
    };
    for part in parts {
        match part {
            Part::Builtin => built_in::left_out(&bench)?,
            Part::RlCache => {
                trained::against_peers(&bench, PolicyName::RlCache, Objective::Objects)?
            }
            Part::Balanced => {
                trained::against_peers(&bench, PolicyName::HitDensity, Objective::Balanced)?
            }
            Part::Objects => {
                trained::against_peers(&bench, PolicyName::HitDensity, Objective::Objects)?
            }
            Part::Bytes => {
                trained::against_peers(&bench, PolicyName::HitDensity, Objective::Bytes)?
            }
            Part::Scale => built_in::at_scale(&bench)?,
            Part::Short => trained::on_short_logs(&bench)?,
            Part::Guard => guard::run(&bench)?,
            Part::Drlcache => {
                text::print("\n## drlcache")?;
                papers::reproduce(&Reproduce::drlcache())?;
            }
            Part::Speed => speed::run(&sites)?,
        }
    }
    Ok(())
}

/// Starts a Markdown table.
fn heading(title: &str, columns: &[&str]) -> Result<()> {
    text::print(format_args!(
        "\n## {title}\n\n| {} |\n{}|",
        columns.join(" | "),
        "|---".repeat(columns.len())
    ))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// A figure of a table, in percent.
#[derive(Clone, Copy)]
enum Figure<'a> {
    Ratio(f64),
    /// With the policy that it is of.
    Peer(f64, &'a str),
    Lead(f64),
}

impl Figure<'_> {
    fn points(self) -> f64 {
        let (Self::Ratio(value) | Self::Peer(value, _) | Self::Lead(value)) = self;
        100.0 * value
    }
}

/// Prints a row for each cell, then the means and the least of each lead.
fn table(title: &str, columns: &[&str], cells: &[Cell], rows: &[Vec<Figure>]) -> Result<()> {
    heading(title, &[&["Trace", "Cache"], columns].concat())?;
    for (cell, row) in cells.iter().zip(rows) {
        let texts = row.iter().map(|&figure| match figure {
            Figure::Ratio(_) => format!(" {:.2} |", figure.points()),
            Figure::Peer(_, policy) => format!(" {:.2} {policy} |", figure.points()),
            Figure::Lead(_) => format!(" {:+.2} |", figure.points()),
        });
        text::print(format!("| {} |{}", cell.label(), texts.collect::<String>()))?;
    }
    let summary = (0..columns.len()).map(|column| {
        let values = || rows.iter().map(|row| row[column].points());
        let (mean, least) = (
            values().sum::<f64>() / rows.len() as f64,
            values().fold(f64::MAX, f64::min),
        );
        match rows[0][column] {
            Figure::Lead(_) => format!(" {mean:+.2}, at least {least:+.2} |"),
            _ => format!(" {mean:.2} |"),
        }
    });
    text::print(format!("| Mean | |{}", summary.collect::<String>()))
}
