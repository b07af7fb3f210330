//! Three nodes on loopback that share keys, and purges through a real Redis.

use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use libc::{SIGKILL, SIGTERM};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::load::{Load, echo_origin};
use crate::support::*;

/// A Redis that keeps nothing across a restart.
struct Redis {
    address: SocketAddr,
    process: Child,
    _folder: TempDir,
}

impl Redis {
    fn start(address: SocketAddr) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            &address.ip().to_string(),
            "--port",
            &address.port().to_string(),
            "--save",
            "",
        ]);
        let process = command
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .expect("starting redis-server");
        eventually("Redis listens", || TcpStream::connect(address).is_ok());
        Self {
            address,
            process,
            _folder: folder,
        }
    }

    fn link(&self) -> redis::Client {
        redis::Client::open(format!("redis://{}", self.address)).unwrap()
    }

    fn run(&self, line: &str) {
        let words: Vec<_> = line.split(' ').collect();
        redis::cmd(words[0])
            .arg(&words[1..])
            .exec(&mut self.link())
            .unwrap();
    }

    fn nodes(&self) -> Vec<String> {
        redis::Commands::smembers(&mut self.link(), "rlcache:nodes").unwrap()
    }

    /// Returns once `node` has reported thrice, and so has read all that Redis has now.
    fn await_reading_by(&self, node: &Proxy) {
        let key = format!("rlcache:node:{}", node.launch.address);
        for _ in 0..3 {
            self.run(&format!("DEL {key}"));
            eventually("it reports", || {
                redis::Commands::exists(&mut self.link(), &key).unwrap()
            });
        }
    }

    /// The `[cluster]` table of nodes that share purges only.
    fn table(&self) -> String {
        format!("[cluster]\nredis = \"redis://{}\"\n", self.address)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

fn ring(origin: &Origin, flags: &str, redis: Option<&Redis>) -> [Proxy; 3] {
    let launches = [(); 3].map(|()| Launch::new().origin(origin).flags(flags));
    let nodes = launches.each_ref().map(|launch| launch.address.to_string());
    let table = redis.map_or("[cluster]\n".into(), Redis::table);
    launches.map(|launch| {
        launch
            .config(&format!("{table}nodes = {nodes:?}\nsecret = \"s3cret\""))
            .start()
    })
}

fn node(origin: &Origin, flags: &str, redis: &Redis) -> Proxy {
    Launch::new()
        .origin(origin)
        .flags(flags)
        .config(&redis.table())
        .start()
}

/// An address at which connections are neither taken nor refused, as in a partition.
struct OutOfReach {
    address: SocketAddr,
    _full_queue: (Socket, TcpStream),
}

impl OutOfReach {
    fn at(address: SocketAddr) -> Self {
        let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        listener.set_reuse_address(true).unwrap();
        listener.bind(&address.into()).unwrap();
        listener.listen(0).unwrap();
        Self {
            address,
            _full_queue: (listener, TcpStream::connect(address).unwrap()),
        }
    }
}

/// A node that has joined, and that only Redis hears from.
fn distant_node(origin: &Origin, redis: &Redis) -> (Proxy, OutOfReach) {
    let name = OutOfReach::at(free_address());
    let table = format!("{}node = '{}'", redis.table(), name.address);
    let node = Proxy::with_config(origin, &table);
    // A node serves only once it has joined.
    node.get("/a").assert(200, "/a");
    (node, name)
}

fn is_cached(proxy: &Proxy, path: &str) -> bool {
    proxy
        .get_with(path, "Cache-Control", "only-if-cached")
        .status
        == 200
}

#[test]
fn each_object_is_fetched_and_stored_once() {
    let origin = echo_origin();
    let nodes = ring(&origin, "", None);
    for path in (0..60).map(|number| format!("/{number}")) {
        for node in &nodes {
            node.get(&path).assert(200, &path);
        }
    }
    assert_eq!(origin.count(), 60);
    let stored = || {
        nodes
            .each_ref()
            .map(|node| node.metric("rlcache_store_objects"))
    };
    eventually("the nodes hold 60 objects", || {
        stored().iter().sum::<f64>() == 60.0
    });
    assert!(stored().iter().all(|&count| count > 0.0), "{:?}", stored());
    assert!(origin.requests().iter().all(|request| {
        !request
            .head
            .to_bytes()
            .windows(6)
            .any(|bytes| bytes == b"s3cret")
    }));
}

#[test]
fn explain_points_to_the_owner() {
    let origin = echo_origin();
    let nodes = ring(&origin, "", None);
    nodes[0].get("/a");
    let explain = |node: &Proxy| node.admin("GET", "/explain?url=site.test/a").send().json();
    let owner = nodes
        .iter()
        .find(|node| explain(node)["owner"].is_null())
        .unwrap();
    assert_eq!(explain(owner)["cached"], true);
    let address = owner.launch.address.to_string();
    assert_eq!(
        nodes
            .iter()
            .filter(|node| explain(node)["owner"] == address)
            .count(),
        2
    );
}

#[test]
fn a_client_cannot_pose_as_a_peer() {
    let origin = echo_origin();
    for node in &ring(&origin, "", None) {
        node.request("GET", "/a")
            .header("Rlcache-Peer", "guess")
            .header("X-Forwarded-For", "192.0.2.1")
            .send()
            .assert(200, "/a");
    }
    assert_eq!(origin.count(), 1);
    assert!(
        !origin
            .last()
            .header("x-forwarded-for")
            .unwrap_or_default()
            .contains("192.0.2.1")
    );
}

/// Replays Zipf-distributed requests over `nodes` in turn, and counts hits at the origin.
fn hit_ratio(nodes: &[Proxy], origin: &Origin) -> f64 {
    const OBJECTS: f64 = 2000.0;
    const REQUESTS: usize = 12_000;
    let mut random = fastrand::Rng::with_seed(1);
    let mut wires: Vec<_> = nodes.iter().map(Proxy::connect).collect();
    let before = origin.count();
    for turn in (0..nodes.len()).cycle().take(REQUESTS) {
        let path = format!("/{}", OBJECTS.powf(random.f64()) as u32);
        assert_eq!(
            nodes[turn]
                .request("GET", &path)
                .send_on(&mut wires[turn])
                .unwrap()
                .status,
            200
        );
    }
    1.0 - (origin.count() - before) as f64 / REQUESTS as f64
}

#[test]
fn three_nodes_hit_as_often_as_one_of_three_times_the_size() {
    let origin = Origin::start(|request| {
        let size =
            fastrand::Rng::with_seed(request.target[1..].parse().unwrap()).usize(KIB..16 * KIB);
        Reply::patterned(1, size)
    });
    let three = hit_ratio(&ring(&origin, "--cache-size 512KiB", None), &origin);
    let one = hit_ratio(
        &[Proxy::with_flags(&origin, "--cache-size 1536KiB")],
        &origin,
    );
    println!("three nodes {three:.4}, one node {one:.4}");
    assert!(
        one > 0.3 && (one - three).abs() <= 0.02,
        "three nodes {three}, one node {one}"
    );
}

#[test]
fn killing_a_node_fails_no_request_to_the_others() {
    let origin = echo_origin();
    let [first, second, mut third] = ring(&origin, "", None);
    let load = Load::start(&[first.launch.address, second.launch.address]);
    load.wait_for_more(2000);
    third.signal(SIGKILL);
    third.wait_for_exit();
    load.wait_for_more(2000);

    for path in (0..30).map(|number| format!("/moved/{number}")) {
        first.get(&path);
        second.get(&path);
        assert_eq!(origin.count_of(&path), 1, "{path}");
    }
    third.start_again();
    third.wait_for_metric("rlcache_store_objects", 1);
    load.assert_none_failed();
}

#[test]
fn a_purge_has_reached_every_node_when_its_call_returns() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let nodes = ring(&origin, "", Some(&redis));
    for (path, called) in (0..30)
        .map(|number| format!("/{number}"))
        .zip(nodes.iter().cycle())
    {
        nodes[0].get(&path);
        called.purge_path(&path);
        nodes[1].get(&path);
        assert_eq!(origin.count_of(&path), 2, "{path}");
    }
}

