//! The settings that each study tries.

use rlcache_core::policy::features::Feature;

use super::Study;
use crate::{learn::Options, log::Span};

/// A label, and options that differ from the base in one thing. `None` is the base itself.
pub type Variant = (String, Option<Options>);

/// The paper's subsets: its basic three, and the top three and six of `ranking`.
pub fn of_features(base: &Options, ranking: &[(Feature, f64)]) -> Vec<Variant> {
    let with = |label: String, features: &[Feature]| {
        (
            label,
            Some(Options {
                features: features.to_vec(),
                ..base.clone()
            }),
        )
    };
    let mut variants = vec![
        ("default".into(), None),
        with("the paper's eight".into(), &Feature::ALL[..8]),
        with(
            "basic: size, frequency, temporal_recency".into(),
            &[Feature::Size, Feature::Frequency, Feature::TemporalRecency],
        ),
    ];
    for top in [3, 6].into_iter().filter_map(|count| ranking.get(..count)) {
        let features: Vec<_> = top.iter().map(|&(feature, _)| feature).collect();
        let names: Vec<_> = features.iter().map(|feature| feature.name()).collect();
        variants.push(with(
            format!("top {}: {}", top.len(), names.join(", ")),
            &features,
        ));
    }
    variants
}

/// The base with its K and L spelt out, which selects the paper's form.
pub fn in_papers_form(base: &Options, span: Span) -> Options {
    let (window, lookahead) = base.window_and_lookahead(span);
    Options {
        window: Some(window),
        lookahead: Some(lookahead),
        ..base.clone()
    }
}

/// K and L vary by the paper's factors around the base, since the base scales with the log.
pub fn of_hyperparameter(study: Study, base: &Options, span: Span) -> Vec<Variant> {
    let (window, lookahead) = base.window_and_lookahead(span);
    let pinned = in_papers_form(base, span);
    let (window, lookahead) = (window as f64, lookahead as f64);
    let times = |base: f64, factors: &[f64]| {
        factors
            .iter()
            .map(|factor| (base * factor).round())
            .collect()
    };
    let (current, mut values, set): (f64, Vec<f64>, fn(&mut Options, f64)) = match study {
        Study::K => (
            window,
            times(window, &[0.1, 0.5, 2.0, 4.0]),
            |options, k| options.window = Some((k as usize).max(1)),
        ),
        Study::L => (
            lookahead,
            times(lookahead, &[0.0, 1.0 / 3.0, 10.0 / 3.0]),
            |options, l| options.lookahead = Some(l as usize),
        ),
        Study::C => (
            pinned.last_weight(),
            vec![0.001, 0.01, 0.1, 1.0],
            |options, c| options.discount = Some(c),
        ),
        Study::M => (
            pinned.sample_count() as f64,
            vec![10.0, 100.0, 250.0],
            |options, m| options.samples = Some(m as usize),
        ),
        Study::P => (
            pinned.elite_share(),
            vec![0.02, 0.1, 0.25, 0.5],
            |options, p| options.elite = Some(p),
        ),
        Study::Q => (
            pinned.windows_per_refill() as f64,
            vec![1.0, 4.0, 16.0],
            |options, q| options.refill = Some(q as usize),
        ),
        Study::Features | Study::Transfer => return Vec::new(),
    };
    values.push(current);
    values.sort_by(f64::total_cmp);
    values.dedup();
    let variant = |value: f64| {
        let mut options = pinned.clone();
        set(&mut options, value);
        (value.to_string(), (value != current).then_some(options))
    };
    values.into_iter().map(variant).collect()
}
