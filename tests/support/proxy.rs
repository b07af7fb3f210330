//! Starts the real binary in a folder of its own, and reads its metrics and logs.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{
    Authority, Bridge, Call, HOST, Origin, Protocol, Response, Stream, Wire, eventually,
    free_address,
};

const BINARY: &str = env!("CARGO_BIN_EXE_rlcache");

pub fn rlcache() -> Command {
    Command::new(BINARY)
}

pub fn trainer() -> Command {
    let path = Path::new(BINARY).with_file_name("rlcache-train");
    assert!(
        path.exists(),
        "{} is missing; run the tests with --workspace",
        path.display()
    );
    Command::new(path)
}

/// How to start a proxy. It runs in a new temporary folder, so relative paths are private to it.
pub struct Launch {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    /// Whether `address` is given as a flag, which overrides the file.
    has_listen_flag: bool,
    args: Vec<String>,
    env: Vec<(&'static str, OsString)>,
    folder: TempDir,
    /// What requests go through, when the tests are run with HTTP/2 or HTTP/3 clients.
    bridge: Option<Bridge>,
}

impl Launch {
    pub fn new() -> Self {
        let folder = TempDir::new().expect("making a temporary folder");
        Self {
            address: free_address(),
            admin_address: free_address(),
            has_listen_flag: true,
            args: Vec::new(),
            env: Vec::new(),
            folder,
            bridge: None,
        }
    }

    pub fn origin(self, origin: &Origin) -> Self {
        self.args(["--origin", &origin.url()])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl ToString>) -> Self {
        self.args
            .extend(args.into_iter().map(|arg| arg.to_string()));
        self
    }

    pub fn env(mut self, name: &'static str, value: impl Into<OsString>) -> Self {
        self.env.push((name, value.into()));
        self
    }

    /// Flags separated by spaces.
    pub fn flags(self, flags: &str) -> Self {
        self.args(flags.split_whitespace())
    }

    /// Writes `rlcache.toml` and passes it as `--config`.
    pub fn config(self, toml: &str) -> Self {
        self.file("rlcache.toml", toml)
            .flags("--config rlcache.toml")
    }

    /// The same for a file whose `listen` has this launch's address.
    pub fn listening_by_config(self, toml: &str) -> Self {
        Self {
            has_listen_flag: false,
            ..self
        }
        .config(toml)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(name), content).expect("writing a file for the proxy");
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The command that `start` runs. Its output is appended to the log.
    pub fn command(&self) -> Command {
        let log = || {
            File::options()
                .create(true)
                .append(true)
                .open(self.path("stderr.log"))
                .unwrap()
        };
        let mut command = rlcache();
        if self.has_listen_flag {
            command.args(["--listen", &self.address.to_string()]);
        }
        command.args(["--admin", &self.admin_address.to_string()]);
        command
            .args(&self.args)
            .envs(self.env.clone())
            .current_dir(self.folder.path())
            .env("ORT_DISABLE_TELEMETRY", "1");
        command.stdin(Stdio::null()).stdout(log()).stderr(log());
        command
    }

    /// Starts the proxy and waits until it listens.
    #[track_caller]
    pub fn start(self) -> Proxy {
        let mut proxy = self.spawn();
        proxy.wait_until_listening();
        proxy
    }

    /// Expects the proxy to refuse to start, and returns what it said.
    #[track_caller]
    pub fn refused(self) -> String {
        let mut proxy = self.spawn();
        let status = proxy.wait_for_exit();
        assert!(
            status.code().is_some_and(|code| code != 0 && code != 101),
            "it ended with {status}"
        );
        proxy.log()
    }

    fn spawn(self) -> Proxy {
        let launch = self.with_chosen_protocols();
        Proxy {
            child: launch.command().spawn().expect("starting rlcache"),
            launch,
        }
    }

    /// Adds what the protocols of this run need to the test's own configuration.
    fn with_chosen_protocols(mut self) -> Self {
        let mut added = String::new();
        if Protocol::of_origins() == Protocol::Http2 {
            added += "origins.default.http2 = true\n";
        }
        if let protocol @ (Protocol::Http2 | Protocol::Http3) = Protocol::of_clients() {
            let (authority, address) = (Authority::new(), free_address());
            authority.0.write(&self.path("ca"));
            authority.issue(HOST).write(&self.path("site"));
            added += &format!(
                "tls = {{ listen = '{address}', http3 = true, certificates = [{{ cert = 'site.pem', key = 'site.key' }}] }}\n"
            );
            self.bridge = Some(Bridge::to_proxy(protocol, address, &self.path("ca.pem")));
        }
        match fs::read_to_string(self.path("rlcache.toml")) {
            _ if added.is_empty() => self,
            Ok(own) => self.file("rlcache.toml", added + &own),
            Err(_) => self.config(&added),
        }
    }
}

/// A running proxy. Dropping it kills the process, and shows its log if the test failed.
pub struct Proxy {
    pub launch: Launch,
    pub child: Child,
}

impl Proxy {
    /// The default configuration.
    #[track_caller]
    pub fn start(origin: &Origin) -> Self {
        Self::with_flags(origin, "")
    }

    #[track_caller]
    pub fn with_flags(origin: &Origin, flags: &str) -> Self {
        Launch::new().origin(origin).flags(flags).start()
    }

    #[track_caller]
    pub fn with_config(origin: &Origin, toml: &str) -> Self {
        Launch::new()
            .config(&format!("origin = \"{}\"\n{toml}", origin.url()))
            .start()
    }

    /// With one route, given by its keys.
    #[track_caller]
    pub fn with_route(origin: &Origin, route: &str) -> Self {
        Self::with_config(origin, &format!("[[routes]]\n{route}"))
    }

