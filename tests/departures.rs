//! When the last client leaves a response that may never end, the origin is released.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use crate::support::*;

/// Sends `start` and then nothing. It reports each request, and each connection that the proxy closes.
pub fn silent_origin(start: String) -> (Origin, Receiver<&'static str>) {
    let (report, reports) = channel();
    let origin = Origin::raw(move |wire| {
        let head = wire.head()?;
        wire.rest(
            &mut head.framing().unwrap_or(Framing::Length(0)),
            &mut Vec::new(),
        )?;
        wire.send(&start)?;
        let _ = report.send("asked");
        let _ = report.send(if wire.is_closed() {
            "released"
        } else {
            "spoken to"
        });
        Ok(())
    });
    (origin, reports)
}

/// Far longer than the tests wait, so that only the client's leaving can release the origin.
const PATIENT: &str = "origins.default.read_timeout = \"1h\"\n";

#[test]
fn a_silent_origin_is_released() {
    let stream = |fields| format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n");
    let cases = [
        ("GET", "/poll", String::new()),
        ("GET", "/bypassed", String::new()),
        ("POST", "/poll", String::new()),
        (
            "GET",
            "/a",
            stream("Content-Type: text/event-stream\r\nTransfer-Encoding: chunked"),
        ),
        (
            "GET",
            "/a",
            stream("Cache-Control: max-age=600\r\nTransfer-Encoding: chunked"),
        ),
        (
            "GET",
            "/a",
            stream("Cache-Control: no-store\r\nContent-Length: 999"),
        ),
        ("GET", "/a", stream("Cache-Control: no-store")),
    ];
    std::thread::scope(|scope| {
        for (method, target, start) in cases {
            scope.spawn(move || {
                let (origin, reports) = silent_origin(start.clone());
                let routes =
                    "routes = [{ path = \"/bypassed\", bypass = true }, { default_lifetime = 60 }]";
                let proxy = Proxy::with_config(&origin, &format!("{PATIENT}{routes}"));
                let call = proxy.request(method, target);
                let mut client = if method == "POST" {
                    call.body("x")
                } else {
                    call
                }
                .open();
                assert_eq!(reports.recv_timeout(PATIENCE), Ok("asked"));
                if !start.is_empty() {
                    client.read_to(0);
                }
                drop(client);
                assert_eq!(
                    reports.recv_timeout(PATIENCE),
                    Ok("released"),
                    "{method} {target} {start}"
                );
            });
        }
    });
}

#[test]
fn an_endless_stream_ends_with_its_last_client() {
    let (ended, noticed) = channel();
    let origin = Origin::raw(move |wire| {
        wire.head()?;
        wire.send(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n\r\n",
        )?;
        while wire.send("4\r\ntick\r\n").is_ok() {
            std::thread::sleep(Duration::from_millis(10));
        }
        ended.send(()).unwrap();
        Ok(())
    });
    let proxy = Proxy::start(&origin);
    let (mut first, mut second) = (proxy.open("/a"), proxy.open("/a"));
    first.read_to(4);
    second.read_to(4);
    drop(first);
    // Two hundred ticks outlast a fill's grace.
    second.read_to(4 * 200);
    drop(second);
    noticed.recv_timeout(PATIENCE).unwrap();
}

/// What a client gets that stops sending at once, from an origin that pauses for 2 s at the gate.
fn half_closed(reply: impl FnOnce(Reply, &Gate) -> Reply) -> String {
    let gate = Gate::new();
    let (stopped, reply) = (
        Gate::new(),
        reply(Reply::new(200).body("0123456789"), &gate),
    );
    let has_stopped = stopped.clone();
    let origin = Origin::start(move |_| {
        has_stopped.wait();
        reply.clone()
    });
    let proxy = Proxy::start(&origin);
    let mut client = TcpStream::connect(proxy.launch.address).unwrap();
    client
        .write_all(b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n")
        .unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    stopped.open();
    std::thread::sleep(Duration::from_secs(2));
    gate.open();
    let mut response = String::new();
    client.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn a_client_that_only_stops_sending_gets_its_whole_response() {
    let late_head = half_closed(Reply::after);
    let late_body = half_closed(|reply, gate| reply.pause_at(5, gate));
    for response in [late_head, late_body] {
        assert!(
            response.starts_with("HTTP/1.1 200 OK\r\n") && response.ends_with("\r\n\r\n0123456789"),
            "{response}"
        );
    }
}

#[test]
fn such_a_client_can_tell_a_cut_body() {
    let response = half_closed(|reply, gate| reply.chunked().pause_at(5, gate).cut_at(5));
    assert!(!response.trim_end().ends_with("\n0"), "{response}");
}

#[test]
fn a_post_whose_client_leaves_invalidates_all_the_same() {
    let origin = Origin::start(|request| match request.method.as_str() {
        "GET" => Reply::fresh("page"),
        _ => Reply::new(200).after(&Gate::new()),
    });
    let proxy = Proxy::with_flags(&origin, "--access-log access.log");
    proxy.get("/a");
    let posting = proxy.request("POST", "/a").body("x").open();
    origin.wait_for(2);
    drop(posting);
    assert_eq!(proxy.access_log(2)[1]["status"], 499);
    proxy.get("/a").assert_miss();
}
