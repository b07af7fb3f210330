//! What a client sends after its request head.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use pingora::protocols::Stream;
use tokio::io::ReadHalf;

use crate::wire::{Framing, Incoming};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UploadKind {
    Body(Framing),
    /// Another protocol, if the origin agrees to it.
    Upgrade,
}

pub struct Upload<'a> {
    pub kind: UploadKind,
    pub(super) source: Source<'a>,
}

pub(super) enum Source<'a> {
    Http1(Incoming<ReadHalf<&'a mut Stream>>),
    Http2(h2::RecvStream, Duration),
}

impl Upload<'_> {
    /// The next bytes, or `None` at the end.
    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        match &mut self.source {
            Source::Http1(incoming) => incoming.chunk().await,
            Source::Http2(stream, timeout) => {
                let data = tokio::time::timeout(*timeout, stream.data())
                    .await?
                    .transpose()
                    .map_err(io::Error::other)?;
                stream
                    .flow_control()
                    .release_capacity(data.as_ref().map_or(0, Bytes::len))
                    .map_err(io::Error::other)?;
                Ok(data)
            }
        }
    }

    /// From now on the chunks are whatever the client sends, until it closes the connection.
    pub fn switch_protocols(&mut self, timeout: Duration) {
        if let Source::Http1(incoming) = &mut self.source {
            incoming.expect(Framing::UntilClose);
            incoming.timeout = timeout;
        }
    }
}
