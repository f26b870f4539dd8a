//! The start of a load: joining a key's flight, or starting one, in one transaction.

use std::sync::Arc;

use super::complete::stale_or;
use super::context::LoadContext;
use super::guard::{Lead, Load};
use super::hand_over::release_later;
use super::waiter::Waiter;
use crate::error::{Error, ErrorKind};
use crate::panics::Contained;
use crate::store::{Flight, FlightLatch, Leader, Stripe, StripeTxn};
use crate::types::{
    Answer, CacheKey, CacheValue, FlightId, KeyHash, LoadCause, LoadId, Nanos, Outcome, RunOn,
    Tags, Tick,
};

/// A flight this far past its timeout is overdue: its timer would have fired long before. It is on a
/// runtime that nobody drives, or its thread is stuck.
const OVERDUE_AFTER: Nanos = Nanos::from_millis(1_000);

/// What kind of caller wants a key loaded.
#[derive(Clone, Copy)]
pub(super) struct Asker {
    pub(super) run_on: RunOn,
    pub(super) cause: LoadCause,
    /// It has one loader for several keys.
    pub(super) is_bulk: bool,
    /// Its load may be merged with others, and so needs a copy of the key.
    pub(super) may_merge: bool,
    /// It may be made to wait for the key's earlier loads.
    pub(super) may_be_held: bool,
    /// It would wait for itself if it joined the key's flight, so it loads without storing.
    pub(super) is_in_cycle: bool,
}

impl Asker {
    /// A caller who missed one key.
    pub(super) const fn new(run_on: RunOn) -> Self {
        Self {
            run_on,
            cause: LoadCause::Miss,
            is_bulk: false,
            may_merge: false,
            may_be_held: true,
            is_in_cycle: false,
        }
    }
}

/// What a caller who wants a key loaded is to do.
pub(super) enum Role<V, L> {
    /// A value arrived since the caller last looked.
    Hit(Answer<V>),
    Follower(Waiter<V>),
    /// The same, but the flight has no leader yet, as its key has its share of the permits.
    Held(Waiter<V>),
    /// With the value that is being reloaded.
    Leader(L, Option<V>),
    /// The caller gets a stale value, or the reason why no load may start.
    Answered(Outcome<V>),
}

/// A flight that has a new leader.
struct Led<V> {
    flight: FlightId,
    /// When its first caller came, if it was held.
    since: Option<Tick>,
    /// Its latch, if its callers must be woken to wait for another load.
    redirected: Option<Arc<FlightLatch<V>>>,
}

/// Looks again, then joins the key's flight or starts one. Also returns when the caller may take a
/// stale value instead of waiting on.
#[inline]
pub(super) fn join_or_start<'a, K: CacheKey, V: CacheValue>(
    cx: &'a Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: &K,
    asker: Asker,
) -> (Role<V, Load<'a, K, V>>, Tick) {
    let (tags, own_key) = (
        cx.core().rules().tags_of(key),
        copy_if_needed(cx, key, asker.may_merge),
    );
    let mut begin = Begin {
        cx,
        hash,
        key,
        asker,
        slow_at: Tick::NEVER,
        began_hold: false,
    };
    let role = match cx.core().store().edit(hash, |txn| begin.decide(txn, tags)) {
        Role::Leader(
            Led {
                flight,
                since,
                redirected,
            },
            old,
        ) => {
            redirected.inspect(|latch| latch.wake_all());
            let lead = Lead {
                flight,
                cause: asker.cause,
                key: own_key,
            };
            Role::Leader(Load::new(cx, lead, asker.run_on, since), old)
        }
        Role::Held(waiter) => {
            if begin.began_hold {
                release_later(cx, waiter.flight(), waiter.latch().clone());
            }
            Role::Held(waiter)
        }
        Role::Hit(answer) => Role::Hit(answer),
        Role::Follower(waiter) => Role::Follower(waiter),
        Role::Answered(outcome) => Role::Answered(outcome),
    };
    (role, begin.slow_at)
}

