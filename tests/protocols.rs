//! Runs the tests of storing, ranges, privacy and trailers again, with each other pair of protocols.

use std::process::Command;

use crate::support::Protocol::{Http1, Http2, Http3};
use crate::support::*;

const TOPICS: [&str; 5] = [
    "storing::",
    "ranges::",
    "privacy::",
    "trailers::",
    "protocols::the_",
];

#[test]
fn the_chosen_protocols_are_the_ones_in_use() {
    let origin = Origin::fixed(Reply::fresh("x"));
    Proxy::start(&origin).get("/a").assert(200, "x");
    let via = match Protocol::of_clients() {
        Http1 => "1.1 ",
        Http2 => "2 ",
        Http3 => "3 ",
    };
    assert!(
        origin.last().header("via").unwrap().starts_with(via),
        "{:?}",
        origin.last()
    );
    assert_eq!(
        origin.last().header("test-protocol").is_some(),
        Protocol::of_origins() == Http2
    );
}

/// There are more than may wait in a stream's queue, and none can be joined to the next.
#[test]
fn the_events_of_a_long_stream_arrive_one_by_one() {
    let gates: Vec<_> = (0..600).map(|_| Gate::new()).collect();
    let seen = gates.clone();
    let origin = Origin::raw(move |wire| {
        wire.head()?;
        wire.send(
            "HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nTransfer-Encoding: chunked\r\n\r\n",
        )?;
        for gate in &seen {
            wire.send("1\r\na\r\n")?;
            gate.wait();
        }
        wire.send("0\r\n\r\n")
    });
    let proxy = Proxy::start(&origin);
    let mut stream = proxy.open("/events");
    for (number, gate) in gates.iter().enumerate() {
        stream.read_to(number + 1);
        gate.open();
    }
    stream.finish().assert(200, "a".repeat(gates.len()));
}

fn run(clients: Protocol, origins: Protocol) {
    let mut tests = Command::new(std::env::current_exe().unwrap());
    tests
        .args(TOPICS)
        .env(Protocol::OF_CLIENTS, format!("{clients:?}"))
        .env(Protocol::OF_ORIGINS, format!("{origins:?}"));
    if origins == Http2 {
        // A server that signs connections in has only HTTP/1.1.
        tests.args(["--skip", "a_signed_in_origin_connection"]);
    }
    let output = tests.output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && TOPICS.iter().all(|topic| said.contains(topic)),
        "{said}"
    );
}

#[test]
fn http2_clients_and_http1_origins() {
    run(Http2, Http1);
}

#[test]
fn http3_clients_and_http1_origins() {
    run(Http3, Http1);
}

#[test]
fn http1_clients_and_http2_origins() {
    run(Http1, Http2);
}

#[test]
fn http2_clients_and_http2_origins() {
    run(Http2, Http2);
}

#[test]
fn http3_clients_and_http2_origins() {
    run(Http3, Http2);
}
