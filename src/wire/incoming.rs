//! Reading a message as it arrives. Every read may be cancelled and repeated without loss.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{Error, ErrorKind, Result};
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use ::http::Method;
use bytes::{Buf, Bytes, BytesMut};
use httparse::Status;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::backlog::SMALL_PIECE;
use super::{Framing, Response};
use crate::http::Fields;

pub const MAX_RESPONSE_HEAD: usize = 256 << 10;
/// The most that a chunk's opening line, or all of the trailers, may take.
const MAX_FRAMING: usize = 16 << 10;
const MIN_READ: usize = 16 << 10;
const MAX_READ: usize = 128 << 10;
/// How many times its own size a piece of a stream may keep alive.
const MAX_HELD_PER_BYTE: usize = 4;

thread_local! {
    /// An empty buffer for whichever head arrives next, so that the requests that wait hold none, and this one
    /// stays in the processor's cache.
    static SPARE: Cell<BytesMut> = Cell::default();
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Length(u64),
    UntilClose,
    ChunkOpening,
    Chunk(u64),
    Trailers,
    Done,
}

pub struct Incoming<R> {
    pub source: R,
    /// What has been read and not yet taken.
    pub buffer: BytesMut,
    /// How long the source may stay silent.
    pub timeout: Duration,
    /// Those of the last body, once it has ended.
    pub trailers: Option<Box<Fields>>,
    state: State,
    /// The buffer may be larger than a head needs. As the spare, it would be held by small responses.
    has_grown: bool,
}

fn invalid(what: &'static str) -> Error {
    Error::new(ErrorKind::InvalidData, what)
}

impl<R: AsyncRead + Unpin> Incoming<R> {
    pub fn new(source: R, buffer: BytesMut, timeout: Duration) -> Self {
        Self {
            source,
            buffer,
            timeout,
            trailers: None,
            state: State::Done,
            has_grown: false,
        }
    }

