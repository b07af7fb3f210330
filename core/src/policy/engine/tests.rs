//! Whatever the models say, a store that obeys the engine stays in step with it.

use std::collections::{BTreeMap, HashMap};

use super::*;
use crate::model::graph::{Graph, INPUT};
use crate::policy::EvictionName;
use crate::policy::learned::deepchunk::{self, Rates, chunks};
use crate::policy::learned::{agent::SETUP_KEY, deepref, drlcache, tqc};

const CHUNK: u64 = 64 << 10;
const CAPACITY: u64 = 20 * CHUNK;
const OBJECTS: u64 = 60;
const POLICIES: [PolicyName; 4] = [
    PolicyName::Drlcache,
    PolicyName::Deepchunk,
    PolicyName::Deepref,
    PolicyName::Tqc,
];

fn linear(policy: PolicyName, shape: (usize, usize), setup: String, seed: u64) -> Model {
    let mut rng = fastrand::Rng::with_seed(seed);
    let weights: Vec<f32> = (0..shape.0 * shape.1).map(|_| rng.f32() - 0.3).collect();
    let mut graph = Graph::new(shape.0, shape.1);
    graph.dense(INPUT, &weights, &vec![0.0; shape.1]);
    let facts = BTreeMap::from([
        (SETUP_KEY.into(), setup),
        ("objective".into(), "objects".into()),
    ]);
    Model::from_bytes(&graph.encode(policy, &facts)).unwrap()
}

fn random_model(policy: PolicyName, seed: u64) -> Model {
    let (shape, setup) = match policy {
        PolicyName::Deepchunk => {
            let rates = Rates {
                origin: 1.0,
                client: 5.0,
                play: 2.0,
            };
            let setup = deepchunk::Setup {
                chunk_size: CHUNK,
                rates,
            };
            ((deepchunk::FEATURES.len(), 1), serde_json::json!(setup))
        }
        PolicyName::Tqc => {
            let setup = tqc::Setup {
                calendar: tqc::Calendar {
                    slot_seconds: 100.0,
                    slots: 3,
                },
                reserve: 0.8,
                objects: (0..OBJECTS).map(|key| (key, CHUNK)).collect(),
            };
            ((3, OBJECTS as usize), serde_json::json!(setup))
        }
        PolicyName::Deepref => ((deepref::WIDTH, 1), ().into()),
        _ => ((drlcache::FEATURES.len(), 1), ().into()),
    };
    linear(policy, shape, setup.to_string(), seed)
}

/// Requests, viewings, loads and removals, of objects that sometimes change size.
fn events(rng: &mut fastrand::Rng, time: Time) -> Vec<Event> {
    let request = Request {
        key: Key(rng.u64(..OBJECTS).min(rng.u64(..OBJECTS))),
        size: if rng.u8(..20) == 0 {
            rng.u64(..2 * CAPACITY)
        } else {
            CHUNK
        },
        client: rng.u32(..3),
        time,
        ..Request::default()
    };
    let video = Request {
        key: Key(OBJECTS + rng.u64(..4)),
        size: 12 * CHUNK,
        ..request
    };
    match rng.u8(..20) {
        0 => vec![Event::Remove(request.key)],
        1 => vec![Event::Remove(video.key.slice(rng.u32(..4)))],
        2 => vec![Event::Seen(request)],
        3..6 => vec![Event::Loaded(request)],
        6 => chunks(video, CHUNK)
            .skip(rng.usize(..2))
            .map(Event::Offer)
            .collect(),
        _ => vec![Event::Offer(request)],
    }
}

