//! The guard and its shadow.

use super::*;

#[test]
fn the_guard_holds_an_inverted_model_close_to_lru() {
    let events = regulars_and_strangers(0, 20_000);
    let lru = hit_ratio(&mut cache(7000, AdmissionName::All), &events);
    let admits_only_strangers = admitter(linear(Feature::FirstRequest, &[0.0, 1.0], &[0.5, 0.0]));
    for model in [predictor(-1.0), admits_only_strangers] {
        let mut cache = Cache::new(&Settings::new(7000)).unwrap();
        cache.install(model).unwrap();
        assert!(hit_ratio(&mut cache, &events) > lru - 0.01);
        assert_eq!(
            (cache.stats().guard, cache.stats().fallbacks),
            (GuardState::FallenBack, 1)
        );
    }
}

#[test]
fn the_guard_falls_back_when_traffic_changes_and_returns_when_it_changes_back() {
    let mut cache = cache(7000, AdmissionName::DEFAULT);
    cache.install(rejects_first_requests()).unwrap();
    assert!(hit_ratio(&mut cache, &regulars_and_strangers(0, 20_000)) > 0.48);
    assert!(hit_ratio(&mut cache, &pairs(20_000)) > 0.48);
    assert_eq!(cache.stats().guard, GuardState::FallenBack);
    assert!(hit_ratio(&mut cache, &regulars_and_strangers(1, 20_000)) > 0.46);
    assert_eq!(
        (cache.stats().guard, cache.stats().fallbacks),
        (GuardState::Trusting, 1)
    );
}

#[test]
fn requests_that_join_a_fill_do_not_count_against_the_model() {
    let mut cache = cache(7000, AdmissionName::DEFAULT);
    for object in 0..2000 {
        let joiner = Event::Seen(request(object, 100));
        run(&mut cache, &[joiner, joiner, offer(object, 100), joiner]);
    }
    assert_eq!(cache.stats().fallbacks, 0);
}

#[test]
fn the_shadow_of_a_large_cache_is_a_sample_with_the_same_hit_ratio() {
    let mut rng = fastrand::Rng::with_seed(0);
    let events: Vec<_> = (0..600_000).map(|_| offer(rng.u64(..200_000), 1)).collect();
    let mut cache = cache(100_000, AdmissionName::All);
    run(&mut cache, &events[..300_000]);
    let before = cache.stats().shadow;
    let live = hit_ratio(&mut cache, &events[300_000..]);
    let after = cache.stats().shadow;
    let sampled = (after.requests - before.requests) as f64;
    assert!(
        sampled < 100_000.0 && ((after.hits - before.hits) as f64 / sampled - live).abs() < 0.01
    );
}

/// Small objects that return now and then, and large ones that are wanted twice in a row.
fn small_regulars_and_large_pairs(count: u64) -> Vec<Event> {
    let mut rng = fastrand::Rng::with_seed(0);
    let events = (0..count).flat_map(|step| match step % 8 {
        0 => vec![offer(1_000_000 + step, 30_000); 2],
        _ => vec![offer(rng.u64(..600), 100)],
    });
    events.collect()
}

#[test]
fn under_balanced_a_model_that_wins_objects_and_loses_bytes_is_set_aside() {
    let events = small_regulars_and_large_pairs(20_000);
    for (objective, state) in [
        ("objects", GuardState::Trusting),
        ("balanced", GuardState::FallenBack),
    ] {
        let admits_only_small = linear(Feature::Size, &[1.0, 0.0], &[0.0, 10.0]);
        let facts = BTreeMap::from([("objective".into(), objective.into())]);
        let model = admits_only_small.encode(PolicyName::RlCache, &facts);
        let mut cache = Cache::new(&Settings::new(100_000)).unwrap();
        cache.install(Model::from_bytes(&model).unwrap()).unwrap();
        run(&mut cache, &events);
        assert_eq!(cache.stats().guard, state, "{objective}");
    }
}

#[test]
fn the_built_in_models_give_up_no_bytes_for_objects_unless_told_to() {
    let events = small_regulars_and_large_pairs(40_000);
    for admission in [AdmissionName::DEFAULT, HIT_DENSITY] {
        let [balanced, objects] = [None, Some(Objective::Objects)].map(|objective| {
            let settings = Settings {
                admission: Some(admission),
                objective,
                ..Settings::new(100_000)
            };
            let mut cache = Cache::new(&settings).unwrap();
            run(&mut cache, &events);
            cache.stats()
        });
        let byte_lead = balanced.live.hit_bytes as f64 - balanced.shadow.hit_bytes as f64;
        assert!(
            byte_lead > -0.01 * balanced.live.bytes as f64,
            "{balanced:?}"
        );
        assert!(objects.live.hits > 2 * objects.shadow.hits, "{objects:?}");
    }
}

#[test]
fn a_model_that_cannot_serve_the_objective_that_is_set_is_refused() {
    let settings = Settings {
        objective: Some(Objective::Bytes),
        ..Settings::new(1000)
    };
    let mut cache = Cache::new(&settings).unwrap();
    let error = cache.install(rejects_first_requests()).unwrap_err();
    assert!(error.to_string().contains("--objective bytes"), "{error}");
    cache.install(predictor(1.0)).unwrap();
    assert_eq!(cache.stats().objective, Some(Objective::Bytes));
}

#[test]
fn admission_is_not_blamed_for_what_the_operators_eviction_order_loses_to_lru() {
    let mut rng = fastrand::Rng::with_seed(0);
    let events: Vec<_> = (0..30_000)
        .map(|_| offer((rng.f64() * 7.0).exp() as u64, 100))
        .collect();
    let settings = Settings {
        eviction: Some("fifo".parse().unwrap()),
        ..Settings::new(7000)
    };
    let mut cache = Cache::new(&settings).unwrap();
    let admits_everything = admitter(linear(Feature::Size, &[0.0, 0.0], &[0.0, 1.0]));
    cache.install(admits_everything).unwrap();
    run(&mut cache, &events);
    let stats = cache.stats();
    assert!(
        stats.live.hits + 1000 < stats.shadow.hits && stats.fallbacks == 0,
        "{stats:?}"
    );
    cache.install(rejects_first_requests()).unwrap();
    run(&mut cache, &pairs(5000));
    assert_eq!(cache.stats().guard, GuardState::FallenBack);
}
