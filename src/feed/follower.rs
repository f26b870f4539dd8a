//! The task that asks a feed for batches, and applies them to one cache.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::select;
use tokio::sync::{Mutex, watch};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use super::batch::{Batch, Moment};
use super::error::FeedError;
use super::progress::Progress;
use super::source::Feed;
use crate::coherence::{Change, Coherence, DEFAULT_GRACE};
use crate::config::Config;
use crate::feed_stats::{FeedFault, FeedStats};
use crate::latch::Latch;
use crate::load::{LoadContext, TierParts, gap};
use crate::panics::{contain, quietly};
use crate::types::{CacheKey, CacheValue, Nanos, Tick};

/// Many polls and a reconnection, and still within a patient request's budget.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);
/// So that a feed which fails at once does not spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
/// The same, for one that gives empty batches without waiting. It is tokio's shortest timer.
const PAUSE_IF_EMPTY: Duration = Duration::from_millis(1);
/// Other tasks get a turn after this many keys.
const KEYS_AT_ONCE: usize = 64;
/// How many characters of a key that cannot be parsed are logged.
const LOGGED_CHARS: usize = 64;

type Parse<K> = Box<dyn Fn(&str) -> Option<K> + Send + Sync>;

/// Makes the parts through which a cache follows a feed.
pub(crate) fn follow<K: CacheKey, V: CacheValue, F: Feed>(
    config: &Config,
    feed: F,
    parse: Parse<K>,
) -> TierParts<K, V> {
    let name = config.name.clone().unwrap_or_default();
    let grace = config.feed_grace.unwrap_or(DEFAULT_GRACE);
    let place = Place {
        cursor: feed.subscribe(&name),
        trust: Trust::NotBegun,
    };
    let progress = Arc::new(Progress {
        feed,
        heard: watch::Sender::default(),
        built: Instant::now(),
        grace,
        catch_up_timeout: config.feed_catch_up_timeout.unwrap_or(CATCH_UP_TIMEOUT),
    });
    let follower = Arc::new(Follower {
        name,
        parse,
        progress: progress.clone(),
        place: Mutex::new(place),
    });
    let (salt, stop) = (
        config.seed.unwrap_or_else(|| fastrand::u64(..)),
        StopOnDrop::default(),
    );
    TierParts {
        coherence: Coherence::new(Some(progress), grace.into(), salt),
        tasks: Some(Box::new(move |cache| {
            let (follower, stopped) = (follower.clone(), stop.latch().watch());
            vec![Box::pin(async move {
                select(pin!(stopped), pin!(follower.run(&cache))).await;
            })]
        })),
        ..TierParts::default()
    }
}

/// The cache owns it, so the task ends with the cache even if the feed never answers.
#[derive(Default)]
struct StopOnDrop(Arc<Latch<()>>);

impl StopOnDrop {
    fn latch(&self) -> Arc<Latch<()>> {
        self.0.clone()
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.set(());
    }
}

/// Whether every change since the entries were loaded has been applied or is still to come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    NotBegun,
    Whole,
    /// A batch was being fetched or applied. If that did not end, it may be lost.
    Interrupted,
}

/// What outlasts a runtime.
struct Place<C> {
    cursor: C,
    trust: Trust,
}

struct Follower<K, F: Feed> {
    name: String,
    parse: Parse<K>,
    progress: Arc<Progress<F>>,
    /// Held by the running task, so that one on a new runtime takes over only from one that is gone.
    place: Mutex<Place<F::Cursor>>,
}

impl<K: CacheKey, F: Feed> Follower<K, F> {
    async fn run<V: CacheValue>(&self, cache: &Weak<LoadContext<K, V>>) {
        let place = &mut *self.place.lock().await;
        loop {
            let (trust, asked) = (place.trust, Instant::now());
            if trust == Trust::Whole {
                place.trust = Trust::Interrupted;
            }
            match catch_panic(self.progress.feed.next(&mut place.cursor)).await {
                Some(Ok(batch)) => {
                    let is_empty = batch.keys.is_empty() && batch.tags.is_empty();
                    self.apply(cache, batch, trust).await;
                    place.trust = Trust::Whole;
                    match is_empty && asked.elapsed() < PAUSE_IF_EMPTY {
                        true => sleep(PAUSE_IF_EMPTY).await,
                        false => yield_now().await,
                    }
                }
                Some(Err(error)) => {
                    place.trust = trust;
                    self.fail(error).await;
                }
                None => {
                    self.fail(FeedError::new(FeedFault::Other, "the feed panicked"))
                        .await
                }
            }
        }
    }

