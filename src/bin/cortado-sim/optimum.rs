//! The most hits that any policy could get. It knows the future, so it holds every request.
//!
//! In entries this is Belady's optimum: drop whatever is next needed last, which may be the
//! newcomer. With sizes the optimum is NP-hard, so this is an upper bound: PFOO-L, from Berger,
//! Beckmann and Harchol-Balter, "Practical Bounds on Optimal Caching with Variable Object Sizes".

use std::collections::BinaryHeap;
use std::num::NonZeroUsize;

use crate::spool::Access;

/// For each request, when its key is next wanted.
pub struct NextAccesses {
    next: Vec<Option<NonZeroUsize>>,
    /// Each key's latest request.
    latest: Vec<Option<usize>>,
}

impl NextAccesses {
    pub fn new(keys: usize) -> Self {
        Self {
            next: Vec::new(),
            latest: vec![None; keys],
        }
    }

    pub fn extend(&mut self, block: &[Access]) {
        for access in block {
            let now = self.next.len();
            if let Some(before) = self.latest[access.key as usize].replace(now) {
                self.next[before] = NonZeroUsize::new(now);
            }
            self.next.push(None);
        }
    }

    /// An entry is known by the request that it waits for.
    pub fn hits(&self, capacity: u64) -> u64 {
        let mut will_hit = vec![false; self.next.len()];
        let mut awaited = BinaryHeap::new();
        let (mut hits, mut held) = (0, 0);
        for (now, next) in self.next.iter().enumerate() {
            if will_hit[now] {
                hits += 1;
                held -= 1;
            }
            let Some(next) = next.map(NonZeroUsize::get) else {
                continue;
            };
            if held < capacity {
                held += 1;
                awaited.push(next);
            } else if let Some(mut last) = awaited.peek_mut().filter(|last| **last > next) {
                will_hit[std::mem::replace(&mut *last, next)] = false;
            } else {
                continue;
            }
            will_hit[next] = true;
            // Past requests sink to the bottom of the heap, and are cleared in bulk.
            if awaited.len() as u64 > 2 * held {
                awaited.retain(|&request| request > now);
            }
        }
        hits
    }
}

/// The room that each possible hit takes: its entry's size, for as long as it waits.
pub struct ReuseIntervals {
    now: u64,
    /// Each key's latest request, and its smallest size so far: the least that it could weigh.
    latest: Vec<Option<(u64, u64)>>,
    /// Size times requests waited, and size.
    intervals: Vec<(u128, u64)>,
}

impl ReuseIntervals {
    pub fn new(keys: usize) -> Self {
        Self {
            now: 0,
            latest: vec![None; keys],
            intervals: Vec::new(),
        }
    }

    pub fn extend(&mut self, block: &[Access]) {
        for access in block {
            let latest = &mut self.latest[access.key as usize];
            let mut smallest = access.weight;
            if let Some((then, size)) = *latest {
                let room = u128::from(size) * u128::from(self.now - then);
                self.intervals.push((room, size));
                smallest = smallest.min(size);
            }
            *latest = Some((self.now, smallest));
            self.now += 1;
        }
    }

    /// Call it after the last request.
    pub fn sort(&mut self) {
        self.intervals.sort_unstable();
    }

    /// Takes the cheapest hits, as if the capacity had to hold only on average.
    pub fn hits(&self, capacity: u64) -> u64 {
        let budget = u128::from(capacity) * u128::from(self.now);
        let fitting = self.intervals.iter().filter(|(_, size)| *size <= capacity);
        let paid = fitting.scan(budget, |left, (room, _)| {
            left.checked_sub(*room).map(|rest| *left = rest)
        });
        paid.count() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reference::tests::{KEYS, accesses};

    fn belady(capacity: u64, letters: &str) -> u64 {
        let mut next_accesses = NextAccesses::new(KEYS);
        next_accesses.extend(&accesses(letters));
        next_accesses.hits(capacity)
    }

    fn bound(capacity: u64, letters: &str) -> u64 {
        let mut intervals = ReuseIntervals::new(KEYS);
        intervals.extend(&accesses(letters));
        intervals.sort();
        intervals.hits(capacity)
    }

    /// Tries every choice of what to keep.
    fn best(capacity: u64, cached: &[Access], requests: &[Access]) -> u64 {
        let Some((first, rest)) = requests.split_first() else {
            return 0;
        };
        if cached.iter().any(|one| one.key == first.key) {
            return 1 + best(capacity, cached, rest);
        }
        let all = [cached, &[*first]].concat();
        let choices = (0..1 << all.len()).map(|mask| {
            Vec::from_iter(
                (0..all.len())
                    .filter(|i| mask >> i & 1 == 1)
                    .map(|i| all[i]),
            )
        });
        choices
            .filter(|kept| kept.iter().map(|one| one.weight).sum::<u64>() <= capacity)
            .map(|kept| best(capacity, &kept, rest))
            .max()
            .unwrap()
    }

    #[test]
    fn the_optimum_may_decline_to_admit() {
        assert_eq!(belady(1, "ababab"), 2);
    }

    #[test]
    fn the_optimum_equals_an_exhaustive_search_and_the_bound_is_never_below_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for capacity in (0..4).cycle().take(100) {
            let plain: String = (0..8).map(|_| random.char('a'..='d')).collect();
            assert_eq!(
                belady(capacity, &plain),
                best(capacity, &[], &accesses(&plain))
            );
            let sized = plain.replace('a', "A");
            assert!(bound(capacity, &sized) >= best(capacity, &[], &accesses(&sized)));
        }
    }

    #[test]
    fn the_bound_leaves_out_what_cannot_fit_or_be_paid_for() {
        assert_eq!(bound(2, "AAaa"), 1);
        assert_eq!(bound(1, "abcabc"), 2);
    }
}
