//! Flags, the configuration file, `--check`, and who may use the admin address.

use std::fs;
use std::path::Path;

use crate::support::*;

const ORIGIN: &str = "origin = \"http://127.0.0.1:9\"\n";

/// Whether `--check` passes on a file, and what it says.
fn check(file: impl AsRef<[u8]>) -> (bool, String) {
    let launch = Launch::new().file("edge.toml", file);
    let mut command = rlcache();
    let output = command
        .args(["--check", "--config", "edge.toml"])
        .current_dir(launch.path(""))
        .output()
        .unwrap();
    (
        output.status.success(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    )
}

#[test]
fn check_names_the_file_the_line_and_the_remedy() {
    for (rest, line, remedy) in [
        ("cache_size = \"2 gigs\"", 2, "GiB"),
        ("cache_sise = \"2GiB\"", 2, "did you mean `cache_size`?"),
        (
            "\n[limits]\nidle-timeout = \"5s\"",
            4,
            "did you mean `idle_timeout`?",
        ),
        (
            "[[routes]]\nkey.querry_sort = true",
            3,
            "did you mean `query_sort`?",
        ),
        (
            "[[routes]]\nthreads = 2",
            3,
            "the choices here are host, path",
        ),
        (
            "[limits]\nidle_timeout = \"soon\"",
            3,
            "idle_timeout: \"soon\" is not a duration",
        ),
        ("[limits]\nread_timeout = 0", 3, "longer than zero"),
        ("admission = \"second\"", 2, "second-hit"),
        ("threads\u{a0}= 1", 2, "no-break space"),
        ("cache_size = “1GiB”", 2, "curly quotes"),
        ("threads = 0", 2, "from 1 to"),
        ("threads = \"two\"", 2, "whole number"),
        ("listen = \"8080\"", 2, "127.0.0.1:8080"),
        ("admin = \"0.0.0.0:8081\"", 2, "needs a token"),
        ("disk_dir = \"disk\"", 2, "disk_size"),
        ("access_log = \"nowhere/access.log\"", 2, "create it"),
        (
            "trusted_proxies = [\n\"10.0.0.0/8\",\n\"10.0.0.0/33\"]",
            4,
            "not a network",
        ),
        (
            "[[routes]]\npath = \"/a\"\n[[routes]]\norigin = \"defualt\"",
            5,
            "did you mean `default`?",
        ),
        ("[[routes]]\npath = \"/static/*\"", 3, "no wildcard"),
        (
            "[[routes]]\nbypass = true\n[[routes]]\npath = \"/a\"",
            4,
            "move this one up",
        ),
        (
            "[[routes]]\nresponse_headers.remove = [\"Content-Length\"]",
            3,
            "cannot edit",
        ),
        (
            "[origins.api]\nservers = [\"ftp://a.test\"]",
            3,
            "neither http nor https",
        ),
        ("[origins.api]\nretries = 1", 2, "has no servers"),
        (
            "[tls]\nlisten = \":8443\"\ncertificates = [{ cert = \"a.pem\", key = \"a.key\" }]",
            4,
            "cannot read a.pem",
        ),
        (
            "[cluster]\nnodes = [\"127.0.0.1:1\", \"127.0.0.1:2\"]",
            3,
            "does not list this node",
        ),
        ("[cluster]\nredis = \"localhost\"", 3, "redis://"),
        ("threads = 1\nthreads = 2", 3, "duplicate key"),
    ] {
        let (passed, said) = check(format!("{ORIGIN}{rest}\n"));
        assert!(
            !passed && said.contains(&format!("edge.toml:{line}: ")) && said.contains(remedy),
            "{rest}\n{said}"
        );
    }
}

#[test]
fn check_refuses_a_file_that_is_not_a_model() {
    let (passed, said) = check(format!("{ORIGIN}models = [\"edge.toml\"]"));
    assert!(!passed && said.contains("model edge.toml"), "{said}");
}

#[test]
fn a_file_saved_on_windows_is_read() {
    let text = format!("\u{feff}# café\n{ORIGIN}threads = 2\n").replace('\n', "\r\n");
    assert!(check(&text).0);
    assert!(
        check(
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>()
        )
        .0
    );
    let (passed, said) = check([ORIGIN.as_bytes(), b"access_log = \"caf\xe9.log\""].concat());
    assert!(
        !passed && said.contains("edge.toml:2: this is not UTF-8"),
        "{said}"
    );
}

#[test]
fn damaged_files_get_an_error_and_never_a_panic() {
    let example = include_bytes!("../conf/cluster.toml");
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let mut damaged = example[..random.usize(1..example.len())].to_vec();
        let at = random.usize(..damaged.len());
        damaged[at] = random.u8(..);
        let (passed, said) = check(&damaged);
        assert!(passed || said.starts_with("rlcache: "), "{said}");
    }
}

