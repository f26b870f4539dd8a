//! Keeps every deadline in a hierarchical timer wheel (Varghese and Lauck, 1987).
//!
//! Time is read as digits in base 64, with a level of buckets for each. A timer lies at the highest
//! digit in which its deadline differs from the wheel's cursor, so setting, moving and cancelling
//! take constant time. When the cursor enters a bucket, its timers fire or drop to a lower level,
//! one in each step. Bitmaps of the occupied buckets let the cursor jump any distance.
//!
//! The levels go down to single nanoseconds, so an exact answer needs no scan. A coarse caller
//! waits for the end of each millisecond, when the finer buckets are wholly due.

use super::lists::Lists;
use crate::types::{Address, Slot, Tick};

/// A level has 64 buckets, so that one word maps them.
const DIGIT_BITS: usize = 6;
const DIGITS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = (u64::BITS as usize).div_ceil(DIGIT_BITS);
/// The bucket for deadlines behind the cursor, alone on a level above the rest.
const BEHIND: Bucket = Bucket(LEVELS * DIGITS);
/// The bits of time that [`Precision::Coarse`] ignores: 1.05 ms.
const COARSE_MASK: u64 = (1 << 20) - 1;

/// How closely to follow the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precision {
    /// May leave timers that came due in the current millisecond.
    Coarse,
    /// Leaves no timer that is due.
    Exact,
}

impl Precision {
    /// When to open a bucket that starts at `start`.
    #[inline]
    fn opens(self, start: Tick) -> Tick {
        match self {
            Self::Coarse if start != Tick::NEVER => Tick(start.0 | COARSE_MASK).min(Tick::LAST),
            _ => start,
        }
    }
}

/// The outcome of one step of the wheel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer<T = Address> {
    /// This entry's deadline has come, and its timer is cancelled.
    Due(T),
    /// A timer moved within the wheel; call again.
    Working,
    /// Nothing more is due.
    Idle,
}

/// A slot's deadline: `Tick::NEVER` just when it is in no bucket.
#[derive(Clone, Copy)]
struct Deadline(Tick);

