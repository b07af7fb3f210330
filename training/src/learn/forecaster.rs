//! Teaches a network when objects return. rl-cache and hit-density both decide from that forecast.

use super::{
    Options,
    encoder::Encoder,
    network::{Network, Schedule, sigmoid},
    workload::Workload,
};
use crate::{job::Progress, log::NEVER};
use anyhow::Result;
use rayon::prelude::*;
use rlcache_core::{
    model::{Model, graph::Graph},
    policy::{
        features::{Row, WIDTH},
        learned::forecast::{BINS, Ranges},
    },
};

/// The examples from a site's own log.
const EXAMPLES: f64 = 200_000.0;
/// Their shares at multiples of the cache's size. The other sizes keep the model useful there.
const SIZES: [(f64, f64); 3] = [(1.0, 0.8), (0.25, 0.1), (4.0, 0.1)];
/// Requests for popular objects fill a log, and no decision about them is close. So a request is
/// drawn less often, by its object's requests so far to this power. That biases no forecast.
const THINNING: f32 = -0.25;
/// The built-in model's forecast counts as this much of an observation. It decides the ranges of age
/// that the log is too short to show.
const PRIOR: f32 = 0.05;
/// The log odds that a new network starts from.
const START: f32 = -2.0;

/// What is known of one request's future.
#[derive(Clone, Copy)]
pub struct Label {
    /// In each range of age: how much evidence there is, and how much of it is of a return.
    evidence: [f32; BINS],
    returned: [f32; BINS],
}

pub type Example = (Row, Label);

impl Label {
    /// A request teaches about a range only if its wait reached it, and the log covers all of it.
    fn new(wait: f32, observed: f32, ranges: &Ranges) -> Self {
        let is_known = |bin| wait > ranges.start(bin) && observed >= ranges.edges[bin];
        Self {
            evidence: std::array::from_fn(|bin| is_known(bin).into()),
            returned: std::array::from_fn(|bin| {
                (is_known(bin) && wait <= ranges.edges[bin]).into()
            }),
        }
    }

    fn add_prior(&mut self, forecast: &[f32]) {
        let mut weight = PRIOR;
        for (bin, chance) in forecast.iter().enumerate() {
            self.evidence[bin] += weight;
            self.returned[bin] += weight * chance;
            weight *= 1.0 - chance;
        }
    }
}

/// About `count` of a workload's requests, with what followed them.
pub fn examples(workload: &Workload, count: f64) -> Vec<Example> {
    let (span, ranges, extractor) = (workload.span, Ranges::standard(), workload.extractor());
    let mut requests = vec![0.0f32; span.object_count()];
    let weight = |row: &crate::log::Row| {
        requests[row.object as usize] += 1.0;
        requests[row.object as usize].powf(THINNING)
    };
    let weights: Vec<f32> = span.rows().iter().map(weight).collect();
    let scale = (count / weights.iter().copied().map(f64::from).sum::<f64>()) as f32;
    let mut rng = fastrand::Rng::with_seed(workload.settings.seed ^ workload.settings.capacity);
    let mut examples = Vec::new();
    for (index, (seen, next)) in workload.observations().zip(span.next_uses()).enumerate() {
        let copies = (weights[index] * scale + rng.f32()) as usize;
        if copies > 0 {
            let age_at = |later: usize| (later - index) as f32 * seen.pace.stride;
            let wait = match next {
                NEVER => f32::INFINITY,
                _ => age_at(next as usize),
            };
            let label = Label::new(wait, age_at(span.len() - 1), &ranges);
            examples.extend(std::iter::repeat_n((extractor.row(&seen), label), copies));
        }
    }
    examples
}

/// Fits the built-in model to a site. Another shape of network starts afresh, with it as a teacher.
pub fn adapt(
    workload: &Workload,
    built_in: &Model,
    options: &Options,
    progress: &Progress,
) -> Result<Graph> {
    // More copies of a short log's requests would add nothing.
    let count = EXAMPLES.min(4.0 * workload.span.len() as f64);
    let mut examples: Vec<Example> = SIZES
        .par_iter()
        .flat_map_iter(|&(factor, share)| examples(&workload.scaled(factor), count * share))
        .collect();
    let mut teacher = built_in.try_clone()?;
    for batch in examples.chunks_mut(1024) {
        let rows: Vec<f32> = batch.iter().flat_map(|example| example.0).collect();
        let forecasts = teacher.run(&rows)?;
        for ((_, label), forecast) in batch.iter_mut().zip(forecasts.chunks(BINS)) {
            label.add_prior(forecast);
        }
    }
    let start = options.is_built_in_shape().then(|| Graph::of(built_in));
    let schedule = options.schedule(workload.span.len(), start.is_some());
    fit(
        &examples,
        start,
        options,
        schedule,
        workload.settings.seed,
        progress,
    )
}

/// Trains a network, from the one in `start` or from random weights.
pub fn fit(
    examples: &[Example],
    start: Option<Graph>,
    options: &Options,
    schedule: Schedule,
    seed: u64,
    progress: &Progress,
) -> Result<Graph> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let encoder = Encoder::fit(options, examples.iter().map(|example| &example.0))?;
    let network = match start {
        Some(graph) => Network::read(&graph, encoder)?,
        None => Network::new(encoder, options, &[START; BINS], &mut rng)?,
    };
    network.fit(
        examples,
        schedule,
        &mut rng,
        progress,
        |label, bin, logit| label.evidence[bin] * sigmoid(logit) - label.returned[bin],
    )?;
    let mut graph = Graph::new(WIDTH, BINS);
    let logits = network.write(&mut graph)?;
    graph.node("Sigmoid", &[&logits]);
    Ok(graph)
}
