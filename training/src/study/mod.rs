//! `rlcache-train study`: the RL-Cache paper's studies of features, hyperparameters and transfer
//! (sections IV-B to IV-E), on any log. Models train on its first half and are scored on its second.

mod variants;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rayon::prelude::*;
use rlcache_core::policy::{Objective, PolicyName};
use serde::Serialize;

use crate::{
    job::Job,
    learn,
    log::{self, Trace},
    report::Inspection,
    sim::{self, CacheSize, Contender, Ratio},
    text::{self, Table, percent},
};

/// A study trains dozens of models, so a longer log is sampled by object.
const MOST_REQUESTS: usize = 1_000_000;

#[derive(clap::Args)]
#[group(id = "study")]
pub struct Options {
    /// A size such as 2GiB, or a share of each log's distinct bytes
    #[arg(long, value_name = "SIZE", default_value = "1%")]
    cache_size: CacheSize,

    /// Logs of other sites, for the transfer study. Each file is one site
    #[arg(long = "other", value_name = "FILE", num_args = 1..)]
    others: Vec<PathBuf>,

    /// Runs only these studies
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    only: Vec<Study>,

    /// balanced, objects or bytes. The object hit ratio is reported, but for bytes
    #[arg(long, value_name = "NAME", default_value_t = Objective::Objects)]
    objective: Objective,

    /// Trains with each seed, and reports the mean and the range
    #[arg(
        long = "seed",
        value_name = "N",
        value_delimiter = ',',
        default_value = "0"
    )]
    seeds: Vec<u64>,

    /// Prints one JSON object instead of tables
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    input: log::Input,

    #[command(flatten)]
    learn: learn::Options,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Study {
    Features,
    K,
    L,
    C,
    M,
    P,
    Q,
    Transfer,
}

#[derive(Serialize)]
struct Finding {
    study: Study,
    setting: String,
    hit_ratio: f64,
    lowest: f64,
    highest: f64,
    lru_hit_ratio: f64,
}

struct Site {
    trace: Trace,
    cache_bytes: u64,
    lru_hit_ratio: f64,
}

/// One model for each seed.
type Models = Vec<Vec<u8>>;

pub fn run(options: &Options) -> Result<()> {
    ensure!(
        !options.only.contains(&Study::Transfer) || !options.others.is_empty(),
        "the transfer study needs another site's log; name it with --other"
    );
    let site = options.site(&options.input)?;
    if !options.json {
        let size = options.cache_size.describe(site.cache_bytes);
        text::print(format!(
            "{}A cache of {size}, trained on the first half and scored on the second",
            site.trace.summary()
        ))?;
    }
    let base = options.train(&site, &options.learn)?;
    // The hyperparameters are those of the paper's search, so they have a base in its form.
    let mut papers_base = options.learn.is_papers_form().then(|| base.clone());
    let mut findings = Vec::new();
    for &study in Study::value_variants()
        .iter()
        .filter(|study| options.only.is_empty() || options.only.contains(study))
    {
        let found = match study {
            Study::Transfer => options.transfer(&site, &base)?,
            Study::Features => options.sensitivity(study, &site, &base)?,
            _ => {
                let form = variants::in_papers_form(&options.learn, site.trace.all().split(0.5).0);
                let base = papers_base
                    .take()
                    .map_or_else(|| options.train(&site, &form), Ok)?;
                options.sensitivity(study, &site, papers_base.insert(base))?
            }
        };
        if !options.json && !found.is_empty() {
            text::print(format!("\n{}", table(study, &found)))?;
        }
        findings.extend(found);
    }
    if options.json {
        let mut json = site.trace.summary().to_json();
        json["cache_bytes"] = site.cache_bytes.into();
        json["sample_rate"] = site.trace.all().sample().rate.into();
        json["results"] = serde_json::json!(findings);
        text::print(json)?;
    }
    Ok(())
}

impl Options {
    fn site(&self, input: &log::Input) -> Result<Site> {
        let mut trace = log::read(input)?;
        trace.key_by_number();
        let cache_bytes = self.cache_size.bytes(trace.all());
        if let Some(thinned) = trace.all().thinned(MOST_REQUESTS) {
            eprintln!(
                "{}: studied on {} of its objects",
                trace.summary().name(),
                percent(thinned.all().sample().rate)
            );
            trace = thinned;
        }
        let lru = Contender::LRU.run(trace.all(), cache_bytes, 0, trace.all().len() / 2)?;
        Ok(Site {
            trace,
            cache_bytes,
            lru_hit_ratio: lru.score.hit_ratio(Ratio::of(self.objective)),
        })
    }

