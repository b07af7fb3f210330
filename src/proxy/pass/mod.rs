//! Responses that go past the store: from the origin, with any upload or upgraded connection, or from
//! the node that owns their URL. Nothing is buffered, but for the uploads of a route that asks for it.

mod invalidation;
mod trailers;
mod upload;

use std::io;
use std::pin::pin;

use ::http::{Method, Version};
use bytes::Buf;
use rlcache_core::obstacle::Obstacle;

use super::deliver::dress::{self, Form};
use super::fill::Handover;
use super::resume::SentHash;
use super::session::Session;
use super::{errors, follow, forward};
use crate::clock;
use crate::downstream::{Reply, Upload, UploadKind};
use crate::http::coding::Negotiated;
use crate::http::fetch::{Ask, Trim};
use crate::http::fields::{self, among, number, push};
use crate::http::range::OF_THE_PART;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Fields, date};
use crate::metrics::Outcome;
use crate::upstream::{Attempts, Exchange, Failure, Party, Payload, Request};
use crate::wire::Response;
use invalidation::{invalidate, outdate};

pub async fn to_origin(
    session: &Session,
    mut upload: Option<&mut Upload<'_>>,
    reason: Forward,
    reply: &mut Reply<'_>,
) -> io::Result<()> {
    let is_safe = session.request.method.is_safe();
    let obstacle = match reason {
        Forward::Bypass => Obstacle::Bypass,
        _ if session.request.method != Method::GET => Obstacle::Method,
        _ => Obstacle::Other,
    };
    (reply.record.outcome, reply.record.refusal) = (Outcome::Pass, Some(obstacle.into()));
    reply.record.forward = Some(reason);
    if let Some(upload) = upload.as_deref_mut()
        && let Err(fault) = Box::pin(upload::admit(session, upload, reply)).await?
    {
        reply.close_after();
        return errors::refuse(session, fault, reply).await;
    }
    // The owner holds what an unsafe request invalidates.
    let mut result = Ok(Err(Failure::Connect));
    if !is_safe && session.owner().is_some() {
        result = Relay::of_owner(session)
            .run(upload.as_deref_mut(), reply)
            .await;
    }
    if let Ok(Err(Failure::Connect)) = result {
        result = Relay {
            session,
            party: Party::Origin,
            reason,
            outcome: Outcome::Pass,
        }
        .run(upload, reply)
        .await;
    }
    match result {
        Ok(Ok(())) => Ok(()),
        Ok(Err(failure)) => errors::fail(session, reason, failure, reply).await,
        Err(error) => {
            // The origin may act on a request whose client has left.
            if !is_safe && !reply.has_begun() {
                invalidate(session, &Fields::default(), Party::Origin);
            }
            Err(error)
        }
    }
}

/// Relays a GET or HEAD to the node that owns its URL. `None` if that is, or has become, this one.
pub async fn to_owner(session: &Session, reply: &mut Reply<'_>) -> Option<io::Result<()>> {
    session.owner()?;
    reply.record.outcome = Outcome::Peer;
    Relay::of_owner(session)
        .run(None, reply)
        .await
        .map(Result::ok)
        .transpose()
}

/// Relays the response that a fill has found to be for this client alone.
pub async fn relay(
    session: &Session,
    Handover {
        exchange,
        trim,
        whole,
    }: Handover,
    reason: Forward,
    reply: &mut Reply<'_>,
) -> io::Result<()> {
    let record = &mut reply.record;
    (record.head, record.size, record.refusal) = (whole.head, whole.length, whole.refusal);
    record.forward = Some(reason);
    let relay = Relay {
        session,
        party: Party::Origin,
        reason,
        outcome: Outcome::Miss,
    };
    relay.respond(exchange, &trim, reply).await
}

struct Relay<'a> {
    session: &'a Session,
    party: Party,
    reason: Forward,
    outcome: Outcome,
}

/// The inner error means that no final response has been begun.
type Relayed = io::Result<Result<(), Failure>>;

impl<'a> Relay<'a> {
    fn of_owner(session: &'a Session) -> Self {
        Self {
            session,
            party: Party::Owner,
            reason: Forward::Bypass,
            outcome: Outcome::Peer,
        }
    }

