//! The flow, which carries out what `http` and `rules` decide. [`flow`] is the path of one request, and
//! the place to start reading.

mod access_log;
mod answer;
mod connection;
mod deliver;
mod errors;
mod explain;
mod fill;
mod flow;
mod follow;
mod forward;
mod pass;
mod precedents;
mod prefetch;
mod purge;
mod rate_limits;
mod refusals;
mod resume;
mod session;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use anyhow::{Context as _, Result};
use arc_swap::ArcSwap;
use futures::future::BoxFuture;
use serde_json::Value;
use tokio::runtime::{Builder, Handle};

use crate::config::Config;
use crate::http::purging::Purge;
use crate::http::{CacheKey, Url};
use crate::metrics::METRICS;
use crate::per_thread::PerThread;
use crate::rules::Rules;
use crate::store::Store;
use crate::store::receipt::Receipt;
use crate::upstream::{Origins, Ring, Upkeep};
use access_log::AccessLog;
pub use connection::Connection;
pub use explain::Question;
use fill::CacheLocks;
use precedents::Precedents;
pub use purge::Purged;
use rate_limits::RateLimits;
use refusals::Refusals;

/// All that a reload replaces. A request keeps the one that it began with.
pub struct Site {
    pub rules: Rules,
    pub origins: Origins,
    ring: Option<Ring>,
}

impl Site {
    fn new(config: Config, before: Option<&Self>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            origins: Origins::new(&config, before.map(|site| &site.origins))?,
            ring: Ring::new(&config),
            rules: Rules::new(config),
        }))
    }
}

/// The other nodes, as far as they share purges.
pub trait Cluster: Send + Sync {
    /// Tells them of a URL that an unsafe request has invalidated, and does not wait.
    fn tell(&self, purge: Purge);

    /// Ends once each that is serving has applied the purges.
    fn spread(&self, purges: Vec<Purge>) -> BoxFuture<'static, Result<()>>;
}

/// Has the next process invalidate a URL.
pub type Successor = Box<dyn Fn(&CacheKey) -> Receipt + Send + Sync>;

pub struct Proxy {
    pub store: Arc<Store>,
    /// Runs what belongs to no client.
    pub chores: Handle,
    pub cluster: OnceLock<Box<dyn Cluster>>,
    /// Set once another process has taken over. It is told of invalidations in the store's place.
    pub successor: OnceLock<Successor>,
    site: ArcSwap<Site>,
    upkeep: Upkeep,
    locks: Arc<CacheLocks>,
    precedents: Precedents,
    refusals: Refusals,
    rate_limits: RateLimits,
    log: Arc<AccessLog>,
    /// This process's name in `Via`, by which it knows a request that has come back.
    pseudonym: String,
    /// What the process must outlive. It is leaked once, so that a request counts itself with no `Arc` to clone.
    busy: &'static PerThread<AtomicUsize>,
    draining: AtomicBool,
}

impl Proxy {
    pub fn start(config: Config, upgrading: bool) -> Result<Arc<Self>> {
        // Unlike a current-thread runtime, it is not woken by the end of each disk read.
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("chores")
            .enable_all()
            .build()?;
        let chores = Box::leak(Box::new(runtime)).handle().clone();
        // SAFETY: no handler is installed. A write past a file size limit then fails like any other.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        let log = AccessLog::start(config.access_log.as_deref())?;
        let store = Store::open(&config, upgrading, &chores)?;
        let site = Site::new(config, None)?;
        Ok(Arc::new(Self {
            log,
            store,
            upkeep: Upkeep::start(&site.origins)?,
            site: ArcSwap::new(site),
            chores,
            locks: Arc::default(),
            precedents: Precedents::default(),
            refusals: Refusals::default(),
            rate_limits: RateLimits::default(),
            cluster: OnceLock::new(),
            successor: OnceLock::new(),
            pseudonym: format!("rlcache-{:012x}", fastrand::u64(..1 << 48)),
            busy: Box::leak(Box::default()),
            draining: AtomicBool::new(false),
        }))
    }

    /// On an error nothing changes.
    pub fn reload(&self, config: Config) -> Result<()> {
        let site = Site::new(config, Some(&self.site()))?;
        self.log.open(site.rules.config.access_log.as_deref())?;
        self.store.configure(&site.rules.config);
        self.upkeep.turn_to(&site.origins);
        self.site.store(site);
        Ok(())
    }

    pub fn site(&self) -> Arc<Site> {
        self.site.load_full()
    }

    pub fn config(&self) -> Arc<Config> {
        self.site.load().rules.config.clone()
    }

    pub fn reopen_log(&self) {
        if let Err(error) = self.log.open(self.config().access_log.as_deref()) {
            log::error!("{error:#}; still writing to the old file");
        }
    }

    /// From now on, each HTTP/1 response closes its connection.
    pub fn drain(&self) {
        self.draining.store(true, Relaxed);
    }

    /// Whether it has closed its listeners.
    #[inline]
    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn in_flight(&self) -> usize {
        self.busy.iter().map(|busy| busy.load(Relaxed)).sum()
    }

    pub fn finish(&self) {
        self.log.close();
    }

    /// Removes a URL that an unsafe request, or a change of version, has outdated.
    pub fn invalidate(&self, cache_key: &CacheKey) -> Receipt {
        self.store.invalidate(cache_key);
        self.receipt_for(cache_key)
    }

    /// For the removals of one URL. The next process has not seen them, so it drops the whole URL.
    fn receipt_for(&self, cache_key: &CacheKey) -> Receipt {
        match self.successor.get() {
            Some(successor) => successor(cache_key),
            None => self.store.receipt_for(cache_key),
        }
    }

    pub async fn status(&self) -> Value {
        let mut status = self.store.status().await;
        status["origins"] = self.site().origins.status();
        status["requests"] = METRICS.requests().collect();
        status
    }
}

fn parse(url: &str) -> Result<(Url, bool)> {
    Url::parse(url).with_context(|| {
        format!("{url:?} is not a URL; write http://HOST/PATH, or /PATH for every host")
    })
}
