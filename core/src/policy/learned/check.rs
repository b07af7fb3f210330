//! Tries a model on made-up traffic before it is trusted with real traffic.

use crate::{
    model::Model,
    policy::{
        Key, Request, Settings, Time,
        features::{self, Extractor},
        history::History,
    },
};
use anyhow::{Result, ensure};

const PROBES: u64 = 192;

pub fn check(model: &mut Model) -> Result<()> {
    let info = model.info();
    let Some(check_outputs) = info.policy.spec().on_shared_features else {
        let rows = [0.0, 0.5, 1.0].map(|value| vec![value; info.inputs]);
        return run_singly_and_together(model, &rows.concat());
    };
    let width = features::width_of(info.feature_version);
    ensure!(
        info.inputs == width,
        "it maps {} values to {}, and {} takes {width}",
        info.inputs,
        info.outputs,
        info.policy
    );
    check_outputs(info)?;
    run_singly_and_together(model, &probes(width))
}

/// A graph may suit only one number of rows.
fn run_singly_and_together(model: &mut Model, rows: &[f32]) -> Result<()> {
    model.run(&rows[..model.info().inputs])?;
    model.run(rows).map(drop)
}

/// Rows for new and repeated objects from empty to a terabyte, at gaps from none to hours.
fn probes(width: usize) -> Vec<f32> {
    let settings = Settings::new(1 << 28);
    let (mut history, extractor) = (History::new(&settings), Extractor::new(&settings));
    let mut rng = fastrand::Rng::with_seed(0);
    let rows = (0..PROBES).flat_map(|step| {
        let object = rng.u64(0..=40).min(rng.u64(0..=80));
        let request = Request {
            key: Key(object),
            size: (1 << object) - 1,
            time: Time(step.pow(5)),
            ..Request::default()
        };
        let row = extractor.row(&history.observe(&request));
        row.into_iter().take(width)
    });
    rows.collect()
}
