//! The one place that reads the time of day, and the order of events that must not depend on it.

use std::sync::atomic::{AtomicU64, Ordering};

use rlcache_core::policy::Time;

#[inline]
pub fn now() -> Time {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a live `timespec`. `SystemTime` would do the same, at three times the cost.
    unsafe { libc::clock_gettime(libc::CLOCK_REALTIME, &mut time) };
    Time(time.tv_sec.max(0) as u64 * 1_000_000 + time.tv_nsec as u64 / 1000)
}

/// Orders fills and purges. Unlike the time of day, it never steps back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(pub u64);

impl Sequence {
    /// Lower numbers are for what an earlier process left on disk.
    const FIRST: u64 = 1 << 62;

    pub fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(Sequence::FIRST);
        Self(NEXT.fetch_add(1, Ordering::SeqCst))
    }

    /// Before all of this process's, and in the order of `id` among themselves.
    pub fn inherited(id: u64) -> Self {
        Self(id.min(Self::FIRST - 1))
    }
}

/// A time, and its place among fills and purges.
pub fn moment() -> (Time, Sequence) {
    (now(), Sequence::next())
}