#[test]
fn a_post_invalidates_on_every_node() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (first, second) = (node(&origin, "", &redis), node(&origin, "", &redis));
    second.get("/a");
    first.request("POST", "/a").send();
    eventually("the other node drops it", || !is_cached(&second, "/a"));
}

/// A stopped node that has `/stays` and `/goes` on disk.
fn stopped_with_disk(origin: &Origin, redis: &Redis) -> Proxy {
    let mut node = node(origin, "--disk-dir disk --disk-size 64MiB", redis);
    node.purge_path("/stays");
    node.get("/stays");
    node.get("/goes");
    eventually("the node has noted its place", || {
        std::fs::read_to_string(node.path("disk/purge-stream"))
            .is_ok_and(|place| place != "1 0-0\n")
    });
    node.signal(SIGTERM);
    node.wait_for_exit();
    node
}

#[test]
fn a_node_that_was_down_catches_up_before_it_serves() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let mut absent = stopped_with_disk(&origin, &redis);
    node(&origin, "", &redis).purge_path("/goes");
    absent.start_again();
    assert_eq!(
        (is_cached(&absent, "/goes"), is_cached(&absent, "/stays")),
        (false, true)
    );
}

#[test]
fn a_node_empties_its_disk_if_redis_lost_what_it_missed() {
    let (origin, address) = (echo_origin(), free_address());
    let mut absent = stopped_with_disk(&origin, &Redis::start(address));
    let _emptied = Redis::start(address);
    absent.start_again();
    assert!(!is_cached(&absent, "/goes"));
}

