//! One pass of upkeep: replay reads and writes, expire, evict, reclaim, then notify.
//!
//! A pass does a bounded slice of each, so no thread is held for long. The policy may be behind
//! the table, so each of its choices names a generation, and is dropped if the entry has changed:
//! the write that changed it is still in the log, and will set the policy right.

use std::collections::VecDeque;

use super::notices::Notice;
use super::remains::Remains;
use super::replay::Replay;
use super::store::Stripe;
use super::write_log::Mark;
use super::{CacheKey, CacheValue, Engine};
use crate::policy::{Address, Policy, Precision, Scrap, Timer};
use crate::sync::MutexGuard;
use crate::time::Tick;
use crate::values::RemovalCause;

/// Moving a timer between wheels touches no stripe, so a pass affords more of those steps.
const TIMER_STEPS: usize = 256;

/// Everything that only the thread doing maintenance touches.
pub(super) struct Keeper<K, V> {
    pub(super) policy: Policy,
    replay: Replay,
    /// The weight of the writes that room is still being made for. It stays in the backlog.
    unpaid: u128,
    /// Cleared tables, with the moment of their clearing.
    graveyard: VecDeque<(Remains<K, V>, Tick)>,
    scrap: Vec<Scrap>,
}

impl<K, V> Keeper<K, V> {
    pub(super) fn new(policy: Policy) -> Self {
        Self {
            policy,
            replay: Replay::new(),
            unpaid: 0,
            graveyard: VecDeque::new(),
            scrap: Vec::new(),
        }
    }

    pub(super) fn bury(&mut self, remains: Remains<K, V>, now: Tick) {
        if !remains.is_empty() {
            self.graveyard.push_back((remains, now));
        }
    }

    pub(super) fn resize(&mut self, capacity: u64) {
        self.policy.resize(capacity);
        self.replay.evicting = true;
    }

    pub(super) fn is_reclaiming(&self) -> bool {
        !self.graveyard.is_empty() || !self.scrap.is_empty()
    }

    pub(super) fn forget_all(&mut self) {
        self.replay.forget_hits();
        self.scrap.push(self.policy.clear());
    }
}

/// How far a pass got.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub(super) taken: Mark,
    pub(super) evicting: bool,
    /// Entries remain to be evicted or reclaimed.
    pub(super) holds_excess: bool,
    /// Timers remain that are due.
    pub(super) timers_due: bool,
}

impl Progress {
    /// Whether all is done that was asked for before `mark`.
    pub(super) fn covers(&self, mark: Mark) -> bool {
        self.taken >= mark && !self.holds_excess && !self.timers_due
    }
}

/// What one pass removes.
struct Harvest<K, V> {
    now: Tick,
    notices: Vec<Notice<K, V>>,
    /// For expiring and reclaiming.
    sweeps_left: usize,
    timer_steps_left: usize,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    pub(super) fn pass(
        &self,
        mut keeper: MutexGuard<'_, Keeper<K, V>>,
        precision: Precision,
    ) -> Progress {
        self.drain_reads(&mut keeper);
        let takes_writes = !keeper.replay.evicting;
        let mut batch = self
            .log
            .take(takes_writes.then_some(&mut keeper.replay.inbox));
        let mut harvest = Harvest {
            now: self.lifetimes.now(),
            notices: Vec::new(),
            sweeps_left: batch.allowance,
            timer_steps_left: TIMER_STEPS,
        };
        let reclaiming = self.reclaim(&mut keeper, &mut harvest);
        // First, so that no live entry is evicted to make room that an expired one holds.
        self.expire(&mut keeper.policy, precision, &mut harvest);
        let Keeper { policy, replay, .. } = &mut *keeper;
        replay.writes(policy, &batch);
        self.evict(&mut replay.victims, &mut harvest);
        let timers_due = self.expire(&mut keeper.policy, precision, &mut harvest);
        self.stamps.publish(keeper.policy.epoch());
        self.log.enlarge(&mut batch.delivery, harvest.notices.len());
        keeper.unpaid += std::mem::take(&mut batch.delivery.weight);
        if !keeper.replay.evicting {
            batch.delivery.weight = std::mem::take(&mut keeper.unpaid);
        }
        let progress = Progress {
            taken: batch.taken,
            evicting: keeper.replay.evicting,
            holds_excess: keeper.replay.evicting || reclaiming,
            timers_due,
        };
        drop(keeper);

        if !harvest.notices.is_empty() {
            self.local().nested(|| {
                harvest
                    .notices
                    .into_iter()
                    .for_each(|notice| self.deliver(notice))
            });
        }
        self.log.end_delivery(batch.delivery);
        progress
    }

