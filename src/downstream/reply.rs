//! Writing one response to a client, over HTTP/1, HTTP/2 or HTTP/3.
//!
//! The head is built as HTTP/1 lines for all. Over HTTP/1 it leaves together with the first bytes of
//! the body.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::num::NonZeroU16;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use ::http::{Method, StatusCode, Version};
use bytes::Bytes;
use futures::future::poll_fn;
use tokio::io::AsyncWrite;
use tokio::time;

use super::departure::{self, Presence, Watch};
use super::http3::Responder;
use super::record::{CLIENT_LEFT, Record};
use crate::compress::{Effort, Encoder};
use crate::http::Fields;
use crate::http::coding::Coding;
use crate::http::fields::push;
use crate::metrics::{METRICS, Outcome};
use crate::wire;

/// A TLS record. Up to this much of a body is copied behind the head, to leave in the same record.
const COALESCE: usize = 16 << 10;
/// HTTP/2 takes a last piece of up to this size without waiting for the client's window.
const UNMETERED: usize = 16 << 10;

/// Compressing this much takes under a millisecond. The thread's other clients then get their turn.
const CODED_AT_ONCE: usize = 64 << 10;

/// Room for a head and a small body.
const BUFFER: usize = 2048;

thread_local! {
    /// Most responses are written without waiting, so one buffer serves them all in turn.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) enum Sink<'a> {
    Http1 {
        out: &'a mut (dyn AsyncWrite + Unpin + Send),
        version: Version,
        keep_alive: bool,
        watch: Watch,
    },
    Http2(h2::server::SendResponse<Bytes>, Option<wire::http2::Sender>),
    Http3(&'a mut Responder),
}

#[derive(Clone, Copy, PartialEq)]
enum Body {
    /// The head has not been ended yet.
    Undecided,
    /// Whatever is sent is dropped.
    None,
    Remaining(u64),
    Chunked,
    UntilClose,
}

pub struct Reply<'a> {
    pub record: Record,
    sink: Sink<'a>,
    /// The head, and over HTTP/1 whatever else is yet to be written.
    pending: Vec<u8>,
    fields_start: usize,
    body: Body,
    /// Present while the body is compressed as it is sent.
    encoder: Option<Box<Encoder>>,
    /// Body bytes before that.
    taken: u64,
    /// Bytes of the next status line that have been sent as a probe.
    sent_ahead: usize,
    is_head: bool,
    /// HTTP/2 must not end the stream with the body's last byte.
    may_trail: bool,
    /// The port that `Alt-Svc` names for HTTP/3.
    http3_port: Option<NonZeroU16>,
    timeout: Duration,
}

#[inline]
fn spare(mut buffer: Vec<u8>) {
    if buffer.capacity() == BUFFER {
        buffer.clear();
        SPARE.set(buffer);
    }
}

fn status_line(out: &mut Vec<u8>, status: u16) {
    if status == 200 {
        return out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    }
    let reason = StatusCode::from_u16(status)
        .ok()
        .and_then(|status| status.canonical_reason());
    out.extend_from_slice(
        format!("HTTP/1.1 {status} {}\r\n", reason.unwrap_or_default()).as_bytes(),
    );
}

#[inline]
fn mapped_response(status: u16, lines: Bytes) -> io::Result<::http::Response<()>> {
    let mut response = ::http::Response::new(());
    *response.status_mut() = StatusCode::from_u16(status).map_err(io::Error::other)?;
    *response.headers_mut() = wire::maps::of_lines(&lines)?;
    Ok(response)
}

impl<'a> Reply<'a> {
    #[inline]
    pub(super) fn new(sink: Sink<'a>, method: &Method, timeout: Duration) -> Self {
        Self {
            record: Record::default(),
            sink,
            pending: Vec::new(),
            fields_start: 0,
            body: Body::Undecided,
            encoder: None,
            taken: 0,
            sent_ahead: 0,
            is_head: method == Method::HEAD,
            may_trail: false,
            http3_port: None,
            timeout,
        }
    }

    pub async fn interim(&mut self, status: u16, fields: &Fields) -> io::Result<()> {
        match &mut self.sink {
            Sink::Http1 {
                version: Version::HTTP_10,
                ..
            } => Ok(()),
            Sink::Http1 { .. } => {
                status_line(&mut self.pending, status);
                self.pending.extend_from_slice(fields.lines());
                self.pending.extend_from_slice(b"\r\n");
                self.write(&[]).await
            }
            Sink::Http2(respond, _) => {
                let response = mapped_response(status, Bytes::copy_from_slice(fields.lines()))?;
                respond
                    .send_informational(response)
                    .map_err(io::Error::other)
            }
            Sink::Http3(responder) => {
                responder.push_fields(Some(status), fields.lines());
                Box::pin(responder.send(Bytes::new())).await
            }
        }
    }

