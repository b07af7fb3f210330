//! `--report`: one self-contained HTML page on what a model gains, and why.

mod active;
mod chart;
mod gains;
mod html;
mod inspect;
mod model;
mod traffic;

use std::path::Path;

use anyhow::Result;
use rlcache_core::model::write_atomically;

pub use inspect::Inspection;

use crate::{log::Trace, sim, text::count, verdict::Verdict};
use html::Html;

/// The plots over cache sizes take a hundred replays, so they use a sample of about this many requests.
const MOST_REPLAYED: usize = 200_000;

pub fn write(path: &Path, trace: &Trace, verdict: &Verdict) -> Result<()> {
    let thinned = trace.all().thinned(MOST_REPLAYED);
    let sample = thinned.as_ref().unwrap_or(trace).all();
    let warmup = sample.position_of(trace.all(), verdict.trained.trained_on);
    let mut page = Html::default();
    page.element("h1", &verdict.headline());
    page.paragraph(&format!(
        "Measured on the last {} requests of {}, which the model was not trained on.",
        count(verdict.held_out()),
        trace.summary().name(),
    ));
    page.table(&sim::table(
        &verdict.outcomes.iter().collect::<Vec<_>>(),
        None,
    ));
    verdict.notes().iter().for_each(|note| page.paragraph(note));
    gains::by_cache_size(&mut page, sample, warmup, verdict)?;
    gains::over_time(&mut page, verdict)?;
    gains::origin_traffic(&mut page, verdict);
    active::section(&mut page, trace.all(), verdict.cache_bytes)?;
    model::sections(&mut page, sample, warmup, verdict)?;
    traffic::section(&mut page, trace);
    write_atomically(path, page.finish().as_bytes())
}
