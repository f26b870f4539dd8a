//! The seam between a cache and its other instances: what they are told, and what they share.

#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::flights::Ticket;
use super::news::News;
use super::past::Past;
use super::tags::Tags;
use super::{CacheKey, CacheValue, Engine};
use crate::config::{Config, ConfigError};
use crate::latch::Latch;
use crate::policy::KeyHash;
use crate::stats::Stats;
use crate::sync::Mutex;
use crate::time::Span;
use crate::values::Purpose;

/// Makes a cache's link to its fleet, once its options are final.
pub(crate) type Join<K, V> =
    Box<dyn FnOnce(&Config) -> Result<Fleet<K, V>, ConfigError> + Send + Sync>;

pub(crate) struct Fleet<K, V> {
    pub(crate) peers: Arc<dyn Peers<K, V>>,
    pub(crate) shelf: Option<Arc<dyn Shelf<K, V>>>,
    pub(crate) grace: Span,
    pub(crate) news: Mutex<News>,
    /// Set when the cache has gone, to end the loads that wait for the shelf.
    pub(crate) gone: Arc<Latch<()>>,
}

/// What a write makes out of date on the other instances.
pub(crate) enum Change<'a, K> {
    Key(&'a K),
    Stale(&'a K),
    Tag(&'a str),
    All,
}

/// Whether to wait for a server that is known to be away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfDown {
    Wait,
    GiveUp,
}

pub(crate) trait Peers<K, V>: Send + Sync {
    /// Queues a change. It neither waits nor panics.
    fn announce(&self, change: Change<'_, K>);
    /// Ready once the server has every change announced before the call.
    fn acknowledged(&self, if_down: IfDown) -> BoxFuture<'_, ()>;
    /// How long that is worth waiting for.
    fn call_timeout(&self) -> Duration;
    /// The tasks that keep the link, for a runtime that has none of them.
    fn tasks(&self, engine: Weak<Engine<K, V>>) -> Vec<BoxFuture<'static, ()>>;
    fn add_to(&self, stats: &mut Stats);
}

/// Values that the instances share.
#[async_trait]
pub(crate) trait Shelf<K, V>: Send + Sync {
    /// Gives a claim for each want, in order, within `longest_wait`. Where another instance is
    /// loading a key it waits, unless `excuse` frees it from the want of that index.
    async fn claim(
        &self,
        wants: Vec<Option<Want<'_, K>>>,
        excuse: &(dyn Fn(usize) -> bool + Sync),
    ) -> Vec<Claim<V>>;

    fn longest_wait(&self) -> Span;
}

pub(crate) struct Want<'a, K> {
    pub(crate) key: &'a K,
    pub(crate) tags: Tags,
    /// An older value will not do.
    pub(crate) max_age: Span,
    /// How long the load may take, if it falls to this instance.
    pub(crate) load_timeout: Span,
}

pub(crate) enum Claim<V> {
    Found(V, Past),
    /// Go to the origin: for the whole fleet if there is a lease, and otherwise alone.
    Load(Option<Box<dyn Lease<V>>>),
    Excused,
}

/// The turn to load a key for the whole fleet. Dropping it passes the turn on.
#[async_trait]
pub(crate) trait Lease<V>: Send + Sync {
    /// Shares a value, if `is_open` still holds once the invalidations that came before the lease
    /// have been applied: a loader's closure may have read the origin before the lease was won.
    async fn fill(
        self: Box<Self>,
        value: &V,
        lifetime: Span,
        is_open: &(dyn Fn() -> bool + Sync),
    ) -> Verdict;

    /// Removes the shared value, which the load has shown to be wrong.
    async fn void(self: Box<Self>);
}

/// Whether a loaded value may be cached here.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Keep,
    /// Its key was invalidated meanwhile.
    Outdated,
}

impl<K, V> Engine<K, V> {
    #[inline]
    pub(crate) fn fleet(&self) -> Option<&Fleet<K, V>> {
        self.fleet.as_ref()
    }

    #[inline]
    pub(crate) fn shares_values(&self) -> bool {
        self.fleet().is_some_and(|fleet| fleet.shelf.is_some())
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Tells the other instances of a change that is about to be made here.
    #[inline]
    pub(super) fn announce(&self, change: Change<'_, K>) {
        if let Some(fleet) = &self.fleet {
            self.fence_and_announce(fleet, change);
        }
    }

    /// The fence comes first, so that no earlier load can win a lease once the server has the
    /// change. The change itself comes last, so that no later load can fetch what it outdates.
    #[inline(never)]
    fn fence_and_announce(&self, fleet: &Fleet<K, V>, change: Change<'_, K>) {
        let stripes = self.store.stripes();
        match change {
            Change::Key(key) | Change::Stale(key) => {
                let hash = self.hash_of(key);
                let mut stripe = self.store.stripe(hash).write();
                stripe.flights.fence_load(hash, |loading| loading == key);
            }
            Change::Tag(tag) => stripes.for_each(|stripe| stripe.write().flights.fence_tagged(tag)),
            Change::All => stripes.for_each(|stripe| stripe.write().flights.fence_all()),
        }
        fleet.peers.announce(change);
        self.revive_janitor();
    }

    pub(crate) fn hash_of(&self, key: &K) -> KeyHash {
        (self.store.rehash)(key)
    }

    /// What a flight asks of the shelf: nothing, if it is fenced.
    pub(crate) fn want<'a>(&self, ticket: &Ticket, key: &'a K) -> Option<Want<'a, K>> {
        let now = self.lifetimes.now();
        let mut stripe = self.store.stripe(ticket.hash).write();
        let flight = (stripe.flights.of(ticket)).filter(|flight| !flight.is_fenced())?;
        let tags = flight.tags.clone();
        let renewed = (stripe.table.get(ticket.hash, key)).filter(|found| self.serves(found, now));
        let refresh_age = renewed.map_or(Span::FOREVER, |found| {
            let schedule = found.terms().schedule;
            schedule.refresh.since(schedule.written)
        });
        Some(Want {
            key,
            tags,
            max_age: refresh_age.min(self.lifetimes.spans().lifetime),
            load_timeout: self.load_timeout(),
        })
    }

    /// Whether a flight could still store its result.
    pub(crate) fn is_open(&self, ticket: &Ticket, key: &K) -> bool {
        let mut stripe = self.store.stripe(ticket.hash).write();
        !(stripe.flights.writes).is_writing(ticket.hash, |writing| writing == key)
            && (stripe.flights.of(ticket)).is_some_and(|flight| !flight.is_fenced())
    }

    pub(crate) fn fence_flight(&self, ticket: &Ticket) {
        let mut stripe = self.store.stripe(ticket.hash).write();
        (stripe.flights).fence_one(ticket.hash, |flight| flight.id == ticket.id);
    }

    /// Ends a refresh with no effect, unless a caller is waiting for it. Returns whether it did.
    pub(crate) fn withdraw(&self, ticket: &Ticket) -> bool {
        let mut stripe = self.store.stripe(ticket.hash).write();
        let flight = stripe.flights.of(ticket);
        let is_unwanted = flight.is_some_and(|flight| flight.purpose() == Purpose::Background);
        if is_unwanted {
            // So that nobody joins it before it ends.
            (stripe.flights).fence_one(ticket.hash, |flight| flight.id == ticket.id);
            drop(stripe);
            self.hand_over_flight(Ticket { ..*ticket });
        }
        is_unwanted
    }
}
