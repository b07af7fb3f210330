//! The inference back end behind `ort`: the embedded tract, or an ONNX Runtime library.

use super::call::Call;
use anyhow::{Context, Result, anyhow, ensure};
use ort::{
    environment::Environment, logging::LogLevel, session::builder::GraphOptimizationLevel,
    sys::OrtApiBase, value::TensorRef,
};
use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::OnceLock,
    time::{Duration, Instant},
};
use tract_onnx::{pb::ModelProto, prelude::*};

/// `ort` allows one back end and one environment in a process.
static ENVIRONMENT: OnceLock<Result<Environment, String>> = OnceLock::new();
static LIBRARY: OnceLock<libloading::Library> = OnceLock::new();
static OBSERVER: OnceLock<fn(usize, Duration)> = OnceLock::new();

/// Runs every model on this `libonnxruntime.so`. Call it before any model is loaded.
pub fn use_onnx_runtime(path: &Path) -> Result<()> {
    let open = || {
        // SAFETY: the operator names a library to trust. `OrtGetApiBase` has this signature in every
        // ONNX Runtime, and the tables that it returns live as long as the library, which stays open.
        let (library, api) = unsafe {
            let library = libloading::Library::new(path)?;
            let base = library
                .get::<unsafe extern "system" fn() -> *const OrtApiBase>(b"OrtGetApiBase")?(
            );
            let base = base.as_ref().context("it offers no API")?;
            (library, (base.GetApi)(ort::MINOR_VERSION).as_ref().cloned())
        };
        let api = api.with_context(|| format!("it is older than 1.{}", ort::MINOR_VERSION))?;
        ensure!(ort::set_api(api), "a back end is already in use");
        LIBRARY.get_or_init(|| library);
        environment().map(|environment| environment.set_log_level(LogLevel::Error))
    };
    open().with_context(|| format!("cannot use {} as ONNX Runtime", path.display()))
}

/// Has `observer` told the rows and the duration of every inference call. The first one set stays.
pub fn observe_inference(observer: fn(usize, Duration)) {
    OBSERVER.get_or_init(|| observer);
}

fn environment() -> Result<&'static Environment> {
    let environment = ENVIRONMENT.get_or_init(|| {
        // This has no effect if a library was chosen first.
        ort::set_api(ort_tract::api());
        ort::init()
            .with_telemetry(false)
            .build()
            .map_err(|error| error.to_string())
    });
    environment
        .as_ref()
        .map_err(|error| anyhow!("cannot start the inference back end: {error}"))
}

/// Compiles and runs a graph on tract directly. `ort` calls tract through a C interface, where a
/// panic over a malformed graph would abort the process; here it is an error.
pub(super) fn rehearse(proto: &ModelProto, inputs: usize) -> Result<()> {
    if LIBRARY.get().is_some() {
        return Ok(());
    }
    let rehearsal = AssertUnwindSafe(|| -> Result<()> {
        let model = tract_onnx::onnx().model_for_proto_model(proto)?;
        let plan = model.into_optimized()?.into_runnable()?;
        for rows in [1, 3] {
            plan.run(tvec!(Tensor::zero::<f32>(&[rows, inputs])?.into()))?;
        }
        Ok(())
    });
    catch_unwind(rehearsal)
        .unwrap_or_else(|_| Err(anyhow!("it is malformed")))
        .context("its graph does not run")
}

pub(super) struct Session(Call);

impl Session {
    pub fn new(bytes: &[u8]) -> Result<Self> {
        let plain = |error: ort::Error<_>| anyhow!("{error}");
        // Without optimization tract is 20 times slower on a single row.
        let mut builder = ort::session::Session::builder(environment()?)?
            .with_optimization_level(GraphOptimizationLevel::Level3)
            .map_err(plain)?;
        if LIBRARY.get().is_some() {
            // A thread pool would spin on cores that serve requests.
            builder = builder.with_intra_threads(1).map_err(plain)?;
        }
        let session = builder.commit_from_memory(bytes);
        Call::new(session.context("its graph does not load")?).map(Self)
    }

    pub fn run(&mut self, rows: &[f32], width: usize) -> Result<Vec<f32>> {
        let count = rows.len() / width;
        let observed = OBSERVER.get().map(|observer| (observer, Instant::now()));
        let input = TensorRef::from_array_view(([count, width], rows))?;
        let scores = self.0.run(&input)?;
        if let Some((observer, start)) = observed {
            observer(count, start.elapsed());
        }
        Ok(scores)
    }
}
