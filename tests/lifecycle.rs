//! Reload, log reopening, shutdown and binary upgrade.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use libc::{SIGHUP, SIGTERM, SIGUSR1, SIGUSR2};

use crate::load::{Load, echo_origin};
use crate::support::faults::Successor;
use crate::support::*;

fn rewrite_config(proxy: &Proxy, origin: &Origin, toml: &str) {
    fs::write(
        proxy.path("rlcache.toml"),
        format!("origin = \"{}\"\n{toml}", origin.url()),
    )
    .unwrap();
}

fn edition(number: usize) -> String {
    format!("[[routes]]\nresponse_headers.set.X-Edition = \"{number}\"")
}

/// Starts the proxy through the link `./rlcache`, which a test can point elsewhere.
fn start_through_link(origin: &Origin) -> Proxy {
    let launch = Launch::new().origin(origin);
    symlink(rlcache().get_program(), launch.path("rlcache")).unwrap();
    let child = launch.command().arg0("./rlcache").spawn().unwrap();
    let proxy = Proxy { launch, child };
    proxy.wait_for_log("admin on");
    proxy
}

fn install(proxy: &Proxy, script: &str) {
    fs::remove_file(proxy.path("rlcache")).unwrap();
    fs::write(proxy.path("rlcache"), format!("#!/bin/sh\n{script}\n")).unwrap();
    fs::set_permissions(proxy.path("rlcache"), fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn reloads_under_load_fail_no_request() {
    let origin = echo_origin();
    let proxy = Proxy::with_config(&origin, &edition(0));
    let load = Load::start(&[proxy.launch.address]);
    for number in 1..=10 {
        load.wait_for_more(500);
        rewrite_config(&proxy, &origin, &edition(number));
        proxy.signal(SIGHUP);
        proxy.wait_for_metric("rlcache_config_reloads_total{result=\"loaded\"}", number);
        assert_eq!(
            proxy.get("/pass").header("x-edition"),
            Some(number.to_string().as_str())
        );
    }
    load.wait_for_more(500);
    load.assert_none_failed();
}

#[test]
fn a_reload_keeps_the_cache_and_can_change_the_origin() {
    let (first, second) = (
        Origin::fixed(Reply::fresh("first")),
        Origin::fixed(Reply::fresh("second")),
    );
    let proxy = Proxy::with_config(&first, "");
    proxy.get("/old");
    rewrite_config(&proxy, &second, "cache_size = \"1GiB\"");
    proxy.signal(SIGHUP);
    proxy.wait_for_log("a reload cannot change cache_size");
    proxy.get("/old").assert(200, "first").assert_hit();
    proxy.get("/new").assert(200, "second");
}

#[test]
fn a_connection_that_outlives_a_reload_keeps_no_old_health_checks_going() {
    let checks = "[origins.default]\nhealth_path = \"/up\"\nhealth_interval = \"50ms\"";
    let (old, new) = (
        Origin::fixed(Reply::new(200)),
        Origin::fixed(Reply::new(503)),
    );
    let proxy = Proxy::with_config(&old, checks);
    let _idle = proxy.connect();
    proxy.get("/after-it-is-accepted");
    rewrite_config(&proxy, &new, checks);
    proxy.signal(SIGHUP);
    let up = || proxy.metric("rlcache_origin_servers_up");
    new.wait_for(5);
    eventually("the new origin counts as down", || up() == 0.0);
    let probes = old.count();
    for _ in 0..15 {
        new.wait_for(new.count() + 1);
        assert_eq!(up(), 0.0);
    }
    assert_eq!(old.count(), probes);
}

#[test]
fn a_server_that_is_down_stays_down_through_a_reload_while_it_is_checked() {
    let (gate, is_first) = (Gate::new(), std::sync::atomic::AtomicBool::new(true));
    let origin =
        Origin::start(
            move |_| match is_first.swap(false, std::sync::atomic::Ordering::SeqCst) {
                true => Reply::new(503),
                false => Reply::new(200).after(&gate),
            },
        );
    let checks = "[origins.default]\nhealth_path = \"/up\"\nhealth_interval = \"1h\"";
    let proxy = Proxy::with_config(&origin, checks);
    proxy.wait_for_log("is down");
    let is_up =
        || proxy.admin("GET", "/status").send().json()["origins"]["default"][0]["up"].clone();
    proxy.signal(SIGHUP);
    origin.wait_for(2);
    proxy.wait_for_metric("rlcache_config_reloads_total{result=\"loaded\"}", 1);
    assert_eq!(is_up(), false);
    rewrite_config(&proxy, &origin, "");
    proxy.signal(SIGHUP);
    eventually("it is up without checks", || is_up() == true);
}

#[test]
fn a_bad_configuration_leaves_the_old_one_running() {
    let origin = echo_origin();
    let proxy = Proxy::with_config(&origin, &edition(1));
    rewrite_config(&proxy, &origin, "cache_sise = \"1GiB\"");
    proxy.signal(SIGHUP);
    proxy.wait_for_metric("rlcache_config_reloads_total{result=\"refused\"}", 1);
    assert!(
        proxy
            .log()
            .contains("rlcache.toml:2: unknown key `cache_sise`")
    );
    assert_eq!(
        proxy.get("/a").assert(200, "/a").header("x-edition"),
        Some("1")
    );
}

#[test]
fn the_access_log_is_reopened_without_losing_a_line() {
    let origin = echo_origin();
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    proxy.get("/before");
    proxy.access_log(1);
    fs::rename(proxy.path("access.log"), proxy.path("access.log.1")).unwrap();
    proxy.signal(SIGUSR1);
    eventually("the log is created again", || {
        proxy.path("access.log").exists()
    });
    proxy.get("/after");
    assert_eq!(proxy.access_log(1)[0]["url"], "/after");
    assert_eq!(
        fs::read_to_string(proxy.path("access.log.1"))
            .unwrap()
            .lines()
            .count(),
        1
    );
}

#[test]
fn shutdown_finishes_open_requests_and_answers_kept_connections() {
    let gate = Gate::new();
    let large = Reply::patterned(1, MIB).pause_at(KIB, &gate);
    let origin = Origin::start(move |request| match request.target.as_str() {
        "/large" => large.clone(),
        _ => Reply::fresh("kept"),
    });
    let mut proxy = Proxy::with_flags(&origin, "--access-log access.log");
    let mut kept = proxy.connect();
    proxy.request("GET", "/kept").send_on(&mut kept).unwrap();
    let mut download = proxy.open("/large");
    download.read_to(KIB);

    proxy.signal(SIGTERM);
    eventually("new connections are refused", || {
        TcpStream::connect(proxy.launch.address).is_err()
    });
    eventually("the kept connection is told to close", || {
        let response = proxy.request("GET", "/kept").send_on(&mut kept).unwrap();
        response.status == 200 && response.header("connection") == Some("close")
    });
    gate.open();
    download.finish().assert(200, pattern(1, 0..MIB));
    assert!(proxy.wait_for_exit().success());
    assert!(
        proxy
            .access_log(3)
            .iter()
            .any(|entry| entry["url"] == "/large")
    );
}

#[test]
fn an_idle_connection_does_not_hold_up_shutdown() {
    let origin = echo_origin();
    let mut proxy = Proxy::start(&origin);
    let mut idle = proxy.connect();
    proxy.request("GET", "/a").send_on(&mut idle).unwrap();
    proxy.signal(SIGTERM);
    assert!(proxy.wait_for_exit().success());
    assert!(idle.is_closed());
}

#[test]
fn shutdown_gives_up_on_a_request_after_the_drain_timeout() {
    let origin = Origin::fixed(Reply::fresh("never").after(&Gate::new()));
    let mut proxy = Proxy::with_config(&origin, "limits.drain_timeout = \"100ms\"");
    let _waiting = proxy.open("/a");
    origin.wait_for(1);
    proxy.signal(SIGTERM);
    assert!(proxy.wait_for_exit().success());
    assert!(proxy.log().contains("cutting off 1 open requests"));
}

#[test]
fn upgrades_under_load_fail_no_request() {
    let origin = echo_origin();
    let mut proxy = Proxy::start(&origin);
    let mut successors = Vec::new();
    let load = Load::start(&[proxy.launch.address]);
    for _ in 0..3 {
        load.wait_for_more(1500);
        successors.push(proxy.upgrade());
    }
    assert!(proxy.wait_for_exit().success());
    eventually("every old process has left", || {
        proxy.log().matches("] stopped").count() == 3
    });
    load.wait_for_more(1500);
    load.assert_none_failed();
}

#[test]
fn an_upgrade_runs_the_new_binary_and_lets_downloads_finish() {
    let gate = Gate::new();
    let origin = Origin::script([
        Reply::patterned(1, MIB).pause_at(KIB, &gate),
        Reply::fresh("new"),
    ]);
    let mut proxy = start_through_link(&origin);
    let mut download = proxy.open("/large");
    download.read_to(KIB);
    install(
        &proxy,
        &format!(
            "echo the new binary\nexec {} \"$@\"",
            rlcache().get_program().display()
        ),
    );
    let _successor = proxy.upgrade();
    assert!(proxy.log().contains("the new binary"));
    proxy.get("/a").assert(200, "new");
    gate.open();
    download.finish().assert(200, pattern(1, 0..MIB));
    assert!(proxy.wait_for_exit().success());
}

#[test]
fn an_upgrade_keeps_connections_open_while_it_waits_for_an_admin_call() {
    const ADMIN_GRACE: Duration = Duration::from_secs(2);
    let origin = echo_origin();
    let proxy = Proxy::start(&origin);
    let _unfinished = TcpStream::connect(proxy.launch.admin_address).unwrap();
    let (old, mut kept, began) = (proxy.pid(), proxy.connect(), Instant::now());
    proxy.request("GET", "/a").send_on(&mut kept).unwrap();
    proxy.signal(SIGUSR2);
    eventually("the kept connection is told to close", || {
        let response = proxy.request("GET", "/a").send_on(&mut kept).unwrap();
        response.header("connection") == Some("close")
    });
    let (kept_for, successor) = (began.elapsed(), Successor(proxy.pid()));
    assert_ne!(successor.0, old);
    assert!(kept_for >= ADMIN_GRACE, "it was closed after {kept_for:?}");
}

#[test]
fn a_failed_upgrade_leaves_the_old_process_serving() {
    let origin = echo_origin();
    let proxy = start_through_link(&origin);
    proxy.get("/a");
    install(&proxy, "exit 3");
    proxy.signal(SIGUSR2);
    proxy.wait_for_log("upgrade failed");
    proxy.get("/a").assert_hit();
    assert_eq!(proxy.status()["pid"], proxy.child.id());
}

#[test]
fn a_purge_after_an_upgrade_holds_on_the_old_process_and_on_disk() {
    let origin =
        Origin::start(|request| Reply::fresh(if request.index < 2 { "old" } else { "new" }));
    let mut proxy = Proxy::with_flags(&origin, "--disk-dir disk --disk-size 64MiB");
    let mut kept = proxy.connect();
    proxy.get("/stays");
    proxy.request("GET", "/goes").send_on(&mut kept).unwrap();
    let _successor = proxy.upgrade();
    proxy.purge_path("/goes");
    proxy
        .request("GET", "/goes")
        .send_on(&mut kept)
        .unwrap()
        .assert(200, "new");
    assert!(proxy.wait_for_exit().success());
    eventually("the new process has the disk", || {
        proxy
            .get_with("/stays", "Cache-Control", "only-if-cached")
            .text()
            == "old"
    });
    proxy.get("/goes").assert(200, "new");
}

#[test]
fn systemd_hears_of_readiness_and_of_the_new_main_process() {
    let origin = echo_origin();
    let launch = Launch::new().origin(&origin);
    let systemd = UnixDatagram::bind(launch.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let child = launch
        .command()
        .env("NOTIFY_SOCKET", launch.path("notify"))
        .spawn()
        .unwrap();
    let proxy = Proxy { launch, child };
    assert_eq!(hear(), "READY=1");
    let successor = proxy.upgrade();
    assert_eq!(hear(), format!("MAINPID={}", successor.0));
}