fn obey(store: &mut HashMap<Key, u64>, event: Event, decisions: &[Decision]) {
    let offered = match event {
        Event::Offer(request) | Event::Loaded(request) => Some(request),
        Event::Remove(key) => store.remove(&key).and(None),
        Event::Seen(_) => None,
    };
    let mut answers = 0;
    for decision in decisions {
        match *decision {
            Decision::Prefetch(key) => assert!(!store.contains_key(&key)),
            Decision::Evict(key) => assert!(store.remove(&key).is_some()),
            Decision::Hit(key) => assert_eq!(store.get(&key), offered.map(|it| it.size).as_ref()),
            Decision::Admit(key) => drop(store.insert(key, offered.unwrap().size)),
            Decision::Reject(key, _) => drop(store.remove(&key)),
        }
        answers += usize::from(!matches!(
            decision,
            Decision::Prefetch(_) | Decision::Evict(_)
        ));
    }
    assert_eq!(answers, offered.iter().len());
}

#[test]
fn the_store_and_the_engine_agree_through_every_change_of_model() {
    let mut engine = Engine::new(&Settings::new(CAPACITY)).unwrap();
    let (mut rng, mut store) = (fastrand::Rng::with_seed(1), HashMap::new());
    let mut prefetches = 0;
    for step in 0..20_000 {
        let now = Time::from_seconds(step as f64 + rng.f64() * 3.0);
        if step % 500 == 0 {
            engine
                .install(random_model(POLICIES[rng.usize(..4)], step))
                .unwrap();
        }
        for event in events(&mut rng, now) {
            let mut decisions = Vec::new();
            engine.tick(now, &mut decisions);
            engine.process(&[event], &mut decisions);
            prefetches += decisions
                .iter()
                .filter(|it| matches!(it, Decision::Prefetch(_)))
                .count();
            obey(&mut store, event, &decisions);
        }
        let (stats, counts) = (engine.stats(), engine.prefetch_counts());
        assert_eq!(stats.used_bytes, store.values().sum::<u64>());
        assert!(stats.used_bytes <= CAPACITY && stats.inference_errors == 0);
        assert!(counts.sent - counts.used - counts.wasted <= stats.objects);
    }
    assert!(prefetches > 1000);
}

#[test]
fn decisions_do_not_depend_on_batches() {
    let mut rng = fastrand::Rng::with_seed(2);
    let events: Vec<Event> = (0..2000)
        .flat_map(|step| events(&mut rng, Time(step * 1000)))
        .collect();
    for policy in POLICIES {
        let [singly, in_batches] = [1, 97].map(|batch| {
            let mut engine = Engine::new(&Settings::new(CAPACITY)).unwrap();
            engine.install(random_model(policy, 3)).unwrap();
            let mut decisions = Vec::new();
            events
                .chunks(batch)
                .for_each(|events| engine.process(events, &mut decisions));
            decisions
        });
        assert!(singly == in_batches, "{policy}");
    }
}

#[test]
fn a_model_that_does_not_fit_its_policy_is_refused_and_the_old_one_stays() {
    for policy in POLICIES {
        let mut engine = Engine::new(&Settings::new(CAPACITY)).unwrap();
        let model = random_model(policy, 1);
        let info = model.info().clone();
        engine.install(model).unwrap();
        let wider = (info.inputs + 1, info.outputs);
        assert!(
            engine
                .install(linear(policy, wider, info.facts[SETUP_KEY].clone(), 1))
                .is_err()
        );
        assert!(engine.models().any(|model| model.id == info.id));
    }
}

#[test]
fn settings_overrule_models() {
    let settings = Settings {
        eviction: Some(EvictionName::LRU),
        prefetch: Some(PrefetchName::Learned(PolicyName::Tqc)),
        ..Settings::new(CAPACITY)
    };
    let mut engine = Engine::new(&settings).unwrap();
    for policy in &POLICIES[..3] {
        engine.install(random_model(*policy, 1)).unwrap();
    }
    assert!(engine.is_plain());
    assert_eq!(engine.stats().eviction, EvictionName::LRU);
    assert_eq!(engine.awaited_model(), Some(PolicyName::Tqc));
    engine.install(random_model(PolicyName::Tqc, 1)).unwrap();
    assert_eq!(
        (engine.prefetch(), engine.awaited_model()),
        (PrefetchName::Learned(PolicyName::Tqc), None)
    );
}
