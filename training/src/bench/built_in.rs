//! What a user gets with no training: on a site that the models have not seen, and on a busy one.

use super::{
    Bench, Figure,
    cells::{Cell, Site, median_of},
    heading, table,
};
use crate::{
    job::Progress,
    learn::recipe,
    sim::{self, Ratios},
    text,
};
use anyhow::{Context, Result};
use rayon::prelude::*;
use rlcache_core::{
    model::Model,
    policy::{AdmissionName, Decision, Event, Settings, Tally, tier::Outcome},
};

const COPIES: usize = 1000;

/// Runs the recipe on each trace, trained on the first halves of all the others.
pub fn left_out(bench: &Bench) -> Result<()> {
    let rows = |site: &Site| -> Result<Vec<Vec<Figure>>> {
        let others = bench.sites.iter().filter(|other| other.name != site.name);
        let others: Vec<_> = others.map(Site::first_half).collect();
        let models = (0..bench.seeds).map(|seed| recipe(&others, seed, &Progress::new(false)));
        let models: Vec<_> = models.collect::<Result<_>>()?;
        let row = |cell: Cell| {
            let lru = cell.workload().replay_lru(cell.warmup())?;
            let mut row = vec![Figure::Ratio(lru.objects), Figure::Ratio(lru.bytes)];
            for policy in 0..2 {
                let runs = models.iter().map(|pair| cell.score(pair[policy].bytes()));
                let ours = median_of(&runs.collect::<Result<Vec<_>>>()?);
                row.extend([ours.objects - lru.objects, ours.bytes - lru.bytes].map(Figure::Lead));
            }
            Ok(row)
        };
        site.cells().map(row).collect()
    };
    let rows: Vec<_> = bench
        .sites
        .par_iter()
        .with_max_len(1)
        .map(rows)
        .collect::<Result<_>>()?;
    table(
        "Built-in recipe on a trace that it left out: LRU in %, and leads over it",
        &[
            "LRU objects",
            "bytes",
            "rl-cache objects",
            "bytes",
            "hit-density objects",
            "bytes",
        ],
        &bench.cells,
        &rows.concat(),
    )
}

/// Interleaves copies of the shortest trace in step with one another, in a cache to match.
pub fn at_scale(bench: &Bench) -> Result<()> {
    let site = bench.sites.iter().min_by_key(|site| site.span().len());
    heading(
        &format!("Lead over LRU on {COPIES} copies, points"),
        &[
            "Trace",
            "Cache",
            "Model",
            "Objects, one copy",
            "All copies",
            "Kept",
            "Bytes, one copy",
            "All copies",
        ],
    )?;
    for cell in site.context("there is no trace")?.cells() {
        let [rl_cache, hit_density] = bench.built_in.each_ref().map(Some);
        let runs = [rl_cache, hit_density, None]
            .into_par_iter()
            .with_max_len(1);
        let both = |model| Ok([replay(cell, 1, model)?, replay(cell, COPIES, model)?]);
        let runs: Vec<[Ratios; 2]> = runs.map(both).collect::<Result<_>>()?;
        for (model, run) in bench.built_in.iter().zip(&runs) {
            let objects = [0, 1].map(|at| 100.0 * (run[at].objects - runs[2][at].objects));
            let bytes = [0, 1].map(|at| 100.0 * (run[at].bytes - runs[2][at].bytes));
            text::print(format_args!(
                "| {} | {} | {:+.2} | {:+.2} | {:.0}% | {:+.2} | {:+.2} |",
                cell.label(),
                model.info().policy,
                objects[0],
                objects[1],
                100.0 * objects[1] / objects[0],
                bytes[0],
                bytes[1],
            ))?;
        }
    }
    Ok(())
}

/// The copies would take gigabytes as a trace, so they are made as they are replayed.
fn replay(cell: Cell, copies: usize, model: Option<&Model>) -> Result<Ratios> {
    let span = cell.site.span();
    let settings = Settings {
        admission: model.is_none().then_some(AdmissionName::All),
        ..sim::settings(span, cell.capacity * copies as u64)
    };
    let mut engine = sim::engine(&settings, model.map(Model::bytes).as_slice())?;
    let (mut requests, mut decisions, mut tally) =
        (span.copies(copies, 0), Vec::new(), Tally::default());
    for index in 0..span.len() {
        let events: Vec<_> = requests.by_ref().take(copies).map(Event::Offer).collect();
        engine.process(&events, &mut decisions);
        for decision in decisions.drain(..).filter(|_| index >= cell.warmup()) {
            match decision {
                Decision::Hit(_) => tally.count(span.rows()[index].size, Outcome::Hit),
                Decision::Admit(_) | Decision::Reject(..) => {
                    tally.count(span.rows()[index].size, Outcome::Miss)
                }
                Decision::Evict(_) | Decision::Prefetch(_) => {}
            }
        }
    }
    Ok(tally.into())
}