    async fn apply<V: CacheValue>(
        &self,
        cache: &Weak<LoadContext<K, V>>,
        mut batch: Batch,
        trust: Trust,
    ) {
        if trust == Trust::Interrupted {
            batch
                .gap
                .get_or_insert_with(|| "the feed was interrupted".to_owned());
        }
        let unparsed = self.invalidate(cache, &mut batch).await;
        if batch.clears {
            apply(cache, Change::All);
        } else if batch.gap.is_some() || trust == Trust::NotBegun {
            gap::limit_trust(cache).await;
        }
        if let Some((moment, cache)) = batch.complete_to.zip(cache.upgrade()) {
            mark_synced(&cache, moment);
        }
        let (name, mut has_recovered) = (&self.name, false);
        self.progress.heard.send_modify(|heard| {
            heard.up_to = batch.complete_to.or(heard.up_to);
            has_recovered = heard.error.take().is_some();
            let counts: &mut FeedStats = &mut heard.counts;
            counts.invalidations += (batch.keys.len() + batch.tags.len()) as u64 - unparsed;
            counts.clears += u64::from(batch.clears);
            counts.unparsed += unparsed;
            counts.gaps += u64::from(batch.gap.is_some());
        });
        quietly(|| {
            if has_recovered {
                log::info!("cache {name:?}: its feed is back");
            }
            if let Some(why) = batch.gap {
                log::warn!(
                    "cache {name:?}: {why}, so changes may have been missed; \
                     the entries here will be loaded again within feed_grace"
                );
            }
        });
    }

    /// Applies the keys and tags, and returns how many keys could not be parsed. Any failure makes
    /// the batch clear the cache.
    async fn invalidate<V: CacheValue>(
        &self,
        cache: &Weak<LoadContext<K, V>>,
        batch: &mut Batch,
    ) -> u64 {
        let mut unparsed = 0;
        for (count, text) in (1..).zip(&batch.keys) {
            let applied = contain(|| (self.parse)(text).map(|key| apply(cache, Change::Key(&key))));
            batch.clears |= !matches!(applied, Ok(Some(true)));
            if !matches!(applied, Ok(Some(_))) {
                unparsed += 1;
                self.log_unparsed(text, unparsed);
            }
            if count % KEYS_AT_ONCE == 0 {
                yield_now().await;
            }
        }
        for tag in &batch.tags {
            batch.clears |= !apply(cache, Change::Tag(tag));
            yield_now().await;
        }
        unparsed
    }

    /// Logs the first, second, fourth and so on, as a wrong column makes every key fail.
    fn log_unparsed(&self, text: &str, in_batch: u64) {
        let count = self.progress.heard.borrow().counts.unparsed + in_batch;
        if count.is_power_of_two() {
            let (name, start) = (
                &self.name,
                String::from_iter(text.chars().take(LOGGED_CHARS)),
            );
            quietly(|| {
                log::warn!(
                    "cache {name:?}: the feed's {start:?} is not a key, so the cache is cleared ({count} so far)"
                );
            });
        }
    }

    async fn fail(&self, error: FeedError) {
        let mut is_news = false;
        self.progress.heard.send_modify(|heard| {
            heard.counts.errors += 1;
            is_news = heard
                .error
                .replace(error.clone())
                .is_none_or(|last| last.fault() != error.fault());
        });
        if is_news {
            let name = &self.name;
            quietly(|| {
                log::warn!(
                    "cache {name:?}: its feed is down, so entries last for feed_grace: {error}"
                )
            });
        }
        sleep(PAUSE_AFTER_ERROR).await;
    }
}

/// Returns `false` if users' code panicked, so that the change may not have taken effect.
fn apply<K: CacheKey, V: CacheValue>(
    cache: &Weak<LoadContext<K, V>>,
    change: Change<'_, K>,
) -> bool {
    (cache.upgrade()).is_none_or(|cache| contain(|| cache.core().apply_remote(change)).is_ok())
}

fn mark_synced<K: CacheKey, V: CacheValue>(cache: &LoadContext<K, V>, moment: Moment) {
    // In this order, so that a delay between the two can only make it earlier.
    let now = cache.core().clock().now();
    let age = Nanos::from(moment.instant.elapsed());
    cache
        .core()
        .coherence()
        .mark_synced(Tick(now.0.saturating_sub(age.0)));
}

async fn catch_panic<T>(future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    std::future::poll_fn(|cx| match contain(|| future.as_mut().poll(cx)) {
        Ok(poll) => poll.map(Some),
        Err(_) => std::task::Poll::Ready(None),
    })
    .await
}
