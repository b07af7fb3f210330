//! What passes through: uploads, WebSockets, streams and interim responses, but no hop-by-hop field.

use crate::support::*;

#[test]
fn an_upload_arrives_whole() {
    let origin = Origin::start(|request| Reply::fresh(&request.body));
    let proxy = Proxy::start(&origin);
    for seed in 1..=2 {
        let body = pattern(seed, 0..3 * MIB);
        proxy
            .request("POST", "/a")
            .body(body.clone())
            .send()
            .assert(200, body)
            .assert_miss();
    }
    proxy.get("/a").assert(200, "");
}

#[test]
fn an_upload_reaches_the_origin_before_it_ends() {
    for (framing, start, end) in [
        ("Content-Length: 10", "01234", "56789"),
        (
            "Transfer-Encoding: chunked",
            "5\r\n01234\r\n",
            "5\r\n56789\r\n0\r\n\r\n",
        ),
    ] {
        let (started, heard) = std::sync::mpsc::channel();
        let origin = Origin::raw(move |wire| {
            let (mut framing, mut body) = (wire.head()?.framing().unwrap(), Vec::new());
            wire.piece(&mut framing, &mut body)?;
            started.send(()).unwrap();
            wire.rest(&mut framing, &mut body)?;
            wire.send(
                [
                    b"HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n",
                    body.as_slice(),
                ]
                .concat(),
            )
        });
        let proxy = Proxy::start(&origin);
        let mut client = Stream::new(proxy.connect(), "PUT");
        client
            .wire
            .send(format!(
                "PUT /a HTTP/1.1\r\nHost: {HOST}\r\n{framing}\r\n\r\n{start}"
            ))
            .unwrap();
        heard
            .recv_timeout(PATIENCE)
            .expect("the origin gets the first bytes");
        client.wire.send(end).unwrap();
        client.finish().assert(200, "0123456789");
    }
}

#[test]
fn expect_100_continue_is_answered() {
    let origin = Origin::start(|request| Reply::new(200).body(&request.body));
    let proxy = Proxy::start(&origin);
    let mut client = proxy
        .request("POST", "/a")
        .header("Content-Length", 4)
        .header("Expect", "100-continue")
        .open();
    assert_eq!(client.wire.head().unwrap().word(1), "100");
    client.wire.send("body").unwrap();
    client.finish().assert(200, "body");
}

#[test]
fn a_websocket_carries_bytes_both_ways() {
    let origin = Origin::raw(|wire| {
        if wire.head()?.get("upgrade") != Some("websocket") {
            return wire.send(
                "HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\nConnection: close\r\n\r\npage",
            );
        }
        wire.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhello")?;
        loop {
            let message = wire.take(4)?;
            wire.send(message.to_ascii_uppercase())?;
        }
    });
    let proxy = Proxy::start(&origin);
    proxy.get("/chat").assert(200, "page");
    let mut client = proxy
        .request("GET", "/chat")
        .header("Connection", "Upgrade")
        .header("Upgrade", "websocket")
        .open();
    let response = client.read_to(0);
    assert_eq!(
        (response.status, response.header("upgrade")),
        (101, Some("websocket"))
    );
    assert_eq!(client.wire.take(5).unwrap(), b"hello");
    for message in ["ping", "pong"] {
        client.wire.send(message).unwrap();
        assert_eq!(
            client.wire.take(4).unwrap(),
            message.to_uppercase().as_bytes()
        );
    }
    origin.stop();
    assert!(client.wire.is_closed());
}

#[test]
fn each_event_of_a_stream_arrives_as_it_is_sent() {
    let gates = [Gate::new(), Gate::new(), Gate::new()];
    let events = Reply::new(200)
        .cache_control("no-cache")
        .header("Content-Type", "text/event-stream")
        .chunked();
    let paused = events
        .body("data: 1\n\ndata: 2\n\n")
        .pause_at(0, &gates[0])
        .pause_at(9, &gates[1])
        .pause_at(18, &gates[2]);
    let origin = Origin::fixed(paused);
    let proxy = Proxy::start(&origin);
    let mut client = proxy.open("/events");
    for (sent, gate) in gates.iter().enumerate() {
        assert_eq!(client.read_to(sent * 9).body.len(), sent * 9);
        gate.open();
    }
    client.finish().assert(200, "data: 1\n\ndata: 2\n\n");
}

