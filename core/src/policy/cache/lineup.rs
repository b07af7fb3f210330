//! Which policies are in force, and their models. Settings come first, then the newest model, then
//! the defaults.

use crate::{
    model::{Info, Model},
    policy::{
        AdmissionName, EvictionName, Objective, PolicyName, Settings,
        admission::{AdaptSize, Admission, Always, ByEviction, SecondHit},
        eviction::{Eviction, Lru},
        history::{Fate, Unit},
        learned::{Context, Duty, Role, forecast},
    },
};
use anyhow::{Result, ensure};
use std::sync::Arc;

#[derive(Clone)]
pub struct Lineup {
    pub admission: AdmissionName,
    pub eviction: EvictionName,
    /// The newest model of each policy, whether or not it is in use.
    models: Vec<Arc<Installed>>,
}

struct Installed {
    info: Info,
    model: Model,
}

fn duty(eviction: EvictionName) -> Option<Duty> {
    let EvictionName::Learned(policy) = eviction else {
        return None;
    };
    match policy.spec().role {
        Role::Eviction { duty, .. } => Some(duty),
        _ => None,
    }
}

/// The eviction policy that the settings name, or that their admission policy needs.
fn fixed_eviction(settings: &Settings) -> Result<Option<EvictionName>> {
    let needed = match settings.admission {
        Some(AdmissionName::Learned(policy)) => Some(EvictionName::Learned(policy)),
        _ => None,
    };
    let Some(needed) = needed.filter(|&needed| duty(needed).is_some()) else {
        return Ok(settings.eviction);
    };
    let named = settings.eviction.unwrap_or(needed);
    ensure!(
        named == needed,
        "{needed} admission needs {needed} eviction, not {named}; leave out one of the two"
    );
    Ok(Some(needed))
}

impl Lineup {
    pub fn new(settings: &Settings) -> Result<Self> {
        let eviction = fixed_eviction(settings)?.unwrap_or(EvictionName::LRU);
        Self::complete(eviction, Vec::new(), settings)
    }

    /// The line-up once this model is installed. Where the settings leave the choice open, it changes
    /// to the model's policy.
    pub fn with(&self, model: Model, settings: &Settings) -> Result<Self> {
        let policy = model.info().policy;
        let eviction = fixed_eviction(settings)?.unwrap_or(match policy.spec().role {
            Role::Eviction { .. } => EvictionName::Learned(policy),
            _ if duty(self.eviction) == Some(Duty::AdmitsToo) => EvictionName::LRU,
            _ => self.eviction,
        });
        let mut models = self.models.clone();
        models.retain(|old| old.info.policy != policy);
        models.push(Installed::new(model));
        Self::complete(eviction, models, settings)
    }

    /// Chooses the admission policy, and adds the built-in models that are needed.
    fn complete(
        eviction: EvictionName,
        models: Vec<Arc<Installed>>,
        settings: &Settings,
    ) -> Result<Self> {
        let admission = settings.admission.unwrap_or(match eviction {
            EvictionName::Learned(policy) if duty(eviction) == Some(Duty::AdmitsToo) => {
                AdmissionName::Learned(policy)
            }
            _ => AdmissionName::DEFAULT,
        });
        let mut lineup = Self {
            admission,
            eviction,
            models,
        };
        for policy in lineup.learned().collect::<Vec<_>>() {
            if lineup.installed(policy).is_none() && policy.built_in_model().is_some() {
                lineup.models.push(Installed::new(Model::builtin(policy)?));
            }
        }
        for info in lineup.guarded_models() {
            let (own, wanted) = (info.objective(), objective(info, settings));
            ensure!(
                own == wanted || forecast::is_forecaster(info),
                "this {} model serves only the objective {own}, and {wanted} is set; \
                 train it again with --objective {wanted}",
                info.policy
            );
        }
        Ok(lineup)
    }

