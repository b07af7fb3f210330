//! Purges by URL, prefix and tag: once the call returns, the old version is never fresh again.

use crate::support::*;

const EVERY_KIND: [&str; 3] = [
    "url=http://site.test/a",
    "prefix=http://site.test/",
    "tag=news",
];

fn cached<'a>(proxy: &Proxy, targets: &[&'a str]) -> Vec<&'a str> {
    targets
        .iter()
        .copied()
        .filter(|target| proxy.get(target).is_hit())
        .collect()
}

#[test]
fn a_url_purge_removes_that_object_alone() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let proxy = Proxy::start(&origin);
    let targets = ["/a", "/a?x=1&y=%20", "/ab"];
    cached(&proxy, &targets);
    proxy.get_with("/a", "Host", "other.test");
    proxy.purge_path("/a");
    assert_eq!(cached(&proxy, &targets), ["/a?x=1&y=%20", "/ab"]);
    proxy.purge_path("/a?x=1&y=%20");
    assert_eq!(cached(&proxy, &targets), ["/a", "/ab"]);
    proxy.get_with("/a", "Host", "other.test").assert_hit();
}

#[test]
fn a_url_purge_removes_every_variant() {
    let origin = Origin::fixed(Reply::fresh("x").header("Vary", "X-Team"));
    let proxy = Proxy::start(&origin);
    let hits =
        || ["red", "blue", "green"].map(|team| proxy.get_with("/a", "X-Team", team).is_hit());
    hits();
    assert_eq!(hits(), [true; 3]);
    proxy.purge_path("/a");
    assert_eq!(hits(), [false; 3]);
}

#[test]
fn a_prefix_purge_removes_what_lies_under_it() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let proxy = Proxy::start(&origin);
    let targets = ["/img/a", "/img/deep/b?c", "/imgs", "/css/img/a"];
    cached(&proxy, &targets);
    for prefix in ["http://site.test/img/", "/img/"] {
        proxy.purge(&format!("prefix={prefix}"));
        assert_eq!(
            cached(&proxy, &targets),
            ["/imgs", "/css/img/a"],
            "{prefix}"
        );
    }
}

#[test]
fn a_tag_purge_reads_both_tag_fields() {
    let origin = Origin::start(|request| match request.target.as_str() {
        "/a" => Reply::fresh("x").header("Surrogate-Key", "sport news"),
        "/b" => Reply::fresh("x").header("Cache-Tag", "news, weather"),
        _ => Reply::fresh("x").header("Surrogate-Key", "newsletter"),
    });
    let proxy = Proxy::start(&origin);
    cached(&proxy, &["/a", "/b", "/c"]);
    proxy.purge("tag=news");
    assert_eq!(cached(&proxy, &["/a", "/b", "/c"]), ["/c"]);
    assert_eq!(cached(&proxy, &["/a", "/b", "/c"]), ["/a", "/b", "/c"]);
}

#[test]
fn a_soft_purge_leaves_the_object_to_be_revalidated() {
    let origin = Origin::start(|request| {
        Reply::fresh("body")
            .etag("v1")
            .header("Cache-Tag", "news")
            .served_to(request)
    });
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    for kind in EVERY_KIND {
        proxy.purge(&format!("{kind}&soft=1"));
        proxy.get("/a").assert(200, "body").assert_miss();
        assert_eq!(
            origin.last().header("if-none-match"),
            Some("\"v1\""),
            "{kind}"
        );
        proxy.get("/a").assert_hit();
    }
}

#[test]
fn only_a_soft_purge_leaves_a_copy_for_when_the_origin_is_down() {
    let origin =
        Origin::fixed(Reply::fresh("old").cache_control("max-age=3600, stale-if-error=3600"));
    let proxy = Proxy::start(&origin);
    cached(&proxy, &["/soft", "/hard"]);
    proxy.purge("url=http://site.test/soft&soft=1");
    proxy.purge_path("/hard");
    origin.stop();
    proxy.get("/soft").assert(200, "old");
    assert_eq!(proxy.get("/hard").status, 502);
}

