//! Finds and locks a stripe's shard, and takes its hits.

use std::ops::{Deref, DerefMut};

use crossbeam_utils::CachePadded;

use super::hit_buffer::{HitBuffer, Offer};
use super::shard::{Numbering, Shard};
use crate::policy::{Bound, Epoch, Policy, Precision, Put};
use crate::store::stripes::MAX_STRIPES;
use crate::store::table::Stamp;
use crate::sync::{AtomicU64, Mutex, MutexGuard, OnceLock, Ordering, Size};
use crate::types::{Slot, Tick, Weight};
use crate::values::EvictionPolicy;

/// A cache gets a shard for each so many entries. With half as many, some traces lose a point.
pub(super) const ENTRIES_PER_SHARD: u64 = Size::Shard.or(1_024) as u64;
/// What a shard has spare after an eviction or an overwrite is offered to the others only above this
/// fraction of its share. Otherwise most writes to a cache with a weigher would change the shared bits.
const UNLISTED_DIVISOR: u64 = 256;

#[derive(Clone, Copy)]
pub(crate) struct PolicyOptions {
    pub(crate) bound: Bound,
    pub(crate) kind: EvictionPolicy,
    pub(crate) seed: u64,
    /// A power of two. It never has more than one for each stripe.
    pub(crate) most_shards: usize,
}

/// Which hits the policy hears of.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Recording {
    /// There is no eviction to inform. No epoch is set, so every entry looks recorded.
    Nothing,
    FirstInEpoch,
    /// No entry is ever stamped, so none looks recorded.
    Every,
}

/// What a shard must do next to fit its share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Excess {
    None,
    TakeSpare,
    Borrow,
    Evict,
}

/// Why a shard is made to fit its share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    /// It may borrow, and leaves alone what a resize is yet to evict.
    Write,
    /// The same, but it has just lent, and so may not borrow.
    Loan,
    Resize,
}

pub(super) struct ShardCell {
    hits: HitBuffer,
    shard: Mutex<Shard>,
}

pub(crate) struct Shards {
    /// The number of shards in use, less one. It changes only with all of them locked.
    pub(super) mask: AtomicU64,
    capacity: AtomicU64,
    recording: Recording,
    stripes: usize,
    /// As many as the cache may ever use, each made when it is first needed. None with no policy.
    pub(super) cells: Box<[OnceLock<Box<CachePadded<ShardCell>>>]>,
    pub(super) options: PolicyOptions,
    /// How many listings are under way, during which no entry may change its slot or shard.
    pins: AtomicU64,
    /// For each stripe, its shard's current epoch. They lie together, as every hit reads one.
    epochs: CachePadded<[Stamp; MAX_STRIPES]>,
    /// A bit for each shard that has spare capacity.
    pub(super) spare: CachePadded<[AtomicU64; MAX_STRIPES.div_ceil(u64::BITS as usize)]>,
}

impl Shards {
    pub(crate) fn new(policy: Option<PolicyOptions>, stripes: usize) -> Self {
        let options = policy.unwrap_or(PolicyOptions {
            bound: Bound::Unbounded,
            kind: EvictionPolicy::Adaptive,
            seed: 0,
            most_shards: 0,
        });
        let (recording, most) = match (options.bound, options.kind) {
            (Bound::Unbounded, _) => (Recording::Nothing, policy.map_or(0, |_| stripes)),
            (_, EvictionPolicy::Adaptive) => (Recording::FirstInEpoch, stripes),
            (_, EvictionPolicy::HillClimbing) => (Recording::Every, stripes),
            // It is exact, which takes one order over all entries.
            (_, EvictionPolicy::Lru) => (Recording::Every, 1),
        };
        let shards = Self {
            mask: AtomicU64::new(0),
            capacity: AtomicU64::new(options.bound.capacity()),
            recording,
            stripes,
            cells: (0..most.min(options.most_shards))
                .map(|_| OnceLock::new())
                .collect(),
            options,
            pins: AtomicU64::new(0),
            epochs: CachePadded::new(std::array::from_fn(|_| Stamp::default())),
            spare: Default::default(),
        };
        if most > 0 {
            drop(shards.lock_index(0));
        }
        shards
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        (self.mask.load(Ordering::Acquire) as usize + 1).min(self.cells.len())
    }

    #[inline]
    pub(crate) fn capacity(&self) -> Weight {
        Weight(self.capacity.load(Ordering::Relaxed))
    }

