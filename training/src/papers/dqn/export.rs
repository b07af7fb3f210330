//! Writes a Q-network as an ONNX graph from rows to their Q-values.

use anyhow::Result;
use candle_core::{DType, Device, Tensor};
use candle_nn::Linear;
use rlcache_core::model::graph::{Graph, INPUT};

use super::network::{GRU_UNITS, Network};
use crate::layers::write as dense;

impl Network {
    pub fn graph(&self) -> Result<Graph> {
        let (width, direct) = (self.shape.width, self.shape.direct());
        let mut graph = Graph::new(width, 1);
        let first = &self.dense.linear[0];
        let of_row = widen(&first.weight().narrow(1, 0, direct)?, 0, width)?;
        let mut value = dense(
            &mut graph,
            INPUT,
            &Linear::new(of_row, first.bias().cloned()),
        )?;
        if let Some(memory) = self.unroll(&mut graph)? {
            let of_memory = Linear::new(first.weight().narrow(1, direct, GRU_UNITS)?, None);
            let of_memory = dense(&mut graph, &memory, &of_memory)?;
            value = graph.node("Add", &[&value, &of_memory]);
        }
        self.dense.write_rest(&mut graph, value)?;
        Ok(graph)
    }

    /// Adds the GRU step by step, and returns its last state. With a fixed number of steps the
    /// graph keeps the one input and output that every model has.
    fn unroll(&self, graph: &mut Graph) -> Result<Option<String>> {
        let (Some(recurrence), [of_input, of_state]) =
            (self.shape.recurrence, &self.recurrent.linear[..])
        else {
            return Ok(None);
        };
        let width = self.shape.width;
        let zero = Tensor::zeros((GRU_UNITS, width), DType::F32, &Device::Cpu)?;
        let mut state = dense(graph, INPUT, &Linear::new(zero, None))?;
        for start in (self.shape.direct()..width).step_by(recurrence.step_width) {
            let mut terms = |index: usize| -> Result<[String; 2]> {
                let input = gate(of_input, index)?;
                let input =
                    Linear::new(widen(input.weight(), start, width)?, input.bias().cloned());
                Ok([
                    dense(graph, INPUT, &input)?,
                    dense(graph, &state, &gate(of_state, index)?)?,
                ])
            };
            let (reset, update, new) = (terms(0)?, terms(1)?, terms(2)?);
            let [reset, update] = [reset, update].map(|[input, state]| {
                let sum = graph.node("Add", &[&input, &state]);
                graph.node("Sigmoid", &[&sum])
            });
            let remembered = graph.node("Mul", &[&reset, &new[1]]);
            let sum = graph.node("Add", &[&new[0], &remembered]);
            let new = graph.node("Tanh", &[&sum]);
            let change = graph.node("Sub", &[&state, &new]);
            let kept = graph.node("Mul", &[&update, &change]);
            state = graph.node("Add", &[&new, &kept]);
        }
        Ok(Some(state))
    }
}

/// One of the reset, update and new gates, which a GRU layer stacks in that order.
fn gate(layer: &Linear, index: usize) -> Result<Linear> {
    let part = |tensor: &Tensor| tensor.narrow(0, index * GRU_UNITS, GRU_UNITS);
    Ok(Linear::new(
        part(layer.weight())?,
        layer.bias().map(part).transpose()?,
    ))
}

/// Pads weights so that they read a whole row and use only the columns from `start`.
fn widen(weights: &Tensor, start: usize, width: usize) -> Result<Tensor> {
    Ok(weights.pad_with_zeros(1, start, width - start - weights.dim(1)?)?)
}

#[cfg(test)]
mod tests {
    use rlcache_core::model::Model;
    use rlcache_core::policy::PolicyName;

    use super::super::{Recurrence, Shape};
    use super::*;

    #[test]
    fn the_exported_graph_gives_the_networks_values() -> Result<()> {
        let mut rng = fastrand::Rng::with_seed(1);
        let recurrent = Recurrence {
            steps: 3,
            step_width: 2,
        };
        for recurrence in [None, Some(recurrent)] {
            let network = Network::new(
                Shape {
                    width: 10,
                    recurrence,
                },
                &mut rng,
            )?;
            for variable in network.variables() {
                variable.set(&(variable.as_tensor() + 0.1)?)?;
            }
            let rows: Vec<f32> = (0..50).map(|_| rng.f32() * 4.0 - 2.0).collect();
            let expected = network
                .values(&rows.chunks(10).collect::<Vec<_>>())?
                .to_vec1::<f32>()?;
            let bytes = network
                .graph()?
                .encode(PolicyName::Deepref, &Default::default());
            for (value, expected) in Model::from_bytes(&bytes)?.run(&rows)?.iter().zip(expected) {
                assert!((value - expected).abs() < 1e-3, "{value} is not {expected}");
            }
        }
        Ok(())
    }
}
