//! One round: a new cache, callers racing on it, a quiet spell, and then the checks.

use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::sync::oneshot;

use crate::caller::Caller;
use crate::check::{Rule, Violation, check};
use crate::origin::{Origin, yield_times};
use crate::setup::{Expiry, LIFETIME, Setup, Subject};

/// With the runtime's own, more threads than a small machine has cores, so some are preempted.
const THREADS: u64 = 3;
/// Enough that loads are shared, queued and batched.
const TASKS: u64 = 8;
/// Long enough for callers to overlap. Rounds are short, since only their ends show a lost wake-up.
const CALLS_PER_THREAD: u64 = 6_000;
/// Tasks make about as many calls between them as threads do.
const CALLS_PER_TASK: u64 = 2_000;
/// Real time, spent only by a round that fails: a thousand times what a whole round takes.
const PATIENCE: Duration = Duration::from_secs(30);

/// Returns how many calls were made, and what they broke.
pub async fn run(setup: Setup) -> (u64, Vec<Violation>) {
    let origin = Origin::new(setup);
    let subject = setup.build(&origin);
    let tasks = if subject.loading.is_some() { TASKS } else { 0 };
    let calls = THREADS * CALLS_PER_THREAD + tasks * CALLS_PER_TASK;
    let played = async {
        in_time("the callers", &origin, race(&subject, &origin)).await?;
        wind_down(&subject, &origin).await
    };
    if let Err(violation) = played.await {
        return (calls, vec![violation]);
    }

    let (events, terms) = (origin.record.take(), setup.terms());
    let mut violations = check(&events, terms);
    violations.extend(
        origin
            .tally
            .check(&subject.cache.stats(), &events, terms.has_listener),
    );
    let most = origin.most_loads_at_once();
    if setup.max_loads.is_some_and(|max| most > max as u64) {
        violations.push(Violation::new(Rule::LoadLimit, format!("{most} at once")));
    }
    (calls, violations)
}

fn caller(subject: &Subject, origin: &Arc<Origin>, dice: &mut Rng) -> Caller {
    Caller {
        cache: subject.cache.clone(),
        origin: origin.clone(),
        dice: dice.fork(),
    }
}

async fn race(subject: &Subject, origin: &Arc<Origin>) {
    let mut dice = Rng::with_seed(!origin.setup.seed);
    let start = Arc::new(Barrier::new(THREADS as usize));
    let (mut threads, mut tasks) = (Vec::new(), Vec::new());
    for _ in 0..THREADS {
        let (mut caller, start) = (caller(subject, origin, &mut dice), start.clone());
        let (done, finished) = oneshot::channel();
        threads.push(finished);
        std::thread::spawn(move || {
            start.wait();
            for _ in 0..CALLS_PER_THREAD {
                caller.call_on_thread();
                caller.pass_time();
            }
            done.send(())
        });
    }
    for cache in (0..TASKS).filter_map(|_| subject.loading.clone()) {
        let mut caller = caller(subject, origin, &mut dice);
        tasks.push(tokio::spawn(async move {
            for _ in 0..CALLS_PER_TASK {
                caller.call_in_task(&cache).await;
                caller.pass_time();
            }
        }));
    }
    // A caller that panics has gone through the hook, which fails the round.
    for task in tasks {
        task.await.ok();
    }
    for thread in threads {
        thread.await.ok();
    }
}

/// Awaits `work`, and moves the clock whenever all is still, so that batches and hung loads end.
async fn in_time(
    what: &str,
    origin: &Arc<Origin>,
    work: impl Future<Output = ()>,
) -> Result<(), Violation> {
    let origin = origin.clone();
    let ticker = tokio::spawn(async move {
        loop {
            let before = origin.record.stamp();
            yield_times(4).await;
            if origin.record.stamp() == before + 1 {
                origin.record.advance(2);
                std::thread::yield_now();
            }
        }
    });
    // The deadline is looked at first, so that its wake-up cannot stand in for one that was lost.
    let ended = tokio::select! {
        biased;
        () = tokio::time::sleep(PATIENCE) => Err(Violation::new(Rule::NoHang, what)),
        () = work => Ok(()),
    };
    ticker.abort();
    ended
}

/// Waits for the cache's task to make something true. A `Cache` has none, so gets no time.
fn unasked(subject: &Subject, what: &str, holds: impl Fn() -> bool) -> Result<(), Violation> {
    let started = Instant::now();
    while !holds() {
        if subject.loading.is_none() || started.elapsed() > PATIENCE {
            let (len, weight) = (subject.cache.len(), subject.cache.weighted_size());
            let evidence = format!("{what}, with {len} entries that weigh {weight}");
            return Err(Violation::new(Rule::MaintenanceUnasked, evidence));
        }
        std::thread::yield_now();
    }
    Ok(())
}

async fn settle(subject: &Subject, origin: &Arc<Origin>) -> Result<(), Violation> {
    if let Some(cache) = &subject.loading {
        in_time("settle", origin, cache.settle()).await?;
    }
    let audit = subject.cache.check_invariants();
    audit.map_err(|broken| Violation::new(Rule::Invariants, broken))
}

/// Empties the cache. Each wait comes before any call that would do the maintenance for it.
async fn wind_down(subject: &Subject, origin: &Arc<Origin>) -> Result<(), Violation> {
    let (cache, setup) = (&subject.cache, origin.setup);
    let capacity = cache.config().max_capacity.unwrap_or(u64::MAX);
    let fits = || cache.weighted_size() <= capacity;
    unasked(subject, "over capacity after the race", fits)?;
    settle(subject, origin).await?;

    let last = caller(subject, origin, &mut Rng::with_seed(setup.seed));
    (0..setup.keys).for_each(|key| last.insert(key, origin.record.begin()));
    unasked(subject, "over capacity after the last writes", fits)?;

    if subject.loading.is_some() && setup.expiry != Expiry::Never {
        origin.record.advance(LIFETIME + setup.grace.unwrap_or(0));
    } else {
        cache.invalidate_all();
    }
    unasked(subject, "values outlive their removal", || {
        origin.values_alive() == 0
    })?;
    settle(subject, origin).await
}
