//! The responses that the proxy makes itself. Nothing from the request appears in them.

use std::io;

use ::http::StatusCode;
use bytes::Bytes;

use crate::clock;
use crate::downstream::Reply;
use crate::http::date;
use crate::http::fields::push;
use crate::http::status::{CacheStatus, Forward};
use crate::metrics::Outcome;
use crate::upstream::Failure;
use crate::wire::Malformed;

pub async fn refuse(reply: &mut Reply<'_>, Malformed(status, detail): Malformed) -> io::Result<()> {
    send(
        reply,
        status,
        CacheStatus {
            detail: Some(detail),
            ..CacheStatus::default()
        },
    )
    .await
}

pub async fn fail(reply: &mut Reply<'_>, reason: Forward, failure: Failure) -> io::Result<()> {
    let status = if failure == Failure::Timeout {
        504
    } else {
        502
    };
    send(
        reply,
        status,
        CacheStatus {
            detail: Some(failure.detail()),
            ..CacheStatus::forwarded(reason)
        },
    )
    .await
}

pub async fn answer_options(reply: &mut Reply<'_>) -> io::Result<()> {
    reply.record.lifetime = None;
    push(
        reply.start(200, Outcome::Pass),
        "Date",
        date::format(clock::now()),
    );
    reply.end_head(Some(0))?;
    reply.finish().await
}

async fn send(reply: &mut Reply<'_>, status: u16, cache_status: CacheStatus) -> io::Result<()> {
    let reason = StatusCode::from_u16(status)
        .ok()
        .and_then(|status| status.canonical_reason())
        .unwrap_or_default();
    let body = Bytes::from(format!(
        "{status} {reason}: {}\n",
        cache_status.detail.unwrap_or_default()
    ));
    reply.record.lifetime = None;
    let lines = reply.start(status, Outcome::Error);
    push(lines, "Date", date::format(clock::now()));
    push(lines, "Content-Type", "text/plain");
    push(lines, "Cache-Control", "no-store");
    cache_status.push(lines);
    reply.end_head(Some(body.len() as u64))?;
    reply.send(&body).await?;
    reply.finish().await
}
