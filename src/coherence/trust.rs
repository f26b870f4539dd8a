//! How long an entry may be served while invalidations from elsewhere could be going unheard.
//!
//! An entry is trusted for a *grace* from the later of two moments: when its load began, and when
//! the cache was last *synced*, that is, knew that it had applied every invalidation. Readers check
//! that themselves, so it holds whatever becomes of the task that listens. Each entry gets a
//! different share of the grace, so that they do not all return to the origin together.
//!
//! The same check hides the entries of a large tag, from its invalidation until they are removed.
//! Meanwhile `safe_until` is zero, so every hit looks at its entry's validity.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::change::{Change, IfDown};
use crate::stats::{AddStats, Stats};
use crate::sync::{AtomicU64, Mutex, Ordering};
use crate::types::{KeyHash, Nanos, Slot, Tick};
#[cfg(feature = "feed")]
use {super::doubts::Doubts, crate::error::Error};

/// Longer than a failover, and short enough to bound the harm of an invalidation that is missed.
pub(crate) const DEFAULT_GRACE: Duration = Duration::from_secs(30);
/// The most by which an entry's grace is shortened.
const SPREAD: f64 = 0.5;

/// Where a cache's invalidations come from: its other instances, or a feed.
pub(crate) trait Peers<K>: Send + Sync {
    /// Queues a change. It neither waits nor panics.
    fn publish(&self, change: Change<'_, K>);
    /// Waits, while the server answers, for it to have every change published before the call, and says
    /// whether it does. `None` means that it already has. The future needs tokio's timers.
    fn flush(&self, if_down: IfDown) -> Option<BoxFuture<'static, bool>>;
    fn add_to(&self, stats: &mut Stats);
    /// Waits until every change made before the call is applied. The future needs tokio's timers.
    #[cfg(feature = "feed")]
    fn catch_up(self: Arc<Self>) -> BoxFuture<'static, Result<(), Error>> {
        Box::pin(async {
            Err(Error::unavailable(
                "catch_up needs a feed, and this cache has a Redis tier",
            ))
        })
    }
}

/// Why an entry is trusted.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Validity {
    /// It was current then, and every invalidation since can still arrive.
    Since(Tick),
    /// An invalidation of it may have been lost for good. Its expiry is no later than this.
    Until(Tick),
}

impl Validity {
    /// Of an entry that only awaits its removal.
    pub(crate) const INVALIDATED: Self = Self::Until(Tick::ZERO);

    pub(crate) const fn since(current: Tick) -> Self {
        Self::Since(current)
    }

    /// The latest that the entry may expire.
    pub(crate) fn limit(self) -> Tick {
        match self {
            Self::Since(_) => Tick::NEVER,
            Self::Until(deadline) => deadline,
        }
    }
}

/// Names a removal of invalidated entries. Each is greater than the last.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct RemovalId(u64);

#[derive(Default)]
struct Removals {
    begun: RemovalId,
    ended: RemovalId,
}

pub(crate) struct Coherence<K> {
    /// Before this no entry has outlived its grace, so a hit need not look at its validity.
    safe_until: AtomicU64,
    synced: AtomicU64,
    /// Held to change `safe_until`. No other lock is taken under it.
    removals: Mutex<Removals>,
    grace: Nanos,
    salt: u64,
    peers: Option<Arc<dyn Peers<K>>>,
    #[cfg(feature = "feed")]
    doubts: Doubts,
}

impl<K> Coherence<K> {
    /// For a cache with no other instances, in which every entry is always trusted.
    pub(crate) fn alone() -> Self {
        Self::new(None, Nanos::FOREVER, 0)
    }

    pub(crate) fn new(peers: Option<Arc<dyn Peers<K>>>, grace: Nanos, salt: u64) -> Self {
        Self {
            safe_until: AtomicU64::new((Tick::ZERO + grace.shortened(SPREAD)).0),
            synced: AtomicU64::new(0),
            removals: Mutex::default(),
            grace,
            salt,
            peers,
            #[cfg(feature = "feed")]
            doubts: Doubts::default(),
        }
    }

