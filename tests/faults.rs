//! A seeded run of requests, purges, POSTs, kills, upgrades, clock steps and disk faults. No client may get a
//! wrong byte, or a version that it has been told is gone.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use libc::{SIGKILL, SIGTERM};

use crate::fuzz::{self, pick};
use crate::support::faults::{Successor, is_running, signal};
use crate::support::*;

const PAGES: usize = 60;
const SECTIONS: usize = 12;
const FILES: [&str; 6] = [
    "bodies",
    "catalogue",
    "catalogue-wal",
    "format",
    "history",
    "disk-history",
];

#[derive(Default)]
struct Page {
    /// What the origin has, and the oldest that may be served.
    version: AtomicU64,
    floor: AtomicU64,
}

type Site = Arc<[Page; PAGES]>;

fn path(page: usize) -> String {
    format!("/{}/{page}", page % SECTIONS)
}

fn body(page: usize, version: u64) -> Vec<u8> {
    let seed = version * PAGES as u64 + page as u64;
    pattern(seed, 0..Rng::with_seed(seed).usize(..60 * KIB))
}

fn origin(site: Site) -> Origin {
    Origin::start(move |request| {
        let page: usize = request.target.rsplit('/').next().unwrap().parse().unwrap();
        if request.method == "POST" {
            site[page].version.fetch_add(1, SeqCst);
            return Reply::new(204);
        }
        let version = site[page].version.load(SeqCst);
        let reply = Reply::fresh(body(page, version)).header("X-Version", version);
        let reply = reply.header("Cache-Tag", format!("t{}", page % SECTIONS));
        match page % 3 {
            0 => reply,
            1 => reply.etag(&version.to_string()).served_to(request),
            _ => reply.header("Vary", "Accept-Encoding"),
        }
    })
}

/// Checks the response, if the proxy lives to give one.
fn read(
    site: &Site,
    page: usize,
    send: impl FnOnce() -> std::io::Result<Response>,
) -> Option<Response> {
    let floor = site[page].floor.load(SeqCst);
    let response = send()
        .ok()
        .filter(|response| response.ending == Ending::Complete)?;
    let version: u64 = response
        .header("x-version")
        .expect("a page")
        .parse()
        .unwrap();
    response.assert(200, body(page, version));
    assert!(
        version >= floor,
        "page {page} went back from version {floor}: {response:?}"
    );
    Some(response)
}

struct Run {
    site: Site,
    /// The processes that upgrades have started since the last restart.
    successors: Vec<Successor>,
    proxy: Proxy,
    origin: Origin,
    /// It outlives upgrades, so that POSTs reach the old process.
    kept: Option<Wire>,
    hits_after_restarts: usize,
}

impl Run {
    fn step(&mut self, rng: &mut Rng) {
        let page = rng.usize(..PAGES);
        match rng.u8(..20) {
            0..4 => self.purge(rng, page),
            4..8 => self.post(page),
            8..12 => self.reload(page),
            12..15 => self.restart(rng, SIGKILL),
            15 => self.restart(rng, SIGTERM),
            16 | 17 => self.successors.push(self.proxy.upgrade()),
            18 => self.proxy.set_clock(rng.i64(-1500..1500)),
            _ if rng.bool() => self
                .proxy
                .limit_file_size(pick(rng, &[0, 4096, 100_000, 1_000_000])),
            _ => self.damage(rng),
        }
    }

    fn change(&self, page: usize) -> u64 {
        self.site[page].version.fetch_add(1, SeqCst) + 1
    }

    fn purge(&self, rng: &mut Rng, page: usize) {
        let section = page % SECTIONS;
        let (query, step) = match rng.u8(..4) {
            0 => (format!("url={HOST}{}", path(page)), PAGES),
            1 => (format!("url={}", path(page)), PAGES),
            2 => (format!("prefix={HOST}/{section}/"), SECTIONS),
            _ => (format!("tag=t{section}"), SECTIONS),
        };
        let changed: Vec<_> = (page..PAGES)
            .step_by(step)
            .map(|page| (page, self.change(page)))
            .collect();
        let call = self
            .proxy
            .admin("POST", &format!("/purge?{query}&soft={}", rng.u8(..2)));
        let response = call.send();
        assert!(matches!(response.status, 200 | 503), "{response:?}");
        for (page, version) in changed.into_iter().filter(|_| response.status == 200) {
            self.site[page].floor.store(version, SeqCst);
        }
    }

