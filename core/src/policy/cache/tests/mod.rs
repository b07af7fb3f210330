//! The cache as the store sees it.

mod guard;
mod handover;
mod worth;

use super::*;
use crate::{
    model::graph::{Graph, INPUT},
    policy::{
        Lifetime, Objective, Refusal, Time,
        features::{Feature, WIDTH},
        learned::forecast::BINS,
    },
};
use std::collections::{BTreeMap, HashMap};

const HIT_DENSITY: AdmissionName = AdmissionName::Learned(PolicyName::HitDensity);

fn request(object: u64, size: u64) -> Request {
    Request {
        key: Key(object),
        size,
        ..Request::default()
    }
}

fn offer(object: u64, size: u64) -> Event {
    Event::Offer(request(object, size))
}

fn cache(capacity: u64, admission: AdmissionName) -> Cache {
    Cache::new(&Settings {
        admission: Some(admission),
        ..Settings::new(capacity)
    })
    .unwrap()
}

fn run(cache: &mut Cache, events: &[Event]) -> Vec<Decision> {
    let mut decisions = Vec::new();
    cache.process(events, &mut decisions);
    decisions
}

fn hit_ratio(cache: &mut Cache, events: &[Event]) -> f64 {
    let hits = run(cache, events)
        .into_iter()
        .filter(|decision| matches!(decision, Decision::Hit(_)));
    hits.count() as f64 / events.len() as f64
}

/// A graph whose every output is `weight × feature + bias`, for each of the biases.
fn linear(feature: Feature, weights: &[f32], bias: &[f32]) -> Graph {
    let mut graph = Graph::new(WIDTH, bias.len());
    let mut matrix = vec![0.0; WIDTH * bias.len()];
    matrix[feature as usize * bias.len()..][..bias.len()].copy_from_slice(weights);
    graph.dense(INPUT, &matrix, bias);
    graph
}

fn admitter(graph: Graph) -> Model {
    Model::from_bytes(&graph.encode(PolicyName::RlCache, &BTreeMap::new())).unwrap()
}

fn rejects_first_requests() -> Model {
    admitter(linear(Feature::FirstRequest, &[1.0, 0.0], &[0.0, 0.5]))
}

/// A hit-density model that expects popular objects to return, or with a negative weight the others.
fn predictor(weight: f32) -> Model {
    let mut graph = linear(Feature::LongCount, &[weight; BINS], &[-3.0; BINS]);
    graph.node("Sigmoid", &[&graph.last()]);
    Model::from_bytes(&graph.encode(PolicyName::HitDensity, &BTreeMap::new())).unwrap()
}

/// Half of the requests are for 60 regulars of 100 bytes, and half for objects never seen again.
fn regulars_and_strangers(seed: u64, count: usize) -> Vec<Event> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count)
        .map(|_| {
            offer(
                if rng.bool() {
                    rng.u64(..60)
                } else {
                    rng.u64(..)
                },
                100,
            )
        })
        .collect()
}

/// Every object is requested twice in a row and never again.
fn pairs(count: u64) -> Vec<Event> {
    (0..count)
        .map(|step| offer(1_000_000 + step / 2, 100))
        .collect()
}

/// Events of every kind, for objects of many sizes that sometimes change.
fn mixed(count: u64) -> Vec<Event> {
    let mut rng = fastrand::Rng::with_seed(1);
    let event = |step| {
        let object = (rng.f64() * 7.0).exp() as u64;
        let size = (object * 7919 % 13).pow(4) + u64::from(rng.u8(..50) == 0);
        let request = Request {
            overhead: 40,
            lifetime: Lifetime {
                seconds: [0, 1, Lifetime::UNLIMITED, 3][object as usize % 4],
                left: None,
                renewable: object.is_multiple_of(3),
            },
            time: Time(step * 1000),
            ..request(object, size)
        };
        match rng.u8(..20) {
            0 => Event::Remove(request.key),
            1 => Event::Loaded(request),
            2..5 => Event::Seen(request),
            _ => Event::Offer(request),
        }
    };
    (0..count).map(event).collect()
}