    fn train(&self, site: &Site, options: &learn::Options) -> Result<Models> {
        let half = site.trace.all().split(0.5).0;
        let capacity = sim::settings(half, site.cache_bytes).capacity;
        let job = |seed| Job {
            policy: PolicyName::RlCache,
            capacity,
            objective: self.objective,
            seed,
            progress: !self.json,
        };
        // A study is of what training gives, better than the built-in model or not.
        let options = &learn::Options {
            force: true,
            ..options.clone()
        };
        self.seeds
            .iter()
            .map(|&seed| Ok(learn::train(half, options, job(seed))?.model))
            .collect()
    }

    fn judge(
        &self,
        study: Study,
        setting: String,
        site: &Site,
        models: &Models,
    ) -> Result<Finding> {
        let span = site.trace.all();
        let ratio = |model: &Vec<u8>| {
            let outcome =
                Contender::with_model(model).run(span, site.cache_bytes, 0, span.len() / 2)?;
            Ok(outcome.score.hit_ratio(Ratio::of(self.objective)))
        };
        let ratios = models.par_iter().map(ratio).collect::<Result<Vec<_>>>()?;
        Ok(Finding {
            study,
            setting,
            hit_ratio: ratios.iter().sum::<f64>() / ratios.len() as f64,
            lowest: ratios.iter().copied().fold(1.0, f64::min),
            highest: ratios.iter().copied().fold(0.0, f64::max),
            lru_hit_ratio: site.lru_hit_ratio,
        })
    }

    /// Changes one setting at a time.
    fn sensitivity(&self, study: Study, site: &Site, base: &Models) -> Result<Vec<Finding>> {
        let half = site.trace.all().split(0.5).0;
        let variants = if study == Study::Features {
            let ranking =
                Inspection::new(half, site.cache_bytes, &base[0], half.len() / 4)?.importance()?;
            variants::of_features(&self.learn, &ranking)
        } else {
            variants::of_hyperparameter(study, &self.learn, half)
        };
        let finding = |(setting, options): variants::Variant| match options {
            Some(options) => self.judge(study, setting, site, &self.train(site, &options)?),
            None => self.judge(study, format!("{setting} (base)"), site, base),
        };
        variants.into_iter().map(finding).collect()
    }

    /// Runs every site's model on every site.
    fn transfer(&self, site: &Site, base: &Models) -> Result<Vec<Finding>> {
        let mut others = Vec::new();
        for path in &self.others {
            let mut input = self.input.clone();
            input.logs = vec![path.clone()];
            let other = self.site(&input)?;
            others.push((self.train(&other, &self.learn)?, other));
        }
        let sites = || {
            [(base, site)]
                .into_iter()
                .chain(others.iter().map(|(models, site)| (models, site)))
        };
        let mut findings = Vec::new();
        for (_, target) in sites().filter(|_| !others.is_empty()) {
            for (models, source) in sites() {
                let [from, to] = [source, target].map(|site| site.trace.summary().name());
                findings.push(self.judge(
                    Study::Transfer,
                    format!("{from} -> {to}"),
                    target,
                    models,
                )?);
            }
        }
        Ok(findings)
    }
}

fn table(study: Study, findings: &[Finding]) -> Table {
    let title = match study {
        Study::Features => "Features",
        Study::K => "K, requests in a window",
        Study::L => "L, requests of lookahead",
        Study::C => "c, weight of the last of them",
        Study::M => "m, samples a window",
        Study::P => "p, share of samples learned from",
        Study::Q => "q, windows between refills",
        Study::Transfer => "Trained on -> run on",
    };
    let mut table = Table::new(&[title, "Hit ratio", "Lowest", "Highest", "LRU"]);
    for finding in findings {
        let ratios = [
            finding.hit_ratio,
            finding.lowest,
            finding.highest,
            finding.lru_hit_ratio,
        ];
        table.push(
            [finding.setting.clone()]
                .into_iter()
                .chain(ratios.map(percent)),
        );
    }
    table
}
