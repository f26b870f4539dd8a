//! Feeds an async listener from a bounded queue, one notice at a time and in order.
//!
//! Removals cannot wait for it, since they happen in synchronous calls. So past the bound, notices
//! are dropped. A task runs only while the queue holds something.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::select;

use super::call::Call;
use super::janitor::Task;
use super::runtime::yield_now;
use crate::engine::LoadId;
use crate::engine::{CacheKey, CacheValue, Receipt};
use crate::latch::{Latch, Watch};
use crate::panics::discard;
use crate::sync::Mutex;
use crate::values::RemovalCause;

/// Room for a large burst, such as a cleared cache, in a few megabytes.
const QUEUE_BOUND: usize = 65_536;
/// A listener that never waits still lets other tasks run this often.
const NOTICES_PER_TURN: u32 = 1_024;

pub(crate) type AsyncListener<K, V> =
    Box<dyn Fn(K, V, RemovalCause) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send + Sync>;

enum Item<K, V> {
    Notice(K, V, RemovalCause),
    /// Set once all before it are delivered.
    Marker(Arc<Latch<()>>),
}

struct Queue<K, V> {
    items: VecDeque<Item<K, V>>,
    running: bool,
    /// A drop has been logged since the queue was last empty.
    warned: bool,
}

pub(crate) struct Notifier<K, V> {
    listener: AsyncListener<K, V>,
    queue: Mutex<Queue<K, V>>,
    task: Arc<Task>,
    cache: Option<String>,
    /// Set when the cache has gone, to end the task and so drop the queue.
    pub(super) dismissed: Arc<Latch<()>>,
}

impl<K: CacheKey, V: CacheValue> Notifier<K, V> {
    pub(crate) fn new(
        listener: AsyncListener<K, V>,
        task: Arc<Task>,
        cache: Option<String>,
    ) -> Arc<Self> {
        let queue = Mutex::new(Queue {
            items: VecDeque::new(),
            running: false,
            warned: false,
        });
        Arc::new(Self {
            listener,
            queue,
            task,
            cache,
            dismissed: Arc::default(),
        })
    }

    pub(crate) fn send(self: &Arc<Self>, key: K, value: V, cause: RemovalCause) -> Receipt {
        let mut queue = self.queue.lock();
        let (mut receipt, mut warn) = (Receipt::Taken, false);
        if queue.items.len() < QUEUE_BOUND {
            queue.items.push_back(Item::Notice(key, value, cause));
            drop(queue);
        } else {
            (receipt, warn) = (
                Receipt::Dropped,
                !std::mem::replace(&mut queue.warned, true),
            );
            drop(queue);
            discard(key);
            discard(value);
        }
        if warn {
            let cache = self.cache.as_deref().unwrap_or_default();
            log::warn!(
                "cache {cache:?}: dropping removal notices, as the async listener is {QUEUE_BOUND} behind"
            );
        }
        self.start();
        receipt
    }

    /// A watch on the notices queued so far, unless there are none or no runtime to send them on.
    pub(super) fn watch(self: &Arc<Self>) -> Option<Watch<()>> {
        self.start();
        let mut queue = self.queue.lock();
        queue.running.then(|| {
            let marker = Arc::<Latch<()>>::default();
            queue.items.push_back(Item::Marker(marker.clone()));
            marker.watch()
        })
    }

    fn start(self: &Arc<Self>) {
        let is_wanted = |queue: &Queue<K, V>| !queue.running && !queue.items.is_empty();
        if !is_wanted(&self.queue.lock()) {
            return;
        }
        let Ok(runtime) = self.task.runtime() else {
            return;
        };
        if !std::mem::replace(&mut self.queue.lock().running, true) {
            let deliveries = Box::pin(Courier(Some(self.clone())).run());
            runtime.spawn(select(self.dismissed.clone().watch(), deliveries).map(drop));
        }
    }

    fn next(&self) -> Option<Item<K, V>> {
        let mut queue = self.queue.lock();
        let item = queue.items.pop_front();
        if item.is_none() {
            *queue = Queue {
                items: VecDeque::new(),
                running: false,
                warned: false,
            };
        }
        item
    }
}

impl<K, V> Drop for Notifier<K, V> {
    fn drop(&mut self) {
        self.queue.get_mut().items.drain(..).for_each(discard);
    }
}

/// The task's hold on the queue, until it has emptied it.
struct Courier<K, V>(Option<Arc<Notifier<K, V>>>);

impl<K: CacheKey, V: CacheValue> Courier<K, V> {
    async fn run(mut self) {
        let mut sent = 0_u32;
        while let Some(notifier) = &self.0
            && let Some(item) = notifier.next()
        {
            match item {
                Item::Marker(marker) => marker.set(()),
                Item::Notice(key, value, cause) => {
                    if let Ok(mut call) = Call::untraced(LoadId::fresh(), || {
                        (notifier.listener)(key, value, cause).map(Ok)
                    }) {
                        // A listener's panic has nobody to go to.
                        let _ = std::future::poll_fn(|cx| call.poll(cx)).await;
                    }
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

impl<K, V> Drop for Courier<K, V> {
    /// The runtime has stopped. The notices wait for the next one, but nobody waits for them.
    fn drop(&mut self) {
        let Some(notifier) = &self.0 else { return };
        let mut markers = Vec::new();
        let mut queue = notifier.queue.lock();
        queue.running = false;
        queue.items.retain(|item| {
            if let Item::Marker(marker) = item {
                markers.push(marker.clone());
            }
            matches!(item, Item::Notice(..))
        });
        drop(queue);
        markers.iter().for_each(|marker| marker.set(()));
    }
}
