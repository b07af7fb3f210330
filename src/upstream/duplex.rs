//! An exchange whose bytes flow in both directions at once: an upload, or an upgraded connection.

use std::io;
use std::time::{Duration, Instant};

use ::http::Method;
use bytes::{Bytes, BytesMut};
use pingora::protocols::Stream;
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};

use super::connection::{self, Lease, Link};
use super::failure::{Label, Stage};
use super::inbound::Inbound;
use super::{Failure, Party, Payload, Request, http2};
use crate::http::Fields;
use crate::wire::{self, Framing, Incoming, Response};

/// How long one direction may be silent while the other is what matters.
pub const TUNNEL_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

pub struct Duplex {
    pub sender: Sender,
    pub receiver: Receiver,
    lease: Lease,
}

pub struct Sender {
    outlet: Outlet,
    timeout: Duration,
}

enum Outlet {
    Http1(WriteHalf<Stream>, Framing),
    /// Absent if the head has ended the request.
    Http2(Option<wire::http2::Sender>),
}

pub struct Receiver {
    incoming: Inbound<ReadHalf<Stream>>,
    method: Method,
    party: Party,
    started: Instant,
    label: Label,
}

impl Duplex {
    pub(super) fn upload(link: Link, lease: Lease, request: &Request, party: Party) -> Self {
        let framing = match request.payload {
            Payload::Body(framing) => framing,
            Payload::None | Payload::Upgrade => Framing::Length(0),
        };
        let (outlet, incoming) = match link {
            Link::Http1(stream) => {
                let (reader, writer) = tokio::io::split(stream);
                let incoming = Incoming::new(reader, BytesMut::new(), TUNNEL_TIMEOUT);
                (Outlet::Http1(writer, framing), Inbound::Http1(incoming))
            }
            Link::Http2(mut stream) => {
                stream.timeout = TUNNEL_TIMEOUT;
                (Outlet::Http2(stream.take_sender()), Inbound::Http2(stream))
            }
        };
        Self {
            sender: Sender {
                outlet,
                timeout: lease.label.timeout,
            },
            receiver: Receiver {
                incoming,
                method: request.method.clone(),
                party,
                started: Instant::now(),
                label: lease.label.clone(),
            },
            lease,
        }
    }

    pub(super) fn tunnel(upgraded: Incoming<Stream>, lease: Lease, party: Party) -> Self {
        let (reader, writer) = tokio::io::split(upgraded.source);
        let mut incoming = Incoming::new(reader, upgraded.buffer, TUNNEL_TIMEOUT);
        incoming.expect(Framing::UntilClose);
        Self {
            sender: Sender {
                outlet: Outlet::Http1(writer, Framing::UntilClose),
                timeout: TUNNEL_TIMEOUT,
            },
            receiver: Receiver {
                incoming: Inbound::Http1(incoming),
                method: Method::GET,
                party,
                started: Instant::now(),
                label: Label {
                    timeout: TUNNEL_TIMEOUT,
                    ..lease.label.clone()
                },
            },
            lease,
        }
    }

    /// Keeps the connection, once all of the request has been sent and all of `response` read.
    pub fn release(mut self, response: &Response) {
        if let (Inbound::Http1(incoming), Outlet::Http1(writer, _)) =
            (self.receiver.incoming, self.sender.outlet)
            && incoming.is_done()
            && incoming.buffer.is_empty()
        {
            self.lease
                .release(incoming.source.unsplit(writer), response);
        }
    }
}

impl Sender {
    pub async fn send(&mut self, data: Bytes) -> io::Result<()> {
        match &mut self.outlet {
            Outlet::Http1(writer, Framing::Chunked) if !data.is_empty() => {
                let mut chunk = Vec::with_capacity(data.len() + 16);
                wire::open_chunk(&mut chunk, data.len());
                chunk.extend_from_slice(&data);
                chunk.extend_from_slice(b"\r\n");
                connection::write(writer, &chunk, self.timeout).await
            }
            Outlet::Http1(writer, _) => connection::write(writer, &data, self.timeout).await,
            Outlet::Http2(Some(stream)) => stream.send(data, false, self.timeout).await,
            Outlet::Http2(None) => Ok(()),
        }
    }

    /// The `trailers` are dropped where HTTP/1.1 has no room for them.
    pub async fn finish(&mut self, trailers: Option<&Fields>) -> io::Result<()> {
        match &mut self.outlet {
            Outlet::Http1(_, Framing::Length(_)) | Outlet::Http2(None) => Ok(()),
            Outlet::Http1(writer, Framing::Chunked) => {
                let mut end = Vec::new();
                wire::end_chunks(&mut end, trailers);
                connection::write(writer, &end, self.timeout).await
            }
            Outlet::Http1(writer, Framing::UntilClose) => writer.shutdown().await,
            Outlet::Http2(Some(stream)) => stream.end(trailers),
        }
    }
}

impl Receiver {
    /// The server's time to answer starts when it has the whole request, or has begun to answer.
    pub fn start_timeout(&mut self) {
        self.incoming.set_timeout(self.label.timeout);
    }

    /// Such a server may refuse a request unread, and its `100 Continue` is not seen.
    pub fn is_http2(&self) -> bool {
        matches!(self.incoming, Inbound::Http2(_))
    }

    pub fn take_trailers(&mut self) -> Option<Box<Fields>> {
        self.incoming.take_trailers()
    }

    /// For a request that the server has not acted on, and that is not sent again.
    pub fn given_up(&self) -> Failure {
        self.failed(&io::ErrorKind::ConnectionReset.into(), Stage::Head)
    }

    fn failed(&self, error: &io::Error, stage: Stage) -> Failure {
        self.party
            .count(self.label.report(Failure::of(error), stage))
    }

    /// The next response head, interim or final. `None` if the server says that it has not acted on the request.
    pub async fn head(&mut self) -> Result<Option<Response>, Failure> {
        let response = match self.incoming.response(&self.method).await {
            Err(error) if http2::is_unprocessed(&error) => return Ok(None),
            response => response.map_err(|error| self.failed(&error, Stage::Head))?,
        };
        match response.status {
            101 => return Err(self.party.count(Failure::Malformed)),
            200.. => {
                self.party.count_latency(self.started);
                self.start_timeout();
            }
            _ => {}
        }
        Ok(Some(response))
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let chunk = self
            .incoming
            .chunk()
            .await
            .map_err(|error| self.failed(&error, Stage::Body))?;
        self.party.count_bytes(chunk.as_ref());
        Ok(chunk)
    }
}