    pub fn expect(&mut self, framing: Framing) {
        self.state = match framing {
            Framing::Length(0) => State::Done,
            Framing::Length(length) => State::Length(length),
            Framing::Chunked => State::ChunkOpening,
            Framing::UntilClose => State::UntilClose,
        };
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// The source, unless bytes have been read from it that were not taken.
    pub fn into_drained(self) -> Option<R> {
        self.buffer.is_empty().then(|| {
            if !self.has_grown {
                SPARE.set(self.buffer);
            }
            self.source
        })
    }

    /// The next response head, interim or final.
    pub async fn response(&mut self, to: &Method) -> Result<Response> {
        loop {
            if !self.buffer.is_empty()
                && let Some(response) =
                    Response::parse(&mut self.buffer, to).map_err(|m| invalid(m.1))?
            {
                self.expect(response.framing);
                return Ok(response);
            }
            if self.buffer.len() > MAX_RESPONSE_HEAD {
                return Err(invalid("headers-too-large"));
            }
            self.read().await?;
        }
    }

    /// The next bytes of the body, or `None` at its end. A body that is cut short is an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        loop {
            let before = (self.state, self.buffer.len());
            if let Some(data) = self.decode()? {
                return Ok(Some(data));
            }
            if self.is_done() {
                return Ok(None);
            }
            if before != (self.state, self.buffer.len()) {
                continue;
            }
            if self.buffer.len() > MAX_FRAMING {
                return Err(invalid("chunk-framing-too-large"));
            }
            match self.read().await {
                Err(end)
                    if end.kind() == ErrorKind::UnexpectedEof
                        && self.state == State::UntilClose =>
                {
                    self.state = State::Done;
                }
                other => other?,
            }
        }
    }

    /// Makes one step with what is in the buffer.
    fn decode(&mut self) -> Result<Option<Bytes>> {
        let held = self.buffer.len();
        let at_most = |left: u64| left.min(held as u64) as usize;
        let data = match self.state {
            State::UntilClose => self.take_from_stream(held),
            State::Length(left) => {
                let data = self.buffer.split_to(at_most(left)).freeze();
                self.expect(Framing::Length(left - data.len() as u64));
                data
            }
            State::Chunk(left @ 1..) => {
                let data = self.take_from_stream(at_most(left));
                self.state = State::Chunk(left - data.len() as u64);
                self.with_small_chunks(data)
            }
            _ => return self.decode_framing().map(|()| None),
        };
        Ok((!data.is_empty()).then_some(data))
    }

    /// A stream gives up its buffer at every pause, but a slice would keep all of it alive in a slow
    /// reader's queue, which counts only the slice. So a small piece is copied.
    fn take_from_stream(&mut self, length: usize) -> Bytes {
        if length >= self.buffer.capacity() / MAX_HELD_PER_BYTE {
            return self.buffer.split_to(length).freeze();
        }
        let data = Bytes::copy_from_slice(&self.buffer[..length]);
        self.buffer.advance(length);
        data
    }

    /// Adds the small chunks that have arrived behind a small one, since each piece costs a write or a frame.
    fn with_small_chunks(&mut self, first: Bytes) -> Bytes {
        if first.len() >= SMALL_PIECE || self.buffer.len() <= b"\r\n".len() {
            return first;
        }
        let mut joined = BytesMut::from(&first[..]);
        loop {
            let held = self.buffer.len();
            match self.state {
                // The next call meets the same error, after the bytes before it have been passed on.
                State::Chunk(0) | State::ChunkOpening => drop(self.decode_framing()),
                State::Chunk(left) if left < SMALL_PIECE as u64 => {
                    let length = held.min(left as usize);
                    joined.extend_from_slice(&self.buffer[..length]);
                    self.buffer.advance(length);
                    self.state = State::Chunk(left - length as u64);
                }
                _ => {}
            }
            if self.buffer.len() == held {
                return joined.freeze();
            }
        }
    }

    fn decode_framing(&mut self) -> Result<()> {
        let buffer = &self.buffer[..];
        let (used, next) = match self.state {
            State::Chunk(_) if buffer.starts_with(b"\r\n") => (2, State::ChunkOpening),
            State::Chunk(_) if buffer.len() >= 2 => return Err(invalid("bad-chunk")),
            State::ChunkOpening if !buffer.is_empty() => match httparse::parse_chunk_size(buffer) {
                Ok(Status::Partial) => return Ok(()),
                // httparse lets an empty size and a bare line feed through.
                Ok(Status::Complete((used, size)))
                    if buffer[0].is_ascii_hexdigit() && !buffer[..used - 1].contains(&b'\n') =>
                {
                    (
                        used,
                        if size == 0 {
                            State::Trailers
                        } else {
                            State::Chunk(size)
                        },
                    )
                }
                _ => return Err(invalid("bad-chunk")),
            },
            State::Trailers => {
                match httparse::parse_headers(buffer, &mut [httparse::EMPTY_HEADER; 64]) {
                    Ok(Status::Partial) => return Ok(()),
                    Ok(Status::Complete((used, fields))) => {
                        let each = fields
                            .iter()
                            .map(|field| (field.name.as_bytes(), field.value));
                        self.trailers = (!fields.is_empty()).then(|| Box::new(each.collect()));
                        (used, State::Done)
                    }
                    Err(_) => return Err(invalid("bad-trailers")),
                }
            }
            _ => return Ok(()),
        };
        self.buffer.advance(used);
        self.state = next;
        Ok(())
    }

    async fn read(&mut self) -> Result<()> {
        match tokio::time::timeout(self.timeout, poll_fn(|context| self.poll_read(context)))
            .await??
        {
            0 => Err(Error::new(
                ErrorKind::UnexpectedEof,
                "the connection closed early",
            )),
            _ => Ok(()),
        }
    }

    fn poll_read(&mut self, context: &mut Context) -> Poll<Result<usize>> {
        let awaits_head = self.is_done() && self.buffer.is_empty();
        if awaits_head {
            self.buffer = SPARE.take();
        }
        if awaits_head || self.buffer.capacity() - self.buffer.len() < MIN_READ / 4 {
            let expected = match self.state {
                State::Length(left) | State::Chunk(left) => left.min(MAX_READ as u64) as usize,
                State::UntilClose => MAX_READ,
                _ => 0,
            };
            self.buffer.reserve(expected.max(MIN_READ));
            self.has_grown = !awaits_head;
        }
        let read = pin!(self.source.read_buf(&mut self.buffer)).poll(context);
        if read.is_pending() && self.buffer.is_empty() {
            match self.state {
                State::Done => SPARE.set(std::mem::take(&mut self.buffer)),
                // A WebSocket or an event stream may be silent for hours, and there may be thousands.
                State::UntilClose | State::ChunkOpening | State::Chunk(0) => {
                    self.buffer = BytesMut::new();
                }
                // The rest has been announced, and is due within the time limit.
                State::Length(_) | State::Chunk(_) | State::Trailers => {}
            }
        }
        read
    }
}
