//! Fetching or revalidating an object, and acting on what [`Ask::meaning`] makes of the answer.

use std::ops::Range;
use std::sync::Arc;

use rlcache_core::obstacle::Obstacle;

use super::body::OriginBody;
use super::encode;
use super::intake::Intake;
use super::{
    Encoded, Event, Fetch, FillBody, FillHead, Filler, Handover, Purpose, RangeSupport, Received,
    Whole,
};
use crate::clock;
use crate::http::credentials::Signing;
use crate::http::fetch::{Ask, Meaning, Trim};
use crate::http::lifetime::Source;
use crate::http::lookup::{Locking, Precedent};
use crate::http::range::OF_THE_PART;
use crate::http::storing::{Assessment, Outlook};
use crate::http::{Audience, Fields, Head, cause, vary};
use crate::proxy::{follow, forward};
use crate::store::object::Object;
use crate::store::purge::PurgeState;
use crate::store::{Found, Offer};
use crate::upstream::Failure;

/// What becomes of a response.
enum Plan {
    /// Its body, which starts at this offset and ends at that, goes to the store and to all who wait.
    Share(Assessment, u64, Option<u64>),
    /// It confirms the stored body.
    Confirm(Assessment, Arc<Object>),
    /// It goes to the client that asked. The whole object is fetched after it, unless that is refused.
    Relay(Trim, Whole),
    AskAgain(Ask),
}

