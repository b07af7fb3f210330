//! Both ends of a body, over a real h2 connection in memory.

use std::io::ErrorKind;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use tokio::task::yield_now;

use super::{Receiver, Sender};
use crate::fuzz;
use crate::http::Fields;
use crate::wire::backlog::MAX_WAITING;
use crate::wire::tests::runtime;

/// RFC 9113 §6.9.2.
const WINDOW: usize = 65_535;
const PATIENCE: Duration = Duration::from_secs(60);

async fn upload() -> (Sender, Receiver) {
    let (near, far) = tokio::io::duplex(4096);
    let (mut requests, driver) = h2::client::handshake(near).await.unwrap();
    tokio::spawn(driver);
    let request = ::http::Request::post("http://a/").body(()).unwrap();
    let (_, stream) = requests.send_request(request, false).unwrap();
    // h2 closes a connection whose unread small frames pass a share of this window.
    let mut server = h2::server::Builder::new()
        .initial_connection_window_size(8 << 20)
        .handshake::<_, Bytes>(far)
        .await
        .unwrap();
    let (request, respond) = server.accept().await.unwrap().unwrap();
    tokio::spawn(async move {
        let _held = (requests, respond);
        server.accept().await;
    });
    (Sender::new(stream), Receiver::new(request.into_body()))
}

async fn settle() {
    for _ in 0..100 {
        yield_now().await;
    }
}

#[test]
fn a_body_arrives_whole_however_it_is_framed_and_read() {
    let runtime = runtime();
    fuzz::run(200, |rng| {
        let pieces: Vec<Bytes> = (0..rng.usize(..60))
            .map(|_| {
                let most = fuzz::pick(rng, &[300, 2000, 20_000]);
                (0..rng.usize(200..most)).map(|_| rng.u8(..)).collect()
            })
            .collect();
        let trailers: Option<Fields> =
            (rng.bool()).then(|| [(&b"a"[..], &b"b"[..])].into_iter().collect());
        runtime.block_on(async {
            let (mut sender, mut receiver) = upload().await;
            let send = async {
                for piece in &pieces {
                    sender.send(piece.clone(), false, PATIENCE).await.unwrap();
                }
                sender.end(trailers.as_ref()).unwrap();
            };
            let mut body = Vec::new();
            let receive = async {
                while !receiver.is_done() {
                    match rng.u8(..4) {
                        0 => settle().await,
                        1 => {
                            let cancelled = receiver.chunk(PATIENCE).now_or_never();
                            body.extend(cancelled.and_then(Result::unwrap).unwrap_or_default());
                        }
                        _ => {
                            body.extend(receiver.chunk(PATIENCE).await.unwrap().unwrap_or_default())
                        }
                    }
                }
            };
            tokio::join!(send, receive);
            assert!(body == pieces.concat());
            assert_eq!(receiver.trailers.as_deref(), trailers.as_ref());
        });
    });
}

#[test]
fn unread_events_are_packed_and_do_not_open_the_window() {
    runtime().block_on(async {
        let (mut sender, mut receiver) = upload().await;
        let event = Bytes::from_static(b"event");
        for _ in 0..WINDOW / event.len() {
            sender.send(event.clone(), false, PATIENCE).await.unwrap();
            yield_now().await;
        }
        settle().await;
        assert!(sender.send(event, false, PATIENCE).now_or_never().is_none());

        let mut pieces = Vec::new();
        while let Some(piece) = receiver.chunk(PATIENCE).now_or_never() {
            pieces.push(piece.unwrap().unwrap());
        }
        assert!(pieces.len() <= 3);
        assert!(pieces.concat() == b"event".repeat(WINDOW / 5));
    });
}

#[test]
fn only_so_many_small_frames_wait_for_a_connection() {
    runtime().block_on(async {
        let (mut sender, _receiver) = upload().await;
        settle().await;
        let mut send = || {
            let sent = sender.send(Bytes::from_static(b"a"), false, PATIENCE);
            tokio::task::unconstrained(sent).now_or_never()
        };
        assert_eq!(std::iter::from_fn(&mut send).count(), MAX_WAITING);
        settle().await;
        send().unwrap().unwrap();
    });
}

#[test]
fn a_reset_is_an_error_after_the_bytes_before_it() {
    runtime().block_on(async {
        let (mut sender, mut receiver) = upload().await;
        sender.send("start".into(), false, PATIENCE).await.unwrap();
        settle().await;
        sender.stream.send_reset(h2::Reason::NO_ERROR);
        settle().await;
        assert_eq!(receiver.chunk(PATIENCE).await.unwrap().unwrap(), "start");
        assert!(!receiver.is_done());
        let error = receiver.chunk(PATIENCE).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    });
}
