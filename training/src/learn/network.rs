//! A network over the shared features.

use super::{Options, encoder::Encoder, options::Preset};
use crate::{
    job::Progress,
    layers::{self, Activation, Layers, Weights},
};
use anyhow::Result;
use candle_core::{Device, Tensor};
use candle_nn::{AdamW, Optimizer, ParamsAdamW};
use rayon::prelude::*;
use rlcache_core::{model::graph::Graph, policy::features::Row};

const BATCH: usize = 256;

pub struct Network {
    encoder: Encoder,
    layers: Layers,
    /// The weights that decay pulls towards, if not zero.
    anchor: Option<Layers>,
}

/// The steps of supervised learning, the first rate, and the decay as AdamW applies it.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub steps: usize,
    pub rate: f64,
    pub decay: f64,
}

impl Network {
    /// A random network whose outputs start at `start` for every row.
    pub fn new(
        encoder: Encoder,
        options: &Options,
        start: &[f32],
        rng: &mut fastrand::Rng,
    ) -> Result<Self> {
        let (mut layers, mut inputs) = (Vec::new(), encoder.width());
        for &width in options.layer_widths() {
            layers.push(Weights::random(inputs, width, 3f32.sqrt(), rng));
            inputs = width;
        }
        layers.push(Weights {
            weights: vec![0.0; inputs * start.len()],
            bias: start.to_vec(),
        });
        let activation = match options.network {
            Preset::Small => Activation::Relu,
            Preset::Paper => Activation::Elu,
        };
        Ok(Self {
            encoder,
            layers: Layers::new(layers, activation)?,
            anchor: None,
        })
    }

    /// The small network that [`Network::write`] wrote to a graph. It stays anchored there.
    pub fn read(graph: &Graph, encoder: Encoder) -> Result<Self> {
        let constants: Vec<_> = graph.constants().collect();
        let layers = constants.chunks(2).enumerate().map(|(depth, layer)| {
            let (weights, bias) = match depth {
                0 => encoder.unfold(&layer[0], &layer[1]),
                _ => (layer[0].clone(), layer[1].clone()),
            };
            let outputs = bias.len();
            let by_output = (0..outputs).flat_map(|unit| weights[unit..].iter().step_by(outputs));
            Weights {
                weights: by_output.copied().collect(),
                bias,
            }
        });
        let layers = Layers::new(layers, Activation::Relu)?;
        Ok(Self {
            encoder,
            anchor: Some(layers.frozen()?),
            layers,
        })
    }

    pub fn forward<'a>(&self, rows: impl ExactSizeIterator<Item = &'a Row>) -> Result<Tensor> {
        let shape = (rows.len(), self.encoder.width());
        let mut inputs = Vec::with_capacity(shape.0 * shape.1);
        rows.for_each(|row| self.encoder.encode(row, &mut inputs));
        let inputs = Tensor::from_vec(inputs, shape, &Device::Cpu)?;
        Ok(self.layers.forward(&inputs)?)
    }

    /// The outputs for these rows, one after another, computed on all cores.
    pub fn predict(&self, rows: &[Row]) -> Result<Vec<f32>> {
        let chunks = rows
            .par_chunks(2 * BATCH)
            .map(|chunk| Ok(self.forward(chunk.iter())?.flatten_all()?.to_vec1()?));
        Ok(chunks.collect::<Result<Vec<Vec<f32>>>>()?.concat())
    }

    pub fn optimizer(&self, schedule: Schedule) -> Result<AdamW> {
        // Wide layers sum many small changes, and diverge at the rate that suits narrow ones.
        let widths = self.layers.linear.iter().map(|it| it.weight().dims()[0]);
        let parameters = ParamsAdamW {
            lr: schedule.rate * 32.0 / widths.fold(32, usize::max) as f64,
            beta2: 0.99,
            weight_decay: schedule.decay,
            ..ParamsAdamW::default()
        };
        Ok(AdamW::new(self.layers.variables.clone(), parameters)?)
    }

    /// Follows `error`, the gradient for an example and one of its outputs, over random batches at a
    /// rate that falls to zero.
    pub fn fit<T>(
        &self,
        examples: &[(Row, T)],
        schedule: Schedule,
        rng: &mut fastrand::Rng,
        progress: &Progress,
        error: impl Fn(&T, usize, f32) -> f32,
    ) -> Result<()> {
        progress.stage("supervised learning", schedule.steps);
        let mut optimizer = self.optimizer(schedule)?;
        let first_rate = optimizer.learning_rate();
        for step in (0..schedule.steps).filter(|_| !examples.is_empty()) {
            let batch: Vec<_> = (0..BATCH)
                .map(|_| &examples[rng.usize(..examples.len())])
                .collect();
            let rate = first_rate * (1.0 - step as f64 / schedule.steps as f64);
            optimizer.set_learning_rate(rate);
            let outputs = self.forward(batch.iter().map(|example| &example.0))?;
            let width = outputs.dim(1)?;
            optimizer.backward_step(&loss_from_errors(&outputs, |index, output| {
                error(&batch[index / width].1, index % width, output)
            })?)?;
            // AdamW has taken this share of every weight away. The anchor's goes in its place.
            let anchors = self.anchor.iter().flat_map(Layers::tensors);
            for (variable, anchor) in self.layers.variables.iter().zip(anchors) {
                variable
                    .set(&(variable.as_detached_tensor() + (anchor * (rate * schedule.decay))?)?)?;
            }
            progress.step();
        }
        Ok(())
    }

    /// Writes the network and returns the name of its outputs.
    pub fn write(&self, graph: &mut Graph) -> Result<String> {
        let (weights, bias) = layers::for_graph(&self.layers.linear[0])?;
        let first = self.encoder.write(graph, &weights, &bias);
        Ok(self.layers.write_rest(graph, first)?)
    }
}

/// A loss whose gradient with respect to `outputs` is `errors`, averaged over the rows.
///
/// The logistic loss has the gradient "predicted less observed". Giving it directly avoids the
/// overflow in its textbook form.
pub fn loss_from_errors(outputs: &Tensor, errors: impl Fn(usize, f32) -> f32) -> Result<Tensor> {
    let rows = outputs.dim(0)?;
    let values = outputs.flatten_all()?.to_vec1::<f32>()?;
    let errors = values
        .into_iter()
        .enumerate()
        .map(|(index, output)| errors(index, output) / rows as f32);
    let errors = Tensor::from_iter(errors, &Device::Cpu)?.reshape((rows, ()))?;
    Ok((outputs * errors)?.sum_all()?)
}

pub fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}
