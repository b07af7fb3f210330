//! Runs a model of the shared features lazily: nothing runs until a decision needs a score, and then
//! one call covers the rest of the batch.

use crate::{
    model::Model,
    policy::{Access, Event, Settings, Work, features::Extractor, history::Observation},
};

pub struct Scorer {
    model: Model,
    extractor: Extractor,
    inputs: Vec<f32>,
    /// The outputs of the last call. A failed call has none.
    outputs: Vec<f32>,
    /// Each event's row among them. It is empty until the batch is scored.
    rows: Vec<usize>,
    work: Work,
}

impl Scorer {
    pub fn new(model: Model, settings: &Settings) -> Self {
        Self {
            model,
            extractor: Extractor::new(settings),
            inputs: Vec::new(),
            outputs: Vec::new(),
            rows: Vec::new(),
            work: Work::default(),
        }
    }

    pub fn has_scored_batch(&self) -> bool {
        !self.rows.is_empty()
    }

    /// Scores `earlier` in the first rows, and then the events from `access` on that are `wanted`.
    pub fn score<'a>(
        &mut self,
        earlier: impl Iterator<Item = &'a Observation>,
        access: Option<&Access>,
        wanted: fn(&Event) -> bool,
    ) {
        let width = self.model.info().inputs;
        self.inputs.clear();
        let mut add = |seen: &Observation| {
            self.inputs.extend(&self.extractor.row(seen)[..width]);
            self.inputs.len() / width - 1
        };
        for seen in earlier {
            add(seen);
        }
        if let Some(&Access { batch, index, .. }) = access {
            self.rows.resize(batch.events.len(), 0);
            for at in (index..batch.events.len()).filter(|&at| wanted(&batch.events[at])) {
                self.rows[at] = add(&batch.seen[at]);
            }
        }
        self.work.calls += u64::from(!self.inputs.is_empty());
        self.work.rows += (self.inputs.len() / width) as u64;
        self.outputs = self.model.run(&self.inputs).unwrap_or_else(|_| {
            self.work.errors += 1;
            Vec::new()
        });
    }

    /// A row of the last call's outputs, or `None` if it failed.
    pub fn row(&self, row: usize) -> Option<&[f32]> {
        let width = self.model.info().outputs;
        self.outputs.get(row * width..(row + 1) * width)
    }

    /// The output for an event of a batch that has been scored.
    pub fn output(&self, access: &Access) -> Option<&[f32]> {
        self.row(*self.rows.get(access.index)?)
    }

    pub fn end_batch(&mut self) -> Work {
        self.rows.clear();
        std::mem::take(&mut self.work)
    }
}
