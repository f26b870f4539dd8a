//! Feeds an async listener from a bounded queue, one notice at a time and in order.
//!
//! Removals cannot wait for it, since they happen in synchronous calls. So past the bound, notices
//! are dropped. A task runs only while the queue holds something. It finds the queue empty and says
//! that it has stopped under one lock, so a notice either is seen by it or starts another.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select};

use super::handle::yield_now;
use super::scheduler::Scheduler;
use crate::latch::{Latch, Watch};
use crate::panics::{Contained, contain};
use crate::store::Receipt;
use crate::sync::Mutex;
use crate::types::{CacheKey, CacheValue};
use crate::values::RemovalCause;

/// Room for a large burst, such as a cleared cache, in a few megabytes.
const QUEUE_BOUND: usize = 65_536;
/// A listener that never waits still lets other tasks run this often.
const NOTICES_PER_TURN: u32 = 1_024;

pub(crate) type ListenerFn<K, V> =
    Box<dyn Fn(K, V, RemovalCause) -> BoxFuture<'static, ()> + Send + Sync>;

enum NoticeOrMarker<K, V> {
    Notice(Contained<K>, Contained<V>, RemovalCause),
    /// Set once all before it are delivered.
    Marker(Arc<Latch<()>>),
}

struct NoticeQueue<K, V> {
    items: VecDeque<NoticeOrMarker<K, V>>,
    has_task: bool,
    /// A drop has been logged since the queue was last empty.
    has_warned: bool,
}

impl<K, V> Default for NoticeQueue<K, V> {
    fn default() -> Self {
        Self {
            items: VecDeque::new(),
            has_task: false,
            has_warned: false,
        }
    }
}

pub(crate) struct AsyncListener<K, V> {
    listener: ListenerFn<K, V>,
    queue: Mutex<NoticeQueue<K, V>>,
    scheduler: Arc<Scheduler>,
    cache: Option<String>,
    /// Set when the cache has gone, to end the task and so drop the queue.
    stopped: Arc<Latch<()>>,
}

impl<K: CacheKey, V: CacheValue> AsyncListener<K, V> {
    pub(crate) fn new(
        listener: ListenerFn<K, V>,
        scheduler: Arc<Scheduler>,
        cache: Option<String>,
    ) -> Arc<Self> {
        Arc::new(Self {
            listener,
            queue: Mutex::default(),
            scheduler,
            cache,
            stopped: Arc::default(),
        })
    }

    pub(crate) fn send(self: &Arc<Self>, key: K, value: V, cause: RemovalCause) -> Receipt {
        let notice = NoticeOrMarker::Notice(Contained::new(key), Contained::new(value), cause);
        let mut queue = self.queue.lock();
        let has_room = queue.items.len() < QUEUE_BOUND;
        let must_warn = !has_room && !std::mem::replace(&mut queue.has_warned, true);
        if has_room {
            queue.items.push_back(notice);
        }
        drop(queue);
        if must_warn {
            let cache = self.cache.as_deref().unwrap_or_default();
            log::warn!(
                "cache {cache:?}: dropping removal notices, as the async listener is {QUEUE_BOUND} behind"
            );
        }
        self.start();
        if has_room {
            Receipt::Taken
        } else {
            Receipt::Dropped
        }
    }

    /// A watch on the notices queued so far, unless there are none or no runtime to send them on.
    pub(crate) fn watch(self: &Arc<Self>) -> Option<Watch<()>> {
        self.start();
        let mut queue = self.queue.lock();
        queue.has_task.then(|| {
            let marker = Arc::<Latch<()>>::default();
            queue
                .items
                .push_back(NoticeOrMarker::Marker(marker.clone()));
            marker.watch()
        })
    }

    pub(crate) fn stop(&self) {
        self.stopped.set(());
    }

    fn start(self: &Arc<Self>) {
        let needs_task = |queue: &NoticeQueue<K, V>| !queue.has_task && !queue.items.is_empty();
        if needs_task(&self.queue.lock())
            && let Ok(runtime) = self.scheduler.runtime()
            && !std::mem::replace(&mut self.queue.lock().has_task, true)
        {
            let deliveries = Box::pin(Delivering(Some(self.clone())).run());
            runtime.spawn(select(self.stopped.clone().watch(), deliveries).map(drop));
        }
    }

    fn next(&self) -> Option<NoticeOrMarker<K, V>> {
        let mut queue = self.queue.lock();
        let item = queue.items.pop_front();
        if item.is_none() {
            *queue = NoticeQueue::default();
        }
        item
    }

    /// A listener's panic has nobody to go to.
    async fn call(&self, key: K, value: V, cause: RemovalCause) {
        if let Ok(call) = contain(|| (self.listener)(key, value, cause)) {
            let mut call = Contained::new(call);
            poll_fn(|cx| contain(|| call.poll_unpin(cx)).unwrap_or(Poll::Ready(()))).await;
        }
    }
}

/// The task's hold on the queue, until it has emptied it.
struct Delivering<K, V>(Option<Arc<AsyncListener<K, V>>>);

impl<K: CacheKey, V: CacheValue> Delivering<K, V> {
    async fn run(mut self) {
        let mut sent = 0_u32;
        while let Some(listener) = &self.0
            && let Some(item) = listener.next()
        {
            match item {
                NoticeOrMarker::Marker(marker) => marker.set(()),
                NoticeOrMarker::Notice(key, value, cause) => {
                    listener
                        .call(key.into_inner(), value.into_inner(), cause)
                        .await
                }
            }
            sent = sent.wrapping_add(1);
            if sent.is_multiple_of(NOTICES_PER_TURN) {
                yield_now().await;
            }
        }
        self.0 = None;
    }
}

impl<K, V> Drop for Delivering<K, V> {
    /// The runtime has stopped. The notices wait for the next one, but nobody waits for them.
    fn drop(&mut self) {
        let Some(listener) = &self.0 else { return };
        let mut queue = listener.queue.lock();
        queue.has_task = false;
        let items = std::mem::take(&mut queue.items).into_iter();
        let (markers, notices) = items.partition(|item| matches!(item, NoticeOrMarker::Marker(_)));
        queue.items = notices;
        drop(queue);
        for item in markers {
            if let NoticeOrMarker::Marker(marker) = item {
                marker.set(());
            }
        }
    }
}
