//! The hyperparameters of rl-cache and hit-density training.

use super::network::Schedule;
use crate::{job::TRAINING_SHARE, log::Span};
use clap::{ValueEnum, builder::RangedU64ValueParser};
use rlcache_core::policy::features::Feature;

/// Supervised learning from the built-in model, and from random weights. On a short log a network
/// would learn single objects by heart, so each decay is divided by the root of the log's requests.
const ADAPTING: Schedule = Schedule {
    steps: 800,
    rate: 0.003,
    decay: 300.0,
};
const AFRESH: Schedule = Schedule {
    steps: 1500,
    rate: 0.01,
    decay: 85.0,
};
const MOST_DECAY: f64 = 10.0;
/// The rounds, the samples m and the elite p: of the search over rules, and of the paper's.
const RULE_SEARCH: (usize, usize, f64) = (6, 32, 0.25);
const PAPERS_SEARCH: (usize, usize, f64) = (1, 100, 0.1);
const REFILL: usize = 4;
const DISCOUNT: f64 = 0.01;
const WINDOWS: usize = 20;
/// Recency in seconds adds nothing measurable to recency in requests, and ties a model to the rate
/// of the traffic that it was trained on.
const TIMED: [Feature; 2] = [Feature::TemporalRecency, Feature::SmoothedTemporalRecency];

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "learning")]
#[command(next_help_heading = "Training rl-cache and hit-density")]
pub struct Options {
    /// The network
    #[arg(long, value_enum, default_value_t = Preset::Small)]
    pub network: Preset,

    /// Widths of the hidden layers, instead of the network's own
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = between(1, 8192))]
    pub hidden: Vec<usize>,

    /// Bins for each feature, instead of the network's own; 0 for none
    #[arg(long, value_name = "N", value_parser = between(0, 64))]
    pub bins: Option<usize>,

    /// The only features that the network may use
    #[arg(long, value_name = "NAME,NAME", value_delimiter = ',')]
    pub features: Vec<Feature>,

    /// Gradient steps of supervised learning; 0 leaves rl-cache to the paper's search alone [default: 800, or 1500 for a new network]
    #[arg(long, value_name = "N")]
    pub steps: Option<usize>,

    /// The first step size of supervised learning; the paper's search uses a tenth of it [default: 0.003, or 0.01 for a new network]
    #[arg(long, value_name = "RATE", value_parser = positive_fraction)]
    pub learning_rate: Option<f64>,

    /// How strongly the weights are held to the built-in model's, or to zero [default: more for shorter logs]
    #[arg(long, value_name = "RATE", value_parser = decay)]
    pub weight_decay: Option<f64>,

    /// Rounds of the cross-entropy search; 0 skips it [default: 6, or in the paper's form 1 for each window]
    #[arg(long, value_name = "N")]
    pub iterations: Option<usize>,

    /// m: samples in each round [default: 32, or 100 in the paper's form]
    #[arg(long, value_name = "M", value_parser = between(1, 100_000))]
    pub samples: Option<usize>,

    /// p: the fraction of those samples that is learned from [default: 0.25, or 0.1 in the paper's form]
    #[arg(long, value_name = "P", value_parser = positive_fraction)]
    pub elite: Option<f64>,

    /// K: requests in each window. This and the next four select the paper's form [default: a 24th of the log, from 100 to 10000]
    #[arg(long, value_name = "K", value_parser = between(1, 1 << 30))]
    pub window: Option<usize>,

    /// L: requests after a window that count towards its return [default: 3K]
    #[arg(long, value_name = "L", value_parser = between(0, 1 << 30))]
    pub lookahead: Option<usize>,

    /// c: the weight of the last of those requests [default: 0.01]
    #[arg(long, value_name = "C", value_parser = positive_fraction)]
    pub discount: Option<f64>,

    /// q: windows between refills of the cache under the current weights [default: 4]
    #[arg(long, value_name = "Q", value_parser = between(1, 1 << 30))]
    pub refill: Option<usize>,

    /// The search covers at most this many of the most recent windows [default: 20]
    #[arg(long, value_name = "N", value_parser = between(1, 1 << 30))]
    pub windows: Option<usize>,

    /// Writes the trained model even if the built-in one or the file at --out is better
    #[arg(long)]
    pub force: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// Two ReLU layers of 32 over all features but the two in seconds
    #[default]
    Small,
    /// The RL-Cache paper's: its eight features in ten bins each, then five ELU layers of 200 to 40
    Paper,
}

