//! Byte ranges, from stored objects, stale ones and fills in progress.

use crate::support::*;

fn file(seed: u64, length: usize) -> Origin {
    Origin::start(move |request| Reply::patterned(seed, length).served_to(request))
}

fn stale_file() -> Reply {
    Reply::stale(pattern(1, 0..100))
}

#[test]
fn every_form_of_range_is_served_from_one_fetch() {
    let origin = file(1, 100);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    for (asked, range) in [
        ("0-0", 0..1),
        ("10-19", 10..20),
        ("90-", 90..100),
        ("-10", 90..100),
        ("50-999", 50..100),
        ("-999", 0..100),
    ] {
        proxy
            .get_range("/a", asked)
            .assert_range(1, range, 100)
            .assert_hit();
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_range_on_a_miss_never_stands_for_the_whole() {
    let origin = file(1, 100);
    let proxy = Proxy::start(&origin);
    proxy.get_range("/a", "10-19").assert_range(1, 10..20, 100);
    proxy.get("/a").assert(200, pattern(1, 0..100));
}

#[test]
fn a_range_past_the_end_is_416_and_nonsense_is_ignored() {
    let origin = file(1, 100);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    for asked in ["100-", "-0", "200-300, 400-500"] {
        let response = proxy.get_range("/a", asked);
        assert_eq!(
            (response.status, response.header("content-range")),
            (416, Some("bytes */100")),
            "{asked}"
        );
    }
    for field in [
        "pages=1-2",
        "bytes=20-10",
        "bytes=a-b",
        "bytes=",
        "bytes=99999999999999999999999-",
    ] {
        let response = proxy.get_with("/a", "Range", field);
        assert!(
            response.status == 416 || response.body == pattern(1, 0..100),
            "{field}: {response:?}"
        );
    }
}

#[test]
fn several_ranges_come_as_multipart() {
    let origin =
        Origin::fixed(Reply::fresh("0123456789".repeat(100)).header("Content-Type", "text/plain"));
    let proxy = Proxy::start(&origin);
    for response in [
        proxy.get_range("/a", "0-2, 505-507, -1"),
        proxy.get_range("/a", "0-2, 505-507, -1"),
    ] {
        assert_eq!((response.status, response.ending), (206, Ending::Complete));
        let boundary = response
            .header("content-type")
            .unwrap()
            .strip_prefix("multipart/byteranges; boundary=")
            .unwrap();
        let text = format!("\r\n{}", response.text().trim());
        let parts: Vec<_> = text.split(&format!("\r\n--{boundary}")).collect();
        assert_eq!((parts.len(), parts[4]), (5, "--"), "{text}");
        for (part, (range, bytes)) in
            parts[1..]
                .iter()
                .zip([("0-2", "012"), ("505-507", "567"), ("999-999", "9")])
        {
            let (head, body) = part.split_once("\r\n\r\n").unwrap();
            assert!(
                head.contains(&format!("bytes {range}/1000")) && head.contains("text/plain"),
                "{head}"
            );
            assert_eq!(body, bytes);
        }
    }
}

#[test]
fn overlapping_ranges_do_not_multiply_the_body() {
    let origin = file(1, 100 * KIB);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    assert!(proxy.get_range("/a", &["0-"; 50].join(",")).body.len() < 300 * KIB);
}

#[test]
fn a_range_of_a_fill_in_progress_does_not_wait_for_its_end() {
    let gate = Gate::new();
    let origin = Origin::fixed(Reply::patterned(1, 1000).pause_at(500, &gate));
    let proxy = Proxy::start(&origin);
    let mut whole = proxy.open("/a");
    whole.read_to(500);
    proxy.get_range("/a", "10-19").assert_range(1, 10..20, 1000);
    let mut late = proxy
        .request("GET", "/a")
        .header("Range", "bytes=490-509")
        .open();
    late.read_to(10);
    gate.open();
    late.finish().assert_range(1, 490..510, 1000);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_range_of_a_stale_object_survives_a_304() {
    let origin = Origin::script([stale_file(), Reply::new(304).etag("v1")]);
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy.get_range("/a", "10-19").assert_range(1, 10..20, 100);
    assert_eq!(origin.last().header("if-none-match"), Some("\"v1\""));
}

#[test]
fn a_suffix_of_a_stale_object_comes_from_its_new_version() {
    for length in [40, 250] {
        let origin = Origin::start(move |request| match request.index {
            0 => stale_file(),
            _ => Reply::patterned(2, length).served_to(request),
        });
        let proxy = Proxy::start(&origin);
        proxy.get("/a");
        proxy
            .get_range("/a", "-10")
            .assert_range(2, length - 10..length, length);
    }
}

#[test]
fn if_range_gives_the_whole_body_unless_its_validator_is_current_and_strong() {
    let origin = file(2, 100);
    let proxy = Proxy::start(&origin);
    let ranged = proxy.request("GET", "/a").header("Range", "bytes=10-19");
    for validator in [
        "\"v1\"",
        "\"v1\"",
        "W/\"v2\"",
        "Mon, 01 Jan 2001 00:00:00 GMT",
    ] {
        ranged
            .clone()
            .header("If-Range", validator)
            .send()
            .assert(200, pattern(2, 0..100));
    }
    ranged
        .header("If-Range", "\"v2\"")
        .send()
        .assert_range(2, 10..20, 100);
}

#[test]
fn a_range_of_an_error_page_is_the_error() {
    let origin = Origin::fixed(Reply::fresh("not here").status(404));
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    proxy.get_range("/a", "0-2").assert(404, "not here");
}

#[test]
fn a_range_of_what_cannot_be_stored_is_left_to_the_origin() {
    let origin = Origin::start(|request| {
        Reply::patterned(1, 100)
            .cache_control("no-store")
            .served_to(request)
    });
    let proxy = Proxy::start(&origin);
    for _ in 0..2 {
        proxy.get_range("/a", "10-19").assert_range(1, 10..20, 100);
    }
}

#[test]
fn ranges_in_any_order_are_served_from_a_fill_in_progress() {
    let gate = Gate::new();
    let origin =
        Origin::fixed(Reply::fresh(format!("first{}last", ".".repeat(1000))).pause_at(500, &gate));
    let proxy = Proxy::start(&origin);
    let mut whole = proxy.open("/a");
    whole.read_to(500);
    let mut parts = proxy
        .request("GET", "/a")
        .header("Range", "bytes=-4, 0-4")
        .open();
    assert_eq!(parts.read_to(0).status, 206);
    gate.open();
    let text = parts.finish().text();
    assert!(
        text.contains("1005-1008/1009\r\n\r\nlast\r\n")
            && text.contains("0-4/1009\r\n\r\nfirst\r\n"),
        "{text}"
    );
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_range_of_a_body_of_unknown_length_is_right_on_a_miss() {
    let origin = Origin::fixed(Reply::patterned(1, 100).chunked());
    let proxy = Proxy::start(&origin);
    proxy.get_range("/a", "-10").assert_range(1, 90..100, 100);
}

#[test]
fn a_range_of_a_growing_body_is_answered_once_its_bytes_are_there() {
    let gate = Gate::new();
    let origin = Origin::fixed(
        Reply::fresh("part1part2part3")
            .chunked()
            .pause_at(10, &gate),
    );
    let proxy = Proxy::start(&origin);
    let mut whole = proxy.open("/a");
    whole.read_to(10);
    let part = proxy.get_range("/a", "5-9");
    assert_eq!(
        part.assert(206, "part2").header("content-range"),
        Some("bytes 5-9/*")
    );
    gate.open();
    whole.finish().assert(200, "part1part2part3");
}

#[test]
fn a_part_that_cannot_be_stored_alone_has_the_whole_fetched() {
    let origin = Origin::start(|request| {
        Reply::patterned(1, 3 * MIB)
            .without("ETag")
            .served_to(request)
    });
    let proxy = Proxy::start(&origin);
    proxy
        .get_range("/a", "10-19")
        .assert_range(1, 10..20, 3 * MIB);
    proxy.wait_for_metric("rlcache_store_objects", 1);
    proxy
        .get("/a")
        .assert(200, pattern(1, 0..3 * MIB))
        .assert_hit();
}

#[test]
fn an_open_range_of_a_body_that_does_not_end_gets_all_of_it() {
    let origin = Origin::fixed(
        Reply::fresh("part1part2")
            .chunked()
            .pause_at(5, &Gate::new()),
    );
    let proxy = Proxy::start(&origin);
    let mut client = proxy
        .request("GET", "/a")
        .header("Range", "bytes=2-")
        .open();
    assert_eq!(client.read_to(5).status, 200);
}
