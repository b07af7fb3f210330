//! What will not be stored passes unchanged, and holds up no one else. `differential` tries it at random.

use crate::support::*;

#[test]
fn a_signed_request_is_never_reworded() {
    let origin = Origin::start(|request| {
        Reply::patterned(1, 3 * MIB)
            .cache_control("public, max-age=60")
            .header("Age", if request.target == "/stale" { 70 } else { 0 })
            .served_to(request)
    });
    let proxy = Proxy::start(&origin);
    proxy.get("/stale");
    proxy.get_range("/sliced", "0-9");
    let signed = "Authorization: AWS4-HMAC-SHA256 x";
    let cases = [
        ("/new", signed),
        ("/stale", signed),
        ("/sliced", signed),
        ("/url?X-Amz-SignedHeaders=host%3Brange", ""),
    ];
    for ((target, credentials), host) in cases
        .into_iter()
        .flat_map(|case| [(case, "Site.test:80"), (case, HOST)])
    {
        let call = proxy
            .request("GET", target)
            .header("Host", host)
            .lines(credentials);
        let response = call
            .lines("Range: bytes=2000000-2000009\nAccept-Encoding: identity")
            .send();
        response.assert_range(1, 2_000_000..2_000_010, 3 * MIB);
        let seen = origin.last();
        let fields =
            ["host", "range", "accept-encoding", "if-none-match"].map(|name| seen.header(name));
        assert_eq!(
            fields,
            [
                Some(host),
                Some("bytes=2000000-2000009"),
                Some("identity"),
                None
            ],
            "{target}"
        );
    }
}

#[test]
fn a_link_that_works_once_survives_any_range() {
    const SIZE: usize = 5 * MIB;
    let origin = Origin::start(|request| {
        Reply::patterned(1, SIZE)
            .cache_control("no-store")
            .served_to(request)
    });
    let proxy = Proxy::start(&origin);
    for (asked, bytes) in [
        ("0-", 0..SIZE),
        ("1500000-", 1_500_000..SIZE),
        ("1000000-3000000", 1_000_000..3_000_001),
        ("-10", SIZE - 10..SIZE),
    ] {
        let target = format!("/{asked}");
        proxy.get_range(&target, asked).assert_range(1, bytes, SIZE);
        assert_eq!(origin.count_of(&target), 1);
    }
}

#[test]
fn an_origin_that_refuses_ranges_is_believed() {
    for control in ["no-store", "max-age=60"] {
        let origin = Origin::fixed(
            Reply::fresh("second version")
                .cache_control(control)
                .header("Accept-Ranges", "none"),
        );
        let proxy = Proxy::start(&origin);
        for _ in 0..2 {
            proxy
                .get_range("/export", "7-")
                .assert(200, "second version");
        }
    }
}

#[test]
fn a_long_poll_keeps_its_cursor() {
    // As Nchan does.
    let origin = Origin::start(|request| {
        let next = request
            .header("if-none-match")
            .map_or(0, |last| last.parse::<u32>().unwrap() + 1);
        Reply::fresh(next.to_string())
            .header("ETag", next)
            .header("Vary", "If-None-Match")
    });
    let proxy = Proxy::start(&origin);
    proxy.get_with("/poll", "If-None-Match", 4).assert(200, "5");
    proxy.get("/poll").assert(200, "0");
    proxy.get_with("/poll", "If-None-Match", 0).assert(200, "1");
}

#[test]
fn clients_with_different_credentials_never_wait_for_each_other() {
    let never = Gate::new();
    let origin = Origin::start(
        move |request| match format!("{request:?}").contains("slow") {
            true => Reply::fresh("late").after(&never),
            false => Reply::fresh("now").cache_control("private"),
        },
    );
    let proxy = Proxy::start(&origin);
    for (index, name) in ["Authorization", "Cookie", "X-Auth-Token"]
        .into_iter()
        .enumerate()
    {
        let target = format!("/{index}");
        let _polling = proxy.request("GET", &target).header(name, "slow").open();
        eventually("the poll has begun", || origin.count_of(&target) == 1);
        proxy.get_with(&target, name, "quick").assert(200, "now");
        proxy.get(&target).assert(200, "now");
    }
}

#[test]
fn other_credentials_join_a_fill_once_it_is_known_to_be_shared() {
    let gate = Gate::new();
    let origin = Origin::fixed(Reply::fresh("0123456789").pause_at(5, &gate));
    let proxy = Proxy::start(&origin);
    let clients = ["a", "b"].map(|visitor| {
        let mut client = proxy.request("GET", "/a").header("Cookie", visitor).open();
        client.read_to(5);
        client
    });
    gate.open();
    for client in clients {
        client.finish().assert(200, "0123456789");
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_widened_range_never_costs_the_client_its_own_answer() {
    const MOST: usize = 512 * KIB;
    let file = || Reply::patterned(1, 2 * MIB).cache_control("no-store");
    let origin = Origin::start(move |request| {
        let (mut capped, asked) = (request.clone(), request.range(2 * MIB).unwrap());
        capped.head.set(
            "Range",
            format!(
                "bytes={}-{}",
                asked.start,
                asked.end.min(asked.start + MOST) - 1
            ),
        );
        match request.target.as_str() {
            "/refuses" if asked.len() > MOST => Reply::new(400),
            _ => file().served_to(&capped),
        }
    });
    let proxy = Proxy::start(&origin);
    for target in ["/caps", "/refuses"] {
        proxy
            .get_range(target, "500000-599999")
            .assert_range(1, 500_000..600_000, 2 * MIB);
    }
}

#[test]
fn a_route_that_a_path_only_resembles_takes_no_credentials_away() {
    let origin = Origin::fixed(Reply::fresh("x"));
    let proxy = Proxy::with_route(
        &origin,
        "path = \"/media/\"\nrequest_headers.remove = [\"Cookie\", \"X-Role\"]",
    );
    proxy.get_as("/Media/edit", "Cookie: a=b\nX-Role: admin");
    assert_eq!(
        ["cookie", "x-role"].map(|name| origin.last().header(name).is_some()),
        [true, false]
    );
}
