//! The default policy's own part: a window sized from history, and a wary admission.
//!
//! A hill climber learns one noisy bit from each sample of requests. Here every key that comes back
//! soon after its eviction says which side was too small. A key that comes back late says
//! nothing of the kind, unless LRU would have hit it and the guard finds us behind LRU.
//!
//! Frequency decides admission, but a lead of one is within the sketch's noise, and in a loop it
//! only says whose turn came first. Such a candidate must also have been used, in an earlier stay,
//! more recently than the victim. A victim with a clear lead of its own goes to the back of
//! probation, as in CLOCK: at the front it would shield the weaker entries behind it.
//! A candidate that was hit in the window skips that contest while such keys prove the better bet.

use super::entries::Node;
use super::epoch::Epochs;
use super::guard::{Guard, Standing};
use super::history::{History, Return, Side};
use super::popularity::{Counting, Popularity};
use super::recency::Recency;
use super::reuse::Reuse;
use super::sketch::{Frequency, Raise};
use super::split::Split;
use super::verdict::Verdict;
use crate::types::Weight;

/// The sample is twice the paper's, since bursts count once.
pub(super) const COUNTING: Counting = Counting {
    sample_per_entry: 20,
    raise: Raise::Lowest,
};
/// Nearly all, since some traffic is hit only by a window about as large as LRU's.
pub(super) const MAX_WINDOW_SHARE: f64 = 0.99;
/// One favoured candidate in this many is judged as usual, so that some are still rejected, and
/// show whether they come back. 8 and 16 give the same hit ratios.
const CONTROL_ODDS: u8 = 8;
/// Entries that a side gains for a key that it nearly kept.
const STEP: f64 = 2.0;
/// Entries that the window gains, while behind LRU, for a key that LRU would have hit. It is
/// twice `STEP`, so that it outweighs the returns of the victims that it causes.
const CATCH_UP_STEP: f64 = 4.0;
/// Entries that the window loses for a key that was far out of its reach, so that it cannot stick.
const DRIFT: f64 = 0.04;
/// Entries that the window loses for a near key that LRU might have missed too. At 0.04 a wide
/// window is slow to give way to a loop, and from 0.25 it misses keys that LRU barely holds.
const LOOP_DRIFT: f64 = 0.125;
/// The window nearly kept a key that returns within a tenth of the capacity in evictions.
const WINDOW_REACH_DIVISOR: u64 = 10;
/// Main nearly kept a key that returns within a fifth.
const MAIN_REACH_DIVISOR: u64 = 5;
/// The least reach, so that a tiny cache adapts too.
const MIN_REACH: u64 = 4;
/// The lead in frequency that a collision, or the order of turns in a loop, can explain.
const NOISE: i16 = 1;

/// What the default policy has learnt, beside how popular keys are.
pub(super) struct Adaptive {
    pub(super) history: History,
    pub(super) guard: Guard,
    reuse: Reuse,
}

