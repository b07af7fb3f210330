//! Requests, and a cache to train for.

use crate::{
    log::Span,
    sim::{self, Ratios},
};
use anyhow::Result;
use rlcache_core::policy::{
    AdmissionName, Settings,
    features::{Extractor, Row},
    history::{History, Observation},
};

#[derive(Clone)]
pub struct Workload<'a> {
    pub span: Span<'a>,
    pub settings: Settings,
}

impl<'a> Workload<'a> {
    /// `capacity` is already scaled, if the log is a sample.
    pub fn new(span: Span<'a>, capacity: u64, seed: u64) -> Self {
        let settings = sim::settings(span, span.sample().unscale(capacity));
        Self {
            span,
            settings: Settings {
                capacity: capacity.max(1),
                seed,
                ..settings
            },
        }
    }

    pub fn scaled(&self, factor: f64) -> Self {
        let capacity = (self.settings.capacity as f64 * factor) as u64;
        Self::new(self.span, capacity, self.settings.seed)
    }

    /// What the proxy's history would know at each request.
    pub fn observations(&self) -> impl Iterator<Item = Observation> + use<'a> {
        let mut history = History::new(&self.settings);
        let requests = self.span.requests();
        requests.map(move |request| history.observe(&request))
    }

    pub fn extractor(&self) -> Extractor {
        Extractor::new(&self.settings)
    }

    /// Each request's features.
    pub fn rows(&self) -> Vec<Row> {
        let extractor = self.extractor();
        self.observations().map(|it| extractor.row(&it)).collect()
    }

    /// How a model does in the real policy core, guard included.
    pub fn replay(&self, model: &[u8], warmup: usize) -> Result<Ratios> {
        Ok(sim::replay(self.span, &self.settings, &[model], warmup)?.ratios())
    }

    pub fn replay_lru(&self, warmup: usize) -> Result<Ratios> {
        let settings = Settings {
            admission: Some(AdmissionName::All),
            ..self.settings.clone()
        };
        Ok(sim::replay(self.span, &settings, &[], warmup)?.ratios())
    }
}
