//! The main command: read a log, train a model, judge it on the rest of the log, and write it.

mod proxy_config;
mod rival;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rlcache_core::{
    model::{self, Model, write_atomically},
    policy::{Objective, PolicyName},
};

pub use rival::{Contest, FEWEST_SCORED};

use crate::{
    advice::Advice,
    job::{Job, Trained},
    learn,
    log::{self, Span, Trace},
    papers, report,
    sim::{self, CacheSize, Sizes},
    text::{self, count, percent},
    verdict::{File, Verdict},
};

const FEWEST_REQUESTS: usize = 200;

#[derive(clap::Args)]
#[group(id = "train")]
#[command(next_help_heading = "Training")]
pub struct Options {
    /// The proxy's configuration file, for the log, the model file, the cache size and the policy
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The proxy's cache size, such as 2GiB, or a share of the log's distinct bytes [default: 5%]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<CacheSize>,

    /// The size of the proxy's disk tier. The model is trained for the larger of the two
    #[arg(long, value_name = "SIZE")]
    disk_size: Option<CacheSize>,

    /// rl-cache, hit-density, drlcache, deepchunk, deepref or tqc [default: rl-cache]
    #[arg(long, value_name = "NAME")]
    policy: Option<PolicyName>,

    /// balanced: object hits at no cost in bytes against LRU. Or one ratio alone: objects, bytes [default: balanced]
    #[arg(long, value_name = "NAME")]
    objective: Option<Objective>,

    /// Where to write the model. A better one that is already there is kept [default: model.onnx]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,

    /// The same log and seed give the same model
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,

    /// Also writes a page of plots
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,

    /// Prints one JSON object instead of the summary
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    learn: learn::Options,

    #[command(flatten)]
    papers: papers::Options,
}

pub fn run(input: &log::Input, options: &Options) -> Result<()> {
    options.check_outputs(&input.logs)?;
    let trace = log::read_any(input)?;
    if trace.all().len() < FEWEST_REQUESTS {
        Advice::print_before_error(&trace, options.cache_size)?;
    }
    let trace = options.prepare(log::usable(trace)?);
    let span = trace.all();
    if span.len() < FEWEST_REQUESTS {
        let summary = trace.summary();
        let loss = summary
            .main_loss()
            .filter(|_| summary.used * 2 < summary.lines());
        bail!(
            "{}: the log is too short to learn from. It has {} usable requests, and training needs at least {}. {}",
            summary.name(),
            span.len(),
            FEWEST_REQUESTS,
            loss.as_deref()
                .unwrap_or("Add rotated files, or wait for more traffic.")
        );
    }
    let sizes = options.sizes(span)?;
    if !options.json {
        let hint = if options.cache_size.is_none() {
            "; set yours with --cache-size"
        } else {
            ""
        };
        let size = match sizes.disk {
            Some(_) => sizes.to_string(),
            None => options.size().describe(sizes.memory),
        };
        text::print(format!(
            "{}Training {} for a cache of {size}{hint}",
            trace.summary(),
            options.policy()
        ))?;
    }

    let mut trained = options.fit(span, sizes.larger())?;
    let file = options.defend(span, &mut trained);
    let mut verdict = options.verdict(&trace, sizes, trained)?;
    verdict.file = file;
    if file == File::Written {
        write_atomically(options.out(), &verdict.trained.model)?;
    }
    if !options.json {
        text::print(verdict.summary(options.out()))?;
    }
    if let Some(path) = &options.report {
        report::write(path, &trace, &verdict)?;
    }
    match &options.report {
        _ if options.json => text::print(verdict.to_json(&trace, options.out())),
        Some(path) => text::print(format!("Wrote the report to {}", path.display())),
        None => Ok(()),
    }
}

impl Options {
    pub fn read_config(&mut self, input: &mut log::Input) -> Result<()> {
        let path = self.config.take();
        path.map_or(Ok(()), |path| proxy_config::apply(&path, input, self))
    }

    fn policy(&self) -> PolicyName {
        self.policy.unwrap_or(PolicyName::RlCache)
    }

    fn objective(&self) -> Objective {
        self.objective.unwrap_or(Objective::Balanced)
    }

    pub fn out(&self) -> &Path {
        self.out.as_deref().unwrap_or(Path::new("model.onnx"))
    }

    pub fn has_built_in_model(&self) -> bool {
        self.policy().built_in_model().is_some()
    }

    pub fn is_forced(&self) -> bool {
        self.learn.force
    }

    /// The larger tier's size, unless that is a share of the log.
    pub fn fixed_cache_bytes(&self) -> Option<u64> {
        let bytes = |size| match size {
            CacheSize::Bytes(bytes) => Some(bytes),
            CacheSize::Percent(_) => None,
        };
        bytes(self.size()).max(self.disk_size.and_then(bytes))
    }