impl Filler<'_> {
    pub(super) async fn fetch_object(mut self, mut ask: Ask, found: &Found) -> Result<(), Failure> {
        loop {
            let response = self.exchange(&ask, found).await?;
            let plan = self.plan(&ask, &response, found);
            if let Plan::Share(Assessment { head, .. }, ..) = &plan {
                self.supersede(head, found);
            }
            // No client gets this response while a crash could still bring back the one that it replaces.
            self.session
                .proxy()
                .receipt_for(self.session.cache_key())
                .wait()
                .await
                .ok();
            match plan {
                Plan::AskAgain(next) => {
                    ask = next;
                    continue;
                }
                Plan::Share(assessment, start, end) => {
                    let ranges = match response.status() {
                        200 if ask.has_range(&self.request) => RangeSupport::Ignored,
                        _ => RangeSupport::Honoured,
                    };
                    return self
                        .share(
                            response,
                            assessment,
                            FillBody::Arriving { start, end, ranges },
                        )
                        .await;
                }
                Plan::Confirm(assessment, stale) => self.confirm(assessment, &stale).await,
                Plan::Relay(trim, whole) if whole.refusal.is_some() => {
                    self.hand_over(response, trim, whole, Locking::Alone)
                }
                Plan::Relay(trim, whole) => {
                    let key = self
                        .lock
                        .take()
                        .map_or(self.request.cache_key.plain(), |lock| lock.key);
                    Fetch::whole(self.session, found.clone(), Purpose::Refill)
                        .start_in_background(key, || true);
                    self.hand_over(response, trim, whole, Locking::Collapse);
                }
            }
            return Ok(());
        }
    }

    async fn exchange(&self, ask: &Ask, found: &Found) -> Result<Received, Failure> {
        let requested = clock::moment();
        let sliced = found.object().filter(|stale| stale.head.slicing.is_some());
        let mut attempts = self
            .session
            .origin()?
            .preferring(sliced.and_then(|stale| stale.head.server));
        let request = forward::fill(self.session, ask)?;
        let mut exchange = attempts.exchange(&request).await?;
        while exchange.is_interim() {
            let response = &exchange.response;
            self.fill.announce(Event::Interim(
                response.status,
                response.fields.end_to_end().collect(),
            ));
            exchange = Box::pin(attempts.advance(exchange, &request)).await?;
        }
        let exchange = follow::redirects(self.session, exchange, &request).await?;
        Ok(Received::new(exchange, requested))
    }

    fn plan(&self, ask: &Ask, response: &Received, found: &Found) -> Plan {
        let (status, stale) = (response.status(), found.object());
        let assess = |status, fields: &Fields| {
            response.assess(
                self.session,
                ask,
                status,
                fields,
                stale.map(|stale| &**stale),
            )
        };
        let as_whole = || assess(200, &response.fields.without(&OF_THE_PART));
        match (
            ask.meaning(&self.request, status, &response.fields, response.framed()),
            stale,
        ) {
            (Meaning::AskAgain(next), _) => Plan::AskAgain(next),
            (Meaning::Whole, _) => self.plan_whole(
                assess(status, &response.fields),
                ask,
                response.framed(),
                found,
            ),
            (Meaning::Part(bytes, length), _) => {
                self.plan_part(as_whole(), ask, bytes, length, found)
            }
            (Meaning::BarePart(bytes, length), _) => {
                let assessment = as_whole();
                let is_shared = self.learn_if_unshared(&assessment.head);
                match ask.trim(&self.request, &bytes, length) {
                    Some(trim) => self.plan_relay(trim, assessment, Some(length), is_shared),
                    None => Plan::AskAgain(Ask::Verbatim),
                }
            }
            (Meaning::Confirmed(fields), Some(stale)) => {
                let assessment = assess(stale.head.status, &fields);
                self.learn(&assessment.head, 304, found);
                Plan::Confirm(assessment, stale.clone())
            }
            (Meaning::ClientsOwn, _) if status != 416 => {
                let assessment = as_whole();
                self.learn_if_unshared(&assessment.head);
                let is_storable = status == 304 && assessment.head.freshness.lifetime > 0;
                self.plan_relay(Trim::None, assessment, None, is_storable)
            }
            (Meaning::Confirmed(_) | Meaning::ClientsOwn, _) => {
                let whole = Whole {
                    refusal: Some(Obstacle::Status.into()),
                    ..Whole::default()
                };
                Plan::Relay(Trim::None, whole)
            }
        }
    }

    fn plan_whole(
        &self,
        mut assessment: Assessment,
        ask: &Ask,
        length: Option<u64>,
        found: &Found,
    ) -> Plan {
        let (head, rule) = (&mut assessment.head, self.session.slice_rule());
        self.learn(head, head.status, found);
        if !head.audience.is_shared() {
            return self.plan_relay(Trim::None, assessment, length, false);
        }
        // Where the origin has not shown that it serves ranges, an object is sliced only if it cannot be
        // kept whole.
        let serves_ranges =
            head.fields.lists("accept-ranges", "bytes") && !ask.has_range(&self.request);
        let is_large = |&length: &u64| {
            length > rule.above && (serves_ranges || !self.session.store().budget.has_room(length))
        };
        head.slicing = length
            .filter(is_large)
            .and_then(|length| rule.slicing(head, length));
        let has_room = self.session.store().budget.has_room(length.unwrap_or(0));
        if self.purpose == Purpose::Refill && head.slicing.is_none() && !has_room {
            self.set_precedent(Precedent::Unstorable);
        }
        Plan::Share(assessment, 0, length)
    }

    fn plan_part(
        &self,
        mut assessment: Assessment,
        ask: &Ask,
        bytes: Range<u64>,
        length: u64,
        found: &Found,
    ) -> Plan {
        let (head, rule) = (&mut assessment.head, self.session.slice_rule());
        let is_whole = bytes == (0..length);
        if !is_whole || length > rule.above {
            head.slicing = rule.slicing(head, length);
        }
        if head.slicing.is_some() || is_whole && head.audience.is_shared() {
            self.learn(head, 200, found);
            return Plan::Share(assessment, bytes.start, Some(bytes.end));
        }
        let can_be_kept_whole = head.audience.is_shared() && length <= rule.above;
        if head.audience.is_shared() && !can_be_kept_whole {
            self.set_precedent(Precedent::Unstorable);
        } else {
            self.learn(head, 200, found);
        }
        match ask.trim(&self.request, &bytes, length) {
            Some(trim) => self.plan_relay(trim, assessment, Some(length), can_be_kept_whole),
            None => Plan::AskAgain(Ask::Verbatim),
        }
    }

    fn plan_relay(
        &self,
        trim: Trim,
        assessment: Assessment,
        length: Option<u64>,
        whole_is_storable: bool,
    ) -> Plan {
        let refills = whole_is_storable
            && !matches!(self.purpose, Purpose::Refill | Purpose::Prefetch)
            && self.request.signing() != Signing::Signed
            && self
                .session
                .proxy()
                .precedents
                .get(&self.request, clock::now())
                == Precedent::None;
        let whole = Whole {
            head: Some(Arc::new(assessment.head)),
            length,
            refusal: (!refills).then_some(assessment.refusal),
        };
        Plan::Relay(trim, whole)
    }

    /// Notes what a response, which the origin sent with this status, says about the next.
    fn learn(&self, head: &Head, origin_status: u16, found: &Found) {
        match (self.note_outlook(head, origin_status), found.object()) {
            (Some(Outlook::Withdrawn), Some(stale)) => self.session.store().discard(stale),
            (Some(Outlook::Withdrawn), None) => self.session.store().withdraw(head),
            _ => {}
        }
    }

    /// `None` for a shared response.
    fn note_outlook(&self, head: &Head, origin_status: u16) -> Option<Outlook> {
        let (refusals, cache_key) = (&self.session.proxy().refusals, self.request.cache_key);
        let Audience::Requester(reason) = head.audience else {
            self.set_precedent(Precedent::None);
            refusals.note(cache_key, None);
            return None;
        };
        refusals.note(
            cache_key,
            Some(&cause::describe(reason, head, self.request.forwarded)),
        );
        let outlook = reason.outlook(origin_status, &self.request);
        if outlook != Outlook::Unknown {
            self.set_precedent(Precedent::Unstorable);
        }
        Some(outlook)
    }

    /// A head that may lack fields is no ground to discard what is stored. Says whether it is shared.
    fn learn_if_unshared(&self, head: &Head) -> bool {
        if !head.audience.is_shared() {
            self.note_outlook(head, 200);
        }
        head.audience.is_shared()
    }

    fn set_precedent(&self, precedent: Precedent) {
        self.session
            .proxy()
            .precedents
            .set(&self.request, precedent, clock::now());
    }

    fn hand_over(&mut self, response: Received, trim: Trim, whole: Whole, followers: Locking) {
        self.lock = None;
        self.fill.hand_over(
            Handover {
                exchange: response.exchange,
                trim,
                whole,
            },
            followers,
        );
    }

    async fn confirm(
        &mut self,
        Assessment {
            mut head, personal, ..
        }: Assessment,
        stale: &Arc<Object>,
    ) {
        // The request may have offered fewer codings than the one that fetched the body.
        let old = &stale.head;
        if head.selection.fields == old.selection.fields
            && head.selection.codings.is_some() == old.selection.codings.is_some()
        {
            (head.selection, head.key) = (old.selection.clone(), old.key);
        }
        let head = Arc::new(Head {
            slicing: old.slicing,
            ..head
        });
        // It may have been stored before its route had `compress`.
        let encodings = match (
            encode::codings(self.session, &head, Some(stale.size)),
            &stale.encodings,
        ) {
            (Some(codings), None) if head.audience.is_shared() => {
                Box::pin(encode::run(self.session, codings, &stale.segments)).await
            }
            (codings, kept) => codings.and(kept.clone()),
        };
        self.fill
            .set_encoded(encodings.clone().map_or(Encoded::No, Encoded::Done));
        let object = Arc::new(
            Object::new(head.clone(), stale.segments.clone(), None).with_encodings(encodings),
        );
        if head.audience.is_shared() {
            if head.key != old.key {
                self.session.store().discard(stale);
            }
            let lock = self.lock.take().inspect(|lock| self.fill.submit(lock.key));
            self.session.store().offer(Offer {
                object: object.clone(),
                client: self.session.client,
                provenance: self.provenance(),
                watch: self.watch.clone(),
                confirmed: true,
                lock: lock.map(|lock| Box::new(lock) as _),
            });
        }
        let body = FillBody::Confirmed(object);
        self.fill.announce(Event::Head(Arc::new(FillHead {
            head,
            personal,
            origin_status: 304,
            counts_from_end: None,
            body,
        })));
    }

    async fn share(
        self,
        response: Received,
        assessment: Assessment,
        body: FillBody,
    ) -> Result<(), Failure> {
        let Assessment {
            head,
            personal,
            lifetime_source,
            ..
        } = assessment;
        let arrived = Arc::new(FillHead {
            head: Arc::new(head),
            personal,
            origin_status: response.status(),
            counts_from_end: (lifetime_source == Some(Source::Operator))
                .then_some(response.received),
            body,
        });
        let body = OriginBody::new(self.session, response.exchange, &arrived);
        Intake::new(self, &arrived).run(body).await
    }

    /// Keeps later requests from going back to what a new response replaces.
    fn supersede(&mut self, new: &Head, found: &Found) {
        let (store, now) = (self.session.store(), clock::now());
        match found {
            Found::Object(old) if old.head.key != new.key => store.discard(old),
            // A request's own directives fetched this beside a fresh object. Until it is stored, the
            // next request must find this fill.
            Found::Object(old) if old.freshness().ttl(now) > 0 => {
                let listed = || {
                    self.session
                        .proxy()
                        .locks
                        .try_lock(new.key, self.fill, || true)
                };
                self.lock = self.lock.take().or_else(listed);
                old.apply_purge(PurgeState::Expired(now));
            }
            // The origin no longer varies on what this request has.
            Found::Variant(old)
                if new.selection.fields.is_empty()
                    && vary::depends_on(&old.head.fields, self.request.selecting) =>
            {
                store.discard(old);
            }
            _ => {}
        }
        store.supersede(new, found.object());
    }
}