    pub(super) fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, Ordering::Relaxed);
    }

    pub(crate) fn is_ranked(&self) -> bool {
        self.options.bound != Bound::Unbounded
    }

    #[inline]
    pub(crate) fn is_weighted(&self) -> bool {
        matches!(self.options.bound, Bound::Weight(_))
    }

    #[inline]
    fn index_of(&self, stripe: usize) -> usize {
        stripe & self.mask.load(Ordering::Acquire) as usize
    }

    #[inline]
    fn cell_of(&self, stripe: usize) -> Option<&ShardCell> {
        Some(self.cells.get(self.index_of(stripe))?.get()?)
    }

    /// An equal part of the capacity, as a new policy.
    pub(super) fn new_shard(&self, numbering: Numbering) -> Shard {
        let PolicyOptions {
            bound, kind, seed, ..
        } = self.options;
        let (share, seed) = (
            self.equal_share(numbering),
            seed.wrapping_add(numbering.index as u64),
        );
        let policy = Policy::new(bound.with_capacity(share), self.capacity(), kind, seed);
        Shard::new(numbering, policy, self.grown_at(numbering, 0))
    }

    pub(super) fn equal_share(&self, Numbering { index, bits }: Numbering) -> u64 {
        let capacity = self.capacity().0;
        (capacity >> bits) + u64::from((index as u64) < capacity % (1 << bits))
    }

    /// When a shard of `len` entries should next ask whether there are enough shards.
    pub(super) fn grown_at(&self, numbering: Numbering, len: u32) -> u32 {
        let most = match self.options.bound {
            Bound::Entries(_) => {
                (self.cells.len() as u64).min(self.capacity().0 / ENTRIES_PER_SHARD)
            }
            _ => self.cells.len() as u64,
        };
        match 2 << numbering.bits <= most {
            true => len
                .saturating_add(len / 8 + 1)
                .max(ENTRIES_PER_SHARD as u32 / 2),
            false => u32::MAX,
        }
    }

    /// Locks a shard whether or not it is in use.
    pub(super) fn lock_index(&self, index: usize) -> ShardGuard<'_> {
        let cell = self.cells[index].get_or_init(|| {
            Box::new(CachePadded::new(ShardCell {
                hits: HitBuffer::default(),
                shard: Mutex::new(self.new_shard(Numbering { index, bits: 0 })),
            }))
        });
        ShardGuard::new(self, cell, cell.shard.lock())
    }

    /// Locks a stripe's shard. It is `None` in a cache with no policy.
    #[inline]
    pub(crate) fn lock(&self, stripe: usize) -> Option<ShardGuard<'_>> {
        loop {
            let cell = self.cell_of(stripe)?;
            let shard = cell.shard.lock();
            if shard.numbering.owns(stripe) {
                return Some(ShardGuard::new(self, cell, shard));
            }
        }
    }

    /// The same, unless that would wait.
    #[inline]
    pub(crate) fn try_lock(&self, stripe: usize) -> Result<Option<ShardGuard<'_>>, ()> {
        let Some(cell) = self.cell_of(stripe) else {
            return Ok(None);
        };
        let shard = cell
            .shard
            .try_lock()
            .filter(|shard| shard.numbering.owns(stripe));
        Ok(Some(ShardGuard::new(self, cell, shard.ok_or(())?)))
    }

    /// The first shard is always in use, so its lock keeps their number from changing.
    pub(crate) fn lock_all(&self) -> Vec<ShardGuard<'_>> {
        let mut all = Vec::from_iter(self.lock(0));
        all.extend((1..self.count()).map(|index| self.lock_index(index)));
        all
    }

    /// Whether a hit on an entry with this stamp has nothing to record, and no mark to act on.
    #[inline]
    pub(crate) fn has_recorded(&self, stripe: usize, stamp: &Stamp) -> bool {
        stamp.matches(&self.epochs[stripe % MAX_STRIPES])
    }

    /// Records a hit, unless that is done. Returns whether `drain_hits` should follow.
    #[inline]
    pub(crate) fn record_hit(&self, stripe: usize, stamp: &Stamp, slot: Slot) -> bool {
        if self.recording == Recording::Nothing || self.has_recorded(stripe, stamp) {
            return false;
        }
        let offer = self
            .cell_of(stripe)
            .map_or(Offer::Dropped, |cell| cell.hits.offer(slot));
        if offer != Offer::Dropped && self.recording == Recording::FirstInEpoch {
            stamp.copy_from(&self.epochs[stripe % MAX_STRIPES]);
        }
        offer != Offer::Taken
    }

    /// A reader's share of the work. It never waits, evicts or notifies.
    #[inline(never)]
    pub(crate) fn drain_hits(&self, stripe: usize, unreported: impl FnOnce() -> u64) {
        if self.recording != Recording::Nothing
            && let Ok(Some(mut shard)) = self.try_lock(stripe)
        {
            shard.count_hits(unreported());
        }
    }

    pub(crate) fn next_deadline(&self, stripe: usize, precision: Precision) -> Tick {
        (self.lock(stripe)).map_or(Tick::NEVER, |shard| shard.policy.next_deadline(precision))
    }

    pub(crate) fn is_over_share(&self, stripe: usize) -> bool {
        self.lock(stripe)
            .is_some_and(|shard| shard.policy.is_over_share())
    }

    pub(crate) fn bytes(&self) -> usize {
        let made = self.cells.iter().filter_map(OnceLock::get);
        let each = made.map(|cell| size_of_val(&**cell) + cell.shard.lock().policy.bytes());
        size_of_val(&*self.cells) + each.sum::<usize>()
    }

    /// Keeps every entry in its slot and shard until the result is dropped.
    pub(crate) fn pin(&self) -> PinnedSlots<'_> {
        self.pins.fetch_add(1, Ordering::SeqCst);
        // A resharding that has already looked holds this lock.
        drop(self.lock(0));
        PinnedSlots(&self.pins)
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.pins.load(Ordering::SeqCst) > 0
    }

    /// Checks each policy and the shares, and lists the entries.
    pub(crate) fn audit(&self, all: &[ShardGuard<'_>]) -> Result<Vec<Put>, String> {
        let shares: u128 = all
            .iter()
            .map(|shard| u128::from(shard.policy.share()))
            .sum();
        if self.is_ranked() && shares != self.capacity().0.into() {
            return Err(format!(
                "the shares add up to {shares}, not {:?}",
                self.capacity()
            ));
        }
        let entries: Result<Vec<_>, _> = all.iter().map(|shard| shard.audit()).collect();
        Ok(entries?.concat())
    }

    #[inline]
    fn set_listed(&self, shard: &mut Shard, is_listed: bool) {
        if std::mem::replace(&mut shard.is_listed, is_listed) != is_listed {
            let (index, bits) = (shard.numbering.index, u64::BITS as usize);
            self.spare[index / bits].fetch_xor(1 << (index % bits), Ordering::SeqCst);
        }
    }

    #[cold]
    fn publish_epoch(&self, numbering: Numbering, epoch: Epoch) {
        let own = (numbering.index..self.stripes).step_by(1 << numbering.bits);
        (own.filter(|&stripe| numbering.owns(stripe)))
            .for_each(|stripe| self.epochs[stripe].set_epoch(epoch));
    }

    pub(super) fn unlist(&self, shard: &mut Shard) {
        self.set_listed(shard, false);
    }
}

