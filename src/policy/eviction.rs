//! W-TinyLFU (Einziger, Friedman and Manes, 2017): moves entries between the queues, and chooses
//! which to evict.
//!
//! New entries enter the window. Its overflow is the candidate, which enters probation if main has
//! room, and must otherwise beat the victim at main's front. A hit in probation earns protection.
//! With a window as large as the cache, this is exact LRU.

use super::entries::{Entries, Node, Place};
use super::epoch::{Epoch, Epochs};
use super::history::Side;
use super::input::{Bound, Put};
use super::learner::Learner;
use super::popularity::Popularity;
use super::recency::Recency;
use super::split::Split;
use super::verdict::Verdict;
use super::{adaptive, hill_climbing};
use crate::types::{Address, KeyHash, Slot, Weight};
use crate::values::EvictionPolicy;

/// Entries that one call moves between queues. Only a very heavy entry displaces more, and later
/// calls move the rest.
const MOVES_PER_CALL: usize = 256;
/// A shard gives up to this fraction of its share for one entry. The rest comes from other shards.
pub(crate) const LOAN_DIVISOR: u64 = 8;
/// What was learnt is dropped under this fraction of the share. It is begun again at a half.
const FORGET_DIVISOR: u128 = 8;

pub(super) struct Eviction {
    kind: EvictionPolicy,
    is_weighted: bool,
    /// Its capacity is the shard's share.
    split: Split,
    /// The share that the learner was sized for.
    nominal: u64,
    /// The whole cache's capacity. Only an entry that outweighs that is oversize.
    total: Weight,
    /// The entries that a full cache holds, at least 1. With weights it is an estimate.
    full_count: u64,
    epochs: Epochs,
    learner: Option<Learner>,
    /// A heavy candidate that has beaten some victims, and their weight.
    displaced: Option<(Address, Weight)>,
    /// An entry has been let in that is too heavy for this shard alone to make room for.
    wants_loan: bool,
    seed: u64,
}

impl Eviction {
    /// `None` if there is no bound to keep.
    pub(super) fn new(
        bound: Bound,
        total: Weight,
        kind: EvictionPolicy,
        seed: u64,
    ) -> Option<Self> {
        let (capacity, full_count) = match bound {
            Bound::Unbounded => return None,
            Bound::Entries(entries) => (entries, entries.max(1)),
            Bound::Weight(weight) => (weight.0, 1),
        };
        Some(Self {
            kind,
            is_weighted: matches!(bound, Bound::Weight(_)),
            split: match kind {
                EvictionPolicy::Lru => Split::all_window(capacity),
                EvictionPolicy::HillClimbing => {
                    Split::new(capacity, hill_climbing::MAX_WINDOW_SHARE)
                }
                EvictionPolicy::Adaptive => Split::new(capacity, adaptive::MAX_WINDOW_SHARE),
            },
            nominal: capacity,
            total,
            full_count,
            epochs: Epochs::default(),
            learner: None,
            displaced: None,
            wants_loan: false,
            seed,
        })
    }

    #[inline]
    pub(super) fn epoch(&self) -> Epoch {
        self.epochs.current()
    }

    #[inline]
    pub(super) fn count_hits(&mut self, hits: u64) {
        if self.epochs.count_hits(hits, self.full_count) {
            self.begin_epoch();
        }
    }

    #[cold]
    fn begin_epoch(&mut self) {
        if let Some(recency) = self.recency() {
            recency.advance();
        }
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, entries: &mut Entries, put: Put) {
        let mut node = Node::new(put.address.hash);
        node.used = self.epochs.stamp();
        let weight = self.counted(put.weight);
        if let Some(learner) = &mut self.learner {
            learner
                .popularity
                .count_new(node.hash, entries, self.full_count);
            if learner.note_miss(&mut node, weight, &mut self.split, self.full_count) {
                self.trim_protected(entries);
            }
        }
        let place = self.place_for(put.weight, Place::Window);
        entries.insert(put.address.slot, node, put.weight, place);
        self.after_put(entries);
        if self.epochs.count_insertion(self.full_count) {
            self.begin_epoch();
        }
    }

    /// Gives an entry its new weight, and counts that as a use.
    pub(super) fn update(&mut self, entries: &mut Entries, put: Put) {
        let slot = put.address.slot;
        let (before, after) = (entries.weight(slot), self.counted(put.weight));
        let mut node = entries.remove(slot);
        // LRU would store the value whether it held the key or not, so a write scores nothing.
        let used = node.mark_hit(self.epochs.stamp());
        if let Some(recency) = self.recency() {
            recency.replace(used, before, after);
        }
        let queue = match node.place() {
            Place::Probation | Place::Protected => Place::Protected,
            _ => Place::Window,
        };
        entries.insert(slot, node, put.weight, self.place_for(put.weight, queue));
        self.count_use(entries, slot);
        self.after_put(entries);
        self.wants_loan = queue == Place::Protected
            && self.is_too_much_for_one_shard(Weight(after.0.saturating_sub(before.0)));
    }