    /// With these servers, and further keys of `[origins.default]`.
    #[track_caller]
    pub fn with_pool(servers: &[String], settings: &str) -> Self {
        Launch::new()
            .config(&format!(
                "[origins.default]\nservers = {servers:?}\n{settings}"
            ))
            .start()
    }

    fn entrance(&self) -> SocketAddr {
        self.launch
            .bridge
            .as_ref()
            .map_or(self.launch.address, |bridge| bridge.address)
    }

    pub fn request(&self, method: &str, target: &str) -> Call {
        Call::new(self.entrance(), method, target)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.request("GET", target).send()
    }

    /// A GET with one more field.
    #[track_caller]
    pub fn get_with(&self, target: &str, name: &str, value: impl ToString) -> Response {
        self.request("GET", target).header(name, value).send()
    }

    /// A GET with more fields, written as `Name: value`, one a line.
    #[track_caller]
    pub fn get_as(&self, target: &str, lines: &str) -> Response {
        self.request("GET", target).lines(lines).send()
    }

    /// A GET for ranges such as `0-9, -5`.
    #[track_caller]
    pub fn get_range(&self, target: &str, ranges: &str) -> Response {
        self.get_with(target, "Range", format!("bytes={ranges}"))
    }

    /// Sends a GET and reads nothing yet.
    #[track_caller]
    pub fn open(&self, target: &str) -> Stream {
        self.request("GET", target).open()
    }

    pub fn connect(&self) -> Wire {
        Wire::connect(self.entrance()).expect("connecting to the proxy")
    }

    /// Sends these very bytes. The proxy may answer and close before it has read them all.
    #[track_caller]
    pub fn send_raw(&self, bytes: impl AsRef<[u8]>) -> Response {
        let mut wire = self.connect();
        let _ = wire.send(bytes);
        Stream::new(wire, "GET").finish()
    }

    pub fn admin(&self, method: &str, target: &str) -> Call {
        Call::new(self.launch.admin_address, method, target)
            .header("Host", self.launch.admin_address)
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.admin("GET", "/status").send().json()
    }

    /// Waits until the policy thread has dealt with all that it has been offered.
    pub fn settle(&self) {
        self.status();
    }

    #[track_caller]
    pub fn wait_for_disk(&self) {
        eventually("the disk tier is open", || {
            self.status()["disk"]["open"] == true
        });
    }

    /// Purges by a query such as `tag=news&soft=1`, and expects success.
    #[track_caller]
    pub fn purge(&self, query: &str) -> Response {
        let response = self
            .admin("POST", &format!("/purge?{query}"))
            .body("")
            .send();
        assert_eq!(response.status, 200, "{response:?}");
        response
    }

    /// Purges a path of the default host.
    #[track_caller]
    pub fn purge_path(&self, path: &str) -> Response {
        let url = format!("http://{HOST}{path}");
        self.purge(
            &form_urlencoded::Serializer::new(String::new())
                .append_pair("url", &url)
                .finish(),
        )
    }

    #[track_caller]
    pub fn metrics(&self) -> String {
        self.admin("GET", "/metrics").send().text()
    }

    /// The sum of the series that match `name` or `name{label="value"}`.
    #[track_caller]
    pub fn metric(&self, selector: &str) -> f64 {
        let (name, label) = selector.split_once('{').unwrap_or((selector, ""));
        let label = label.trim_end_matches('}');
        let text = self.metrics();
        let samples = text
            .lines()
            .filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        samples
            .filter(|(labels, _)| {
                (labels.is_empty() || labels.starts_with('{')) && labels.contains(label)
            })
            .map(|(_, value)| value.parse::<f64>().expect("a metric's value"))
            .sum()
    }

    #[track_caller]
    pub fn wait_for_metric(&self, selector: &str, least: usize) {
        eventually(&format!("{selector} reaches {least}"), || {
            self.metric(selector) >= least as f64
        });
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.launch.path(name)
    }

    /// What the process has printed, across restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("stderr.log")).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || {
            self.log().contains(text)
        });
    }

    /// The entries of `--access-log access.log`, once it has at least `count`.
    #[track_caller]
    pub fn access_log(&self, count: usize) -> Vec<Value> {
        let mut text = String::new();
        eventually(&format!("the access log has {count} lines"), || {
            text = fs::read_to_string(self.path("access.log")).unwrap_or_default();
            text.ends_with('\n') && text.lines().count() >= count
        });
        text.lines()
            .map(|line| serde_json::from_str(line).expect(line))
            .collect()
    }

    pub fn signal(&self, signal: libc::c_int) {
        let pid = self.child.id() as libc::pid_t;
        // SAFETY: `kill` touches no memory.
        assert_eq!(unsafe { libc::kill(pid, signal) }, 0);
        if signal == libc::SIGSTOP {
            eventually("it has stopped", || super::faults::is_stopped(pid));
        }
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually("the proxy exits", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    /// Ends the process with a signal, and starts another with the same flags and folder.
    #[track_caller]
    pub fn restart(&mut self, signal: libc::c_int) {
        self.signal(signal);
        self.wait_for_exit();
        self.start_again();
    }

    #[track_caller]
    pub fn start_again(&mut self) {
        self.child = self.launch.command().spawn().expect("starting rlcache");
        self.wait_until_listening();
    }

    #[track_caller]
    fn wait_until_listening(&mut self) {
        eventually("the proxy listens", || {
            assert_eq!(
                self.child.try_wait().unwrap(),
                None,
                "the proxy ended as it started"
            );
            [self.launch.address, self.launch.admin_address]
                .iter()
                .all(|address| TcpStream::connect(address).is_ok())
        });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- end of the proxy's log ---\n{}",
                lines[lines.len().saturating_sub(20)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
        }
    }
}
