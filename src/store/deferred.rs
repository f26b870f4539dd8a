//! What a transaction leaves to be done once its locks are released.

use std::mem::ManuallyDrop;

use super::notifier::{Local, Notice, Notifier};
use super::schedule::{Job, Schedule};
use crate::panics::discard;
use crate::types::{CacheKey, CacheValue, Tick};
use crate::values::RemovalCause;

/// Dropping it does the work. A transaction borrows it, so the locks always go first, also when a
/// key's `Eq` panics.
pub(super) struct Deferred<'a, K: CacheKey, V: CacheValue> {
    notifier: &'a Notifier<K, V>,
    schedule: &'a Schedule,
    local: &'a Local,
    /// Most changes remove one value at most. `run` empties this and the next, so that dropping
    /// a `Deferred` with nothing to do is a few tests in place.
    first: ManuallyDrop<Option<Notice<K, V>>>,
    rest: ManuallyDrop<Option<Box<Rest<K, V>>>>,
    must_wake_task: bool,
}

struct Rest<K, V> {
    notices: Vec<Notice<K, V>>,
    unused: Vec<Box<dyn Send>>,
}

impl<'a, K: CacheKey, V: CacheValue> Deferred<'a, K, V> {
    #[inline]
    pub(super) fn new(
        notifier: &'a Notifier<K, V>,
        schedule: &'a Schedule,
        local: &'a Local,
    ) -> Self {
        Self {
            notifier,
            schedule,
            local,
            first: ManuallyDrop::new(None),
            rest: ManuallyDrop::new(None),
            must_wake_task: false,
        }
    }

    #[inline]
    pub(super) fn local(&self) -> &'a Local {
        self.local
    }

    #[inline]
    pub(super) fn has_notice(&self) -> bool {
        self.first.is_some()
    }

    /// Counts a removal, and keeps its notice.
    #[inline(always)]
    pub(super) fn notify(&mut self, notice: Notice<K, V>) {
        let counters = &self.local.counters;
        match notice.cause {
            RemovalCause::Size => counters.evictions.add(1),
            RemovalCause::Expired => counters.expirations.add(1),
            RemovalCause::Collected => counters.collections.add(1),
            RemovalCause::Explicit => counters.invalidations.add(1),
            RemovalCause::Replaced => counters.replacements.add(1),
        }
        if !self.notifier.has_listener() && !std::mem::needs_drop::<(K, V)>() {
            // Nothing can observe it, so it may go under the lock.
        } else if self.first.is_none() {
            self.local.enter();
            *self.first = Some(notice);
        } else {
            self.rest().notices.push(notice);
        }
    }

    /// Keeps something of a user's, to drop.
    #[inline]
    pub(super) fn discard<T: Send + 'static>(&mut self, unused: T) {
        if std::mem::needs_drop::<T>() {
            self.rest().unused.push(Box::new(unused));
        }
    }

    #[inline]
    pub(super) fn request(&mut self, job: Job, time: Tick) {
        self.must_wake_task |= self.schedule.request(job, time);
    }

    #[cold]
    fn rest(&mut self) -> &mut Rest<K, V> {
        self.rest.get_or_insert_with(|| {
            Box::new(Rest {
                notices: Vec::new(),
                unused: Vec::new(),
            })
        })
    }

    #[inline(never)]
    fn run(&mut self) {
        let rest = self.rest.take();
        // First, so that maintenance does not wait for a slow listener.
        if self.must_wake_task {
            self.schedule.wake_task();
        }
        let (notices, unused) = rest
            .map(|rest| (rest.notices, rest.unused))
            .unwrap_or_default();
        if let Some(first) = self.first.take() {
            self.notifier.deliver(self.local, first);
            (notices.into_iter()).for_each(|notice| self.notifier.deliver(self.local, notice));
            self.notifier.leave(self.local);
        }
        unused.into_iter().for_each(discard);
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Deferred<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.first.is_some() || self.rest.is_some() || self.must_wake_task {
            self.run();
        }
    }
}