#[inline]
fn copy_if_needed<K: CacheKey, V>(
    cx: &LoadContext<K, V>,
    key: &K,
    may_merge: bool,
) -> Option<Contained<K>> {
    (may_merge
        || cx.core().has_rules()
        || cx.shared_values().is_on()
        || cx.hooks().on_load.is_some())
    .then(|| Contained::new(key.clone()))
}

struct Begin<'a, K, V> {
    cx: &'a LoadContext<K, V>,
    hash: KeyHash,
    key: &'a K,
    asker: Asker,
    slow_at: Tick,
    began_hold: bool,
}

/// What to do about a key's open flight.
enum Choice {
    Join,
    TakeLead,
    /// Fence it, and start another.
    Replace,
    /// Leave it, and load without storing.
    Bypass,
}

/// How a caller comes to lead a flight.
#[derive(Clone, Copy)]
enum Start {
    New,
    TakeLead(FlightId),
    Replace(FlightId),
    /// A new one that stores nothing, and that nobody can join.
    Fenced,
}

impl<K: CacheKey, V: CacheValue> Begin<'_, K, V> {
    #[inline]
    fn decide(&mut self, txn: &mut StripeTxn<K, V>, tags: Tags) -> Role<V, Led<V>> {
        let (core, hash, key) = (self.cx.core(), self.hash, self.key);
        let (entry, is_miss) = (
            txn.table().get(hash, key),
            self.asker.cause == LoadCause::Miss,
        );
        if let Some(entry) = entry
            .as_ref()
            .filter(|entry| is_miss && core.serves(entry, core.now()))
        {
            return Role::Hit(entry.answer());
        }
        let open = txn.flights().open(hash, |other| other == key);
        let open = open.map(|flight| (flight.id(), self.choose(flight)));
        if is_miss
            && !self.asker.run_on.is_patient()
            && let Some(stale) = self.stale_if_slow(txn)
        {
            return Role::Answered(stale);
        }
        if let Some((id, Choice::Join)) = open
            && let Some(flight) = txn.flight_mut(id)
        {
            let waiter = Waiter::new(id, flight.join());
            return if flight.has_leader() {
                Role::Follower(waiter)
            } else {
                Role::Held(waiter)
            };
        }
        let is_patient = self.asker.run_on.is_patient();
        if matches!(open, Some((_, Choice::Bypass))) || (is_patient && self.cx.is_closed()) {
            return self.lead(txn, Start::Fenced, tags);
        }
        let backoff = || {
            txn.backoffs()
                .get(hash, |other| other == key, || core.clock().now())?
                .cloned()
        };
        let refusal = match self.cx.is_closed() {
            true => Some(Error::new(ErrorKind::Closed)),
            false => (is_miss && !is_patient).then(backoff).flatten(),
        };
        if let Some(error) = refusal {
            return Role::Answered(stale_or(core, txn, (hash, key), error));
        }
        let start = match open {
            Some((id, Choice::TakeLead)) => Start::TakeLead(id),
            Some((id, _)) => Start::Replace(id),
            None => Start::New,
        };
        self.lead(txn, start, tags)
    }

    fn choose(&self, flight: &Flight<K, V>) -> Choice {
        let (core, run_on) = (self.cx.core(), self.asker.run_on);
        match flight.leader() {
            _ if self.asker.is_in_cycle => Choice::Bypass,
            Leader::Held if self.may_be_held() && !self.is_overdue(flight) => Choice::Join,
            Leader::Held | Leader::Wanted(_) if run_on == RunOn::Thread => Choice::Bypass,
            Leader::Held | Leader::Wanted(_) => Choice::TakeLead,
            _ if core
                .coherence()
                .distrusts_load(flight.began(), || core.now()) =>
            {
                Choice::Replace
            }
            Leader::Running(RunOn::Thread) if run_on == RunOn::Thread => Choice::Join,
            _ if self.is_overdue(flight) => Choice::Replace,
            // A bulk call has one loader to spend, so it could not take a dropped caller's turn.
            Leader::Running(leader) if leader.is_in_caller() && self.asker.is_bulk => {
                Choice::Replace
            }
            // The blocked thread may be the one that the load needs.
            _ if run_on == RunOn::Thread => Choice::Bypass,
            _ => Choice::Join,
        }
    }

    fn is_overdue(&self, flight: &Flight<K, V>) -> bool {
        is_overdue(self.cx, flight, self.asker.run_on)
    }

    /// A loader may be what the earlier loads wait for, and a thread takes no permit.
    fn may_be_held(&self) -> bool {
        self.asker.may_be_held && self.asker.run_on != RunOn::Thread && LoadId::current().is_none()
    }

    /// Works out when the caller may take the key's stale value, and returns it if that is now.
    fn stale_if_slow(&mut self, stripe: &Stripe<K, V>) -> Option<Outcome<V>> {
        let (core, wait) = (self.cx.core(), self.cx.options().stale_if_slow()?);
        // The tier may yet bring one.
        if !self.cx.shared_values().is_on() {
            core.stale(stripe, self.hash, self.key)?;
        }
        // One that is overdue or wants a leader must get this caller, or its key would stay stale.
        let flight = stripe.flights().open(self.hash, |other| other == self.key);
        let flight = flight.filter(|flight| !self.is_overdue(flight));
        self.slow_at = flight.map_or(core.now(), Flight::began) + wait;
        flight.filter(|flight| {
            core.now() >= self.slow_at && !matches!(flight.leader(), Leader::Wanted(_))
        })?;
        let outcome = stale_or(
            core,
            stripe,
            (self.hash, self.key),
            Error::new(ErrorKind::Timeout),
        );
        Some(outcome).filter(|outcome| matches!(outcome, Outcome::Stale(..)))
    }

    #[inline]
    fn lead(&mut self, txn: &mut StripeTxn<K, V>, start: Start, tags: Tags) -> Role<V, Led<V>> {
        let (core, hash, Asker { run_on, cause, .. }) = (self.cx.core(), self.hash, self.asker);
        // Users' code first, so that a panic in it leaves no flight without a guard.
        let key = Contained::new(self.key.clone());
        let old = (cause == LoadCause::Reload)
            .then(|| txn.table().get(hash, self.key))
            .flatten();
        let old = old
            .filter(|old| old.meta().deadlines.is_live(core.now()))
            .map(|old| old.value().clone());
        let led = |flight, since, redirected| Led {
            flight,
            since,
            redirected,
        };
        if let Start::TakeLead(id) = start
            && let Some(flight) = txn.flight_mut(id)
        {
            let led = led(id, flight.take_lead(run_on), flight.set_load(id.id));
            txn.discard(key);
            return Role::Leader(led, old);
        }
        let needs_time =
            core.coherence().has_peers() || self.cx.options().stale_if_slow().is_some();
        let began = if needs_time { core.now() } else { Tick::ZERO };
        let mut flight = Flight::new((hash, key.into_inner(), tags), run_on, cause, began);
        let id = flight.id();
        if run_on == RunOn::Thread {
            flight.set_timeout(core.clock().now() + self.cx.options().timeout());
        }
        match start {
            Start::Fenced => {
                txn.start_fenced_flight(flight);
                return Role::Leader(led(id, None, None), old);
            }
            Start::Replace(replaced) => txn.fence_flight(replaced),
            Start::New | Start::TakeLead(_) => {}
        }
        let earlier = load_to_wait_for(self.cx, txn, hash).filter(|_| self.may_be_held());
        let flight = txn.start_flight(flight);
        let Some(earlier) = earlier else {
            return Role::Leader(led(id, None, None), old);
        };
        flight.hold(earlier, core.clock().now());
        flight.set_timeout(flight.began() + self.cx.options().timeout());
        let waiter = Waiter::new(id, flight.join());
        self.began_hold = true;
        txn.discard(old);
        Role::Held(waiter)
    }
}

