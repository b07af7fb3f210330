//! One HTTP/2 connection from a client.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use ::http::header;
use bytes::{Bytes, BytesMut};
use futures::FutureExt;
use futures::future::poll_fn;
use h2::RecvStream;
use h2::server::SendResponse;
use pingora::protocols::Stream;
use pingora::server::ShutdownWatch;
use socket2::SockRef;
use tokio::time::{Instant, sleep, timeout};

use super::Service;
use super::body::{Source, Upload, UploadKind};
use super::cork::Cork;
use super::mapped::{self, MAX_STREAMS, SEND_BUFFER, STALLED_UPLOADS, STREAM_WINDOW};
use super::reply::{Reply, Sink};
use crate::config::Limits;
use crate::http::fields::{number, push};
use crate::http::{Fields, Request};
use crate::wire::http2::Receiver;
use crate::wire::{Framing, Malformed};

/// `unread` is what has been taken from the stream already.
pub async fn serve(
    stream: Stream,
    unread: BytesMut,
    mut service: impl Service,
    mut shutdown: ShutdownWatch,
) {
    let (limits, secure) = (service.limits().clone(), stream.get_ssl_digest().is_some());
    // What the kernel has queued of one response delays all the others.
    // SAFETY: the stream owns this descriptor, and outlives the borrow.
    let socket = unsafe { BorrowedFd::borrow_raw(stream.id()) };
    SockRef::from(&socket)
        .set_tcp_notsent_lowat(SEND_BUFFER as u32)
        .ok();
    let cork = Cork::default();
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(mapped::largest_head(&limits))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STALLED_UPLOADS * STREAM_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake(cork.wrap(stream, unread));
    let Ok(Ok(mut streams)) = timeout(limits.header_timeout, handshake).await else {
        return;
    };

    // Each request that is still being served holds a copy.
    let serving = Arc::new(());
    let (mut last_request, mut closing) = (Instant::now(), false);
    // A response that has been served may still lie in h2's buffers. The process must outlive that.
    let mut _unsent = None;
    let mut timer = std::pin::pin!(sleep(limits.idle_timeout));
    let mut stopping = std::pin::pin!(shutdown.wait_for(|&stopping| stopping).map(drop));
    loop {
        tokio::select! {
            biased;
            accepted = poll_fn(|context| cork.poll(|| streams.poll_accept(context))) => {
                let Some(Ok((request, mut respond))) = accepted else { return };
                // A stream that the client resets no longer counts for h2, though its work goes on.
                if Arc::strong_count(&serving) > 4 * MAX_STREAMS as usize {
                    respond.send_reset(h2::Reason::REFUSED_STREAM);
                    continue;
                }
                service.refresh();
                last_request = Instant::now();
                let mut task = mapped::boxed(|| exchange(service.clone(), request, secure, respond, serving.clone()));
                // A hit is done at the first poll, and needs no task of its own.
                if (&mut task).now_or_never().is_none() {
                    tokio::spawn(task);
                }
            }
            () = &mut stopping, if !closing => {
                closing = true;
                _unsent = streams.has_streams().then(|| service.busy());
                streams.graceful_shutdown();
            }
            () = &mut timer => {
                let now = Instant::now();
                if Arc::strong_count(&serving) > 1 {
                    last_request = now;
                } else if now >= last_request + limits.idle_timeout {
                    if std::mem::replace(&mut closing, true) {
                        return;
                    }
                    streams.graceful_shutdown();
                }
                timer.as_mut().reset((last_request + limits.idle_timeout).max(now + limits.header_timeout));
            }
        }
    }
}

async fn exchange(
    service: impl Service,
    request: ::http::Request<RecvStream>,
    secure: bool,
    respond: SendResponse<Bytes>,
    _serving: Arc<()>,
) {
    let (_busy, limits) = (service.busy(), service.limits());
    let (head, body) = request.into_parts();
    let mut reply = Reply::new(
        Sink::Http2(respond, None),
        &head.method,
        limits.send_timeout,
    );
    let result = match convert(&head, limits, secure) {
        Ok(request) => {
            let framing = request
                .fields
                .get("content-length")
                .and_then(number)
                .map_or(Framing::Chunked, Framing::Length);
            let has_body = !body.is_end_stream() && framing != Framing::Length(0);
            let mut upload = has_body.then(|| {
                Upload::new(
                    UploadKind::Body(framing),
                    Source::Http2(Receiver::new(body), limits.read_timeout),
                )
            });
            let result = service.serve(request, upload.as_mut(), &mut reply).await;
            if let (Ok(()), Some(upload)) = (&result, &mut upload) {
                Box::pin(upload.linger()).await;
            }
            result
        }
        Err(fault) => Box::pin(service.refuse(fault, &mut reply)).await,
    };
    if result.is_err() {
        Box::pin(reply.abandon()).await;
    }
}

/// The request as HTTP/1 would have it (RFC 9113 §8.2.3 and §8.3.1).
#[inline]
fn convert(
    head: &::http::request::Parts,
    limits: &Limits,
    secure: bool,
) -> Result<Request, Malformed> {
    let target = head
        .uri
        .path_and_query()
        .map_or("", |target| target.as_str());
    let host = head.uri.authority().map(|authority| authority.as_str());
    let host = host.or_else(|| head.headers.get(header::HOST)?.to_str().ok());
    let url = mapped::url(&head.method, host, target, limits, secure)?;

    let mut lines = Vec::with_capacity(256);
    head.headers
        .iter()
        .filter(|(name, _)| **name != header::COOKIE)
        .for_each(|(name, value)| push(&mut lines, name, value));
    let crumbs: Vec<_> = head
        .headers
        .get_all(header::COOKIE)
        .iter()
        .map(|value| value.as_bytes())
        .collect();
    if !crumbs.is_empty() {
        push(&mut lines, "cookie", crumbs.join(&b"; "[..]));
    }
    if lines.len() > limits.header_bytes || head.headers.len() - crumbs.len() > limits.header_count
    {
        return Err(Malformed::LARGE_HEAD);
    }
    let fields = Fields::with_names(
        lines.into(),
        head.headers.keys().map(|name| name.as_str().as_bytes()),
    );
    Ok(Request {
        method: head.method.clone(),
        url,
        version: head.version,
        fields,
    })
}
