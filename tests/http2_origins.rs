//! HTTP/2 to origins: how it is chosen, shared and recovered. `protocols.rs` runs the caching tests over it.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::net::TcpListener;

use crate::support::*;

fn proxy_for(bridge: &Bridge, settings: &str) -> Proxy {
    let origin = format!(
        "[origins.default]\nservers = ['http://{}']\nhttp2 = true\n{settings}",
        bridge.address
    );
    Launch::new()
        .config(&format!("threads = 1\n{origin}"))
        .start()
}

#[test]
fn requests_share_a_connection_and_a_stalled_one_holds_up_no_other() {
    let origin = Origin::start(|request| match &*request.target {
        "/large" => Reply::patterned(1, 64 * MIB).cache_control("no-store"),
        target => Reply::fresh(target),
    });
    let bridge = Bridge::to_origin(origin.address);
    let proxy = proxy_for(&bridge, "");
    let mut stalled = proxy.open("/large");
    stalled.read_to(1);
    let others: Vec<_> = (0..20)
        .map(|number| proxy.open(&format!("/{number}")))
        .collect();
    for (number, other) in others.into_iter().enumerate() {
        other.finish().assert(200, format!("/{number}"));
    }
    assert!(origin.body_bytes() < 32 * MIB);
    stalled.finish().assert(200, pattern(1, 0..64 * MIB));
    assert_eq!(bridge.connections(), 1);
}

#[test]
fn a_full_connection_is_joined_by_another_and_both_are_used_again() {
    let gates = [Gate::new(), Gate::new()];
    let held = gates.clone();
    let origin = Origin::start(move |request| {
        let gate = &held[usize::from(request.target.starts_with("/1/"))];
        Reply::fresh("0123456789").pause_at(5, gate)
    });
    let bridge = Bridge::to_origin(origin.address);
    let proxy = proxy_for(&bridge, "");
    for (round, gate) in gates.iter().enumerate() {
        let mut streams = Vec::new();
        for number in 1..=150_usize {
            let mut stream = proxy.open(&format!("/{round}/{number}"));
            stream.read_to(5);
            streams.push(stream);
            assert_eq!(bridge.connections(), number.div_ceil(100).max(2 * round));
        }
        gate.open();
        for stream in streams {
            stream.finish().assert(200, "0123456789");
        }
    }
}

#[test]
fn a_stream_that_is_reset_is_a_cut_and_is_not_stored() {
    for reply in [
        Reply::fresh("0123456789"),
        Reply::fresh("0123456789").chunked(),
    ] {
        let origin = Origin::script([reply.clone().cut_at(5), reply]);
        let bridge = Bridge::to_origin(origin.address);
        let proxy = proxy_for(&bridge, "");
        let cut = proxy.get("/a");
        assert!(cut.ending == Ending::Cut || cut.status == 502, "{cut:?}");
        proxy.get("/a").assert(200, "0123456789").assert_miss();
    }
}

#[test]
fn a_refused_request_tries_open_connections_before_a_new_one() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for (refusals, status, connections) in [(3, 204, 1), (4, 204, 2), (100, 502, 2)] {
        let address = free_address();
        let listener = runtime.block_on(TcpListener::bind(address)).unwrap();
        let (opened, asked) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
        let count = opened.clone();
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                count.fetch_add(1, SeqCst);
                let asked = asked.clone();
                tokio::spawn(async move {
                    let mut streams = h2::server::handshake(socket).await.unwrap();
                    while let Some(Ok((_, mut respond))) = streams.accept().await {
                        if asked.fetch_add(1, SeqCst) < refusals {
                            respond.send_reset(h2::Reason::REFUSED_STREAM);
                        } else {
                            let response = http::Response::builder().status(204).body(());
                            respond.send_response(response.unwrap(), true).unwrap();
                        }
                    }
                });
            }
        });
        let proxy = Proxy::with_pool(&[format!("http://{address}")], "http2 = true");
        assert_eq!(proxy.get("/a").status, status);
        assert_eq!(opened.load(SeqCst), connections);
    }
}

#[test]
fn a_silent_origin_times_out() {
    let gate = Gate::new();
    let origin = Origin::script([Reply::fresh("late").after(&gate), Reply::fresh("next")]);
    let bridge = Bridge::to_origin(origin.address);
    let proxy = proxy_for(&bridge, "read_timeout = '300ms'");
    assert_eq!(proxy.request("POST", "/a").body("x").send().status, 504);
    proxy.get("/b").assert(200, "next");
}

#[test]
fn uploads_and_health_probes_use_it() {
    let origin = Origin::fixed(Reply::new(204));
    let bridge = Bridge::to_origin(origin.address);
    let proxy = proxy_for(&bridge, "health_path = '/health'");
    assert_eq!(
        proxy
            .request("PUT", "/a")
            .body(pattern(1, 0..5 * MIB))
            .send()
            .status,
        204
    );
    eventually("a probe comes", || origin.count_of("/health") > 0);
    let requests = origin.requests();
    assert!(
        requests
            .iter()
            .any(|request| request.body == pattern(1, 0..5 * MIB))
    );
    assert_eq!(proxy.metric("rlcache_origin_servers_up"), 1.0);
}

#[test]
fn an_https_origin_that_lacks_it_is_asked_in_http1() {
    let origin = Authority::new().issue(HOST).serve(free_address());
    let proxy = Proxy::with_pool(
        &[format!("https://{}", origin.address)],
        "http2 = true\nverify = false",
    );
    for target in ["/a", "/b"] {
        proxy.get(target).assert(200, "secure");
    }
}

struct Nginx(Child);

impl Drop for Nginx {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// nginx ends a connection with GOAWAY after a few requests.
#[test]
fn nginx_is_verified_and_asked_in_http2_and_may_close_connections() {
    let (launch, address, authority) = (Launch::new(), free_address(), Authority::new());
    authority.0.write(&launch.path("ca"));
    authority.issue(HOST).write(&launch.path("site"));
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|name| format!("{name}_temp_path .;"))
        .concat();
    let launch = launch.file(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {paths} keepalive_requests 5;
             server {{ listen {address} ssl http2; ssl_certificate site.pem; ssl_certificate_key site.key;
             return 200 '$server_protocol $host $request_uri'; }} }}"
        ),
    );
    let mut nginx = Command::new("/usr/sbin/nginx");
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(launch.path(""))
        .stderr(Stdio::null());
    let _nginx = Nginx(
        nginx
            .spawn()
            .expect("starting nginx, which `make test` installs"),
    );
    eventually("nginx listens", || Wire::connect(address).is_ok());
    let origin = format!("servers = ['https://{address}']\nhttp2 = true\nhost = '{HOST}'");
    let proxy = launch
        .config(&format!("[origins.default]\n{origin}\nca_file = 'ca.pem'"))
        .start();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for number in 0..50 {
                    let target = format!("/{number}?a=|");
                    let call = match number % 2 {
                        0 => proxy.request("GET", &target),
                        _ => proxy.request("POST", &target).body("form"),
                    };
                    call.send().assert(200, format!("HTTP/2.0 {HOST} {target}"));
                }
            });
        }
    });
    assert_eq!(
        Launch::new()
            .config(&format!("[origins.default]\n{origin}"))
            .start()
            .get("/a")
            .status,
        502
    );
}
