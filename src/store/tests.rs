//! Seeded property tests of the store's parts, each against a plain model of it.

use std::sync::Arc;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rlcache_core::policy::Time;

use super::disk::record;
use super::object::Object;
use super::purge::{Ledger, Purge, PurgeState, Rule, Target};
use crate::http::fields::from_text;
use crate::http::freshness::{Freshness, Staleness};
use crate::http::head::Slicing;
use crate::http::vary::Selection;
use crate::http::{Audience, CacheKey, Head};

fn head(url: &str, tag: &str, requested: u64) -> Head {
    let cache_key = CacheKey::new(url.into(), true, b"user=1"[..].into());
    let fields = from_text(&format!("Vary: a, accept-encoding\nSurrogate-Key: x {tag}"));
    let selection = Selection::of(&from_text("A: 1\nAccept-Encoding: br"), &fields);
    let freshness = Freshness {
        born: -5,
        lifetime: 60,
        stale_while_revalidate: 7,
        stale_if_error: Some(0),
        staleness: Staleness::Forbidden,
        immutable: true,
        public: true,
    };
    let slicing = Some(Slicing { length: 9, size: 4 });
    Head {
        key: cache_key.variant(&selection),
        cache_key,
        audience: Audience::OnceConfirmed,
        server: None,
        selection,
        status: 203,
        fields,
        freshness,
        requested: Time(requested),
        slicing,
    }
}

fn purge() -> impl Strategy<Value = Purge> {
    let target = prop_oneof![
        "[ab]?/(a|b|%61){0,2}".prop_map(Target::Url),
        "[ab]?/(a|b|%61){0,2}".prop_map(Target::Prefix),
        "[a-d]".prop_map(Target::Tag),
    ];
    (target, any::<bool>()).prop_map(|(target, soft)| Purge { target, soft })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_ledger_agrees_with_its_rules_and_errs_only_towards_gone(
        purges in prop::collection::vec(purge(), 0..12),
        url in "[ab]/(a|b|%61){0,2}",
        tag in "[a-d]",
        requested in 0u64..12,
    ) {
        let head = head(&url, &tag, requested * 2 + 1);
        let (mut roomy, mut cramped, mut expected) = (Ledger::new(100), Ledger::new(4), PurgeState::Untouched);
        for (purge, stamp) in purges.iter().zip((2..).step_by(2).map(Time)) {
            let rule = Rule::of(purge);
            roomy.add(rule.entry(stamp));
            cramped.add(rule.entry(stamp));
            if rule.matches(&head) && stamp > head.requested {
                expected = expected.max(rule.effect(stamp));
            }
        }
        prop_assert_eq!(roomy.purge_state(&head, head.requested), expected);
        prop_assert!([expected, PurgeState::Gone].contains(&cramped.purge_state(&head, head.requested)));
    }

    #[test]
    fn an_object_survives_its_disk_encoding_and_a_cut_entry_is_harmless(
        segments in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..100), 0..4),
        part in prop::option::of(0u32..3),
        most in 1usize..150,
        cut in any::<prop::sample::Index>(),
    ) {
        let object = Object::new(Arc::new(head("a/b", "t", 1)), segments.iter().cloned().map(Bytes::from).collect(), part);
        let entries: std::collections::HashMap<_, _> = record::encode(&object, most).into_iter().collect();
        let entry = &entries[&object.key()];
        let opening = record::decode(entry.clone()).unwrap();
        prop_assert_eq!((&opening.head, opening.part, opening.size), (&*object.head, part, object.size));
        let rest = (1..opening.segments).flat_map(|index| &entries[&record::segment_key(object.key(), &object.head, index)]);
        prop_assert!(opening.first.iter().chain(rest).eq(segments.iter().flatten()));
        let shortened = record::decode(entry.slice(..cut.index(entry.len())));
        prop_assert!(shortened.is_none_or(|shortened| shortened.first.len() < opening.first.len()));
    }
}
