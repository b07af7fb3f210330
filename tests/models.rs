//! Hot reload of models, refusal of bad ones, and the loop of serving, training and reloading.

use std::{fs, process::Command, thread};

use rlcache_core::model::graph::{Graph, INPUT};
use rlcache_core::policy::PolicyName;

use crate::support::*;

/// A proxy whose cache is full, since any model admits while there is room.
fn full_proxy(origin: &Origin) -> Proxy {
    full_proxy_of(Launch::new(), origin)
}

fn full_proxy_of(launch: Launch, origin: &Origin) -> Proxy {
    let launch = launch
        .origin(origin)
        .file("model.onnx", constant_model(8.0));
    let proxy = launch
        .flags("--cache-size 100KiB --model model.onnx")
        .start();
    for object in 0..12 {
        proxy.get(&format!("/{object}"));
    }
    proxy.wait_for_metric("rlcache_admissions_total", 12);
    proxy
}

fn admits(proxy: &Proxy, target: &str) -> bool {
    let decisions = proxy.metric("rlcache_admissions_total") as usize;
    proxy.get(target).assert_miss();
    proxy.wait_for_metric("rlcache_admissions_total", decisions + 1);
    proxy
        .get_with(target, "Cache-Control", "only-if-cached")
        .is_hit()
}

fn model_identity(proxy: &Proxy) -> Vec<String> {
    let metrics = proxy.metrics();
    metrics
        .lines()
        .filter(|line| line.starts_with("rlcache_model_info{"))
        .map(String::from)
        .collect()
}

fn reload(proxy: &Proxy, model: &[u8]) {
    let loaded = proxy.metric(MODELS_LOADED) as usize;
    proxy.publish_model(model);
    proxy.wait_for_metric(MODELS_LOADED, loaded + 1);
}

#[test]
fn a_new_model_takes_over_and_keeps_the_cache_and_history() {
    let origin = Origin::fixed(Reply::patterned(1, 10 * KIB));
    let proxy = full_proxy(&origin);
    assert!(admits(&proxy, "/before"));
    let (identity, tracked) = (
        model_identity(&proxy),
        proxy.metric("rlcache_tracked_objects"),
    );
    reload(&proxy, &constant_model(-8.0));
    assert!(model_identity(&proxy) != identity && model_identity(&proxy).len() == 1);
    assert!(tracked >= 12.0 && proxy.metric("rlcache_tracked_objects") >= tracked);
    assert!(!admits(&proxy, "/after"));
    proxy.get("/before").assert_hit();
}

#[test]
fn models_decide_alike_on_onnx_runtime() {
    let find = "import glob, onnxruntime as it; print(*glob.glob(it.__path__[0] + '/capi/libonnxruntime.so*'))";
    let found = Command::new("python3").args(["-c", find]).output().unwrap();
    let library = String::from_utf8(found.stdout).unwrap();
    let origin = Origin::fixed(Reply::patterned(1, 10 * KIB));
    let proxy = full_proxy_of(
        Launch::new().args(["--onnx-runtime", library.trim()]),
        &origin,
    );
    assert!(admits(&proxy, "/before"));
    reload(&proxy, &constant_model(-8.0));
    assert!(!admits(&proxy, "/after"));
    assert_eq!(proxy.metric("rlcache_inference_errors_total"), 0.0);
}

#[test]
fn no_request_fails_while_models_change() {
    let origin = Origin::fixed(Reply::patterned(1, 10 * KIB));
    let proxy = full_proxy(&origin);
    thread::scope(|scope| {
        let reloading =
            scope.spawn(|| [-8.0, 7.0, -6.0].map(|logit| reload(&proxy, &constant_model(logit))));
        for object in (0..50).cycle().take_while(|_| !reloading.is_finished()) {
            proxy
                .get(&format!("/{object}"))
                .assert(200, pattern(1, 0..10 * KIB));
        }
    });
}

