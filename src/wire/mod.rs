//! HTTP/1.1 framing (RFC 9112) over httparse, for clients and origins alike, and the little that HTTP/2 and
//! HTTP/3 need beside their libraries.
//!
//! Pingora's sessions are not used for this. They replace `Date`, which a cache must keep, and they
//! repair ambiguous framing that should be refused.

mod backlog;
mod head;
pub mod http2;
mod incoming;
pub mod maps;

use crate::http::Fields;
pub use backlog::Backlog;
pub use head::{Framing, Malformed, Response, declared_length, parse_request};
pub use incoming::{Incoming, MAX_RESPONSE_HEAD};

/// Appends the last chunk.
pub fn end_chunks(out: &mut Vec<u8>, trailers: Option<&Fields>) {
    out.extend_from_slice(b"0\r\n");
    out.extend_from_slice(trailers.map_or(&[], |trailers| trailers.lines()));
    out.extend_from_slice(b"\r\n");
}

/// Appends the line that opens a chunk.
pub fn open_chunk(out: &mut Vec<u8>, length: usize) {
    out.extend_from_slice(format!("{length:x}\r\n").as_bytes());
}

#[cfg(test)]
mod tests;

/// A time limit on a step that seldom has to wait, and so seldom needs a timer.
#[inline]
pub async fn within<T>(
    patience: std::time::Duration,
    step: impl Future<Output = T>,
) -> std::io::Result<T> {
    let mut step = std::pin::pin!(step);
    match futures::poll!(&mut step) {
        std::task::Poll::Ready(outcome) => Ok(outcome),
        std::task::Poll::Pending => Ok(Box::pin(tokio::time::timeout(patience, step)).await?),
    }
}
