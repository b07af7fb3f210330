//! The servers behind the proxy, origins and other nodes alike: their pools and health, their
//! connections, and the retries of one request. Start at [`Attempts`].

mod attempts;
mod call;
mod cap;
mod connection;
mod duplex;
mod endpoint;
mod exchange;
mod failure;
mod http2;
mod idle;
mod inbound;
mod ip_certificate;
mod pool;
pub mod probe;
mod request;
mod ring;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::config::Config;

pub use attempts::{Attempts, Servers, Timeouts};
pub use call::call;
pub use connection::{Owner, PrivateConnections};
pub use duplex::{Duplex, Receiver, Sender, TUNNEL_TIMEOUT};
pub use exchange::Exchange;
pub use failure::{Failure, Party};
pub use pool::Pool;
pub use request::{Payload, Request, TAKES_TRAILERS};
pub use ring::{Ring, waits_of};
pub use upkeep::Upkeep;

/// A pool of servers for each origin. [`Upkeep`] keeps them current by DNS lookups and health checks.
pub struct Origins {
    pools: BTreeMap<String, Arc<Pool>>,
}

impl Origins {
    /// Blocks while it looks up the servers' names. A name that does not resolve is only a warning:
    /// the cache can serve what it holds in the meantime. Connections that are open from `before` a reload
    /// go on counting against their cap, and servers that stay keep their addresses and health.
    pub fn new(config: &Config, before: Option<&Self>) -> Result<Self> {
        let mut pools = BTreeMap::new();
        for (name, origin) in &config.origins {
            let before = before.and_then(|before| before.pool(name)).map(Arc::as_ref);
            let pool =
                Pool::new(name, origin, before).with_context(|| format!("origin `{name}`"))?;
            pools.insert(name.clone(), Arc::new(pool));
        }
        Ok(Self { pools })
    }

    pub fn pool(&self, name: &str) -> Option<&Arc<Pool>> {
        self.pools.get(name)
    }

    fn pools(&self) -> Vec<Arc<Pool>> {
        self.pools.values().cloned().collect()
    }

    /// Each origin's addresses and whether they are up, for `/status`.
    pub fn status(&self) -> serde_json::Value {
        self.pools
            .iter()
            .map(|(name, pool)| (name.clone(), pool.status()))
            .collect()
    }
}
