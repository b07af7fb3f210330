//! Stale objects, revalidation, conditional requests, HEAD and request directives.

use crate::support::*;

fn unchanged() -> Reply {
    Reply::new(304).etag("v1").cache_control("max-age=3600")
}

#[test]
fn a_304_refreshes_the_stored_response_and_its_fields() {
    let first = Reply::stale("body")
        .header("Last-Modified", LONG_AGO)
        .header("X-Kept", "1")
        .header("X-Updated", "old");
    let origin = Origin::script([first, unchanged().header("X-Updated", "new")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    let revalidated = proxy.get("/a");
    assert!(
        revalidated
            .cache_status()
            .contains("fwd=stale; fwd-status=304"),
        "{revalidated:?}"
    );
    assert_eq!(origin.last().header("if-none-match"), Some("\"v1\""));
    assert_eq!(origin.last().header("if-modified-since"), Some(LONG_AGO));
    for response in [&revalidated, proxy.get("/a").assert_hit()] {
        response.assert(200, "body");
        assert_eq!(
            (response.header("x-kept"), response.header("x-updated")),
            (Some("1"), Some("new"))
        );
    }
}

#[test]
fn a_304_with_a_zero_length_does_not_empty_the_body() {
    let origin = Origin::script([
        Reply::stale("body"),
        unchanged().header("Content-Length", 0),
    ]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy.get("/a").assert(200, "body");
    proxy.get("/a").assert(200, "body").assert_hit();
}

#[test]
fn a_cookie_in_a_304_is_not_stored() {
    let origin = Origin::script([
        Reply::stale("body"),
        unchanged().header("Set-Cookie", "id=1"),
        unchanged(),
    ]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    assert_eq!(
        proxy.get("/a").assert(200, "body").header("set-cookie"),
        Some("id=1")
    );
    assert_eq!(
        proxy.get("/a").assert(200, "body").header("set-cookie"),
        None
    );
}

#[test]
fn a_304_that_says_private_ends_the_sharing() {
    let private = unchanged().cache_control("private, max-age=3600");
    let origin = Origin::script([Reply::stale("body"), private, Reply::fresh("other")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy.get("/a").assert(200, "body");
    proxy.get("/a").assert(200, "other");
}

#[test]
fn a_new_version_replaces_the_stale_one() {
    let origin = Origin::script([Reply::stale("old"), Reply::fresh("new").etag("v2")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy.get("/a").assert(200, "new");
    proxy.get("/a").assert(200, "new").assert_hit();
}

#[test]
fn an_object_goes_stale_as_time_passes() {
    let origin = Origin::script([
        Reply::fresh("old").cache_control("max-age=2"),
        Reply::fresh("new"),
    ]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    eventually("the object expires", || {
        let response = proxy.get("/a");
        assert!(
            response.text() == "new" || response.header("age").is_some_and(|age| age <= "2"),
            "{response:?}"
        );
        response.text() == "new"
    });
}

#[test]
fn last_modified_alone_gives_a_heuristic_lifetime() {
    let origin = Origin::fixed(Reply::new(200).body("x").header("Last-Modified", LONG_AGO));
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy.get("/a").assert(200, "x").assert_hit();
}

#[test]
fn client_conditions_are_answered_from_the_store() {
    let reply = Reply::fresh("body")
        .etag("v1")
        .header("Last-Modified", LONG_AGO);
    let origin = Origin::start(move |request| reply.clone().served_to(request));
    let proxy = Proxy::start(&origin);
    proxy
        .get_with("/a", "If-None-Match", "\"v1\"")
        .assert(304, "");
    proxy.get("/a").assert(200, "body");
    for tags in ["\"v1\"", "W/\"v1\"", "\"v0\", \"v1\"", "*"] {
        let response = proxy.get_with("/a", "If-None-Match", tags);
        assert_eq!(
            response.assert(304, "").assert_hit().header("etag"),
            Some("\"v1\"")
        );
    }
    proxy
        .get_with("/a", "If-Modified-Since", LONG_AGO)
        .assert(304, "")
        .assert_hit();
    let both = proxy
        .request("GET", "/a")
        .header("If-None-Match", "\"v0\"")
        .header("If-Modified-Since", LONG_AGO);
    both.send().assert(200, "body").assert_hit();
}

#[test]
fn head_on_a_miss_leaves_get_its_body() {
    let origin = Origin::fixed(Reply::fresh("body"));
    let proxy = Proxy::start(&origin);
    let mut wire = proxy.connect();
    for _ in 0..2 {
        let head = proxy.request("HEAD", "/a").send_on(&mut wire).unwrap();
        assert_eq!(head.assert(200, "").header("content-length"), Some("4"));
        proxy
            .request("GET", "/a")
            .send_on(&mut wire)
            .unwrap()
            .assert(200, "body");
    }
    proxy.request("HEAD", "/a").send().assert_hit();
}

#[test]
fn request_directives_are_obeyed() {
    let origin = Origin::fixed(Reply::fresh("x").header("Age", 100));
    let proxy = Proxy::start(&origin);
    assert_eq!(
        proxy
            .get_with("/a", "Cache-Control", "only-if-cached")
            .status,
        504
    );
    proxy.get_with("/a", "Cache-Control", "no-store");
    proxy.get("/a").assert_miss();
    proxy
        .get_with("/a", "Cache-Control", "only-if-cached")
        .assert_hit();
    for directive in ["no-cache", "max-age=10", "min-fresh=3550"] {
        proxy
            .get_with("/a", "Cache-Control", directive)
            .assert(200, "x")
            .assert_miss();
    }
    assert_eq!(origin.count(), 5);
}

#[test]
fn max_stale_accepts_a_stale_object() {
    let origin = Origin::script([Reply::stale("old"), Reply::fresh("new")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy
        .get_with("/a", "Cache-Control", "max-stale=1000")
        .assert(200, "old");
    proxy
        .get_with("/a", "Cache-Control", "max-stale=1")
        .assert(200, "new");
}

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let gate = Gate::new();
    let old = Reply::stale("old").cache_control("max-age=60, stale-while-revalidate=600");
    let origin = Origin::script([old, Reply::fresh("new").after(&gate)]);
    let proxy = Proxy::start(&origin);
    for _ in 0..5 {
        proxy.get("/a").assert(200, "old");
    }
    gate.open();
    eventually("the new version is served", || {
        proxy.get("/a").text() == "new"
    });
    assert_eq!(origin.count(), 2);
}

#[test]
fn stale_if_error_covers_a_503_only_within_its_window() {
    for (window, status, body) in [(60, 200, "old"), (5, 503, "down")] {
        let old =
            Reply::stale("old").cache_control(&format!("max-age=60, stale-if-error={window}"));
        let origin = Origin::script([old, Reply::new(503).body("down")]);
        let proxy = Proxy::start(&origin);
        proxy.get("/a");
        proxy.get("/a").assert(status, body);
        proxy.get("/a").assert(status, body);
    }
}

#[test]
fn a_stale_object_covers_an_unreachable_origin_unless_it_forbids_that() {
    let origin = Origin::start(|request| {
        Reply::stale("old").cache_control(&format!("max-age=60, {}", &request.target[1..]))
    });
    let proxy = Proxy::start(&origin);
    let forbidding = [
        "/must-revalidate",
        "/proxy-revalidate",
        "/no-cache",
        "/s-maxage=60",
    ];
    for target in forbidding.iter().chain(&["/public"]) {
        proxy.get(target);
    }
    origin.stop();
    proxy.get("/public").assert(200, "old");
    for target in forbidding {
        assert!(matches!(proxy.get(target).status, 502 | 504), "{target}");
    }
}

#[test]
fn a_successful_unsafe_request_invalidates_its_url_and_location() {
    let origin =
        Origin::start(
            |request| match (request.method.as_str(), request.body.as_slice()) {
                ("GET", _) => Reply::fresh("x"),
                (_, b"bad") => Reply::new(400),
                _ => Reply::new(201)
                    .header("Location", "/b")
                    .header("Content-Location", "http://other.test/c"),
            },
        );
    let proxy = Proxy::start(&origin);
    let other_host = proxy.request("GET", "/c").header("Host", "other.test");
    other_host.send();
    proxy.get("/a");
    proxy.get("/b");
    proxy.request("POST", "/a").body("bad").send();
    proxy.get("/a").assert_hit();
    for method in ["POST", "PUT", "DELETE", "PATCH", "M-SEARCH"] {
        assert_eq!(proxy.request(method, "/a").body("good").send().status, 201);
        proxy.get("/a").assert_miss();
        proxy.get("/b").assert_miss();
    }
    other_host.send().assert_hit();
}

#[test]
fn a_client_that_signs_in_does_not_get_the_anonymous_response() {
    let origin = Origin::script([Reply::fresh("anonymous"), Reply::fresh("signed in")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a").assert(200, "anonymous");
    proxy
        .get_with("/a", "Authorization", "Basic dTpw")
        .assert(200, "signed in");
    proxy.get("/a").assert(200, "anonymous").assert_hit();
}

#[test]
fn an_object_that_clients_only_ever_revalidate_is_stored_all_the_same() {
    let origin = Origin::start(|request| Reply::fresh("body").etag("v1").served_to(request));
    let proxy = Proxy::start(&origin);
    proxy
        .get_with("/a", "If-None-Match", "\"v1\"")
        .assert(304, "");
    proxy.wait_for_metric("rlcache_store_objects", 1);
    proxy
        .get_with("/a", "If-None-Match", "\"v1\"")
        .assert(304, "")
        .assert_hit();
}
