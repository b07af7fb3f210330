//! The access log, the metrics and the status page say what happened.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use crate::support::*;

#[test]
fn the_access_log_has_what_training_needs() {
    let origin = Origin::start(|request| match request.target.as_str() {
        "/private" => Reply::fresh("secret").cache_control("private"),
        _ => Reply::patterned(1, 1000).chunked(),
    });
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    let started = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs_f64();
    let steps = [
        (
            proxy.request("GET", "/a?b"),
            json!({"url": "/a?b", "host": HOST, "status": 200, "sent": 1000, "size": 1000, "lifetime": 3600, "storable": true, "cache": "miss"}),
        ),
        (
            proxy.request("GET", "/a?b").header("Range", "bytes=0-9"),
            json!({"status": 206, "sent": 10, "size": 1000, "cache": "hit"}),
        ),
        (
            proxy
                .request("GET", "/a?b")
                .header("If-None-Match", "\"v1\""),
            json!({"status": 304, "sent": 0, "size": 1000}),
        ),
        (
            proxy.request("GET", "/private"),
            json!({"status": 200, "sent": 6, "storable": false}),
        ),
        (
            proxy.request("POST", "/b"),
            json!({"method": "POST", "storable": false, "cache": "pass"}),
        ),
    ];
    for (line, (call, expected)) in steps.iter().enumerate() {
        call.send();
        let entry = &proxy.access_log(line + 1)[line];
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&entry[field], value, "{field} in {entry}");
        }
    }
    let times: Vec<_> = proxy
        .access_log(5)
        .iter()
        .map(|entry| entry["time"].as_f64().unwrap())
        .collect();
    assert!(
        times.is_sorted()
            && times[0] > started - 1.0
            && times.iter().any(|time| time.fract() != 0.0),
        "{times:?}"
    );
}

#[test]
fn an_access_log_that_cannot_be_opened_is_an_error_that_names_it() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let said = Launch::new()
        .origin(&origin)
        .flags("--access-log no/such/folder.log")
        .refused();
    assert!(said.contains("no/such/folder.log"), "{said}");
}

#[test]
fn metrics_count_requests_and_bytes_by_outcome() {
    let origin = Origin::fixed(Reply::patterned(1, 1000));
    let proxy = Proxy::start(&origin);
    for target in ["/a", "/b", "/a", "/a", "/b"] {
        proxy.get(target);
    }
    proxy.request("POST", "/c").send();
    for (metric, expected) in [
        ("requests_total{outcome=\"hit\"}", 3),
        ("requests_total{outcome=\"miss\"}", 2),
        ("requests_total{outcome=\"pass\"}", 1),
        ("response_bytes_total{outcome=\"hit\"}", 3000),
        ("response_bytes_total{outcome=\"miss\"}", 2000),
        ("origin_requests_total", 3),
        ("origin_bytes_total", 3000),
        ("origin_latency_seconds_count", 3),
        ("admissions_total", 2),
        ("store_objects", 2),
        ("model_info", 1),
    ] {
        let metric = format!("rlcache_{metric}");
        proxy.wait_for_metric(&metric, expected);
        assert_eq!(proxy.metric(&metric), expected as f64, "{metric}");
    }
    assert!(proxy.metric("rlcache_store_bytes") >= 2000.0);
}

#[test]
fn misses_in_a_full_cache_are_scored_by_the_model() {
    let origin = Origin::fixed(Reply::patterned(1, 10 * KIB));
    let proxy = Proxy::with_flags(&origin, "--cache-size 100KiB");
    for object in 0..40 {
        proxy.get(&format!("/{object}"));
    }
    proxy.wait_for_metric("rlcache_inference_batch_size_sum", 20);
    assert!(proxy.metric("rlcache_inference_seconds_sum") > 0.0);
}

#[test]
fn the_admin_routes_are_not_served_to_clients() {
    let origin = Origin::fixed(Reply::fresh("from the origin"));
    let proxy = Proxy::start(&origin);
    for route in ["/metrics", "/healthz", "/status"] {
        assert_eq!(proxy.admin("GET", route).send().status, 200);
        proxy.get(route).assert(200, "from the origin");
    }
    assert!(proxy.status().is_object());
}

#[test]
fn the_access_log_gives_back_a_url_that_json_has_to_escape() {
    let origin = Origin::fixed(Reply::fresh("a"));
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    for (index, url) in [r#"/a?"b""#, r"/a?\u0041", "/a?é"].into_iter().enumerate() {
        proxy.get(url).assert(200, "a");
        assert_eq!(proxy.access_log(index + 1)[index]["url"], url);
    }
}
