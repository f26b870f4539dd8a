//! The points at which the policies differ. They share the queues and all that moves in them.
//!
//! Exact LRU has no part of its own: it is a window as large as the cache, with no learner.

use super::adaptive::{self, Adaptive};
use super::entries::{Entries, Node};
use super::epoch::Epochs;
use super::guard::Guard;
use super::hill_climbing::{self, Climber, Request};
use super::history::Side;
use super::popularity::Popularity;
use super::recency::Recency;
use super::split::Split;
use super::{KeyHash, Weight};
use crate::values::EvictionPolicy;

/// What a policy has learnt, beside how popular keys are.
enum Rule {
    Adaptive(Box<Adaptive>),
    HillClimbing(Climber),
}

/// How a duel between a candidate and a victim ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The victim leaves.
    Admit,
    /// The candidate leaves, and the victim meets the next one too.
    Reject,
    /// The candidate leaves, and a victim in probation goes to its back.
    Reprieve,
}

/// What a W-TinyLFU policy has learnt. It exists once the cache has been half full.
pub(super) struct Learner {
    pub(super) popularity: Popularity,
    rule: Rule,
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
        let (rule, counting) = match kind {
            EvictionPolicy::Adaptive => (
                Rule::Adaptive(Box::new(Adaptive::new(full_count, recency))),
                adaptive::COUNTING,
            ),
            EvictionPolicy::HillClimbing => {
                (Rule::HillClimbing(Climber::new()), hill_climbing::COUNTING)
            }
            EvictionPolicy::Lru => return None,
        };
        let popularity = Popularity::new(entries, full_count, counting, seed);
        Some(Self { popularity, rule })
    }

    /// Starts fetching what a new entry will need.
    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.popularity.prefetch(hash);
        if let Rule::Adaptive(adaptive) = &self.rule {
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
        match &mut self.rule {
            Rule::Adaptive(adaptive) => adaptive.note_miss(node, weight, split, full_count),
            Rule::HillClimbing(climber) => {
                climber.count(Request::Miss, split, full_count);
                true
            }
        }
    }

    #[inline]
    pub(super) fn note_hit(&mut self, split: &mut Split, full_count: u64) {
        if let Rule::HillClimbing(climber) = &mut self.rule {
            climber.count(Request::Hit, split, full_count);
        }
    }

    /// The score against LRU, if the policy keeps one.
    #[inline]
    pub(super) fn guard(&mut self) -> Option<&mut Guard> {
        match &mut self.rule {
            Rule::Adaptive(adaptive) => Some(&mut adaptive.guard),
            Rule::HillClimbing(_) => None,
        }
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, node: &Node, side: Side, full_count: u64) {
        if let Rule::Adaptive(adaptive) = &mut self.rule {
            adaptive.note_eviction(node, side, full_count);
        }
    }

    #[inline]
    pub(super) fn judge(&mut self, candidate: &Node, victim: &Node, epochs: &Epochs) -> Verdict {
        let popularity = &mut self.popularity;
        match &self.rule {
            Rule::Adaptive(adaptive) => adaptive.judge(popularity, candidate, victim, epochs),
            Rule::HillClimbing(_) if hill_climbing::admits(popularity, candidate, victim) => {
                Verdict::Admit
            }
            Rule::HillClimbing(_) => Verdict::Reject,
        }
    }

    /// Makes room for a cache that turns out to hold more entries.
    pub(super) fn grow(&mut self, full_count: u64) {
        if let (true, Rule::Adaptive(adaptive)) = (self.popularity.grow(full_count), &mut self.rule)
        {
            adaptive.history.restart(full_count);
        }
    }

    /// Follows a new capacity. Frequencies stay; the rest was true only of the old one.
    pub(super) fn resize(&mut self, capacity: u64, full_count: u64) {
        self.popularity.grow(full_count);
        self.popularity.shrink(full_count);
        match &mut self.rule {
            Rule::Adaptive(adaptive) => adaptive.resize(capacity, full_count),
            Rule::HillClimbing(climber) => *climber = Climber::new(),
        }
    }
}
