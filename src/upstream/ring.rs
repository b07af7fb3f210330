//! Gives each key one owner among the nodes, by ketama hashing.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pingora::protocols::TcpKeepalive;
use pingora::upstreams::peer::HttpPeer;
use pingora_ketama::{Bucket, Continuum};
use rlcache_core::policy::Key;
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::endpoint::{Endpoint, REST};
use super::probe::{Liveness, probe};
use crate::config::{Config, Origin};
use crate::http::head::ServerId;

/// Ketama gives a node 160 points per unit. With 1,280, shares are even to about 3%.
const WEIGHT: u32 = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
/// A node that loses power closes nothing, so only unanswered packets show that it is gone.
const KEEPALIVE: TcpKeepalive = TcpKeepalive {
    idle: Duration::from_secs(2),
    interval: Duration::from_secs(1),
    count: 3,
    user_timeout: Duration::from_secs(5),
};

/// An owner that keeps a request waiting is probed this often, to tell a slow origin from a hung node.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBE_PATIENCE: Duration = Duration::from_secs(2);

struct Node {
    address: SocketAddr,
    endpoint: Endpoint,
    /// When it last answered a probe. The lock is held while one is out.
    probed: Mutex<Instant>,
}

pub struct Ring {
    continuum: Continuum,
    others: Vec<Arc<Node>>,
}

impl Ring {
    /// `None` unless there are other nodes to share keys with.
    pub fn new(config: &Config) -> Option<Self> {
        let cluster = config
            .cluster
            .as_ref()
            .filter(|cluster| cluster.nodes.len() > 1)?;
        // Sorted, so that nodes which list each other in different orders agree where two points coincide.
        let nodes = BTreeSet::from_iter(&cluster.nodes);
        let buckets = Vec::from_iter(nodes.into_iter().map(|&node| Bucket::new(node, WEIGHT)));
        // An owner that waits for a slow origin must not be taken for dead.
        let waits = config.origins.values().map(|origin| {
            (origin.connect_timeout + origin.read_timeout).saturating_mul(waits_of(origin))
        });
        let timeout = waits.max();
        let endpoint = |&node: &SocketAddr| {
            let mut peer = HttpPeer::new(node, false, String::new());
            peer.options.total_connection_timeout = Some(CONNECT_TIMEOUT);
            peer.options.tcp_keepalive = Some(KEEPALIVE);
            peer.options.read_timeout = timeout;
            peer.options.write_timeout = timeout;
            peer.options.idle_timeout = Some(config.limits.idle_timeout / 2);
            Arc::new(Node {
                address: node,
                endpoint: Endpoint::new(peer),
                probed: Mutex::new(Instant::now()),
            })
        };
        let others = cluster
            .nodes
            .iter()
            .filter(|&&node| Some(node) != cluster.node);
        Some(Self {
            continuum: Continuum::new(&buckets),
            others: others.map(endpoint).collect(),
        })
    }

    /// The first node at or after `key` on the ring that is up and not in `tried`, or `None` if
    /// that is this node.
    pub fn owner(&self, key: Key, tried: &[ServerId]) -> Option<Arc<HttpPeer>> {
        let mut points = self.continuum.node_iter(&key.0.to_le_bytes());
        loop {
            let address = *points.next()?;
            let other = &self
                .others
                .iter()
                .find(|other| other.address == address)?
                .endpoint;
            if other.is_up() && !tried.contains(&other.id) {
                return Some(other.peer.clone());
            }
        }
    }

    /// Returns once `peer` has failed a probe. It then gets no requests until it passes one.
    pub(super) async fn until_hung(&self, peer: &HttpPeer) {
        let Some(node) = self.others.iter().find(|node| node.endpoint.is(peer)) else {
            return std::future::pending().await;
        };
        loop {
            sleep(PROBE_INTERVAL).await;
            // In a task of its own, so that the probe's result outlasts an impatient client.
            if tokio::spawn(node.clone().is_hung()).await.unwrap_or(false) {
                return;
            }
        }
    }

    /// Notes that `peer` did not answer, which moves its keys to the other nodes for a while.
    pub(super) fn failed(&self, peer: &HttpPeer) {
        for other in self.others.iter().filter(|other| other.endpoint.is(peer)) {
            other
                .endpoint
                .rest(REST, format_args!("node {} does not answer", other.address));
        }
    }
}

/// How many times one request may wait out an origin's timeouts: for each server that it tries, and for a connection.
pub fn waits_of(origin: &Origin) -> u32 {
    let servers = origin.servers.len().min(origin.retries.saturating_add(1));
    servers as u32
        + u32::from(!origin.backup_servers.is_empty())
        + u32::from(origin.max_connections.is_some())
}

impl Node {
    async fn is_hung(self: Arc<Self>) -> bool {
        let mut probed = self.probed.lock().await;
        if !self.endpoint.passes_checks() {
            return true;
        }
        if probed.elapsed() < PROBE_INTERVAL {
            return false;
        }
        // A node that has closed its listener is finishing the requests that it has.
        if !probe(self.address, PROBE_PATIENCE).await.is_silent() {
            *probed = Instant::now();
            return false;
        }
        self.endpoint.record_check(false);
        let (node, address) = (Arc::downgrade(&self), self.address);
        tokio::spawn(async move {
            while node.strong_count() > 0
                && probe(address, PROBE_PATIENCE).await != Liveness::Serving
            {
                sleep(PROBE_INTERVAL).await;
            }
            node.upgrade().map(|node| node.endpoint.record_check(true))
        });
        true
    }
}
