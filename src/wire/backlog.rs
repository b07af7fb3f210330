//! A bound on the small pieces of one body that wait in h2 or quinn. Those count only a piece's bytes, and spend
//! about 300 more on each.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::within;

/// From this size on, the libraries' bounds in bytes are near enough.
pub(super) const SMALL_PIECE: usize = 1 << 10;
/// These cost about as much as a full send buffer. What arrives while they wait is joined into larger pieces.
pub(super) const MAX_WAITING: usize = 256;

/// Most bodies have no small piece, and allocate nothing for it.
#[derive(Default)]
pub struct Backlog(Option<Arc<Semaphore>>);

/// It is counted until the library drops it.
struct Counted {
    data: Box<[u8]>,
    _place: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Backlog {
    /// Waits until there is room for the piece, and returns what to send in its place.
    pub async fn admit(&mut self, piece: Bytes, timeout: Duration) -> io::Result<Bytes> {
        if !(1..SMALL_PIECE).contains(&piece.len()) {
            return Ok(piece);
        }
        let places = self
            .0
            .get_or_insert_with(|| Arc::new(Semaphore::new(MAX_WAITING)));
        let place = within(timeout, places.clone().acquire_owned()).await?;
        Ok(Bytes::from_owner(Counted {
            // A slice would keep its whole read buffer alive.
            data: piece[..].into(),
            _place: place.map_err(io::Error::other)?,
        }))
    }
}
