//! Starts prefetches in order, when the origin is well and the budget and clients leave room.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::catalogue::Listing;
use super::metrics::{METRICS, Skip};
use crate::http::Url;
use crate::proxy::Proxy;

const QUEUE_LENGTH: usize = 256;
/// A prediction that has waited this long is dropped.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(2);
/// After this many prefetches in a row bring nothing to store, their origin is left alone for a while.
const MAX_FAILURES: u32 = 3;
const REST: Duration = Duration::from_secs(30);
/// A prefetch may bring twice the object's last size and this much more, since objects do grow.
const GROWTH: u64 = 64 << 10;

pub struct Queue(mpsc::Sender<(Arc<Listing>, Instant)>);

impl Queue {
    pub fn push(&self, listing: &Arc<Listing>) {
        if listing.mark_queued() && self.0.try_send((listing.clone(), Instant::now())).is_err() {
            listing.release();
            METRICS.skip(Skip::Budget);
        }
    }
}

pub fn start(proxy: Arc<Proxy>) -> Queue {
    let (sender, mut receiver) = mpsc::channel::<(Arc<Listing>, Instant)>(QUEUE_LENGTH);
    proxy.chores.clone().spawn(async move {
        let mut runner = Runner {
            proxy,
            allowance: Allowance::new(Instant::now()),
            running: JoinSet::new(),
            failures: FxHashMap::default(),
        };
        while let Some((listing, asked)) = receiver.recv().await {
            if let Err(reason) = runner.start(&listing, asked + PATIENCE).await {
                listing.release();
                METRICS.skip(reason);
            }
        }
    });
    Queue(sender)
}

struct Runner {
    proxy: Arc<Proxy>,
    allowance: Allowance,
    /// One that was not sent says nothing of its origin, and ends with `None`.
    running: JoinSet<Option<Ended>>,
    /// For each origin, its failures in a row and the time of the last.
    failures: FxHashMap<String, (u32, Instant)>,
}

struct Ended {
    origin: String,
    is_storable: bool,
    /// The bytes that it brought beyond those that it paid for.
    excess: u64,
    time: Instant,
}

impl Runner {
    async fn start(&mut self, listing: &Arc<Listing>, deadline: Instant) -> Result<(), Skip> {
        // It is a hit already.
        if self.proxy.store.is_on_disk(listing.key) {
            listing.release();
            return Ok(());
        }
        let config = self.proxy.config();
        let limits = &config.prefetch_limits;
        let (url, _) = Url::parse(&listing.cache_key.text).ok_or(Skip::Unknown)?;
        let origin = self
            .proxy
            .site()
            .rules
            .for_url(&url)
            .last()
            .ok_or(Skip::Unknown)?
            .origin
            .clone();
        self.allowance = loop {
            self.collect(limits.bytes_per_second);
            if !self.is_healthy(&origin) {
                return Err(Skip::Unhealthy);
            }
            // Clients' fills count against the concurrency too, so they crowd prefetches out.
            let fills = self
                .running
                .len()
                .max(crate::metrics::METRICS.fills.get() as usize);
            let now = Instant::now();
            let room = match fills < limits.concurrency {
                true => self
                    .allowance
                    .after(listing.size, limits.bytes_per_second, now)
                    .ok_or(Skip::Budget),
                false => Err(Skip::Busy),
            };
            // The request that it was meant to forestall has come, and been answered.
            let is_overtaken = listing.is_superseded();
            match room {
                Ok(_) if is_overtaken => return Ok(()),
                Ok(left) => break left,
                Err(obstacle) if is_overtaken || now >= deadline => return Err(obstacle),
                Err(_) => tokio::time::sleep(POLL).await,
            }
        };
        let (proxy, listing) = (self.proxy.clone(), listing.clone());
        self.running.spawn(async move {
            let most = listing.size.saturating_mul(2).saturating_add(GROWTH);
            let prefetch = proxy.prefetch(listing.cache_key.clone(), listing.codings, most);
            let Some(prefetched) = prefetch.await else {
                listing.release();
                return None;
            };
            Some(Ended {
                origin,
                is_storable: prefetched.is_storable,
                excess: prefetched.bytes.saturating_sub(listing.size),
                time: Instant::now(),
            })
        });
        // Lets the fill begin, so that it is counted before the next one is considered.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Takes account of the prefetches that have ended.
    fn collect(&mut self, bytes_per_second: u64) {
        while let Some(ended) = self.running.try_join_next() {
            let Ok(Some(ended)) = ended else { continue };
            let charged = self
                .allowance
                .charged(ended.excess, bytes_per_second, ended.time);
            self.allowance = charged.unwrap_or(self.allowance);
            if ended.is_storable {
                self.failures.remove(&ended.origin);
            } else {
                let failures = self.failures.entry(ended.origin).or_insert((0, ended.time));
                *failures = (failures.0.saturating_add(1), ended.time);
            }
        }
    }

    fn is_healthy(&self, origin: &str) -> bool {
        let failures = self.failures.get(origin);
        let is_resting =
            failures.is_some_and(|(count, last)| *count >= MAX_FAILURES && last.elapsed() < REST);
        !is_resting
            && self
                .proxy
                .site()
                .origins
                .pool(origin)
                .is_some_and(|pool| pool.healthy())
    }
}

/// A budget of bytes a second. It saves up for one second at most, and an object larger than the
/// savings is paid for afterwards.
#[derive(Clone, Copy)]
struct Allowance {
    /// When all that was spent will have been earned.
    earned: Instant,
}

impl Allowance {
    const SAVINGS: Duration = Duration::from_secs(1);

    fn new(now: Instant) -> Self {
        Self { earned: now }
    }

    /// What is left once `bytes` are spent. `None` if it is used up.
    fn after(self, bytes: u64, bytes_per_second: u64, now: Instant) -> Option<Self> {
        self.charged(bytes, bytes_per_second, now)
            .filter(|_| self.earned < now + Self::SAVINGS)
    }

    /// The same for bytes that have come already. `None` if they could never be earned.
    fn charged(self, bytes: u64, bytes_per_second: u64, now: Instant) -> Option<Self> {
        let price = Duration::try_from_secs_f64(bytes as f64 / bytes_per_second as f64).ok()?;
        let earned = self.earned.max(now).checked_add(price)?;
        Some(Self { earned })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spending_averages_the_rate_however_long_it_was_idle() {
        let start = Instant::now();
        let mut allowance = Allowance::new(start);
        let times = (100_000..110_000).map(|millis| start + Duration::from_millis(millis));
        let spent =
            times.filter_map(|now| allowance.after(500, 1000, now).map(|left| allowance = left));
        assert_eq!(spent.count(), 22);
    }

    #[test]
    fn a_rate_of_zero_allows_nothing() {
        let now = Instant::now();
        assert!(Allowance::new(now).after(1, 0, now).is_none());
    }
}
