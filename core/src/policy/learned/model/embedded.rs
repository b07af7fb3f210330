//! The embedded back end, tract.
//!
//! It panics over some graphs, and over some only for some inputs. `ort` would call it through a C
//! interface, where that aborts the process. Called directly, a panic becomes an error.

use anyhow::{Context, Result, anyhow, ensure};
use std::panic::{AssertUnwindSafe, catch_unwind};
use tract_onnx::{pb::ModelProto, prelude::*};

const MALFORMED: &str = "it is malformed";

#[derive(Clone)]
pub struct Plan {
    graph: Arc<TypedRunnableModel>,
    /// Each panic writes to standard error, so there is no second try.
    has_panicked: bool,
}

impl Plan {
    pub fn new(proto: &ModelProto) -> Result<Self> {
        let compile = || {
            let model = tract_onnx::onnx().model_for_proto_model(proto)?;
            // Without optimization it is 20 times slower on a single row.
            model.into_optimized()?.into_runnable()
        };
        let graph = catch_unwind(AssertUnwindSafe(compile));
        Ok(Self {
            graph: graph.unwrap_or_else(|_| Err(anyhow!(MALFORMED)))?,
            has_panicked: false,
        })
    }

    pub fn run(&mut self, shape: [usize; 2], rows: &[f32]) -> Result<Vec<f32>> {
        ensure!(!self.has_panicked, MALFORMED);
        let run = || {
            let outputs = self
                .graph
                .run(tvec!(Tensor::from_shape(&shape, rows)?.into()))?;
            let output = outputs.first().context("it has no output")?;
            Ok(output.try_as_plain_ram()?.as_slice()?.to_vec())
        };
        catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|_| {
            self.has_panicked = true;
            Err(anyhow!(MALFORMED))
        })
    }
}
