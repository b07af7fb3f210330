//! The choice of back end: the embedded one, or an ONNX Runtime library through `ort`.

use super::embedded::Plan;
use anyhow::{Context, Result, anyhow, ensure};
use ort::{
    environment::Environment, logging::LogLevel, session::builder::GraphOptimizationLevel,
    sys::OrtApiBase, value::TensorRef,
};
use std::{
    path::Path,
    sync::OnceLock,
    time::{Duration, Instant},
};
use tract_onnx::pb::ModelProto;

/// `ort` allows one library and one environment in a process.
static ONNX_RUNTIME: OnceLock<Environment> = OnceLock::new();
static OBSERVER: OnceLock<fn(usize, Duration)> = OnceLock::new();

/// Runs every model on this `libonnxruntime.so`. Call it before any model is loaded.
pub fn use_onnx_runtime(path: &Path) -> Result<()> {
    let open = || {
        // SAFETY: the operator names a library to trust. `OrtGetApiBase` has this signature in every
        // ONNX Runtime, and the tables that it returns live as long as the library, which stays open.
        let api = unsafe {
            let library = Box::leak(Box::new(libloading::Library::new(path)?));
            let base = library
                .get::<unsafe extern "system" fn() -> *const OrtApiBase>(b"OrtGetApiBase")?(
            );
            let base = base.as_ref().context("it offers no API")?;
            (base.GetApi)(ort::MINOR_VERSION).as_ref().cloned()
        };
        let api = api.with_context(|| format!("it is older than 1.{}", ort::MINOR_VERSION))?;
        ensure!(ort::set_api(api), "a library is already in use");
        let environment = ort::init().with_telemetry(false).build()?;
        environment.set_log_level(LogLevel::Error);
        ONNX_RUNTIME.get_or_init(|| environment);
        Ok(())
    };
    open().with_context(|| format!("cannot use {} as ONNX Runtime", path.display()))
}

/// Has `observer` told the rows and the duration of every inference call. The first one set stays.
pub fn observe_inference(observer: fn(usize, Duration)) {
    OBSERVER.get_or_init(|| observer);
}

pub(super) enum Session {
    Embedded(Plan),
    OnnxRuntime(ort::session::Session),
}

impl Session {
    /// `proto` is what `file` holds.
    pub fn new(file: &[u8], proto: &ModelProto) -> Result<Self> {
        let session = match ONNX_RUNTIME.get() {
            Some(environment) => Self::on(environment, file),
            None => Plan::new(proto).map(Self::Embedded),
        };
        session.context("its graph does not load")
    }

    fn on(environment: &Environment, file: &[u8]) -> Result<Self> {
        let plain = |error: ort::Error<_>| anyhow!("{error}");
        let session = ort::session::Session::builder(environment)?
            .with_optimization_level(GraphOptimizationLevel::Level3)
            .map_err(plain)?
            // A thread pool would spin on cores that serve requests.
            .with_intra_threads(1)
            .map_err(plain)?
            .commit_from_memory(file)?;
        Ok(Self::OnnxRuntime(session))
    }

    /// Another session for the same `file`.
    pub fn try_clone(&self, file: &[u8]) -> Result<Self> {
        match self {
            Self::Embedded(plan) => Ok(Self::Embedded(plan.clone())),
            Self::OnnxRuntime(_) => Self::on(ONNX_RUNTIME.wait(), file),
        }
    }

    pub fn run(&mut self, rows: &[f32], width: usize) -> Result<Vec<f32>> {
        let shape = [rows.len() / width, width];
        let observed = OBSERVER.get().map(|observer| (observer, Instant::now()));
        let scores = match self {
            Self::Embedded(plan) => plan.run(shape, rows)?,
            Self::OnnxRuntime(session) => {
                let outputs =
                    session.run(ort::inputs![TensorRef::from_array_view((shape, rows))?])?;
                outputs[0].try_extract_tensor::<f32>()?.1.to_vec()
            }
        };
        if let Some((observer, start)) = observed {
            observer(shape[0], start.elapsed());
        }
        Ok(scores)
    }
}
