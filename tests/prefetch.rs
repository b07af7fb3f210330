//! The papers' policies in the running proxy, from a log through the trainer to a hot reload, and
//! the limits on prefetching.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use crate::support::*;

const SENT: &str = r#"rlcache_prefetches_total{result="sent"}"#;
const USED: &str = r#"rlcache_prefetches_total{result="used"}"#;
const PAGE: usize = 10 * KIB;
const PAGES: usize = 20;

/// Trains on requests of `(seconds, path, size)`, written as a log that names no host.
fn train(flags: &str, requests: impl Iterator<Item = (usize, String, usize)>) -> Vec<u8> {
    let mut log = String::from("timestamp,client,url,size\n");
    for (time, path, size) in requests {
        writeln!(log, "{},192.0.2.1,{path},{size}", 1_700_000_004 + time).unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("access.csv"), log).unwrap();
    let mut trainer = trainer();
    trainer
        .args(["--log", "access.csv", "--out", "model.onnx"])
        .args(flags.split(' '));
    let output = trainer.current_dir(folder.path()).output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    std::fs::read(folder.path().join("model.onnx")).unwrap()
}

fn hot_load(proxy: &Proxy, model: &[u8]) {
    let loaded = proxy.metric(MODELS_LOADED) as usize;
    proxy.publish_model(model);
    proxy.wait_for_metric(MODELS_LOADED, loaded + 1);
}

fn prefetches(origin: &Origin) -> Vec<Request> {
    let mut requests = origin.requests();
    requests.retain(|request| request.header("sec-purpose") == Some("prefetch"));
    requests
}

fn skipped(reason: &str) -> String {
    format!(r#"rlcache_prefetches_skipped_total{{reason="{reason}"}}"#)
}

#[test]
fn drlcache_keeps_most_of_a_loop_that_lru_always_misses() {
    let train_with = |seed| {
        let requests = (0..3000).map(|index| (index, format!("/{}", index % 6), PAGE));
        train(
            &format!("--policy drlcache --cache-size 50KiB --decisions 10000 --seed {seed}"),
            requests,
        )
    };
    let origin = Origin::fixed(Reply::patterned(1, PAGE));
    let proxy = Proxy::with_flags(
        &origin,
        "--cache-size 50KiB --admission all --model model.onnx",
    );
    let misses = || {
        let before = origin.count();
        for index in 0..300 {
            proxy.get(&format!("/{}", index % 6));
            // Evictions must keep pace with requests.
            proxy.settle();
        }
        origin.count() - before
    };
    assert_eq!(misses(), 300);
    hot_load(&proxy, &train_with(0));
    assert!(misses() <= 81);
    hot_load(&proxy, &train_with(1));
    assert!(misses() <= 81);
}

#[test]
fn deepchunk_streams_a_cached_prefix_while_the_origin_is_held_back() {
    const CHUNK: usize = 64 * KIB;
    const VIDEO: usize = 32 * CHUNK;
    let mut rng = fastrand::Rng::with_seed(1);
    let requests = (0..2000).map(|index| (index, format!("/{}.mp4", rng.usize(..4)), VIDEO));
    let flags = "--policy deepchunk --cache-size 3MiB --chunk-size 64KiB --origin-rate 64KiB --play-rate 128KiB --decisions 4000";
    let model = train(flags, requests);
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(move |request| {
        let reply = Reply::patterned(1, VIDEO).served_to(request);
        if request.header("x-throttle").is_some() {
            reply.after(&held)
        } else {
            reply
        }
    });
    let proxy = Proxy::with_flags(&origin, "--cache-size 3MiB --model model.onnx");
    hot_load(&proxy, &model);
    for viewing in 0..40 {
        proxy
            .get(&format!("/{}.mp4", viewing % 4))
            .assert(200, pattern(1, 0..VIDEO));
        proxy.settle();
    }

    let mut streamed = 0;
    let viewings = ["/0.mp4", "/1.mp4", "/2.mp4", "/3.mp4"].map(|path| {
        let mut viewing = proxy.request("GET", path).header("X-Throttle", 1).open();
        let mut asked = None;
        eventually("the proxy asks for the rest of the video", || {
            let mut requests = origin.requests().into_iter();
            asked = requests.find(|it| it.target == path && it.header("x-throttle").is_some());
            asked.is_some()
        });
        let prefix = asked.unwrap().range(VIDEO).map_or(0, |range| range.start);
        if prefix > 0 {
            assert_eq!(viewing.read_to(prefix).body, pattern(1, 0..prefix));
            streamed += 1;
        }
        viewing
    });
    assert!(streamed >= 2, "whole videos would leave room for one");
    gate.open();
    for viewing in viewings {
        viewing.finish().assert(200, pattern(1, 0..VIDEO));
    }
}

/// Trained on a site where each page is followed by its own image, with room for ten objects.
static DEEPREF: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(1);
    let visits = (0..1500).flat_map(|visit| {
        let page = rng.usize(..PAGES);
        ["page", "image"].map(|kind| (visit, format!("/{kind}/{page}"), PAGE))
    });
    train(
        "--policy deepref --cache-size 100KiB --decisions 6000",
        visits,
    )
});

