//! Turns a row of features into a network's inputs. The same step is written into the model file,
//! so the proxy needs to know nothing of it.

use super::Options;
use anyhow::{Result, ensure};
use rlcache_core::{
    model::graph::{Graph, INPUT},
    policy::features::{Feature, Row, WIDTH},
};

/// A feature that hardly varies in training must not be blown up, in case it varies later.
const MIN_SPREAD: f32 = 0.5;

#[derive(Clone)]
pub enum Encoder {
    Standardized(Vec<Scaled>),
    /// One input for each bin of each feature, as in the RL-Cache paper.
    Binned(Vec<Bin>),
}

#[derive(Clone)]
pub struct Scaled {
    column: usize,
    mean: f32,
    scale: f32,
}

#[derive(Clone)]
pub struct Bin {
    column: usize,
    above: f32,
    up_to: f32,
}

impl Encoder {
    pub fn fit<'a>(options: &Options, rows: impl Iterator<Item = &'a Row> + Clone) -> Result<Self> {
        // Networks are kept from seeing the capacity, so that what they learn holds at any size.
        let features = options
            .feature_set()
            .into_iter()
            .filter(|&feature| feature != Feature::CacheShare);
        let columns: Vec<usize> = features.map(|feature| feature as usize).collect();
        ensure!(
            !columns.is_empty(),
            "--features needs a feature other than cache_share"
        );
        let values = |column: usize| rows.clone().map(|row| row[column]).collect::<Vec<f32>>();
        Ok(match options.bin_count() {
            0 => Self::Standardized(
                columns
                    .into_iter()
                    .map(|column| scaled(column, &values(column)))
                    .collect(),
            ),
            count => Self::Binned(
                columns
                    .into_iter()
                    .flat_map(|column| bins(column, values(column), count))
                    .collect(),
            ),
        })
    }

    pub fn width(&self) -> usize {
        match self {
            Self::Standardized(inputs) => inputs.len(),
            Self::Binned(bins) => bins.len(),
        }
    }

    pub fn encode(&self, row: &Row, out: &mut Vec<f32>) {
        match self {
            Self::Standardized(inputs) => {
                out.extend(
                    inputs
                        .iter()
                        .map(|input| (row[input.column] - input.mean) * input.scale),
                );
            }
            Self::Binned(bins) => {
                out.extend(bins.iter().map(|bin| {
                    f32::from(row[bin.column] > bin.above && row[bin.column] <= bin.up_to)
                }));
            }
        }
    }

    /// The inverse of [`Encoder::write`] for a layer that reads only the features that this encodes.
    pub fn unfold(&self, folded: &[f32], bias: &[f32]) -> (Vec<f32>, Vec<f32>) {
        let (mut weights, mut bias) = (Vec::new(), bias.to_vec());
        if let Self::Standardized(inputs) = self {
            for input in inputs {
                let folded = &folded[input.column * bias.len()..];
                for (bias, weight) in bias.iter_mut().zip(folded) {
                    weights.push(weight / input.scale);
                    *bias += weight * input.mean;
                }
            }
        }
        (weights, bias)
    }

    /// Writes this step and the network's first layer, and returns that layer's output.
    pub fn write(&self, graph: &mut Graph, weights: &[f32], bias: &[f32]) -> String {
        match self {
            // Scaling is linear, so it folds into the layer and costs nothing to run.
            Self::Standardized(inputs) => {
                let (mut folded, mut bias) = (vec![0.0; WIDTH * bias.len()], bias.to_vec());
                for (input, weights) in inputs.iter().zip(weights.chunks(bias.len())) {
                    for (unit, weight) in weights.iter().enumerate() {
                        folded[input.column * bias.len() + unit] += weight * input.scale;
                        bias[unit] -= weight * input.scale * input.mean;
                    }
                }
                graph.dense(INPUT, &folded, &bias)
            }
            Self::Binned(bins) => {
                let mut selection = vec![0.0; WIDTH * bins.len()];
                for (index, bin) in bins.iter().enumerate() {
                    selection[bin.column * bins.len() + index] = 1.0;
                }
                let mut exceeds = |edge: fn(&Bin) -> f32| {
                    let offsets: Vec<f32> = bins.iter().map(|bin| -edge(bin)).collect();
                    let difference = graph.dense(INPUT, &selection, &offsets);
                    let sign = graph.node("Sign", &[&difference]);
                    graph.node("Relu", &[&sign])
                };
                let (lower, upper) = (exceeds(|bin| bin.above), exceeds(|bin| bin.up_to));
                let one_hot = graph.node("Sub", &[&lower, &upper]);
                graph.dense(&one_hot, weights, bias)
            }
        }
    }
}

fn scaled(column: usize, values: &[f32]) -> Scaled {
    let average = |term: &dyn Fn(f64) -> f64| {
        values.iter().map(|&value| term(value.into())).sum::<f64>() / values.len() as f64
    };
    let mean = average(&|value| value);
    let spread = average(&|value| (value - mean).powi(2)).sqrt() as f32;
    Scaled {
        column,
        mean: mean as f32,
        scale: 1.0 / spread.max(MIN_SPREAD),
    }
}

/// Bins at the quantiles of the distinct values. Some are empty if there are too few of those.
fn bins(column: usize, mut values: Vec<f32>, count: usize) -> impl Iterator<Item = Bin> {
    /// Beyond any feature, since they are logarithms.
    const FAR: f32 = 1e4;
    values.sort_unstable_by(f32::total_cmp);
    values.dedup();
    let edge = move |index: usize| match index {
        0 => -FAR,
        _ if index == count => FAR,
        _ => values[(values.len() - 1) * index / count],
    };
    (0..count).map(move |index| Bin {
        column,
        above: edge(index),
        up_to: edge(index + 1),
    })
}
