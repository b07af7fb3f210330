//! The HTTP/2 connections of one thread, each shared by many exchanges.
//!
//! Pingora's client opens a stream's window whenever a frame is read, so [`Receiver`](crate::wire::http2::Receiver)
//! could not pack what waits for a slow client.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::SendRequest;
use parking_lot::Mutex;
use pingora::protocols::Stream;
use pingora::upstreams::peer::{HttpPeer, Peer};

use crate::upstream::idle::TIDY_INTERVAL;

/// RFC 9113 §6.5.2 asks servers to allow at least this many.
pub const MAX_STREAMS: usize = 100;
/// How much of one response may be in transit.
const STREAM_WINDOW: u32 = 1 << 20;
/// The most that there is, so that clients that do not read hold up no other. h2 also closes a connection whose unread
/// small frames pass a share of this.
const CONNECTION_WINDOW: u32 = u32::MAX / 2;
/// Four times the default, so that a large body takes fewer reads.
const MAX_FRAME: u32 = 64 << 10;
/// Connections without an exchange that one thread keeps.
const MAX_IDLE: usize = 128;

thread_local! {
    static CONNECTIONS: Arc<Connections> = Arc::default();
}

#[derive(Default)]
struct Connections(Mutex<Open>);

#[derive(Default)]
struct Open {
    /// Oldest first. h2 closes one that has left this list when its last stream ends.
    connections: Vec<Connection>,
    next_id: u64,
    is_tidied: bool,
}

struct Connection {
    id: u64,
    /// Pingora's hash of the server and its TLS settings.
    peer: u64,
    requests: SendRequest<Bytes>,
    slots: usize,
    /// It counts only while no slot is taken.
    expires: Instant,
}

/// The right to one stream of a connection.
pub struct StreamSlot {
    pub requests: SendRequest<Bytes>,
    all: Arc<Connections>,
    connection: u64,
    idle_timeout: Duration,
}

impl Connection {
    /// Not once it has failed, its server has said to go away, or it has been idle for too long.
    fn is_usable(&mut self) -> bool {
        let context = &mut Context::from_waker(Waker::noop());
        (self.slots > 0 || self.expires > Instant::now())
            && matches!(self.requests.poll_ready(context), Poll::Ready(Ok(())))
    }

    fn has_room(&self) -> bool {
        self.slots < MAX_STREAMS.min(self.requests.current_max_send_streams())
    }

    fn take_slot(&mut self, all: &Arc<Connections>, peer: &HttpPeer) -> StreamSlot {
        self.slots += 1;
        StreamSlot {
            requests: self.requests.clone(),
            all: all.clone(),
            connection: self.id,
            idle_timeout: peer.idle_timeout().unwrap_or_default(),
        }
    }
}

impl Connections {
    async fn tidy_until_empty(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TIDY_INTERVAL).await;
            let (mut open, mut idle) = (self.0.lock(), 0);
            open.connections.retain_mut(|connection| {
                idle += usize::from(connection.slots == 0);
                (connection.slots > 0 || idle <= MAX_IDLE) && connection.is_usable()
            });
            if open.connections.is_empty() {
                return open.is_tidied = false;
            }
        }
    }
}

impl StreamSlot {
    /// On the oldest connection that has room, so that the others can expire.
    pub fn pooled(peer: &HttpPeer) -> Option<Self> {
        let (all, hash) = (CONNECTIONS.with(Arc::clone), peer.reuse_hash());
        let mut open = all.0.lock();
        open.connections.iter_mut().find_map(|connection| {
            (connection.peer == hash && connection.has_room() && connection.is_usable())
                .then(|| connection.take_slot(&all, peer))
        })
    }

    /// Starts HTTP/2 on a new connection, which other exchanges may then share.
    pub async fn first(stream: Stream, peer: &HttpPeer) -> Result<Self, h2::Error> {
        let (requests, driver) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS)
            .max_frame_size(MAX_FRAME)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .handshake(stream)
            .await?;
        // Its streams report how it failed.
        tokio::spawn(driver);
        let all = CONNECTIONS.with(Arc::clone);
        let mut open = all.0.lock();
        let mut connection = Connection {
            id: open.next_id,
            peer: peer.reuse_hash(),
            requests,
            slots: 0,
            expires: Instant::now(),
        };
        let slot = connection.take_slot(&all, peer);
        open.next_id += 1;
        open.connections.push(connection);
        if !std::mem::replace(&mut open.is_tidied, true) {
            tokio::spawn(all.clone().tidy_until_empty());
        }
        Ok(slot)
    }

    /// No later exchange gets its connection.
    pub fn close_connection_after(&self) {
        let connections = &mut self.all.0.lock().connections;
        connections.retain(|connection| connection.id != self.connection);
    }
}

impl Drop for StreamSlot {
    fn drop(&mut self) {
        let connections = &mut self.all.0.lock().connections;
        if let Some(connection) = connections.iter_mut().find(|it| it.id == self.connection) {
            connection.slots -= 1;
            connection.expires = Instant::now() + self.idle_timeout;
        }
    }
}
