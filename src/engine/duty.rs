//! Who runs the maintenance passes, and when.
//!
//! The writer who finds the log unattended summons the cache's task, or does the work itself if
//! there is none. Other writers help when a batch has built up, and must when the log is full.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::maintenance::{Keeper, Progress};
use super::sweep::Cursor;
use super::write_log::{Duty, Mark, Pressure};
use super::{CacheKey, CacheValue, Engine};
use crate::latch::Watch;
use crate::policy::Precision;
use crate::sync::{MutexGuard, Ordering, Size};
use crate::time::Tick;

/// How many passes a caller gives to others' writes and to expiry before it hands over.
const PASSES_BY_CALLER: usize = Size::Passes.or(16);
/// How many passes a task runs before it yields: about a tenth of a millisecond.
const PASSES_PER_SHIFT: usize = Size::Passes.or(8);
/// Listeners that write cause passes within passes. Past this depth, their writes just wait.
const MAX_DEPTH: u8 = 4;

/// A task that does a cache's upkeep, as the engine sees it.
pub(crate) trait Janitor: Send + Sync {
    /// Asks the task to attend to the log. Returns false if no task can run.
    fn summon(&self) -> bool;
    /// Drops `then` after `delay` of tokio's time, or at once if no runtime can wait for that.
    fn drop_after(&self, delay: Duration, then: Box<dyn Send>);
    /// Runs a task, if there is a runtime for it.
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// The cache is gone.
    fn dismiss(&self);
}

/// A cache's upkeep, as its task sees it.
pub(crate) trait Chores: Send + Sync {
    /// Works for a bounded time.
    fn shift(&self, precision: Precision) -> Shift;
    /// Stops attending, unless work has come since the shift that took the log up to `taken`.
    fn rest(&self, taken: Mark) -> bool;
    /// The task is ending early: does what it owed, and leaves the log to the next writer.
    fn hand_over(&self);
    /// There may be timers, and no task is running to see to them.
    fn miss_janitor(&self);
    /// Other tasks that belong on whichever runtime this one starts on.
    fn companions(self: Arc<Self>) -> Vec<BoxFuture<'static, ()>>;
}

/// How a task's turn of work ended.
pub(crate) enum Shift {
    Unfinished,
    Done { taken: Mark, next_deadline: Tick },
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Does what a write owes the log. The caller holds no lock.
    #[inline]
    pub(super) fn discharge(&self, duty: Duty) {
        if duty != Duty::NONE {
            self.take_part(duty);
        }
    }

    /// Restarts the task if it was wanted when no runtime could run it.
    #[inline]
    pub(crate) fn revive_janitor(&self) {
        if self.janitor_missed.load(Ordering::Relaxed) {
            self.summon_again();
        }
    }

    #[cold]
    fn summon_again(&self) {
        self.janitor_missed.store(false, Ordering::Relaxed);
        self.summon();
    }

    /// Asks the cache's task to attend to the log. Returns false if there is none.
    pub(super) fn summon(&self) -> bool {
        self.janitor
            .as_ref()
            .is_some_and(|janitor| janitor.summon())
    }

