//! One address that requests can be sent to, and whether it is thought to be up.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pingora::upstreams::peer::{HttpPeer, Peer};
use rustc_hash::FxBuildHasher;

use crate::http::head::ServerId;

/// How long an address is passed over after it could not be reached.
pub const REST: Duration = Duration::from_secs(2);

pub fn server_id(peer: &HttpPeer) -> ServerId {
    ServerId(FxBuildHasher.hash_one(peer.address()))
}

pub struct Endpoint {
    pub id: ServerId,
    pub peer: Arc<HttpPeer>,
    created: Instant,
    /// Milliseconds after `created`, or zero if it is not resting.
    resting_until: AtomicU64,
    passes_checks: AtomicBool,
    /// Whether it has failed since it last answered.
    has_failed: AtomicBool,
}

impl Endpoint {
    pub fn new(peer: HttpPeer) -> Self {
        Self {
            id: server_id(&peer),
            peer: Arc::new(peer),
            created: Instant::now(),
            resting_until: AtomicU64::new(0),
            passes_checks: AtomicBool::new(true),
            has_failed: AtomicBool::new(false),
        }
    }

    pub fn is(&self, peer: &HttpPeer) -> bool {
        self.id == server_id(peer)
    }

    pub fn is_up(&self) -> bool {
        let until = self.resting_until.load(Relaxed);
        self.passes_checks.load(Relaxed)
            && (until == 0 || self.created.elapsed() >= Duration::from_millis(until))
    }

    /// What operators are told. A rest ends by itself, but only an answer shows that it is back.
    pub fn is_known_up(&self) -> bool {
        self.passes_checks.load(Relaxed) && !self.has_failed.load(Relaxed)
    }

    pub fn passes_checks(&self) -> bool {
        self.passes_checks.load(Relaxed)
    }

    pub fn answered(&self) {
        if self.has_failed.load(Relaxed) {
            self.has_failed.store(false, Relaxed);
        }
    }

    /// Begins a rest unless one is under way, and logs `cause` if so. That bounds the logging.
    pub fn rest(&self, time: Duration, cause: fmt::Arguments) {
        self.has_failed.store(true, Relaxed);
        let now = self.created.elapsed().as_millis() as u64;
        let next = |until| (now >= until).then_some(now + time.as_millis() as u64);
        if self
            .resting_until
            .fetch_update(Relaxed, Relaxed, next)
            .is_ok()
        {
            log::warn!("{cause}");
        }
    }

    /// Takes over what is left of a rest, for a reload.
    pub(super) fn inherit_failure(&self, old: &Self) {
        let now = old.created.elapsed().as_millis() as u64;
        let left = old.resting_until.load(Relaxed).saturating_sub(now);
        self.resting_until.store(left, Relaxed);
        self.has_failed.store(old.has_failed.load(Relaxed), Relaxed);
    }

    /// Records a health check, and returns the result of the one before.
    pub(super) fn record_check(&self, passed: bool) -> bool {
        if passed {
            self.answered();
        }
        self.passes_checks.swap(passed, Relaxed)
    }
}
