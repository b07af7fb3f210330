//! HTTP/2 to origins. Many exchanges share a connection, which stays with its thread.

mod connections;

use std::io::{self, ErrorKind};
use std::time::Duration;

use ::http::uri::PathAndQuery;
use ::http::{Method, Uri, Version, header};
use bytes::Bytes;
use h2::client::ResponseFuture;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pingora::OrErr;
use pingora::protocols::ALPN;
use pingora::upstreams::peer::{HttpPeer, Peer, PeerOptions};
use tokio::time::timeout;

use super::connection::{self, Link};
use super::{Payload, Request};
use crate::http::Fields;
use crate::http::fields::{self, among};
use crate::wire::http2::{Receiver, Sender, failure};
use crate::wire::{Framing, MAX_RESPONSE_HEAD, Response, declared_length, maps};
use connections::{MAX_STREAMS, StreamSlot};

/// What HTTP/1 carries in a target, and the library for HTTP/2 does not.
const UNSENDABLE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'#');

/// This changes the peer's hash, so that it gets no connection on which HTTP/2 was never offered. ALPN is left alone,
/// since upgrades and signed-in connections need HTTP/1.1 from the same server.
pub fn configure(options: &mut PeerOptions) {
    options.max_h2_streams = MAX_STREAMS;
}

/// One exchange. Dropping it resets the stream if that is still open.
pub struct Stream {
    slot: StreamSlot,
    is_secure: bool,
    /// Present until it is taken, once the request's head has been sent.
    sender: Option<Sender>,
    state: State,
    /// How long the server may stay silent.
    pub timeout: Duration,
}

enum State {
    Unsent,
    Head(ResponseFuture),
    Body(Receiver),
    Bodiless,
}

/// On a connection that is open already.
pub fn pooled(peer: &HttpPeer) -> Option<Link> {
    StreamSlot::pooled(peer).map(|slot| Stream::link(slot, peer))
}

/// On a new connection, where a server with TLS may choose HTTP/1.1. `patience` replaces the peer's own.
pub async fn open(peer: &HttpPeer, patience: Option<Duration>) -> pingora::Result<Link> {
    let mut offering = peer.clone();
    offering.options.alpn = ALPN::H2H1;
    let stream = connection::open(&offering, patience).await?;
    if peer.tls() && !matches!(stream.selected_alpn_proto(), Some(ALPN::H2)) {
        return Ok(Link::Http1(stream));
    }
    let slot = StreamSlot::first(stream, peer).await;
    let slot = slot.or_err(pingora::HandshakeError, "as HTTP/2 began")?;
    Ok(Stream::link(slot, peer))
}

fn head(request: &Request, is_secure: bool) -> Result<::http::Request<()>, ::http::Error> {
    let escaped = || {
        utf8_percent_encode(&request.target, UNSENDABLE)
            .to_string()
            .parse()
    };
    let target: PathAndQuery = request.target.parse().or_else(|_| escaped())?;
    let mut head = ::http::Request::builder()
        .method(request.method)
        .version(Version::HTTP_2);
    let mut url = Uri::builder()
        .scheme(if is_secure { "https" } else { "http" })
        .path_and_query(target);
    for (name, value) in fields::split(&request.fields) {
        if among(name, &["host"]) {
            url = url.authority(value);
        } else {
            head = head.header(name, value);
        }
    }
    if let Payload::Body(Framing::Length(length)) = request.payload {
        head = head.header(header::CONTENT_LENGTH, length);
    }
    head.uri(url.build()?).body(())
}

impl Stream {
    fn link(slot: StreamSlot, peer: &HttpPeer) -> Link {
        Link::Http2(Box::new(Self {
            slot,
            is_secure: peer.tls(),
            sender: None,
            state: State::Unsent,
            timeout: Duration::ZERO,
        }))
    }

    /// The outer error is the request's own fault, and the inner one the connection's.
    pub fn send_head(&mut self, request: &Request) -> io::Result<io::Result<()>> {
        let is_all = matches!(
            request.payload,
            Payload::None | Payload::Body(Framing::Length(0))
        );
        let head = head(request, self.is_secure).map_err(io::Error::other)?;
        // RFC 9113 §8.3.1 forbids a user's name there.
        let authority = head.uri().authority();
        if authority.is_some_and(|authority| authority.as_str().contains('@')) {
            return Err(ErrorKind::InvalidData.into());
        }
        let sent = self.slot.requests.send_request(head, is_all);
        Ok(sent.map_err(failure).map(|(response, stream)| {
            self.state = State::Head(response);
            self.sender = (!is_all).then(|| Sender::new(stream));
        }))
    }

    /// No later exchange gets its connection.
    pub fn close_connection_after(&self) {
        self.slot.close_connection_after();
    }

    /// `None` if the head has ended the request.
    pub fn take_sender(&mut self) -> Option<Sender> {
        self.sender.take()
    }

    /// The final response's head. Interim ones are passed over.
    pub async fn response(&mut self, to: &Method) -> io::Result<Response> {
        let State::Head(response) = &mut self.state else {
            return Err(ErrorKind::NotConnected.into());
        };
        let (head, body) = timeout(self.timeout, response)
            .await
            // The connection may be dead, and nothing else would show it.
            .inspect_err(|_| self.slot.close_connection_after())?
            .map_err(failure)?
            .into_parts();
        let (status, fields) = (head.status.as_u16(), maps::to_fields(&head.headers));
        let is_bodiless = to == Method::HEAD || matches!(status, 204 | 304);
        self.state = if is_bodiless {
            State::Bodiless
        } else {
            State::Body(Receiver::new(body))
        };
        if status < 200 || fields.lines().len() > MAX_RESPONSE_HEAD {
            return Err(ErrorKind::InvalidData.into());
        }
        let stated = declared_length(&fields).map_err(|_| ErrorKind::InvalidData)?;
        let framing = match stated {
            Some(1..) if self.is_done() && !is_bodiless => {
                return Err(ErrorKind::InvalidData.into());
            }
            _ if self.is_done() => Framing::Length(0),
            Some(length) => Framing::Length(length),
            None => Framing::Chunked,
        };
        Ok(Response {
            status,
            fields,
            framing,
            keep_alive: true,
            may_trail: !self.is_done(),
        })
    }

    /// The next bytes of the body, or `None` at its end. It may be cancelled and repeated without loss.
    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        match &mut self.state {
            State::Body(body) => body.chunk(self.timeout).await,
            State::Bodiless => Ok(None),
            State::Unsent | State::Head(_) => Err(ErrorKind::NotConnected.into()),
        }
    }

    pub fn is_done(&self) -> bool {
        match &self.state {
            State::Body(body) => body.is_done(),
            State::Bodiless => true,
            State::Unsent | State::Head(_) => false,
        }
    }

    pub fn take_trailers(&mut self) -> Option<Box<Fields>> {
        match &mut self.state {
            State::Body(body) => body.trailers.take(),
            _ => None,
        }
    }
}

/// Whether the server has said that it did not act on the request (RFC 9113 §8.7).
pub fn is_unprocessed(error: &io::Error) -> bool {
    let cause = error
        .get_ref()
        .and_then(|error| error.downcast_ref::<h2::Error>());
    cause.is_some_and(|cause| {
        cause.is_remote()
            && (cause.is_go_away() || cause.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}
