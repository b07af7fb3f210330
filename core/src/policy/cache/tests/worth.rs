//! What the built-in models make of lifetimes, slices, heads and the size of a site.

use super::*;
use crate::policy::{Part, learned::deepchunk::chunks};

const LEARNED: [AdmissionName; 2] = [AdmissionName::DEFAULT, HIT_DENSITY];

fn serve(
    admission: AdmissionName,
    objective: Objective,
    capacity: u64,
    requests: &[Request],
) -> Cache {
    let settings = Settings {
        admission: Some(admission),
        objective: Some(objective),
        ..Settings::new(capacity)
    };
    let mut cache = Cache::new(&settings).unwrap();
    let events: Vec<_> = requests.iter().copied().map(Event::Offer).collect();
    run(&mut cache, &events);
    cache
}

/// 100 requests a second. The even and the odd objects are equally popular, and `odd` changes the odd.
fn twins(odd: impl Fn(Request) -> Request) -> Vec<Request> {
    let mut rng = fastrand::Rng::with_seed(0);
    let request = |step: u64| {
        let object = (rng.f64() * 8.0).exp() as u64 * 2 + rng.u64(..2);
        let request = Request {
            time: Time(step * 10_000),
            ..request(object, 1000)
        };
        if object % 2 == 1 {
            odd(request)
        } else {
            request
        }
    };
    (0..40_000).map(request).collect()
}

/// Of the objects that are cached in the end.
fn odd_share(cache: &Cache) -> f64 {
    let odd = (0..3000).filter(|object| cache.contains(Key(2 * object + 1)));
    odd.count() as f64 / cache.stats().objects as f64
}

fn lasting(seconds: u32, renewable: bool) -> impl Fn(Request) -> Request {
    move |request| Request {
        lifetime: Lifetime {
            seconds,
            left: None,
            renewable,
        },
        ..request
    }
}

#[test]
fn an_object_is_worth_only_the_returns_within_its_lifetime() {
    for admission in LEARNED {
        let [none, brief, long] = [0, 1, 86_400].map(|seconds| {
            let requests = twins(lasting(seconds, false));
            let cache = serve(admission, Objective::Balanced, 200_000, &requests);
            assert_eq!(cache.stats().fallbacks, 0, "{admission} {seconds}");
            odd_share(&cache)
        });
        assert!(
            none < 0.1 && brief < 0.3 && long > 0.4,
            "{admission}: {none} {brief} {long}"
        );
    }
}

#[test]
fn a_revalidation_is_worth_its_body_and_no_hit() {
    let requests = twins(lasting(0, true));
    for admission in LEARNED {
        let [objects, bytes] = [Objective::Objects, Objective::Bytes]
            .map(|objective| odd_share(&serve(admission, objective, 200_000, &requests)));
        assert!(
            objects < 0.15 && bytes > 0.4,
            "{admission}: {objects} {bytes}"
        );
    }
}

#[test]
fn heads_count_in_what_an_object_costs() {
    let requests = twins(|request| Request {
        overhead: 15_000,
        ..request
    });
    for admission in LEARNED {
        let share = odd_share(&serve(admission, Objective::Objects, 200_000, &requests));
        assert!(share < 0.15, "{admission}: {share}");
    }
}

#[test]
fn slices_are_worth_together_what_their_object_would_be_whole() {
    let whole = twins(|request| Request {
        size: 16_000,
        ..request
    });
    let slice = |&request: &Request| match request.size {
        1000 => vec![request],
        _ => chunks(request, 1000).collect(),
    };
    let sliced: Vec<_> = whole.iter().flat_map(slice).collect();
    assert!(matches!(
        sliced.iter().find_map(|it| it.part),
        Some(Part { count: 16, .. })
    ));
    for admission in LEARNED {
        let [whole, sliced] = [&whole, &sliced].map(|requests| {
            let cache = serve(admission, Objective::Objects, 1_000_000, requests);
            (0..3000)
                .filter(|object| cache.contains(Key(2 * object)))
                .count() as f64
        });
        assert!(
            (0.75..1.33).contains(&(sliced / whole)),
            "{admission}: {whole} {sliced}"
        );
    }
}

#[test]
fn a_busier_site_with_a_cache_to_match_gets_the_same_lead() {
    const COPIES: u64 = 50;
    let small = twins(|request| Request {
        size: 20_000,
        ..request
    });
    let copies = |request: &Request| {
        let request = *request;
        (0..COPIES as u32).map(move |copy| Request {
            key: request.key.slice(copy),
            ..request
        })
    };
    let (small, busy) = (
        &small[..8000],
        Vec::from_iter(small[..8000].iter().flat_map(copies)),
    );
    for admission in LEARNED {
        let [small, busy] = [(small, 1), (&busy, COPIES)].map(|(requests, copies)| {
            let stats = serve(admission, Objective::Objects, 400_000 * copies, requests).stats();
            (stats.live.hits as f64 - stats.shadow.hits as f64) / stats.live.requests as f64
        });
        assert!(
            small > 0.05 && busy > 0.85 * small,
            "{admission}: {small} {busy}"
        );
    }
}