#[test]
fn without_redis_serving_goes_on_and_the_purge_call_says_so() {
    let (origin, address) = (echo_origin(), free_address());
    let redis = Redis::start(address);
    let (called, other) = (node(&origin, "", &redis), node(&origin, "", &redis));
    drop(redis);
    for node in [&called, &other] {
        node.get("/goes").assert(200, "/goes");
        node.get("/stays").assert(200, "/stays");
    }
    let response = called
        .admin("POST", "/purge?url=http://site.test/goes")
        .send();
    assert!(
        response.status == 503 && response.text().contains("Redis is down"),
        "{response:?}"
    );
    assert!(!is_cached(&called, "/goes"));
    eventually("the metric shows it", || {
        other.metric("rlcache_redis_up") == 0.0
    });

    let _back = Redis::start(address);
    eventually("the purge arrives late", || !is_cached(&other, "/goes"));
    assert!(is_cached(&other, "/stays"));
}

#[test]
fn a_purge_names_a_node_that_serves_without_redis() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let launches = [(); 2].map(|()| Launch::new().origin(&origin));
    let nodes = launches.each_ref().map(|launch| launch.address.to_string());
    let ring = format!("nodes = {nodes:?}\nsecret = \"s3cret\"");
    let [connected, cut_off] = launches;
    let connected = connected
        .config(&format!("{}{ring}", redis.table()))
        .start();
    let cut_off = cut_off
        .config(&format!(
            "[cluster]\nredis = \"redis://{}\"\n{ring}",
            free_address()
        ))
        .start();
    assert_purge_names(&connected, cut_off.launch.address);
    drop(cut_off);
    connected.purge_path("/a");
}

#[test]
fn an_unlisted_node_that_serves_without_redis_is_not_given_up_for_a_short_stall() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (called, cut_off) = (node(&origin, "", &redis), Proxy::with_config(&origin, ""));
    redis.run(&format!("SADD rlcache:nodes {}", cut_off.launch.address));
    for signal in [libc::SIGCONT, libc::SIGSTOP, libc::SIGCONT] {
        cut_off.signal(signal);
        assert_purge_names(&called, cut_off.launch.address);
    }
}

