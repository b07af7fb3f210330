//! `rlcache-train --follow`: keeps a model up to date with a live log.

mod round;
mod tail;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use crate::{
    log::{Collector, Input},
    text, train,
};
use tail::Tail;

const POLL: Duration = Duration::from_millis(200);
/// The window should have enough distinct bytes to fill the cache this many times.
const FILLS: u64 = 8;
const FEWEST_NEW_REQUESTS: u64 = 1000;
/// A quiet site is retrained this often, even if less than a quarter of its traffic is new.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
#[group(id = "following")]
#[command(next_help_heading = "Following a live log")]
pub struct Options {
    /// Keeps reading the log across rotations, retrains, and replaces the model when the new one is better
    #[arg(long = "follow")]
    pub enabled: bool,

    /// How many requests --follow keeps and trains on: the newest, of a sample of URLs if the cache is large
    #[arg(long, value_name = "N", default_value_t = 1_000_000, requires = "enabled",
          value_parser = clap::value_parser!(u32).range(FEWEST_NEW_REQUESTS as i64..1_000_000_000))]
    recent: u32,
}

/// Runs until the process is stopped. Files are replaced atomically, so that is safe at any time.
pub fn run(input: &Input, training: &train::Options, options: &Options) -> Result<()> {
    ensure!(
        !training.is_forced(),
        "--follow publishes only better models, so --force cannot apply; leave it out"
    );
    training.check_outputs(&input.logs)?;
    let recent = options.recent as usize;
    let wanted = training
        .fixed_cache_bytes()
        .map_or(0, |bytes| bytes.saturating_mul(FILLS));
    let mut collector = Collector::new(usize::MAX);
    let mut tails = Vec::new();
    for path in &input.logs {
        ensure!(
            path != Path::new("-"),
            "--follow needs a file, not standard input"
        );
        let waiting = if path.exists() {
            ""
        } else {
            ", which does not exist yet"
        };
        eprintln!("Following {}{waiting}", path.display());
        collector.start_file(&path.display().to_string());
        tails.push(Tail::new(path, input));
    }
    let (mut trained_at, mut rested) = (0, Instant::now());
    loop {
        let mut read = 0;
        for tail in &mut tails {
            read += tail.poll(&mut collector)?;
        }
        if collector.held() > recent + recent / 4 {
            collector.keep_window(recent, wanted);
        }
        let new = collector.offered() - trained_at;
        let is_due = new >= FEWEST_NEW_REQUESTS
            && ((new as f64 * collector.rate()) as usize >= collector.held().min(recent) / 4
                || rested.elapsed() > LONGEST_WAIT);
        // A backlog is read to its end first, so that the model is of the newest traffic.
        if read >= FEWEST_NEW_REQUESTS as usize {
            continue;
        }
        if is_due && Instant::now() >= rested {
            let start = Instant::now();
            collector.keep_window(recent, wanted);
            trained_at = collector.offered();
            // A full disk or an odd stretch of traffic may pass, so the next round is still worth trying.
            match round::run(&training.prepare(collector.clone().finish()), training) {
                Ok(round) if training.json => text::print(serde_json::json!(round))?,
                Ok(round) => text::print(round)?,
                Err(error) => eprintln!("warning: the model is unchanged: {error:#}"),
            }
            // The trainer may share its machine with the proxy, so it works at most half the time.
            rested = Instant::now() + start.elapsed();
        }
        std::thread::sleep(POLL);
    }
}
