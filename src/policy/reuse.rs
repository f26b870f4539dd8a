//! Learns whether a hit in the window foretells more.
//!
//! Where popularity drifts, a key that is hit while new is worth more than a victim whose high
//! frequency is from its past. With orders or sessions, that same hit is the key's last. Frequency
//! cannot tell these apart, so this compares how often each kind of evicted key comes back.

use super::history::Side;

/// Reused candidates must come back this many times as often as victims. At 1, noise admits them
/// on some database traces.
const MARGIN: u128 = 2;
/// The fewest evictions between halvings, so that a tiny cache has a sample too.
const MIN_SAMPLE: u64 = 256;

#[derive(Default)]
struct Tally {
    evicted: u64,
    returned: u64,
}

/// Counts candidates that were hit in the window and then rejected, and main's victims.
#[derive(Default)]
pub(super) struct Reuse {
    candidates: Tally,
    victims: Tally,
}

impl Reuse {
    #[inline]
    pub(super) fn note_eviction(&mut self, side: Side, was_hit: bool, full_count: u64) {
        let Some(tally) = self.tally(side, was_hit) else {
            return;
        };
        tally.evicted += 1;
        if self.candidates.evicted + self.victims.evicted > full_count.max(MIN_SAMPLE) {
            for tally in [&mut self.candidates, &mut self.victims] {
                tally.evicted /= 2;
                tally.returned /= 2;
            }
        }
    }

    #[inline]
    pub(super) fn note_return(&mut self, side: Side, was_hit: bool) {
        if let Some(tally) = self.tally(side, was_hit) {
            tally.returned += 1;
        }
    }

    /// Whether a candidate that was hit in the window is clearly likelier to be used than a victim.
    #[inline]
    pub(super) fn favours_candidates(&self) -> bool {
        let (candidates, victims) = (&self.candidates, &self.victims);
        // The added ones make victims that were never evicted count as sure to come back.
        let ours = u128::from(candidates.returned) * u128::from(victims.evicted + 1);
        let theirs = u128::from(victims.returned + 1) * u128::from(candidates.evicted + 1);
        ours > theirs.saturating_mul(MARGIN)
    }

    #[inline]
    fn tally(&mut self, side: Side, was_hit: bool) -> Option<&mut Tally> {
        match side {
            Side::Window => was_hit.then_some(&mut self.candidates),
            Side::Main => Some(&mut self.victims),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Evicts 100 keys from each side, of which so many come back.
    fn observe(reuse: &mut Reuse, was_hit: bool, candidates: u32, victims: u32) {
        for (side, returns) in [(Side::Window, candidates), (Side::Main, victims)] {
            (0..100).for_each(|_| reuse.note_eviction(side, was_hit, 1));
            (0..returns).for_each(|_| reuse.note_return(side, was_hit));
        }
    }

    #[test]
    fn only_candidates_that_were_hit_and_return_twice_as_often_are_favoured() {
        for (was_hit, returns, is_favoured) in
            [(true, 30, true), (true, 20, false), (false, 90, false)]
        {
            let mut reuse = Reuse::default();
            observe(&mut reuse, was_hit, returns, 10);
            assert_eq!(reuse.favours_candidates(), is_favoured);
        }
    }

    #[test]
    fn old_evidence_fades() {
        let mut reuse = Reuse::default();
        (0..100).for_each(|_| observe(&mut reuse, true, 90, 10));
        (0..5).for_each(|_| observe(&mut reuse, true, 0, 10));
        assert!(!reuse.favours_candidates());
    }
}
