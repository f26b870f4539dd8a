//! Tells a burst from an overload.
//!
//! Both make a queue that does not empty. A burst's queue then shrinks, and all of it should be
//! served. An overload's keeps growing, and only its newest loads will ever get a turn. So time is
//! cut into windows, and it is overload once more loads came than started in several in a row.

use super::limits::Limits;
use crate::types::{Nanos, Tick};

/// A queue stands once it has not been empty for this long: CoDel's interval (RFC 8289).
const STANDING_AFTER: Nanos = Nanos::from_millis(100);
/// Or for this many load times, if that is longer: a shorter wait is ordinary.
const STANDING_AFTER_LOADS: u64 = 2;
/// Windows in a row. A burst shorter than all but one of them cannot be taken for overload.
const GROWING_WINDOWS: u8 = 3;
/// A window is this fraction of `load_timeout`, which says how long callers are willing to wait.
const WINDOWS_PER_TIMEOUT: u64 = 20;
/// Long enough for the counts to mean something.
const MIN_WINDOW: Nanos = Nanos::from_millis(1_000);

/// One stretch of time in which loads for callers have been queued throughout.
pub(super) struct Backlog {
    since: Tick,
    last_arrival: Tick,
    longest_lull: Nanos,
    window_began: Tick,
    arrived: usize,
    started: usize,
    growing_windows: u8,
}

impl Backlog {
    pub(super) fn new(now: Tick) -> Self {
        Self {
            since: now,
            last_arrival: now,
            longest_lull: Nanos(0),
            window_began: now,
            arrived: 0,
            started: 0,
            growing_windows: 0,
        }
    }

    pub(super) fn is_standing(&self, load_time: Nanos, now: Tick) -> bool {
        now.since(self.since) > STANDING_AFTER.max(load_time.times(STANDING_AFTER_LOADS))
    }

    /// Once true, it is true until the queue has emptied.
    pub(super) fn is_overload(&self) -> bool {
        self.growing_windows >= GROWING_WINDOWS
    }

    /// The longest time between two arrivals.
    pub(super) fn longest_lull(&self) -> Nanos {
        self.longest_lull
    }

    pub(super) fn count_start(&mut self) {
        self.started += 1;
    }

    /// Counts a load that found no free permit, whether or not the queue took it.
    pub(super) fn count_arrival(&mut self, limits: &Limits, now: Tick) {
        if !self.is_overload() && self.is_window_over(limits, now) {
            self.growing_windows = match self.arrived > self.started {
                true => self.growing_windows + 1,
                false => 0,
            };
            (self.window_began, self.arrived, self.started) = (now, 0, 0);
        }
        self.arrived += 1;
        self.longest_lull = self.longest_lull.max(now.since(self.last_arrival));
        self.last_arrival = now;
    }

    /// With slow loads a window lasts until each permit has changed hands, since until then the
    /// queue could only grow. It does not wait for that if its arrivals could never be served.
    fn is_window_over(&self, limits: &Limits, now: Tick) -> bool {
        let length = now.since(self.window_began);
        let rounds = (self.arrived / limits.max_running.max(1)) as u64;
        length >= MIN_WINDOW.max(Nanos(limits.timeout.0 / WINDOWS_PER_TIMEOUT))
            && (self.started >= limits.max_running || length.times(rounds) > limits.timeout)
    }
}
