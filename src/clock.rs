//! The one place that reads the time of day.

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

/// The time, but later than every stamp before it, so that fills and purges keep their order even
/// if the clock is set back.
pub fn stamp() -> Time {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let now = now().0;
    let next = |last: u64| now.max(last + 1);
    let (Ok(last) | Err(last)) =
        LAST.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |last| Some(next(last)));
    Time(next(last))
}
