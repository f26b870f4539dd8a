//! The points at which the policies differ. They share the queues and all that moves in them.
//!
//! Exact LRU has no part of its own: it is a window as large as the cache, with no learner.

use super::adaptive::{self, Adaptive};
use super::entries::{Entries, Node};
use super::epoch::Epochs;
use super::guard::Guard;
use super::hill_climbing::{self, Access, Climber};
use super::history::{History, Side};
use super::popularity::Popularity;
use super::recency::Recency;
use super::split::Split;
use super::verdict::Verdict;
use crate::types::{KeyHash, Weight};
use crate::values::EvictionPolicy;

/// What a policy has learnt, beside how popular keys are.
enum Strategy {
    Adaptive(Box<Adaptive>),
    HillClimbing(Climber),
}

/// What a W-TinyLFU policy has learnt. It exists once the cache has been half full.
pub(super) struct Learner {
    pub(super) popularity: Popularity,
    strategy: Strategy,
}

impl Learner {
    /// `None` for a policy that learns nothing.
    pub(super) fn new(
        kind: EvictionPolicy,
        entries: &Entries,
        full_count: u64,
        recency: Recency,
        seed: u64,
    ) -> Option<Self> {
        let (strategy, counting) = match kind {
            EvictionPolicy::Adaptive => (
                Strategy::Adaptive(Box::new(Adaptive::new(full_count, recency))),
                adaptive::COUNTING,
            ),
            EvictionPolicy::HillClimbing => (
                Strategy::HillClimbing(Climber::new()),
                hill_climbing::COUNTING,
            ),
            EvictionPolicy::Lru => return None,
        };
        let popularity = Popularity::new(entries, full_count, counting, seed);
        Some(Self {
            popularity,
            strategy,
        })
    }

    /// Starts fetching what a new entry will need.
    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.popularity.prefetch(hash);
        if let Strategy::Adaptive(adaptive) = &self.strategy {
            adaptive.history.prefetch(hash);
        }
    }

    /// Learns from a new entry, and says whether the split may have moved.
    #[inline(always)]
    pub(super) fn note_miss(
        &mut self,
        node: &mut Node,
        weight: Weight,
        split: &mut Split,
        full_count: u64,
    ) -> bool {
        match &mut self.strategy {
            Strategy::Adaptive(adaptive) => adaptive.note_miss(node, weight, split, full_count),
            Strategy::HillClimbing(climber) => {
                climber.count(Access::Miss, split, full_count);
                true
            }
        }
    }

    #[inline]
    pub(super) fn note_hit(&mut self, split: &mut Split, full_count: u64) {
        if let Strategy::HillClimbing(climber) = &mut self.strategy {
            climber.count(Access::Hit, split, full_count);
        }
    }

    /// The score against LRU, if the policy keeps one.
    #[inline]
    pub(super) fn guard(&mut self) -> Option<&mut Guard> {
        match &mut self.strategy {
            Strategy::Adaptive(adaptive) => Some(&mut adaptive.guard),
            Strategy::HillClimbing(_) => None,
        }
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, node: &Node, side: Side, full_count: u64) {
        if let Strategy::Adaptive(adaptive) = &mut self.strategy {
            adaptive.note_eviction(node, side, full_count);
        }
    }

    #[inline]
    pub(super) fn judge(&mut self, candidate: &Node, victim: &Node, epochs: &Epochs) -> Verdict {
        let popularity = &mut self.popularity;
        match &self.strategy {
            Strategy::Adaptive(adaptive) => adaptive.judge(popularity, candidate, victim, epochs),
            Strategy::HillClimbing(_) if hill_climbing::admits(popularity, candidate, victim) => {
                Verdict::Admit
            }
            Strategy::HillClimbing(_) => Verdict::Reject,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.popularity.bytes()
            + match &self.strategy {
                Strategy::Adaptive(adaptive) => size_of::<Adaptive>() + adaptive.history.bytes(),
                Strategy::HillClimbing(_) => 0,
            }
    }

    /// Makes room for a cache that turns out to hold more entries.
    pub(super) fn grow(&mut self, full_count: u64) {
        if let (true, Strategy::Adaptive(adaptive)) =
            (self.popularity.grow(full_count), &mut self.strategy)
        {
            adaptive.history.restart(full_count);
        }
    }

    /// Gives back the memory of a cache that turns out to hold far fewer entries.
    pub(super) fn shrink(&mut self, full_count: u64) {
        // Twice the need, so that no steady size both grows and shrinks it.
        if self.popularity.shrink(full_count.saturating_mul(2))
            && let Strategy::Adaptive(adaptive) = &mut self.strategy
        {
            adaptive.history = History::new(full_count);
        }
    }

    /// Follows a new capacity. Frequencies stay; the rest was true only of the old one.
    pub(super) fn resize(&mut self, capacity: u64, full_count: u64) {
        self.popularity.grow(full_count);
        self.popularity.shrink(full_count);
        match &mut self.strategy {
            Strategy::Adaptive(adaptive) => adaptive.resize(capacity, full_count),
            Strategy::HillClimbing(climber) => *climber = Climber::new(),
        }
    }
}
