//! Divides the capacity between the window, which favours recency, and main, which favours frequency.
//!
//! A hill climber learns one noisy bit from each sample of requests. Here every key that comes back
//! soon after its eviction says which side was too small.

use super::history::{Return, Side};

/// The window's first share of the capacity, from the W-TinyLFU paper.
const FIRST_WINDOW_SHARE: f64 = 0.01;
/// The window's largest share, which leaves main enough to show when it should grow.
const MAX_WINDOW_SHARE: f64 = 0.8;
/// Protected's share of main, from the paper.
const PROTECTED_SHARE: f64 = 0.8;
/// Entries that a side gains for a key that it nearly kept.
const STEP: f64 = 2.0;
/// Entries that the window loses for a key that was far out of its reach, so that it cannot stick.
const DRIFT: f64 = 0.04;
/// The window nearly kept a key that returns within a tenth of the capacity in evictions.
const WINDOW_REACH_DIVISOR: u64 = 10;
/// Main nearly kept a key that returns within a fifth.
const MAIN_REACH_DIVISOR: u64 = 5;
/// The least reach, so that a tiny cache adapts too.
const MIN_REACH: u64 = 4;

/// The queues' limits, as weights.
pub(super) struct Split {
    capacity: u64,
    /// The window's size before rounding, so that small steps add up.
    exact_window: f64,
    window: u64,
    protected: u64,
}

impl Split {
    pub(super) fn new(capacity: u64) -> Self {
        let mut split = Self {
            capacity,
            exact_window: 0.0,
            window: 0,
            protected: 0,
        };
        split.set_window(capacity as f64 * FIRST_WINDOW_SHARE);
        split
    }

    #[inline]
    pub(super) fn capacity(&self) -> u128 {
        self.capacity.into()
    }

    #[inline]
    pub(super) fn window(&self) -> u128 {
        self.window.into()
    }

    #[inline]
    pub(super) fn main(&self) -> u128 {
        self.capacity.saturating_sub(self.window).into()
    }

    #[inline]
    pub(super) fn protected(&self) -> u128 {
        self.protected.into()
    }

    /// Learns from a key that came back to a cache that holds `full_count` entries when full.
    pub(super) fn adapt(&mut self, key: Return, full_count: u64) {
        let is_near = |divisor| key.distance <= MIN_REACH.max(full_count / divisor);
        let entries = match key.side {
            Side::Window if is_near(WINDOW_REACH_DIVISOR) => STEP,
            Side::Window => -DRIFT,
            Side::Main if is_near(MAIN_REACH_DIVISOR) => -STEP,
            Side::Main => return,
        };
        let mean_weight = self.capacity as f64 / full_count as f64;
        self.set_window(self.exact_window + entries * mean_weight);
    }

    fn set_window(&mut self, size: f64) {
        self.exact_window = size.min(self.capacity as f64 * MAX_WINDOW_SHARE).max(1.0);
        self.window = self.exact_window as u64;
        let main = self.capacity.saturating_sub(self.window);
        self.protected = ((main as f64 * PROTECTED_SHARE) as u64).max(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::epoch::Stamp;

    /// The window of a cache of 1,000 entries, after the same news `times` times.
    fn window_after(capacity: u64, side: Side, distance: u64, times: usize) -> u128 {
        let (mut split, used) = (Split::new(capacity), Stamp(0));
        let key = Return {
            side,
            distance,
            used,
        };
        (0..times).for_each(|_| split.adapt(key, 1_000));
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
    fn the_window_stays_between_one_and_four_fifths() {
        assert_eq!(window_after(1_000, Side::Window, 0, 999), 800);
        assert_eq!(window_after(1_000, Side::Main, 0, 999), 1);
    }

    #[test]
    fn steps_scale_with_the_mean_weight() {
        assert_eq!(window_after(50_000, Side::Window, 0, 1), 600);
    }
}
