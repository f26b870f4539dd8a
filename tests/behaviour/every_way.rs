//! The rules on loads, over every call that can load a key.
//!
//! [`crate::ways`] has the three calls that take any future. This adds those that need a loader
//! or a thread. The clock is manual, so that a blocked thread sees the same time as the tasks.

use std::thread;
use std::time::Duration;

use cortado::marker::ForLoadingCache;
use cortado::{AsyncLoadingCache, Builder, Clock, Error, ErrorKind, Reload};
use futures_util::TryFutureExt;

use crate::fencing::WRITES;
use crate::origin::{Batched, FIRST, Fate, Origin, Outage};
use crate::support::*;
use crate::ways::Way;

const OLD: u64 = 50;
const BATCH_WAIT: Duration = millis(1);
const FAILURES: [(Fate, ErrorKind); 3] = [
    (Fate::Fail, ErrorKind::Load),
    (Fate::Gone, ErrorKind::Load),
    (Fate::Panic, ErrorKind::Panicked),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    With(Way),
    EntryWith,
    Blocking,
    Get,
    GetEntry,
    GetAll,
    /// `get_all` over a loader with no `load_all`.
    GetAllByKey,
    /// `get` with `batch_loads`.
    Batched,
}

const CALLS: [Call; 10] = [
    Call::With(Way::Single),
    Call::With(Way::Bulk),
    Call::With(Way::Inline),
    Call::EntryWith,
    Call::Blocking,
    Call::Get,
    Call::GetEntry,
    Call::GetAll,
    Call::GetAllByKey,
    Call::Batched,
];

/// Each call is printed, so that a failing test names the last.
fn calls_but(excluded: &[Call]) -> impl Iterator<Item = Call> {
    let calls = CALLS.into_iter().filter(|call| !excluded.contains(call));
    calls.inspect(|call| println!("{call:?}"))
}

fn every_call() -> impl Iterator<Item = Call> {
    calls_but(&[])
}

/// Those whose load runs in a task of the cache's.
fn calls_that_the_cache_runs() -> impl Iterator<Item = Call> {
    calls_but(&[Call::With(Way::Inline), Call::Blocking])
}

type Options = Builder<u64, u64, ForLoadingCache<u64, u64>>;

struct Fixture {
    call: Call,
    cache: AsyncLoadingCache<u64, u64>,
    origin: Origin,
    clock: Clock,
}

enum Caller {
    Task(Started<Result<u64, Error>>),
    Thread(thread::JoinHandle<Result<u64, Error>>),
}

impl Caller {
    /// Gives `None` for a blocking caller that got its own loader's panic.
    async fn outcome(self) -> Option<Result<u64, Error>> {
        match self {
            Caller::Task(task) => Some(tokio::time::timeout(YEAR, task.end()).await.unwrap()),
            Caller::Thread(thread) => thread.join().ok(),
        }
    }

    async fn end(self) -> Result<u64, ErrorKind> {
        match self.outcome().await {
            Some(outcome) => outcome.map_err(|error| error.kind()),
            None => Err(ErrorKind::Panicked),
        }
    }

    async fn abort(self) {
        match self {
            Caller::Task(task) => task.abort().await,
            Caller::Thread(_) => panic!("a blocking call cannot be aborted"),
        }
    }
}

impl Fixture {
    fn new(call: Call) -> Self {
        Self::with(call, |options| options)
    }

    fn with(call: Call, configure: impl FnOnce(Options) -> Options) -> Self {
        let (origin, clock) = (Origin::default(), Clock::manual());
        let options = match call {
            Call::GetAllByKey => AsyncLoadingCache::builder(origin.clone()),
            Call::Batched => {
                AsyncLoadingCache::builder(Batched(origin.clone())).batch_loads(10, BATCH_WAIT)
            }
            _ => AsyncLoadingCache::builder(Batched(origin.clone())),
        };
        let options = configure(options.max_capacity(ROOMY).clock(clock.clone()));
        Self {
            call,
            cache: options.build().unwrap(),
            origin,
            clock,
        }
    }

    /// A cache whose `KEY` held [`OLD`], and has expired.
    async fn expired(call: Call) -> Self {
        let fixture = Self::with(call, |options| {
            options.expire_after_write(secs(1)).stale_if_error(secs(60))
        });
        fixture.cache.insert(KEY, OLD);
        fixture.advance(secs(2)).await;
        fixture
    }

    async fn advance(&self, time: Duration) {
        self.clock.advance(time);
        run_tasks().await;
    }