fn visit(proxy: &Proxy, path: &str) -> Response {
    let call = proxy
        .request("GET", path)
        .header("Cookie", "user=1")
        .header("Authorization", "Basic eDp5");
    let response = call.send();
    // As the time that a person takes would.
    proxy.settle();
    response
}

fn public_page() -> Reply {
    Reply::patterned(1, PAGE).cache_control("public, max-age=3600")
}

/// A proxy that has learned which image follows each page, and holds none of the site.
fn browsed(origin: &Origin, limits: &str) -> Proxy {
    let config = format!(
        "cache_size = \"100KiB\"\nadmission = \"all\"\nmodels = [\"model.onnx\"]\n[prefetch_limits]\n{limits}"
    );
    let proxy = Proxy::with_config(origin, &config);
    hot_load(&proxy, &DEEPREF);
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..200 {
        let page = rng.usize(..PAGES);
        visit(&proxy, &format!("/page/{page}"));
        visit(&proxy, &format!("/image/{page}"));
    }
    for filler in 0..20 {
        visit(&proxy, &format!("/filler/{filler}"));
    }
    proxy
}

#[test]
fn deepref_fetches_an_evicted_object_before_its_request_and_without_credentials() {
    let origin = Origin::fixed(public_page());
    let proxy = browsed(&origin, "");
    let used = proxy.metric(USED);
    let is_cached = |path: &str| {
        let explain = format!("/explain?url=http://{HOST}{path}");
        proxy.admin("GET", &explain).send().json()["cached"] == true
    };
    // Any one prefetch may be declined, or evicted by others that were still queued.
    let (mut pages, mut image) = ((0..PAGES).cycle(), String::new());
    eventually("a page's image is fetched ahead of its request", || {
        let page = pages.next().unwrap();
        image = format!("/image/{page}");
        let fetched = origin.count_of(&image);
        if is_cached(&image) {
            return false;
        }
        visit(&proxy, &format!("/page/{page}"));
        (0..100).any(|_| is_cached(&image))
            && visit(&proxy, &image)
                .assert(200, pattern(1, 0..PAGE))
                .is_hit()
            && origin.count_of(&image) == fetched + 1
    });
    proxy.wait_for_metric(USED, used as usize + 1);

    let prefetches = prefetches(&origin);
    assert!(prefetches.iter().any(|request| request.target == image));
    for request in prefetches {
        assert_eq!(
            (request.header("cookie"), request.header("authorization")),
            (None, None)
        );
        assert_eq!(request.header("host"), Some(HOST));
        assert_eq!(request.header("x-forwarded-for"), Some("0.0.0.0"));
    }
    proxy.wait_for_metric(r#"rlcache_prefetch_bytes_total{result="sent"}"#, PAGE);
}

#[test]
fn objects_that_depend_on_a_client_are_not_prefetched() {
    let origin = Origin::fixed(public_page().header("Vary", "Cookie"));
    browsed(&origin, "").wait_for_metric(&skipped("unknown"), 10);
    assert!(prefetches(&origin).is_empty());
}

#[test]
fn prefetching_keeps_to_its_bandwidth() {
    let origin = Origin::fixed(public_page());
    browsed(&origin, "bytes_per_second = 10").wait_for_metric(&skipped("budget"), 1);
    assert!(prefetches(&origin).len() <= 1);
}

#[test]
fn prefetching_yields_to_the_fills_of_clients() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(move |request| match request.target.as_str() {
        "/slow" => public_page().after(&held),
        _ => public_page(),
    });
    let proxy = browsed(&origin, "concurrency = 1");
    let slow = proxy.open("/slow");
    eventually("the slow fill begins", || origin.count_of("/slow") == 1);
    let (before, busy) = (prefetches(&origin).len(), proxy.metric(&skipped("busy")));
    let mut pages = (0..PAGES).cycle();
    eventually("a prefetch gives up waiting", || {
        visit(&proxy, &format!("/page/{}", pages.next().unwrap()));
        proxy.metric(&skipped("busy")) > busy
    });
    // One may have begun just before the slow fill.
    assert!(prefetches(&origin).len() <= before + 1);
    gate.open();
    slow.finish();
}

#[test]
fn prefetching_stops_when_the_origin_fails() {
    assert_prefetching_stops_at(|| Reply::new(503));
}

#[test]
fn prefetching_stops_when_bodies_are_cut() {
    assert_prefetching_stops_at(|| public_page().cut_at(PAGE / 2));
}

#[test]
fn prefetching_stops_when_responses_are_private() {
    assert_prefetching_stops_at(|| Reply::new(200).cache_control("private"));
}

#[test]
fn a_prefetch_that_is_answered_304_is_not_followed_by_another_fetch() {
    assert_prefetching_stops_at(|| Reply::new(304).cache_control("public, max-age=600"));
}