#[test]
fn a_bad_model_is_refused_and_the_old_one_stays() {
    let origin = Origin::fixed(Reply::patterned(1, 10 * KIB));
    let proxy = full_proxy(&origin);
    reload(&proxy, &constant_model(-8.0));
    let (identity, good) = (model_identity(&proxy), constant_model(8.0));
    let mut foreign = Graph::new(3, 2);
    foreign.dense(INPUT, &[0.0; 6], &[0.0, 1.0]);
    let bad_models = [
        good[..good.len() / 2].to_vec(),
        good[..good.len() - 1].to_vec(),
        b"<html>404</html>".to_vec(),
        foreign.encode(PolicyName::RlCache, &Default::default()),
        constant_model(f32::NAN),
    ];
    for (earlier, bad) in bad_models.iter().enumerate() {
        let mentions = proxy.log().matches("model.onnx").count();
        proxy.publish_model(bad);
        proxy.wait_for_metric(MODELS_REFUSED, earlier + 1);
        eventually("the log names the file", || {
            proxy.log().matches("model.onnx").count() > mentions
        });
        assert_eq!(model_identity(&proxy), identity);
        assert!(!admits(&proxy, &format!("/new/{earlier}")));
    }
    reload(&proxy, &good);
    assert!(admits(&proxy, "/last"));
}

#[test]
fn a_model_that_is_not_there_yet_is_awaited() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let proxy = Proxy::with_flags(&origin, "--model model.onnx");
    proxy.wait_for_log("model.onnx");
    proxy.get("/a").assert(200, "x");
    fs::write(proxy.path("model.onnx"), constant_model(8.0)).unwrap();
    proxy.wait_for_metric(MODELS_LOADED, 1);
}

#[test]
fn a_model_that_the_settings_leave_unused_is_warned_of() {
    let origin = Origin::fixed(Reply::fresh("a"));
    for (flags, is_warned_of) in [("--eviction hit-density", true), ("--eviction lru", false)] {
        let launch = Launch::new().origin(&origin).flags(flags);
        let launch = launch.file("model.onnx", constant_model(1.0));
        let proxy = launch.flags("--model model.onnx").start();
        proxy.wait_for_metric(MODELS_LOADED, 1);
        assert_eq!(proxy.log().contains("model.onnx is not used"), is_warned_of);
    }
}

#[test]
fn the_demo_serves_logs_trains_reloads_and_beats_lru() {
    let done = rlcache()
        .args(["demo", "--requests", "6000"])
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&done.stdout);
    assert!(
        done.status.success(),
        "{printed}{}",
        String::from_utf8_lossy(&done.stderr)
    );
    let after = printed
        .lines()
        .find(|line| line.starts_with("after, with the trained model"))
        .expect(&printed);
    let ratios: Vec<f64> = after
        .split_whitespace()
        .filter_map(|word| word.strip_suffix('%')?.parse().ok())
        .collect();
    assert!(ratios[0] > ratios[1] + 5.0, "{printed}");
}

#[test]
fn the_simulator_predicts_the_proxy_from_its_access_log() {
    const REQUESTS: usize = 3000;
    let origin = Origin::start(|request| {
        Reply::patterned(
            1,
            100 + request.target[1..].parse::<usize>().unwrap() * 37 % 9000,
        )
    });
    let proxy = Proxy::with_flags(&origin, "--cache-size 200KiB --access-log access.log");
    let (mut rng, mut wire) = (fastrand::Rng::with_seed(1), proxy.connect());
    for _ in 0..REQUESTS {
        let object = 1000_f64.powf(rng.f64()) as usize;
        proxy
            .request("GET", &format!("/{object}"))
            .send_on(&mut wire)
            .unwrap();
    }
    proxy.access_log(REQUESTS);
    let mut simulate = trainer();
    simulate
        .args("simulate --cache-size 200KiB --warmup 0 --json --log".split(' '))
        .arg(proxy.path("access.log"));
    let report: serde_json::Value =
        serde_json::from_slice(&simulate.output().unwrap().stdout).unwrap();
    let predicted = report["results"][0]["object_hit_ratio"].as_f64().unwrap();
    let served = 1.0 - origin.count() as f64 / REQUESTS as f64;
    assert!(
        (predicted - served).abs() < 0.01,
        "predicted {predicted}, served {served}"
    );
}

#[test]
fn the_objective_is_chosen_without_training_and_must_be_able_to_take_effect() {
    let origin = Origin::fixed(Reply::fresh("x"));
    for (flags, objective) in [("", "balanced"), ("--objective bytes", "bytes")] {
        let proxy = Proxy::with_flags(&origin, flags);
        assert_eq!(proxy.status()["policy"]["objective"], objective);
    }
    let proxy = Proxy::with_flags(&origin, "--objective bytes --model model.onnx");
    proxy.publish_model(&constant_model(8.0));
    proxy.wait_for_log("serves only the objective objects");
    let flags = "--check --origin http://127.0.0.1:1 --admission all --objective bytes";
    let refused = rlcache().args(flags.split(' ')).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("objective is for a learned policy"));
}