impl Default for Deadline {
    fn default() -> Self {
        Self(Tick::NEVER)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Bucket(usize);

impl Bucket {
    fn new(level: usize, digit: usize) -> Self {
        Self(level * DIGITS + digit)
    }

    /// Where `deadline` belongs while the wheel is at `cursor`.
    #[inline]
    fn of(deadline: Tick, cursor: Tick) -> Self {
        if deadline < cursor {
            return BEHIND;
        }
        let level = ((deadline.0 ^ cursor.0) | 1).ilog2() as usize / DIGIT_BITS;
        let digit = (deadline.0 >> (level * DIGIT_BITS)) % DIGITS as u64;
        Self::new(level, digit as usize)
    }

    fn level(self) -> usize {
        self.0 / DIGITS
    }

    fn bit(self) -> u64 {
        1 << (self.0 % DIGITS)
    }

    /// The earliest deadline that it can hold while the wheel is at `cursor`.
    #[inline]
    fn start(self, cursor: Tick) -> Tick {
        if self == BEHIND {
            return Tick::ZERO;
        }
        let shift = self.level() * DIGIT_BITS;
        let higher = (cursor.0 >> shift) & !(DIGITS as u64 - 1);
        Tick((higher | (self.0 % DIGITS) as u64) << shift)
    }
}

pub(super) struct Wheel {
    timers: Lists<Deadline, { BEHIND.0 + 1 }>,
    occupied: [u64; LEVELS + 1],
    /// Never passes the start of a bucket that still holds timers.
    cursor: Tick,
    /// No occupied bucket starts before this, so most calls need no search.
    quiet_until: Tick,
}

impl Wheel {
    /// Boxed and out of line, since its buckets take 6 KB.
    #[cold]
    #[inline(never)]
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            timers: Lists::new(),
            occupied: [0; LEVELS + 1],
            cursor: Tick::ZERO,
            quiet_until: Tick::NEVER,
        })
    }

    #[inline]
    pub(super) fn deadline(&self, slot: Slot) -> Tick {
        self.timers.get(slot).map_or(Tick::NEVER, |timer| timer.0)
    }

    /// Sets, moves or, with `Tick::NEVER`, cancels the slot's timer.
    pub(super) fn set(&mut self, slot: Slot, deadline: Tick) {
        if self.deadline(slot) != Tick::NEVER {
            *self.timers.make(slot) = Deadline::default();
            if let Some(emptied) = self.timers.unlink(slot).map(Bucket) {
                self.occupied[emptied.level()] &= !emptied.bit();
            }
        }
        if deadline != Tick::NEVER {
            let bucket = Bucket::of(deadline, self.cursor);
            *self.timers.push_back(bucket.0, slot) = Deadline(deadline);
            self.occupy(bucket);
        }
    }

    #[inline]
    fn occupy(&mut self, bucket: Bucket) {
        self.occupied[bucket.level()] |= bucket.bit();
        self.quiet_until = self.quiet_until.min(bucket.start(self.cursor));
    }

    /// Fires or moves at most one timer.
    #[inline]
    pub(super) fn step(&mut self, now: Tick, precision: Precision) -> Timer<Slot> {
        if precision.opens(self.quiet_until) > now {
            return Timer::Idle;
        }
        self.open_earliest(now, precision)
    }

    fn open_earliest(&mut self, now: Tick, precision: Precision) -> Timer<Slot> {
        let (start, bucket) = self.earliest();
        self.quiet_until = start;
        let front = self.timers.front(bucket.0);
        let Some(slot) = front.filter(|_| precision.opens(start) <= now) else {
            return Timer::Idle;
        };
        self.cursor = self.cursor.max(start);
        let deadline = self.deadline(slot);
        if deadline <= now {
            self.set(slot, Tick::NEVER);
            return Timer::Due(slot);
        }
        if deadline < self.cursor {
            self.rewind(now);
        }
        self.set(slot, deadline);
        Timer::Working
    }

    /// Follows a clock that stepped back. Seen from there, all the levels below the highest digit
    /// that changed lie within one bucket.
    #[cold]
    fn rewind(&mut self, now: Tick) {
        let merged = Bucket::of(self.cursor, now);
        self.cursor = now;
        for level in 0..merged.level() {
            while let Some(bucket) = self.first_at(level) {
                self.occupied[level] &= !bucket.bit();
                self.timers.append(bucket.0, merged.0);
                self.occupy(merged);
            }
        }
    }

    /// When a step will next have work.
    pub(super) fn next_deadline(&self, precision: Precision) -> Tick {
        precision.opens(self.earliest().0)
    }

    /// The occupied bucket that starts first; an empty one at `Tick::NEVER` if there are no timers.
    fn earliest(&self) -> (Tick, Bucket) {
        (0..self.occupied.len())
            .filter_map(|level| self.first_at(level))
            .map(|bucket| (bucket.start(self.cursor), bucket))
            .min()
            .unwrap_or((Tick::NEVER, BEHIND))
    }

    #[inline]
    fn first_at(&self, level: usize) -> Option<Bucket> {
        let map = self.occupied[level];
        (map != 0).then(|| Bucket::new(level, map.trailing_zeros() as usize))
    }

    /// Checks the links, the bitmaps and each timer's bucket, and lists the slots with a timer.
    pub(super) fn audit(&self) -> Result<Vec<Slot>, String> {
        let mut linked = Vec::new();
        for bucket in (0..=BEHIND.0).map(Bucket) {
            let slots = self.timers.audit(bucket.0)?;
            if slots.is_empty() != (self.occupied[bucket.level()] & bucket.bit() == 0) {
                return Err(format!("bucket {} disagrees with its bit", bucket.0));
            }
            if let Some(slot) = slots.iter().find(|&&slot| !self.may_hold(bucket, slot)) {
                return Err(format!("{slot:?} does not belong in bucket {}", bucket.0));
            }
            linked.extend(slots);
        }
        linked.sort_unstable();
        let set = self.timers.iter().filter(|(_, at)| at.0 != Tick::NEVER);
        if !set.map(|(slot, _)| slot).eq(linked.iter().copied()) {
            return Err("the buckets do not link the timers that are set".into());
        }
        if self.earliest().0 < self.quiet_until {
            return Err("a bucket starts while the wheel is thought quiet".into());
        }
        Ok(linked)
    }

    fn may_hold(&self, bucket: Bucket, slot: Slot) -> bool {
        let digits = |tick: Tick| tick.0 >> (bucket.level() * DIGIT_BITS);
        let deadline = self.deadline(slot);
        bucket == BEHIND
            || (deadline >= self.cursor && digits(deadline) == digits(bucket.start(self.cursor)))
    }

    /// Frees the slots from `end` on, none of which may have a timer.
    pub(super) fn truncate(&mut self, end: u32) {
        self.timers.truncate(end);
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.timers.bytes()
    }

    /// Frees a bounded part of a wheel that is out of use, and says whether any is left.
    pub(super) fn release_some(&mut self) -> bool {
        self.timers.release_some()
    }
}

#[cfg(test)]
mod tests;