    #[inline]
    fn after_put(&mut self, entries: &mut Entries) {
        self.wants_loan = false;
        self.measure(entries);
        // Otherwise an eviction follows, and does this.
        if entries.held() <= self.split.capacity() {
            self.trim_window(entries);
        }
    }

    #[inline]
    pub(super) fn touch(&mut self, entries: &mut Entries, slot: Slot) {
        let weight = entries.weight(slot);
        let used = entries.node_mut(slot).mark_hit(self.epochs.stamp());
        if let Some(guard) = self.learner.as_mut().and_then(Learner::guard) {
            guard.note_hit(used, weight);
        }
        self.count_use(entries, slot);
    }

    /// What a hit and an overwrite have in common.
    #[inline(always)]
    fn count_use(&mut self, entries: &mut Entries, slot: Slot) {
        let node = entries.node(slot);
        let (hash, place) = (node.hash, node.place());
        if let Some(learner) = &mut self.learner {
            learner.popularity.count(hash, entries, self.full_count);
            learner.note_hit(&mut self.split, self.full_count);
        }
        match place {
            Place::Window => entries.move_to(slot, Place::Window),
            Place::Probation | Place::Protected => {
                entries.move_to(slot, Place::Protected);
                self.trim_protected(entries);
            }
            Place::Oversize | Place::Exempt | Place::Vacant => {}
        }
    }

    /// Removes the next entry that must go, or returns `None` if the rest fit.
    #[inline]
    pub(super) fn evict(&mut self, entries: &mut Entries) -> Option<Address> {
        if let Some(slot) = entries.front(Place::Oversize) {
            return Some(entries.remove(slot).address(slot));
        }
        self.trim_window(entries);
        if entries.held() <= self.split.capacity() {
            return None;
        }
        let victim = entries.front(Place::Probation);
        let victim = victim.or_else(|| entries.front(Place::Protected));
        Some(match (self.candidate(entries), victim) {
            (Some(candidate), Some(victim)) => self.admit_or_reject(entries, candidate, victim),
            (Some(candidate), None) => self.evict_from(entries, candidate, Side::Window),
            (None, Some(victim)) => self.evict_from(entries, victim, Side::Main),
            // The share is smaller than the least window.
            (None, None) => self.evict_from(entries, entries.front(Place::Window)?, Side::Window),
        })
    }

    /// Evicts the loser. A winning candidate stays in the window until it has made enough room.
    #[inline]
    fn admit_or_reject(&mut self, entries: &mut Entries, candidate: Slot, victim: Slot) -> Address {
        let (challenger, holder) = (entries.node(candidate), entries.node(victim));
        let id = challenger.address(candidate);
        let earlier = self.displaced.take().filter(|(winner, _)| *winner == id);
        let verdict = match &mut self.learner {
            Some(learner) => learner.judge(challenger, holder, &self.epochs),
            None => Verdict::Reject,
        };
        if verdict == Verdict::SecondChance && holder.place() == Place::Probation {
            entries.move_to(victim, Place::Probation);
        }
        if verdict != Verdict::Admit {
            return self.evict_from(entries, candidate, Side::Window);
        }
        let earlier = earlier.map_or(0, |(_, sum)| sum.0);
        let displaced = Weight(earlier.saturating_add(entries.weight(victim).0));
        let evicted = self.evict_from(entries, victim, Side::Main);
        self.wants_loan |= self.is_too_much_for_one_shard(displaced);
        if self.wants_loan
            || displaced >= entries.weight(candidate)
            || entries.held() <= self.split.capacity()
        {
            entries.move_to(candidate, Place::Probation);
        } else {
            self.displaced = Some((id, displaced));
        }
        evicted
    }

    #[inline]
    fn is_too_much_for_one_shard(&self, weight: Weight) -> bool {
        self.is_weighted && self.nominal < self.total.0 && weight.0 > self.nominal / LOAN_DIVISOR
    }

    /// Not while it holds more than all the shards together could lend.
    pub(super) fn wants_loan(&self, entries: &Entries) -> bool {
        self.wants_loan && entries.held() <= self.total.0.into()
    }

