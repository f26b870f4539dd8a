//! When each job of maintenance is next due, and whether a task is there to run it.
//!
//! Each job has an *alarm*, a time that anyone may bring forward, and one more alarm holds the
//! earliest of them all. An async cache's task sleeps until that one, and is woken when it comes
//! forward. With no task, each write looks at it.
//!
//! No work is lost, because of the order on each side. Whoever makes work first makes it visible,
//! and then brings the job's alarm forward, and then the earliest. Whoever runs jobs first clears
//! the earliest alarm, and then a job's, and only then looks for its work. So either the runner sees
//! the work, or its maker sees a cleared alarm and sets it again.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::policy::Precision;
use crate::sync::{AtomicU64, Ordering};
use crate::types::{Nanos, Tick};

/// A task lets timers gather for this long, since a wake-up costs a system call. It keeps a removal
/// within about a second.
const TASK_DELAY: Nanos = Nanos::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Job {
    /// Drop what `invalidate_all` left, or another instance's invalidation of a large tag.
    Reclaim,
    Expire,
    Sweep,
    PurgeBackoffs,
    /// Compact the tables that could not be when they became sparse.
    Compact,
    PublishMetrics,
}

impl Job {
    pub(crate) const ALL: [Self; 6] = [
        Self::Reclaim,
        Self::Expire,
        Self::Sweep,
        Self::PurgeBackoffs,
        Self::Compact,
        Self::PublishMetrics,
    ];
}

/// An async cache's maintenance task.
pub(crate) trait WakeTask: Send + Sync {
    /// Has it look at the schedule again, and starts it if need be.
    fn wake(&self);
    fn is_running(&self) -> bool;
}

struct Alarm(AtomicU64);

impl Alarm {
    #[inline]
    fn get(&self) -> Tick {
        Tick(self.0.load(Ordering::SeqCst))
    }

    /// Returns whether it moved. Every write reads an alarm, so it is written only if it must be.
    #[inline]
    fn bring_forward(&self, to: Tick) -> bool {
        to < self.get() && to.0 < self.0.fetch_min(to.0, Ordering::SeqCst)
    }

    fn clear(&self) -> Tick {
        Tick(self.0.swap(Tick::NEVER.0, Ordering::SeqCst))
    }
}

struct Alarms {
    earliest: Alarm,
    jobs: [Alarm; Job::ALL.len()],
}

pub(crate) struct Schedule {
    alarms: CachePadded<Alarms>,
    task: Option<Arc<dyn WakeTask>>,
    precision: Precision,
    timer_delay: Nanos,
}

impl Schedule {
    pub(crate) fn new(task: Option<Arc<dyn WakeTask>>, precision: Precision) -> Self {
        let never = || Alarm(AtomicU64::new(Tick::NEVER.0));
        let is_delayed = task.is_some() && precision == Precision::Coarse;
        Self {
            alarms: CachePadded::new(Alarms {
                earliest: never(),
                jobs: Job::ALL.map(|_| never()),
            }),
            task,
            precision,
            timer_delay: if is_delayed { TASK_DELAY } else { Nanos(0) },
        }
    }

    /// How closely timers follow the clock, unless a caller asks for all that is due.
    #[inline]
    pub(crate) fn precision(&self) -> Precision {
        self.precision
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Tick {
        self.alarms.earliest.get()
    }

    #[inline]
    pub(crate) fn has_running_task(&self) -> bool {
        self.task.as_ref().is_some_and(|task| task.is_running())
    }

    /// It may start the task, so no lock may be held.
    pub(crate) fn wake_task(&self) {
        if let Some(task) = &self.task {
            task.wake();
        }
    }

    /// Asks for a job to run by `time`. Returns whether the task must be woken.
    #[inline]
    #[must_use]
    pub(crate) fn request(&self, job: Job, time: Tick) -> bool {
        let time = self.delayed(job, time);
        self.alarms.jobs[job as usize].bring_forward(time)
            && self.alarms.earliest.bring_forward(time)
    }

    /// Calls `run` for each job that is due. It returns when that job is next due.
    pub(crate) fn run_due(&self, now: Tick, mut run: impl FnMut(Job) -> Tick) {
        self.alarms.earliest.clear();
        for (job, alarm) in Job::ALL.into_iter().zip(&self.alarms.jobs) {
            if alarm.get() <= now && alarm.clear() != Tick::NEVER {
                let next = run(job);
                alarm.bring_forward(if next <= now {
                    next
                } else {
                    self.delayed(job, next)
                });
            }
        }
        let earliest = self.alarms.jobs.iter().map(Alarm::get).min();
        self.alarms
            .earliest
            .bring_forward(earliest.unwrap_or(Tick::NEVER));
    }

    #[inline]
    fn delayed(&self, job: Job, time: Tick) -> Tick {
        if job == Job::Expire {
            time + self.timer_delay
        } else {
            time
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_comes_while_its_job_runs_is_not_lost() {
        let schedule = Schedule::new(None, Precision::Exact);
        assert!(schedule.request(Job::Expire, Tick(5)));
        assert!(!schedule.request(Job::Expire, Tick(9)));
        schedule.run_due(Tick(5), |_| {
            assert!(schedule.request(Job::Expire, Tick(7)));
            Tick::NEVER
        });
        assert_eq!(schedule.earliest(), Tick(7));
    }
}
