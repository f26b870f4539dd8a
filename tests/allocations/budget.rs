//! G18: the heap that a budget's members take, as the allocator counts it.

use allocation_counter::measure;
use cortado::{AnyCache, Budget, Cache};

use crate::HOUR;

/// A cache, and a read of one key that stores its value on a miss.
struct Member {
    cache: Box<dyn AnyCache>,
    read: Box<dyn Fn(u64)>,
    /// About what one entry takes.
    entry_bytes: u64,
}

fn member<K, V>(cache: Cache<K, V>, entry_bytes: u64, entry: fn(u64) -> (K, V)) -> Member
where
    K: std::hash::Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let read = {
        let cache = cache.clone();
        move |number| {
            let (key, value) = entry(number);
            if cache.get_if_present(&key).is_none() {
                cache.insert(key, value);
            }
        }
    };
    Member {
        cache: Box::new(cache),
        read: Box::new(read),
        entry_bytes,
    }
}

fn members(budget: &Budget) -> Vec<Member> {
    let tiny = Cache::builder().budget(budget, |_, _| 0);
    let blobs = || Cache::builder().budget(budget, |_, blob: &Vec<u8>| blob.capacity() as u64);
    let texts = Cache::builder().budget(budget, |key: &String, text: &String| {
        (key.capacity() + text.capacity()) as u64
    });
    let tags = |key: &u64| vec![format!("user:{key}"), format!("team:{}", key % 10)];
    vec![
        member(tiny.seed(1).build().unwrap(), 100, |key| (key, key)),
        member(blobs().seed(2).build().unwrap(), 20_000, |key| {
            (key, vec![0; 20_000])
        }),
        member(blobs().seed(3).tags(tags).build().unwrap(), 700, |key| {
            (key, vec![0; 50])
        }),
        member(
            texts.seed(4).expire_after_write(HOUR).build().unwrap(),
            500,
            |key| (key.to_string(), "x".repeat(200)),
        ),
        member(blobs().seed(5).build().unwrap(), 2_000, |key| {
            (key, vec![0; 1 << (key % 15)])
        }),
    ]
}

/// The bytes that this thread has, and the most that it has had.
#[derive(Default)]
struct Heap {
    now: i64,
    peak: i64,
}

impl Heap {
    fn run<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let mut result = None;
        let counts = measure(|| result = Some(work()));
        self.peak = self.peak.max(self.now + counts.bytes_max as i64);
        self.now += counts.bytes_current;
        result.unwrap()
    }

    #[track_caller]
    fn assert_is_near(&self, reported: u64, what: &str) {
        let ratio = reported as f64 / self.now as f64;
        assert!(
            (0.95..=1.05).contains(&ratio),
            "{what}: {reported} bytes are reported, of {}",
            self.now
        );
    }
}

#[test]
fn g18_the_heap_follows_the_budget_as_traffic_moves_among_five_caches() {
    let bytes = std::env::var("BUDGET_TEST_BYTES").map_or(4 << 20, |bytes| bytes.parse().unwrap());
    let (budget, mut heap, mut rng) = (
        Budget::bytes(bytes),
        Heap::default(),
        fastrand::Rng::with_seed(1),
    );
    let members = heap.run(|| members(&budget));
    let mut lowest = f64::MAX;
    for busy in [&[0][..], &[1], &[2], &[3, 4], &[0, 1, 2, 3, 4]] {
        for step in 0..8 {
            for &index in busy {
                let Member {
                    read, entry_bytes, ..
                } = &members[index];
                let keys = bytes / entry_bytes;
                heap.run(|| (0..(keys / 2).max(1_000)).for_each(|_| read(rng.u64(..keys * 3 / 2))));
            }
            heap.assert_is_near(budget.used(), &format!("step {step} of {busy:?}"));
            if step >= 4 {
                lowest = lowest.min(heap.now as f64 / bytes as f64);
            }
        }
        let shares = Vec::from_iter(
            members
                .iter()
                .map(|member| member.cache.memory_used() * 100 / bytes),
        );
        println!(
            "{busy:?} are busy: {shares:?}% of the budget; {} bytes, {} reported",
            heap.now,
            budget.used()
        );
    }
    let highest = heap.peak as f64 / bytes as f64;
    println!("the heap was from {lowest:.3} to {highest:.3} times the budget");
    assert!(lowest > 0.8 && highest <= 1.15);

    heap.run(|| budget.set_bytes(bytes / 2));
    assert!(
        heap.now as f64 <= 1.05 * (bytes / 2) as f64,
        "{} bytes stay",
        heap.now
    );
    heap.run(|| drop(members));
    assert_eq!(budget.used(), 0);
    assert!(heap.now < 4_096, "{} bytes outlive the members", heap.now);
}

#[test]
fn g18_tables_that_double_do_not_take_the_heap_past_the_budget() {
    // Sizes across one doubling, of a cache whose tables are nearly all of its memory.
    for bytes in (8..16).map(|quarters: u64| quarters << 19) {
        let (budget, mut heap) = (Budget::bytes(bytes), Heap::default());
        let cache = heap.run(|| {
            Cache::builder()
                .budget(&budget, |_, _| 0)
                .seed(1)
                .build()
                .unwrap()
        });
        heap.run(|| (0..bytes / 200).for_each(|key| cache.insert(key, [0_u8; 300])));
        let (now, highest) = (
            heap.now as f64 / bytes as f64,
            heap.peak as f64 / bytes as f64,
        );
        assert!(
            now > 0.8 && highest <= 1.15,
            "{bytes} bytes: {now}, and {highest} at most"
        );
    }
}

#[test]
fn memory_used_is_what_a_cache_has_allocated_whatever_its_options() {
    let bounded = || Cache::<u64, u64>::builder().max_capacity(10_000).seed(1);
    for (case, builder) in [
        ("unbounded", Cache::builder().unbounded()),
        ("bounded", bounded()),
        ("timed", bounded().expire_after_access(HOUR)),
        ("weighed", bounded().weigher(|key, _| key % 3)),
        (
            "one tag",
            bounded().tags(|key| vec![format!("{}", key % 3)]),
        ),
        (
            "own tags",
            bounded().tags(|key| vec![format!("a{key}"), format!("b{}", key / 20)]),
        ),
        ("sizing", bounded().track_sizing()),
    ] {
        let (mut heap, mut rng) = (Heap::default(), fastrand::Rng::with_seed(1));
        let cache = heap.run(|| builder.build().unwrap());
        for _ in 0..3 {
            heap.run(|| (0..10_000).for_each(|_| cache.insert(rng.u64(..50_000), 0)));
            heap.assert_is_near(cache.memory_used(), case);
        }
    }
}