impl Adaptive {
    pub(super) fn new(full_count: u64, recency: Recency) -> Self {
        Self {
            history: History::new(full_count),
            guard: Guard::new(recency),
            reuse: Reuse::default(),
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
        let Some(key) = self.history.take(node.hash) else {
            self.guard.recency.add(weight);
            return false;
        };
        node.mark_returned(key.used);
        self.reuse.note_return(key.side, key.was_hit);
        let standing = self.guard.note_return(key.used, weight, full_count);
        adapt(split, key, standing, full_count);
        true
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, node: &Node, side: Side, full_count: u64) {
        self.history
            .record(node.hash, side, node.used, node.was_hit());
        self.reuse.note_eviction(side, node.was_hit(), full_count);
    }

    /// Whether a candidate from the window deserves a victim's place in main.
    #[inline]
    pub(super) fn judge(
        &self,
        popularity: &mut Popularity,
        candidate: &Node,
        victim: &Node,
        epochs: &Epochs,
    ) -> Verdict {
        // Behind LRU, these admissions would churn probation and keep the window from growing.
        let is_favoured =
            candidate.was_hit() && self.guard.is_level() && self.reuse.favours_candidates();
        if is_favoured && !popularity.one_in(CONTROL_ODDS) {
            return Verdict::Admit;
        }
        judge_by_frequency(popularity, candidate, victim, epochs)
    }

    /// Follows a new capacity. What was learnt was true only of the old one.
    pub(super) fn resize(&mut self, capacity: u64, full_count: u64) {
        self.history = History::new(full_count);
        self.reuse = Reuse::default();
        self.guard.resize(capacity);
    }
}

/// Learns from a key that came back to a cache that holds `full_count` entries when full.
fn adapt(split: &mut Split, key: Return, standing: Standing, full_count: u64) {
    let is_near = |divisor| key.distance <= MIN_REACH.max(full_count / divisor);
    let Standing { is_behind, lru_hit } = standing;
    let entries = match key.side {
        Side::Window if is_near(WINDOW_REACH_DIVISOR) && (lru_hit || is_behind) => STEP,
        // In a loop just longer than the cache every miss is near, and no window would hit it.
        Side::Window if is_near(WINDOW_REACH_DIVISOR) => -LOOP_DRIFT,
        Side::Window if is_behind && lru_hit => CATCH_UP_STEP,
        Side::Window if is_behind => return,
        Side::Window => -DRIFT,
        Side::Main if is_near(MAIN_REACH_DIVISOR) => -STEP,
        Side::Main => return,
    };
    let mean_weight = split.capacity() as u64 as f64 / full_count as f64;
    split.widen_window(entries * mean_weight);
}

#[inline]
fn judge_by_frequency(
    popularity: &mut Popularity,
    candidate: &Node,
    victim: &Node,
    epochs: &Epochs,
) -> Verdict {
    let frequency = popularity.frequency(candidate.hash);
    if frequency <= Frequency(1) && !candidate.has_returned() {
        // The commonest candidate loses to any victim, so spare the second look-up.
        return Verdict::Reject;
    }
    let lead = i16::from(frequency.0) - i16::from(popularity.frequency(victim.hash).0);
    let is_fresher =
        candidate.has_returned() && epochs.is_later(candidate.used_before, victim.used);
    if lead > NOISE || (lead > 0 && is_fresher) || popularity.admits_at_random(frequency) {
        Verdict::Admit
    } else if lead < -NOISE {
        Verdict::SecondChance
    } else {
        Verdict::Reject
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::epoch::ShortEpoch;
    use crate::policy::tests::seen;

    /// How many of 1,280 contests with a victim that was last used in epoch 5 end in `verdict`.
    fn count(verdict: Verdict, frequencies: [u8; 2], used_before: Option<u16>) -> usize {
        let (mut popularity, [mut candidate, mut victim]) = seen(frequencies);
        candidate.used_before = ShortEpoch(9);
        if let Some(epoch) = used_before {
            candidate.mark_returned(ShortEpoch(epoch));
        }
        victim.used = ShortEpoch(5);
        let mut epochs = Epochs::default();
        (0..9).for_each(|_| _ = epochs.count_insertion(1));
        let contests =
            (0..1_280).map(|_| judge_by_frequency(&mut popularity, &candidate, &victim, &epochs));
        contests.filter(|&outcome| outcome == verdict).count()
    }

    fn wins(frequencies: [u8; 2], used_before: Option<u16>) -> usize {
        count(Verdict::Admit, frequencies, used_before)
    }

    #[test]
    fn a_victim_gets_a_second_chance_for_a_lead_of_two_over_a_key_seen_before() {
        assert_eq!(count(Verdict::SecondChance, [2, 4], None), 1_280);
        assert_eq!(count(Verdict::SecondChance, [1, 3], Some(6)), 1_280);
        assert_eq!(count(Verdict::Reject, [2, 3], None), 1_280);
        assert_eq!(count(Verdict::Reject, [1, 9], None), 1_280);
    }

    #[test]
    fn a_lead_of_two_wins_and_a_tie_loses() {
        assert_eq!(wins([3, 1], None), 1_280);
        assert_eq!(wins([3, 3], Some(6)), 0);
    }

    #[test]
    fn a_lead_of_one_needs_a_later_use_in_an_earlier_stay() {
        assert_eq!(wins([2, 1], Some(6)), 1_280);
        assert_eq!(wins([2, 1], Some(5)), 0);
        assert_eq!(wins([2, 1], None), 0);
    }

    #[test]
    fn a_warm_loser_is_sometimes_let_in() {
        assert!((1..30).contains(&wins([6, 15], None)));
        assert_eq!(wins([5, 15], None), 0);
    }

    /// The window of a cache of 1,000 entries, after the same news `times` times.
    fn window_after(capacity: u64, side: Side, distance: u64, times: usize) -> u128 {
        let standing = Standing {
            is_behind: false,
            lru_hit: true,
        };
        window_when(standing, capacity, side, distance, times)
    }

    fn window_when(
        standing: Standing,
        capacity: u64,
        side: Side,
        distance: u64,
        times: usize,
    ) -> u128 {
        let (mut split, used) = (Split::new(capacity, MAX_WINDOW_SHARE), ShortEpoch(0));
        let key = Return {
            side,
            distance,
            used,
            was_hit: false,
        };
        (0..times).for_each(|_| adapt(&mut split, key, standing, 1_000));
        split.window()
    }

    #[test]
    fn the_side_that_nearly_kept_a_key_grows() {
        assert_eq!(window_after(1_000, Side::Window, 100, 1), 12);
        assert_eq!(window_after(1_000, Side::Main, 200, 1), 8);
    }

    #[test]
    fn a_distant_return_shrinks_only_the_window_and_slowly() {
        assert_eq!(window_after(1_000, Side::Window, 101, 30), 8);
        assert_eq!(window_after(1_000, Side::Main, 201, 30), 10);
    }

    #[test]
    fn the_window_stays_between_one_entry_and_nearly_all() {
        assert_eq!(window_after(1_000, Side::Window, 0, 999), 990);
        assert_eq!(window_after(1_000, Side::Main, 0, 999), 1);
    }

    #[test]
    fn a_near_key_that_lru_would_miss_too_shrinks_the_window() {
        let standing = Standing {
            is_behind: false,
            lru_hit: false,
        };
        assert_eq!(window_when(standing, 1_000, Side::Window, 100, 32), 6);
    }

    #[test]
    fn behind_lru_a_distant_return_widens_the_window_if_lru_would_hit_it() {
        for (lru_hit, window) in [(true, 130), (false, 10)] {
            let standing = Standing {
                is_behind: true,
                lru_hit,
            };
            assert_eq!(window_when(standing, 1_000, Side::Window, 101, 30), window);
        }
    }

    #[test]
    fn steps_scale_with_the_mean_weight() {
        assert_eq!(window_after(50_000, Side::Window, 0, 1), 600);
    }
}
