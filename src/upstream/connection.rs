//! Opening connections, and keeping them for the next request: anyone's, or only their owner's.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use pingora::connectors::{ConnectorOptions, TransportConnector};
use pingora::protocols::Stream;
use pingora::upstreams::peer::{HttpPeer, Peer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::http::fields::{among, number, pair};
use crate::wire::Response;

/// Idle connections that one thread keeps.
const POOL_SIZE: usize = 1024;
/// Signed-in connections that one client connection keeps.
const MAX_PRIVATE: usize = 8;
/// A connection is given up this long before the server says it will close it, so that no request
/// crosses the close on the wire.
const HINT_MARGIN: Duration = Duration::from_secs(1);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

thread_local! {
    /// A socket is served by the event loop that opened it, so each thread has its own pool.
    static CONNECTOR: Arc<TransportConnector> = Arc::new(TransportConnector::new(Some(ConnectorOptions::new(POOL_SIZE))));
}

/// The origin connections that have been signed in over one client connection, and end with it.
#[derive(Default)]
pub struct PrivateConnections {
    /// Spares the usual request the lock.
    ever_used: AtomicBool,
    kept: Mutex<Vec<Kept>>,
}

struct Kept {
    client: IpAddr,
    origin: String,
    stream: Stream,
    peer: Arc<HttpPeer>,
    expires: Option<Instant>,
}

/// One client's right to such a connection. A load balancer may bring several clients over one of its own.
#[derive(Clone)]
pub struct Owner {
    pub connections: Arc<PrivateConnections>,
    pub client: IpAddr,
    pub origin: String,
}

/// Where a connection goes when its exchange is over.
pub(super) struct Lease {
    pub peer: Arc<HttpPeer>,
    pub owner: Option<Owner>,
}

impl PrivateConnections {
    #[inline]
    pub fn has(&self, client: IpAddr, origin: &str) -> bool {
        self.ever_used.load(Relaxed)
            && self
                .kept
                .lock()
                .iter()
                .any(|kept| kept.is_for(client, origin))
    }
}

impl Kept {
    fn is_for(&self, client: IpAddr, origin: &str) -> bool {
        self.client == client && self.origin == origin
    }
}

impl Owner {
    pub(super) fn take(&self) -> Option<(Stream, Arc<HttpPeer>)> {
        let mut all = self.connections.kept.lock();
        let index = all
            .iter()
            .rposition(|kept| kept.is_for(self.client, &self.origin))?;
        let Kept {
            mut stream,
            peer,
            expires,
            ..
        } = all.remove(index);
        let is_quiet = stream.read(&mut [0]).now_or_never().is_none();
        (is_quiet && expires.is_none_or(|expires| Instant::now() < expires))
            .then_some((stream, peer))
    }
}

impl Lease {
    pub fn address(&self) -> Option<SocketAddr> {
        self.peer.address().as_inet().copied()
    }

    /// How long the server may stay silent.
    pub fn timeout(&self) -> Duration {
        self.peer.options.read_timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// Keeps a connection whose last `response` has been read to its end.
    pub fn release(&self, stream: Stream, response: &Response) {
        let hint = idle_hint(response);
        if !response.keep_alive || hint == Some(Duration::ZERO) {
            return;
        }
        let Some(Owner {
            connections,
            client,
            origin,
        }) = &self.owner
        else {
            let idle = [hint, self.peer.idle_timeout()].into_iter().flatten().min();
            return CONNECTOR
                .with(|connector| connector.release_stream(stream, self.peer.reuse_hash(), idle));
        };
        connections.ever_used.store(true, Relaxed);
        let mut kept = connections.kept.lock();
        if kept.len() == MAX_PRIVATE {
            kept.remove(0);
        }
        kept.push(Kept {
            client: *client,
            origin: origin.clone(),
            stream,
            peer: self.peer.clone(),
            expires: hint.map(|idle| Instant::now() + idle),
        });
    }
}

/// For how long `Keep-Alive` says that the connection can safely be used again.
fn idle_hint(response: &Response) -> Option<Duration> {
    let hint = |member| match pair(member) {
        (name, Some(value)) if among(name, &["timeout"]) => {
            let stated = Duration::from_secs(number(value)?.min(u32::MAX.into()));
            Some(stated.saturating_sub(HINT_MARGIN).max(stated / 2))
        }
        (name, Some(b"0")) if among(name, &["max"]) => Some(Duration::ZERO),
        _ => None,
    };
    response.fields.list("keep-alive").filter_map(hint).min()
}

pub(super) async fn pooled(peer: &HttpPeer) -> Option<Stream> {
    CONNECTOR.with(Arc::clone).reused_stream(peer).await
}

pub(super) async fn open(peer: &HttpPeer) -> pingora::Result<Stream> {
    Box::pin(CONNECTOR.with(Arc::clone).new_stream(peer)).await
}

pub(super) async fn write(
    sink: &mut (impl AsyncWriteExt + Unpin),
    data: &[u8],
    timeout: Duration,
) -> io::Result<()> {
    let written = async {
        sink.write_all(data).await?;
        sink.flush().await
    };
    tokio::time::timeout(timeout, written).await?
}