    /// The keeper, once what an earlier `invalidate_all` left is gone. A caller who clears faster
    /// than the task reclaims is slowed down, so cleared tables cannot pile up.
    pub(super) fn reclaimed_keeper(&self) -> MutexGuard<'_, Keeper<K, V>> {
        loop {
            let keeper = self.keeper.lock();
            if !keeper.is_reclaiming() || self.local().depth() > 0 {
                return keeper;
            }
            self.pass(keeper, Precision::Coarse);
        }
    }

    fn take_part(&self, duty: Duty) {
        let local = self.local();
        if duty.attend && !self.summon() {
            local.promise_upkeep();
        }
        match duty.pressure {
            Pressure::Batch if local.depth() == 0 && !local.owes_upkeep() => {
                if let Some(keeper) = self.keeper.try_lock() {
                    self.pass(keeper, Precision::Coarse);
                }
            }
            Pressure::Full(mark) if local.depth() < MAX_DEPTH => {
                let is_done = |progress: Progress| progress.taken >= mark && !progress.evicting;
                while !is_done(self.next_pass(Precision::Coarse)) {}
            }
            _ => {}
        }
        self.keep_promise();
    }

    /// A listener's write leaves its promise to the outermost call, so that the stack stays flat.
    fn keep_promise(&self) {
        let local = self.local();
        while local.owes_upkeep() && local.depth() == 0 {
            local.begin_upkeep();
            self.attend();
        }
    }

    /// Does a step of each piece of upkeep that goes by the clock, and returns when the next is due.
    fn run_errands(&self) -> Tick {
        let next_sweep = self.sweep_if_due();
        // An empty cache has nothing to sweep, and the write that ends that summons the task.
        let next_sweep = if next_sweep == Tick::NEVER || self.len() == 0 {
            Tick::NEVER
        } else {
            next_sweep
        };
        next_sweep
            .min(self.purge_if_due())
            .min(self.publish_if_due())
    }

    fn attend(&self) {
        self.run_errands();
        for _ in 0..PASSES_BY_CALLER {
            let progress = self.next_pass(Precision::Coarse);
            if progress.covers(progress.taken) && self.log.rest(progress.taken) {
                return;
            }
        }
        // Other writers could keep this caller here for ever, so let the next of them take over.
        let mark = self.log.resign();
        loop {
            let progress = self.next_pass(Precision::Coarse);
            if progress.taken >= mark && !progress.holds_excess {
                return;
            }
        }
    }

    pub(super) fn next_pass(&self, precision: Precision) -> Progress {
        self.pass(self.keeper.lock(), precision)
    }

    /// The end of the work asked for so far.
    pub(crate) fn mark(&self) -> Mark {
        self.log.end()
    }

    /// Works for a bounded time toward `mark`, and returns how far it got if that is reached.
    pub(crate) fn work_toward(&self, mark: Mark, precision: Precision) -> Option<Mark> {
        let mut passes = (0..PASSES_PER_SHIFT).map(|_| self.next_pass(precision));
        let reached = passes.find(|progress| progress.covers(mark));
        self.keep_promise();
        reached.map(|progress| progress.taken)
    }

    pub(crate) fn run_maintenance(&self) {
        self.catch_up();
        if self.sweep.is_some() && self.local().depth() == 0 {
            let mut cursor = Some(Cursor::default());
            while let Some(at) = cursor {
                cursor = self.sweep_step(at);
                self.keep_promise();
            }
            self.catch_up();
        }
        while self.purge_some() {}
        self.publish();
    }

    /// Runs passes until all that was asked for before the call is done.
    pub(super) fn catch_up(&self) {
        if self.local().depth() < MAX_DEPTH {
            let mark = self.mark();
            while self.work_toward(mark, Precision::Exact).is_none() {}
        }
    }

    /// A watch on the notices that other threads are delivering now.
    pub(crate) fn watch_deliveries(&self) -> Vec<Watch<()>> {
        self.log.watch_deliveries()
    }
}

impl<K: CacheKey, V: CacheValue> Chores for Engine<K, V> {
    fn shift(&self, precision: Precision) -> Shift {
        let reached = self.work_toward(self.mark(), precision);
        // After the passes, so that whatever asks for an errand later also keeps the task awake.
        let next_errand = self.run_errands();
        self.keep_promise();
        match reached {
            Some(taken) if next_errand == Tick::NEVER || next_errand > self.clock().now() => {
                Shift::Done {
                    taken,
                    next_deadline: self.keeper.lock().policy.next_deadline().min(next_errand),
                }
            }
            _ => Shift::Unfinished,
        }
    }

    fn rest(&self, taken: Mark) -> bool {
        self.log.rest(taken)
    }

    fn miss_janitor(&self) {
        self.janitor_missed.store(true, Ordering::Relaxed);
    }

    fn companions(self: Arc<Self>) -> Vec<BoxFuture<'static, ()>> {
        (self.fleet()).map_or_else(Vec::new, |fleet| fleet.peers.tasks(Arc::downgrade(&self)))
    }

    fn hand_over(&self) {
        self.local().promise_upkeep();
        self.keep_promise();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, OnceLock};

    use super::*;
    use crate::sync::Mutex;
    use crate::{Cache, WeakCache};

    #[test]
    fn a_listener_that_evicts_and_runs_maintenance_nests_only_so_deep() {
        const LAST: u64 = 100;
        let own = Arc::new(OnceLock::<WeakCache<u64, ()>>::new());
        let depths = Arc::new(Mutex::new(Vec::new()));
        let (slot, seen) = (own.clone(), depths.clone());
        let listener = move |key, (), _| {
            let cache = slot.get().and_then(WeakCache::upgrade).unwrap();
            seen.lock().push(cache.engine.local().depth());
            if key < LAST {
                cache.insert(key + 2, ());
                cache.run_maintenance();
            }
        };
        let cache = Cache::builder().max_capacity(1).removal_listener(listener);
        let cache = cache.eviction_policy(crate::EvictionPolicy::Lru);
        let cache = cache.build().unwrap();
        own.get_or_init(|| cache.downgrade());
        (0..2).for_each(|key| cache.insert(key, ()));
        // Each call takes the chain at least one key further.
        (0..=LAST).for_each(|_| cache.run_maintenance());

        let depths = depths.lock().clone();
        assert_eq!(depths.len() as u64, LAST + 1);
        assert_eq!(depths.into_iter().max(), Some(MAX_DEPTH));
    }
}
