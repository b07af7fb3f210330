//! Seeded gets, ranges, purges, disconnects, origin faults and model reloads, all at once. Every
//! body is checked against the version that it claims to be.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use crate::support::*;

const OBJECTS: u64 = 24;
const CLIENTS: u64 = 8;
const STEPS: usize = 600;
/// Small enough that objects are sliced, rejected and evicted all the time.
const CONFIG: &str = "cache_size = \"1MiB\"\nmodels = [\"model.onnx\"]\n";
const SLICES: &str = "[cache]\nslice_size = \"32KiB\"\nslice_above = \"128KiB\"\n";

/// The versions of one object. Version numbers step by `OBJECTS`, so no two objects share one.
#[derive(Default)]
struct Versions {
    current: AtomicU64,
    /// Older versions were purged, and may never be served.
    hard_floor: AtomicU64,
    /// Older versions were purged softly, and may be served only as stale.
    soft_floor: AtomicU64,
}

fn size_of(version: u64) -> usize {
    Rng::with_seed(version).usize(..[10, 5 * KIB, 100 * KIB, 300 * KIB][version as usize % 4])
}

fn faulty_origin(seed: u64, objects: Arc<Vec<Versions>>) -> Origin {
    Origin::start(move |request| {
        let object: usize = request.target.trim_matches('/').parse().unwrap();
        let version = objects[object].current.load(SeqCst);
        let whole =
            Reply::patterned(version, size_of(version)).header("Cache-Tag", format!("t{object}"));
        let mut rng = Rng::with_seed(seed << 32 | request.index as u64);
        match rng.u8(..50) {
            0 => Reply::new(503),
            1 => Reply::raw(""),
            2 => whole.served_to(request).cut_at(rng.usize(..20 * KIB)),
            3 => whole.chunked().cut_at(rng.usize(..20 * KIB)),
            4 => whole,
            5..10 => whole.chunked().served_to(request),
            10..20 => whole.header("Age", 4000).served_to(request),
            _ => whole.served_to(request),
        }
    })
}

#[derive(Default)]
struct Tally {
    checked: AtomicU64,
    complete: AtomicU64,
    hits: AtomicU64,
}

struct Stress<'a> {
    proxy: &'a Proxy,
    objects: &'a [Versions],
    tally: &'a Tally,
    rng: Rng,
}

impl Stress<'_> {
    fn step(&mut self) {
        let object = self.rng.u64(..OBJECTS);
        match self.rng.u8(..100) {
            0..50 => self.check(object, None),
            50..78 => {
                let first = self
                    .rng
                    .usize(..[5, 4 * KIB, 80 * KIB, 250 * KIB][object as usize % 4]);
                let last = first + self.rng.usize(..100 * KIB);
                self.check(object, Some((first, last)));
            }
            78..90 => {
                let mut leaving = self.proxy.open(&format!("/{object}/"));
                if self.rng.bool() {
                    let _ = leaving.try_read_to(1);
                }
            }
            90..93 => _ = self.change(object),
            93..99 => self.purge(object),
            _ => self
                .proxy
                .publish_model(&constant_model(self.rng.f32() * 10.0 - 2.0)),
        }
    }

    fn change(&self, object: u64) -> u64 {
        self.objects[object as usize]
            .current
            .fetch_add(OBJECTS, SeqCst)
            + OBJECTS
    }

    fn purge(&mut self, object: u64) {
        let (versions, version) = (&self.objects[object as usize], self.change(object));
        let (soft, floor) = if self.rng.bool() {
            ("&soft=1", &versions.soft_floor)
        } else {
            ("", &versions.hard_floor)
        };
        let url = format!("http://{HOST}/{object}/");
        let targets = [
            format!("url={url}"),
            format!("prefix={url}"),
            format!("tag=t{object}"),
        ];
        self.proxy
            .purge(&format!("{}{soft}", targets[self.rng.usize(..3)]));
        floor.fetch_max(version, SeqCst);
    }

    fn check(&self, object: u64, range: Option<(usize, usize)>) {
        let versions = &self.objects[object as usize];
        let (hard_floor, soft_floor) = (
            versions.hard_floor.load(SeqCst),
            versions.soft_floor.load(SeqCst),
        );
        let response = match range {
            Some((first, last)) => self
                .proxy
                .get_range(&format!("/{object}/"), &format!("{first}-{last}")),
            None => self.proxy.get(&format!("/{object}/")),
        };
        self.tally.checked.fetch_add(1, SeqCst);
        if matches!(response.status, 502 | 503) || response.status == 416 && range.is_some() {
            return;
        }

        let version = response
            .version()
            .unwrap_or_else(|| panic!("no version: {response:?}"));
        assert_eq!(version % OBJECTS, object, "another object: {response:?}");
        assert!(
            version >= hard_floor,
            "purged below v{hard_floor}: {response:?}"
        );
        let served_stale = response.cache_status().contains("fwd=stale");
        assert!(
            version >= soft_floor || served_stale,
            "softly purged below v{soft_floor}: {response:?}"
        );

        let total = size_of(version);
        let expected = match (response.status, range) {
            (200, _) => 0..total,
            (206, Some((first, last))) => first..total.min(last + 1),
            _ => panic!("unexpected status: {response:?}"),
        };
        if response.ending == Ending::Cut {
            assert!(
                pattern(version, expected).starts_with(&response.body),
                "wrong bytes: {response:?}"
            );
            return;
        }
        match response.status {
            200 => response.assert(200, pattern(version, expected)),
            // A range of a chunked body may be answered before its length is known.
            _ if response
                .header("content-range")
                .is_some_and(|label| label.ends_with('*')) =>
            {
                response.assert(206, pattern(version, expected))
            }
            _ => response.assert_range(version, expected, total),
        };
        self.tally.complete.fetch_add(1, SeqCst);
        self.tally.hits.fetch_add(response.is_hit().into(), SeqCst);
    }
}

/// `STRESS_SEED` picks another sequence.
fn stress(more_config: &str) {
    let seed = std::env::var("STRESS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let first_version = |object: u64| Versions {
        current: object.into(),
        ..Versions::default()
    };
    let objects = Arc::new((0..OBJECTS).map(first_version).collect::<Vec<_>>());
    let origin = faulty_origin(seed, objects.clone());
    let proxy = Proxy::with_config(&origin, &format!("{CONFIG}{more_config}{SLICES}"));
    let tally = Tally::default();
    thread::scope(|scope| {
        for client in 0..CLIENTS {
            let rng = Rng::with_seed(seed * CLIENTS + client);
            let mut stress = Stress {
                proxy: &proxy,
                objects: &objects,
                tally: &tally,
                rng,
            };
            scope.spawn(move || {
                eventually("models are reloaded under load", || {
                    (0..STEPS).for_each(|_| stress.step());
                    stress.proxy.metric(MODELS_LOADED) >= 2.0
                });
            });
        }
    });
    let [checked, complete, hits] =
        [tally.checked, tally.complete, tally.hits].map(AtomicU64::into_inner);
    println!("{checked} responses checked, {complete} complete, {hits} hits");
    assert!(
        complete > checked * 2 / 3 && hits > checked / 5,
        "too few to prove anything"
    );
}

#[test]
fn no_body_is_wrong_and_none_hangs() {
    stress("");
}

#[test]
fn no_body_is_wrong_and_none_hangs_with_a_disk() {
    stress("disk_dir = \"disk\"\ndisk_size = \"64MiB\"\n");
}
