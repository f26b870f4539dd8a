//! The options that have a cache follow a feed.

use std::hash::Hash;
use std::str::FromStr;
use std::time::Duration;

use super::{Builder, OnTokio};
use crate::feed::{Feed, follow};

impl<K, V, H: OnTokio, S> Builder<K, V, H, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Applies the changes that `feed` has for this cache's [`name`](Self::name). Each is as an
    /// [`invalidate`](crate::Cache::invalidate): no load that began earlier can store its result.
    ///
    /// The cache needs a name and a finite lifetime, and can have no other feed or Redis tier. Its
    /// own writes and invalidations stay local. Needs the feature `feed`; the [`feed`](crate::feed)
    /// module has an example.
    pub fn follow(self, feed: &impl Feed) -> Self
    where
        K: FromStr,
    {
        self.follow_with(feed, |text| text.parse().ok())
    }

    /// As [`follow`](Self::follow), for keys that `parse` reads from the feed's text. If it gives
    /// `None` or panics, that is counted and logged, and the cache is cleared.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # fn build(feed: &impl cortado::Feed) -> Result<(), cortado::ConfigError> {
    /// let members = cortado::AsyncCache::<(u32, u64), String>::builder()
    ///     .name("members")
    ///     .max_capacity(10_000)
    ///     .expire_after_write(Duration::from_secs(3_600))
    ///     .follow_with(feed, |text| {
    ///         let (team, user) = text.split_once(':')?;
    ///         Some((team.parse().ok()?, user.parse().ok()?))
    ///     })
    ///     .build()?;
    /// # Ok(()) }
    /// ```
    pub fn follow_with(
        mut self,
        feed: &impl Feed,
        parse: impl Fn(&str) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        let feed = feed.clone();
        // The `postgres_` keys are in `Config`, but mean nothing to other feeds.
        #[cfg(feature = "postgres")]
        let changes = <dyn std::any::Any>::downcast_ref::<crate::postgres::Changes>(&feed).cloned();
        #[cfg(feature = "postgres")]
        if let Some(changes) = &changes {
            let mut config = changes.config().clone();
            config.overlay(&self.config.only(crate::config::Group::Postgres));
            self.config.overlay(&config);
            self.hooks.follows_postgres = true;
        }
        self.hooks.feeds.push(Box::new(move |config| {
            #[cfg(feature = "postgres")]
            changes.map_or(Ok(()), |changes| changes.check_follower(config))?;
            Ok(follow(config, feed, Box::new(parse)))
        }));
        self
    }

    /// The longest that an entry is served while the feed could be going unheard: each gets between
    /// half of this and all of it. The default is 30 s. Needs the feature `feed`.
    pub fn feed_grace(mut self, grace: Duration) -> Self {
        self.config.feed_grace = Some(grace);
        self
    }

    /// How long [`catch_up`](crate::AsyncCache::catch_up) waits for the feed. The default is 2 s.
    /// Needs the feature `feed`.
    pub fn feed_catch_up_timeout(mut self, timeout: Duration) -> Self {
        self.config.feed_catch_up_timeout = Some(timeout);
        self
    }
}
