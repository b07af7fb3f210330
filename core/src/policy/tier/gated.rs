//! A tier behind an admission policy, both of which can be replaced: one cache, without a guard.

use super::{Outcome, Placement, Tier, handover::Handover};
use crate::policy::{
    Access, Batch, Decision, Event, Key, Refusal, Request, Time, Work,
    admission::{Admission, Always},
    eviction::{Eviction, Lru, Slot},
    history::{Fate, History, Observation},
};

/// The objects that a change of order moves at once, in some tens of milliseconds. A cache of no more
/// changes in one step, which is better: until the end, victims are chosen among only some objects.
const FIRST_MOVES: usize = 32_768;

pub struct GatedTier {
    pub admission: Box<dyn Admission>,
    pub tier: Tier<Handover>,
    /// Of the last batch: what each event found, and what became of each object, in order.
    pub outcomes: Vec<Outcome>,
    pub fates: Vec<(Key, Fate)>,
    pub work: Work,
    /// The time and the guard's shift, as of the last batch.
    now: Time,
    byte_shift: f32,
}

impl GatedTier {
    /// Starts as this LRU cache, and admits everything.
    pub fn new(lru: Tier<Lru>) -> Self {
        let order = Handover::new(Box::new(lru.order), lru.contents.count());
        Self {
            admission: Box::new(Always(Fate::Admitted)),
            tier: Tier {
                order,
                capacity: lru.capacity,
                allowance: lru.allowance,
                clock: lru.clock,
                step: lru.step,
                contents: lru.contents,
                pinned: lru.pinned,
                pinned_space: lru.pinned_space,
                leftover: lru.leftover,
                evictions: lru.evictions,
            },
            outcomes: Vec::new(),
            fates: Vec::new(),
            work: Work::default(),
            now: Time::default(),
            byte_shift: 0.0,
        }
    }

    /// Takes the present from a cache that has seen more of it.
    pub fn keep_time_with(&mut self, other: &Self) {
        (self.now, self.byte_shift) = (other.now, other.byte_shift);
    }

    /// Appends what the store must do about a batch.
    pub fn process(&mut self, batch: Batch, decisions: &mut Vec<Decision>) {
        self.outcomes.clear();
        self.fates.clear();
        self.byte_shift = batch.byte_shift;
        for (index, event) in batch.events.iter().enumerate() {
            let mut outcome = Outcome::Miss;
            match event {
                Event::Seen(request) => outcome = self.look_up(batch.access(index, request)),
                Event::Offer(request) => {
                    let access = batch.access(index, request);
                    outcome = self.look_up(access);
                    match outcome.was_cached() {
                        true => decisions.push(Decision::Hit(request.key)),
                        false => self.offer(access, Placement::Offered, decisions),
                    }
                }
                Event::Loaded(request) => match self.tier.refresh(request) {
                    true => decisions.push(Decision::Hit(request.key)),
                    false => self.offer(batch.access(index, request), Placement::Forced, decisions),
                },
                &Event::Remove(key) => {
                    let removed = self.tier.remove(key);
                    self.fates.extend(removed.then_some((key, Fate::Removed)));
                }
            }
            self.outcomes.push(outcome);
        }
        self.end_batch();
    }

    fn look_up(&mut self, access: Access) -> Outcome {
        self.now = access.request.time;
        self.admission.observe(access.request);
        self.tier.look_up(access)
    }

    fn offer(&mut self, access: Access, placement: Placement, decisions: &mut Vec<Decision>) {
        let key = access.request.key;
        self.tier.remove(key);
        let result = self.admit(access, placement).and_then(|fate| {
            let evicted = |_: &mut Handover, victim| {
                decisions.push(Decision::Evict(victim));
                self.fates.push((victim, Fate::Evicted));
            };
            self.tier.store(access, placement, evicted).map(|()| fate)
        });
        self.fates.push((key, result.unwrap_or_else(|fate| fate)));
        decisions.push(match result {
            Ok(_) => Decision::Admit(key),
            Err(Fate::TooLarge) => Decision::Reject(key, Refusal::TooLarge),
            Err(_) => Decision::Reject(key, Refusal::Policy),
        });
    }

    fn admit(&mut self, access: Access, placement: Placement) -> Result<Fate, Fate> {
        let (tier, request) = (&self.tier, access.request);
        let is_of_slices = request.part.is_some() || request.size == 0;
        if !tier.could_hold(request) {
            Err(Fate::TooLarge)
        } else if placement == Placement::Forced {
            Ok(Fate::Prefetched)
        } else if is_of_slices && tier.order.chunk_size().is_some() {
            Ok(Fate::Admitted)
        } else {
            self.admission
                .admit(&tier.locate(access), tier.room_for(request))
        }
    }

    fn end_batch(&mut self) {
        self.work += self.admission.end_batch();
        self.work += self.tier.order.end_batch();
    }

    pub fn replace_order(&mut self, order: Box<dyn Eviction>, history: &History) {
        self.tier.begin_handover(order);
        self.hand_over(FIRST_MOVES, history);
    }

    /// Moves up to this many objects to a new order, if there is one.
    pub fn hand_over(&mut self, count: usize, history: &History) {
        if self.tier.order.is_under_way() {
            let slots = self.tier.take_for_handover(count);
            self.enrol(&slots, history);
        }
    }

    pub fn unpin(&mut self, key: Key, history: &History) {
        if let Some(slot) = self.tier.contents.find(key)
            && self.tier.release(slot)
        {
            self.enrol(&[slot], history);
        }
    }

    /// Gives cached objects to the order, as of their last requests.
    fn enrol(&mut self, slots: &[Slot], history: &History) {
        let request = |&slot: &Slot| self.tier.contents.request(slot, self.now);
        let requests: Vec<Request> = slots.iter().map(request).collect();
        let events: Vec<Event> = requests.iter().copied().map(Event::Loaded).collect();
        let seen: Vec<_> = requests
            .iter()
            .map(|it| history.recall_or_new(it))
            .collect();
        let batch = self.batch(&events, &seen);
        for (index, (&slot, request)) in slots.iter().zip(&requests).enumerate() {
            let access = Access {
                idle: self.tier.clock.wrapping_sub(self.tier.contents[slot].last),
                ..self.tier.locate(batch.access(index, request))
            };
            self.tier.order.insert(slot, &access);
        }
        self.end_batch();
    }

    /// How the policies rate a remembered object.
    pub fn score(&mut self, seen: Observation) -> Option<f32> {
        let slot = self.tier.contents.find(seen.record.key);
        let request = match slot {
            Some(slot) => self.tier.contents.request(slot, self.now),
            None => Request {
                key: seen.record.key,
                size: seen.record.size.value() as u64,
                ..Request::default()
            },
        };
        let (events, seen) = ([Event::Offer(request)], [seen]);
        let access = self
            .tier
            .locate(self.batch(&events, &seen).access(0, &request));
        let slot = slot.filter(|&slot| !self.tier.is_pinned(slot));
        let score = self.admission.score(&access, self.tier.room_for(&request));
        let score = score.or_else(|| self.tier.order.score(slot, &access));
        // An operator's question is no work for a request.
        let work = self.work;
        self.end_batch();
        self.work = work;
        score
    }

    fn batch<'a>(&self, events: &'a [Event], seen: &'a [Observation]) -> Batch<'a> {
        Batch {
            events,
            seen,
            byte_shift: self.byte_shift,
        }
    }
}
