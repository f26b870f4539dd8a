//! FIFO and LFU, to compare the library's policies with.
//!
//! Both admit every entry that fits the capacity. Keys are dense, so tables are plain vectors.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::spool::Access;

/// The oldest entry goes, however much it is read.
pub struct Fifo {
    capacity: u64,
    free: u64,
    is_cached: Vec<bool>,
    queue: VecDeque<(u32, u64)>,
}

impl Fifo {
    pub fn new(capacity: u64, keys: usize) -> Self {
        Self {
            capacity,
            free: capacity,
            is_cached: vec![false; keys],
            queue: VecDeque::new(),
        }
    }

    /// Whether the request hit.
    pub fn request(&mut self, Access { key, weight, .. }: Access) -> bool {
        let hit = self.is_cached[key as usize];
        if !hit && weight <= self.capacity {
            while self.free < weight
                && let Some((victim, freed)) = self.queue.pop_front()
            {
                self.is_cached[victim as usize] = false;
                self.free += freed;
            }
            self.free -= weight;
            self.is_cached[key as usize] = true;
            self.queue.push_back((key, weight));
        }
        hit
    }
}

/// The entry with the fewest reads since its load goes; among equals, the least recently read.
///
/// A hit leaves the heap alone. Ranks only rise, so an outdated one is put right when it surfaces.
pub struct Lfu {
    capacity: u64,
    free: u64,
    now: u64,
    ranks: Vec<Rank>,
    heap: BinaryHeap<Reverse<(Rank, u32, u64)>>,
}

/// The default is that of a key that is not cached.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    reads: u64,
    last_read: u64,
}

impl Lfu {
    pub fn new(capacity: u64, keys: usize) -> Self {
        Self {
            capacity,
            free: capacity,
            now: 0,
            ranks: vec![Rank::default(); keys],
            heap: BinaryHeap::new(),
        }
    }

    /// Whether the request hit.
    pub fn request(&mut self, Access { key, weight, .. }: Access) -> bool {
        self.now += 1;
        let reads = self.ranks[key as usize].reads;
        let rank = Rank {
            reads: reads + 1,
            last_read: self.now,
        };
        if reads == 0 {
            if weight > self.capacity {
                return false;
            }
            self.make_room(weight);
            self.free -= weight;
            self.heap.push(Reverse((rank, key, weight)));
        }
        self.ranks[key as usize] = rank;
        reads > 0
    }

    fn make_room(&mut self, needed: u64) {
        while self.free < needed
            && let Some(Reverse((filed, key, weight))) = self.heap.pop()
        {
            let rank = &mut self.ranks[key as usize];
            if *rank == filed {
                *rank = Rank::default();
                self.free += weight;
            } else {
                self.heap.push(Reverse((*rank, key, weight)));
            }
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub const KEYS: usize = 128;

    /// A letter is a key. A capital weighs 3, and `!` weighs 100.
    pub fn accesses(letters: &str) -> Vec<Access> {
        let access = |letter: u8| Access {
            key: letter.into(),
            weight: match letter {
                b'!' => 100,
                b'A'..=b'Z' => 3,
                _ => 1,
            },
            nanos: 0,
        };
        letters.bytes().map(access).collect()
    }

    fn hits(letters: &str, request: impl FnMut(Access) -> bool) -> String {
        let hits = accesses(letters).into_iter().map(request);
        hits.map(|hit| if hit { 'H' } else { '.' }).collect()
    }

    fn fifo(capacity: u64, letters: &str) -> String {
        let mut cache = Fifo::new(capacity, KEYS);
        hits(letters, |access| cache.request(access))
    }

    fn lfu(capacity: u64, letters: &str) -> String {
        let mut cache = Lfu::new(capacity, KEYS);
        hits(letters, |access| cache.request(access))
    }

    #[test]
    fn fifo_evicts_the_oldest_entry_even_if_it_was_just_read() {
        assert_eq!(fifo(2, "abacba"), "..H.H.");
    }

    #[test]
    fn lfu_keeps_a_popular_entry_through_a_scan() {
        assert_eq!(lfu(2, "aabcdab"), ".H...H.");
    }

    #[test]
    fn lfu_breaks_a_tie_by_recency() {
        assert_eq!(lfu(2, "abbacab"), "..HH.H.");
    }

    #[test]
    fn a_heavy_entry_evicts_as_many_as_it_needs() {
        for policy in [fifo, lfu] {
            assert_eq!(policy(4, "abcXcXb"), "....HH.");
        }
    }

    #[test]
    fn an_entry_that_cannot_fit_evicts_nothing() {
        for policy in [fifo, lfu] {
            assert_eq!(policy(4, "a!!a"), "...H");
            assert_eq!(policy(0, "aa"), "..");
        }
    }
}