    #[inline(always)]
    fn evict_from(&mut self, entries: &mut Entries, slot: Slot, side: Side) -> Address {
        let node = entries.remove(slot);
        if let Some(learner) = &mut self.learner {
            learner.note_eviction(&node, side, self.full_count);
        }
        node.address(slot)
    }

    #[inline]
    fn candidate(&self, entries: &Entries) -> Option<Slot> {
        let overflows = entries.total(Place::Window) > self.split.window();
        entries.front(Place::Window).filter(|_| overflows)
    }

    /// Moves candidates to probation while main has room for them.
    #[inline]
    fn trim_window(&self, entries: &mut Entries) {
        for _ in 0..MOVES_PER_CALL {
            let room = || self.split.main().saturating_sub(entries.main_total());
            match self.candidate(entries) {
                Some(slot) if room() >= entries.weight(slot).0.into() => {
                    entries.move_to(slot, Place::Probation);
                }
                _ => break,
            }
        }
    }

    #[inline]
    fn trim_protected(&self, entries: &mut Entries) {
        for _ in 0..MOVES_PER_CALL {
            let overflows = entries.total(Place::Protected) > self.split.protected();
            match entries.front(Place::Protected) {
                Some(slot) if overflows => entries.move_to(slot, Place::Probation),
                _ => break,
            }
        }
    }

    /// What an entry of this weight counts for against the capacity.
    #[inline]
    fn counted(&self, weight: Weight) -> Weight {
        if self.is_weighted {
            weight
        } else {
            Weight::ONE
        }
    }

    /// Where an entry of this weight belongs, if it would otherwise go to `queue`.
    #[inline]
    fn place_for(&self, weight: Weight, queue: Place) -> Place {
        match self.counted(weight) {
            Weight(0) => Place::Exempt,
            weight if weight > self.total => Place::Oversize,
            Weight(_) => queue,
        }
    }

    /// Keeps the sketch and history in step with the contents.
    #[inline]
    fn measure(&mut self, entries: &Entries) {
        if (self.learner.is_none() || self.is_weighted) && self.kind != EvictionPolicy::Lru {
            self.fit_learner(entries);
        }
    }

    fn fit_learner(&mut self, entries: &Entries) {
        let is_half_full = self.is_half_full(entries);
        if self.is_weighted && (is_half_full || self.learner.is_none()) {
            // Never more than twice the entries at hand, so that memory follows the contents.
            let held = u64::try_from(entries.held()).unwrap_or(u64::MAX);
            let fill = held as f64 / self.split.capacity() as u64 as f64;
            self.full_count = ((f64::from(entries.queued()) / fill.max(0.5)) as u64).max(1);
        }
        match &mut self.learner {
            Some(learner) => learner.grow(self.full_count),
            None if is_half_full => {
                let held = Weight(entries.held().min(self.nominal.into()) as u64);
                let recency = Recency::new(self.nominal, held, self.epochs.stamp());
                self.learner =
                    Learner::new(self.kind, entries, self.full_count, recency, self.seed);
            }
            None => {}
        }
    }

    #[inline]
    fn is_half_full(&self, entries: &Entries) -> bool {
        entries.held() > 0 && 2 * entries.held() >= self.split.capacity()
    }

    #[inline]
    pub(super) fn share(&self) -> u64 {
        self.split.capacity() as u64
    }

    /// Shares move often and by little, which must not cost what has been learnt.
    pub(super) fn set_share(&mut self, entries: &mut Entries, share: u64) {
        if self.kind != EvictionPolicy::Lru
            && share >= self.nominal / 2
            && share / 2 <= self.nominal
        {
            self.split.adjust(share);
        } else {
            self.start_over(entries, share);
        }
    }

    pub(super) fn resize(&mut self, entries: &mut Entries, share: u64, total: Weight) {
        if std::mem::replace(&mut self.total, total) == total {
            return self.set_share(entries, share);
        }
        self.sort_out_oversize(entries);
        self.start_over(entries, share);
    }

