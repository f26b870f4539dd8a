//! G17: under any overload, the origin works for callers who are still there.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cortado::{AsyncCache, Config, ErrorKind, LoadError};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::origin::{FIRST, Origin, Stall};
use crate::support::*;
use crate::ways::{WAYS, Way};

/// An origin, the cache in front of it, and the habits of its callers.
#[derive(Clone, Copy, Debug)]
struct Setup {
    limit: usize,
    queue: Option<usize>,
    load_time: Duration,
    /// Each load's time is off by up to this share.
    spread: f64,
    load_timeout: Option<Duration>,
    patience: Duration,
    is_poisson: bool,
    way: Way,
    seed: u64,
}

/// It can do 320 loads a second.
const USUAL: Setup = Setup {
    limit: 32,
    queue: None,
    load_time: millis(100),
    spread: 0.0,
    load_timeout: None,
    patience: YEAR,
    is_poisson: false,
    way: Way::Single,
    seed: 0,
};

/// What became of one call. Times are from the start of the run.
#[derive(Clone, Copy, Debug)]
struct Call {
    asked: Duration,
    ended: Duration,
    /// `None` if the caller left.
    result: Option<Result<(), ErrorKind>>,
}

struct Run {
    setup: Setup,
    cache: AsyncCache<u64, u64>,
    began: Instant,
    rng: fastrand::Rng,
    keys: u64,
    calls: Arc<Mutex<Vec<Call>>>,
    /// Loads that the origin began, and that it finished.
    origin: Arc<Mutex<(u64, u64)>>,
}

impl Run {
    fn new(setup: Setup) -> Self {
        let mut config = Config::default();
        config.max_concurrent_loads = Some(setup.limit);
        (config.max_queued_loads, config.load_timeout) = (setup.queue, setup.load_timeout);
        Self {
            setup,
            cache: roomy!(AsyncCache, config(&config)),
            began: Instant::now(),
            rng: fastrand::Rng::with_seed(setup.seed),
            keys: 0,
            calls: Arc::default(),
            origin: Arc::default(),
        }
    }

    /// Loads a second. Tokio rounds each sleep up to a millisecond, so load times are whole ones.
    fn capacity(&self) -> f64 {
        self.setup.limit as f64 / self.setup.load_time.as_secs_f64()
    }

    fn miss(&mut self) {
        let (setup, began, origin) = (self.setup, self.began, self.origin.clone());
        let factor = 1.0 + setup.spread * (2.0 * self.rng.f64() - 1.0);
        let time = millis((setup.load_time.as_millis() as f64 * factor).round() as u64);
        self.keys += 1;
        let call = setup.way.get(&self.cache, self.keys, async move {
            origin.lock().0 += 1;
            sleep(time).await;
            origin.lock().1 += 1;
            Ok(FIRST)
        });
        let (asked, calls) = (began.elapsed(), self.calls.clone());
        tokio::spawn(async move {
            let result = timeout(setup.patience, call).await.ok();
            calls.lock().push(Call {
                asked,
                ended: began.elapsed(),
                result: result.map(|result| result.map(drop).map_err(|error| error.kind())),
            });
        });
    }

    /// Distinct misses at this many times what the origin can do.
    async fn offer(&mut self, times_capacity: f64, length: Duration) {
        let (mut next, end) = (Instant::now(), Instant::now() + length);
        while next < end {
            if next > Instant::now() {
                sleep_until(next).await;
            }
            self.miss();
            let gap = match self.setup.is_poisson {
                true => -(1.0 - self.rng.f64()).ln(),
                false => 1.0,
            };
            next += Duration::from_secs_f64(gap / (times_capacity * self.capacity()));
        }
    }

    /// The share of the origin's capacity that reached callers, from `from` until now.
    fn goodput(&self, from: Duration) -> f64 {
        let calls = self.calls.lock();
        let served = |call: &&Call| call.ended >= from && call.result == Some(Ok(()));
        let time = self.began.elapsed() - from;
        calls.iter().filter(served).count() as f64 / (time.as_secs_f64() * self.capacity())
    }

