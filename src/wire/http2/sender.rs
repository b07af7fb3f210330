//! Sending a body on a stream.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::future::poll_fn;
use tokio::time;

use crate::http::Fields;
use crate::wire::{Backlog, maps};

pub struct Sender {
    pub stream: h2::SendStream<Bytes>,
    backlog: Backlog,
}

impl Sender {
    #[inline]
    pub fn new(stream: h2::SendStream<Bytes>) -> Self {
        Self {
            stream,
            backlog: Backlog::default(),
        }
    }

    /// Sends no faster than the peer takes it, so that nothing piles up.
    pub async fn send(&mut self, mut data: Bytes, last: bool, timeout: Duration) -> io::Result<()> {
        let Self { stream, backlog } = self;
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            while stream.capacity() == 0 {
                let granted = poll_fn(|context| stream.poll_capacity(context));
                time::timeout(timeout, granted)
                    .await?
                    .ok_or(io::ErrorKind::BrokenPipe)?
                    .map_err(io::Error::other)?;
            }
            let piece = data.split_to(stream.capacity().min(data.len()));
            let piece = backlog.admit(piece, timeout).await?;
            stream
                .send_data(piece, last && data.is_empty())
                .map_err(io::Error::other)?;
        }
        Ok(())
    }

    pub fn end(&mut self, trailers: Option<&Fields>) -> io::Result<()> {
        let sent = match trailers {
            Some(trailers) => self.stream.send_trailers(maps::of_fields(trailers)?),
            None => self.stream.send_data(Bytes::new(), true),
        };
        sent.map_err(io::Error::other)
    }
}
