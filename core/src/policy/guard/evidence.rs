//! The statistical test on one hit ratio.

use super::GuardState;

/// The noise of the comparison is measured over about this many sampled requests.
const MEMORY: f64 = 4096.0;
/// A verdict needs a lead of this many standard deviations, and of this many average hits more.
const DEVIATIONS: f64 = 3.0;
const MIN_LEAD: f64 = 16.0;
/// And this many more for each cached object. A good model gives up some hits before the objects
/// that it kept repay them, and both that dip and the cost of a false alarm grow with the cache.
const LEAD_PER_OBJECT: f64 = 0.06;
/// A lead that the model has earned excuses a later loss, up to this share of all that it has served
/// and this many hits for each cached object. LRU wins for a while whenever a crawler passes, and a
/// fallback then would flush out what the model has kept for after it.
const CREDIT_SHARE: f64 = 0.004;
const CREDIT_PER_OBJECT: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    ClearlyBehind,
    Behind,
    Ahead,
    ClearlyAhead,
}

/// The model's hits less the shadow's, and fading sums that say how noisy that is.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    lead: f64,
    variance: f64,
    /// That of the run that has brought the lead where it is. It does not fade, or the luck of one
    /// large object would come to look like a trend.
    run_variance: f64,
    worth: f64,
    requests: f64,
    /// The worth of all requests since the model was installed.
    served: f64,
}

impl Evidence {
    /// A shortfall of up to `tolerance`, as a share of the worth, does not count.
    pub fn add(&mut self, worth: f64, model_hit: bool, shadow_hit: bool, tolerance: f64) {
        let gain = worth * f64::from(i8::from(model_hit) - i8::from(shadow_hit));
        self.lead += gain + tolerance * worth;
        self.variance += gain * gain;
        self.run_variance += gain * gain;
        self.worth += worth;
        self.served += worth;
        self.requests += 1.0;
    }

    /// As in a CUSUM test, the lead that is carried forward is bounded, so that a long good run cannot
    /// hide a bad one. That bound and the margin are both at least `slack`.
    pub fn review(&mut self, state: GuardState, objects: usize, slack: f64) -> Standing {
        let (mean_worth, objects) = (self.worth / self.requests.max(1.0), objects as f64);
        let deviation = self.variance.max(self.run_variance).sqrt();
        let margin = DEVIATIONS * deviation + (MIN_LEAD + LEAD_PER_OBJECT * objects) * mean_worth;
        let margin = margin.max(slack);
        let credit = (CREDIT_SHARE * self.served)
            .min(CREDIT_PER_OBJECT * objects * mean_worth)
            .max(slack);
        let standing = match self.lead {
            lead if lead < -margin => Standing::ClearlyBehind,
            lead if lead > margin => Standing::ClearlyAhead,
            ..0.0 => Standing::Behind,
            _ => Standing::Ahead,
        };
        // A fallback leaves the lead at the lower margin. So returning takes twice the evidence,
        // since LRU is the safe side.
        self.lead = match state {
            GuardState::FallenBack => self.lead.clamp(-margin, 2.0 * margin),
            _ => self.lead.clamp(-margin, credit),
        };
        if self.lead == credit || self.lead == -margin {
            self.run_variance = 0.0;
        }
        let kept = (MEMORY / self.requests).min(1.0);
        self.variance *= kept * kept;
        self.worth *= kept;
        self.requests *= kept;
        standing
    }
}