    /// Goes on at half load, and returns the calls made from two seconds into that.
    async fn recover(&mut self, length: Duration) -> Vec<Call> {
        let normal = self.began.elapsed() + secs(2);
        self.offer(0.5, secs(2)).await;
        let before = self.keys;
        self.offer(0.5, length).await;
        pass(20 * self.setup.load_time).await;
        let mut calls = self.calls.lock().clone();
        calls.retain(|call| call.asked >= normal);
        assert!(
            calls.len() as u64 + 1 >= self.keys - before,
            "{:?}",
            self.setup
        );
        calls
    }
}

#[tokio::test(start_paused = true)]
async fn g17_callers_get_what_the_origin_can_do_and_it_ends_with_the_overload() {
    let brief = Some(secs(2));
    for (load_timeout, queue, patience) in [
        (None, None, YEAR),
        (brief, None, YEAR),
        (None, None, secs(1)),
        (brief, None, secs(1)),
        (None, Some(1_000), secs(1)),
    ] {
        for times in [1.25, 2.0, 10.0] {
            let mut run = Run::new(Setup {
                load_timeout,
                queue,
                patience,
                ..USUAL
            });
            let case = format!("{times} times, {:?}", run.setup);
            run.offer(times, secs(11)).await;
            assert!(run.goodput(secs(1)) >= 0.97, "{case}");
            let queued = run.cache.stats().loads_queued as f64;
            assert!(queued <= times * run.capacity(), "{queued} queued, {case}");

            for call in run.recover(secs(1)).await {
                assert_eq!(call.result, Some(Ok(())), "{case}");
                assert!(call.ended - call.asked <= millis(101), "{call:?}, {case}");
            }
            let (begun, finished) = *run.origin.lock();
            assert_eq!(begun, finished, "a load began too late: {case}");
            assert_eq!(run.cache.stats().loads_queued, 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g17_goodput_holds_for_any_limit_load_time_timeout_arrivals_and_patience() {
    let cases = std::env::var("OVERLOAD_CASES").map_or(24, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        let mut rng = fastrand::Rng::with_seed(seed);
        let load_time = millis([10, 40, 100, 250, 1_000][rng.usize(..5)]);
        let setup = Setup {
            limit: [1, 2, 8, 32][rng.usize(..4)],
            queue: [None, None, Some(rng.usize(100..2_000))][rng.usize(..3)],
            load_time,
            spread: [0.0, 0.5, 0.9][rng.usize(..3)],
            load_timeout: rng.bool().then(|| load_time * rng.u32(10..100)),
            patience: [YEAR, load_time * rng.u32(10..30)][rng.usize(..2)],
            is_poisson: rng.bool(),
            way: WAYS[rng.usize(..3)],
            seed,
        };
        let (mut run, times) = (Run::new(setup), [1.25, 2.0, 10.0][rng.usize(..3)]);
        // Enough loads for chance to average out.
        let length = load_time * (2_000 / setup.limit as u32);
        run.offer(times, length).await;
        let goodput = run.goodput(2 * load_time);
        assert!(goodput >= 0.9, "{goodput} at {times} times, {setup:?}");

        let offered = 1 + 200 / setup.limit as u32;
        let calls = {
            let normal = run.began.elapsed() + secs(2);
            run.offer(0.5, secs(2) + load_time * offered).await;
            pass(100 * load_time).await;
            let calls = run.calls.lock().clone();
            Vec::from_iter(calls.into_iter().filter(|call| call.asked >= normal))
        };
        let is_prompt =
            |call: &&Call| call.result == Some(Ok(())) && call.ended - call.asked <= 8 * load_time;
        let prompt = calls.iter().filter(is_prompt).count();
        assert!(
            prompt * 10 >= calls.len() * 9,
            "{prompt} of {}, {setup:?}",
            calls.len()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn g17_under_overload_callers_hear_early_that_they_are_refused() {
    let mut run = Run::new(USUAL);
    run.offer(2.0, secs(15)).await;
    let calls = run.calls.lock();
    let failed = |call: &&Call| call.asked > secs(10) && call.result != Some(Ok(()));
    assert!(calls.iter().filter(failed).count() > 1_000);
    for call in calls.iter().filter(failed) {
        assert_eq!(call.result, Some(Err(ErrorKind::Overloaded)));
        assert!(call.ended - call.asked < millis(600), "{call:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn g17_a_hung_origin_does_not_fill_the_queue_for_a_whole_timeout() {
    let mut run = Run::new(Setup {
        load_time: YEAR,
        ..USUAL
    });
    for _ in 0..150 {
        (0..50).for_each(|_| run.miss());
        sleep(millis(100)).await;
    }
    assert!(run.cache.stats().loads_queued <= 500);
}

#[tokio::test(start_paused = true)]
async fn g17_a_burst_that_fits_within_the_timeout_is_served_whole() {
    // At once and just fitting; over five seconds; beside ordinary traffic; with slow loads.
    let slow = Setup {
        limit: 4,
        load_time: secs(10),
        ..USUAL
    };
    let brief = Setup {
        load_timeout: Some(secs(2)),
        ..USUAL
    };
    for (setup, loads, length, after) in [
        (brief, 640, millis(1), 0.0),
        (brief, 600, secs(1), 0.0),
        (USUAL, 12_000, secs(5), 0.0),
        (USUAL, 4_000, millis(1), 0.5),
        (slow, 20, secs(12), 0.0),
    ] {
        let mut run = Run::new(setup);
        let times = f64::from(loads) / (run.capacity() * length.as_secs_f64());
        match length == millis(1) {
            true => (0..loads).for_each(|_| run.miss()),
            false => run.offer(times, length).await,
        }
        if after > 0.0 {
            run.offer(after, secs(30)).await;
        }
        pass(secs(61)).await;
        let calls = run.calls.lock();
        let served = calls.iter().filter(|call| call.result == Some(Ok(())));
        assert_eq!(served.count() as u64, run.keys, "{loads} in {length:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn g17_a_load_with_too_little_time_left_is_refused_and_not_begun() {
    let mut run = Run::new(Setup {
        load_timeout: Some(millis(1_050)),
        ..USUAL
    });
    (0..1_000).for_each(|_| run.miss());
    pass(secs(2)).await;
    assert_eq!(*run.origin.lock(), (320, 320));
    let refused = |call: &&Call| call.result == Some(Err(ErrorKind::Overloaded));
    assert_eq!(run.calls.lock().iter().filter(refused).count(), 680);
}

#[tokio::test(start_paused = true)]
async fn g17_a_caller_who_asks_again_is_served_as_a_new_one() {
    let mut run = Run::new(USUAL);
    run.offer(2.0, secs(1)).await;
    let origin = Origin::default();
    let retry = || Way::Single.read(&run.cache, &origin, 0);
    let (first, second) = (retry(), retry());
    drop(waiting(first));
    (0..1_000).for_each(|_| run.miss());
    pass(millis(50)).await;
    assert_eq!(timeout(millis(101), second).await.unwrap().unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g4_every_key_gets_its_turn_to_refresh() {
    for queue in [usize::MAX, 50] {
        let origin = Origin::default();
        origin.set_latency(secs(2));
        let cache = loading!(
            origin.clone(),
            refresh_after_write(secs(5)),
            max_concurrent_loads(8),
            max_queued_loads(queue)
        );
        (0..500).for_each(|key| cache.insert(key, 0));
        // One round takes 125 s.
        for _ in 0..280 {
            (0..500).for_each(|key| _ = at_once(cache.get(key)).unwrap());
            pass(secs(1)).await;
        }
        let ages = (0..500).map(|key| cache.peek(key).unwrap().age);
        assert!(ages.max().unwrap() <= secs(140), "queue of {queue}");
        assert_eq!(cache.stats().load_failures, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_gets_a_turn_under_endless_overload() {
    let mut run = Run::new(USUAL);
    run.cache = roomy!(
        AsyncCache,
        max_concurrent_loads(32),
        refresh_after(|&key, _| if key == 0 { secs(1) } else { YEAR }),
        weigher(|&key, _| u64::from(key > 0))
    );
    run.cache.insert(0, 0);
    run.offer(2.0, secs(2)).await;
    let read = Way::Single.read(&run.cache, &Origin::default(), 0);
    assert_eq!(at_once(read).unwrap(), 0);
    run.offer(2.0, secs(9)).await;
    assert_eq!(held(&run.cache, 0), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g2_a_caller_who_joins_a_queued_refresh_waits_one_timeout_at_most() {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        refresh_after_write(secs(1)),
        expire_after_write(secs(15)),
        load_timeout(secs(10)),
        max_concurrent_loads(1)
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    // Never polled again, so it keeps the permit.
    let _holder = waiting(cache.get_with_inline(OTHER, std::future::pending()));
    assert_eq!(at_once(cache.get(KEY)).unwrap(), 0);
    pass(secs(24)).await;
    let began = Instant::now();
    assert_eq!(kind(cache.get(KEY).await), ErrorKind::Timeout);
    assert_eq!((began.elapsed(), origin.reads()), (secs(10), 0));
}

#[tokio::test(start_paused = true)]
async fn g17_a_key_that_is_invalidated_all_the_time_takes_only_a_few_permits() {
    for way in WAYS {
        let (hot, cache) = (
            Origin::default(),
            roomy!(AsyncCache, max_concurrent_loads(32)),
        );
        hot.set_latency(millis(500));
        let mut calls = Vec::new();
        for version in 1..=500 {
            hot.write(KEY, version);
            match version % 50 {
                0 => cache.invalidate_all(),
                _ => drop(cache.invalidate(KEY)),
            }
            let (call, asked) = (way.read(&cache, &hot, KEY), Instant::now());
            calls.push(tokio::spawn(async move {
                assert!(call.await.unwrap() >= version, "G3");
                assert!(asked.elapsed() <= millis(1_020), "{way:?}");
            }));
            sleep(millis(10)).await;
        }
        for call in calls {
            call.await.unwrap();
        }
        assert!(hot.peak() <= 4, "{way:?}: {}", hot.peak());
        assert_eq!(held(&cache, KEY), Some(500));
        crate::limits::assert_permits(&cache, 32).await;
    }
}

#[tokio::test(start_paused = true)]
async fn g17_so_does_one_that_is_marked_stale_or_batched() {
    let origin = Origin::default();
    origin.set_latency(millis(500));
    let cache = loading!(
        crate::origin::Batched(origin.clone()),
        max_concurrent_loads(32),
        batch_loads(10, millis(2))
    );
    cache.insert(KEY, 0);
    for round in 0..400 {
        match round < 200 {
            true => cache.mark_stale(KEY),
            false => drop(cache.invalidate(KEY)),
        }
        let cache = cache.clone();
        tokio::spawn(async move { cache.get(KEY).await });
        sleep(millis(10)).await;
    }
    assert_eq!(origin.peak(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_bulk_call_with_other_keys_to_load_is_not_held_back_by_one() {
    let (origin, cache) = (
        Origin::default(),
        roomy!(AsyncCache, max_concurrent_loads(8)),
    );
    let _stalled = [(); 2].map(|()| {
        let stall = origin.stall_next_read();
        let call = waiting(origin.through(&cache, KEY));
        cache.invalidate(KEY);
        (stall, call)
    });
    let held_back = start(origin.through(&cache, KEY)).await;
    assert_eq!(origin.reads(), 2);
    let both = origin.all_through(&cache, &[KEY, OTHER]).await.unwrap();
    assert_eq!(both, [(KEY, FIRST), (OTHER, FIRST)]);
    assert_eq!((held_back.end().await.unwrap(), origin.reads()), (FIRST, 3));
    assert_eq!(cache.stats().requests(), 5);
}

/// Gives `KEY` its share of eight permits, with loads that are fenced and stalled.
fn use_up_share(cache: &AsyncCache<u64, u64>, origin: &Origin) -> [Stall; 2] {
    [(); 2].map(|()| {
        let stall = origin.stall_next_read();
        drop(waiting(origin.through(cache, KEY)));
        cache.invalidate(KEY);
        stall
    })
}

#[tokio::test(start_paused = true)]
async fn g17_a_blocking_call_does_not_release_a_key_that_is_held_back() {
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, max_concurrent_loads(8));
    let [first, _second] = use_up_share(&cache, &origin);
    let held_back = start(origin.through(&cache, KEY)).await;

    assert_eq!(cache.get_with_blocking(KEY, |_| Ok(5)).unwrap(), 5);
    pass(secs(1)).await;
    assert_eq!(origin.reads(), 2);

    first.release();
    assert_eq!((held_back.end().await.unwrap(), origin.peak()), (FIRST, 2));
}

#[tokio::test(start_paused = true)]
async fn g2_a_key_that_was_held_back_does_not_shorten_the_timeout_of_a_bulk_call() {
    for keys in [[KEY, OTHER], [OTHER, KEY]] {
        let origin = Origin::default();
        let cache = roomy!(AsyncCache, max_concurrent_loads(8), load_timeout(secs(10)));
        let _stalls = use_up_share(&cache, &origin);
        let _held_back = start(origin.through(&cache, KEY)).await;
        pass(secs(2)).await;
        assert_eq!(origin.reads(), 2);

        origin.set_latency(secs(9));
        let both = origin.all_through(&cache, &keys).await.unwrap();
        assert_eq!(both, [(KEY, FIRST), (OTHER, FIRST)]);
    }
}

#[tokio::test(start_paused = true)]
async fn g2_time_held_back_behind_a_key_s_own_loads_counts_toward_the_timeout() {
    for way in WAYS {
        let origin = Origin::default();
        let cache = roomy!(AsyncCache, max_concurrent_loads(8), load_timeout(secs(10)));
        origin.set_latency(YEAR);
        for _ in 0..2 {
            drop(waiting(origin.through(&cache, KEY)));
            cache.invalidate(KEY);
        }
        pass(secs(3)).await;
        let began = Instant::now();
        assert_eq!(
            kind(way.read(&cache, &origin, KEY).await),
            ErrorKind::Timeout
        );
        assert_eq!((began.elapsed(), origin.reads()), (secs(10), 3), "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_caller_is_held_back_for_a_quarter_of_the_timeout_at_most() {
    let cache = roomy!(AsyncCache, max_concurrent_loads(8), load_timeout(secs(8)));
    let _never_polled = [(); 2].map(|()| {
        let call = waiting(cache.get_with_inline(KEY, std::future::pending()));
        cache.invalidate(KEY);
        call
    });
    let began = Instant::now();
    assert_eq!(Origin::default().through(&cache, KEY).await.unwrap(), FIRST);
    assert_eq!(began.elapsed(), secs(2));
}

#[tokio::test(start_paused = true)]
async fn g17_the_origin_stays_busy_between_the_waves_of_an_overload() {
    let mut run = Run::new(Setup { limit: 4, ..USUAL });
    for _ in 0..12 {
        (0..400).for_each(|_| run.miss());
        sleep(secs(5)).await;
    }
    assert!(run.goodput(secs(0)) >= 0.97);
    assert!(run.cache.stats().loads_queued <= 800);
}

#[tokio::test(start_paused = true)]
async fn g17_requests_that_need_several_loads_are_served_whole() {
    let origin = Origin::default();
    origin.set_latency(millis(100));
    let cache = loading!(origin.clone(), max_concurrent_loads(32));
    let mut requests = Vec::new();
    // Twice what the origin can do, for 15 s.
    for first in (0..9_600).step_by(10) {
        let cache = cache.clone();
        let request = async move { timeout(secs(1), cache.get_all(first..first + 10)).await };
        requests.push(tokio::spawn(request));
        sleep(millis(15)).await;
    }
    let mut served = 0;
    for request in requests {
        served += u32::from(matches!(request.await.unwrap(), Ok(Ok(_))));
    }
    assert!(
        served >= 440,
        "{served} of the 461 that the origin could serve"
    );
}

#[tokio::test(start_paused = true)]
async fn g12_a_queued_load_that_nobody_can_use_is_dropped() {
    for way in [Way::Single, Way::Bulk] {
        for (leaves, is_fenced) in [(true, true), (true, false), (false, true)] {
            let (origin, cache) = (
                Origin::default(),
                roomy!(AsyncCache, max_concurrent_loads(1)),
            );
            origin.set_latency(secs(1));
            let _busy = start(way.read(&cache, &origin, OTHER)).await;
            let caller = Some(waiting(way.read(&cache, &origin, KEY))).filter(|_| !leaves);
            if is_fenced {
                cache.invalidate(KEY);
            }
            cache.settle().await;
            let expected = if leaves && is_fenced { 1 } else { 2 };
            assert_eq!((origin.reads(), cache.stats().loads), (expected, expected));
            assert!(caller.is_none_or(|caller| at_once(caller).is_ok()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_that_a_bulk_call_waits_for_is_not_displaced() {
    let origin = Origin::default();
    let cache = roomy!(
        AsyncCache,
        max_concurrent_loads(1),
        max_queued_loads(1),
        refresh_after_write(secs(1)),
        expire_after_write(secs(2))
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    origin.set_latency(secs(5));
    let _running = start(Way::Single.read(&cache, &origin, 1)).await;
    assert_eq!(at_once(Way::Single.read(&cache, &origin, KEY)).unwrap(), 0);
    pass(secs(2)).await;
    let bulk = start(origin.all_through(&cache, &[1, KEY])).await;
    assert_eq!(kind(origin.through(&cache, 2).await), ErrorKind::Overloaded);
    assert_eq!(bulk.end().await.unwrap(), [(1, FIRST), (KEY, FIRST)]);
}

/// The bulk call spends its closure on another key, so it cannot take over from the refresh.
#[tokio::test(start_paused = true)]
async fn g4_a_refresh_that_is_joined_just_after_it_was_displaced_queues_again() {
    for (refreshes, expected) in [(3, Ok(2)), (2, Err(ErrorKind::Overloaded))] {
        let origin = Origin::default();
        let cache = roomy!(
            AsyncCache,
            max_concurrent_loads(1),
            max_queued_loads(refreshes as usize),
            refresh_after_write(secs(1)),
            expire_after_write(secs(2))
        );
        let last = 10 + refreshes - 1;
        for key in 10..=last {
            cache.insert(key, 0);
            pass(millis(10)).await;
        }
        pass(secs(1)).await;
        origin.set_latency(secs(5));
        let _running = start(origin.through(&cache, 1)).await;
        for key in 10..=last {
            assert_eq!(at_once(origin.through(&cache, key)).unwrap(), 0);
        }
        pass(secs(2)).await;

        // No task runs between these, so the last refresh has yet to hear that it lost its place.
        let _displacer = waiting(origin.through(&cache, 2));
        let keys = [3, last];
        let rows = waiting(origin.all_through(&cache, &keys)).await;
        let rows = rows.map(|rows| rows.len()).map_err(|error| error.kind());
        assert_eq!(rows, expected);
        assert_eq!(origin.batches(), [[3]]);
    }
}

#[tokio::test(start_paused = true)]
async fn g16_a_task_that_is_refused_again_and_again_lets_others_run() {
    for way in WAYS {
        let origin = Origin::default();
        let cache = roomy!(
            AsyncCache,
            max_concurrent_loads(1),
            max_queued_loads(0),
            failure_backoff(YEAR, YEAR)
        );
        let fails = cache.get_with(1, |_| async { Err(LoadError::from("down")) });
        fails.await.unwrap_err();
        let _stall = origin.stall_next_read();
        let _busy = start(origin.through(&cache, 0)).await;
        for (key, expected) in [(1, ErrorKind::Load), (2, ErrorKind::Overloaded)] {
            let other = tokio::spawn(async {});
            for _ in 0..1_000 {
                assert_eq!(kind(way.read(&cache, &origin, key).await), expected);
            }
            assert!(other.is_finished(), "{way:?} {expected:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_limit_loads_that_outlive_their_callers_are_warned_of_once() {
    for (name, patience, warnings) in [("patient", YEAR, 0), ("impatient", secs(1), 1)] {
        let mut run = Run::new(Setup {
            load_time: secs(2),
            patience,
            ..USUAL
        });
        let logged = Warnings::of(name);
        run.cache = roomy!(AsyncCache, name(name));
        run.offer(20.0, secs(5)).await;
        assert_eq!(
            [logged.with(""), logged.with("max_concurrent_loads")],
            [warnings; 2]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn g17_a_dropped_inline_load_keeps_its_permit_until_its_future_is_gone() {
    /// Stands for a connection: it notes how many loads are queued as it is given back.
    struct Connection<'a>(&'a AsyncCache<u64, u64>, &'a OnceLock<u64>);
    impl Drop for Connection<'_> {
        fn drop(&mut self) {
            self.1.get_or_init(|| self.0.stats().loads_queued);
        }
    }
    let builder = AsyncCache::builder().unbounded().max_concurrent_loads(1);
    let (cache, queued) = (builder.build().unwrap(), OnceLock::new());
    let mut first = Box::pin(cache.get_with_inline(1, async {
        let _connection = Connection(&cache, &queued);
        std::future::pending().await
    }));
    let mut second = Box::pin(cache.get_with(2, |key| async move { Ok(key) }));
    assert!(timeout(millis(1), &mut first).await.is_err());
    assert!(timeout(millis(1), &mut second).await.is_err());

    drop(first);
    assert_eq!(queued.get(), Some(&1));
    assert_eq!(second.await.unwrap(), 2);
}
