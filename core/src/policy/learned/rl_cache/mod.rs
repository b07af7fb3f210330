//! `rl-cache`: learned admission (Kirilin, Sundarrajan, Gorinsky and Sitaraman, "RL-Cache:
//! Learning-Based Cache Admission for Content Delivery").
//!
//! A model has one of two forms. It forecasts returns, and a [`Rule`] decides. Or, as in the paper,
//! it gives the probabilities of rejecting and of admitting.

mod gate;
mod rule;

pub use gate::Gate;
pub use rule::{RULE_KEY, Rule};

use super::{Context, Role, Spec, forecast, scorer::Scorer};
use crate::{
    model::{Info, Model},
    policy::{
        Access, Event, Work,
        admission::{Admission, Room},
        history::Fate,
    },
};
use anyhow::{Result, ensure};

pub(super) const SPEC: Spec = Spec {
    role: Role::Admission(build),
    built_in: Some(include_bytes!("../../../../models/rl-cache.onnx")),
    on_shared_features: Some(check),
};

fn check(info: &Info) -> Result<()> {
    if forecast::is_forecaster(info) {
        return Rule::of(info).map(drop);
    }
    ensure!(
        info.outputs == 2,
        "it gives {} values, and rl-cache needs 2 or {}",
        info.outputs,
        forecast::BINS
    );
    Ok(())
}

fn build(model: Model, context: &Context) -> Result<Box<dyn Admission>> {
    let info = model.info();
    // A rule is searched for one objective, and says nothing of another.
    let rule = match info.objective() == context.objective {
        true => Rule::of(info)?,
        false => Rule::default(),
    };
    Ok(Box::new(RlCache {
        gate: forecast::is_forecaster(info).then(|| Gate::new(rule, context.objective)),
        scorer: Scorer::new(model, context.settings),
    }))
}

struct RlCache {
    scorer: Scorer,
    /// `None` in the paper's form.
    gate: Option<Gate>,
}

impl RlCache {
    fn score_batch(&mut self, access: &Access) {
        if !self.scorer.has_scored_batch() {
            let may_miss = |event: &Event| matches!(event, Event::Offer(_));
            self.scorer.score([].into_iter(), Some(access), may_miss);
        }
    }
}

impl Admission for RlCache {
    fn admit(&mut self, access: &Access, room: Room) -> Result<Fate, Fate> {
        if room.is_spare {
            return Ok(Fate::AdmittedWithRoom);
        }
        self.score_batch(access);
        match (self.scorer.output(access), &mut self.gate) {
            (None, _) => Ok(Fate::AdmittedUnscored),
            (Some(forecast), Some(gate)) => Fate::verdict(gate.admits(forecast, access, room)),
            (Some(chances), None) => Fate::verdict(chances[1] >= chances[0]),
        }
    }

    fn end_batch(&mut self) -> Work {
        self.scorer.end_batch()
    }

    /// From 0 to 1. It admits from a half up.
    fn score(&mut self, access: &Access, room: Room) -> Option<f32> {
        self.score_batch(access);
        let output = self.scorer.output(access)?;
        Some(match &self.gate {
            Some(gate) => 1.0 / (1.0 + (-gate.margin(output, access, room)).exp2()),
            None => output[1],
        })
    }
}