    /// Begins the head, and returns the lines to add its fields to.
    #[inline]
    pub fn start(&mut self, status: u16, outcome: Outcome) -> &mut Vec<u8> {
        METRICS.count_request(outcome);
        (self.record.status, self.record.outcome) = (status, outcome);
        if let Sink::Http2(..) = self.sink {
            self.pending.reserve(BUFFER / 4);
        } else {
            self.pending = SPARE.take();
            self.pending.reserve(BUFFER);
        }
        if let Sink::Http1 { .. } = self.sink {
            status_line(&mut self.pending, status);
        }
        self.fields_start = self.pending.len();
        &mut self.pending
    }

    #[inline]
    pub fn lines(&mut self) -> &mut Vec<u8> {
        &mut self.pending
    }

    /// The lines, and where the fields begin in them.
    #[inline]
    pub fn fields(&mut self) -> (&mut Vec<u8>, usize) {
        (&mut self.pending, self.fields_start)
    }

    /// Ends the head of a response whose body is to be compressed as it is sent.
    pub fn end_head_coded(&mut self, coding: Coding) -> io::Result<()> {
        self.end_head(None)?;
        if self.takes_body() {
            self.encoder = Some(Box::new(Encoder::new(coding, Effort::Stream)?));
        }
        Ok(())
    }

    /// The body is complete, whatever else is sent.
    pub fn drop_the_rest(&mut self) {
        self.body = Body::None;
    }

    /// The bytes that [`send`](Self::send) has been given.
    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// Call it before the head is ended.
    pub fn leave_room_for_trailers(&mut self) {
        self.may_trail = true;
    }

    #[inline]
    pub fn announce_http3(&mut self, port: Option<NonZeroU16>) {
        self.http3_port = port;
    }

    pub fn close_after(&mut self) {
        if let Sink::Http1 { keep_alive, .. } = &mut self.sink {
            *keep_alive = false;
        }
    }

    pub(super) fn keeps_alive(&self) -> bool {
        matches!(
            self.sink,
            Sink::Http1 {
                keep_alive: true,
                ..
            }
        )
    }

    /// Whether only the way that the connection ends can show that the body was cut.
    pub(super) fn ends_by_closing(&self) -> bool {
        self.body == Body::UntilClose
    }

    /// Ends the head of a response whose body has this length, if that is known.
    #[inline]
    pub fn end_head(&mut self, length: Option<u64>) -> io::Result<()> {
        let (status, lines) = (self.record.status, &mut self.pending);
        let bodiless = matches!(status, 101 | 204 | 304);
        if let Some(length) = length.filter(|_| !bodiless) {
            push(lines, "Content-Length", itoa::Buffer::new().format(length));
        }
        if let Some(port) = self.http3_port {
            for part in [
                "Alt-Svc: h3=\":",
                itoa::Buffer::new().format(port.get()),
                "\"\r\n",
            ] {
                lines.extend_from_slice(part.as_bytes());
            }
        }
        self.body = match (length, &self.sink) {
            _ if status == 101 => Body::UntilClose,
            (Some(0), _) if !self.may_trail => Body::None,
            _ if bodiless || self.is_head => Body::None,
            (Some(length), _) => Body::Remaining(length),
            (
                None,
                Sink::Http1 {
                    version: Version::HTTP_11,
                    ..
                },
            ) => Body::Chunked,
            (None, _) => Body::UntilClose,
        };
        match &mut self.sink {
            Sink::Http1 {
                version,
                keep_alive,
                ..
            } => {
                *keep_alive &= self.body != Body::UntilClose;
                if self.body == Body::Chunked {
                    push(lines, "Transfer-Encoding", "chunked");
                }
                lines.extend_from_slice(match (*keep_alive, *version) {
                    _ if status == 101 => b"Connection: upgrade\r\n\r\n",
                    (false, _) => b"Connection: close\r\n\r\n",
                    (true, Version::HTTP_10) => b"Connection: keep-alive\r\n\r\n",
                    (true, _) => b"\r\n",
                });
            }
            Sink::Http2(respond, sender) => {
                let response = mapped_response(status, std::mem::take(lines).into())?;
                let stream = respond
                    .send_response(response, self.body == Body::None)
                    .map_err(io::Error::other)?;
                *sender = Some(wire::http2::Sender::new(stream));
            }
            Sink::Http3(responder) => {
                responder.push_fields(Some(status), lines);
                spare(std::mem::take(lines));
            }
        }
        Ok(())
    }