    fn size(&self) -> CacheSize {
        self.cache_size.unwrap_or(CacheSize::DEFAULT)
    }

    pub fn sizes(&self, span: Span) -> Result<Sizes> {
        Sizes::new(self.size(), self.disk_size, span)
    }

    /// The hit ratio that models are judged by. DeepChunk keeps only the beginnings of videos,
    /// which are no object hits.
    pub fn yardstick(&self) -> Objective {
        if self.policy() == PolicyName::Deepchunk {
            Objective::Bytes
        } else {
            self.objective()
        }
    }

    pub fn prepare(&self, mut trace: Trace) -> Trace {
        if !sim::remembers_keys(self.policy()) {
            trace.key_by_number();
        }
        trace
    }

    fn job(&self, span: Span, cache_bytes: u64) -> Job {
        Job {
            policy: self.policy(),
            capacity: sim::settings(span, cache_bytes).capacity,
            objective: self.objective(),
            seed: self.seed,
            progress: !self.json,
        }
    }

    pub fn verdict(&self, trace: &Trace, sizes: Sizes, trained: Trained) -> Result<Verdict> {
        let job = Job {
            objective: self.yardstick(),
            ..self.job(trace.all(), sizes.larger())
        };
        Verdict::reach(trace, job, sizes, trained)
    }

    /// Puts the model at `--out` in the new one's place, unless the new one beats it. A model is no
    /// rival if the flags ask for another policy or objective than its own.
    fn defend(&self, span: Span, trained: &mut Trained) -> File {
        let is_rival = |model: &Model| {
            let info = model.info();
            self.policy.is_none_or(|asked| asked == info.policy)
                && self.objective.is_none_or(|asked| asked == info.objective())
                && self.has_built_in_model()
                && !self.is_forced()
                && model.bytes() != trained.model
        };
        let Some(rival) = Model::load(self.out()).ok().filter(is_rival) else {
            return File::Written;
        };
        let reason = match Contest::hold(span, trained, Some(&rival), self.objective(), self.seed) {
            Ok(contest) if contest.is_won() => return File::Written,
            Ok(Contest { new, old, .. }) => format!(
                "it hits {} of objects and {} of bytes, and the new one {} and {}",
                percent(old.objects),
                percent(old.bytes),
                percent(new.objects),
                percent(new.bytes)
            ),
            Err(error) => format!("{error:#}"),
        };
        trained.notes.push(format!(
            "The new model is not clearly better than the {} model at {}: {reason}. --force replaces it.",
            rival.info().policy,
            self.out().display()
        ));
        trained.model = rival.bytes().to_vec();
        File::Kept
    }

    /// Trains on the leading part of `span`, and leaves the rest for judging.
    pub fn fit(&self, span: Span, cache_bytes: u64) -> Result<Trained> {
        let (policy, job) = (self.policy(), self.job(span, cache_bytes));
        let trained = match policy {
            PolicyName::RlCache | PolicyName::HitDensity => learn::train(span, &self.learn, job),
            _ => papers::train(span, &self.papers, job),
        };
        let requests = count(span.len() as u64);
        let mut trained = trained
            .with_context(|| format!("cannot train {policy} on these {requests} requests"))?;
        let until = span.get(trained.trained_on.saturating_sub(1)).time;
        model::add_fact(
            &mut trained.model,
            rival::TRAINED_UNTIL,
            &until.0.to_string(),
        );
        Ok(trained)
    }

    /// Finds a wrong path before the training, not after it.
    pub fn check_outputs(&self, logs: &[PathBuf]) -> Result<()> {
        let outputs = [
            ("--out", Some(self.out())),
            ("--report", self.report.as_deref()),
        ];
        for (flag, path) in outputs
            .into_iter()
            .filter_map(|(flag, path)| Some((flag, path?)))
        {
            let name = path.display();
            ensure!(
                path.is_file() || !path.exists(),
                "{flag} {name} is not a regular file; name one"
            );
            ensure!(
                !logs.iter().any(|log| is_same_file(log, path)),
                "{flag} {name} is one of the logs; choose another name"
            );
            let folder = path
                .parent()
                .filter(|folder| !folder.as_os_str().is_empty())
                .unwrap_or(Path::new("."));
            tempfile::tempfile_in(folder).with_context(|| {
                format!(
                    "{flag} {name}: cannot write in the folder {}",
                    folder.display()
                )
            })?;
        }
        ensure!(
            !self
                .report
                .as_ref()
                .is_some_and(|report| is_same_file(report, self.out())),
            "--out and --report name the same file"
        );
        Ok(())
    }
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let resolve = |path: &Path| {
        path.canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok()
    };
    resolve(a) == resolve(b)
}
