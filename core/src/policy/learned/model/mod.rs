//! Model files: writing, reading, checking, running and watching them.
//!
//! A model is an ONNX graph from a float matrix of one row per request to another such matrix. Its
//! metadata names the policy that it drives.

mod embedded;
mod file;
pub mod graph;
mod runtime;
#[cfg(test)]
mod tests;
mod watch;

pub use file::{Info, add_fact, write_atomically};
pub use runtime::{observe_inference, use_onnx_runtime};
pub use watch::Watcher;

use crate::policy::{PolicyName, learned};
use anyhow::{Context, Result, ensure};
use runtime::Session;
use std::{io::Read, path::Path, sync::Arc};

const MAX_FILE_BYTES: u64 = 256 << 20;

/// A checked model, ready to run.
pub struct Model {
    bytes: Arc<[u8]>,
    info: Info,
    session: Session,
}

impl Model {
    /// Checks that the bytes are a model for this release, and that it gives usable scores.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (info, proto) = file::decode(bytes)?;
        let session = Session::new(bytes, &proto)?;
        let bytes = bytes.into();
        let mut model = Self {
            bytes,
            info,
            session,
        };
        learned::check(&mut model)?;
        Ok(model)
    }

    pub fn load(path: &Path) -> Result<Self> {
        let load = || {
            ensure!(path.metadata()?.is_file(), "it is not a regular file");
            let mut bytes = Vec::new();
            let file = std::fs::File::open(path)?;
            let length = file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
            ensure!(length as u64 <= MAX_FILE_BYTES, "it is larger than 256 MiB");
            Self::from_bytes(&bytes)
        };
        load().with_context(|| format!("cannot use the model {}", path.display()))
    }

    /// The model of this policy that is compiled into the programs.
    pub fn builtin(policy: PolicyName) -> Result<Self> {
        Self::from_bytes(policy.built_in_model().with_context(|| {
            format!(
                "{policy} has no built-in model; train one with rlcache-train --policy {policy}"
            )
        })?)
    }

    /// The same model with a session of its own, for another cache or thread.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            bytes: self.bytes.clone(),
            info: self.info.clone(),
            session: self.session.try_clone(&self.bytes)?,
        })
    }

    /// The file.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Scores rows of `info().inputs` values each. It gives `info().outputs` finite values a row.
    pub fn run(&mut self, rows: &[f32]) -> Result<Vec<f32>> {
        let Info {
            inputs, outputs, ..
        } = self.info;
        ensure!(
            rows.len().is_multiple_of(inputs),
            "the model takes rows of {inputs} values"
        );
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let scores = self
            .session
            .run(rows, inputs)
            .context("its graph does not run")?;
        ensure!(
            scores.len() == rows.len() / inputs * outputs,
            "the model does not give {outputs} values for each row, as it declares"
        );
        ensure!(
            scores.iter().all(|score| score.is_finite()),
            "the model gives NaN or infinite scores; train it again"
        );
        Ok(scores)
    }
}
