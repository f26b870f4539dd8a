//! Builds the cache that a [`Setup`] describes, and hides how its handle loads and notifies.

use std::time::Duration;

use cortado::marker::OnTokio;
use cortado::{AsyncCache, AsyncLoadingCache, Builder, Cache, Clock, Error, Expiry, RemovalCause};

use super::setup::{Bound, Handle, Lifetime, Listener, Refresh, Setup};
use crate::origin::Origin;
use crate::support::{Notice, Notices, at_once};

type Options<H> = Builder<u64, u64, H>;

pub struct Subject {
    pub setup: Setup,
    pub cache: Cache<u64, u64>,
    /// The same cache, unless its handle is the synchronous one.
    pub on_tokio: Option<AsyncCache<u64, u64>>,
    loading: Option<AsyncLoadingCache<u64, u64>>,
    pub clock: Clock,
    pub notices: Notices,
    pub origin: Origin,
}

impl Subject {
    pub fn new(setup: Setup) -> Self {
        let (clock, notices, origin) = (Clock::manual(), Notices::default(), Origin::default());
        let loading = (setup.handle == Handle::Loading).then(|| {
            let builder = AsyncLoadingCache::builder(origin.clone());
            let builder = async_options(builder, setup, &clock, &notices);
            builder.build().unwrap()
        });
        let on_tokio = match setup.handle {
            Handle::Async => {
                let builder = async_options(AsyncCache::builder(), setup, &clock, &notices);
                Some(builder.build().unwrap())
            }
            Handle::Sync | Handle::Loading => loading.as_deref().cloned(),
        };
        let cache = on_tokio.as_deref().cloned().unwrap_or_else(|| {
            let builder = options(Cache::builder(), setup, &clock, &notices);
            builder.build().unwrap()
        });
        Self {
            setup,
            cache,
            on_tokio,
            loading,
            clock,
            notices,
            origin,
        }
    }

    /// Reads through to the origin, in the way that is this handle's own.
    pub async fn load(&self, key: u64) -> Result<u64, Error> {
        match (&self.loading, &self.on_tokio) {
            (Some(cache), _) => cache.get(key).await,
            (None, Some(cache)) => self.origin.through(cache, key).await,
            (None, None) => {
                let read = |key| at_once(self.origin.read(key));
                self.cache.get_with_blocking(key, read)
            }
        }
    }

    pub async fn settle(&self) {
        match &self.on_tokio {
            Some(cache) => cache.settle().await,
            None => self.cache.run_maintenance(),
        }
    }

    /// Settles, and expects the listener to have heard its share of these removals and no more.
    pub async fn expect(&self, removals: impl IntoIterator<Item = Notice>) {
        self.settle().await;
        let heard = |&(.., cause): &Notice| match self.setup.listener {
            Listener::None => false,
            Listener::Eviction => matches!(cause, RemovalCause::Size | RemovalCause::Expired),
            Listener::Removal | Listener::Async => true,
        };
        let mut expected: Vec<_> = removals.into_iter().filter(heard).collect();
        expected.sort_by_key(|notice| notice.1);
        assert_eq!(self.notices.take(), expected);
    }
}

fn options<H>(builder: Options<H>, setup: Setup, clock: &Clock, notices: &Notices) -> Options<H> {
    let builder = builder.seed(1).clock(clock.clone());
    let builder = match setup.bound {
        Bound::Unbounded => builder.unbounded(),
        Bound::Entries(max) => builder.max_capacity(max).eviction_policy(setup.policy),
        bound @ Bound::Weight(max) => builder
            .max_capacity(max)
            .eviction_policy(setup.policy)
            .weigher(move |_, value| bound.weigh(*value)),
    };
    let builder = match setup.lifetime {
        Lifetime::Never => builder,
        Lifetime::Write(time) => builder.expire_after_write(time),
        Lifetime::Access(idle) => builder.expire_after_access(idle),
        Lifetime::WriteAndAccess(time, idle) => {
            builder.expire_after_write(time).expire_after_access(idle)
        }
        Lifetime::Closure(rules) => {
            builder.expire_after(move |key, value| rules.after_create(key, value))
        }
        Lifetime::Trait(rules) => builder.expiry(rules),
        Lifetime::ClosureAndFixed(rules, time, idle) => builder
            .expire_after(move |key, value| rules.after_create(key, value))
            .expire_after_write(time)
            .expire_after_access(idle),
        Lifetime::TraitAndFixed(rules, time, idle) => builder
            .expiry(rules)
            .expire_after_write(time)
            .expire_after_access(idle),
    };
    match setup.listener {
        Listener::Removal => builder.removal_listener(notices.listener()),
        Listener::Eviction => builder.eviction_listener(notices.listener()),
        Listener::None | Listener::Async => builder,
    }
}

fn async_options<H: OnTokio>(
    builder: Options<H>,
    setup: Setup,
    clock: &Clock,
    notices: &Notices,
) -> Options<H> {
    let builder = options(builder, setup, clock, notices).load_timeout(Duration::MAX);
    let builder = match setup.refresh {
        Refresh::Never => builder,
        Refresh::Fixed(age) => builder.refresh_after_write(age),
        refresh @ Refresh::PerEntry(_) => {
            builder.refresh_after(move |_, value| refresh.age(*value))
        }
    };
    if setup.listener != Listener::Async {
        return builder;
    }
    let notices = notices.clone();
    builder.async_removal_listener(move |key, value, cause| {
        let listener = notices.listener();
        async move {
            tokio::task::yield_now().await;
            listener(key, value, cause);
        }
    })
}
