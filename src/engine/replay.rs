//! Tells the policy of a batch of hits or writes, and gathers its victims.
//!
//! It touches no lock and no key, so it is compiled once, and nothing stops one event's waits for
//! memory from overlapping with the next one's.

use std::collections::VecDeque;

use super::local::Local;
use super::read_buffer::Hits;
use super::write_log::{Batch, Event};
use crate::policy::{Address, EntryId, Hit, Policy};

/// Hits on entries that the policy has yet to hear of are kept for it, up to this many.
const MAX_EARLY_HITS: usize = 256;

pub(super) struct Replay {
    pub(super) inbox: VecDeque<Event>,
    /// Entries that the policy has forgotten, and the table must now lose.
    pub(super) victims: Vec<Address>,
    /// The last pass ran out of allowance while evicting. No write is taken until that is done.
    pub(super) evicting: bool,
    early_hits: Vec<EntryId>,
    /// The total of all threads' hits, when last told to the policy.
    hits_counted: u64,
}

/// What one pass may still evict.
struct Allowance {
    entries: usize,
    weight: u128,
}

impl Replay {
    pub(super) fn new() -> Self {
        Self {
            inbox: VecDeque::new(),
            victims: Vec::new(),
            evicting: false,
            // A hit may push to this, and must not allocate.
            early_hits: Vec::with_capacity(MAX_EARLY_HITS),
            hits_counted: 0,
        }
    }

    pub(super) fn forget_hits(&mut self) {
        self.early_hits.clear();
    }

    pub(super) fn reads<'a>(
        &mut self,
        policy: &mut Policy,
        locals: impl Iterator<Item = &'a Local>,
    ) {
        let mut total = 0_u64;
        for local in locals {
            total = total.wrapping_add(local.counters.hits.get());
            local.reads.drain(|hits| self.hits(policy, hits));
        }
        policy.count_hits(total.wrapping_sub(self.hits_counted));
        self.hits_counted = total;
    }

    fn hits(&mut self, policy: &mut Policy, hits: Hits<'_>) {
        hits.clone().for_each(|id| policy.prefetch_hit(id));
        for id in hits {
            if policy.hit(id) == Hit::Unknown && self.early_hits.len() < MAX_EARLY_HITS {
                self.early_hits.push(id);
            }
        }
    }

    /// Empties the inbox into the policy.
    pub(super) fn writes(&mut self, policy: &mut Policy, batch: &Batch) {
        let mut allowance = Allowance {
            // One more than the writes can need, to learn that there is no further victim.
            entries: batch.allowance + 1,
            weight: batch.weight_allowance,
        };
        for event in &self.inbox {
            if let Event::Put(put) = event {
                policy.prefetch_put(put.address.hash);
            }
        }
        // Read in place: moving an event out stalls the loads of its fields that follow.
        let (mut events, mut must_evict) = (self.inbox.iter(), self.evicting);
        loop {
            if must_evict {
                self.evicting = allowance.evict(policy, &mut self.victims);
            }
            let Some(event) = events.next() else {
                break;
            };
            must_evict = matches!(event, Event::Put(_));
            match event {
                Event::Put(put) => policy.put(*put),
                Event::Remove(slot) => policy.remove(*slot),
                Event::Retime(id, deadline) => policy.set_timer(*id, *deadline),
            }
        }
        self.inbox.clear();
        for id in self.early_hits.drain(..) {
            policy.hit(id);
        }
    }
}

impl Allowance {
    /// Evicts down to the capacity. Returns whether it had to stop short.
    #[inline]
    fn evict(&mut self, policy: &mut Policy, victims: &mut Vec<Address>) -> bool {
        while self.entries > 0 {
            let Some(victim) = policy.evict() else {
                return false;
            };
            victims.push(victim);
            match (self.weight).checked_sub(policy.weight(victim.id.slot).0.into()) {
                Some(left) => (self.entries, self.weight) = (self.entries - 1, left),
                None => self.entries = 0,
            }
            if policy.is_settled() {
                return false;
            }
        }
        true
    }
}