#[test]
fn an_address_that_another_program_has_taken_is_struck_off_as_the_manual_says() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (called, other) = (node(&origin, "", &redis), Proxy::with_config(&origin, ""));
    let address = other.launch.address;
    redis.run(&format!("SADD rlcache:nodes {address}"));
    assert_purge_names(&called, address);
    redis.run(&format!("SET rlcache:heard:{address} left EX 60"));
    redis.run(&format!("SREM rlcache:nodes {address}"));
    called.purge_path("/a");
}

#[test]
fn an_unlisted_node_that_is_out_of_reach_is_waited_for() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let called = node(&origin, "", &redis);
    let (other, name) = distant_node(&origin, &redis);
    other.signal(libc::SIGSTOP);
    assert_purge_names(&called, name.address);
    let redis_address = redis.address;
    drop(redis);
    called.wait_for_log("Redis is down");
    let _emptied = Redis::start(redis_address);
    called.wait_for_log("Redis is back");
    assert_purge_names(&called, name.address);

    other.signal(libc::SIGCONT);
    called.purge_path("/a");
}

#[test]
fn an_unlisted_node_that_hangs_fails_no_purge_and_catches_up_even_if_redis_loses_it() {
    for is_lost in [false, true] {
        let (origin, redis) = (echo_origin(), Redis::start(free_address()));
        let (called, hung) = acquainted(&origin, &redis);
        called.purge_path("/earlier");
        hung.signal(libc::SIGSTOP);
        // The first ends the read that the node is in, which Redis would answer with the second.
        called.purge_path("/earlier");
        called.purge_path("/a");
        assert!(redis.nodes().contains(&hung.launch.address.to_string()));
        if is_lost {
            redis.run("FLUSHALL");
        }
        hung.signal(libc::SIGCONT);
        eventually("it drops the object", || !is_cached(&hung, "/a"));
    }
}

#[test]
fn a_node_that_is_stopping_confirms_purges_only_until_it_is_replaced() {
    let (gate, redis) = (Gate::new(), Redis::start(free_address()));
    let origin = Origin::fixed(Reply::fresh("slow").pause_at(1, &gate));
    let (called, mut old) = (node(&origin, "", &redis), node(&origin, "", &redis));
    let download = old.open("/slow");
    eventually("the download begins", || origin.count() == 1);
    stop_listening(&old);
    redis.await_reading_by(&old);
    called.purge_path("/a");

    let cut_off = cut_off_in_place_of(&old, &origin);
    assert_purge_names(&called, cut_off.launch.address);
    cut_off.signal(libc::SIGSTOP);
    gate.open();
    download.finish();
    old.wait_for_exit();
    assert_purge_names(&called, cut_off.launch.address);
}

#[test]
fn a_node_that_waits_for_an_admin_call_confirms_no_purge_for_its_successor() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (called, old) = acquainted(&origin, &redis);
    let _idle = TcpStream::connect(old.launch.admin_address).unwrap();
    stop_listening(&old);
    let cut_off = cut_off_in_place_of(&old, &origin);
    assert_purge_names(&called, cut_off.launch.address);
}

fn stop_listening(node: &Proxy) {
    node.signal(SIGTERM);
    for address in [node.launch.address, node.launch.admin_address] {
        eventually("it closes", || TcpStream::connect(address).is_err());
    }
}

/// A node at the addresses of `old`, which cannot reach Redis.
fn cut_off_in_place_of(old: &Proxy, origin: &Origin) -> Proxy {
    let mut launch = Launch::new().origin(origin);
    (launch.address, launch.admin_address) = (old.launch.address, old.launch.admin_address);
    let table = format!("[cluster]\nredis = \"redis://{}\"", free_address());
    let node = launch.config(&table).start();
    node.status();
    node
}

