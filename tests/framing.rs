//! Fuzzed streams of requests, sent to nginx directly and through the proxy. Either may refuse what the
//! other takes, but they must never take the same bytes for different requests.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tempfile::TempDir;

use crate::fuzz;
use crate::support::*;

/// nginx in one process. It reads each request whole and passes it on, which shows how it was read.
struct Nginx {
    address: SocketAddr,
    process: Child,
    _folder: TempDir,
}

impl Nginx {
    fn start(upstream: SocketAddr) -> Self {
        let (address, folder) = (free_address(), TempDir::new().unwrap());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path .;"));
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
            http {{ access_log off; {}
                upstream echo {{ server {upstream}; keepalive 4; }}
                server {{ listen {address};
                    location / {{
                        proxy_pass http://echo; proxy_http_version 1.1; proxy_ignore_client_abort on;
                        proxy_pass_request_headers off; proxy_set_header Connection \"\";
                        proxy_set_header X-Target $request_uri; }} }} }}",
            temporary.concat()
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("/usr/sbin/nginx");
        command
            .arg("-p")
            .arg(folder.path())
            .args(["-e", "/dev/null", "-c", "nginx.conf"]);
        let process = command.spawn().expect("starting nginx");
        eventually("nginx listens", || TcpStream::connect(address).is_ok());
        Self {
            address,
            process,
            _folder: folder,
        }
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// Describes each request in a field of its response, and counts them.
fn echo(count: Arc<AtomicUsize>) -> Origin {
    Origin::raw(move |wire| {
        loop {
            let (head, mut body) = (wire.head()?, Vec::new());
            wire.rest(&mut head.framing().unwrap_or(Framing::Length(0)), &mut body)?;
            count.fetch_add(1, SeqCst);
            let target = head
                .get("x-target")
                .unwrap_or_default()
                .as_bytes()
                .escape_ascii();
            let seen = format!("{} {target} {}.", head.word(0), body.escape_ascii());
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nSeen: {seen}\r\nContent-Length: 0\r\n\r\n"
            ))?;
        }
    })
}

/// The requests that were answered, up to the first that was refused.
fn answered(address: SocketAddr, stream: &[u8]) -> (Vec<String>, usize) {
    let (mut socket, mut answers) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(stream).unwrap();
    let _ = socket.shutdown(Shutdown::Write);
    let _ = socket.read_to_end(&mut answers);
    let answers = String::from_utf8_lossy(&answers);
    let lines = answers
        .lines()
        .filter(|line| line.starts_with("HTTP/1.1 ") || line.starts_with("Seen: "));
    let accepted =
        lines.take_while(|line| !line.starts_with("HTTP/1.1 4") && !line.starts_with("HTTP/1.1 5"));
    let seen = accepted
        .filter_map(|line| line.strip_prefix("Seen: "))
        .map(str::to_owned)
        .collect();
    (seen, answers.matches("\nSeen: ").count())
}

#[test]
fn the_proxy_and_nginx_never_split_a_stream_differently() {
    let count = Arc::new(AtomicUsize::new(0));
    let echo = echo(count.clone());
    let nginx = Nginx::start(echo.address);
    let proxy = Launch::new()
        .flags(&format!("--origin http://{}", nginx.address))
        .start();
    let (mut streams, mut agreed) = (0, 0);
    fuzz::run(1500, |rng| {
        let mut stream: Vec<_> = (0..3)
            .flat_map(|number| {
                let method = fuzz::pick(rng, &["POST", "PUT", "GET"]);
                fuzz::message(rng, &format!("{method} /{number} HTTP/1.1\r\nHost: a"))
            })
            .collect();
        fuzz::mutate(rng, &mut stream, &fuzz::FRAMING_WORDS, 3);
        let (direct, _) = answered(nginx.address, &stream);
        let before = count.load(SeqCst);
        let (proxied, answers) = answered(proxy.launch.address, &stream);
        let context = format!(
            "{}\ndirectly {direct:?}\nthrough the proxy {proxied:?}",
            stream.escape_ascii()
        );
        assert!(
            direct.iter().zip(&proxied).all(|(a, b)| a == b),
            "{context}"
        );
        assert!(
            count.load(SeqCst) - before <= answers,
            "nginx found a request of its own in {context}"
        );
        (streams, agreed) = (streams + 1, agreed + direct.len().min(proxied.len()));
    });
    assert!(
        agreed > streams,
        "too few requests were taken to prove anything"
    );
}
