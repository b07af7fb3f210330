//! Uploads and upgraded connections, whose bytes flow in both directions at once.

use std::io;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ::http::Version;
use futures::FutureExt;
use futures::future::{Fuse, FusedFuture};

use super::{Relay, Relayed, trailers};
use crate::downstream::{Reply, Upload, UploadKind};
use crate::http::Fields;
use crate::http::fetch::Trim;
use crate::proxy::errors;
use crate::proxy::session::Session;
use crate::upstream::{
    Attempts, Duplex, Exchange, Failure, Party, Receiver, Request, Sender, TUNNEL_TIMEOUT,
};
use crate::wire::{Malformed, Response};

/// How long an origin may take to answer `Expect`, before the client is told to go on. Many never answer
/// it (RFC 9110 §10.1.1), and curl waits a second.
const CONTINUE_TIMEOUT: Duration = Duration::from_millis(500);
/// How often a request is sent again that an HTTP/2 server has refused unread, as one does when it renews a connection.
const MAX_RESENDS: usize = 16;

/// How much of an upload the origin took.
#[derive(Clone, Copy, PartialEq)]
enum Taken {
    All,
    Part,
}

enum Progress {
    /// An error is the client's.
    Sent(Result<Taken, Malformed>),
    Head(Result<Option<Response>, Failure>),
    NoContinue,
}

fn expects_continue(session: &Session) -> bool {
    session.request.fields.lists("expect", "100-continue")
        && session.request.version != Version::HTTP_10
}

/// Holds an upload to its route's limit, and buffers it if the route says so. The inner error is for the client.
pub(super) async fn admit(
    session: &Session,
    upload: &mut Upload<'_>,
    reply: &mut Reply<'_>,
) -> io::Result<Result<(), Malformed>> {
    let limits = session
        .screening_routes()
        .filter_map(|route| route.body_bytes);
    let within = limits.min().map_or(Ok(()), |most| upload.limit(most));
    if within.is_err() || !session.route().buffer_uploads || upload.kind == UploadKind::Upgrade {
        return Ok(within);
    }
    if expects_continue(session) {
        reply.interim(100, &Fields::default()).await?;
    }
    Ok(upload.buffer().await)
}