    /// Starts a caller, and returns once it has ended, reached the origin or joined a load.
    async fn start(&self, key: u64) -> Caller {
        let (call, cache, origin) = (self.call, self.cache.clone(), self.origin.clone());
        if call == Call::Blocking {
            let progress = || self.origin.reads() + self.cache.stats().joined;
            let before = progress();
            let load = move |key| tokio_test::block_on(origin.read(key));
            let thread = thread::spawn(move || cache.get_with_blocking(key, load));
            while progress() == before && !thread.is_finished() {
                thread::yield_now();
            }
            return Caller::Thread(thread);
        }
        let task = start(async move {
            match call {
                Call::With(way) => way.read(&cache, &origin, key).await,
                Call::EntryWith => {
                    let load = |key, _| origin.read(key).map_ok(Reload::Changed);
                    Ok(cache.get_entry_with(key, load).await?.0.value)
                }
                Call::Get | Call::Batched => cache.get(key).await,
                Call::GetEntry => Ok(cache.get_entry(key).await?.0.value),
                Call::GetAll | Call::GetAllByKey => Ok(cache.get_all([key]).await?[&key]),
                Call::Blocking => unreachable!(),
            }
        });
        let task = task.await;
        self.advance(BATCH_WAIT).await;
        Caller::Task(task)
    }

    async fn read(&self, key: u64) -> Result<u64, ErrorKind> {
        self.start(key).await.end().await
    }

    /// Two callers share a load of `KEY`, which ends as `fate` says.
    async fn share_a_load(&self, fate: Fate) -> [Caller; 2] {
        let stall = self.origin.stall_next_read();
        let callers = [self.start(KEY).await, self.start(KEY).await];
        stall.end(fate);
        callers
    }

    fn held(&self) -> Option<u64> {
        self.cache.check_invariants().unwrap();
        held(&self.cache, KEY)
    }
}