pub(crate) struct PinnedSlots<'a>(&'a AtomicU64);

impl Drop for PinnedSlots<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

/// A locked shard. Locking applies the hits that were waiting, and unlocking tells the rest of the
/// cache what has changed.
pub(crate) struct ShardGuard<'a> {
    shards: &'a Shards,
    shard: MutexGuard<'a, Shard>,
}

impl<'a> ShardGuard<'a> {
    #[inline]
    fn new(shards: &'a Shards, cell: &ShardCell, mut shard: MutexGuard<'a, Shard>) -> Self {
        if !cell.hits.is_empty() {
            cell.hits.drain(|hits| shard.apply_hits(hits));
        }
        Self { shards, shard }
    }

    #[inline]
    pub(crate) fn excess(&mut self, fit: Fit) -> Excess {
        let (shards, shard) = (self.shards, &mut *self.shard);
        if shard.resize_excess > 0 {
            let excess = shard.policy.excess();
            shard.resize_excess = shard.resize_excess.min(excess);
            if fit != Fit::Resize && excess == shard.resize_excess {
                return Excess::None;
            }
        }
        if !shard.policy.is_over_share() {
            return Excess::None;
        }
        if shard.numbering.bits == 0 || shard.policy.has_oversize() {
            return Excess::Evict;
        }
        shards.unlist(shard);
        if shards
            .spare
            .iter()
            .any(|word| word.load(Ordering::SeqCst) != 0)
        {
            Excess::TakeSpare
        } else if fit != Fit::Loan && (shard.evictions_left == 0 || shard.policy.wants_loan()) {
            Excess::Borrow
        } else {
            Excess::Evict
        }
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    #[inline]
    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}

impl Drop for ShardGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let (shards, shard) = (self.shards, &mut *self.shard);
        if shards.recording == Recording::Nothing {
            return;
        }
        let epoch = shard.policy.epoch();
        if shard.epoch.replace(epoch) != Some(epoch) {
            shards.publish_epoch(shard.numbering, epoch);
        }
        // With no weigher, only a removal or a loan leaves a full shard with room.
        if shard.numbering.bits > 0 && (shard.has_freed || shard.is_listed || shards.is_weighted())
        {
            let (spare, has_freed) = (shard.policy.spare(), std::mem::take(&mut shard.has_freed));
            let is_worth_it =
                shard.is_listed || has_freed || spare > shard.policy.share() / UNLISTED_DIVISOR;
            shards.set_listed(shard, spare > 0 && is_worth_it);
        }
    }
}
