use std::collections::BTreeSet;

use super::*;
use crate::policy::{Key, Request};

fn request(slot: u32) -> Request {
    Request {
        key: Key(slot.into()),
        size: 10 + u64::from(slot),
        ..Request::default()
    }
}

#[test]
fn each_policy_evicts_in_its_own_order() {
    for (policy, expected) in [
        (Baseline::Fifo, [0, 1, 2, 3]),
        (Baseline::Lru, [1, 3, 2, 0]),
        (Baseline::Mru, [0, 2, 3, 1]),
        (Baseline::Lfu, [1, 3, 0, 2]),
        (Baseline::Clock, [1, 3, 0, 2]),
        (Baseline::Sieve, [1, 3, 0, 2]),
        (Baseline::Gdsf, [3, 1, 0, 2]),
        (Baseline::S3Fifo, [0, 1, 3, 2]),
    ] {
        let mut order = policy.build(1000, 0);
        for slot in 0..4 {
            order.insert(Slot(slot), &Access::of(&request(slot)));
        }
        for slot in [2, 2, 0] {
            order.touch(Slot(slot), &Access::of(&request(slot)));
        }
        let victims = std::iter::from_fn(|| order.victim());
        assert_eq!(
            victims.map(|slot| slot.0).collect::<Vec<_>>(),
            expected,
            "{policy}"
        );
    }
}

#[test]
fn every_cached_object_is_a_victim_exactly_once() {
    for policy in Baseline::ALL {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut order = policy.build(1000, 0);
        let mut cached = BTreeSet::new();
        for _ in 0..20_000 {
            let slot = rng.u32(..64);
            match rng.u8(..8) {
                0 if cached.remove(&slot) => order.remove(Slot(slot)),
                1 => match order.victim() {
                    Some(victim) => assert!(cached.remove(&victim.0), "{policy}"),
                    None => assert!(cached.is_empty(), "{policy}"),
                },
                _ if cached.contains(&slot) => order.touch(Slot(slot), &Access::of(&request(slot))),
                _ if !order.accepts(&Access::of(&request(slot)), 20) => {
                    assert_eq!(policy, Baseline::Gdsf)
                }
                _ => {
                    order.insert(Slot(slot), &Access::of(&request(slot)));
                    cached.insert(slot);
                }
            }
        }
        while let Some(victim) = order.victim() {
            assert!(cached.remove(&victim.0), "{policy}");
        }
        assert!(cached.is_empty(), "{policy}");
    }
}

#[test]
fn an_unknown_name_lists_the_known_ones() {
    assert_eq!("s3-fifo".parse::<Baseline>().unwrap(), Baseline::S3Fifo);
    assert!(
        "arc"
            .parse::<Baseline>()
            .unwrap_err()
            .to_string()
            .contains("lru, fifo")
    );
}