#[test]
fn a_purge_overtakes_a_fill_in_flight() {
    let queries = EVERY_KIND
        .iter()
        .flat_map(|kind| [kind.to_string(), format!("{kind}&soft=1")]);
    for query in queries {
        for hold in [Reply::after, |reply: Reply, gate: &Gate| {
            reply.pause_at(1, gate)
        }] {
            let gate = Gate::new();
            let old = hold(Reply::fresh("old").header("Surrogate-Key", "news"), &gate);
            let origin = Origin::script([old, Reply::fresh("new")]);
            let proxy = Proxy::start(&origin);
            let early = proxy.open("/a");
            origin.wait_for(1);
            proxy.purge(&query);
            let late = proxy.open("/a");
            gate.open();
            assert_eq!(early.finish().status, 200);
            assert_eq!(
                [late.finish().text(), proxy.get("/a").text()],
                ["new", "new"],
                "{query}"
            );
        }
    }
}

#[test]
fn a_purge_overtakes_a_revalidation_in_flight() {
    let gate = Gate::new();
    let unchanged = Reply::new(304)
        .etag("v1")
        .cache_control("max-age=3600")
        .after(&gate);
    let origin = Origin::script([Reply::stale("old"), unchanged, Reply::fresh("new")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    let early = proxy.open("/a");
    origin.wait_for(2);
    proxy.purge_path("/a");
    gate.open();
    assert_eq!(early.finish().status, 200);
    proxy.get("/a").assert(200, "new");
}

#[test]
fn nothing_else_purges() {
    let origin = Origin::start(|request| {
        if request.method == "GET" {
            Reply::fresh("x")
        } else {
            Reply::new(405)
        }
    });
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    for (method, target) in [
        ("POST", "/purge"),
        ("POST", "/purge?tag="),
        ("POST", "/purge?prefix="),
        ("GET", "/purge?prefix=/"),
    ] {
        let response = proxy.admin(method, target).body("").send();
        assert!(
            (400..500).contains(&response.status),
            "{method} {target}: {response:?}"
        );
    }
    assert_eq!(
        proxy
            .request("POST", "/purge?prefix=/")
            .body("")
            .send()
            .status,
        405
    );
    proxy.get("/a").assert_hit();
}

#[test]
fn a_purge_finds_a_url_however_it_is_escaped_or_typed() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let proxy = Proxy::start(&origin);
    for (host, requested, query) in [
        (HOST, "/%D0%B0", "url=http://site.test/%25d0%25b0"),
        (HOST, "/%d0%b1", "url=http://site.test/%D0%B1"),
        (HOST, "/%7Ea(1)", "url=SITE.test:80/~a%25281%2529"),
        (HOST, "/caf%E9", "url=https://site.test./caf%E9"),
        (HOST, "/s?q=a+b", "url=/x/../s?q=a%20b"),
        (HOST, "/%D0%B2/a", "prefix=site.test/%25d0%25b2/"),
        (HOST, "/d/x", "prefix=http://site.test/q/../d/"),
        (HOST, "/e/f", "url=http://site.test//e/f"),
        (HOST, "/g", "url=//site.test/g"),
        ("xn--bcher-kva.test", "/", "url=http://b%C3%BCcher.test"),
    ] {
        proxy.get_with(requested, "Host", host);
        assert_eq!(proxy.purge(query).json()["purged"], 1, "{query}");
        proxy.get_with(requested, "Host", host).assert_miss();
    }
}

#[test]
fn a_bare_path_is_purged_under_the_key_rules_of_every_host() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let proxy = Proxy::with_route(&origin, "host = \"site.test\"\nkey.query_drop = [\"t\"]");
    proxy.get("/a?t=1");
    assert_eq!(proxy.purge("url=/a?t=2").json()["purged"], 1);
    for target in ["/b?t=1", "/bc"] {
        proxy.get(target);
    }
    assert_eq!(proxy.purge("prefix=/b?t=1").json()["purged"], 1);
}