    /// A reader's share of the upkeep. It never waits, evicts or notifies.
    #[inline(never)]
    pub(super) fn report_reads(&self) {
        if let Some(mut keeper) = self.keeper.try_lock() {
            self.drain_reads(&mut keeper);
            self.stamps.publish(keeper.policy.epoch());
        }
    }

    fn drain_reads(&self, keeper: &mut Keeper<K, V>) {
        let locals = self.locals.iter().map(|local| &**local);
        keeper.replay.reads(&mut keeper.policy, locals);
    }

    /// Takes the policy's victims out of the table.
    fn evict(&self, victims: &mut Vec<Address>, harvest: &mut Harvest<K, V>) {
        // A listener sees the order of evictions. Otherwise each stripe need be locked only once.
        if self.listener.is_none() {
            self.store.group_by_stripe(victims);
        }
        let mut evicted = 0;
        for group in victims.chunk_by(|one, other| self.store.share_a_stripe(one.hash, other.hash))
        {
            let mut stripe = self.store.stripe(group[0].hash).write();
            let Stripe { table, flights } = &mut *stripe;
            let table = &mut **table;
            for &Address { id, hash } in group {
                let Some(removed) = table.remove(hash, |record| record.id() == id) else {
                    continue;
                };
                let mut cause = RemovalCause::Size;
                if removed.terms.is_live(harvest.now) {
                    flights.note_eviction(hash, |loading| *loading == removed.key);
                    evicted += 1;
                } else {
                    cause = RemovalCause::Expired;
                    self.counters().expirations.add(1);
                }
                self.gather(Notice::of(removed, cause), harvest);
            }
        }
        if !victims.is_empty() {
            self.counters().evictions.add(evicted);
            victims.clear();
        }
    }

    /// Removes entries whose time has come. Returns whether it had to stop short.
    fn expire(
        &self,
        policy: &mut Policy,
        precision: Precision,
        harvest: &mut Harvest<K, V>,
    ) -> bool {
        if !self.lifetimes.is_timed() {
            return false;
        }
        while harvest.sweeps_left > 0 && harvest.timer_steps_left > 0 {
            match policy.next_timer(harvest.now, precision) {
                Timer::Due(address) => self.expire_one(policy, address, harvest),
                Timer::Working => harvest.timer_steps_left -= 1,
                Timer::Idle => return false,
            }
        }
        true
    }

    fn expire_one(
        &self,
        policy: &mut Policy,
        Address { id, hash }: Address,
        harvest: &mut Harvest<K, V>,
    ) {
        harvest.sweeps_left -= 1;
        let mut stripe = self.store.stripe(hash).write();
        // Recalls the leases first, so that no reader moves the deadline once it has been read.
        let table = &mut *stripe.table;
        let Some(found) = table.find(hash, |record| record.id() == id) else {
            return;
        };
        let deadline = found.terms().schedule.expires + self.lifetimes.grace();
        if deadline > harvest.now {
            policy.set_timer(id, deadline);
        } else if let Some(removed) = table.remove(hash, |record| record.id() == id) {
            drop(stripe);
            policy.remove(id.slot);
            self.gather(
                self.notice_of(removed, RemovalCause::Expired, harvest.now),
                harvest,
            );
        }
    }

    /// Gives up part of what `invalidate_all` left. Returns whether more remains.
    fn reclaim(&self, keeper: &mut Keeper<K, V>, harvest: &mut Harvest<K, V>) -> bool {
        while harvest.sweeps_left > 0
            && let Some((remains, cleared)) = keeper.graveyard.front_mut()
        {
            let Some(removed) = remains.next() else {
                keeper.graveyard.pop_front();
                continue;
            };
            harvest.sweeps_left -= 1;
            self.gather(
                self.notice_of(removed, RemovalCause::Explicit, *cleared),
                harvest,
            );
        }
        if keeper
            .scrap
            .last_mut()
            .is_some_and(|scrap| !scrap.release_some())
        {
            keeper.scrap.pop();
        }
        keeper.is_reclaiming()
    }

    #[inline]
    fn gather(&self, notice: Notice<K, V>, harvest: &mut Harvest<K, V>) {
        if self.removals_show() {
            harvest.notices.push(notice);
        }
    }
}
