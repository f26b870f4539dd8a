//! A round's configuration. Each option is drawn by itself, so that in time every pair meets.

use std::sync::Arc;
use std::time::Duration;

use cortado::{AsyncLoadingCache, Builder, Cache, EvictionPolicy, RemovalCause};
use fastrand::Rng;

use crate::check::Terms;
use crate::origin::{Origin, OriginLoader, Value};
use crate::record::{Event, Key, Millis, ValueId};

/// The longest that a value lives. The clock moves about a millisecond in 30 operations.
pub const LIFETIME: Millis = 16;
/// Longer than most stalls, so that most loads end by themselves.
const LOAD_TIMEOUT: Millis = 40;
/// Keys fall into this many groups, for tags and `invalidate_if`.
pub const GROUPS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    AfterWrite,
    AfterWriteOrAccess,
    PerValue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Listener {
    None,
    Sync,
    Async,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub seed: u64,
    pub keys: u32,
    pub capacity: Option<u64>,
    pub expiry: Expiry,
    pub grace: Option<Millis>,
    pub max_loads: Option<usize>,
    pub tagged: bool,
    is_async: bool,
    weighted: bool,
    policy: EvictionPolicy,
    listener: Listener,
    jitter: bool,
    refresh: bool,
    backoff: bool,
    short_queue: bool,
    batches: bool,
}

/// The cache under test, through each handle that it has.
#[derive(Clone)]
pub struct Subject {
    pub cache: Cache<Key, Value>,
    pub loading: Option<AsyncLoadingCache<Key, Value>>,
}

pub fn tag(key: Key) -> String {
    (key % GROUPS).to_string()
}

fn ms(millis: Millis) -> Duration {
    Duration::from_millis(millis)
}

fn when<T>(wanted: bool, builder: T, set: impl FnOnce(T) -> T) -> T {
    if wanted { set(builder) } else { builder }
}

impl Setup {
    pub fn random(seed: u64) -> Self {
        use EvictionPolicy::{Adaptive, HillClimbing, Lru};
        use Expiry::{AfterWrite, AfterWriteOrAccess, Never, PerValue};
        let mut dice = Rng::with_seed(seed).fork();
        // Few keys make races on one key; many spread them over the stripes.
        let keys = dice.choice([2, 8, 32, 512]).unwrap();
        let is_async = dice.u32(..5) > 0;
        let expiry = dice
            .choice([Never, AfterWrite, AfterWriteOrAccess, PerValue])
            .unwrap();
        let listeners = [
            Listener::None,
            Listener::Sync,
            Listener::Sync,
            Listener::Async,
        ];
        Self {
            seed,
            keys,
            capacity: (dice.u32(..4) > 0).then(|| u64::from(dice.u32(keys / 4..=keys))),
            expiry,
            grace: (is_async && expiry != Never && dice.bool()).then_some(LIFETIME),
            max_loads: (is_async && dice.u32(..3) == 0).then(|| dice.usize(1..4)),
            tagged: dice.bool(),
            is_async,
            weighted: dice.u32(..3) == 0,
            policy: dice.choice([Adaptive, HillClimbing, Lru]).unwrap(),
            listener: listeners[dice.usize(..if is_async { 4 } else { 3 })],
            jitter: expiry != Never && dice.u32(..4) == 0,
            refresh: dice.bool(),
            backoff: dice.u32(..3) == 0,
            short_queue: dice.bool(),
            batches: dice.u32(..4) == 0 || std::env::var_os("HISTORY_BATCHED").is_some(),
        }
    }

    pub fn terms(&self) -> Terms {
        Terms {
            grace: self.grace,
            has_listener: self.listener != Listener::None,
            batches: self.batches,
        }
    }

    pub fn lifetime_of(&self, value: ValueId) -> Option<Millis> {
        match self.expiry {
            Expiry::Never => None,
            Expiry::AfterWrite | Expiry::AfterWriteOrAccess => Some(LIFETIME),
            Expiry::PerValue => Some(1 + Millis::from(value) % LIFETIME),
        }
    }

    pub fn build(self, origin: &Arc<Origin>) -> Subject {
        if !self.is_async {
            let cache = self.common(Cache::builder(), origin).build().unwrap();
            return Subject {
                cache,
                loading: None,
            };
        }
        let builder = AsyncLoadingCache::builder(OriginLoader(origin.clone()));
        let mut b = self.common(builder, origin).load_timeout(ms(LOAD_TIMEOUT));
        b = when(self.refresh, b, |b| b.refresh_after_write(ms(LIFETIME / 4)));
        b = when(self.backoff, b, |b| b.failure_backoff(ms(1), ms(4)));
        b = when(self.batches, b, |b| b.batch_loads(3, ms(1)));
        if let Some(grace) = self.grace {
            b = b.stale_if_error(ms(grace));
        }
        if let Some(max) = self.max_loads {
            b = when(self.short_queue, b.max_concurrent_loads(max), |b| {
                b.max_queued_loads(2)
            });
        }
        if self.listener == Listener::Async {
            let listen = listener(origin);
            b = b.async_removal_listener(move |key, value, cause| {
                let listen = listen.clone();
                async move { listen(key, value, cause) }
            });
        }
        let loading = b.build().unwrap();
        Subject {
            cache: Cache::clone(&loading),
            loading: Some(loading),
        }
    }

    fn common<H>(
        self,
        builder: Builder<Key, Value, H>,
        origin: &Arc<Origin>,
    ) -> Builder<Key, Value, H> {
        let mut b = builder.seed(self.seed).clock(origin.record.clock.clone());
        b = match self.capacity {
            Some(max) => {
                let bounded = b.max_capacity(max).eviction_policy(self.policy);
                when(self.weighted, bounded, |b| {
                    b.weigher(|_, value| weight(value.id))
                })
            }
            None => b.unbounded(),
        };
        b = match self.expiry {
            Expiry::Never => b,
            Expiry::AfterWrite => b.expire_after_write(ms(LIFETIME)),
            Expiry::AfterWriteOrAccess => b
                .expire_after_write(ms(LIFETIME))
                .expire_after_access(ms(LIFETIME / 2)),
            Expiry::PerValue => {
                b.expire_after(move |_, value| ms(self.lifetime_of(value.id).unwrap()))
            }
        };
        b = when(self.jitter, b, |b| b.jitter(0.25));
        b = when(self.tagged, b, |b| b.tags(|&key| vec![tag(key)]));
        when(self.listener == Listener::Sync, b, |b| {
            b.removal_listener(listener(origin))
        })
    }
}

/// Some weigh nothing, and a few are too heavy for any capacity.
fn weight(value: ValueId) -> u64 {
    if value.is_multiple_of(61) {
        u64::MAX
    } else {
        u64::from(value % 4)
    }
}

fn listener(origin: &Arc<Origin>) -> impl Fn(Key, Value, RemovalCause) + Clone + use<> {
    let origin = origin.clone();
    move |key, value, cause| {
        let at = origin.record.stamp();
        origin.record.push(Event::Noticed {
            key,
            value: value.id,
            cause,
            at,
        });
    }
}
