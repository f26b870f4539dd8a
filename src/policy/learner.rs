//! The points at which the policies differ. They share the queues and all that moves in them.
//!
//! Exact LRU has no part of its own: it is a window as large as the cache, with no learner.

use super::adaptive;
use super::entries::{Entries, Node};
use super::epoch::{Epochs, Stamp};
use super::guard::Guard;
use super::hill_climbing::{self, Climber, Request};
use super::history::{History, Side};
use super::popularity::Popularity;
use super::recency::Recency;
use super::split::Split;
use super::{KeyHash, Weight};
use crate::values::EvictionPolicy;

/// What a policy has learnt, beside how popular keys are.
enum Rule {
    Adaptive(History, Box<Guard>),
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
            EvictionPolicy::Adaptive => {
                let (history, guard) = (History::new(full_count), Box::new(Guard::new(recency)));
                (Rule::Adaptive(history, guard), adaptive::COUNTING)
            }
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
        if let Rule::Adaptive(history, _) = &self.rule {
            history.prefetch(hash);
        }
    }

    /// Learns from a new entry, and says whether the split may have moved.
    #[inline]
    pub(super) fn note_miss(
        &mut self,
        node: &mut Node,
        weight: Weight,
        split: &mut Split,
        full_count: u64,
    ) -> bool {
        match &mut self.rule {
            Rule::Adaptive(history, guard) => {
                let Some(key) = history.take(node.hash) else {
                    guard.recency.add(weight);
                    return false;
                };
                (node.returned, node.used_before) = (true, key.used);
                let standing = guard.note_return(key.used, weight, full_count);
                guard.recency.add(weight);
                adaptive::adapt(split, key, standing, full_count);
            }
            Rule::HillClimbing(climber) => climber.count(Request::Miss, split, full_count),
        }
        true
    }

    /// Learns from a hit on an entry that was last used in the epoch `used`.
    #[inline]
    pub(super) fn note_hit(
        &mut self,
        used: Stamp,
        weight: Weight,
        split: &mut Split,
        full_count: u64,
    ) {
        match &mut self.rule {
            Rule::Adaptive(_, guard) => guard.note_hit(used, weight),
            Rule::HillClimbing(climber) => climber.count(Request::Hit, split, full_count),
        }
    }

    /// What LRU would hold, if the policy keeps track of that.
    #[inline]
    pub(super) fn recency(&mut self) -> Option<&mut Recency> {
        match &mut self.rule {
            Rule::Adaptive(_, guard) => Some(&mut guard.recency),
            Rule::HillClimbing(_) => None,
        }
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, node: &Node, side: Side) {
        if let Rule::Adaptive(history, _) = &mut self.rule {
            history.record(node.hash, side, node.used);
        }
    }

    #[inline]
    pub(super) fn judge(&mut self, candidate: &Node, victim: &Node, epochs: &Epochs) -> Verdict {
        let popularity = &mut self.popularity;
        match self.rule {
            Rule::Adaptive(..) => adaptive::judge(popularity, candidate, victim, epochs),
            Rule::HillClimbing(_) if hill_climbing::admits(popularity, candidate, victim) => {
                Verdict::Admit
            }
            Rule::HillClimbing(_) => Verdict::Reject,
        }
    }

    /// Makes room for a cache that turns out to hold more entries.
    pub(super) fn grow(&mut self, full_count: u64) {
        if let (true, Rule::Adaptive(history, _)) =
            (self.popularity.grow(full_count), &mut self.rule)
        {
            history.restart(full_count);
        }
    }

    /// Follows a new capacity. Frequencies stay; the rest was true only of the old one.
    pub(super) fn resize(&mut self, capacity: u64, full_count: u64) {
        self.popularity.grow(full_count);
        self.popularity.shrink(full_count);
        match &mut self.rule {
            Rule::Adaptive(history, guard) => {
                *history = History::new(full_count);
                guard.resize(capacity);
            }
            Rule::HillClimbing(climber) => *climber = Climber::new(),
        }
    }
}
