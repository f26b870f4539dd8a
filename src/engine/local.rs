//! What each thread keeps for itself in a cache, so that a hit writes no shared counter.

use super::lease::Row;
use super::read_buffer::ReadBuffer;
use crate::stats::Counters;
use crate::sync::{AtomicBool, AtomicU8, Ordering};

#[repr(C)] // What every hit needs comes first.
pub(super) struct Local {
    pub(super) row: Row,
    pub(super) counters: Counters,
    pub(super) reads: ReadBuffer,
    /// How many maintenance passes this thread is inside: their listeners may call the cache.
    depth: AtomicU8,
    /// Whether this thread has promised to drain the write log, and has yet to.
    owes_upkeep: AtomicBool,
}

impl Local {
    pub(super) fn new(row: Row) -> Self {
        Self {
            row,
            counters: Counters::default(),
            reads: ReadBuffer::default(),
            depth: AtomicU8::new(0),
            owes_upkeep: AtomicBool::new(false),
        }
    }

    pub(super) fn depth(&self) -> u8 {
        self.depth.load(Ordering::Relaxed)
    }

    /// Runs `deliver`, which must not unwind, one level deeper.
    pub(super) fn nested(&self, deliver: impl FnOnce()) {
        let depth = self.depth();
        self.depth.store(depth.saturating_add(1), Ordering::Relaxed);
        deliver();
        self.depth.store(depth, Ordering::Relaxed);
    }

    pub(super) fn owes_upkeep(&self) -> bool {
        self.owes_upkeep.load(Ordering::Relaxed)
    }

    pub(super) fn promise_upkeep(&self) {
        self.owes_upkeep.store(true, Ordering::Relaxed);
    }

    pub(super) fn begin_upkeep(&self) {
        self.owes_upkeep.store(false, Ordering::Relaxed);
    }
}