impl Options {
    /// K and L for training on this log.
    pub fn window_and_lookahead(&self, span: Span) -> (usize, usize) {
        self.window_and_lookahead_in(span.split(TRAINING_SHARE).0.len())
    }

    pub(super) fn window_and_lookahead_in(&self, requests: usize) -> (usize, usize) {
        let window = self
            .window
            .unwrap_or((requests / 24).clamp(100, 10_000))
            .min(requests);
        (window, self.lookahead.unwrap_or(3 * window))
    }

    /// Whether rl-cache's network gives the decision itself, and is searched window by window.
    pub fn is_papers_form(&self) -> bool {
        let counts = [self.window, self.lookahead, self.refill, self.windows];
        self.network == Preset::Paper
            || self.steps == Some(0)
            || self.discount.is_some()
            || counts.iter().any(Option::is_some)
    }

    pub(super) fn is_built_in_shape(&self) -> bool {
        let default = Self::default();
        (
            self.network,
            self.layer_widths(),
            self.bin_count(),
            self.feature_set(),
        ) == (
            default.network,
            default.layer_widths(),
            0,
            default.feature_set(),
        )
    }

    pub(super) fn schedule(&self, requests: usize, is_from_built_in: bool) -> Schedule {
        let usual = if is_from_built_in { ADAPTING } else { AFRESH };
        let decay = (usual.decay / (requests as f64).sqrt()).min(MOST_DECAY);
        Schedule {
            steps: self.steps.unwrap_or(usual.steps),
            rate: self.learning_rate.unwrap_or(usual.rate),
            decay: self.weight_decay.unwrap_or(decay),
        }
    }

    fn usual_search(&self) -> (usize, usize, f64) {
        match self.is_papers_form() {
            true => PAPERS_SEARCH,
            false => RULE_SEARCH,
        }
    }

    pub(super) fn rounds(&self) -> usize {
        self.iterations.unwrap_or(self.usual_search().0)
    }

    pub fn sample_count(&self) -> usize {
        self.samples.unwrap_or(self.usual_search().1)
    }

    pub fn elite_share(&self) -> f64 {
        self.elite.unwrap_or(self.usual_search().2)
    }

    pub(super) fn elite_count(&self) -> usize {
        (self.sample_count() as f64 * self.elite_share()).ceil() as usize
    }

    pub fn last_weight(&self) -> f64 {
        self.discount.unwrap_or(DISCOUNT)
    }

    pub fn windows_per_refill(&self) -> usize {
        self.refill.unwrap_or(REFILL)
    }

    pub(super) fn most_windows(&self) -> usize {
        self.windows.unwrap_or(WINDOWS)
    }

    pub(super) fn layer_widths(&self) -> &[usize] {
        match self.network {
            _ if !self.hidden.is_empty() => &self.hidden,
            Preset::Small => &[32, 32],
            Preset::Paper => &[200, 160, 120, 80, 40],
        }
    }

    pub(super) fn bin_count(&self) -> usize {
        self.bins.unwrap_or(match self.network {
            Preset::Small => 0,
            Preset::Paper => 10,
        })
    }

    pub(super) fn feature_set(&self) -> Vec<Feature> {
        match self.network {
            _ if !self.features.is_empty() => self.features.clone(),
            Preset::Small => Feature::ALL
                .iter()
                .copied()
                .filter(|feature| !TIMED.contains(feature))
                .collect(),
            Preset::Paper => Feature::ALL[..8].to_vec(),
        }
    }
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn decay(text: &str) -> Result<f64, &'static str> {
    let number = text
        .parse()
        .ok()
        .filter(|number| (0.0..=MOST_DECAY).contains(number));
    number.ok_or("write a number from 0 to 10, such as 0.5")
}

fn positive_fraction(text: &str) -> Result<f64, &'static str> {
    let number = text
        .parse()
        .ok()
        .filter(|&number| number > 0.0 && number <= 1.0);
    number.ok_or("write a number above 0 and at most 1, such as 0.1")
}
