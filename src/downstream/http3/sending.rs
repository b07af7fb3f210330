//! Sending responses, no further ahead of the network than it needs.
//!
//! quinn takes as much of a body as the client has allowed, which is megabytes. That would use up the connection's
//! credit before a later response got any, and hide for minutes that a slow client is reading. So its window is kept
//! near the congestion window. Whenever that has room quinn wakes every waiting stream, so large bodies take turns.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use quinn::{Connection, SendStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::frames::{self, Code, DATA, HEADERS};
use super::qpack;
use crate::downstream::mapped::{MAX_STREAMS, SEND_BUFFER};
use crate::wire::Backlog;

/// What a connection may have unsent or unacknowledged: this many congestion windows, within these bounds.
const WINDOWS_AHEAD: u64 = 3;
pub const LEAST_WINDOW: u64 = 512 << 10;
const MOST_WINDOW: u64 = MAX_STREAMS as u64 * SEND_BUFFER as u64;
/// A piece up to this size needs no turn, and a response of this size no wait for its acknowledgement.
const SMALL: usize = 16 << 10;
const TURNS: usize = 2;
/// A stream that its client is not reading must not keep its turn.
const LONGEST_TURN: Duration = Duration::from_millis(20);
/// quinn keeps about 70 bytes for a stream that was watched and then reset, until its connection ends.
const MAX_RESETS: usize = 1000;

/// A connection as its requests share it.
pub struct Link {
    pub quic: Connection,
    turns: Semaphore,
    resets: AtomicUsize,
}

impl Link {
    pub fn new(quic: &Connection) -> Arc<Self> {
        Arc::new(Self {
            quic: quic.clone(),
            turns: Semaphore::new(TURNS),
            resets: AtomicUsize::new(0),
        })
    }

    /// Whether the client should move to a new connection.
    pub fn is_worn(&self) -> bool {
        self.resets.load(Relaxed) >= MAX_RESETS
    }
}

/// Dropping it before it has finished resets the stream. QUIC would otherwise end it as if it were whole.
pub struct Responder {
    link: Arc<Link>,
    stream: SendStream,
    timeout: Duration,
    /// Frames that leave with the next bytes of the body.
    pending: Vec<u8>,
    sent: usize,
    backlog: Backlog,
    /// What it is reset with, until it has finished.
    pub(super) failure: Option<Code>,
}

impl Responder {
    pub(super) fn new(link: Arc<Link>, stream: SendStream, timeout: Duration) -> Self {
        Self {
            link,
            stream,
            timeout,
            pending: Vec::new(),
            sent: 0,
            backlog: Backlog::default(),
            failure: Some(Code::RequestIncomplete),
        }
    }

    /// Trailers have no `status`.
    #[inline]
    pub fn push_fields(&mut self, status: Option<u16>, lines: &[u8]) {
        self.pending.reserve(lines.len() + 32);
        frames::push(&mut self.pending, HEADERS, |out| {
            qpack::encode(status, lines, out)
        });
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// QUIC keeps `data` itself until it is acknowledged. Only small pieces are copied.
    #[inline]
    pub async fn send(&mut self, mut data: Bytes) -> io::Result<()> {
        // A small response, which has one piece, is spared the count.
        if self.sent > 0 {
            data = Box::pin(self.admit(data)).await?;
        }
        self.sent = self.sent.saturating_add(data.len());
        if !data.is_empty() {
            frames::push_integer(&mut self.pending, DATA);
            frames::push_integer(&mut self.pending, data.len() as u64);
        }
        loop {
            let piece = if data.len() > SEND_BUFFER {
                data.split_to(SEND_BUFFER)
            } else {
                std::mem::take(&mut data)
            };
            let mut chunks = [std::mem::take(&mut self.pending).into(), piece];
            let at_once = (chunks[1].len() <= SMALL)
                .then(|| self.stream.write_all_chunks(&mut chunks).now_or_never());
            match at_once.flatten() {
                Some(written) => written?,
                None => Box::pin(self.write(&mut chunks)).await?,
            }
            if data.is_empty() {
                return Ok(());
            }
        }
    }

    /// quinn does not drop what waits when its client leaves.
    async fn admit(&mut self, data: Bytes) -> io::Result<Bytes> {
        tokio::select! {
            biased;
            admitted = self.backlog.admit(data, self.timeout) => admitted,
            _ = self.stream.stopped() => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    /// The time limit is on each step.
    async fn write(&mut self, chunks: &mut [Bytes; 2]) -> io::Result<()> {
        let (Link { quic, turns, .. }, stream) = (&*self.link, &mut self.stream);
        let window = quic.stats().path.cwnd.saturating_mul(WINDOWS_AHEAD);
        quic.set_send_window(window.clamp(LEAST_WINDOW, MOST_WINDOW));
        if chunks[1].len() > SMALL {
            let _turn = turns.acquire().await;
            if let Ok(written) = timeout(LONGEST_TURN, stream.write_all_chunks(chunks)).await {
                return Ok(written?);
            }
        }
        while !chunks.iter().all(Bytes::is_empty) {
            timeout(self.timeout, stream.write_chunks(chunks)).await??;
        }
        Ok(())
    }

    /// Call it when nothing is pending.
    #[inline]
    pub fn finish(&mut self) -> io::Result<()> {
        self.failure = None;
        Ok(self.stream.finish()?)
    }

    /// No kernel delivers for QUIC, so a request lasts until the client has it.
    #[inline]
    pub(super) async fn delivered(&mut self) {
        if self.sent > SMALL {
            Box::pin(timeout(self.timeout, self.stream.stopped()))
                .await
                .ok();
        }
    }

    /// Ends when the client no longer wants the response.
    pub async fn abandoned(&mut self) {
        Box::pin(self.stream.stopped()).await.ok();
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if let Some(code) = self.failure {
            self.stream.reset(code.into()).ok();
            self.link.resets.fetch_add(1, Relaxed);
        }
    }
}
