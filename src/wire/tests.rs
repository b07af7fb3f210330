//! Fuzzing of the framing that clients and origins reach. `tests/framing.rs` compares it with nginx's.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use ::http::Method;
use bytes::BytesMut;
use fastrand::Rng;
use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};

use super::*;
use crate::config::Limits;
use crate::fuzz;
use crate::http::Fields;

/// Yields each piece in one read.
struct Pieces(VecDeque<Vec<u8>>);

impl AsyncRead for Pieces {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<std::io::Result<()>> {
        if let Some(mut piece) = self.0.pop_front() {
            let rest = piece.split_off(piece.len().min(buffer.remaining()));
            buffer.put_slice(&piece);
            if !rest.is_empty() {
                self.0.push_front(rest);
            }
        }
        Poll::Ready(Ok(()))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Requests,
    Responses,
}

/// The fields and body of each whole message, up to the first that is not one.
async fn read_all(wire: &[u8], step: usize, side: Side) -> Vec<(Fields, Vec<u8>)> {
    let pieces = Pieces(wire.chunks(step).map(<[u8]>::to_vec).collect());
    let (mut incoming, mut messages) = (
        Incoming::new(pieces, BytesMut::new(), Duration::from_secs(60)),
        Vec::new(),
    );
    loop {
        let fields = match side {
            Side::Responses => incoming
                .response(&Method::GET)
                .await
                .ok()
                .map(|head| head.fields),
            Side::Requests => loop {
                match parse_request(&mut incoming.buffer, &Limits::default(), false) {
                    Ok(Some((request, framing))) => {
                        incoming.expect(framing);
                        break Some(request.fields);
                    }
                    Ok(None)
                        if incoming
                            .source
                            .read_buf(&mut incoming.buffer)
                            .await
                            .unwrap()
                            > 0 => {}
                    _ => break None,
                }
            },
        };
        let (Some(fields), mut body) = (fields, Vec::new()) else {
            return messages;
        };
        loop {
            match incoming.chunk().await {
                Ok(Some(data)) => body.extend(data),
                Ok(None) => break messages.push((fields, body)),
                Err(_) => return messages,
            }
        }
    }
}

fn three_messages(rng: &mut Rng) -> (Side, Vec<u8>) {
    let (side, opening) = fuzz::pick(
        rng,
        &[
            (Side::Requests, "POST /a HTTP/1.1\r\nHost: a"),
            (Side::Responses, "HTTP/1.1 200 OK\r\nA: b"),
        ],
    );
    (
        side,
        (0..3).flat_map(|_| fuzz::message(rng, opening)).collect(),
    )
}

pub(super) fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap()
}

#[test]
fn valid_messages_are_read_whole_and_never_when_cut() {
    let runtime = runtime();
    fuzz::run(2000, |rng| {
        let (side, wire) = three_messages(rng);
        let whole = runtime.block_on(read_all(&wire, rng.usize(1..64), side));
        assert_eq!(whole.len(), 3);
        let cut = runtime.block_on(read_all(
            &wire[..rng.usize(..wire.len())],
            rng.usize(1..64),
            side,
        ));
        assert!(cut.len() < 3 && whole.starts_with(&cut));
    });
}

#[test]
fn a_small_response_does_not_inherit_the_buffer_of_a_large_one() {
    let room_after_head_of = |length: usize| {
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n");
        let pieces = Pieces([head.into(), vec![0; length]].into());
        let mut incoming = Incoming::new(pieces, BytesMut::new(), Duration::from_secs(60));
        runtime().block_on(async {
            incoming.response(&Method::GET).await.unwrap();
            let room = incoming.buffer.capacity();
            while incoming.chunk().await.unwrap().is_some() {}
            assert!(incoming.into_drained().is_some());
            room
        })
    };
    for length in [100, 20_000, 300_000, 100, 1 << 20, 100] {
        assert!(room_after_head_of(length) < 20 << 10);
    }
}

