//! Routes: choosing an origin, lifetimes, bypass rules, key rules and header edits.

use crate::support::*;

/// Each response is fresh and different from all before it.
fn counting_origin() -> Origin {
    Origin::start(|request| Reply::fresh(request.index.to_string()))
}

#[test]
fn the_first_route_that_matches_host_and_path_chooses_the_origin() {
    let (site, api) = (
        Origin::fixed(Reply::fresh("site")),
        Origin::fixed(Reply::fresh("api")),
    );
    let proxy = Proxy::with_config(&site, &format!(
        "origins.api.servers = [\"{}\"]
        routes = [{{ path = \"/api/docs\" }}, {{ path = \"/api/\", origin = \"api\" }}, {{ host = \"*.api.test\", origin = \"api\" }}]",
        api.url()
    ));
    proxy.get("/api/users").assert(200, "api");
    proxy.get("/api/docs/1").assert(200, "site");
    proxy.get("/a?next=/api/").assert(200, "site");
    proxy
        .get_with("/a", "Host", "EU.api.test:8080")
        .assert(200, "api");
    proxy.get_with("/a", "Host", "api.test").assert(200, "site");
}

#[test]
fn a_request_that_no_route_matches_reaches_no_origin() {
    let origin = counting_origin();
    let toml = format!(
        "origins.a.servers = [\"{}\"]\nroutes = [{{ host = \"a.test\", origin = \"a\" }}]",
        origin.url()
    );
    let proxy = Launch::new().config(&toml).start();
    assert!((400..500).contains(&proxy.get("/a").status));
    assert_eq!(origin.count(), 0);
}

#[test]
fn lifetime_replaces_the_origins() {
    let origin = Origin::fixed(Reply::stale("a"));
    let proxy = Proxy::with_route(&origin, "path = \"/long\"\nlifetime = \"1h\"");
    for target in ["/long", "/long", "/other", "/other"] {
        proxy.get(target).assert(200, "a");
    }
    assert_eq!(
        (origin.count_of("/long"), origin.count_of("/other")),
        (1, 2)
    );
}

#[test]
fn lifetime_never_stores_a_private_response() {
    let origin = Origin::fixed(Reply::fresh("mine").cache_control("private"));
    let proxy = Proxy::with_route(&origin, "lifetime = \"1h\"");
    proxy.get("/a");
    proxy.get("/a").assert_miss();
}

#[test]
fn default_lifetime_applies_only_where_the_origin_states_none() {
    let origin = Origin::start(|request| match request.target.as_str() {
        "/in/stated" => Reply::stale("a"),
        _ => Reply::new(200).body("a"),
    });
    let proxy = Proxy::with_route(&origin, "path = \"/in/\"\ndefault_lifetime = \"1h\"");
    for (target, fetches) in [("/in/silent", 1), ("/in/stated", 2), ("/out/silent", 2)] {
        proxy.get(target);
        proxy.get(target);
        assert_eq!(origin.count_of(target), fetches, "{target}");
    }
}

#[test]
fn a_bypassed_path_is_never_cached_however_it_is_spelled() {
    let origin = counting_origin();
    let proxy = Proxy::with_route(&origin, "path = \"/account\"\nbypass = true");
    for target in ["/account", "/%61ccount", "/static/../account", "//account"] {
        proxy.get(target);
        assert!(
            proxy.get(target).cache_status().contains("fwd=bypass"),
            "{target}"
        );
    }
    assert_eq!(origin.count(), 8);
}

#[test]
fn a_named_cookie_or_header_bypasses_the_cache_both_ways() {
    let origin = counting_origin();
    let proxy = Proxy::with_route(
        &origin,
        "bypass_cookies = [\"session\"]\nbypass_headers = [\"X-Preview\"]",
    );
    proxy
        .get_with("/a", "Cookie", "theme=dark; session=1")
        .assert(200, "0");
    proxy.get("/a").assert(200, "1");
    proxy.get_with("/a", "X-Preview", "1").assert(200, "2");
    proxy
        .get_with("/a", "Cookie", "my_session=1; x=session")
        .assert(200, "1")
        .assert_hit();
}

#[test]
fn dropped_and_reordered_parameters_share_an_object() {
    let origin = counting_origin();
    let proxy = Proxy::with_route(
        &origin,
        "key = { query_drop = [\"utm_source\"], query_sort = true }",
    );
    proxy.get("/a?x=1&y=2&utm_source=mail");
    proxy.get("/a?y=2&x=1").assert_hit();
    proxy.get("/a?y=2&x=3").assert_miss();
    proxy.purge_path("/a?utm_source=ad&y=2&x=1");
    proxy.get("/a?x=1&y=2").assert_miss();
}

#[test]
fn only_kept_parameters_tell_objects_apart() {
    let origin = counting_origin();
    let proxy = Proxy::with_route(&origin, "key.query_keep = [\"page\"]");
    proxy.get("/a?page=1&t=5");
    proxy.get("/a?t=6&page=1").assert_hit();
    proxy.get("/a?page=2").assert_miss();
}

#[test]
fn key_headers_and_cookies_split_an_object_and_one_purge_removes_all() {
    let origin = counting_origin();
    let proxy = Proxy::with_route(
        &origin,
        "key = { headers = [\"X-Country\"], cookies = [\"lang\"] }",
    );
    let get = |country, cookie| {
        proxy
            .request("GET", "/a")
            .header("X-Country", country)
            .header("Cookie", cookie)
            .send()
    };
    get("fr", "lang=fr").assert(200, "0");
    get("be", "lang=fr").assert(200, "1");
    get("be", "lang=nl").assert(200, "2");
    get("be", "id=7; lang=fr").assert(200, "1");
    proxy.purge_path("/a");
    get("fr", "lang=fr").assert_miss();
    get("be", "lang=nl").assert_miss();
}

#[test]
fn headers_are_edited_on_misses_hits_and_passes() {
    let origin = Origin::fixed(
        Reply::fresh("a")
            .header("Server", "secret")
            .header("X-Frame-Options", "ALLOW"),
    );
    let proxy = Proxy::with_route(
        &origin,
        "request_headers = { set = { X-Edge = \"1\" }, remove = [\"X-Debug\"] }
        response_headers = { set = { X-Frame-Options = \"DENY\" }, remove = [\"Server\"] }",
    );
    for method in ["GET", "GET", "POST"] {
        let response = proxy
            .request(method, "/a")
            .header("X-Edge", "forged")
            .header("X-Debug", "1")
            .send();
        assert_eq!(
            (
                response.head.all("x-frame-options"),
                response.header("server")
            ),
            (vec!["DENY"], None)
        );
        let seen = origin.last();
        assert_eq!(
            (seen.head.all("x-edge"), seen.header("x-debug")),
            (vec!["1"], None)
        );
    }
    assert_eq!(origin.count(), 2);
}
