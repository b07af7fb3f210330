//! An operator's lifetime means what it says.

use std::time::Duration;

use crate::support::*;

#[track_caller]
fn ttl(response: &Response) -> i64 {
    let (_, rest) = response.cache_status().split_once("ttl=").expect("a ttl");
    rest.split(';').next().unwrap().parse().unwrap()
}

#[test]
fn it_counts_from_arrival_whatever_the_origins_age_or_clock() {
    for (fields, key) in [
        ("Cache-Control: max-age=86400\nAge: 7200", "lifetime"),
        ("Age: 7200", "default_lifetime"),
        ("Date: Mon, 01 Jan 2001 00:00:00 GMT", "default_lifetime"),
    ] {
        let origin = Origin::fixed(Reply::new(200).body("x").lines(fields));
        let proxy = Proxy::with_route(&origin, &format!("{key} = \"1h\""));
        proxy.get("/a");
        assert!(
            (3570..=3600).contains(&ttl(proxy.get("/a").assert_hit())),
            "{fields}"
        );
    }
}

#[test]
fn a_slow_origin_uses_none_of_it_up() {
    let (head, body) = (Gate::new(), Gate::new());
    let origin = Origin::fixed(Reply::new(200).body("slow").after(&head).pause_at(2, &body));
    let proxy = Proxy::with_route(&origin, "lifetime = \"1h\"");
    let client = proxy.open("/a");
    origin.wait_for(1);
    for gate in [head, body] {
        std::thread::sleep(Duration::from_secs(2));
        gate.open();
    }
    let opened = std::time::Instant::now() - Duration::from_millis(500);
    client.finish();
    let left = ttl(proxy.get("/a").assert_hit());
    assert!(left >= 3600 - opened.elapsed().as_secs() as i64, "{left}");
}

#[test]
fn a_slow_body_can_be_joined_for_as_long_as_it_arrives() {
    let gate = Gate::new();
    let origin = Origin::fixed(Reply::new(200).body("slow").pause_at(2, &gate));
    let proxy = Proxy::with_route(&origin, "lifetime = \"100ms\"");
    let _clients = [(); 2].map(|()| {
        let mut client = proxy.open("/a");
        client.read_to(2);
        std::thread::sleep(Duration::from_millis(200));
        client
    });
    assert_eq!(origin.count(), 1);
}

#[test]
fn it_does_not_stretch_an_error() {
    for (fields, most) in [("", 60), ("Cache-Control: max-age=300", 300)] {
        for key in ["lifetime", "default_lifetime"] {
            let origin = Origin::fixed(Reply::new(404).lines(fields));
            let proxy = Proxy::with_route(&origin, &format!("{key} = \"7d\""));
            proxy.get("/a");
            assert!(
                (most - 30..=most).contains(&ttl(proxy.get("/a").assert_hit())),
                "{fields} {key}"
            );
        }
    }
}

#[test]
fn it_does_not_store_an_event_stream() {
    let origin = Origin::fixed(
        Reply::new(200)
            .body("data: 1\n\n")
            .header("Content-Type", "text/event-stream"),
    );
    let proxy = Proxy::with_route(&origin, "lifetime = \"1h\"");
    proxy.get("/events");
    proxy.get("/events").assert_miss();
}
