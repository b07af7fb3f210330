//! One HTTP/3 connection from a client, on quinn's QUIC.
//!
//! The frames are made here, and not by the h3 crate, which holds a client's frame of any length, and more than doubles
//! the cost of a hit. The tests use that crate as a client.

mod control;
mod frames;
mod head;
mod incoming;
mod qpack;
mod sending;
mod static_table;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ::http::Method;
use futures::FutureExt;
use pingora::server::ShutdownWatch;
use quinn::{Connection, RecvStream, SendStream, TransportConfig, VarInt};
use tokio::time::{Instant, sleep, timeout};

use super::Service;
use super::body::{Source, Upload, UploadKind};
use super::mapped::{self, MAX_STREAMS, STALLED_UPLOADS, STREAM_WINDOW};
use super::reply::{Reply, Sink};
use crate::wire::{Framing, Malformed};
use control::Control;
use frames::Code;
pub(super) use incoming::Incoming;
use sending::Link;
pub(super) use sending::Responder;

/// The control stream, the two of QPACK, and some that clients open to keep extensions possible.
const MAX_ONE_WAY_STREAMS: u32 = 8;
/// A client that is silent for this long has gone. Pings keep one that is waiting for a response.
const SILENCE: Duration = Duration::from_secs(60);
const PING_INTERVAL: Duration = Duration::from_secs(15);
/// Closing discards what has not been delivered, so after the last small response it waits until nothing has been sent for this long and some round
/// trips more.
const QUIET: Duration = Duration::from_millis(250);
const QUIET_ROUND_TRIPS: u32 = 8;

/// The limits that QUIC itself enforces. They are those of HTTP/2.
pub fn transport_config() -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(MAX_ONE_WAY_STREAMS.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window((STALLED_UPLOADS * STREAM_WINDOW).into())
        .send_window(sending::LEAST_WINDOW)
        .max_idle_timeout(Some(VarInt::from_u32(SILENCE.as_millis() as u32).into()))
        .keep_alive_interval(Some(PING_INTERVAL))
        .datagram_receive_buffer_size(None);
    config
}

/// Serves a connection to its end, once its handshake is done.
pub async fn serve(quic: Connection, service: impl Service, shutdown: ShutdownWatch) {
    let limits = service.limits();
    tokio::spawn(control::watch(quic.clone()));
    let opening = Control::open(&quic, mapped::largest_head(limits).into());
    let mut control = timeout(limits.header_timeout, opening).await.ok().flatten();
    if let Some(control) = &mut control {
        serve_requests(&quic, control, service, shutdown).await;
    }
    quic.close(Code::NoError.into(), b"");
}

async fn serve_requests(
    quic: &Connection,
    control: &mut Control,
    mut service: impl Service,
    mut shutdown: ShutdownWatch,
) {
    let limits = service.limits().clone();
    // Each request that is still being served holds two copies.
    let serving = Link::new(quic);
    // Present once the client has been told to go. The process must outlive what QUIC has yet to deliver.
    let mut closing = None;
    let (mut accepted, mut last_accepted) = (0, u64::MAX);
    let (mut last_request, mut last_sent) = (Instant::now(), None);
    let mut timer = pin!(sleep(limits.idle_timeout));
    let mut stopping = pin!(shutdown.wait_for(|&stopping| stopping).map(drop));
    loop {
        let is_spent = tokio::select! {
            biased;
            streams = quic.accept_bi() => {
                let Ok((mut outgoing, mut incoming)) = streams else { return };
                accepted += 1;
                // A stream that the client resets no longer counts for QUIC, though its work goes on.
                if accepted > last_accepted || Arc::strong_count(&serving) > 8 * MAX_STREAMS as usize {
                    outgoing.reset(Code::RequestRejected.into()).ok();
                    incoming.stop(Code::RequestRejected.into()).ok();
                    continue;
                }
                service.refresh();
                (last_request, last_sent) = (Instant::now(), None);
                let mut task = mapped::boxed(|| exchange(service.clone(), serving.clone(), outgoing, incoming));
                // A hit is done at the first poll, and needs no task of its own.
                if (&mut task).now_or_never().is_none() {
                    tokio::spawn(task);
                }
                if !serving.is_worn() {
                    continue;
                }
                true
            }
            () = &mut stopping, if closing.is_none() => true,
            () = &mut timer => {
                if Arc::strong_count(&serving) > 1 {
                    (last_request, last_sent) = (Instant::now(), None);
                } else if closing.is_some() && has_delivered(quic, &mut last_sent) {
                    return;
                }
                Instant::now() >= last_request + limits.idle_timeout
            }
        };
        if is_spent && closing.is_none() {
            closing = Some(service.busy());
            // Requests that are on their way are still served. A client's requests have every fourth id.
            last_accepted = accepted + u64::from(MAX_STREAMS);
            timeout(limits.send_timeout, control.go_away(4 * last_accepted))
                .await
                .ok();
        }
        timer.as_mut().reset(match closing {
            Some(_) => Instant::now() + QUIET + quic.rtt() * QUIET_ROUND_TRIPS,
            None => last_request + limits.idle_timeout,
        });
    }
}

/// Whether no data has been sent since the last call, and no probe for data that may be lost.
fn has_delivered(quic: &Connection, last_sent: &mut Option<u64>) -> bool {
    let frames = quic.stats().frame_tx;
    let sent = frames.stream + frames.ping + frames.immediate_ack;
    last_sent.replace(sent) == Some(sent)
}

async fn exchange(
    service: impl Service,
    link: Arc<Link>,
    outgoing: SendStream,
    incoming: RecvStream,
) -> Option<()> {
    let (_busy, limits) = (service.busy(), service.limits());
    let mut responder = Responder::new(link.clone(), outgoing, limits.send_timeout);
    let mut incoming = Incoming::new(&link.quic, incoming, limits);
    let head = incoming.request().await.ok()?;
    responder.failure = Some(Code::Internal);
    let method = head
        .as_ref()
        .map_or(&Method::GET, |(request, _)| &request.method);
    let mut reply = Reply::new(Sink::Http3(&mut responder), method, limits.send_timeout);
    let fault = match head {
        Ok((request, length)) => match is_empty(&mut incoming, &request.method, length).await {
            Ok(is_empty) => {
                let kind = UploadKind::Body(length.map_or(Framing::Chunked, Framing::Length));
                let mut upload =
                    (!is_empty).then(|| Upload::new(kind, Source::Http3(Box::new(incoming))));
                service
                    .serve(request, upload.as_mut(), &mut reply)
                    .await
                    .ok()?;
                if let Some(upload) = &mut upload {
                    Box::pin(upload.linger()).await;
                }
                drop(reply);
                responder.delivered().await;
                return Some(());
            }
            Err(_) => Malformed(400, "malformed-body"),
        },
        Err(fault) => fault,
    };
    Box::pin(service.refuse(fault, &mut reply)).await.ok()
}

/// The origin may speak first, as in gRPC, so only a request that has no use for a body waits to see.
#[inline]
async fn is_empty(
    body: &mut Incoming<'_>,
    method: &Method,
    length: Option<u64>,
) -> std::io::Result<bool> {
    match length {
        None | Some(0) if matches!(*method, Method::GET | Method::HEAD) => body.is_empty().await,
        None | Some(0) => body
            .is_empty()
            .now_or_never()
            .unwrap_or(Ok(length.is_some())),
        Some(_) => Ok(false),
    }
}
