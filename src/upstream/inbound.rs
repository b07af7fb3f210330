//! A response as it arrives, over either protocol. Every read may be cancelled and repeated without loss.

use std::io;
use std::time::Duration;

use ::http::Method;
use bytes::Bytes;
use tokio::io::AsyncRead;

use super::http2;
use crate::http::Fields;
use crate::wire::{Incoming, Response};

pub(super) enum Inbound<R> {
    Http1(Incoming<R>),
    Http2(Box<http2::Stream>),
}

impl<R: AsyncRead + Unpin> Inbound<R> {
    /// The next head, interim or final.
    pub async fn response(&mut self, to: &Method) -> io::Result<Response> {
        match self {
            Self::Http1(incoming) => incoming.response(to).await,
            Self::Http2(stream) => Box::pin(stream.response(to)).await,
        }
    }

    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        match self {
            Self::Http1(incoming) => incoming.chunk().await,
            Self::Http2(stream) => Box::pin(stream.chunk()).await,
        }
    }

    pub fn is_done(&self) -> bool {
        match self {
            Self::Http1(incoming) => incoming.is_done(),
            Self::Http2(stream) => stream.is_done(),
        }
    }

    /// Whether nothing has been read beyond what was taken.
    pub fn is_drained(&self) -> bool {
        match self {
            Self::Http1(incoming) => incoming.buffer.is_empty(),
            Self::Http2(_) => true,
        }
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        match self {
            Self::Http1(incoming) => incoming.timeout = timeout,
            Self::Http2(stream) => stream.timeout = timeout,
        }
    }

    pub fn take_trailers(&mut self) -> Option<Box<Fields>> {
        match self {
            Self::Http1(incoming) => incoming.trailers.take(),
            Self::Http2(stream) => stream.take_trailers(),
        }
    }
}
