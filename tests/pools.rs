//! Origins with several servers: turns, retries, health checks, timeouts and DNS.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::*;

#[test]
fn servers_take_turns() {
    let origins = [(); 2].map(|()| Origin::fixed(Reply::fresh("a")));
    let proxy = Proxy::with_pool(&origins.each_ref().map(Origin::url), "");
    for number in 0..10 {
        proxy.get(&format!("/{number}"));
    }
    assert_eq!(origins.each_ref().map(Origin::count), [5, 5]);
}

#[test]
fn a_dead_server_costs_no_request() {
    let origins = [(); 2].map(|()| Origin::fixed(Reply::fresh("a")));
    let proxy = Proxy::with_pool(&origins.each_ref().map(Origin::url), "");
    for number in 0..12 {
        if number == 4 {
            origins[0].stop();
        }
        proxy.get(&format!("/{number}")).assert(200, "a");
    }
}

#[test]
fn a_post_moves_on_from_a_server_that_never_got_it() {
    let live = Origin::fixed(Reply::fresh("a"));
    let proxy = Proxy::with_pool(&[format!("http://{}", free_address()), live.url()], "");
    for _ in 0..2 {
        proxy
            .request("POST", "/a")
            .body("order")
            .send()
            .assert(200, "a");
        assert_eq!(live.last().body, b"order");
    }
}

#[test]
fn a_get_is_sent_again_but_a_post_is_not() {
    let origins = [(); 2].map(|()| Origin::fixed(Reply::raw("")));
    let proxy = Proxy::with_pool(&origins.each_ref().map(Origin::url), "");
    let sent = |target| {
        origins
            .iter()
            .map(|origin| origin.count_of(target))
            .sum::<usize>()
    };
    assert_eq!(
        proxy.request("POST", "/post").body("order").send().status,
        502
    );
    assert_eq!(proxy.get("/get").status, 502);
    assert_eq!((sent("/post"), sent("/get")), (1, 2));
}

#[test]
fn a_server_that_fails_its_health_check_rests_until_it_passes() {
    let well = Arc::new(AtomicBool::new(false));
    let is_well = well.clone();
    let flaky = Origin::start(move |_| {
        if is_well.load(SeqCst) {
            Reply::fresh("flaky")
        } else {
            Reply::new(503)
        }
    });
    let steady = Origin::fixed(Reply::fresh("steady"));
    let proxy = Proxy::with_pool(
        &[flaky.url(), steady.url()],
        "health_path = \"/up\"\nhealth_interval = \"50ms\"",
    );
    proxy.wait_for_log("is down: /up answered 503");
    for number in 0..6 {
        proxy.get(&format!("/{number}")).assert(200, "steady");
    }
    well.store(true, SeqCst);
    proxy.wait_for_metric("rlcache_origin_servers_up", 2);
    proxy.wait_for_log("is up");
    assert!(
        ["/a", "/b"]
            .iter()
            .any(|target| proxy.get(target).text() == "flaky")
    );
}

#[test]
fn a_silent_server_times_out() {
    let origin = Origin::fixed(Reply::fresh("late").after(&Gate::new()));
    let proxy = Proxy::with_pool(&[origin.url()], "read_timeout = \"100ms\"");
    assert_eq!(proxy.get("/a").status, 504);
}

#[test]
fn the_origins_host_replaces_the_clients_but_not_the_key() {
    let origin = Origin::fixed(Reply::fresh("a"));
    let proxy = Proxy::with_pool(&[origin.url()], "host = \"bucket.test\"");
    proxy.get("/a");
    assert_eq!(origin.last().head.all("host"), ["bucket.test"]);
    proxy.get_with("/a", "Host", "other.test").assert_miss();
}

