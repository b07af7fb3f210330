//! What every trainer is given, and what it returns.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rlcache_core::policy::{Objective, PolicyName};

use crate::sim::Ratios;

/// The share of a log that is trained on. The rest judges the result.
pub const TRAINING_SHARE: f64 = 0.8;

/// What to train.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub policy: PolicyName,
    /// Already scaled, if the log is a sample.
    pub capacity: u64,
    pub objective: Objective,
    pub seed: u64,
    /// Whether to draw a progress bar, where standard error is a terminal.
    pub progress: bool,
}

pub struct Trained {
    /// An ONNX file.
    pub model: Vec<u8>,
    /// How many leading requests the model learned from.
    pub trained_on: usize,
    /// The capacity at which the log can tell models apart. It is the job's, or less.
    pub judged_at: u64,
    /// The trainer's own score as training went on.
    pub curve: Vec<f64>,
    /// How the model did on the held-out requests after each stage, from the built-in one on.
    pub stages: Vec<(Stage, Ratios)>,
    /// What the user should be told.
    pub notes: Vec<String>,
}

rlcache_core::named_enum! {
    Stage, "a stage" {
        BuiltIn = "built-in",
        Fit = "fit",
        Search = "search",
    }
}

/// One bar that shows each stage of training in turn.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(shown: bool) -> Self {
        let bar = if shown {
            ProgressBar::new(1)
        } else {
            ProgressBar::hidden()
        };
        let style = ProgressStyle::with_template("{msg:22} {wide_bar} {percent:>3}% {elapsed}");
        Self(
            bar.with_style(style.unwrap_or(ProgressStyle::default_bar()))
                .with_finish(ProgressFinish::AndClear),
        )
    }

    pub fn stage(&self, name: &'static str, steps: usize) {
        self.0.set_length(steps as u64);
        self.0.set_position(0);
        self.0.set_message(name);
    }

    pub fn step(&self) {
        self.0.inc(1);
    }
}