/// A patient caller's load has no timeout, but only another patient caller may wait for it that long.
fn is_overdue<K, V>(cx: &LoadContext<K, V>, flight: &Flight<K, V>, asker: RunOn) -> bool {
    let now = cx.core().clock().now();
    match flight.leader() {
        Leader::Running(RunOn::PatientCaller) => !asker.is_patient() && now >= flight.timeout(),
        _ => now >= flight.timeout() + OVERDUE_AFTER,
    }
}

/// One of a key's fenced loads, if it has so many that no other may start.
#[inline]
fn load_to_wait_for<K, V>(
    cx: &LoadContext<K, V>,
    stripe: &Stripe<K, V>,
    hash: KeyHash,
) -> Option<LoadId> {
    let limiter = cx.limiter()?;
    let first = stripe.flights().fenced_loads(hash).next()?;
    (stripe
        .flights()
        .fenced_loads(hash)
        .nth(limiter.loads_per_key() - 1))
    .map(|_| first)
}

/// Where the refresh of a due entry stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RefreshState {
    /// It fell due then, and may start.
    Wanted(Tick),
    Running,
    Barred,
}

/// Asking this first spares most hits on a due entry from making a key and taking the write lock.
pub(super) fn peek_refresh_state<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    (hash, run_on): (KeyHash, RunOn),
    is: impl Fn(&K) -> bool,
) -> RefreshState {
    let state = |stripe: &Stripe<K, V>| Some(refresh_state(cx, stripe, (hash, run_on), is));
    cx.core()
        .store()
        .read(hash, state)
        .unwrap_or(RefreshState::Barred)
}