    /// As `resize`, for a total that moves often and by little, which must not cost what has been learnt.
    pub(super) fn follow(&mut self, entries: &mut Entries, share: u64, total: Weight) {
        if !self.is_weighted || self.kind == EvictionPolicy::Lru {
            return self.resize(entries, share, total);
        }
        (self.nominal, self.total) = (share, total);
        self.sort_out_oversize(entries);
        self.split.resize(share);
        if let Some(recency) = self.recency() {
            recency.resize(share);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.learner.as_ref().map_or(0, Learner::bytes)
    }

    /// Whether the policy would hear of a hit on this entry.
    pub(super) fn wants_hit(&self, node: &Node) -> bool {
        self.kind != EvictionPolicy::Adaptive || !node.was_hit() || node.used != self.epochs.stamp()
    }

    /// Gives back the learner's memory, as far as the entries have gone.
    pub(super) fn shrink(&mut self, entries: &Entries) {
        if entries.held() * FORGET_DIVISOR < self.split.capacity() {
            self.learner = None;
        } else if let Some(learner) = self.learner.as_mut().filter(|_| self.is_weighted) {
            learner.shrink(self.full_count);
        }
    }

    fn start_over(&mut self, entries: &mut Entries, capacity: u64) {
        self.nominal = capacity;
        match self.kind {
            EvictionPolicy::Lru => self.split = Split::all_window(capacity),
            _ => self.split.resize(capacity),
        }
        if !self.is_weighted {
            self.full_count = capacity.max(1);
        }
        if !self.is_half_full(entries) {
            // As in a new cache: a sketch for a capacity that may never be used would be waste.
            self.learner = None;
        }
        self.measure(entries);
        if let Some(learner) = &mut self.learner {
            learner.resize(capacity, self.full_count);
        }
        self.trim_protected(entries);
    }

    /// Sets apart just the entries that outweigh the capacity, so that none is evicted for them.
    fn sort_out_oversize(&self, entries: &mut Entries) {
        if entries.heaviest <= self.total && entries.front(Place::Oversize).is_none() {
            return;
        }
        entries.heaviest = Weight::ONE;
        for slot in (0..entries.end()).map(Slot) {
            if let Some(from) = entries.get(slot).map(Node::place) {
                entries.heaviest = entries.heaviest.max(entries.weight(slot));
                let to = self.place_for(entries.weight(slot), Place::Window);
                if (from == Place::Oversize) != (to == Place::Oversize) {
                    entries.move_to(slot, to);
                }
            }
        }
    }

    /// Starts fetching what a new entry will need, and what the eviction after it will. Returns the
    /// hash of the entry that is likeliest to be evicted.
    #[inline]
    pub(super) fn prefetch(&self, entries: &Entries, hash: KeyHash) -> Option<KeyHash> {
        let learner = self.learner.as_ref()?;
        learner.prefetch(hash);
        let candidate = entries.node(entries.front(Place::Window)?).hash;
        learner.prefetch(candidate);
        Some(candidate)
    }

    #[inline]
    pub(super) fn popularity(&self) -> Option<&Popularity> {
        self.learner.as_ref().map(|learner| &learner.popularity)
    }

    #[inline]
    pub(super) fn recency(&mut self) -> Option<&mut Recency> {
        Some(&mut self.learner.as_mut()?.guard()?.recency)
    }

    /// Checks that nothing is left to evict, and that each entry is where its weight belongs.
    pub(super) fn audit(&self, entries: &Entries) -> Result<(), String> {
        let held = entries.held() + entries.total(Place::Oversize);
        let capacity = self.split.capacity();
        if held > capacity {
            return Err(format!("{held} is held, in a capacity of {capacity}"));
        }
        for (slot, node) in entries.iter() {
            let (place, weight) = (node.place(), entries.weight(slot));
            if (place == Place::Exempt) != (weight == Weight(0)) {
                return Err(format!("{slot:?} of {weight:?} is in {place:?}"));
            }
        }
        Ok(())
    }

    /// `None` for exact LRU, whose window says nothing about the traffic.
    pub(super) fn window_share(&self) -> Option<f64> {
        (self.kind != EvictionPolicy::Lru).then(|| self.split.window_share())
    }

    pub(super) fn set_window_share(&mut self, share: f64) {
        if self.kind != EvictionPolicy::Lru {
            self.split.set_window_share(share);
        }
    }

    /// Puts a saved entry at the front of its queue, or of probation if that queue is full.
    pub(super) fn restore(&mut self, entries: &mut Entries, put: Put, saved: Place) {
        let fits = |limit| entries.total(saved) + u128::from(put.weight.0) <= limit;
        let queue = match saved {
            _ if self.kind == EvictionPolicy::Lru => Place::Window,
            Place::Window if fits(self.split.window()) => saved,
            Place::Protected if fits(self.split.protected()) => saved,
            _ => Place::Probation,
        };
        let (slot, mut node) = (put.address.slot, Node::new(put.address.hash));
        node.used = self.epochs.stamp();
        if let Some(Learner { popularity, .. }) = &mut self.learner {
            popularity.count_new(node.hash, entries, self.full_count);
        }
        let weight = self.counted(put.weight);
        if let Some(recency) = self.recency() {
            recency.add(weight);
        }
        entries.insert(slot, node, put.weight, self.place_for(put.weight, queue));
        entries.move_to_front(slot);
        self.measure(entries);
    }
}