    fn post(&mut self, page: usize) {
        let mut wire = self.kept.take().unwrap_or_else(|| self.proxy.connect());
        let Ok(response) = self
            .proxy
            .request("POST", &path(page))
            .body("")
            .send_on(&mut wire)
        else {
            return;
        };
        assert!(
            response.status == 204 && !response.cache_status().contains("unconfirmed"),
            "{response:?}"
        );
        self.site[page]
            .floor
            .store(self.site[page].version.load(SeqCst), SeqCst);
        self.kept = (response.header("connection") != Some("close")).then_some(wire);
    }

    fn reload(&self, page: usize) {
        let version = self.change(page);
        self.proxy
            .get_with(&path(page), "Cache-Control", "no-cache")
            .assert(200, body(page, version));
        self.site[page].floor.store(version, SeqCst);
    }

    fn restart(&mut self, rng: &mut Rng, how: libc::c_int) {
        self.kept = None;
        let pid = self.proxy.pid();
        signal(pid, how);
        eventually("the proxy ends", || !is_running(pid));
        self.successors.clear();
        self.proxy.child.kill().ok();
        self.proxy.wait_for_exit();
        if rng.u8(..8) == 0 {
            self.damage(rng);
        }
        fs::write(
            self.proxy.path("rlcache.toml"),
            config(&self.origin, rng.usize(1..4)),
        )
        .unwrap();
        self.proxy.start_again();
        for page in 0..PAGES {
            let response = read(&self.site, page, || {
                self.proxy.request("GET", &path(page)).try_send()
            });
            self.hits_after_restarts += usize::from(response.unwrap().is_hit());
        }
    }

    fn damage(&self, rng: &mut Rng) {
        let path = self.proxy.path("disk").join(pick(rng, &FILES));
        let Ok(file) = File::options().write(true).open(&path) else {
            return;
        };
        let offset = rng.u64(..=file.metadata().unwrap().len());
        match rng.u8(..4) {
            0 => file.set_len(offset).unwrap(),
            1 => drop(fs::remove_file(path)),
            _ => file
                .write_all_at(&pattern(offset, 0..pick(rng, &[1, 512, 8192])), offset)
                .unwrap(),
        }
    }
}

fn config(origin: &Origin, mebibytes: usize) -> String {
    format!(
        "origin = \"{}\"\ncache_size = \"256KiB\"\nthreads = 2\ndisk_dir = \"disk\"\ndisk_size = \"{mebibytes}MiB\"",
        origin.url()
    )
}

/// Ends the readers, also when the run fails.
struct Ended<'a>(&'a AtomicBool);

impl Drop for Ended<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn no_fault_brings_a_wrong_byte_or_an_old_version() {
    let site: Site = Arc::new(std::array::from_fn(|_| Page::default()));
    let origin = origin(site.clone());
    let proxy = Launch::new()
        .with_own_clock()
        .config(&config(&origin, 3))
        .start();
    let (address, has_ended) = (proxy.launch.address, AtomicBool::new(false));
    let mut run = Run {
        site: site.clone(),
        successors: Vec::new(),
        proxy,
        origin,
        kept: None,
        hits_after_restarts: 0,
    };
    std::thread::scope(|scope| {
        for seed in 0..2 {
            let (site, has_ended, mut rng) = (&site, &has_ended, Rng::with_seed(seed));
            scope.spawn(move || {
                while !has_ended.load(SeqCst) {
                    std::thread::sleep(std::time::Duration::from_millis(2));
                    let Ok(mut wire) = Wire::connect(address) else {
                        continue;
                    };
                    for page in (0..20).map(|_| rng.usize(..PAGES)) {
                        read(site, page, || {
                            Call::new(address, "GET", &path(page)).send_on(&mut wire)
                        });
                    }
                }
            });
        }
        let _ended = Ended(&has_ended);
        fuzz::run(100, |rng| (0..3).for_each(|_| run.step(rng)));
    });
    println!("{} hits after restarts", run.hits_after_restarts);
    assert!(
        run.hits_after_restarts >= PAGES,
        "the disk has hardly been tried"
    );
}