/// One cache for each admission policy, and two whose models are bad enough for the guard to act.
fn contenders() -> Vec<Cache> {
    let settings = Settings {
        overhead_allowance: 500,
        ..Settings::new(100_000)
    };
    let named = AdmissionName::all().into_iter().map(|admission| {
        Cache::new(&Settings {
            admission: Some(admission),
            ..settings.clone()
        })
        .unwrap()
    });
    let bad = [
        predictor(-4.0),
        admitter(linear(Feature::Size, &[0.0, 1.0], &[13.0, 0.0])),
    ]
    .map(|model| {
        let mut cache = Cache::new(&settings).unwrap();
        cache.install(model).unwrap();
        cache
    });
    named.chain(bad).collect()
}

#[test]
fn a_store_that_obeys_the_decisions_stays_within_its_capacity() {
    for mut cache in contenders() {
        let mut store = HashMap::new();
        for event in mixed(6000) {
            let mut decisions = run(&mut cache, &[event]);
            match event {
                Event::Offer(request) | Event::Loaded(request) => {
                    let had = store.remove(&request.key) == Some(request.size);
                    let verdict = decisions.pop().unwrap();
                    assert_eq!(verdict == Decision::Hit(request.key), had);
                    if had || verdict == Decision::Admit(request.key) {
                        store.insert(request.key, request.size);
                    } else {
                        assert!(decisions.is_empty(), "a rejected object evicts nothing");
                    }
                }
                Event::Remove(key) => drop(store.remove(&key)),
                Event::Seen(_) => {}
            }
            for decision in decisions {
                assert!(matches!(decision, Decision::Evict(key) if store.remove(&key).is_some()));
            }
            let used = store.values().sum::<u64>() + (40 * store.len() as u64).saturating_sub(500);
            assert!(used == cache.used_bytes() && used <= 100_000);
        }
    }
}

#[test]
fn decisions_do_not_depend_on_how_events_are_batched() {
    let events = [mixed(6000), regulars_and_strangers(0, 6000)].concat();
    let mut fallbacks = 0;
    for (mut whole, mut cut) in contenders().into_iter().zip(contenders()) {
        let in_pieces: Vec<_> = events
            .chunks(7)
            .flat_map(|events| run(&mut cut, events))
            .collect();
        assert!(run(&mut whole, &events) == in_pieces, "{:?}", whole.stats());
        fallbacks += whole.stats().fallbacks;
    }
    assert!(
        fallbacks >= 2,
        "the guard should be part of what is compared"
    );
}

#[test]
fn second_hit_admits_on_the_second_miss() {
    let decisions = run(
        &mut cache(100, AdmissionName::SecondHit),
        &[offer(1, 10); 3],
    );
    assert_eq!(
        decisions,
        [
            Decision::Reject(Key(1), Refusal::Policy),
            Decision::Admit(Key(1)),
            Decision::Hit(Key(1))
        ]
    );
}

#[test]
fn adaptsize_learns_to_keep_large_strangers_out() {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut event = |_| {
        if rng.bool() {
            offer(rng.u64(..90), 100)
        } else {
            offer(rng.u64(..), 5000)
        }
    };
    let events: Vec<_> = (0..20_000).map(&mut event).collect();
    assert!(hit_ratio(&mut cache(10_000, AdmissionName::All), &events) < 0.05);
    assert!(hit_ratio(&mut cache(10_000, AdmissionName::AdaptSize), &events) > 0.35);
}

#[test]
fn the_model_is_asked_only_when_room_must_be_made_and_once_for_a_batch() {
    let mut cache = cache(200, AdmissionName::DEFAULT);
    cache.install(rejects_first_requests()).unwrap();
    run(
        &mut cache,
        &[
            offer(1, 100),
            offer(2, 100),
            offer(1, 100),
            Event::Seen(request(2, 100)),
        ],
    );
    assert_eq!(
        (cache.stats().objects, cache.stats().inference_calls),
        (2, 0)
    );
    let decisions = run(&mut cache, &[offer(3, 100), offer(3, 100), offer(4, 201)]);
    let expected = [
        Decision::Reject(Key(3), Refusal::Policy),
        Decision::Evict(Key(1)),
        Decision::Admit(Key(3)),
        Decision::Reject(Key(4), Refusal::TooLarge),
    ];
    assert_eq!(
        (&decisions[..], cache.stats().inference_calls),
        (&expected[..], 1)
    );
    assert_eq!(cache.explain(Key(1)).unwrap().decision, Fate::Evicted);
    assert_eq!(cache.explain(Key(3)).unwrap().score, Some(0.5));
    assert_eq!(cache.explain(Key(5)), None);
}