#[test]
fn a_node_that_starts_while_another_is_probed_stays_listed() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let called = node(&origin, "", &redis);
    let (hung, starting) = (
        std::net::TcpListener::bind(free_address()).unwrap(),
        free_address(),
    );
    redis.run(&format!(
        "SADD rlcache:nodes {} {starting}",
        hung.local_addr().unwrap()
    ));
    std::thread::scope(|scope| {
        let purge = scope.spawn(|| called.purge_path("/a"));
        let _probe = hung.accept().unwrap();
        redis.run(&format!("SET rlcache:node:{starting} 0-0"));
        redis.run(&format!("SET rlcache:heard:{starting} alive EX 60"));
        // The probe is held until it times out.
        purge.join().unwrap();
    });
    for node in [starting, hung.local_addr().unwrap()] {
        assert!(redis.nodes().contains(&node.to_string()));
    }
}

/// Two nodes that share only purges, of which the first knows the second.
fn acquainted(origin: &Origin, redis: &Redis) -> (Proxy, Proxy) {
    let (called, other) = (node(origin, "", redis), node(origin, "", redis));
    other.get("/a").assert(200, "/a");
    redis.await_reading_by(&called);
    (called, other)
}

fn assert_purge_names(called: &Proxy, other: SocketAddr) {
    let response = called.admin("POST", "/purge?url=/a").send();
    let names_it = response.text().contains(&other.to_string());
    assert!(response.status == 503 && names_it, "{response:?}");
}

#[test]
fn a_purge_straight_after_redis_is_emptied_waits_for_every_node() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (called, other) = acquainted(&origin, &redis);
    for _ in 0..3 {
        other.get("/a");
        redis.run("FLUSHALL");
        called.purge_path("/a");
        assert!(!is_cached(&other, "/a"));
    }
    let (distant, name) = distant_node(&origin, &redis);
    redis.await_reading_by(&called);
    distant.signal(libc::SIGSTOP);
    redis.run("FLUSHALL");
    assert_purge_names(&called, name.address);
}

#[test]
fn a_node_that_starts_after_redis_has_lost_a_silent_node_waits_for_it() {
    // The last two are what snapshots leave: an old one, and one from before the node's restart.
    for loss in [
        "FLUSHALL",
        "DEL rlcache:heard:NODE",
        "SET rlcache:heard:NODE left EX 30",
    ] {
        let (origin, redis) = (echo_origin(), Redis::start(free_address()));
        let witness = node(&origin, "", &redis);
        let (silent, name) = distant_node(&origin, &redis);
        redis.await_reading_by(&witness);
        silent.signal(libc::SIGSTOP);
        redis.run(&loss.replace("NODE", &name.address.to_string()));
        redis.await_reading_by(&witness);
        assert_purge_names(&node(&origin, "", &redis), name.address);
    }
}

#[test]
fn a_node_that_has_left_is_not_waited_for_after_redis_has_lost_that() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (called, mut other) = acquainted(&origin, &redis);
    other.signal(SIGTERM);
    other.wait_for_exit();
    let _silent = OutOfReach::at(other.launch.address);
    called.purge_path("/a");
    redis.await_reading_by(&called);
    redis.run("FLUSHALL");
    called.purge_path("/a");
    // A snapshot from before it left.
    redis.run(&format!("SADD rlcache:nodes {}", other.launch.address));
    redis.run(&format!(
        "SET rlcache:heard:{} alive EX 30",
        other.launch.address
    ));
    called.purge_path("/a");

    redis.await_reading_by(&called);
    assert_eq!(redis.nodes(), [called.launch.address.to_string()]);
}

#[test]
fn purges_that_wait_for_a_hung_node_take_no_thread_each() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let [called, hung, _other] = ring(&origin, "", Some(&redis));
    let tasks = format!("/proc/{}/task", called.pid());
    let threads = || std::fs::read_dir(&tasks).unwrap().count();
    let before = threads();
    hung.signal(libc::SIGSTOP);
    std::thread::scope(|scope| {
        for _ in 0..100 {
            std::thread::sleep(std::time::Duration::from_millis(10));
            scope.spawn(|| assert_purge_names(&called, hung.launch.address));
        }
        assert!(threads() < before + 50, "{} after {before}", threads());
    });
    hung.signal(libc::SIGCONT);
    called.purge_path("/a");
}

