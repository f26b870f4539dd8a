//! The task that does an async cache's upkeep.
//!
//! It holds the cache only while it works, works in bounded shifts, and sleeps until a writer
//! summons it or a deadline is near. If its runtime stops, the next call starts it on another.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Poll;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

use super::runtime::{Runtime, Runtimes, sleep, yield_now};
use crate::clock::Clock;
use crate::engine::{Chores, Janitor, Shift};
use crate::error::ErrorKind;
use crate::policy::Precision;
use crate::sync::{AtomicBool, Notify, Ordering};
use crate::time::{Span, Tick};

/// The least time between wake-ups for expiry, which keeps a removal within a second.
const PACE: Span = Span::from_millis(800);
/// After this many shifts the cache counts as busy. Waking a task costs a system call, so the
/// task then looks in at intervals instead, and writers do most of the work in batches.
const SHIFTS_WHEN_BUSY: u32 = 16;
/// That interval: short beside any lifetime, long beside a write.
const LINGER: Span = Span::from_millis(4);

/// The cache that a task looks after.
struct Charge {
    chores: Weak<dyn Chores>,
    clock: Clock,
}

pub(crate) struct Task {
    this: Weak<Self>,
    /// Set once the engine, which holds this task, exists.
    charge: OnceLock<Charge>,
    runtimes: Runtimes,
    running: AtomicBool,
    summons: Notify,
}

impl Task {
    pub(crate) fn new(runtime: Option<Handle>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            charge: OnceLock::new(),
            runtimes: Runtimes::new(runtime),
            running: AtomicBool::new(false),
            summons: Notify::new(),
        })
    }

    pub(crate) fn assign(&self, chores: Weak<dyn Chores>, clock: Clock) {
        self.charge.get_or_init(|| Charge { chores, clock });
    }

    fn chores(&self) -> Option<Arc<dyn Chores>> {
        self.charge.get()?.chores.upgrade()
    }

    /// The runtime for a load that starts now.
    #[inline]
    pub(super) fn runtime(&self) -> Result<Runtime, ErrorKind> {
        let runtime = self.runtimes.find()?;
        if runtime.is_current() || self.running.load(Ordering::SeqCst) {
            return Ok(runtime);
        }
        // Starting the task on a remembered runtime shows whether that is still there.
        self.summon();
        self.runtimes.find()
    }

    #[cold]
    fn start(&self) -> bool {
        let (Ok(runtime), Some(this)) = (self.runtimes.find(), self.this.upgrade()) else {
            self.chores().inspect(|chores| chores.miss_janitor());
            return false;
        };
        if self.running.swap(true, Ordering::SeqCst) {
            self.summons.notify_one();
        } else {
            self.runtimes.remember(Some(&runtime));
            let post = Post(this);
            runtime.spawn(async move {
                post.0.run().await;
                drop(post)
            });
            let companions = self.chores().map(Chores::companions);
            (companions.into_iter().flatten()).for_each(|task| runtime.spawn(task));
        }
        true
    }

    /// Returns when the cache has gone.
    async fn run(&self) -> Option<()> {
        let Charge { chores, clock } = self.charge.get()?;
        // A manual clock is a test's, which expects all that is due to happen at each advance.
        let paced = !clock.is_manual();
        let precision = if paced {
            Precision::Coarse
        } else {
            Precision::Exact
        };
        let (mut shifts, mut next_pace) = (0, Tick::ZERO);
        loop {
            let began = clock.now();
            let shift = chores.upgrade()?.shift(precision);
            let Shift::Done {
                taken,
                next_deadline,
            } = shift
            else {
                yield_now().await;
                continue;
            };
            shifts = SHIFTS_WHEN_BUSY.min(shifts + 1);
            let busy = paced && shifts == SHIFTS_WHEN_BUSY;
            if busy {
                self.wait(clock, began + LINGER).await;
            }
            if !chores.upgrade()?.rest(taken) {
                yield_now().await;
                continue;
            }
            if busy {
                shifts = 0;
            }
            let alarm = match next_deadline {
                deadline if paced || deadline == Tick::NEVER => deadline.max(next_pace),
                _ => began + Span(1),
            };
            if self.wait(clock, alarm).await == Woken::ByAlarm {
                next_pace = clock.now() + PACE;
            }
        }
    }

    async fn wait(&self, clock: &Clock, alarm: Tick) -> Woken {
        let mut summoned = pin!(self.summons.notified());
        let mut alarm = pin!(clock.sleep_until(alarm));
        poll_fn(|cx| match summoned.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Woken::BySummons),
            Poll::Pending => alarm.as_mut().poll(cx).map(|()| Woken::ByAlarm),
        })
        .await
    }
}

#[derive(PartialEq, Eq)]
enum Woken {
    BySummons,
    ByAlarm,
}

impl Janitor for Task {
    fn summon(&self) -> bool {
        if self.running.load(Ordering::SeqCst) {
            self.summons.notify_one();
            return true;
        }
        self.start()
    }

    fn drop_after(&self, delay: Duration, then: Box<dyn Send>) {
        if let Ok(runtime) = self.runtime() {
            runtime.spawn(async move {
                sleep(delay).await;
                drop(then);
            });
        }
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        if let Ok(runtime) = self.runtime() {
            runtime.spawn(task);
        }
    }

    fn dismiss(&self) {
        self.summons.notify_one();
    }
}

/// The task's hold on its job, which a runtime that stops gives up by dropping it.
struct Post(Arc<Task>);

impl Drop for Post {
    fn drop(&mut self) {
        let task = &self.0;
        task.runtimes.remember(None);
        task.running.store(false, Ordering::SeqCst);
        // A writer may have counted on this task just now.
        if let Some(chores) = task.chores() {
            // With a chosen runtime there is no other to move to.
            if !task.runtimes.is_chosen() {
                chores.miss_janitor();
            }
            chores.hand_over();
        }
    }
}
