//! Invalidations that follow a commit, whatever becomes of the caller.

use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use futures_util::future::{BoxFuture, join_all};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::cache::Cache;
use crate::coherence::IfDown;
use crate::key::Key;
use crate::load::{LoadContext, settle};
use crate::panics::{Panic, contain, discard, quietly};
use crate::types::{CacheKey, CacheValue};

/// The cached values that a transaction outdates, in any number of caches.
///
/// A handler that awaits its commit and then invalidates leaves the cache stale if it is dropped
/// between the two, as it is when a request's deadline fires. [`after`](Self::after) does both.
///
/// ```
/// use cortado::{AsyncCache, Invalidations};
/// # async fn commit() -> std::io::Result<()> { Ok(()) }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let users = AsyncCache::<u64, String>::builder().max_capacity(100).build()?;
/// let pages = AsyncCache::<u64, String>::builder()
///     .max_capacity(100)
///     .tags(|page| vec![format!("tenant:{}", page / 10)])
///     .build()?;
/// users.insert(1, "old".into());
/// pages.insert(70, "old".into());
///
/// Invalidations::default().key(&users, 1).tag(&pages, "tenant:7").after(commit()).await?;
/// assert!(users.is_empty() && pages.is_empty());
/// # Ok(()) }
/// ```
#[derive(Default)]
#[must_use = "nothing is invalidated until `after` is awaited"]
pub struct Invalidations {
    changes: Vec<Box<dyn FnOnce() + Send + Sync>>,
    /// Each cache once.
    caches: Vec<Arc<dyn Flush>>,
}

impl Invalidations {
    /// Adds an [`invalidate`](Cache::invalidate) of one key.
    pub fn key<K, V, S, M>(self, cache: &Cache<K, V, S>, key: impl Key<K, M>) -> Self
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        let key = key.into_key();
        self.with(cache, |cache| drop(cache.invalidate(key)))
    }

    /// Adds an [`invalidate_tag`](Cache::invalidate_tag).
    pub fn tag<K, V, S>(self, cache: &Cache<K, V, S>, tag: &str) -> Self
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        let tag = tag.to_owned();
        self.with(cache, move |cache| cache.invalidate_tag(&tag))
    }

    /// Adds an [`invalidate_all`](Cache::invalidate_all).
    pub fn all<K, V, S>(self, cache: &Cache<K, V, S>) -> Self
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        self.with(cache, Cache::invalidate_all)
    }

    fn with<K: CacheKey, V: CacheValue, S: Send + Sync + 'static>(
        mut self,
        cache: &Cache<K, V, S>,
        change: impl FnOnce(&Cache<K, V, S>) + Send + Sync + 'static,
    ) -> Self {
        let is_known = |known| std::ptr::addr_eq(Arc::as_ptr(known), Arc::as_ptr(&cache.context));
        if !self.caches.iter().any(is_known) {
            self.caches.push(cache.context.clone());
        }
        let cache = cache.clone();
        self.changes.push(Box::new(move || change(&cache)));
        self
    }

    /// Runs `commit` to its end, then invalidates, and returns what `commit` gave.
    ///
    /// Once this has been polled, both happen in a task of their own, even if the caller is dropped.
    /// It invalidates after a failure or a panic too, since the commit may have gone through. With a
    /// Redis tier it then waits for the [`flush`](crate::AsyncCache::flush), unless Redis is away.
    ///
    /// With no tokio runtime the caller runs the commit, and dropping the call invalidates at once.
    pub async fn after<F>(self, commit: F) -> F::Output
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        let (reply, replied) = oneshot::channel();
        let mut task = CommitTask {
            work: Some((
                Commit {
                    future: Box::pin(commit),
                    changes: Pending(self.changes),
                },
                reply,
            )),
        };
        match Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn(async move { task.run().await })),
            Err(_) => drop(task),
        }
        let output = match replied.await {
            Ok(Reply::Done(output)) => output,
            Ok(Reply::Unfinished(mut commit)) => commit.run().await,
            Err(_) => Err(Panic::with_message(
                "the commit's task ended with no reply".into(),
            )),
        };
        let output = output.unwrap_or_else(|panic| panic.resume());
        join_all(self.caches.iter().map(|cache| cache.flush())).await;
        output
    }
}

impl fmt::Debug for Invalidations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invalidations")
            .field("len", &self.changes.len())
            .finish()
    }
}

/// A cache of any type, whose invalidations other instances may need.
trait Flush: Send + Sync {
    fn flush(&self) -> BoxFuture<'_, ()>;
}

impl<K: CacheKey, V: CacheValue> Flush for LoadContext<K, V> {
    fn flush(&self) -> BoxFuture<'_, ()> {
        // The origin has the commit, and an invalidation that is not through yet stays queued.
        Box::pin(async { _ = settle::flush(self, IfDown::GiveUp).await })
    }
}

/// Invalidations that are made when this is dropped, if not before.
struct Pending(Vec<Box<dyn FnOnce() + Send + Sync>>);

impl Pending {
    fn apply(&mut self) {
        self.0.drain(..).for_each(quietly);
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.apply();
    }
}

struct Commit<F> {
    future: Pin<Box<F>>,
    changes: Pending,
}

impl<F: Future> Commit<F> {
    async fn run(&mut self) -> Result<F::Output, Panic> {
        let output = poll_fn(|task| match contain(|| self.future.as_mut().poll(task)) {
            Ok(polled) => polled.map(Ok),
            Err(panic) => Poll::Ready(Err(panic)),
        });
        let output = output.await;
        self.changes.apply();
        output
    }
}

enum Reply<F: Future> {
    Done(Result<F::Output, Panic>),
    /// There is no runtime, or it has stopped, so the caller must finish the commit.
    Unfinished(Commit<F>),
}

struct CommitTask<F: Future> {
    work: Option<(Commit<F>, oneshot::Sender<Reply<F>>)>,
}

impl<F: Future> CommitTask<F> {
    async fn run(&mut self) {
        let Some((commit, _)) = &mut self.work else {
            return;
        };
        let output = commit.run().await;
        if let Some((_, reply)) = self.work.take() {
            discard(reply.send(Reply::Done(output)));
        }
    }
}

impl<F: Future> Drop for CommitTask<F> {
    fn drop(&mut self) {
        if let Some((commit, reply)) = self.work.take() {
            discard(reply.send(Reply::Unfinished(commit)));
        }
    }
}
