//! The builder, and the options that all three handles share.

use std::fmt;
use std::hash::BuildHasher;
use std::time::Duration;

use super::hooks::Hooks;
use crate::clock::Clock;
use crate::config::Config;
use crate::hasher::DefaultHashBuilder;
use crate::values::EvictionPolicy;

/// The options of a cache. `H` says which handle [`build`](#method.build) makes.
///
/// One of [`max_capacity`](Self::max_capacity), [`budget`](Self::budget) and
/// [`unbounded`](Self::unbounded) is required, so that no cache grows without limit by accident. For any length of time, `Duration::MAX` means
/// never and `Duration::ZERO` means at once.
///
/// ```
/// use std::time::Duration;
///
/// let sessions = cortado::Cache::<String, u64>::builder()
///     .name("sessions")
///     .max_capacity(50_000)
///     .expire_after_access(Duration::from_secs(900))
///     .removal_listener(|_token, user, cause| println!("user {user} left: {cause:?}"))
///     .build()?;
/// # Ok::<(), cortado::ConfigError>(())
/// ```
#[doc(alias("CacheBuilder", "Caffeine"))]
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder<K, V, H, S = DefaultHashBuilder> {
    pub(super) handle: H,
    pub(super) config: Config,
    pub(super) hooks: Hooks<K, V>,
    /// Makes the hasher from the seed, if there is one.
    pub(super) hasher: Box<dyn FnOnce(Option<u64>) -> S + Send + Sync>,
}

impl<K, V, H> Builder<K, V, H> {
    pub(crate) fn new(handle: H) -> Self {
        Self {
            handle,
            config: Config::default(),
            hooks: Hooks::default(),
            hasher: Box::new(DefaultHashBuilder::new),
        }
    }
}

impl<K, V, H, S> Builder<K, V, H, S> {
    /// Takes every option that `config` sets, over those given so far. Later calls override it.
    ///
    /// ```
    /// let users = cortado::Cache::<u64, String>::builder()
    ///     .max_capacity(1_000) // unless USERS_CACHE_MAX_CAPACITY is set
    ///     .config(&cortado::Config::from_env("USERS_CACHE")?)
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "CaffeineSpec")]
    pub fn config(mut self, config: &Config) -> Self {
        self.config.overlay(config);
        self
    }

    /// Names the cache, in errors and wherever else it is reported.
    pub fn name(mut self, name: &str) -> Self {
        self.config.name = Some(name.to_owned());
        self
    }

    /// The most entries that the cache keeps, or the most weight if it has a
    /// [`weigher`](Self::weigher). With 0 it keeps nothing, but still shares loads.
    #[doc(alias("maximumSize", "maximumWeight"))]
    pub fn max_capacity(mut self, max: u64) -> Self {
        self.config.yield_bound();
        self.config.max_capacity = Some(max);
        self
    }

    /// Lets the cache grow without limit.
    pub fn unbounded(mut self) -> Self {
        self.config.yield_bound();
        self.config.unbounded = Some(true);
        self
    }

    /// Makes room for this many entries at the start. It is only a hint.
    #[doc(alias = "initialCapacity")]
    pub fn initial_capacity(mut self, entries: usize) -> Self {
        self.config.initial_capacity = Some(entries);
        self
    }

    /// Expires an entry this long after it was written, loaded or refreshed.
    #[doc(alias("time_to_live", "expireAfterWrite", "ttl"))]
    pub fn expire_after_write(mut self, lifetime: Duration) -> Self {
        self.config.expire_after_write = Some(lifetime);
        self
    }

    /// Expires an entry this long after it was last read or written. With
    /// [`expire_after_write`](Self::expire_after_write) too, the earlier wins.
    #[doc(alias("time_to_idle", "expireAfterAccess", "tti"))]
    pub fn expire_after_access(mut self, idle: Duration) -> Self {
        self.config.expire_after_access = Some(idle);
        self
    }

    /// Shortens each entry's lifetime and refresh age by a random share of up to `share`, from 0
    /// to 1, so that entries loaded together do not expire together. It never lengthens them.
    pub fn jitter(mut self, share: f64) -> Self {
        self.config.jitter = Some(share);
        self
    }

    /// How a full cache chooses what to evict. The default suits nearly all traffic.
    pub fn eviction_policy(mut self, policy: EvictionPolicy) -> Self {
        self.config.eviction_policy = Some(policy);
        self
    }

    /// Hashes keys with `hasher`, which becomes the cache's last type parameter, as on `HashMap`.
    ///
    /// ```
    /// use cortado::Cache;
    /// use std::hash::RandomState;
    ///
    /// // SipHash, for keys that an attacker chooses.
    /// let cache: Cache<String, u32, RandomState> =
    ///     Cache::builder().max_capacity(100).hasher(RandomState::new()).build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "build_with_hasher")]
    pub fn hasher<T: BuildHasher + Send + Sync + 'static>(self, hasher: T) -> Builder<K, V, H, T> {
        let Self {
            handle,
            config,
            hooks,
            ..
        } = self;
        Builder {
            handle,
            config,
            hooks,
            hasher: Box::new(|_| hasher),
        }
    }

    /// Whether [`stats`](crate::Cache::stats) reports anything. It does by default.
    #[doc(alias = "recordStats")]
    pub fn record_stats(mut self, record: bool) -> Self {
        self.config.record_stats = Some(record);
        self
    }

    /// Where the cache gets the time.
    #[doc(alias = "ticker")]
    pub fn clock(mut self, clock: Clock) -> Self {
        self.hooks.clock = Some(clock);
        self
    }

    /// Makes hashing and eviction repeatable, for tests. In production leave it random: whoever
    /// knows the seed can make keys collide.
    pub fn seed(mut self, seed: u64) -> Self {
        self.config.seed = Some(seed);
        self
    }
}

impl<K, V, H, S> fmt::Debug for Builder<K, V, H, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
