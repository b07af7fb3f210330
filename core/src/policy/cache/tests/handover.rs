//! Changes of policy in a cache too large to change in one step.

use super::*;

const OBJECTS: u64 = 100_000;

fn full_cache() -> Cache {
    let mut cache = Cache::new(&Settings::new(OBJECTS * 100)).unwrap();
    let events: Vec<_> = (0..OBJECTS).map(|object| offer(object, 100)).collect();
    run(&mut cache, &events);
    cache
}

#[test]
fn a_new_model_rates_a_bounded_number_of_objects_at_a_time_and_all_in_the_end() {
    let mut cache = full_cache();
    cache.install(predictor(1.0)).unwrap();
    let mut rated = cache.stats().inference_rows;
    assert!(rated <= 32_768);
    for _ in 0..20 {
        cache.tick();
        let before = std::mem::replace(&mut rated, cache.stats().inference_rows);
        assert!(rated - before <= 4096);
    }
    assert_eq!((rated, cache.stats().objects), (OBJECTS, OBJECTS));
}

#[test]
fn lru_takes_over_in_the_order_of_last_use() {
    let mut cache = full_cache();
    cache.install(predictor(1.0)).unwrap();
    let newest_first: Vec<_> = (0..OBJECTS).rev().map(|it| offer(it, 100)).collect();
    run(&mut cache, &newest_first);
    cache.install(rejects_first_requests()).unwrap();
    (0..20).for_each(|_| cache.tick());
    let decisions = run(&mut cache, &[Event::Loaded(request(OBJECTS, 100 * 10_000))]);
    let victims = (OBJECTS - 10_000..OBJECTS)
        .rev()
        .map(Key)
        .map(Decision::Evict);
    assert!(victims.eq(decisions[..10_000].iter().copied()));
}

#[test]
fn the_store_stays_in_step_while_one_change_overtakes_another() {
    let mut cache = full_cache();
    let mut store: HashMap<_, _> = (0..OBJECTS).map(|object| (Key(object), 100)).collect();
    let mut rng = fastrand::Rng::with_seed(0);
    for step in 0..60_000 {
        match step % 9000 {
            0 | 700 => cache.install(predictor(1.0)).unwrap(),
            2000 => cache.install(rejects_first_requests()).unwrap(),
            _ => {}
        }
        let object = rng.u64(..2 * OBJECTS);
        let (key, size) = (Key(object), 100 + object / OBJECTS * (object % 500));
        let event = match rng.u8(..20) {
            0 => store
                .remove(&key)
                .map_or(offer(object, size), |_| Event::Remove(key)),
            1 => {
                cache.pin(key);
                cache.unpin(key);
                continue;
            }
            _ => offer(object, size),
        };
        for decision in run(&mut cache, &[event]) {
            match decision {
                Decision::Evict(victim) => assert!(store.remove(&victim).is_some()),
                Decision::Admit(_) => assert!(store.insert(key, size).is_none()),
                Decision::Hit(_) => assert!(store.contains_key(&key)),
                _ => assert!(!store.contains_key(&key)),
            }
        }
    }
    assert_eq!(cache.used_bytes(), store.values().sum::<u64>());
    let everything = run(
        &mut cache,
        &[Event::Loaded(request(u64::MAX, OBJECTS * 100))],
    );
    assert_eq!(
        everything.len(),
        store.len() + 1,
        "every object is in some order"
    );
}
