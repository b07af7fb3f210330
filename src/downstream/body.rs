//! What a client sends after its request head.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pingora::protocols::Stream;
use tokio::io::ReadHalf;

use super::spool::Spool;
use super::{LINGER, http3};
use crate::http::Fields;
use crate::throttle::Throttle;
use crate::wire::{Framing, Incoming, Malformed, http2};

/// An origin refuses a request within a round trip, and lets little of it be sent until then.
const MAX_COPY: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UploadKind {
    Body(Framing),
    /// Another protocol, if the origin agrees to it.
    Upgrade,
}

pub struct Upload<'a> {
    pub kind: UploadKind,
    pub(super) source: Source<'a>,
    /// How many more bytes the client may send.
    allowance: u64,
    /// Holds all of the body, if it has been buffered.
    spool: Option<Box<Spool>>,
    copy: Option<Box<Start>>,
}

/// What has been given out, for an origin that may ask for it again.
#[derive(Default)]
struct Start {
    bytes: BytesMut,
    /// How many of them have been given out since it was last rewound.
    given: usize,
}

pub(super) enum Source<'a> {
    Http1(Incoming<ReadHalf<&'a mut Stream>>),
    Http2(http2::Receiver, Duration),
    Http3(Box<http3::Incoming<'a>>),
}

fn unbuffered(error: io::Error) -> Malformed {
    static WARNINGS: Throttle = Throttle::new();
    WARNINGS.warn(format_args!(
        "cannot buffer an upload in {}: {error}",
        std::env::temp_dir().display()
    ));
    Malformed(500, "upload-not-buffered")
}

impl<'a> Upload<'a> {
    pub(super) fn new(kind: UploadKind, source: Source<'a>) -> Self {
        Self {
            kind,
            source,
            allowance: u64::MAX,
            spool: None,
            copy: None,
        }
    }

    /// A body that states a greater length is refused at once, and any other when it gets there.
    pub fn limit(&mut self, most: u64) -> Result<(), Malformed> {
        match self.kind {
            UploadKind::Body(Framing::Length(length)) if length > most => {
                return Err(Malformed::LARGE_BODY);
            }
            UploadKind::Body(_) => self.allowance = most,
            UploadKind::Upgrade => {}
        }
        Ok(())
    }

    /// Takes in the whole body, which then has a length.
    pub async fn buffer(&mut self) -> Result<(), Malformed> {
        let (mut spool, mut length) = (Box::<Spool>::default(), 0);
        while let Some(data) = self.chunk().await? {
            length += data.len() as u64;
            spool.write(&data).await.map_err(unbuffered)?;
        }
        spool.rewind().await.map_err(unbuffered)?;
        (self.kind, self.spool) = (UploadKind::Body(Framing::Length(length)), Some(spool));
        Ok(())
    }

    pub fn is_buffered(&self) -> bool {
        self.spool.is_some()
    }

    /// From now on it keeps a copy of the start, so that it can be rewound.
    pub fn keep_start(&mut self) {
        self.copy.get_or_insert_default();
    }

    /// Starts again, if it still can.
    pub fn rewind(&mut self) -> bool {
        self.copy.as_mut().map(|copy| copy.given = 0).is_some()
    }

    /// The next bytes, or `None` at the end. It may be cancelled and repeated without loss.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Malformed> {
        if let Some(copy) = self
            .copy
            .as_mut()
            .filter(|copy| copy.given < copy.bytes.len())
        {
            copy.given = copy.bytes.len();
            return Ok(Some(Bytes::copy_from_slice(&copy.bytes)));
        }
        let data = self.read().await?;
        if let Some((copy, data)) = self.copy.as_mut().zip(data.as_ref()) {
            copy.bytes.extend_from_slice(data);
            copy.given = copy.bytes.len();
        }
        self.copy.take_if(|copy| copy.given > MAX_COPY);
        Ok(data)
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Malformed> {
        if let Some(spool) = &mut self.spool {
            return spool.read().await.map_err(unbuffered);
        }
        let data = self
            .source
            .chunk()
            .await
            .map_err(|error| match error.kind() {
                ErrorKind::TimedOut => Malformed::SLOW_BODY,
                _ => Malformed(400, "malformed-body"),
            })?;
        let left = self
            .allowance
            .checked_sub(data.as_ref().map_or(0, Bytes::len) as u64);
        self.allowance = left.ok_or(Malformed::LARGE_BODY)?;
        Ok(data)
    }

    /// Those that followed the last chunk.
    pub fn trailers(&self) -> Option<&Fields> {
        match &self.source {
            Source::Http1(incoming) => incoming.trailers.as_deref(),
            Source::Http2(body, _) => body.trailers.as_deref(),
            Source::Http3(body) => body.trailers.as_deref(),
        }
    }

    /// Swallows the rest of a stream's upload that was answered early. The reset that would end it is legal, but
    /// curl then drops the response.
    pub(super) async fn linger(&mut self) {
        let swallow = async { while let Ok(Some(_)) = self.source.chunk().await {} };
        tokio::time::timeout(LINGER, swallow).await.ok();
    }

    /// From now on the chunks are whatever the client sends, until it closes the connection.
    pub fn switch_protocols(&mut self, timeout: Duration) {
        if let Source::Http1(incoming) = &mut self.source {
            incoming.expect(Framing::UntilClose);
            incoming.timeout = timeout;
        }
    }
}

impl Source<'_> {
    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        match self {
            Self::Http1(incoming) => incoming.chunk().await,
            Self::Http3(body) => Box::pin(body.chunk()).await,
            Self::Http2(body, timeout) => body.chunk(*timeout).await,
        }
    }
}