    #[inline]
    pub async fn send(&mut self, data: &Bytes) -> io::Result<()> {
        self.taken += data.len() as u64;
        match self.encoder {
            Some(_) => Box::pin(self.send_coded(data)).await,
            None => self.send_plain(data).await,
        }
    }

    async fn send_coded(&mut self, data: &[u8]) -> io::Result<()> {
        for piece in data.chunks(CODED_AT_ONCE) {
            let Some(encoder) = &mut self.encoder else {
                break;
            };
            let coded = encoder.encode(piece)?.into();
            self.send_plain(&coded).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    #[inline]
    async fn send_plain(&mut self, data: &Bytes) -> io::Result<()> {
        let length = data.len() as u64;
        match &mut self.body {
            Body::Undecided | Body::None => return Ok(()),
            _ if length == 0 => return Ok(()),
            Body::Remaining(left) => {
                *left = left.checked_sub(length).ok_or(io::ErrorKind::InvalidData)?
            }
            Body::Chunked => wire::open_chunk(&mut self.pending, data.len()),
            Body::UntilClose => {}
        }
        match &mut self.sink {
            Sink::Http2(_, Some(sender)) => {
                let last = self.body == Body::Remaining(0) && !self.may_trail;
                if last && data.len() <= UNMETERED {
                    sender
                        .stream
                        .send_data(data.clone(), true)
                        .map_err(io::Error::other)?;
                } else {
                    Box::pin(sender.send(data.clone(), last, self.timeout)).await?;
                }
            }
            Sink::Http3(responder) => Box::pin(responder.send(data.clone())).await?,
            Sink::Http1 { .. } if self.body == Body::Chunked => {
                self.pending.extend_from_slice(data);
                self.pending.extend_from_slice(b"\r\n");
                self.write(&[]).await?;
            }
            _ => self.write(data).await?,
        }
        self.record.sent += length;
        Ok(())
    }

    pub fn has_begun(&self) -> bool {
        self.body != Body::Undecided
    }

    /// Whether [`send`](Self::send) still has any use for bytes.
    pub fn takes_body(&self) -> bool {
        self.body != Body::None
    }

    /// Awaits something on the client's behalf, and fails if the client leaves meanwhile. A head that is
    /// ready is sent first, if the wait takes any time.
    pub async fn waiting<T>(&mut self, future: impl Future<Output = T>) -> io::Result<T> {
        let mut future = pin!(future);
        if self.has_pending() {
            if let Poll::Ready(result) = futures::poll!(&mut future) {
                return Ok(result);
            }
            self.flush().await?;
        }
        loop {
            let interruption = async {
                match &mut self.sink {
                    Sink::Http1 { .. } => time::sleep(departure::INTERVAL).await,
                    Sink::Http2(_, Some(sender)) => {
                        drop(poll_fn(|context| sender.stream.poll_reset(context)).await)
                    }
                    Sink::Http2(respond, None) => {
                        drop(poll_fn(|context| respond.poll_reset(context)).await)
                    }
                    Sink::Http3(responder) => responder.abandoned().await,
                }
            };
            tokio::select! {
                biased;
                result = &mut future => return Ok(result),
                () = interruption => Box::pin(self.check_presence()).await?,
            }
        }
    }

    async fn check_presence(&mut self) -> io::Result<()> {
        let presence = match &mut self.sink {
            Sink::Http1 { watch, .. } => watch.look(),
            Sink::Http2(..) | Sink::Http3(_) => Presence::Gone,
        };
        match (presence, self.body) {
            (Presence::Gone, _) => Err(io::ErrorKind::ConnectionAborted.into()),
            // Every status line begins so, and a chunk's size may begin with a zero.
            (Presence::InDoubt, Body::Undecided) => {
                self.write(b"H").await.map(|()| self.sent_ahead = 1)
            }
            (Presence::InDoubt, Body::Chunked) => self.write(b"0").await,
            _ => Ok(()),
        }
    }

    #[inline]
    fn has_pending(&self) -> bool {
        !self.pending.is_empty() || matches!(&self.sink, Sink::Http3(it) if it.has_pending())
    }

    /// Sends a head that would otherwise leave with the first bytes of the body.
    #[inline]
    pub async fn flush(&mut self) -> io::Result<()> {
        match &mut self.sink {
            Sink::Http3(responder) if responder.has_pending() => {
                Box::pin(responder.send(Bytes::new())).await
            }
            _ if self.pending.is_empty() => Ok(()),
            _ => self.write(&[]).await,
        }
    }

    #[inline]
    pub fn finish(&mut self) -> impl Future<Output = io::Result<()>> {
        self.finish_with(None)
    }

    /// The `trailers` are dropped where HTTP/1 has no room for them.
    #[inline]
    pub async fn finish_with(&mut self, trailers: Option<&Fields>) -> io::Result<()> {
        if let Some(encoder) = self.encoder.take() {
            let end = encoder.finish()?.into();
            Box::pin(self.send_plain(&end)).await?;
        }
        match (&mut self.sink, self.body) {
            (_, Body::Remaining(1..)) => return Err(io::ErrorKind::UnexpectedEof.into()),
            (Sink::Http2(_, Some(sender)), Body::UntilClose) => sender.end(trailers)?,
            (Sink::Http2(_, Some(sender)), Body::Remaining(0)) if self.may_trail => {
                sender.end(trailers)?
            }
            (Sink::Http3(responder), _) => {
                trailers.inspect(|trailers| responder.push_fields(None, trailers.lines()));
                if responder.has_pending() {
                    Box::pin(responder.send(Bytes::new())).await?;
                }
                responder.finish()?
            }
            (_, Body::Chunked) => wire::end_chunks(&mut self.pending, trailers),
            _ => {}
        }
        self.flush().await
    }

    /// Shows the client that the response is incomplete, where closing the connection would not.
    pub(super) async fn abandon(&mut self) {
        match &mut self.sink {
            Sink::Http2(respond, _) => respond.send_reset(h2::Reason::INTERNAL_ERROR),
            // Its stream is reset as it is dropped.
            Sink::Http3(_) => {}
            // A probe's zero must not be left to pass for the last chunk.
            Sink::Http1 { watch, .. } if self.body == Body::Chunked && watch.has_probed() => {
                drop(self.write(b"1\r\n").await)
            }
            // A head that is still here tells the client more than silence does.
            Sink::Http1 { .. } if self.record.sent == 0 => drop(self.write(&[]).await),
            Sink::Http1 { .. } => {}
        }
    }

    #[inline]
    pub fn close_record(&self) -> &Record {
        if !self.has_begun() && self.record.status == CLIENT_LEFT {
            METRICS.count_request(self.record.outcome);
        }
        METRICS.count_bytes(self.record.outcome, self.record.sent);
        self.record.miss().inspect(|miss| miss.count());
        &self.record
    }

    /// Writes what is pending and then `data`. The time limit is on each step, not on the whole.
    #[inline]
    async fn write(&mut self, mut data: &[u8]) -> io::Result<()> {
        let Sink::Http1 { out, watch, .. } = &mut self.sink else {
            return Ok(());
        };
        // These bodies have no room for a probe, so their head is the last one that can be made.
        if !self.pending.is_empty() && matches!(self.body, Body::Remaining(1..) | Body::UntilClose)
        {
            watch.look();
        }
        watch.wrote();
        let mut pending = std::mem::take(&mut self.pending);
        let room = COALESCE.saturating_sub(pending.len());
        if !pending.is_empty()
            && (pending.len() + data.len() <= pending.capacity() || !out.is_write_vectored())
        {
            let (first, rest) = data.split_at(room.min(data.len()));
            pending.extend_from_slice(first);
            data = rest;
        }
        let mut head = pending
            .get(std::mem::take(&mut self.sent_ahead)..)
            .unwrap_or_default();
        while !(head.is_empty() && data.is_empty()) {
            let mut step = poll_fn(|context| match (head, data) {
                (only, []) | ([], only) => Pin::new(&mut **out).poll_write(context, only),
                _ => Pin::new(&mut **out)
                    .poll_write_vectored(context, &[IoSlice::new(head), IoSlice::new(data)]),
            });
            let written = match futures::poll!(&mut step) {
                Poll::Ready(written) => written?,
                Poll::Pending => Box::pin(watch.unless_stalled(self.timeout, step)).await??,
            };
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            let of_head = written.min(head.len());
            (head, data) = (&head[of_head..], &data[written - of_head..]);
        }
        spare(pending);
        Ok(())
    }
}