#[tokio::test(start_paused = true)]
async fn g1_callers_share_one_load_and_its_value_is_stored() {
    for fixture in every_call().map(Fixture::new) {
        for caller in fixture.share_a_load(Fate::Answer).await {
            assert_eq!(caller.end().await, Ok(FIRST));
        }
        assert_eq!((fixture.held(), fixture.origin.reads()), (Some(FIRST), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn g1_callers_share_the_loaders_own_error() {
    for fixture in every_call().map(Fixture::new) {
        for caller in fixture.share_a_load(Fate::Fail).await {
            let error = caller.outcome().await.unwrap().unwrap_err();
            assert_eq!(error.downcast_ref(), Some(&Outage));
        }
        assert_eq!(fixture.origin.reads(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_failure_and_g8_a_panic_reach_every_caller_and_are_not_cached() {
    for (fate, expected) in FAILURES {
        for fixture in every_call().map(Fixture::new) {
            for caller in fixture.share_a_load(fate).await {
                assert_eq!(caller.end().await, Err(expected));
            }
            assert_eq!(fixture.held(), None);
            assert_eq!(fixture.read(KEY).await, Ok(FIRST));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_key_that_backs_off_gets_its_last_error_until_the_delay_ends() {
    for call in every_call() {
        let fixture = Fixture::with(call, |options| options.failure_backoff(secs(5), secs(5)));
        fixture.origin.set_fate(Fate::Fail);
        assert_eq!(fixture.read(KEY).await, Err(ErrorKind::Load));
        fixture.origin.set_fate(Fate::Answer);
        assert_eq!(fixture.read(KEY).await, Err(ErrorKind::Load));
        fixture.advance(secs(5)).await;
        assert_eq!(fixture.read(KEY).await, Ok(FIRST));
        assert_eq!(fixture.origin.reads(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_stalled_load_does_not_hold_up_another_key() {
    for fixture in every_call().map(Fixture::new) {
        let stall = fixture.origin.stall_next_read();
        let stalled = fixture.start(KEY).await;
        assert_eq!(fixture.read(OTHER).await, Ok(FIRST));
        stall.release();
        assert_eq!(stalled.end().await, Ok(FIRST));
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_first_caller_that_is_dropped_harms_no_other() {
    for fixture in calls_but(&[Call::Blocking]).map(Fixture::new) {
        let stall = fixture.origin.stall_next_read();
        let (first, second) = (fixture.start(KEY).await, fixture.start(KEY).await);
        first.abort().await;
        // An inline load goes with its caller, and the second caller loads instead.
        if fixture.call != Call::With(Way::Inline) {
            stall.release();
        }
        assert_eq!(second.end().await, Ok(FIRST));
        assert_eq!(fixture.held(), Some(FIRST));
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_load_is_stored_though_its_only_caller_has_gone() {
    for fixture in calls_that_the_cache_runs().map(Fixture::new) {
        let stall = fixture.origin.stall_next_read();
        fixture.start(KEY).await.abort().await;
        stall.release();
        run_tasks().await;
        assert_eq!(fixture.held(), Some(FIRST));
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_hung_load_is_dropped_at_the_timeout() {
    for call in calls_but(&[Call::Blocking]) {
        let fixture = Fixture::with(call, |options| options.load_timeout(secs(5)));
        let _hung = fixture.origin.stall_next_read();
        let callers = [fixture.start(KEY).await, fixture.start(KEY).await];
        fixture.advance(secs(4)).await;
        assert_eq!(fixture.origin.running(), 1);
        fixture.advance(secs(1)).await;
        for caller in callers {
            assert_eq!(caller.end().await, Err(ErrorKind::Timeout));
        }
        assert_eq!(fixture.origin.running(), 0);
        assert_eq!(fixture.read(KEY).await, Ok(FIRST));
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_discards_a_loads_result_but_its_callers_still_get_it() {
    for (write, left) in WRITES {
        for fixture in every_call().map(Fixture::new) {
            let stall = fixture.origin.stall_next_read();
            let callers = [fixture.start(KEY).await, fixture.start(KEY).await];
            write(&fixture.cache);
            stall.release();
            for caller in callers {
                assert_eq!(caller.end().await, Ok(FIRST));
            }
            assert_eq!(fixture.held(), left);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g3_no_later_caller_joins_a_fenced_load() {
    for (write, _) in WRITES {
        for fixture in every_call().map(Fixture::new) {
            let stall = fixture.origin.stall_next_read();
            let early = fixture.start(KEY).await;
            fixture.origin.write(KEY, 2);
            write(&fixture.cache);
            let later = fixture.start(KEY).await;
            stall.release();
            assert_eq!((early.end().await, later.end().await), (Ok(FIRST), Ok(2)));
            assert_eq!(fixture.held(), Some(2));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_tag_fences_the_loads_of_its_own_keys_alone() {
    for (tagged, left) in [(KEY, None), (OTHER, Some(FIRST))] {
        for call in every_call() {
            let fixture = Fixture::with(call, |options| options.tags(|key| vec![key.to_string()]));
            let stall = fixture.origin.stall_next_read();
            let caller = fixture.start(KEY).await;
            fixture.cache.invalidate_tag(&tagged.to_string());
            stall.release();
            assert_eq!((caller.end().await, fixture.held()), (Ok(FIRST), left));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_fenced_load_that_fails_starts_no_back_off() {
    for call in every_call() {
        let fixture = Fixture::with(call, |options| options.failure_backoff(secs(5), secs(5)));
        let stall = fixture.origin.stall_next_read();
        let early = fixture.start(KEY).await;
        fixture.cache.invalidate(KEY);
        stall.end(Fate::Fail);
        assert_eq!(early.end().await, Err(ErrorKind::Load));
        assert_eq!(fixture.read(KEY).await, Ok(FIRST));
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_value_invalidated_during_its_load_is_not_served_as_stale() {
    for call in every_call() {
        let fixture = Fixture::expired(call).await;
        let stall = fixture.origin.stall_next_read();
        let callers = [fixture.start(KEY).await, fixture.start(KEY).await];
        fixture.cache.invalidate(KEY);
        stall.end(Fate::Fail);
        for caller in callers {
            assert_eq!(caller.end().await, Err(ErrorKind::Load));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g8_a_weigher_that_panics_fails_the_load_and_stores_nothing() {
    for call in every_call() {
        let fixture = Fixture::with(call, |options| {
            options.weigher(|_, &value| {
                assert_ne!(value, FIRST, "a planned panic");
                1
            })
        });
        for caller in fixture.share_a_load(Fate::Answer).await {
            assert_eq!(caller.end().await, Err(ErrorKind::Panicked));
        }
        assert_eq!(fixture.held(), None);
        fixture.origin.write(KEY, 2);
        assert_eq!(fixture.read(KEY).await, Ok(2));
    }
}

#[tokio::test(start_paused = true)]
async fn g11_an_expired_value_answers_only_when_its_load_fails() {
    for (fate, expected, stale_answers) in [
        (Fate::Answer, Ok(FIRST), 0),
        (Fate::Fail, Ok(OLD), 2),
        (Fate::Gone, Err(ErrorKind::Load), 0),
    ] {
        for call in every_call() {
            let fixture = Fixture::expired(call).await;
            for caller in fixture.share_a_load(fate).await {
                assert_eq!(caller.end().await, expected);
            }
            let stats = fixture.cache.stats();
            assert_eq!((stats.misses, stats.stale_answers), (2, stale_answers));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g12_a_load_gives_back_its_permit_however_it_ends() {
    for fate in [Fate::Answer, Fate::Fail, Fate::Gone, Fate::Panic] {
        for call in every_call() {
            let fixture = Fixture::with(call, |options| options.max_concurrent_loads(1));
            for caller in fixture.share_a_load(fate).await {
                _ = caller.end().await;
            }
            run_tasks().await;
            let stats = fixture.cache.stats();
            assert_eq!((stats.loads_running, stats.loads_queued), (0, 0));
            assert_eq!(fixture.read(OTHER).await, Ok(FIRST));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g12_the_last_handle_aborts_a_running_load() {
    for fixture in calls_but(&[Call::Blocking]).map(Fixture::new) {
        let origin = fixture.origin.clone();
        let _hung = origin.stall_next_read();
        fixture.start(KEY).await.abort().await;
        drop(fixture);
        run_tasks().await;
        assert_eq!((origin.running(), alive_tasks()), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn g15_each_call_is_one_hit_or_one_miss_and_a_shared_load_is_one_load() {
    for fixture in every_call().map(Fixture::new) {
        for fate in [Fate::Fail, Fate::Panic, Fate::Answer] {
            for caller in fixture.share_a_load(fate).await {
                _ = caller.end().await;
            }
        }
        assert_eq!(fixture.read(KEY).await, Ok(FIRST));
        let stats = fixture.cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.joined), (1, 6, 3));
        assert_eq!((stats.loads, stats.load_failures), (3, 2));
    }
}
