//! HTTP/3 towards clients, with ngtcp2's client and quinn's. `protocols.rs` runs the caching tests over it.

use std::fs;
use std::process::Command;

use crate::load::{Load, echo_origin};
use crate::support::*;

fn site(origin: &Origin, more: &str) -> Site {
    Site::with_config(origin, &[HOST], &format!("http3 = true\n{more}"))
}

/// What Debian's `gtlsclient` says of a request for each of `paths`. It leaves each body in the proxy's folder, named as its path.
fn gtlsclient(site: &Site, flags: &str, paths: &str) -> String {
    let mut client = Command::new("gtlsclient");
    client.args([
        "--no-quic-dump",
        "--no-http-dump",
        "--exit-on-all-streams-close",
        "--download=.",
    ]);
    client.args(flags.split_whitespace()).args([
        site.address.ip().to_string(),
        site.address.port().to_string(),
    ]);
    client
        .args(paths.split(' ').map(|path| format!("https://{HOST}{path}")))
        .current_dir(site.proxy.path(""));
    let output = client
        .output()
        .expect("starting gtlsclient, which `make test` installs");
    assert!(output.status.success());
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn gtlsclient_gets_misses_hits_and_a_large_body_and_can_upload() {
    let length = 100_000_000;
    let origin = Origin::start(move |request| match &*request.target {
        "/large" => Reply::patterned(1, length).served_to(request),
        _ => Reply::fresh("small"),
    });
    let site = site(&origin, "");
    assert!(gtlsclient(&site, "", "/a").contains("[cache-status: rlcache; fwd=uri-miss"));
    assert!(gtlsclient(&site, "", "/a").contains("[cache-status: rlcache; hit"));
    assert_eq!(fs::read(site.proxy.path("a")).unwrap(), b"small");
    for _ in 0..2 {
        gtlsclient(&site, "--quiet", "/large");
        assert!(fs::read(site.proxy.path("large")).unwrap() == pattern(1, 0..length));
    }
    fs::write(site.proxy.path("upload"), pattern(2, 0..5 * MIB)).unwrap();
    gtlsclient(&site, "--quiet --data=upload --http-method=PUT", "/form");
    assert!(origin.last().method == "PUT" && origin.last().body == pattern(2, 0..5 * MIB));
}

#[test]
fn lost_packets_and_a_new_address_lose_no_byte() {
    let origin = Origin::fixed(Reply::patterned(1, 2 * MIB));
    let site = site(&origin, "");
    for flags in [
        "--rx-loss=0.03",
        "--change-local-addr=20ms --delay-stream=100ms --key-update=50ms",
    ] {
        gtlsclient(&site, &format!("--quiet {flags}"), "/a");
        assert!(
            fs::read(site.proxy.path("a")).unwrap() == pattern(1, 0..2 * MIB),
            "{flags}"
        );
    }
}

#[test]
fn a_resumed_session_cannot_send_early_data() {
    let origin = Origin::fixed(Reply::fresh("x").cache_control("no-store"));
    let site = site(&origin, "");
    // The client fails if it must change its group while it has early data.
    let flags = "--session-file=session --tp-file=parameters --groups=-GROUP-ALL:+GROUP-X25519";
    gtlsclient(&site, &format!("{flags} --delay-stream=100ms"), "/a");
    assert!(site.proxy.path("session").exists());
    let said = gtlsclient(&site, flags, "/a");
    assert!(
        said.contains("Early data was rejected") && said.contains("[:status: 200]"),
        "{said}"
    );
    assert_eq!(origin.count(), 2);
}

#[test]
fn it_is_announced_over_tls_and_only_when_it_is_on() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let (on, off) = (site(&origin, ""), Site::start(&origin, &[HOST]));
    let announcement = format!("h3=\":{}\"", on.address.port());
    for _ in ["miss", "hit"] {
        let over_http2 = on.bridge(Protocol::Http2).request("GET", "/a").send();
        let over_http1 = on
            .proxy
            .request("GET", "/a")
            .send_on(&mut Wire::new(on.connect(HOST)))
            .unwrap();
        for response in [over_http2, over_http1] {
            assert!(
                response
                    .header("alt-svc")
                    .unwrap()
                    .starts_with(&announcement),
                "{response:?}"
            );
        }
    }
    assert_eq!(on.proxy.get("/a").header("alt-svc"), None);
    assert_eq!(
        off.bridge(Protocol::Http2)
            .request("GET", "/a")
            .send()
            .header("alt-svc"),
        None
    );
    std::net::UdpSocket::bind(off.address).unwrap();
}