    /// The learned policies in force, the eviction policy last.
    fn learned(&self) -> impl Iterator<Item = PolicyName> + use<> {
        let eviction = match self.eviction {
            EvictionName::Learned(policy) => Some(policy),
            EvictionName::Baseline(_) => None,
        };
        let admission = match self.admission {
            AdmissionName::Learned(policy) if Some(policy) != eviction => Some(policy),
            _ => None,
        };
        admission.into_iter().chain(eviction)
    }

    fn installed(&self, policy: PolicyName) -> Option<&Installed> {
        let mut models = self.models.iter().map(Arc::as_ref);
        models.find(|installed| installed.info.policy == policy)
    }

    /// The models in use.
    pub fn models(&self) -> impl Iterator<Item = &Info> {
        let in_use = self.learned().filter_map(|policy| self.installed(policy));
        in_use.map(|installed| &installed.info)
    }

    fn guarded_models(&self) -> impl Iterator<Item = &Info> {
        self.models()
            .filter(|info| duty(EvictionName::Learned(info.policy)) != Some(Duty::Unguarded))
    }

    /// A policy that is in force by name, and has no model yet. LRU stands in for it.
    pub fn awaited_model(&self) -> Option<PolicyName> {
        self.learned()
            .find(|&policy| self.installed(policy).is_none())
    }

    /// What the guard judges by, if there is a model for it to judge.
    pub fn objective(&self, settings: &Settings) -> Option<Objective> {
        Some(objective(self.guarded_models().last()?, settings))
    }

    pub fn is_admission_learned(&self) -> bool {
        matches!(self.admission, AdmissionName::Learned(_))
    }

    /// Whether the guard replaces the eviction policy with LRU when it falls back.
    pub fn is_eviction_guarded(&self) -> bool {
        duty(self.eviction).is_some_and(|duty| duty != Duty::Unguarded)
    }

    /// A model of feature version 1 keeps the unit of age that it was trained with.
    pub fn unit(&self) -> Unit {
        let counts_requests =
            |info: &Info| info.feature_version == 1 && info.policy.takes_shared_features();
        match self.models().any(counts_requests) {
            true => Unit::Requests,
            false => Unit::Turnovers,
        }
    }

    pub fn build_admission(&self, settings: &Settings) -> Result<Box<dyn Admission>> {
        Ok(match self.admission {
            AdmissionName::All => Box::new(Always(Fate::Admitted)),
            AdmissionName::SecondHit => Box::new(SecondHit::new(settings)?),
            AdmissionName::AdaptSize => Box::new(AdaptSize::new(settings)),
            AdmissionName::Learned(policy) => match (&policy.spec().role, self.installed(policy)) {
                (Role::Admission(build), Some(it)) => {
                    build(it.model.try_clone()?, &self.context(it, settings))?
                }
                _ => Box::new(ByEviction),
            },
        })
    }

    pub fn build_eviction(&self, settings: &Settings) -> Result<Box<dyn Eviction>> {
        Ok(match self.eviction {
            EvictionName::Baseline(baseline) => baseline.build(settings.capacity, settings.seed),
            EvictionName::Learned(policy) => match (&policy.spec().role, self.installed(policy)) {
                (Role::Eviction { build, .. }, Some(it)) => {
                    build(it.model.try_clone()?, &self.context(it, settings))?
                }
                _ => Box::<Lru>::default(),
            },
        })
    }

    fn context<'a>(&self, installed: &Installed, settings: &'a Settings) -> Context<'a> {
        Context {
            settings,
            objective: objective(&installed.info, settings),
            admits: self.admission == AdmissionName::Learned(installed.info.policy),
        }
    }
}

impl Installed {
    fn new(model: Model) -> Arc<Self> {
        let info = model.info().shown();
        Arc::new(Self { info, model })
    }
}

fn objective(info: &Info, settings: &Settings) -> Objective {
    settings.objective.unwrap_or(info.objective())
}
