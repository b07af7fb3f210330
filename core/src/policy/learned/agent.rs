//! How the Q-learning policies choose: they describe each possible action in a row, and an agent
//! picks one. In a cache the agent is a model; in training it is the learner itself.

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use crate::model::{Info, Model};
use crate::policy::Work;

/// The metadata key under which a model holds its policy's parameters, as JSON.
pub const SETUP_KEY: &str = "setup";

pub trait Choose {
    /// The index of the chosen row, or `None` if there is no answer.
    fn choose(&mut self, rows: &[f32]) -> Option<usize>;

    /// What its model has done since the last call.
    fn take_work(&mut self) -> Work {
        Work::default()
    }
}

/// Takes the action with the highest Q-value.
pub struct Agent {
    model: Model,
    work: Work,
}

impl Agent {
    /// Checks that the model gives a Q-value for any row of `width` features.
    pub fn new(mut model: Model, width: usize) -> Result<Self> {
        let &Info {
            policy,
            inputs,
            outputs,
            ..
        } = model.info();
        ensure!(
            (inputs, outputs) == (width, 1),
            "it maps {inputs} values to {outputs}, and {policy} needs {width} to 1"
        );
        let mut rng = fastrand::Rng::with_seed(0);
        let probes: Vec<f32> = (0..64 * width).map(|_| rng.f32() * 16.0 - 8.0).collect();
        model.run(&probes)?;
        Ok(Self {
            model,
            work: Work::default(),
        })
    }
}

impl Choose for Agent {
    fn choose(&mut self, rows: &[f32]) -> Option<usize> {
        let values = self
            .model
            .run(rows)
            .inspect_err(|_| self.work.errors += 1)
            .ok()?;
        self.work.calls += 1;
        self.work.rows += values.len() as u64;
        // Of equal values `min_by` keeps the first, which is the action that does least.
        (0..values.len()).min_by(|&a, &b| values[b].total_cmp(&values[a]))
    }

    fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.work)
    }
}

pub fn setup_of<T: DeserializeOwned>(info: &Info) -> Result<T> {
    let text = info.facts.get(SETUP_KEY).map_or("", String::as_str);
    serde_json::from_str(text).with_context(|| format!("its metadata has no valid {SETUP_KEY:?}"))
}