#[test]
fn neither_a_silent_stream_nor_its_queued_events_hold_a_buffer() {
    let streams = [
        (Framing::UntilClose, ["event", "event"]),
        (Framing::Chunked, ["5\r\nevent\r\n", "5\r\nevent\r\n"]),
        (Framing::Chunked, ["5\r\nevent", "\r\n5\r\nevent"]),
        (Framing::Chunked, ["f\r\nevent", "eventevent\r\n"]),
    ];
    for (framing, writes) in streams {
        let (mut sender, source) = tokio::io::duplex(100);
        let mut incoming = Incoming::new(source, BytesMut::new(), Duration::from_secs(60));
        incoming.expect(framing);
        let mut queue = Vec::new();
        runtime().block_on(async {
            for write in writes {
                sender.write_all(write.as_bytes()).await.unwrap();
                queue.push(incoming.chunk().await.unwrap().unwrap());
                assert!(incoming.chunk().now_or_never().is_none());
            }
        });
        assert_eq!(incoming.buffer.capacity(), 0);
        assert_eq!(
            queue.concat(),
            "event"
                .repeat(writes.concat().matches("event").count())
                .as_bytes()
        );
        for event in queue {
            assert!(event.try_into_mut().unwrap().capacity() < 100);
        }
    }
}

#[test]
fn small_chunks_that_arrive_together_are_one_piece_even_before_a_fault() {
    let wire = "1\r\na\r\n2;x\r\nbc\r\n".repeat(100) + "z\r\n";
    let pieces = Pieces([wire.into()].into());
    let mut incoming = Incoming::new(pieces, BytesMut::new(), Duration::from_secs(60));
    incoming.expect(Framing::Chunked);
    runtime().block_on(async {
        assert_eq!(incoming.chunk().await.unwrap().unwrap(), "abc".repeat(100));
        assert_eq!(incoming.chunk().await.unwrap_err().to_string(), "bad-chunk");
    });
}

#[test]
fn a_response_has_plain_lines_however_the_origin_wrote_them() {
    const WORDS: [&str; 8] = [" ", "\t", "\r", "\n", "\r\n", "\r\n ", ":", "b"];
    fuzz::run(50_000, |rng| {
        let mut lines = b"A: b\r\nCd: e f\r\nG: \r\n\r\n".to_vec();
        fuzz::mutate(rng, &mut lines, &WORDS, 3);
        let head = [b"HTTP/1.1 200 OK\r\n", &lines[..]].concat();
        let mut slots = [httparse::EMPTY_HEADER; 16];
        let mut parsed = httparse::Response::new(&mut slots);
        let Ok(Some(response)) = Response::parse(&mut head[..].into(), &Method::GET) else {
            return;
        };
        httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response(&mut parsed, &head)
            .unwrap();
        let unfolded = |&byte: &u8| if b"\r\n".contains(&byte) { b' ' } else { byte };
        let line = |field: &httparse::Header| {
            let value: Vec<_> = field.value.iter().map(unfolded).collect();
            [field.name.as_bytes(), b": ", &value, b"\r\n"].concat()
        };
        let plain: Vec<_> = parsed.headers.iter().flat_map(line).collect();
        assert_eq!(response.fields.lines(), plain, "{}", head.escape_ascii());
    });
}

#[test]
fn fuzzed_messages_are_split_alike_however_they_arrive() {
    let runtime = runtime();
    fuzz::run(20_000, |rng| {
        let (side, mut wire) = three_messages(rng);
        fuzz::mutate(rng, &mut wire, &fuzz::FRAMING_WORDS, 4);
        let [at_once, in_pieces] = [wire.len().max(1), rng.usize(1..40)]
            .map(|step| runtime.block_on(read_all(&wire, step, side)));
        assert_eq!(at_once, in_pieces, "{}", wire.escape_ascii());
        // What is passed on must be read as the same fields.
        for (name, value) in at_once.iter().flat_map(|(fields, _)| fields.iter()) {
            let is_clean = crate::http::fields::is_token(name)
                && !value.iter().any(|byte| b"\r\n\0".contains(byte));
            assert!(is_clean, "{}", wire.escape_ascii());
        }
    });
}
