//! Hit ratios of trained models, beside their peers' and the built-in model's.

use super::{Bench, Figure, cells::Cell, table};
use crate::{
    job::Job,
    learn::{self, Options},
    log::Span,
    sim::{Ratio, Ratios},
};
use anyhow::{Context, Result};
use rayon::prelude::*;
use rlcache_core::policy::{Objective, PolicyName};

const ADMISSION_PEERS: [&str; 3] = ["lru", "second-hit", "adaptsize"];
const SHORT_LOGS: [usize; 2] = [600, 6000];

/// One way to train, exactly as `rlcache-train` does.
#[derive(Clone, Copy)]
struct Training<'a> {
    bench: &'a Bench<'a>,
    policy: PolicyName,
    objective: Objective,
    options: &'a Options,
}

impl Training<'_> {
    /// The median over the seeds, of models trained on `log`.
    fn score(self, cell: Cell, log: Span) -> Result<Ratios> {
        let runs = (0..self.bench.seeds).map(|seed| {
            let job = Job {
                policy: self.policy,
                capacity: cell.capacity,
                objective: self.objective,
                seed,
                progress: false,
            };
            let built_in = self.bench.built_in(self.policy);
            cell.score(&learn::train_from(built_in, log, self.options, job)?.model)
        });
        Ok(super::cells::median_of(&runs.collect::<Result<Vec<_>>>()?))
    }

    fn untrained(self, cell: Cell) -> Result<Ratios> {
        let built_in = self.bench.built_in(self.policy);
        cell.score(&learn::retargeted(
            built_in,
            self.objective,
            &Default::default(),
        ))
    }

    fn best_peer<'a>(self, cell: Cell<'a>, ratio: Ratio) -> Result<(f64, &'a str)> {
        let rivals = cell.peers().filter(|peer| match self.policy {
            PolicyName::RlCache => ADMISSION_PEERS.contains(&peer.policy.as_str()),
            _ => !peer.policy.starts_with("belady"),
        });
        let best = rivals.min_by(|a, b| b.hit_ratio(ratio).total_cmp(&a.hit_ratio(ratio)));
        let best = best.with_context(|| {
            format!(
                "peers.tsv has no peer of {} on {}",
                self.policy, cell.site.name
            )
        })?;
        Ok((best.hit_ratio(ratio), &best.policy))
    }

    fn row<'a>(self, cell: Cell<'a>) -> Result<Vec<Figure<'a>>> {
        let (ratio, log) = (Ratio::of(self.objective), cell.site.first_half());
        let ours = self.score(cell, log)?;
        let against_peer = |ratio| -> Result<[Figure; 3]> {
            let (peer, name) = self.best_peer(cell, ratio)?;
            let ours = ours.get(ratio);
            Ok([
                Figure::Peer(peer, name),
                Figure::Ratio(ours),
                Figure::Lead(ours - peer),
            ])
        };
        let mut row = against_peer(ratio)?.to_vec();
        match self.objective {
            Objective::Balanced => row.extend(against_peer(Ratio::Bytes)?),
            Objective::Objects => row.push(Figure::Ratio(ours.bytes)),
            Objective::Bytes => row.push(Figure::Ratio(ours.objects)),
        }
        row.push(Figure::Ratio(self.untrained(cell)?.get(ratio)));
        if self.policy == PolicyName::RlCache {
            let options = &Options {
                iterations: Some(0),
                ..self.options.clone()
            };
            row.push(Figure::Ratio(
                Training { options, ..self }.score(cell, log)?.get(ratio),
            ));
        }
        Ok(row)
    }
}

pub fn against_peers(bench: &Bench, policy: PolicyName, objective: Objective) -> Result<()> {
    let training = Training {
        bench,
        policy,
        objective,
        options: bench.options,
    };
    let rows = bench
        .cells
        .par_iter()
        .with_max_len(1)
        .map(|&cell| training.row(cell));
    let mut columns = match objective {
        Objective::Balanced => vec!["Best peer", "Objects", "Lead", "Best peer", "Bytes", "Lead"],
        Objective::Objects => vec!["Best peer", "Objects", "Lead", "Bytes"],
        Objective::Bytes => vec!["Best peer", "Bytes", "Lead", "Objects"],
    };
    columns.push("Untrained");
    columns.extend((policy == PolicyName::RlCache).then_some("Without the search"));
    let rows: Vec<_> = rows.collect::<Result<_>>()?;
    table(
        &format!("{policy}, {objective}, %"),
        &columns,
        &bench.cells,
        &rows,
    )
}

/// The lead of a model from a log's first requests over the built-in one, in the ratio where it is less.
pub fn on_short_logs(bench: &Bench) -> Result<()> {
    let row = |&cell: &Cell| -> Result<Vec<Figure>> {
        let mut row = Vec::new();
        for policy in [PolicyName::RlCache, PolicyName::HitDensity] {
            let training = Training {
                bench,
                policy,
                objective: Objective::Balanced,
                options: bench.options,
            };
            let (built_in, half) = (training.untrained(cell)?, cell.site.first_half());
            for length in SHORT_LOGS {
                let ours = training.score(cell, half.slice(0..length.min(half.len())))?;
                let lead = (ours.objects - built_in.objects).min(ours.bytes - built_in.bytes);
                row.push(Figure::Lead(lead));
            }
        }
        Ok(row)
    };
    let rows: Vec<_> = bench
        .cells
        .par_iter()
        .with_max_len(1)
        .map(row)
        .collect::<Result<_>>()?;
    let columns = ["rl-cache, 600", "6,000", "hit-density, 600", "6,000"];
    table(
        "Short logs: the lesser lead over the built-in model, points",
        &columns,
        &bench.cells,
        &rows,
    )
}