    async fn run(&self, upload: Option<&mut Upload<'_>>, reply: &mut Reply<'_>) -> Relayed {
        let payload = upload
            .as_ref()
            .map_or(Payload::None, |upload| match upload.kind {
                UploadKind::Body(framing) => Payload::Body(framing),
                UploadKind::Upgrade => Payload::Upgrade,
            });
        let (attempts, mut request) = match self.prepare(payload) {
            Ok(prepared) => prepared,
            Err(failure) => return Ok(Err(failure)),
        };
        if upload.as_ref().is_some_and(|upload| upload.is_buffered()) {
            fields::retain(&mut request.fields, 0, |name, _| !among(name, &["expect"]));
        }
        match upload {
            Some(upload) if payload != Payload::Upgrade => {
                Box::pin(self.upload(attempts, &request, upload, reply)).await
            }
            upgrade => self.exchange(attempts, &request, upgrade, reply).await,
        }
    }

    fn prepare(&self, payload: Payload) -> Result<(Attempts<'a>, Request<'a>), Failure> {
        let session = self.session;
        Ok(match self.party {
            Party::Origin => (session.origin()?, forward::pass(session, payload)?),
            Party::Owner => (
                session.owner().ok_or(Failure::Connect)?,
                forward::to_owner(session, payload),
            ),
        })
    }

    async fn exchange(
        &self,
        mut attempts: Attempts<'_>,
        request: &Request<'_>,
        upgrade: Option<&mut Upload<'_>>,
        reply: &mut Reply<'_>,
    ) -> Relayed {
        let mut exchange = match reply.waiting(pin!(attempts.exchange(request))).await? {
            Ok(exchange) => exchange,
            Err(failure) => return Ok(Err(failure)),
        };
        while exchange.is_interim() {
            let response = &exchange.response;
            reply
                .interim(response.status, &response.fields.end_to_end().collect())
                .await?;
            exchange = match Box::pin(reply.waiting(attempts.advance(exchange, request))).await? {
                Ok(next) => next,
                Err(failure) => return Ok(Err(failure)),
            };
        }
        if self.party == Party::Origin && !self.session.route().follow_redirects.is_empty() {
            exchange = match reply
                .waiting(follow::redirects(self.session, exchange, request))
                .await?
            {
                Ok(last) => last,
                Err(failure) => return Ok(Err(failure)),
            };
        }
        match upgrade.filter(|_| exchange.response.status == 101) {
            Some(upload) => Box::pin(self.tunnel(exchange, upload, reply)).await.map(Ok),
            None => self.respond(exchange, &Trim::None, reply).await.map(Ok),
        }
    }

    async fn respond(
        &self,
        exchange: Box<Exchange>,
        trim: &Trim,
        reply: &mut Reply<'_>,
    ) -> io::Result<()> {
        self.send_head(&exchange.response, trim, reply).await?;
        if *trim != Trim::None {
            reply.record.fetched = exchange.response.framing.length().unwrap_or(0);
        }
        match trim {
            _ if !reply.takes_body() => {}
            Trim::To { part, skip } => {
                send_part(exchange, *skip, part.part.end - part.part.start, reply).await?
            }
            _ => return self.send_body(exchange, reply).await,
        }
        reply.finish().await
    }

    async fn finish(&self, trailers: Option<Box<Fields>>, reply: &mut Reply<'_>) -> io::Result<()> {
        let trailers = trailers.map(|trailers| trailers::of_response(self.session, &trailers));
        reply.record.fetched = reply.taken();
        reply.finish_with(trailers.as_ref()).await
    }

    async fn send_body(
        &self,
        mut exchange: Box<Exchange>,
        reply: &mut Reply<'_>,
    ) -> io::Result<()> {
        let can_resume = self.party == Party::Owner && self.session.request.method.is_safe();
        let mut sent = can_resume.then(Box::<SentHash>::default);
        let sent = loop {
            match reply.waiting(exchange.chunk()).await? {
                Ok(Some(data)) => {
                    sent.iter_mut()
                        .for_each(|sent| sent.add(reply.record.sent, &data));
                    reply.send(&data).await?;
                }
                Ok(None) => return self.finish(exchange.trailers.take(), reply).await,
                Err(failure) => break sent.ok_or(failure)?,
            }
        };
        // The owner has died in the middle of the body.
        let Response { status, fields, .. } = &exchange.response;
        let ask = match status {
            206 => Ask::Verbatim,
            _ => Ask::plain(&self.session.cache_request(), None, None),
        };
        let mut rest =
            Box::pin(sent.resume(self.session, &ask, *status, fields, reply.record.sent)).await?;
        while let Some(data) = reply.waiting(rest.read(reply.record.sent)).await?? {
            reply.send(&data).await?;
        }
        reply.finish().await
    }