#[test]
fn space_left_by_an_eviction_needs_the_models_consent_and_purged_space_does_not() {
    let mut cache = cache(200, AdmissionName::DEFAULT);
    cache.install(rejects_first_requests()).unwrap();
    run(
        &mut cache,
        &[
            offer(1, 150),
            offer(2, 50),
            offer(3, 10),
            offer(3, 10),
            offer(4, 100),
        ],
    );
    assert_eq!((cache.used_bytes(), cache.contains(Key(4))), (60, false));
    run(&mut cache, &[Event::Remove(Key(2)), offer(5, 50)]);
    assert!(cache.contains(Key(5)));
}

#[test]
fn a_model_that_fails_in_service_admits_and_is_counted() {
    let mut graph = linear(Feature::LongCount, &[-1.0, 0.0], &[9.0, 0.0]);
    graph.node("Sqrt", &[&graph.last()]);
    let mut cache = cache(100, AdmissionName::DEFAULT);
    cache.install(admitter(graph)).unwrap();
    run(&mut cache, &[offer(1, 100)]);
    run(&mut cache, &[Event::Seen(request(2, 100)); 600]);
    assert_eq!(
        run(&mut cache, &[offer(2, 100)]).last(),
        Some(&Decision::Admit(Key(2)))
    );
    assert_eq!(cache.stats().inference_errors, 1);
}

#[test]
fn a_new_model_changes_the_policy_and_keeps_objects_and_history() {
    let mut cache = Cache::new(&Settings::new(7000)).unwrap();
    run(&mut cache, &regulars_and_strangers(0, 3000));
    let before = cache.stats();
    for (model, eviction) in [
        (
            predictor(1.0),
            EvictionName::Learned(PolicyName::HitDensity),
        ),
        (rejects_first_requests(), EvictionName::LRU),
    ] {
        let id = model.info().id.clone();
        cache.install(model).unwrap();
        let after = cache.stats();
        assert_eq!(
            (after.eviction, after.objects, after.tracked_objects),
            (eviction, before.objects, before.tracked_objects)
        );
        assert_eq!(
            cache.models().map(|info| &info.id).collect::<Vec<_>>(),
            [&id]
        );
    }
}

#[test]
fn hit_density_keeps_the_regulars_that_lru_loses() {
    let events = regulars_and_strangers(0, 10_000);
    let mut learned = cache(7000, HIT_DENSITY);
    learned.install(predictor(1.0)).unwrap();
    assert!(hit_ratio(&mut learned, &events) > 0.47);
    assert!(hit_ratio(&mut cache(7000, AdmissionName::All), &events) < 0.3);
}

#[test]
fn a_pinned_object_is_never_a_victim() {
    for admission in [AdmissionName::All, HIT_DENSITY] {
        let mut cache = cache(300, admission);
        run(&mut cache, &[offer(1, 100)]);
        assert!(cache.pin(Key(1)));
        run(&mut cache, &pairs(1000));
        assert_eq!(
            run(&mut cache, &[offer(2, 201)]),
            [Decision::Reject(Key(2), Refusal::TooLarge)]
        );
        cache.unpin(Key(1));
        assert!(
            run(&mut cache, &[Event::Loaded(request(2, 201))]).contains(&Decision::Evict(Key(1)))
        );
    }
}

#[test]
fn the_history_is_bounded_and_a_scan_does_not_erase_the_regulars() {
    let mut cache = Cache::new(&Settings {
        history_bytes: Some(60_000),
        ..Settings::new(7000)
    })
    .unwrap();
    run(&mut cache, &regulars_and_strangers(0, 20_000));
    assert_eq!(cache.stats().tracked_objects, 1000);
    assert!((0..60).all(|object| cache.explain(Key(object)).unwrap().features["long_count"] > 6.0));
}

#[test]
fn a_saved_history_gives_the_same_features_and_a_damaged_one_is_refused() {
    let (mut old, mut new) = (
        cache(1000, AdmissionName::All),
        cache(1000, AdmissionName::All),
    );
    run(&mut old, &mixed(2000));
    let mut saved = old.save_history();
    new.load_history(&saved).unwrap();
    assert_eq!(
        new.explain(Key(3)).unwrap().features,
        old.explain(Key(3)).unwrap().features
    );
    saved[5000] ^= 1;
    assert!(new.load_history(&saved).is_err() && new.load_history(&saved[..20]).is_err());
    assert_eq!(new.stats().tracked_objects, old.stats().tracked_objects);
}