#[test]
fn a_response_that_is_never_fresh_and_cannot_be_revalidated_takes_no_other_objects_place() {
    let origin = Origin::start(|request| match request.target.starts_with("/stale") {
        true => Reply::fresh(pattern(1, 0..10 * KIB)).header("Age", "100000000"),
        false => Reply::patterned(1, 10 * KIB),
    });
    for flags in ["", "--eviction hit-density"] {
        let proxy = Proxy::with_flags(&origin, &format!("--cache-size 100KiB {flags}"));
        for target in (0..3)
            .flat_map(|_| 0..10)
            .map(|object| format!("/{object}"))
        {
            proxy.get(&target);
        }
        for object in 0..30 {
            proxy.get(&format!("/stale/{}", object % 3)).assert_miss();
        }
        proxy.settle();
        for object in 0..10 {
            proxy.get(&format!("/{object}")).assert_hit();
        }
    }
}

#[test]
fn the_simulator_counts_the_bodies_that_revalidations_save() {
    let origin = Origin::start(|request| {
        let reply = match request.header("If-None-Match") {
            Some(_) => Reply::new(304),
            None => Reply::new(200).body(pattern(1, 0..KIB)),
        };
        reply.cache_control("no-cache").header("ETag", "\"1\"")
    });
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    for _ in 0..10 {
        proxy.get("/").assert(200, pattern(1, 0..KIB));
    }
    let result = simulated(&proxy, 10);
    assert!(
        result["object_hit_ratio"] == 0.0 && result["origin_bytes"] == KIB,
        "{result}"
    );
}

#[test]
fn a_validator_that_changes_with_every_response_is_not_counted_as_saving_bytes() {
    let version = std::sync::atomic::AtomicUsize::new(0);
    let origin = Origin::start(move |_| {
        let version = version.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let reply = Reply::new(200).body(pattern(1, 0..KIB));
        reply
            .cache_control("no-cache")
            .header("ETag", format!("\"{version}\""))
    });
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    for _ in 0..10 {
        proxy.get("/");
        proxy.settle();
    }
    for cache in ["live", "shadow_lru"] {
        proxy.wait_for_metric(
            &format!("rlcache_sample_requests_total{{cache=\"{cache}\"}}"),
            10,
        );
        let saved = format!("rlcache_sample_hit_bytes_total{{cache=\"{cache}\"}}");
        assert_eq!(proxy.metric(&saved), 0.0);
    }
    assert_eq!(simulated(&proxy, 10)["origin_bytes"], 10 * KIB);
}

#[test]
fn the_simulator_counts_a_hit_within_stale_while_revalidate() {
    let origin =
        Origin::fixed(Reply::fresh("x").cache_control("max-age=0, stale-while-revalidate=600"));
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    for _ in 0..10 {
        proxy.get("/");
    }
    assert_eq!(simulated(&proxy, 10)["object_hit_ratio"], 0.9);
}

#[test]
fn a_large_object_of_which_only_the_head_was_admitted_is_fetched_in_one_request() {
    let origin = Origin::start(|request| match request.target.as_str() {
        "/large" => Reply::patterned(1, 20 << 20).served_to(request),
        _ => Reply::patterned(1, 1 << 20),
    });
    let launch = Launch::new()
        .origin(&origin)
        .file("model.onnx", constant_model(-8.0));
    let proxy = launch
        .flags("--cache-size 8500KiB --model model.onnx")
        .start();
    for object in 0..8 {
        proxy.get(&format!("/{object}"));
    }
    for _ in 0..3 {
        proxy.settle();
        proxy.get("/large").assert(200, pattern(1, 0..20 << 20));
    }
    assert_eq!(origin.count_of("/large"), 3);
}

/// The first result of `simulate` on the proxy's access log, once that has this many lines.
fn simulated(proxy: &Proxy, lines: usize) -> serde_json::Value {
    proxy.access_log(lines);
    let mut simulate = trainer();
    simulate
        .args("simulate --cache-size 1MiB --json --log".split(' '))
        .arg(proxy.path("access.log"));
    let mut report: serde_json::Value =
        serde_json::from_slice(&simulate.output().unwrap().stdout).unwrap();
    report["results"][0].take()
}