/// Debian's libnss-wrapper makes the proxy resolve names from a hosts file of the test's own.
#[test]
fn a_name_is_resolved_again_and_sent_to_clients_of_localhost() {
    let old = Origin::fixed(Reply::fresh("old"));
    let mut moved = old.address;
    moved.set_ip(Ipv4Addr::from(0x7f80_0000 | std::process::id()).into());
    let _new = Origin::start_with(
        moved,
        |socket| Ok(Wire::new(socket)),
        |_| Reply::fresh("new"),
    );
    let hosts = |address: SocketAddr| format!("{} origin.test\n", address.ip());
    let authority = format!("origin.test:{}", moved.port());
    let toml = format!("origin = \"http://{authority}\"\norigins.default.dns_interval = \"50ms\"");
    let launch = Launch::new()
        .config(&toml)
        .file("hosts", hosts(old.address));
    let mut command = launch.command();
    command
        .env("LD_PRELOAD", "libnss_wrapper.so")
        .env("NSS_WRAPPER_HOSTS", launch.path("hosts"));
    let proxy = Proxy {
        child: command.spawn().unwrap(),
        launch,
    };
    proxy.wait_for_log("admin on");

    proxy.get("/a").assert(200, "old");
    assert_eq!(old.last().header("host"), Some(HOST));
    proxy.get_with("/a", "Host", "localhost:8080");
    assert_eq!(old.last().header("host"), Some(authority.as_str()));

    fs::write(proxy.path("hosts.new"), hosts(moved)).unwrap();
    fs::rename(proxy.path("hosts.new"), proxy.path("hosts")).unwrap();
    eventually("the new address serves", || {
        proxy.request("POST", "/a").send().text() == "new"
    });
}

#[test]
fn a_hung_server_passes_safe_requests_on_and_is_rested() {
    let hung = Origin::fixed(Reply::fresh("late").after(&Gate::new()));
    let live = Origin::fixed(Reply::fresh("a"));
    let proxy = Proxy::with_pool(&[hung.url(), live.url()], "read_timeout = \"500ms\"");
    assert_eq!(proxy.request("DELETE", "/a").send().status, 504);
    assert_eq!(live.count(), 0);
    for number in 0..6 {
        proxy.get(&format!("/{number}")).assert(200, "a");
    }
    assert_eq!(hung.count(), 2);
}

#[test]
fn a_connection_is_not_used_past_its_keep_alive_hint() {
    let (closed, noticed) = std::sync::mpsc::channel();
    let origin = Origin::raw(move |wire| {
        // Apache gives the hint only to those who ask.
        assert_eq!(wire.head()?.get("connection"), Some("keep-alive"));
        wire.send("HTTP/1.1 200 OK\r\nKeep-Alive: timeout=1, max=9\r\nContent-Length: 0\r\n\r\n")?;
        closed.send(wire.is_closed()).unwrap();
        Ok(())
    });
    let proxy = Proxy::start(&origin);
    proxy.get("/a").assert(200, "");
    assert_eq!(noticed.recv_timeout(PATIENCE), Ok(true));
}

#[test]
fn a_websocket_handshake_survives_a_connection_that_closes() {
    let origin = Origin::raw(|wire| {
        let answer = match wire.head()?.get("upgrade") {
            Some(_) => "HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
            None => "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n",
        };
        wire.send(answer)?;
        wire.head().map(drop)
    });
    let proxy = Proxy::with_flags(&origin, "--threads 1");
    proxy.get("/");
    assert_eq!(
        proxy
            .get_as("/ws", "Connection: Upgrade\nUpgrade: websocket")
            .status,
        101
    );
}

#[test]
fn a_server_that_hangs_after_early_hints_passes_the_request_on() {
    let hung = Origin::raw(|wire| {
        wire.head()?;
        wire.send("HTTP/1.1 103 Early Hints\r\n\r\n")?;
        wire.head().map(drop)
    });
    let live = Origin::fixed(Reply::fresh("a"));
    let proxy = Proxy::with_pool(&[hung.url(), live.url()], "read_timeout = \"500ms\"");
    proxy.get("/a").assert(200, "a");
}

#[test]
fn an_idle_timeout_that_crosses_a_request_is_not_relayed() {
    let origin = Origin::raw(|wire| {
        for status in [200, 408] {
            wire.head()?;
            wire.send(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"))?;
        }
        Ok(())
    });
    let proxy = Proxy::with_flags(&origin, "--threads 1");
    assert_eq!(
        ["/a", "/b"].map(|target| proxy.get(target).status),
        [200; 2]
    );
}
