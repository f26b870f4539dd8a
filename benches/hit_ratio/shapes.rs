//! Seeded generators of service traffic, scaled to a capacity. The behaviour tests use them too.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

/// Requests for each entry of the capacity: enough that the cold start costs about a point.
const REQUESTS_PER_ENTRY: u64 = 100;
/// Above every rank of a popular key.
const FIRST_NEW_KEY: u64 = 1 << 40;
/// The mean of [`weight`].
pub const MEAN_WEIGHT: u64 = 100;

/// A made-up weight, from 1 to twice the mean, that says nothing of the key's popularity.
pub fn weight(key: u64) -> u64 {
    Rng::with_seed(key).u64(1..2 * MEAN_WEIGHT)
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// A catalogue, and orders that are each read once more, a while later.
    Orders,
    /// Popular pages, and sessions that poll up to three more times.
    Sessions,
    /// In turn, a report that loops over the same rows, and a job that reads new batches twice.
    Batches,
    /// A stream of items, each less popular the older it is.
    News,
    /// Popular keys, and as many that are never read again.
    Crawl,
    /// A loop 5% longer than the cache.
    Ring,
    /// Jobs that are read once more when LRU is about to evict them.
    Queue,
    /// Popular keys that are all replaced, ten times.
    Phases,
    /// Even reads of a range that fits in the cache, and moves.
    Slide,
    /// Popular keys that never change.
    Zipf,
    /// `Queue` and `Ring` in turn, which need the widest window and the narrowest.
    Swing,
}

impl Shape {
    pub const ALL: [Self; 11] = [
        Self::Orders,
        Self::Sessions,
        Self::Batches,
        Self::News,
        Self::Crawl,
        Self::Ring,
        Self::Queue,
        Self::Phases,
        Self::Slide,
        Self::Zipf,
        Self::Swing,
    ];

    /// The keys requested of a cache of `capacity` entries, which must be at least 10.
    pub fn keys(self, capacity: u64, seed: u64) -> Vec<u64> {
        let rng = &mut Rng::with_seed(seed);
        let part = |percent: u64| capacity * percent / 100;
        let length = capacity * REQUESTS_PER_ENTRY;
        let times = 0..length;
        let ring = |time: u64| time % part(105);
        let queue = |time: u64| FIRST_NEW_KEY + time / 2 - time % 2 * part(45);
        match self {
            Self::Orders => visits(rng, length, &Zipf::new(part(50)), 0.5, |rng| {
                vec![rng.u64(part(70)..=capacity)]
            }),
            Self::Sessions => visits(rng, length, &Zipf::new(capacity), 0.3, |rng| {
                let interval = rng.u64(part(90)..=part(110));
                (1..=rng.u64(1..=3)).map(|poll| poll * interval).collect()
            }),
            Self::Crawl => visits(rng, length, &Zipf::new(part(300)), 0.5, |_| Vec::new()),
            Self::Batches => batches(rng, length, capacity),
            Self::News => {
                let ages = Zipf::new(20 * capacity);
                times
                    .map(|time| FIRST_NEW_KEY + time / 20 - ages.draw(rng))
                    .collect()
            }
            Self::Ring => times.map(ring).collect(),
            Self::Queue => times.map(queue).collect(),
            Self::Phases => {
                let (ranks, phase) = (Zipf::new(5 * capacity), length / 10);
                times
                    .map(|time| time / phase * FIRST_NEW_KEY + ranks.draw(rng))
                    .collect()
            }
            Self::Slide => times.map(|time| time / 10 + rng.u64(..part(80))).collect(),
            Self::Zipf => {
                let ranks = Zipf::new(20 * capacity);
                times.map(|_| ranks.draw(rng)).collect()
            }
            Self::Swing => {
                let key = |time| match time / (length / 4) % 2 {
                    0 => queue(time),
                    _ => ring(time),
                };
                times.map(key).collect()
            }
        }
    }
}

/// Draws ranks from zero, the `n`th with a probability in proportion to `1 / n`.
struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    fn new(ranks: u64) -> Self {
        let sums = (1..=ranks).scan(0.0, |sum, rank| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        });
        Self {
            cumulative: sums.collect(),
        }
    }

    fn draw(&self, rng: &mut Rng) -> u64 {
        let point = rng.f64() * self.cumulative.last().unwrap_or(&0.0);
        self.cumulative.partition_point(|&sum| sum < point) as u64
    }
}

/// Popular keys, and a share of new ones that are read again at each of `delays` after the first.
fn visits(
    rng: &mut Rng,
    length: u64,
    popular: &Zipf,
    new_share: f64,
    delays: impl Fn(&mut Rng) -> Vec<u64>,
) -> Vec<u64> {
    let mut scheduled = BTreeMap::<u64, Vec<u64>>::new();
    let mut due = VecDeque::new();
    let request = |time| {
        due.extend(scheduled.remove(&time).unwrap_or_default());
        due.pop_front().unwrap_or_else(|| {
            if rng.f64() >= new_share {
                return popular.draw(rng);
            }
            let key = FIRST_NEW_KEY + time;
            for delay in delays(rng) {
                scheduled.entry(time + delay).or_default().push(key);
            }
            key
        })
    };
    (0..length).map(request).collect()
}

fn batches(rng: &mut Rng, length: u64, capacity: u64) -> Vec<u64> {
    /// Passes of the report in a day, and batches in a night: about three days in all.
    const ROUNDS: usize = 20;
    let mut keys = Vec::new();
    while keys.len() < length as usize {
        keys.extend((0..ROUNDS).flat_map(|_| 0..capacity * 17 / 20));
        for _ in 0..ROUNDS {
            let first = FIRST_NEW_KEY + keys.len() as u64;
            let batch = first..first + rng.u64(capacity * 3 / 10..=capacity * 6 / 10);
            keys.extend(batch.clone().chain(batch));
        }
    }
    keys.truncate(length as usize);
    keys
}