    #[inline]
    pub(crate) fn has_peers(&self) -> bool {
        self.peers.is_some()
    }

    pub(crate) fn publish(&self, change: Change<'_, K>) {
        if let Some(peers) = &self.peers {
            peers.publish(change);
        }
    }

    pub(crate) fn flush(&self, if_down: IfDown) -> Option<BoxFuture<'static, bool>> {
        self.peers.as_ref()?.flush(if_down)
    }

    #[cfg(feature = "feed")]
    pub(crate) fn catch_up(&self) -> Option<BoxFuture<'static, Result<(), Error>>> {
        self.peers.clone().map(Peers::catch_up)
    }

    #[cfg(feature = "feed")]
    pub(crate) fn doubts(&self) -> &Doubts {
        &self.doubts
    }

    pub(crate) fn stats_source(&self) -> Option<AddStats>
    where
        K: 'static,
    {
        let peers = self.peers.clone()?;
        Some(Box::new(move |stats| peers.add_to(stats)))
    }

    /// Whether an entry is still trusted.
    #[inline]
    pub(crate) fn trusts(&self, entry: impl FnOnce() -> (Validity, Slot), now: Tick) -> bool {
        now.0 < self.safe_until.load(Ordering::Acquire) || now < self.trusted_until(entry())
    }

    #[cold]
    pub(crate) fn trusted_until(&self, (validity, slot): (Validity, Slot)) -> Tick {
        match validity {
            Validity::Since(current) => {
                self.grace_from(current.max(self.synced()), KeyHash(slot.0.into()))
            }
            Validity::Until(deadline) => deadline,
        }
    }

    /// Whether a load has run for so long, with no sync, that its result may be out of date.
    #[inline]
    pub(crate) fn distrusts_load(&self, began: Tick, now: impl FnOnce() -> Tick) -> bool {
        self.has_peers() && now() >= began.max(self.synced()) + self.grace
    }

    /// The validity of an entry whose invalidations have gone unheard since `start`.
    #[cfg(feature = "snapshot")]
    pub(crate) fn unheard_since(&self, start: Tick, entry: KeyHash) -> Validity {
        self.doubt(self.grace_from(start, entry))
    }

    /// The validity of an entry that may have missed an invalidation, and so ends at `deadline`.
    pub(crate) fn doubt(&self, deadline: Tick) -> Validity {
        #[cfg(feature = "feed")]
        self.doubts.raise(deadline);
        Validity::Until(deadline)
    }

    /// The end of a grace that begins at `start`. `entry` picks its share.
    fn grace_from(&self, start: Tick, entry: KeyHash) -> Tick {
        start + self.grace.shortened(SPREAD * entry.random_share(self.salt))
    }

    /// Notes that every invalidation made before `moment` has been applied.
    pub(crate) fn mark_synced(&self, moment: Tick) {
        self.synced.fetch_max(moment.0, Ordering::Release);
        self.change_removals(|_| {});
    }

    /// Has every hit look at its entry's validity. Call it under the lock of the stripe whose
    /// entries are invalidated, so that whoever learns of this removal then finds them.
    pub(crate) fn begin_removal(&self) {
        self.change_removals(|removals| removals.begun.0 += 1);
    }

    /// The latest removal, unless all have ended.
    pub(crate) fn pending_removal(&self) -> Option<RemovalId> {
        let removals = self.has_peers().then(|| self.removals.lock())?;
        (removals.begun != removals.ended).then_some(removals.begun)
    }

    /// Notes that the entries of this removal and of all earlier ones have gone.
    pub(crate) fn end_removal(&self, id: RemovalId) {
        self.change_removals(|removals| removals.ended.0 = removals.ended.0.max(id.0));
    }

    fn change_removals(&self, change: impl FnOnce(&mut Removals)) {
        let mut removals = self.removals.lock();
        change(&mut removals);
        let safe_until = match removals.begun == removals.ended {
            true => self.synced() + self.grace.shortened(SPREAD),
            false => Tick::ZERO,
        };
        self.safe_until.store(safe_until.0, Ordering::Release);
    }

    fn synced(&self) -> Tick {
        Tick(self.synced.load(Ordering::Acquire))
    }
}