    async fn send_head(
        &self,
        response: &Response,
        trim: &Trim,
        reply: &mut Reply<'_>,
    ) -> io::Result<()> {
        let (
            Response {
                status,
                fields,
                framing,
                ..
            },
            method,
        ) = (response, &self.session.request.method);
        let mut detail = None;
        if !method.is_safe() && (200..400).contains(status) {
            for receipt in invalidate(self.session, fields, self.party) {
                detail = receipt
                    .wait()
                    .await
                    .map_or(Some("invalidation-unconfirmed"), |()| detail);
            }
        }
        if method == Method::GET && *status < 400 && self.session.store().is_suspended() {
            Box::pin(outdate(self.session, fields)).await;
        }
        // The answer to HEAD states a length and has no body.
        let stated = || fields.list("content-length").next().and_then(number);
        let may_trail = response.may_trail && *trim == Trim::None;
        // HTTP/1.1 has room for trailers only after chunks.
        let needs_chunks =
            may_trail && fields.has("trailer") && self.session.request.version == Version::HTTP_11;
        let (own_status, label, length) = match trim {
            Trim::None if method == Method::HEAD => (*status, None, stated()),
            Trim::None => (*status, None, framing.length().filter(|_| !needs_chunks)),
            Trim::To { part, .. } => (
                206,
                Some(part.to_string()),
                Some(part.part.end - part.part.start),
            ),
            Trim::Unsatisfiable(length) => (416, Some(format!("bytes */{length}")), Some(0)),
        };
        let lines = reply.start(own_status, self.outcome);
        let is_replaced = |name: &[u8]| {
            among(name, &["content-length"]) || label.is_some() && among(name, &OF_THE_PART)
        };
        let (start, is_passed) = (lines.len(), fields.is_end_to_end());
        lines.extend_from_slice(fields.lines());
        fields::retain(lines, start, |name, _| {
            is_passed(name) && !is_replaced(name)
        });
        if let Some(label) = label {
            push(lines, "Content-Range", label);
        }
        if !fields.has("date") {
            push(lines, "Date", date::format(clock::now()));
        }
        if may_trail {
            fields
                .all("trailer")
                .for_each(|names| push(lines, "Trailer", names));
        }
        if *status == 101 {
            fields
                .all("upgrade")
                .for_each(|protocol| push(lines, "Upgrade", protocol));
        }
        if may_trail && dress::page(self.session, own_status).is_none() {
            reply.leave_room_for_trailers();
        }
        // The owner has edited the fields, and said what the cache did.
        if self.party == Party::Owner {
            return reply.end_head(length);
        }
        let form = match dress::page(self.session, own_status) {
            Some(page) => Form::Page(page),
            None => Form::Body(dress::streamed(
                self.session,
                own_status,
                fields,
                length,
                false,
            )),
        };
        dress::fields(self.session, fields, form, reply);
        CacheStatus {
            origin_status: Some(*status),
            detail,
            ..CacheStatus::forwarded(self.reason)
        }
        .push(reply.lines());
        match form {
            Form::Page(page) => Box::pin(dress::send_page(page, reply)).await,
            Form::Body(Negotiated::Coded(coding)) => reply.end_head_coded(coding),
            Form::Body(_) => reply.end_head(length),
        }
    }
}

/// Sends `count` bytes from `skip` bytes into the body.
async fn send_part(
    mut exchange: Box<Exchange>,
    mut skip: u64,
    count: u64,
    reply: &mut Reply<'_>,
) -> io::Result<()> {
    while reply.record.sent < count {
        let mut data = reply
            .waiting(exchange.chunk())
            .await??
            .ok_or(Failure::Closed)?;
        let skipped = skip.min(data.len() as u64);
        skip -= skipped;
        data.advance(skipped as usize);
        data.truncate((count - reply.record.sent).min(data.len() as u64) as usize);
        reply.send(&data).await?;
    }
    Ok(())
}
