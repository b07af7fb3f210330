//! Seeded property tests of the store's parts, each against a plain model of it.

use std::collections::BTreeSet;
use std::convert::Infallible;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rlcache_core::policy::Time;

use super::changes::{Changes, Source};
use super::ledger::Ledger;
use super::purge::{self, PurgeState, Rule};
use crate::clock::Sequence;
use crate::http::fields::from_text;
use crate::http::freshness::{Freshness, Staleness};
use crate::http::head::Slicing;
use crate::http::purging::{Expression, Purge, Target};
use crate::http::vary::Selection;
use crate::http::{Audience, CacheKey, Head};

pub fn head(url: &str, tag: &str, requested: u64) -> Head {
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
        is_expired: false,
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
        requested: Sequence(requested),
        slicing,
    }
}

fn purge() -> impl Strategy<Value = Purge> {
    let target = prop_oneof![
        "[ab]?/(a|b|%61){0,2}".prop_map(Target::Url),
        "[ab]?/(a|b|%61){0,2}".prop_map(Target::Prefix),
        "[a-d]".prop_map(Target::Tag),
        "[a-d]\\|[a-d]".prop_map(|tag| Target::TagPattern(Expression::new(&tag).unwrap())),
        ("\\^?[ab]?", "/?[ab]\\$?").prop_map(|(host, target)| Target::UrlPattern {
            host: Expression::new(&host).unwrap(),
            target: Expression::new(&target).unwrap(),
        }),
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
        for (purge, sequence) in purges.iter().zip((2..).step_by(2).map(Sequence)) {
            let rule = Rule::of(purge, Time(sequence.0));
            roomy.add_rule(&rule, sequence);
            cramped.add_rule(&rule, sequence);
            if rule.matches(&head) && sequence > head.requested {
                expected = expected.max(rule.effect);
            }
        }
        prop_assert_eq!(roomy.purge_state(&head, head.requested), expected);
        prop_assert!([expected, PurgeState::Gone].contains(&cramped.purge_state(&head, head.requested)));
    }

    #[test]
    fn a_search_by_name_finds_what_a_rule_matches(
        purge in purge(),
        objects in prop::collection::vec(("(a|b|a\\.b|a-|ab)?/(a|b|%61){0,2}", "[a-d]"), 0..30),
    ) {
        let rule = Rule::of(&purge, Time(1));
        let heads: Vec<_> = objects.iter().map(|(url, tag)| head(url, tag, 1)).collect();
        let named = |(index, head)| purge::names(head).into_iter().map(move |name| (name, index));
        let names: BTreeSet<_> = heads.iter().enumerate().flat_map(named).collect();
        let Ok(found) = rule.search(|from, visit| {
            names.range((from.to_vec(), 0)..).all(|(name, index)| visit(name, *index));
            Ok::<_, Infallible>(())
        });
        let expected: BTreeSet<_> = (0..heads.len()).filter(|&index| rule.matches(&heads[index])).collect();
        prop_assert_eq!(BTreeSet::from_iter(found), expected);
    }
}

#[test]
fn a_fill_is_ended_by_a_change_to_its_own_url_and_by_no_other() {
    let changes = Changes::new();
    let fetch = |url: &str| {
        let watch = changes.watch(head(url, "t", 0).cache_key.group, Sequence::next());
        (watch, head(url, "t", Sequence::next().0))
    };
    let [untouched, invalidated, overtaken, overtaking] = ["a/1", "a/2", "a/3", "a/3"].map(fetch);
    changes.invalidate(invalidated.1.cache_key.group, || ());
    changes.supersede(&overtaking.1, || ());
    changes.supersede(&overtaken.1, || {
        panic!("an older response replaces nothing")
    });
    for number in 0..200_000_u64 {
        changes.invalidate(rlcache_core::policy::Key::of(&number.to_le_bytes()), || ());
    }
    let is_gone = [untouched, invalidated, overtaken, overtaking]
        .map(|(watch, head)| watch.purge_state(&head, Source::Origin) == PurgeState::Gone);
    assert_eq!(is_gone, [false, true, true, false]);
}

#[test]
fn an_object_that_is_asked_about_again_meets_the_patterns_that_came_since() {
    let mut ledger = Ledger::new(100);
    let steps = [("x.", false), ("t.", true), ("y.", false), ("t1", false)];
    let states = [2, 3, 4, 5].map(|sequence| {
        let (pattern, soft) = steps[sequence as usize - 2];
        let target = Target::TagPattern(Expression::new(pattern).unwrap());
        let rule = Rule::of(&Purge { target, soft }, Time(1));
        ledger.add_rule(&rule, Sequence(sequence));
        let state = |tag, since| ledger.purge_state(&head("a/b", tag, since), Sequence(since));
        assert_eq!(state("u1", 1), PurgeState::Untouched);
        [1, 3].map(|since| match state("t1", since) {
            PurgeState::Untouched => "kept",
            PurgeState::Gone => "gone",
            _ => "stale",
        })
    });
    let stale = ["stale", "kept"];
    assert_eq!(states, [["kept"; 2], stale, stale, ["gone"; 2]]);
}

#[test]
fn the_ledger_keeps_fewer_large_patterns_than_small_ones() {
    let state_after = |pattern: &str| {
        let target = Target::TagPattern(Expression::new(pattern).unwrap());
        let rule = Rule::of(
            &Purge {
                target,
                soft: false,
            },
            Time(1),
        );
        let mut ledger = Ledger::new(100);
        (2..200).for_each(|sequence| ledger.add_rule(&rule, Sequence(sequence)));
        [1, 190].map(|since| ledger.purge_state(&head("a/b", "t", since), Sequence(since)))
    };
    assert_eq!(state_after("product-1.+"), [PurgeState::Untouched; 2]);
    let mut rng = fastrand::Rng::with_seed(0);
    let names = Vec::from_iter((0..100).map(|_| format!("{:x}", rng.u64(..))));
    for large in [&names.join("|"), r"^/(?:[\w-]{1,64}/){1,20}p$"] {
        assert_eq!(
            state_after(large),
            [PurgeState::Gone, PurgeState::Untouched]
        );
    }
}