#[test]
fn its_requests_meet_the_same_limits_and_are_logged_and_counted() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let mut site = site(&origin, "[[routes]]\nbody_bytes = '1KiB'");
    let config = fs::read_to_string(site.proxy.path("rlcache.toml")).unwrap();
    fs::write(
        site.proxy.path("rlcache.toml"),
        format!("access_log = 'access.log'\n{config}"),
    )
    .unwrap();
    site.proxy.restart(libc::SIGTERM);
    let client = site.bridge(Protocol::Http3);
    let call = client
        .request("GET", "/a")
        .lines("Cookie: a=1\nCookie: b=2\nX-Forwarded-For: 192.0.2.1");
    call.send().assert(200, "x");
    assert_eq!(origin.last().head.all("cookie"), ["a=1; b=2"]);
    assert_eq!(origin.last().head.all("x-forwarded-for"), ["127.0.0.1"]);
    assert_eq!(origin.last().header("x-forwarded-proto"), Some("https"));
    assert_eq!(site.proxy.access_log(1)[0]["url"], "/a");
    site.proxy.wait_for_metric("rlcache_requests_total", 1);
    assert_eq!(
        client
            .request("GET", &format!("/{}", "a".repeat(17 * KIB)))
            .send()
            .status,
        414
    );
    assert_eq!(
        client
            .request("POST", "/a")
            .body([0; 2 * KIB])
            .send()
            .status,
        413
    );
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_client_can_tell_a_cut_body() {
    for control in ["max-age=3600", "no-store"] {
        let origin = Origin::fixed(
            Reply::fresh("0123456789")
                .cache_control(control)
                .chunked()
                .cut_at(5),
        );
        let site = site(&origin, "");
        let response = site.bridge(Protocol::Http3).request("GET", "/a").try_send();
        assert!(!response.is_ok_and(|response| response.status == 200 && response.ending == Ending::Complete));
    }
}

#[test]
fn a_connection_with_many_cut_responses_is_told_to_go() {
    let cut = Reply::fresh("0123456789").cache_control("no-store");
    let origin = Origin::fixed(cut.chunked().cut_at(5));
    let site = site(&origin, "");
    gtlsclient(&site, "--quiet --nstreams=3000 --timeout=5s", "/a");
    assert!((1000..2000).contains(&origin.count()), "{}", origin.count());
}

#[test]
fn a_client_that_leaves_releases_the_origin() {
    let (origin, reports) = crate::departures::silent_origin(String::new());
    let site = site(&origin, "");
    let mut client = Command::new("timeout");
    client.args(["--signal=INT", "2", "gtlsclient", "--quiet"]);
    client.args([
        site.address.ip().to_string(),
        site.address.port().to_string(),
        format!("https://{HOST}/a"),
    ]);
    client.output().unwrap();
    assert_eq!(reports.recv_timeout(PATIENCE), Ok("asked"));
    // Sooner than the origin's read_timeout would.
    assert_eq!(reports.recv_timeout(PATIENCE / 2), Ok("released"));
}

#[test]
fn reloads_and_a_renewed_certificate_fail_no_request() {
    let origin = echo_origin();
    let site = site(&origin, "");
    let client = site.bridge(Protocol::Http3);
    let load = Load::start(&[client.address]);
    for _ in 0..3 {
        load.wait_for_more(300);
        site.proxy.signal(libc::SIGHUP);
    }
    load.assert_none_failed();

    let other = Authority::new();
    other.0.write(&site.proxy.path("ca"));
    assert!(client.request("GET", "/a").try_send().is_err());
    other.issue(HOST).write(&site.proxy.path("0"));
    eventually("the new certificate is served", || {
        client.request("GET", "/a").try_send().is_ok()
    });
}

#[test]
fn a_download_outlasts_shutdown() {
    let gate = Gate::new();
    let origin = Origin::fixed(Reply::patterned(1, 8 * MIB).pause_at(KIB, &gate));
    let mut site = site(&origin, "");
    let client = site.bridge(Protocol::Http3);
    let mut download = client.request("GET", "/a").open();
    download.read_to(KIB);
    site.proxy.signal(libc::SIGTERM);
    eventually("new connections are refused", || {
        client.request("HEAD", "/b").try_send().is_err()
    });
    gate.open();
    download.finish().assert(200, pattern(1, 0..8 * MIB));
    assert!(site.proxy.wait_for_exit().success());
}

#[test]
fn an_upgrade_lets_a_download_finish_and_then_serves_from_the_new_process() {
    let gate = Gate::new();
    let origin = Origin::script([
        Reply::patterned(1, MIB).pause_at(KIB, &gate),
        Reply::fresh("new"),
    ]);
    let mut site = site(&origin, "");
    let client = site.bridge(Protocol::Http3);
    let mut download = client.request("GET", "/large").open();
    download.read_to(KIB);
    let _successor = site.proxy.upgrade();
    assert_eq!(site.curl_h2(&[], "/a"), b"new");
    gate.open();
    download.finish().assert(200, pattern(1, 0..MIB));
    client.request("GET", "/a").send().assert(200, "new");
    assert!(site.proxy.wait_for_exit().success());
}

#[test]
fn a_small_response_does_not_wait_for_large_ones() {
    let origin = Origin::start(|request| {
        Reply::patterned(
            1,
            if request.target == "/small" {
                KIB
            } else {
                3 * MIB
            },
        )
    });
    let site = site(&origin, "");
    // As a hit, it does not depend on the order in which the origin answers.
    gtlsclient(&site, "", "/small");
    let said = gtlsclient(&site, "--rx-loss=0.01", "/1 /2 /3 /4 /5 /small");
    let closed: Vec<_> = said
        .lines()
        .filter(|line| line.starts_with("HTTP stream"))
        .collect();
    assert!(
        closed.len() == 6 && closed[0].starts_with("HTTP stream 20 "),
        "{closed:?}"
    );
}
