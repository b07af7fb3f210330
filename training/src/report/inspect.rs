//! Watches a model at work: which misses it admits, and which features its output depends on.

use std::collections::BTreeMap;

use anyhow::Result;
use rlcache_core::{
    model::Model,
    policy::{
        Decision, Event,
        features::{Extractor, Feature, Row, WIDTH},
        history::History,
    },
};

use crate::{log::Span, sim};

const MOST_ROWS: usize = 4000;
const BATCH: usize = 1024;

#[derive(Clone, Copy, Default)]
pub struct Admissions {
    pub misses: u64,
    pub admitted: u64,
}

pub struct Inspection {
    /// By the base-4 logarithm of the size and the base-2 logarithm of the requests so far.
    pub admissions: BTreeMap<(u32, u32), Admissions>,
    /// The features of a sample of the misses.
    rows: Vec<Row>,
    model: Model,
}

impl Inspection {
    /// Looks at the misses after the first `warmup` requests.
    pub fn new(span: Span, cache_bytes: u64, model: &[u8], warmup: usize) -> Result<Self> {
        let settings = sim::settings(span, cache_bytes);
        let mut engine = sim::engine(&settings, &[model])?;
        let (mut history, extractor) = (History::new(&settings), Extractor::new(&settings));
        let mut counts = vec![0u32; span.object_count()];
        let (mut admissions, mut rows) = (BTreeMap::<_, Admissions>::new(), Vec::new());
        let mut decisions = Vec::new();
        for start in (0..span.len()).step_by(BATCH) {
            let batch = start..span.len().min(start + BATCH);
            engine.process(
                &span
                    .slice(batch.clone())
                    .requests()
                    .map(Event::Offer)
                    .collect::<Vec<_>>(),
                &mut decisions,
            );
            let verdicts = decisions
                .drain(..)
                .filter(|decision| !matches!(decision, Decision::Evict(_) | Decision::Prefetch(_)));
            for (index, verdict) in batch.zip(verdicts) {
                let (request, count) = (
                    span.get(index),
                    &mut counts[span.rows()[index].object as usize],
                );
                let seen = history.observe(&request);
                *count += 1;
                if index >= warmup && !matches!(verdict, Decision::Hit(_)) {
                    let cell = admissions
                        .entry((request.size.max(1).ilog(4), count.ilog2()))
                        .or_default();
                    cell.misses += 1;
                    cell.admitted += u64::from(matches!(verdict, Decision::Admit(_)));
                    rows.push(extractor.row(&seen));
                }
            }
        }
        let step = rows.len().div_ceil(MOST_ROWS).max(1);
        Ok(Self {
            admissions,
            rows: rows.into_iter().step_by(step).collect(),
            model: Model::from_bytes(model)?,
        })
    }

    /// How far the output moves when one feature is shuffled among the misses, as shares of one,
    /// largest first. It is empty for a model that ignores the features or has other inputs.
    pub fn importance(&mut self) -> Result<Vec<(Feature, f64)>> {
        let info = self.model.info();
        if !info.policy.takes_shared_features() || info.inputs != WIDTH {
            return Ok(Vec::new());
        }
        let outputs = self.model.run(self.rows.as_flattened())?;
        let mut donors = self.rows.clone();
        fastrand::Rng::with_seed(0).shuffle(&mut donors);
        let mut moves = Vec::new();
        for (column, &feature) in Feature::ALL.iter().enumerate() {
            let mut rows = self.rows.clone();
            rows.iter_mut()
                .zip(&donors)
                .for_each(|(row, donor)| row[column] = donor[column]);
            let shuffled = self.model.run(rows.as_flattened())?;
            moves.push((
                feature,
                outputs
                    .iter()
                    .zip(shuffled)
                    .map(|(a, b)| f64::from((a - b).abs()))
                    .sum::<f64>(),
            ));
        }
        let total: f64 = moves.iter().map(|(_, distance)| distance).sum();
        moves.sort_by(|a, b| b.1.total_cmp(&a.1));
        Ok(moves
            .into_iter()
            .filter(|_| total > 0.0)
            .map(|(feature, distance)| (feature, distance / total))
            .collect())
    }

    /// Pearson's coefficient for each pair of features. It is NaN for one that never varies.
    pub fn correlations(&self) -> [[f64; WIDTH]; WIDTH] {
        let centred: [Vec<f64>; WIDTH] = std::array::from_fn(|column| {
            let values = self.rows.iter().map(|row| f64::from(row[column]));
            let mean = values.clone().sum::<f64>() / self.rows.len() as f64;
            values.map(|value| value - mean).collect()
        });
        let dot = |a: usize, b: usize| {
            centred[a]
                .iter()
                .zip(&centred[b])
                .map(|(a, b)| a * b)
                .sum::<f64>()
        };
        std::array::from_fn(|a| std::array::from_fn(|b| dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()))
    }
}