impl Relay<'_> {
    pub(super) async fn upload(
        &self,
        mut attempts: Attempts<'_>,
        request: &Request<'_>,
        upload: &mut Upload<'_>,
        reply: &mut Reply<'_>,
    ) -> Relayed {
        let mut resends = 0;
        loop {
            let duplex = match attempts.duplex(request).await {
                Ok(duplex) => duplex,
                Err(_) if self.party == Party::Owner => return Ok(Err(Failure::Connect)),
                Err(failure) => return Ok(Err(failure)),
            };
            if duplex.receiver.is_http2() {
                upload.keep_start();
            }
            match self.upload_on(duplex, upload, reply).await? {
                ControlFlow::Break(outcome) => return Ok(outcome),
                ControlFlow::Continue(_) if resends < MAX_RESENDS && upload.rewind() => {
                    resends += 1
                }
                ControlFlow::Continue(refused) => return Ok(Err(refused.receiver.given_up())),
            }
        }
    }

    /// It gives the exchange back if the server has not acted on it.
    async fn upload_on(
        &self,
        mut duplex: Duplex,
        upload: &mut Upload<'_>,
        reply: &mut Reply<'_>,
    ) -> io::Result<ControlFlow<Result<(), Failure>, Duplex>> {
        let Duplex {
            sender, receiver, ..
        } = &mut duplex;
        let expects = expects_continue(self.session) && !upload.is_buffered();
        let (mut taken, is_answering) = (Taken::Part, AtomicBool::new(false));

        let response = 'exchange: {
            let mut sending = pin!(send_upload(self.session, upload, sender, &is_answering).fuse());
            let patience = CONTINUE_TIMEOUT * u32::from(!receiver.is_http2());
            let timer = expects.then(|| tokio::time::sleep(patience).fuse());
            let mut owed_continue = pin!(timer.unwrap_or_else(Fuse::terminated));
            let response = loop {
                let progress = reply.waiting(async {
                    tokio::select! {
                        sent = &mut sending => Progress::Sent(sent),
                        head = receiver.head() => Progress::Head(head),
                        () = &mut owed_continue => Progress::NoContinue,
                    }
                });
                match progress.await? {
                    Progress::Sent(Ok(sent)) => {
                        taken = sent;
                        receiver.start_timeout();
                    }
                    Progress::Sent(Err(fault)) => {
                        reply.close_after();
                        errors::refuse(self.session, fault, reply).await?;
                        return Ok(ControlFlow::Break(Ok(())));
                    }
                    Progress::NoContinue => reply.interim(100, &Fields::default()).await?,
                    Progress::Head(Ok(Some(head))) if head.status >= 200 => break head,
                    Progress::Head(Ok(Some(head)))
                        if head.status == 100 && owed_continue.is_terminated() => {}
                    Progress::Head(Ok(Some(head))) => {
                        if head.status == 100 {
                            owed_continue.set(Fuse::terminated());
                        }
                        reply
                            .interim(head.status, &head.fields.end_to_end().collect())
                            .await?;
                    }
                    Progress::Head(Ok(None)) => break 'exchange None,
                    Progress::Head(Err(failure)) => return Ok(ControlFlow::Break(Err(failure))),
                }
            };
            if taken != Taken::All {
                reply.close_after();
            }
            self.send_head(&response, &Trim::None, reply).await?;
            is_answering.store(true, Relaxed);
            let mut receiving = pin!(self.receive(receiver, reply));
            loop {
                tokio::select! {
                    sent = &mut sending => taken = sent.map_err(|fault| io::Error::other(fault.1))?,
                    received = &mut receiving => break received?,
                }
            }
            is_answering.store(false, Relaxed);
            // An origin may accept an upload first and read it afterwards.
            if response.status < 300 && !sending.is_terminated() {
                taken = sending.await.unwrap_or(Taken::Part);
            }
            Some(response)
        };
        let Some(response) = response else {
            return Ok(ControlFlow::Continue(duplex));
        };
        if taken == Taken::All {
            duplex.release(&response);
        }
        Ok(ControlFlow::Break(Ok(())))
    }

    /// Carries the client's bytes to the origin, for as long as the origin's come back.
    pub(super) async fn tunnel(
        &self,
        exchange: Box<Exchange>,
        client: &mut Upload<'_>,
        reply: &mut Reply<'_>,
    ) -> io::Result<()> {
        self.send_head(&exchange.response, &Trim::None, reply)
            .await?;
        let Duplex {
            mut sender,
            mut receiver,
            ..
        } = exchange.into_tunnel().ok_or(Failure::Closed)?;
        client.switch_protocols(TUNNEL_TIMEOUT);
        let sending = async {
            while let Some(data) = client
                .chunk()
                .await
                .map_err(|fault| io::Error::other(fault.1))?
            {
                sender.send(data).await?;
            }
            sender.finish(None).await?;
            std::future::pending().await
        };
        // The origin hears of the client's close, so there is no need to watch for it.
        let receiving = async {
            reply.flush().await?;
            while let Some(data) = receiver.chunk().await? {
                reply.send(&data).await?;
            }
            Ok(())
        };
        tokio::select! {
            failed = sending => failed,
            ended = receiving => ended,
        }
    }

    async fn receive(&self, receiver: &mut Receiver, reply: &mut Reply<'_>) -> io::Result<()> {
        while let Some(data) = reply.waiting(receiver.chunk()).await?? {
            reply.send(&data).await?;
        }
        self.finish(receiver.take_trailers(), reply).await
    }
}

/// The client may be silent while the origin `is_answering`, as in a gRPC stream, or for as long as its route lets the origin.
async fn send_upload(
    session: &Session,
    upload: &mut Upload<'_>,
    sender: &mut Sender,
    is_answering: &AtomicBool,
) -> Result<Taken, Malformed> {
    loop {
        let since = Instant::now();
        let may_pause =
            || is_answering.load(Relaxed) || Some(since.elapsed()) < session.route().read_timeout;
        let mut next = upload.chunk().await;
        while next == Err(Malformed::SLOW_BODY) && may_pause() {
            next = upload.chunk().await;
        }
        let Some(data) = next? else { break };
        if sender.send(data).await.is_err() {
            return Ok(Taken::Part);
        }
    }
    let trailers = upload
        .trailers()
        .map(|trailers| trailers::of_request(session, trailers));
    Ok(sender
        .finish(trailers.as_ref())
        .await
        .map_or(Taken::Part, |()| Taken::All))
}