fn refresh_state<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    stripe: &Stripe<K, V>,
    (hash, run_on): (KeyHash, RunOn),
    is: impl Fn(&K) -> bool,
) -> RefreshState {
    if (stripe.flights().open(hash, &is))
        .is_some_and(|flight| !is_overdue(cx, flight, run_on) || !flight.has_leader())
    {
        return RefreshState::Running;
    }
    let now = cx.core().clock().now();
    let entry = stripe.table().find(hash, &is);
    let entry =
        entry.filter(|entry| entry.is_marked_stale() || now >= entry.meta().deadlines.refresh);
    let due = entry
        .map(|entry| entry.meta().deadlines.refresh.min(now))
        .filter(|&due| {
            !cx.is_closed()
                && stripe.writes().last(hash, &is).is_none()
                && stripe.backoffs().get(hash, &is, || now).is_none()
                && load_to_wait_for(cx, stripe, hash).is_none()
                && cx
                    .limiter()
                    .is_none_or(|limiter| match run_on.is_patient() {
                        // Its caller would wait in that queue, though it has a value.
                        true => !limiter.has_standing_queue(),
                        false => limiter.would_take_refresh(due),
                    })
        });
    due.map_or(RefreshState::Barred, RefreshState::Wanted)
}

/// Starts a refresh, if the key is still due for one. `take` sees the old value.
pub(super) fn start_refresh<'a, K: CacheKey, V: CacheValue, T>(
    cx: &'a Arc<LoadContext<K, V>>,
    (hash, key): (KeyHash, &K),
    Asker {
        run_on, may_merge, ..
    }: Asker,
    take: impl FnOnce(&V) -> T,
) -> Option<(Load<'a, K, V>, T)> {
    let (core, cause) = (cx.core(), LoadCause::Refresh);
    let (tags, own_key) = (
        core.rules().tags_of(key),
        copy_if_needed(cx, key, may_merge),
    );
    let mut flight_key = Some(Contained::new(key.clone()));
    let (flight, due, old) = core.store().edit(hash, |txn| {
        let RefreshState::Wanted(due) =
            refresh_state(cx, txn, (hash, run_on), |other| other == key)
        else {
            return None;
        };
        let overdue = txn
            .flights()
            .open(hash, |other| other == key)
            .map(Flight::id);
        let old = take(txn.table().get(hash, key)?.value());
        overdue
            .into_iter()
            .for_each(|overdue| txn.fence_flight(overdue));
        let flight = Flight::new(
            (hash, flight_key.take()?.into_inner(), tags),
            run_on,
            cause,
            core.now(),
        );
        Some((txn.start_flight(flight).id(), due, old))
    })?;
    Some((
        Load::new(
            cx,
            Lead {
                flight,
                cause,
                key: own_key,
            },
            run_on,
            Some(due),
        ),
        old,
    ))
}
