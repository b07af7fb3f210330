//! Changes a tier's eviction order a few objects at a time, so that a cache of millions never pauses.
//!
//! New objects join the new order, and so does each one that is hit. The rest follow oldest first.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{Tier, contents::Contents};
use crate::policy::{
    Access, Work,
    eviction::{Eviction, PerSlot, Slot},
};

/// Finding out how old an object is costs about this many times less than moving it.
const SWEPT_PER_MOVE: usize = 16;

struct Order {
    policy: Box<dyn Eviction>,
    objects: usize,
}

pub struct Handover {
    /// The order in force is the last. Those before it are being emptied.
    orders: Vec<Order>,
    /// Which of them holds each object, while there are several.
    holders: PerSlot<u16>,
    /// The slots below this have been queued, by their idle time when the change `began`.
    swept: u32,
    began: u32,
    queue: BinaryHeap<(u32, Reverse<Slot>)>,
}

impl Handover {
    pub fn new(policy: Box<dyn Eviction>, objects: usize) -> Self {
        Self {
            orders: vec![Order { policy, objects }],
            holders: PerSlot::default(),
            swept: 0,
            began: 0,
            queue: BinaryHeap::new(),
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.orders.len() > 1
    }

    fn newest(&self) -> usize {
        self.orders.len() - 1
    }

    fn holder(&self, slot: Slot) -> usize {
        self.holders.get(slot).into()
    }

    /// Victims come from the order that has the most objects to choose among.
    fn largest(&self) -> usize {
        let indices = 0..self.orders.len();
        let largest = indices.max_by_key(|&index| self.orders[index].objects);
        largest.unwrap_or(0)
    }

    /// Ends the change, if the old orders are empty.
    fn try_finish(&mut self) {
        let newest = self.newest();
        if newest > 0 && self.orders[..newest].iter().all(|old| old.objects == 0) {
            self.orders.drain(..newest);
            (self.holders, self.queue) = Default::default();
        }
    }

    fn sweep(&mut self, contents: &Contents, count: usize) {
        let end = contents
            .slots()
            .min(self.swept.saturating_add(count as u32));
        for slot in (self.swept..end).map(Slot) {
            if self.holder(slot) != self.newest() {
                let idle = self.began.wrapping_sub(contents[slot].last);
                self.queue.push((idle, Reverse(slot)));
            }
        }
        self.swept = end;
    }
}

impl Tier<Handover> {
    pub(super) fn begin_handover(&mut self, policy: Box<dyn Eviction>) {
        let handover = &mut self.order;
        handover.orders.push(Order { policy, objects: 0 });
        (handover.swept, handover.began) = (0, self.clock);
        handover.queue = BinaryHeap::with_capacity(self.contents.slots() as usize);
    }

    /// Takes up to `count` objects out of the old orders. The caller inserts them in the new one.
    pub(super) fn take_for_handover(&mut self, count: usize) -> Vec<Slot> {
        let mut slots = Vec::new();
        self.order.sweep(&self.contents, count * SWEPT_PER_MOVE);
        if self.order.swept == self.contents.slots() {
            for _ in 0..count {
                let Some((_, Reverse(slot))) = self.order.queue.pop() else {
                    break;
                };
                let is_waiting = self.order.holder(slot) != self.order.newest();
                if is_waiting && self.contents.is_in_use(slot) && !self.is_pinned(slot) {
                    self.order.remove(slot);
                    slots.push(slot);
                }
            }
        }
        self.order.try_finish();
        slots
    }
}

impl Eviction for Handover {
    /// The new order can weigh an object only against victims of its own.
    fn accepts(&mut self, access: &Access, excess: u64) -> bool {
        let newest = self.newest();
        let excess = if self.largest() == newest { excess } else { 0 };
        self.orders[newest].policy.accepts(access, excess)
    }

    fn insert(&mut self, slot: Slot, access: &Access) {
        let newest = self.newest();
        if newest > 0 {
            self.holders.set(slot, newest as u16);
        }
        self.orders[newest].objects += 1;
        self.orders[newest].policy.insert(slot, access);
    }

    fn touch(&mut self, slot: Slot, access: &Access) {
        let newest = self.newest();
        if self.holder(slot) == newest {
            self.orders[newest].policy.touch(slot, access);
        } else {
            self.remove(slot);
            self.insert(slot, access);
        }
    }

    fn remove(&mut self, slot: Slot) {
        let holder = self.holder(slot);
        self.orders[holder].objects -= 1;
        self.orders[holder].policy.remove(slot);
    }

    fn victim(&mut self) -> Option<Slot> {
        let largest = self.largest();
        let order = &mut self.orders[largest];
        order.policy.victim().inspect(|_| order.objects -= 1)
    }

    fn next_victim(&self) -> Option<Slot> {
        self.orders[self.largest()].policy.next_victim()
    }

    fn end_batch(&mut self) -> Work {
        let mut work = Work::default();
        for order in &mut self.orders {
            work += order.policy.end_batch();
        }
        work
    }

    fn score(&mut self, slot: Option<Slot>, access: &Access) -> Option<f32> {
        let newest = self.newest();
        let slot = slot.filter(|&slot| self.holder(slot) == newest);
        self.orders[newest].policy.score(slot, access)
    }

    fn chunk_size(&self) -> Option<u64> {
        self.orders[self.newest()].policy.chunk_size()
    }

    fn bytes_per_object(&self) -> usize {
        self.orders[self.newest()].policy.bytes_per_object()
    }
}