#[test]
fn a_purge_waits_for_nodes_that_share_only_purges() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let (called, other) = (node(&origin, "", &redis), node(&origin, "", &redis));
    for _ in 0..30 {
        other.get("/a").assert_miss();
        called.purge_path("/a");
    }
}

#[test]
fn a_running_node_notices_that_redis_has_been_emptied() {
    let (origin, redis) = (echo_origin(), Redis::start(free_address()));
    let node = node(&origin, "", &redis);
    node.purge_path("/earlier");
    node.get("/a");
    redis.run("FLUSHALL");
    eventually("it drops what a lost purge may have been for", || {
        !is_cached(&node, "/a")
    });
}

#[test]
fn what_is_on_disk_is_stale_until_the_node_has_reached_redis() {
    let origin = echo_origin();
    let mut absent = stopped_with_disk(&origin, &Redis::start(free_address()));
    absent.start_again();
    absent.get("/goes").assert_miss();
    absent.get("/goes").assert_hit();
}

#[test]
fn a_hung_node_is_waited_for_once_and_used_again_when_it_is_back() {
    let origin = echo_origin();
    let [asked, hung, _other] = ring(&origin, "", None);
    let owner = |path: &String| {
        asked
            .admin("GET", &format!("/explain?url={HOST}{path}"))
            .send()
            .json()["owner"]
            .clone()
    };
    let is_hung_nodes = |path: &String| owner(path) == hung.launch.address.to_string();
    let path = (0..)
        .map(|number| format!("/{number}"))
        .find(is_hung_nodes)
        .unwrap();
    hung.signal(libc::SIGSTOP);
    asked.get(&path).assert(200, &path);
    // Longer than a node that has refused a connection is passed over.
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert!(!is_hung_nodes(&path));
    hung.signal(libc::SIGCONT);
    eventually("it has its keys again", || is_hung_nodes(&path));
}

#[test]
fn a_plugins_purge_reaches_the_other_nodes() {
    let (origin, redis) = (
        crate::plugins::tagging("xkey", " "),
        Redis::start(free_address()),
    );
    let config = format!("purge_from = ['127.0.0.0/8']\n{}", redis.table());
    let [sender, holder] = [(); 2].map(|()| Proxy::with_config(&origin, &config));
    for (line, lines, expected) in [
        ("PURGE /shop", "", &[3][..]),
        ("PURGE /", "xkey: item-1:x item-2:x", &[1, 2]),
        ("PURGE /", "X-Magento-Tags-Pattern: item-[02]", &[0, 2]),
        ("BAN /", "X-Host: site\nX-Url: xml", &[2]),
    ] {
        assert_eq!(
            crate::plugins::purged_by(&sender, &holder, line, lines),
            expected,
            "{line} {lines}"
        );
    }
}

#[test]
fn a_routes_rules_apply_once_whichever_node_owns_the_url() {
    let origin = Origin::start(|request| {
        assert!(request.target.starts_with("/app/") && !request.target.starts_with("/app/app"));
        Reply::fresh(crate::compression::text()).header("Content-Type", "text/plain")
    });
    let launches = [(); 2].map(|()| Launch::new().origin(&origin));
    let nodes = launches.each_ref().map(|launch| launch.address.to_string());
    let config = format!(
        "[cluster]\nnodes = {nodes:?}\nsecret = 's'\n[[routes]]\nrewrite = '/app$path'\ncompress = true\nrate_limit = '20/h'"
    );
    let nodes = launches.map(|launch| launch.config(&config).start());
    for node in &nodes {
        for number in 0..20 {
            crate::compression::assert_text_in(
                &node.get_with(&format!("/{number}"), "Accept-Encoding", "br"),
                Some("br"),
            );
        }
        assert_eq!(node.get("/0").status, 429);
    }
    assert_eq!(origin.count(), 20);
}
