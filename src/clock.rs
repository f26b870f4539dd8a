//! Where a cache gets the time, and how its tasks wait for a time to come.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::Instant;

use crate::sync::{AtomicU64, Notify, Ordering, block_on, block_on_for};
use crate::types::{Nanos, Tick};

/// How far before its creation a clock's origin lies. A paused runtime's time can be behind the
/// time at which the cache was built, and must still move forward from there. A restored entry
/// was also written before the clock began.
const HEAD_START: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// The source of time for expiry, refresh and timeouts.
///
/// The default reads tokio's clock, so it follows `tokio::time::pause` inside that runtime and is
/// the system's monotonic clock everywhere else. Clones share one time.
///
/// ```
/// use cortado::{Cache, Clock};
/// use std::time::Duration;
///
/// let clock = Clock::manual();
/// let cache = Cache::builder()
///     .max_capacity(10)
///     .expire_after_write(Duration::from_secs(60))
///     .clock(clock.clone())
///     .build()?;
/// cache.insert("token", 1);
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get_if_present("token"), None);
/// # Ok::<(), cortado::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Clock(Source);

#[derive(Clone)]
enum Source {
    Tokio {
        origin: Instant,
    },
    Manual(Arc<Manual>),
    #[cfg(feature = "quanta")]
    Cycles {
        counter: quanta::Clock,
        origin: u64,
    },
    #[cfg(any(test, not(feature = "quanta")))]
    System {
        origin: std::time::Instant,
    },
}

#[derive(Default)]
struct Manual {
    now: AtomicU64,
    advanced: Notify,
}

impl Default for Clock {
    fn default() -> Self {
        let now = Instant::now();
        Self(Source::Tokio {
            origin: now.checked_sub(HEAD_START).unwrap_or(now),
        })
    }
}

impl Clock {
    /// A clock for tests, which moves only through [`advance`](Self::advance).
    pub fn manual() -> Self {
        let clock = Self(Source::Manual(Arc::default()));
        clock.advance(HEAD_START);
        clock
    }

    /// The cheapest clock to read, which does not follow `tokio::time::pause`.
    ///
    /// Reading the time is most of the cost of a hit in a cache with expiry. With the `quanta`
    /// feature this clock reads the processor's cycle counter, and the first one in a process
    /// takes up to 200 ms to calibrate. Without it, it reads the system's monotonic clock.
    pub fn fast() -> Self {
        #[cfg(feature = "quanta")]
        {
            let counter = quanta::Clock::new();
            Self(Source::Cycles {
                origin: counter.raw(),
                counter,
            })
        }
        #[cfg(not(feature = "quanta"))]
        Self(Source::System {
            origin: std::time::Instant::now(),
        })
    }

    /// Moves a manual clock forward, and wakes the maintenance and timeouts that wait on it.
    ///
    /// It does nothing to the other clocks.
    pub fn advance(&self, by: Duration) {
        if let Source::Manual(manual) = &self.0 {
            let later = |now| Some((Tick(now) + by.into()).min(Tick::LAST).0);
            let _ = manual
                .now
                .fetch_update(Ordering::SeqCst, Ordering::SeqCst, later);
            manual.advanced.notify_waiters();
        }
    }

    pub(crate) fn is_manual(&self) -> bool {
        matches!(self.0, Source::Manual(_))
    }

    #[inline]
    pub(crate) fn now(&self) -> Tick {
        let elapsed = match &self.0 {
            Source::Tokio { origin } => Instant::now().saturating_duration_since(*origin).into(),
            Source::Manual(manual) => Nanos(manual.now.load(Ordering::SeqCst)),
            #[cfg(feature = "quanta")]
            Source::Cycles { counter, origin } => {
                let nanos = counter.delta_as_nanos(*origin, counter.raw());
                Nanos(nanos.saturating_add(Nanos::from(HEAD_START).0))
            }
            #[cfg(any(test, not(feature = "quanta")))]
            Source::System { origin } => origin.elapsed().saturating_add(HEAD_START).into(),
        };
        Tick(elapsed.0).min(Tick::LAST)
    }

    /// Parks this thread until a future that needs no runtime is ready, or until `deadline`.
    pub(crate) fn block_until<F: Future>(&self, deadline: Tick, future: F) -> Option<F::Output> {
        if !self.is_manual() {
            return block_on_for(deadline.remaining(self.now()), future);
        }
        match block_on(select(pin!(future), pin!(self.sleep_until(deadline)))) {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }

    /// Waits for `deadline`. Unless the clock is manual, this needs a runtime with timers.
    pub(crate) async fn sleep_until(&self, deadline: Tick) {
        if let Source::Manual(manual) = &self.0 {
            loop {
                let advanced = manual.advanced.notified();
                if self.now() >= deadline {
                    return;
                }
                advanced.await;
            }
        }
        match deadline.remaining(self.now()) {
            Some(Duration::ZERO) => {}
            Some(left) => tokio::time::sleep(left).await,
            None => std::future::pending().await,
        }
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Source::Tokio { .. } => "Clock::default()",
            Source::Manual(_) => "Clock::manual()",
            _ => "Clock::fast()",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every other test has `quanta` on.
    #[test]
    fn the_fast_clock_without_quanta_has_its_head_start_and_moves() {
        let origin = std::time::Instant::now();
        let clock = Clock(Source::System { origin });
        let first = clock.now();
        assert!(first >= Tick::ZERO + HEAD_START.into());
        assert!((0..1_000_000).any(|_| clock.now() > first));
    }
}