#[test]
fn every_example_is_valid() {
    let launch = Launch::new();
    crate::tls::Authority::new()
        .issue("www.example.com")
        .write(&launch.path("www"));
    fs::create_dir(launch.path("log")).unwrap();
    let examples = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("conf")).unwrap();
    for example in examples.map(|entry| entry.unwrap().path()) {
        let text = fs::read_to_string(&example).unwrap();
        fs::write(
            launch.path("example.toml"),
            text.replace("/var/log/rlcache", "log"),
        )
        .unwrap();
        let output = rlcache()
            .args(["--check", "--config"])
            .arg(launch.path("example.toml"))
            .output()
            .unwrap();
        assert!(output.status.success(), "{}: {output:?}", example.display());
    }
}

#[test]
fn flags_override_the_file() {
    let origin = Origin::fixed(Reply::fresh("from the flag"));
    let launch = Launch::new()
        .config(&format!("{ORIGIN}access_log = \"file.log\""))
        .origin(&origin);
    let proxy = launch.flags("--access-log access.log").start();
    proxy.get("/a").assert(200, "from the flag");
    proxy.access_log(1);
    assert!(!proxy.path("file.log").exists());
}

#[test]
fn starting_without_an_origin_or_on_a_taken_port_says_what_to_do() {
    assert!(Launch::new().refused().contains("pass --origin URL"));
    let origin = Origin::fixed(Reply::fresh(""));
    let mut launch = Launch::new().origin(&origin);
    launch.address = origin.address;
    let said = launch.refused();
    assert!(
        said.contains("already in use") && said.contains("--listen"),
        "{said}"
    );
}

#[test]
fn an_admin_address_that_is_not_loopback_needs_a_token() {
    let mut launch = Launch::new().config(ORIGIN);
    launch.admin_address.set_ip([0, 0, 0, 0].into());
    assert!(launch.refused().contains("needs a token"));
}

#[test]
fn the_token_guards_every_route_but_health() {
    let origin = Origin::fixed(Reply::fresh("kept"));
    let proxy = Proxy::with_flags(&origin, "--admin-token s3cret");
    proxy.get("/a");
    assert_eq!(proxy.admin("GET", "/healthz").send().status, 200);
    for (method, target) in [
        ("GET", "/metrics"),
        ("GET", "/status"),
        ("GET", "/explain?url=site.test/a"),
        ("POST", "/purge?tag=x"),
    ] {
        let call = proxy.admin(method, target);
        assert_eq!(call.send().status, 401, "{target}");
        assert_eq!(
            call.clone()
                .header("Authorization", "Bearer s3cre")
                .send()
                .status,
            401,
            "{target}"
        );
        assert_eq!(
            call.header("Authorization", "Bearer s3cret").send().status,
            200,
            "{target}"
        );
    }
    assert_eq!(proxy.admin("POST", "/purge?prefix=/").send().status, 401);
    proxy.get("/a").assert_hit();
}

#[test]
fn a_mistaken_admin_call_purges_nothing() {
    let origin = Origin::fixed(Reply::fresh("kept"));
    let proxy = Proxy::start(&origin);
    proxy.get("/a");
    for (method, target, status) in [
        ("GET", "/purge?prefix=/", 405),
        ("POST", "/purge", 400),
        ("POST", "/purge?prefix=", 400),
        ("POST", "/purge?prefix=/&tag=x", 400),
        ("POST", "/purge?prefix=/&sfot=1", 400),
        ("POST", "/flush", 404),
    ] {
        let response = proxy.admin(method, target).send();
        assert!(
            response.status == status && response.json()["error"].is_string(),
            "{target}: {response:?}"
        );
    }
    assert_eq!(
        proxy
            .admin("POST", "/purge?prefix=/")
            .header("Origin", "http://page.test")
            .send()
            .status,
        403
    );
    proxy.get("/a").assert_hit();
}

#[test]
fn a_check_says_how_much_memory_the_disk_tier_takes() {
    let output = rlcache()
        .args("--check --origin http://127.0.0.1:9 --disk-dir disk --disk-size 100GiB".split(' '))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("152 MiB with objects of 100 KiB"), "{said}");
}
