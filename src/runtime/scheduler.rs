//! The task that runs an async cache's maintenance.
//!
//! It holds the cache only while it works, works in slices, and sleeps until the schedule's earliest
//! alarm, or until it is woken because that has come forward. `Notify` keeps a wake-up that comes
//! while it works. It starts when there is first work for it. If its runtime stops, writers do the
//! work, and the next call starts it on another.

use std::pin::pin;
use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::{BoxFuture, select};
use tokio::runtime::Handle;

use super::handle::{Runtime, Runtimes, is_in_task_with_timers, yield_now};
use crate::clock::Clock;
use crate::error::ErrorKind;
use crate::store::WakeTask;
use crate::sync::{AtomicBool, Notify, Ordering};
use crate::types::Tick;

/// A cache, as its task sees it.
pub(crate) trait Maintained: Send + Sync {
    /// Does a slice of what is due, and returns when more is.
    fn run_due_jobs(&self) -> Tick;
    /// Other tasks that belong on whichever runtime this one starts on.
    fn other_tasks(self: Arc<Self>) -> Vec<BoxFuture<'static, ()>>;
}

pub(crate) struct Scheduler {
    /// The task should be running, and no runtime could be found for it. Every async call reads this.
    needs_start: AtomicBool,
    is_running: AtomicBool,
    is_stopped: AtomicBool,
    this: Weak<Self>,
    /// Set once the cache, which holds this, exists.
    cache: OnceLock<Weak<dyn Maintained>>,
    clock: Clock,
    runtimes: Runtimes,
    woken: Notify,
}

impl Scheduler {
    pub(crate) fn new(runtime: Option<Handle>, clock: Clock) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            needs_start: AtomicBool::new(false),
            is_running: AtomicBool::new(false),
            is_stopped: AtomicBool::new(false),
            this: this.clone(),
            cache: OnceLock::new(),
            clock,
            runtimes: Runtimes::new(runtime),
            woken: Notify::new(),
        })
    }

    /// With `has_work`, the task starts at the cache's first async call.
    pub(crate) fn attach(&self, cache: Weak<dyn Maintained>, has_work: bool) {
        self.cache.get_or_init(|| cache);
        self.needs_start.store(has_work, Ordering::Relaxed);
    }

    /// Starts the task if it was wanted when no runtime could run it.
    #[inline]
    pub(crate) fn start_if_needed(&self) {
        if self.needs_start.load(Ordering::Relaxed) {
            self.start();
        }
    }

    /// The cache is gone.
    pub(crate) fn stop(&self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        self.woken.notify_one();
    }

    /// The runtime for a load that starts now.
    #[inline]
    pub(crate) fn runtime(&self) -> Result<Runtime, ErrorKind> {
        let runtime = self.runtimes.find()?;
        if runtime.is_current() || self.is_running() {
            return Ok(runtime);
        }
        // Starting the task on a remembered runtime shows whether that is still there.
        self.start();
        self.runtimes.find()
    }

    #[inline]
    pub(crate) fn is_on_runtime(&self) -> bool {
        !self.runtimes.is_chosen() && is_in_task_with_timers()
    }

    #[cold]
    fn start(&self) {
        let runtime = self.runtimes.find();
        self.needs_start.store(runtime.is_err(), Ordering::Relaxed);
        let (Ok(runtime), Some(this)) = (runtime, self.this.upgrade()) else {
            return;
        };
        if self.is_stopped.load(Ordering::SeqCst) || self.is_running.swap(true, Ordering::SeqCst) {
            return self.woken.notify_one();
        }
        self.runtimes.remember(Some(&runtime));
        let running = Running(this);
        runtime.spawn(async move {
            running.0.run().await;
            drop(running);
        });
        let others = self.cache().map(Maintained::other_tasks);
        (others.into_iter().flatten()).for_each(|task| runtime.spawn(task));
    }

    fn cache(&self) -> Option<Arc<dyn Maintained>> {
        self.cache.get()?.upgrade()
    }

    async fn run(&self) {
        while !self.is_stopped.load(Ordering::SeqCst)
            && let Some(next) = self.cache().map(|cache| cache.run_due_jobs())
        {
            if next <= self.clock.now() {
                yield_now().await;
            } else {
                select(
                    pin!(self.woken.notified()),
                    pin!(self.clock.sleep_until(next)),
                )
                .await;
            }
        }
    }
}

impl WakeTask for Scheduler {
    fn wake(&self) {
        if self.is_running() {
            self.woken.notify_one()
        } else {
            self.start()
        }
    }

    #[inline]
    fn is_running(&self) -> bool {
        self.is_running.load(Ordering::SeqCst)
    }
}

/// Dropped when the task ends, or its runtime stops.
struct Running(Arc<Scheduler>);

impl Drop for Running {
    fn drop(&mut self) {
        let scheduler = &self.0;
        scheduler.runtimes.remember(None);
        scheduler.is_running.store(false, Ordering::SeqCst);
        // With a chosen runtime there is no other to move to.
        (scheduler.needs_start).store(!scheduler.runtimes.is_chosen(), Ordering::Relaxed);
    }
}
