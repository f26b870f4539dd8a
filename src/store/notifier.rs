//! Tells the listener of values that have left, and drops them, with no lock held.
//!
//! Whoever removes a value delivers its notice, so a slow listener slows writers down and nothing
//! piles up. A listener, or a value's `Drop`, may call the cache and so cause further notices. Past a
//! small depth those wait in the thread's queue for the outermost call, which keeps the stack flat.
//!
//! `settle` must wait for notices that other threads are delivering. A thread counts as busy from
//! the removal, under the lock, to the end of its outermost delivery, when it adds one to its count
//! of rounds. A watcher notes the count of each busy thread, and waits for it to change. It says that
//! it is watching before it looks, and the thread looks for watchers after it counts, so no wake-up
//! is lost.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::read_biased::ReaderRow;
use super::table::Removed;
use crate::panics::{contain, discard, quietly};
use crate::stats::{Counter, Counters};
use crate::sync::{AtomicBool, AtomicU8, AtomicU64, Mutex, Notify, Ordering, PerThread};
use crate::types::Tick;
use crate::values::RemovalCause;

/// Deliveries within deliveries, before further notices are queued.
const MAX_DEPTH: u8 = 4;

pub(crate) type Listener<K, V> = Box<dyn Fn(K, V, RemovalCause) -> Receipt + Send + Sync>;

/// Whether a listener had room for a notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Receipt {
    Taken,
    Dropped,
}

/// A value that has left the cache, with the cause as it stood at that moment.
pub(super) struct Notice<K, V> {
    pub(super) key: K,
    /// Absent if there is no listener, and the caller who removed it took it.
    pub(super) value: Option<V>,
    pub(super) cause: RemovalCause,
    pub(super) shared_key: Option<Arc<K>>,
}

/// What each thread keeps for itself in a cache, so that a hit writes no shared counter.
#[repr(C)] // What every hit needs comes first.
pub(super) struct Local {
    pub(super) row: ReaderRow,
    pub(super) counters: Counters,
    /// How many of its hits a policy has been told of.
    pub(super) reported_hits: Counter,
    depth: AtomicU8,
    rounds: AtomicU64,
    has_queued: AtomicBool,
    /// Notices. They are untyped, since per-thread state must be `Send` whatever `K` and `V` are.
    queue: Mutex<VecDeque<Box<dyn Any + Send>>>,
}

pub(super) struct Notifier<K, V> {
    locals: PerThread<CachePadded<Local>>,
    listener: Option<Listener<K, V>>,
    watchers: AtomicU64,
    round_ended: Notify,
}

impl<K, V> Notifier<K, V> {
    pub(super) fn new(listener: Option<Listener<K, V>>) -> Self {
        Self {
            locals: PerThread::new(),
            listener,
            watchers: AtomicU64::new(0),
            round_ended: Notify::new(),
        }
    }

    #[inline]
    pub(super) fn local(&self, register: impl Fn() -> ReaderRow) -> &Local {
        match self.locals.get() {
            Some(local) => local,
            None => self.first_local(&register),
        }
    }

    /// In a thread-local's destructor, the first try panics just after the thread gets its id.
    #[cold]
    fn first_local(&self, register: &dyn Fn() -> ReaderRow) -> &Local {
        let make = || {
            CachePadded::new(Local {
                row: register(),
                counters: Counters::default(),
                reported_hits: Counter::default(),
                depth: AtomicU8::new(0),
                rounds: AtomicU64::new(0),
                has_queued: AtomicBool::new(false),
                queue: Mutex::default(),
            })
        };
        contain(|| self.locals.get_or(make)).unwrap_or_else(|_| self.locals.get_or(make))
    }

    pub(super) fn bytes(&self) -> usize {
        self.locals.iter().map(size_of_val).sum()
    }

    pub(super) fn counters(&self) -> impl Iterator<Item = &Counters> {
        self.locals.iter().map(|local| &local.counters)
    }

    #[inline]
    pub(super) fn has_listener(&self) -> bool {
        self.listener.is_some()
    }

    /// Waits for the notices that other threads are delivering now.
    pub(super) async fn wait_for_deliveries(&self) {
        struct Watching<'a>(&'a AtomicU64);
        impl Drop for Watching<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::SeqCst);
            }
        }
        self.watchers.fetch_add(1, Ordering::SeqCst);
        let _watching = Watching(&self.watchers);
        let rounds = |local: &Local| local.rounds.load(Ordering::SeqCst);
        let locals = self.locals.iter().map(|local| (local, rounds(local)));
        let busy =
            Vec::from_iter(locals.filter(|(local, _)| self.has_listener() && local.is_busy()));
        for (local, before) in busy {
            while let ended = self.round_ended.notified()
                && rounds(local) == before
            {
                ended.await;
            }
        }
    }
}

impl Local {
    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.depth() > 0
    }

    #[inline]
    fn depth(&self) -> u8 {
        self.depth.load(Ordering::Relaxed)
    }

    /// Goes one level deeper. [`Notifier::leave`] must follow.
    #[inline]
    pub(super) fn enter(&self) {
        self.depth
            .store(self.depth().saturating_add(1), Ordering::Relaxed);
    }
}

impl<K: Send + Sync + 'static, V: Send + 'static> Notifier<K, V> {
    #[inline]
    pub(super) fn deliver(&self, local: &Local, notice: Notice<K, V>) {
        if local.depth() > MAX_DEPTH {
            return Self::enqueue(local, notice);
        }
        discard(notice.shared_key);
        match (&self.listener, notice.value) {
            (Some(listener), Some(value)) => quietly(|| {
                if listener(notice.key, value, notice.cause) == Receipt::Dropped {
                    local.counters.dropped_notices.add(1);
                }
            }),
            (_, value) => {
                discard(notice.key);
                discard(value);
            }
        }
    }

    #[cold]
    fn enqueue(local: &Local, notice: Notice<K, V>) {
        local.queue.lock().push_back(Box::new(notice));
        local.has_queued.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn leave(&self, local: &Local) {
        let depth = local.depth();
        if depth == 1 && local.has_queued.load(Ordering::Relaxed) {
            self.deliver_queued(local);
        }
        local
            .depth
            .store(depth.saturating_sub(1), Ordering::Relaxed);
        if depth == 1 && self.has_listener() {
            local.rounds.fetch_add(1, Ordering::SeqCst);
            if self.watchers.load(Ordering::SeqCst) > 0 {
                self.round_ended.notify_waiters();
            }
        }
    }

    #[cold]
    fn deliver_queued(&self, local: &Local) {
        while local.has_queued.swap(false, Ordering::Relaxed) {
            let queued = std::mem::take(&mut *local.queue.lock());
            for notice in queued
                .into_iter()
                .filter_map(|notice| notice.downcast().ok())
            {
                self.deliver(local, *notice);
            }
        }
    }
}

impl<K, V> Notice<K, V> {
    /// The notice for an entry removed for `cause`, unless it had expired or was invalidated first.
    #[inline]
    pub(super) fn of(removed: Removed<K, V>, cause: RemovalCause, now: Tick) -> Self {
        #[cfg(feature = "_coherence")]
        let (cause, now) =
            (removed.invalidated_at).map_or((cause, now), |at| (RemovalCause::Explicit, at));
        let is_live = removed.meta.deadlines.is_live(now);
        Self {
            key: removed.key,
            value: Some(removed.value),
            cause: if is_live {
                cause
            } else {
                RemovalCause::Expired
            },
            shared_key: removed.shared_key,
        }
    }
}