#[test]
fn prefetching_gives_up_bodies_that_have_grown_far_beyond_their_last_size() {
    let never = Gate::new();
    let endless = move || {
        let reply = public_page().body(pattern(1, 0..200 * KIB)).chunked();
        reply.pause_at(100 * KIB, &never)
    };
    assert_prefetching_stops_at(endless);
}

#[test]
fn prefetching_pays_for_the_bytes_by_which_objects_have_grown() {
    let grown = || public_page().body(pattern(1, 0..8 * PAGE));
    let (origin, proxy) = browsed_until(grown, "concurrency = 1\nbytes_per_second = \"100KiB\"");
    let (start, before) = (Instant::now(), prefetches(&origin).len());
    let mut pages = (0..PAGES).cycle();
    eventually("six are sent", || {
        visit(&proxy, &format!("/page/{}", pages.next().unwrap()));
        prefetches(&origin).len() >= before + 6
    });
    // One may have been of the old size. Four take 3.2 s to earn, of which one second's worth may be saved.
    assert!(start.elapsed() > Duration::from_secs(2));
}

/// A [`browsed`] proxy, whose origin answers further prefetches with `changed`.
fn browsed_until(
    changed: impl Fn() -> Reply + Send + Sync + 'static,
    limits: &str,
) -> (Origin, Proxy) {
    let has_changed = Arc::new(AtomicBool::new(false));
    let shared = has_changed.clone();
    let origin = Origin::start(move |request| match request.header("sec-purpose") {
        Some(_) if shared.load(Relaxed) => changed(),
        _ => public_page(),
    });
    let proxy = browsed(&origin, limits);
    has_changed.store(true, Relaxed);
    (origin, proxy)
}

fn assert_prefetching_stops_at(failure: impl Fn() -> Reply + Send + Sync + 'static) {
    let (origin, proxy) = browsed_until(failure, "concurrency = 1");
    let before = prefetches(&origin).len();
    let mut pages = (0..PAGES).cycle();
    eventually("a prefetch is skipped", || {
        visit(&proxy, &format!("/page/{}", pages.next().unwrap()));
        proxy.metric(&skipped("unhealthy")) > 0.0
    });
    let sent = prefetches(&origin).len();
    // Three fail, and one may have been under way before the origin changed.
    assert!(sent - before <= 4, "{sent} after {before}");
    (0..PAGES).for_each(|page| drop(visit(&proxy, &format!("/page/{page}"))));
    assert_eq!(prefetches(&origin).len(), sent);
}

#[test]
fn prefetching_pauses_when_too_little_of_it_is_used() {
    let origin = Origin::fixed(public_page());
    let proxy = browsed(&origin, "min_accuracy = 0.9");
    let mut pages = (0..PAGES).cycle();
    eventually("prefetching pauses", || {
        visit(&proxy, &format!("/page/{}", pages.next().unwrap()));
        proxy.metric("rlcache_prefetch_paused") == 1.0
    });
    let before = prefetches(&origin).len();
    (0..PAGES).for_each(|page| drop(visit(&proxy, &format!("/page/{page}"))));
    assert!(prefetches(&origin).len() <= before + 1);
}

#[test]
fn tqc_loads_periodic_content_before_its_slot_begins() {
    const SLOT: usize = 6;
    let requests = (0..2400).map(|index| {
        (
            index / 2,
            format!("/slot/{}/{}", index / 2 / SLOT % 2, index % 4),
            PAGE,
        )
    });
    let model = train(
        "--policy tqc --cache-size 60KiB --period 12s --slots 2",
        requests,
    );
    let origin = Origin::fixed(public_page());
    let proxy = Proxy::with_flags(&origin, "--cache-size 60KiB --model model.onnx");
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let paths = |slot: usize| (0..4).map(move |object| format!("/slot/{}/{object}", slot % 2));
    paths(0)
        .chain(paths(1))
        .for_each(|path| drop(visit(&proxy, &path)));
    hot_load(&proxy, &model);

    // The reserve holds one slot's objects, so those of the next are displaced and come back.
    let slot = (now() + 2.0) as usize / SLOT + 1;
    std::thread::sleep(Duration::from_secs_f64((slot * SLOT) as f64 - 1.0 - now()));
    let (before, sent) = (origin.count(), proxy.metric(SENT));
    std::thread::sleep(Duration::from_secs_f64(
        ((slot * SLOT) as f64 - now()).max(0.0),
    ));
    let loaded = &origin.requests()[before..];
    assert!(
        loaded.len() >= 2,
        "the origin had {} requests before the slot",
        loaded.len()
    );
    assert!(
        loaded
            .iter()
            .all(|request| paths(slot).any(|path| path == request.target))
    );
    for path in paths(slot) {
        proxy
            .get(&path)
            .assert(200, pattern(1, 0..PAGE))
            .assert_hit();
    }
    proxy.wait_for_metric(SENT, sent as usize + 2);
    proxy.wait_for_metric(USED, 2);
}
