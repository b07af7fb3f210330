//! The fully connected layers that every network here is made of: trained with candle, written as ONNX.

use candle_core::{Device, Result, Tensor, Var};
use candle_nn::{Linear, Module};
use rlcache_core::model::graph::Graph;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activation {
    Relu,
    Elu,
}

/// One layer's parameters. The weights are `[outputs, inputs]`, row by row.
pub struct Weights {
    pub weights: Vec<f32>,
    pub bias: Vec<f32>,
}

impl Weights {
    /// Uniform within `gain / √inputs`. Candle cannot seed its own initializers on a CPU.
    pub fn random(inputs: usize, outputs: usize, gain: f32, rng: &mut fastrand::Rng) -> Self {
        let bound = gain / (inputs as f32).sqrt();
        let weights = (0..inputs * outputs).map(|_| (rng.f32() * 2.0 - 1.0) * bound);
        Self {
            weights: weights.collect(),
            bias: vec![0.0; outputs],
        }
    }
}

pub struct Layers {
    pub linear: Vec<Linear>,
    /// What training changes. A frozen copy has none.
    pub variables: Vec<Var>,
    activation: Activation,
}

impl Layers {
    pub fn new(layers: impl IntoIterator<Item = Weights>, activation: Activation) -> Result<Self> {
        let mut variables = Vec::new();
        for Weights { weights, bias } in layers {
            let shape = (bias.len(), weights.len() / bias.len());
            variables.push(Var::from_vec(weights, shape, &Device::Cpu)?);
            variables.push(Var::new(bias, &Device::Cpu)?);
        }
        let tensors: Vec<_> = variables.iter().map(|it| it.as_tensor().clone()).collect();
        Ok(Self {
            linear: pair_up(&tensors),
            variables,
            activation,
        })
    }

    /// The weights and the bias of each layer in turn.
    pub fn tensors(&self) -> impl Iterator<Item = &Tensor> {
        let layers = self.linear.iter();
        layers.flat_map(|layer| [layer.weight()].into_iter().chain(layer.bias()))
    }

    /// A copy that further training leaves alone.
    pub fn frozen(&self) -> Result<Self> {
        let copies = self.tensors().map(|tensor| tensor.detach().copy());
        Ok(Self {
            linear: pair_up(&copies.collect::<Result<Vec<_>>>()?),
            variables: Vec::new(),
            activation: self.activation,
        })
    }

    pub fn forward(&self, inputs: &Tensor) -> Result<Tensor> {
        let mut values = self.linear[0].forward(inputs)?;
        for layer in &self.linear[1..] {
            values = layer.forward(&match self.activation {
                Activation::Relu => values.relu()?,
                Activation::Elu => values.elu(1.0)?,
            })?;
        }
        Ok(values)
    }

    /// Writes all but the first layer, whose output is `value`, and returns the last one's.
    pub fn write_rest(&self, graph: &mut Graph, mut value: String) -> Result<String> {
        let operator = match self.activation {
            Activation::Relu => "Relu",
            Activation::Elu => "Elu",
        };
        for layer in &self.linear[1..] {
            let hidden = graph.node(operator, &[&value]);
            value = write(graph, &hidden, layer)?;
        }
        Ok(value)
    }
}

fn pair_up(tensors: &[Tensor]) -> Vec<Linear> {
    let layer = |pair: &[Tensor]| Linear::new(pair[0].clone(), Some(pair[1].clone()));
    tensors.chunks(2).map(layer).collect()
}

/// A layer's weights as `[inputs, outputs]` and its bias, which is how a graph takes them.
pub fn for_graph(layer: &Linear) -> Result<(Vec<f32>, Vec<f32>)> {
    let bias = match layer.bias() {
        Some(bias) => bias.to_vec1()?,
        None => vec![0.0; layer.weight().dim(0)?],
    };
    Ok((layer.weight().t()?.flatten_all()?.to_vec1()?, bias))
}

pub fn write(graph: &mut Graph, input: &str, layer: &Linear) -> Result<String> {
    let (weights, bias) = for_graph(layer)?;
    Ok(graph.dense(input, &weights, &bias))
}
