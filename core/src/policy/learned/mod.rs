//! The learned policies. Each is a folder that defines a [`Spec`], and a line in the list below.

pub mod agent;
mod check;
pub mod deepchunk;
pub mod deepref;
pub mod drlcache;
pub mod forecast;
pub mod hit_density;
pub mod model;
pub mod rl_cache;
mod scorer;
pub mod tqc;

pub(crate) use check::check;

use super::{Objective, Settings, admission::Admission, eviction::Eviction, prefetch::Prefetch};
use crate::model::{Info, Model};
use anyhow::Result;

macro_rules! policies {
    ($($variant:ident = $name:literal in $folder:ident),+ $(,)?) => {
        crate::named_enum! {
            /// What a model can be trained for.
            PolicyName, "a learned policy" { $($variant = $name),+ }
        }

        impl PolicyName {
            pub(crate) fn spec(self) -> &'static Spec {
                match self {
                    $(Self::$variant => &$folder::SPEC),+
                }
            }
        }
    };
}

policies! {
    RlCache = "rl-cache" in rl_cache,
    HitDensity = "hit-density" in hit_density,
    Drlcache = "drlcache" in drlcache,
    Deepchunk = "deepchunk" in deepchunk,
    Deepref = "deepref" in deepref,
    Tqc = "tqc" in tqc,
}

impl PolicyName {
    pub fn built_in_model(self) -> Option<&'static [u8]> {
        self.spec().built_in
    }

    pub fn takes_shared_features(self) -> bool {
        self.spec().on_shared_features.is_some()
    }
}

pub(crate) struct Spec {
    pub role: Role,
    pub built_in: Option<&'static [u8]>,
    /// For a model that takes the shared features: checks its outputs and its metadata. The others
    /// have features of their own, and are checked as they are built.
    pub on_shared_features: Option<fn(&Info) -> Result<()>>,
}

type Build<T> = fn(Model, &Context) -> Result<Box<T>>;

pub(crate) enum Role {
    Admission(Build<dyn Admission>),
    Eviction {
        build: Build<dyn Eviction>,
        duty: Duty,
    },
    Prefetch(Build<dyn Prefetch>),
}

impl Role {
    /// Whether it can be named as the admission policy.
    pub fn admits(&self) -> bool {
        match self {
            Self::Admission(_) => true,
            Self::Eviction { duty, .. } => *duty == Duty::AdmitsToo,
            Self::Prefetch(_) => false,
        }
    }
}

/// What is expected of a learned eviction policy.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Duty {
    /// A better hit ratio than LRU's, or the guard sets it aside.
    HitRatio,
    /// The same, and by default it is the admission policy as well.
    AdmitsToo,
    /// Something that the guard cannot judge, such as shorter stalls.
    Unguarded,
}

/// What a policy is built for.
pub(crate) struct Context<'a> {
    pub settings: &'a Settings,
    pub objective: Objective,
    /// It is the admission policy too.
    pub admits: bool,
}
