//! Divides the capacity between the window, which favours recency, and main, which favours frequency.

/// The window's first share of the capacity, from the W-TinyLFU paper.
const FIRST_WINDOW_SHARE: f64 = 0.01;
/// Protected's share of main, from the paper.
const PROTECTED_SHARE: f64 = 0.8;

/// The part of the capacity that the window has come to have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct WindowShare(pub(crate) f64);

/// The queues' limits, as weights.
pub(super) struct Split {
    capacity: u64,
    max_window_share: f64,
    /// The window's size before rounding, so that small steps add up.
    exact_window: f64,
    window: u64,
    protected: u64,
}

impl Split {
    pub(super) fn new(capacity: u64, max_window_share: f64) -> Self {
        let mut split = Self {
            capacity,
            max_window_share,
            exact_window: 0.0,
            window: 0,
            protected: 0,
        };
        split.set_window(capacity as f64 * FIRST_WINDOW_SHARE);
        split
    }

    /// A split with no main.
    pub(super) fn all_window(capacity: u64) -> Self {
        Self {
            capacity,
            max_window_share: 1.0,
            exact_window: capacity as f64,
            window: capacity,
            protected: 0,
        }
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

    /// Moves weight from main to the window, or back if it is negative.
    #[inline]
    pub(super) fn widen_window(&mut self, weight: f64) {
        self.set_window(self.exact_window + weight);
    }

    /// Takes a slightly different capacity, in which the window keeps its size.
    pub(super) fn adjust(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.set_window(self.exact_window);
    }

    /// Takes a new capacity, of which the window keeps its share.
    pub(super) fn resize(&mut self, capacity: u64) {
        let share = self.window_share();
        self.capacity = capacity;
        self.set_window_share(share);
    }

    /// The share that the window would have of another capacity.
    pub(super) fn window_share(&self) -> f64 {
        // A window held at its minimum has no share to keep.
        match self.window {
            ..=1 => FIRST_WINDOW_SHARE.min(1.0 / self.capacity as f64),
            _ => self.exact_window / self.capacity as f64,
        }
    }

    pub(super) fn set_window_share(&mut self, share: f64) {
        self.set_window(self.capacity as f64 * share);
    }

    fn set_window(&mut self, size: f64) {
        self.exact_window = size
            .min(self.capacity as f64 * self.max_window_share)
            .max(1.0);
        self.window = self.exact_window as u64;
        let main = self.capacity.saturating_sub(self.window);
        self.protected = ((main as f64 * PROTECTED_SHARE) as u64).max(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_keeps_its_share_of_a_new_capacity() {
        let mut split = Split::new(1_000, 0.8);
        split.widen_window(240.0);
        split.resize(100);
        assert_eq!((split.window(), split.protected()), (25, 60));
        split.resize(2_000);
        assert_eq!((split.window(), split.protected()), (500, 1_200));
    }

    #[test]
    fn a_tiny_cache_grows_into_the_first_share() {
        for capacity in [0, 1, 2, 100] {
            let mut split = Split::new(capacity, 0.8);
            split.resize(1_000);
            assert_eq!(split.window(), 10);
        }
    }
}
