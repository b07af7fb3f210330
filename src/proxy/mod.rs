//! The flow, which carries out what `http` and `rules` decide. [`flow`] is the path of one request, and
//! the place to start reading.

mod access_log;
mod connection;
mod deliver;
mod errors;
mod fill;
mod flow;
mod forward;
mod pass;
mod precedents;
mod prefetch;
mod resume;
mod session;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Result};
use arc_swap::ArcSwap;
use pingora::upstreams::peer::Peer;
use serde_json::Value;
use tokio::runtime::{Builder, Handle};

use crate::clock;
use crate::config::Config;
use crate::http::credentials::Credentials;
use crate::http::lookup::Precedent;
use crate::http::{CacheKey, Url};
use crate::metrics::METRICS;
use crate::per_thread::PerThread;
use crate::rules::{self, matching};
pub use crate::store::purge::{Purge, Target};
use crate::store::receipt::{Durability, Receipt};
use crate::store::{Purging, Store};
use crate::upstream::{Origins, Ring};
use access_log::AccessLog;
pub use connection::Connection;
use fill::CacheLocks;
use precedents::Precedents;

/// All that a reload replaces. A request keeps the one that it began with.
pub struct Site {
    config: Arc<Config>,
    pub origins: Origins,
    ring: Option<Ring>,
}

impl Site {
    fn new(config: Config) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            origins: Origins::new(&config)?,
            ring: Ring::new(&config)?,
            config: Arc::new(config),
        }))
    }
}

/// Has the next process invalidate a URL.
pub type Successor = Box<dyn Fn(&CacheKey) -> Receipt + Send + Sync>;

pub struct Purged {
    pub objects: usize,
    pub durability: Durability,
}

pub struct Proxy {
    pub store: Arc<Store>,
    /// Runs what belongs to no client.
    pub chores: Handle,
    /// Told of each URL that an unsafe request invalidates.
    pub on_invalidate: OnceLock<Box<dyn Fn(Purge) + Send + Sync>>,
    /// Set once another process has taken over. It is told of such URLs in the store's place.
    pub successor: OnceLock<Successor>,
    site: ArcSwap<Site>,
    locks: Arc<CacheLocks>,
    precedents: Precedents,
    log: Arc<AccessLog>,
    /// This process's name in `Via`, by which it knows a request that has come back.
    pseudonym: String,
    busy: PerThread<AtomicUsize>,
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
        Ok(Arc::new(Self {
            log: AccessLog::start(config.access_log.as_deref())?,
            store: Store::open(&config, upgrading, &chores)?,
            site: ArcSwap::new(Site::new(config)?),
            chores,
            locks: Arc::default(),
            precedents: Precedents::default(),
            on_invalidate: OnceLock::new(),
            successor: OnceLock::new(),
            pseudonym: format!("rlcache-{:012x}", fastrand::u64(..1 << 48)),
            busy: PerThread::default(),
            draining: AtomicBool::new(false),
        }))
    }

    /// On an error nothing changes.
    pub fn reload(&self, config: Config) -> Result<()> {
        let site = Site::new(config)?;
        self.log.open(site.config.access_log.as_deref())?;
        self.store.configure(&site.config);
        self.site.store(site);
        Ok(())
    }

    pub fn site(&self) -> Arc<Site> {
        self.site.load_full()
    }

    pub fn config(&self) -> Arc<Config> {
        self.site.load().config.clone()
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

    /// The error is the caller's, and means that nothing was purged.
    pub async fn purge(self: &Arc<Self>, purge: Purge) -> Result<Purged> {
        // The count should include what has only just arrived, but a purge must not depend on the policy.
        tokio::time::timeout(Duration::from_millis(250), self.store.catch_up())
            .await
            .ok();
        let proxy = self.clone();
        let purging = tokio::task::spawn_blocking(move || proxy.begin_purge(purge)).await??;
        let durability = self.store.receipt().wait().await;
        Ok(Purged {
            objects: purging.count(),
            durability,
        })
    }

    /// Puts a purge into effect, without waiting for the disk.
    pub fn begin_purge(&self, purge: Purge) -> Result<Purging> {
        let targets: Vec<_> = match purge.target {
            Target::Url(url) => self.keys_of(&url)?.into_iter().map(Target::Url).collect(),
            Target::Prefix(prefix) => {
                // Where the rules leave no query, the prefix has become a whole URL.
                let has_query = prefix.contains('?');
                let target = |key: String| {
                    if has_query && !key.contains('?') {
                        Target::Url(key)
                    } else {
                        Target::Prefix(key)
                    }
                };
                self.keys_of(&prefix)?.into_iter().map(target).collect()
            }
            tag => vec![tag],
        };
        let (purging, soft) = (Purging::default(), purge.soft);
        targets
            .into_iter()
            .for_each(|target| self.store.purge(&Purge { target, soft }, &purging));
        Ok(purging)
    }

    /// What the key rules of the routes that may serve a URL make of it.
    fn keys_of(&self, url: &str) -> Result<BTreeSet<String>> {
        let (config, mut keys) = (self.config(), BTreeSet::new());
        // `//a/b` may be a path, or a URL without its scheme.
        let without_scheme = url.strip_prefix("//").and_then(Url::parse);
        for (url, secure) in [parse(url)?].into_iter().chain(without_scheme) {
            let routes = matching::for_purge(&config.routes, &url)
                .into_iter()
                .map(Some);
            // The URL as it stands may have been stored under earlier rules.
            keys.extend(
                routes
                    .chain([None])
                    .map(|route| rules::plain_key(route, &url, secure).text.into()),
            );
        }
        Ok(keys)
    }

    pub async fn status(&self) -> Value {
        let mut status = self.store.status().await;
        status["origins"] = self.site().origins.status();
        status["requests"] = METRICS.requests().collect();
        status
    }

    /// A URL without a host means any that is stored, or else the proxy's own address.
    pub async fn explain(&self, url: &str) -> Result<Value> {
        self.store.catch_up().await;
        let host = url.starts_with('/').then(|| {
            self.store
                .host_of(url)
                .unwrap_or_else(|| self.config().listen.to_string())
        });
        let ((url, secure), site) = (parse(&(host.unwrap_or_default() + url))?, self.site());
        let route =
            matching::find(&site.config.routes, &url).map(|index| &*site.config.routes[index]);
        let cache_key = rules::plain_key(route, &url, secure);
        let mut explanation = self.store.explain(&cache_key).await;
        let is_unstorable = |credentials| {
            self.precedents.of(&cache_key, credentials, clock::now()) == Precedent::Unstorable
        };
        if let Some(owner) = site
            .ring
            .as_ref()
            .and_then(|ring| ring.owner(cache_key.group, &[]))
        {
            explanation["owner"] = owner.address().to_string().into();
            explanation["reason"] = "another node owns it; ask that node".into();
        } else if explanation["cached"] == false
            && [Credentials::None, Credentials::Session]
                .into_iter()
                .any(is_unstorable)
        {
            explanation["reason"] = "its last response could not be stored".into();
        }
        Ok(explanation)
    }
}

fn parse(url: &str) -> Result<(Url, bool)> {
    Url::parse(url).with_context(|| {
        format!("{url:?} is not a URL; write http://HOST/PATH, or /PATH for every host")
    })
}