#[test]
fn early_hints_are_passed_on_but_not_stored() {
    let origin = Origin::fixed(
        Reply::fresh("page")
            .interim("HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n"),
    );
    let proxy = Proxy::start(&origin);
    let miss = proxy.get("/a");
    assert_eq!(
        miss.assert(200, "page").interim[0].get("link"),
        Some("</a.css>; rel=preload")
    );
    let hit = proxy.get("/a");
    assert!(
        hit.assert(200, "page").assert_hit().interim.is_empty() && hit.header("link").is_none()
    );
}

#[test]
fn hop_by_hop_fields_stop_here() {
    let fields = [
        ("Connection", "X-Hop"),
        ("X-Hop", "1"),
        ("Keep-Alive", "timeout=7"),
        ("Proxy-Connection", "keep-alive"),
    ];
    let origin = Origin::fixed(
        fields
            .iter()
            .fold(Reply::fresh("x"), |reply, (name, value)| {
                reply.header(name, value)
            }),
    );
    let proxy = Proxy::start(&origin);
    for method in ["GET", "GET", "POST"] {
        let response = fields
            .iter()
            .fold(proxy.request(method, "/a"), |call, (name, value)| {
                call.header(name, value)
            })
            .send();
        for (name, value) in fields {
            assert_ne!(response.header(name), Some(value), "{method} response");
            assert_ne!(origin.last().header(name), Some(value), "{method} request");
        }
        assert!(origin.last().header("via").is_some());
    }
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let origin = Origin::start(|request| Reply::fresh(&request.target));
    let proxy = Proxy::start(&origin);
    let mut wire = proxy.connect();
    let targets = ["/a", "/b", "/a", "/c"];
    wire.send(
        targets
            .map(|target| format!("GET {target} HTTP/1.1\r\nHost: {HOST}\r\n\r\n"))
            .concat(),
    )
    .unwrap();
    for target in targets {
        assert_eq!(wire.head().unwrap().get("content-length"), Some("2"));
        assert_eq!(wire.take(2).unwrap(), target.as_bytes());
    }
}

#[test]
fn an_http_1_0_client_gets_no_chunks_and_a_closed_connection() {
    let origin = Origin::fixed(Reply::fresh("body").chunked());
    let proxy = Proxy::start(&origin);
    for _ in 0..2 {
        let mut client = Stream::new(proxy.connect(), "GET");
        client.wire.send("GET /a HTTP/1.0\r\n\r\n").unwrap();
        assert_eq!(client.read_to(4).header("transfer-encoding"), None);
        assert!(client.wire.is_closed());
        client.finish().assert(200, "body");
    }
}

#[test]
fn the_origin_may_refuse_an_upload_before_it_is_sent() {
    let origin = Origin::raw(|wire| {
        assert_eq!(wire.head()?.get("expect"), Some("100-continue"));
        wire.send("HTTP/1.1 401 No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
    });
    let proxy = Proxy::start(&origin);
    let response = proxy
        .request("PUT", "/a")
        .lines("Content-Length: 999999\nExpect: 100-continue")
        .send();
    assert_eq!(response.status, 401);
}

#[test]
fn an_upload_goes_on_if_the_origin_ignores_expect() {
    let origin = Origin::raw(|wire| {
        wire.head()?;
        let body = wire.take(4)?;
        wire.send([b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n", &body[..]].concat())
    });
    let proxy = Proxy::start(&origin);
    let mut client = proxy
        .request("PUT", "/a")
        .lines("Content-Length: 4\nExpect: 100-continue")
        .open();
    assert_eq!(client.wire.head().unwrap().word(1), "100");
    client.wire.send("body").unwrap();
    client.finish().assert(200, "body");
}

#[test]
fn an_offer_to_upgrade_to_tls_or_h2c_is_served_from_the_cache() {
    let origin = Origin::fixed(Reply::fresh("page"));
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    for protocol in ["TLS/1.2", "h2c"] {
        proxy
            .get_as("/a", &format!("Connection: Upgrade\nUpgrade: {protocol}"))
            .assert_hit();
    }
}

#[test]
fn an_upload_that_is_accepted_early_still_arrives_whole() {
    let (read, heard) = std::sync::mpsc::channel();
    let origin = Origin::raw(move |wire| {
        wire.head()?;
        wire.send("HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")?;
        read.send(wire.take(4).ok()).unwrap();
        Ok(())
    });
    let proxy = Proxy::start(&origin);
    let mut client = proxy.request("PUT", "/a").lines("Content-Length: 4").open();
    assert_eq!(client.read_to(0).status, 202);
    client.wire.send("body").unwrap();
    assert_eq!(heard.recv_timeout(PATIENCE).unwrap().unwrap(), b"body");
}
