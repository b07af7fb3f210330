//! The Q-network: two hidden layers over a row, with an optional GRU over the row's last columns.

use std::collections::HashMap;

use candle_core::{DType, Device, Result, Tensor, Var};
use candle_nn::{GRU, GRUConfig, RNN, VarBuilder};

use crate::layers::{Activation, Layers, Weights};

const HIDDEN: usize = 32;
pub(super) const GRU_UNITS: usize = 8;

/// The end of each row is a sequence, which is the same in all rows of a state.
#[derive(Clone, Copy)]
pub struct Recurrence {
    pub steps: usize,
    pub step_width: usize,
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub width: usize,
    pub recurrence: Option<Recurrence>,
}

impl Shape {
    pub fn plain(width: usize) -> Self {
        Self {
            width,
            recurrence: None,
        }
    }

    /// The number of leading columns that go straight to the hidden layers.
    pub(super) fn direct(self) -> usize {
        self.width - self.recurrence.map_or(0, |it| it.steps * it.step_width)
    }
}

pub struct Network {
    pub(super) shape: Shape,
    pub(super) dense: Layers,
    /// The GRU's input and hidden layers, if it has one.
    pub(super) recurrent: Layers,
    gru: Option<GRU>,
}

impl Network {
    pub fn new(shape: Shape, rng: &mut fastrand::Rng) -> Result<Self> {
        let (mut inputs, mut gates) = (shape.direct(), Vec::new());
        if let Some(recurrence) = shape.recurrence {
            inputs += GRU_UNITS;
            gates = vec![
                (recurrence.step_width, 3 * GRU_UNITS),
                (GRU_UNITS, 3 * GRU_UNITS),
            ];
        }
        let mut layers = |sizes: &[(usize, usize)]| {
            let weights = sizes
                .iter()
                .map(|&(from, to)| Weights::random(from, to, 1.0, rng));
            Layers::new(weights, Activation::Relu)
        };
        let dense = layers(&[(inputs, HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, 1)])?;
        Self::assemble(shape, dense, layers(&gates)?)
    }

    fn assemble(shape: Shape, dense: Layers, recurrent: Layers) -> Result<Self> {
        let gru = shape.recurrence.map(|recurrence| {
            let names = ["weight_ih_l0", "bias_ih_l0", "weight_hh_l0", "bias_hh_l0"];
            let named: HashMap<_, _> = names
                .map(String::from)
                .into_iter()
                .zip(recurrent.tensors().cloned())
                .collect();
            let weights = VarBuilder::from_tensors(named, DType::F32, &Device::Cpu);
            candle_nn::gru(
                recurrence.step_width,
                GRU_UNITS,
                GRUConfig::default(),
                weights,
            )
        });
        Ok(Self {
            shape,
            dense,
            recurrent,
            gru: gru.transpose()?,
        })
    }

    pub fn variables(&self) -> Vec<Var> {
        [&self.dense.variables[..], &self.recurrent.variables].concat()
    }

    /// A copy that further training leaves alone.
    pub fn frozen(&self) -> Result<Self> {
        Self::assemble(self.shape, self.dense.frozen()?, self.recurrent.frozen()?)
    }

    /// The value of every row of these states, in order.
    pub fn values(&self, states: &[&[f32]]) -> Result<Tensor> {
        let (width, direct) = (self.shape.width, self.shape.direct());
        let mut columns = Vec::new();
        let mut owners = Vec::new();
        for (index, state) in states.iter().enumerate() {
            for row in state.chunks(width) {
                columns.extend_from_slice(&row[..direct]);
                owners.push(index as u32);
            }
        }
        let mut input = Tensor::from_vec(columns, (owners.len(), direct), &Device::Cpu)?;
        if let (Some(gru), Some(recurrence)) = (&self.gru, self.shape.recurrence) {
            let mut memory = gru.zero_state(states.len())?;
            for start in (direct..width).step_by(recurrence.step_width) {
                let step = states
                    .iter()
                    .flat_map(|state| &state[start..][..recurrence.step_width]);
                let shape = (states.len(), recurrence.step_width);
                let step = Tensor::from_vec(step.copied().collect(), shape, &Device::Cpu)?;
                memory = gru.step(&step, &memory)?;
            }
            let memory = memory
                .h()
                .index_select(&Tensor::new(owners, &Device::Cpu)?, 0)?;
            input = Tensor::cat(&[input, memory], 1)?;
        }
        self.dense.forward(&input)?.squeeze(1)
    }
}
