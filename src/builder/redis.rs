//! The options that join a cache to a fleet.

use std::hash::Hash;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Builder, OnTokio};
use crate::redis::{Codec, MessagePack, Tier, join};

impl<K, V, H: OnTokio, S> Builder<K, V, H, S>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Sends this cache's writes and invalidations to the caches of the same [`name`](Self::name)
    /// on the other instances, and applies theirs. Each instance still loads for itself.
    ///
    /// The cache needs a name, and a finite lifetime from each write, which bounds the harm of an
    /// invalidation that never reaches Redis. Keys that are equal must serialize alike. A later
    /// [`config`](Self::config) overrides the tier's settings. Needs the feature `redis`.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// let tier = cortado::redis::Tier::builder("redis://127.0.0.1").build()?;
    /// let sessions = cortado::AsyncCache::<String, u64>::builder()
    ///     .name("sessions")
    ///     .max_capacity(10_000)
    ///     .expire_after_write(Duration::from_secs(300))
    ///     .redis(tier)
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn redis(self, tier: Tier) -> Self {
        self.join(tier, None)
    }

    /// As [`redis`](Self::redis), and the instances also share what they load: a miss or refresh
    /// looks in Redis first, and only one instance goes to the origin. Values travel as
    /// [`MessagePack`].
    ///
    /// `get_with_blocking` does not take part, as it has no runtime to wait on.
    pub fn redis_shared(self, tier: Tier) -> Self
    where
        V: Serialize + DeserializeOwned,
    {
        self.redis_shared_with(tier, MessagePack)
    }

    /// As [`redis_shared`](Self::redis_shared), with values in a format of your own.
    pub fn redis_shared_with(self, tier: Tier, codec: impl Codec<V>) -> Self {
        self.join(tier, Some(Arc::new(codec)))
    }

    fn join(mut self, tier: Tier, codec: Option<Arc<dyn Codec<V>>>) -> Self {
        self.config.overlay(&tier.config);
        self.hooks.join = Some(Box::new(move |config| join(config, &tier, codec)));
        self
    }
}
