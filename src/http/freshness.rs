//! A stored response's age and lifetime (RFC 9111 §4.2), and its stale windows (RFC 5861).

use std::time::Duration;

use rlcache_core::policy::Time;

/// In the unit of [`Time`].
pub const SECOND: i64 = 1_000_000;

/// What a response permits once it is stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Staleness {
    Allowed,
    /// Only within the windows that the response itself grants, as under `s-maxage`.
    OnlyGranted,
    /// `must-revalidate` or `proxy-revalidate`.
    #[default]
    Forbidden,
}

/// The default is never fresh and never served stale.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Freshness {
    /// When its age was zero, in microseconds since the epoch.
    pub born: i64,
    pub lifetime: u32,
    pub stale_while_revalidate: u32,
    pub stale_if_error: Option<u32>,
    pub staleness: Staleness,
    pub immutable: bool,
    /// The origin means it for requests with `Authorization` too.
    pub public: bool,
    /// It has been made stale, and a clock that is set back does not undo that.
    pub is_expired: bool,
}

impl Freshness {
    /// In whole seconds.
    #[inline]
    pub fn age(&self, now: Time) -> u64 {
        ((now.0 as i64 - self.born) / SECOND).max(0) as u64
    }

    /// The seconds of freshness left: negative once it is stale.
    #[inline]
    pub fn ttl(&self, now: Time) -> i64 {
        let ttl = i64::from(self.lifetime) - self.age(now) as i64;
        if self.is_expired { ttl.min(0) } else { ttl }
    }

    /// The same response with no freshness left after `when`, as a soft purge leaves it.
    pub fn expired(mut self, when: Time) -> Self {
        self.lifetime = self.age(when).min(self.lifetime.into()) as u32;
        self.is_expired = true;
        self
    }

    /// How long from `now` it is worth keeping, if stale objects are kept at least `keep_stale`.
    pub fn useful_for(&self, keep_stale: Duration, now: Time) -> Duration {
        let granted = self
            .stale_while_revalidate
            .max(self.stale_if_error.unwrap_or(0));
        let window = keep_stale
            .as_secs()
            .min(u32::MAX.into())
            .max(granted.into());
        Duration::from_secs((self.ttl(now) + window as i64).max(0) as u64)
    }
}
