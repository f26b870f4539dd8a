//! Estimates how often a key was seen recently, in four bits per counter.
//!
//! A count-min sketch, as in Einziger, Friedman and Manes, "TinyLFU" (2017). A key's four counters
//! share one cache line, so an update costs one memory access. Halving them all at intervals lets
//! old popularity fade.
//!
//! Halving and growing go a few blocks at a time, so no call is long. The table grows as in linear
//! hashing: a new block starts as a copy of the one that stood in for it.

use super::slab::Slab;
use crate::prefetch::prefetch;
use crate::types::KeyHash;

/// Sixteen counters for each entry, as in Caffeine.
const ENTRIES_PER_BLOCK: u64 = 8;
/// Blocks halved or added in one step: a kilobyte, so that hundreds of steps in a row are brief.
const BLOCKS_PER_STEP: u32 = 16;
/// The most that four bits hold.
const MAX_COUNT: u8 = 15;
/// Clears the bit that each counter takes from its neighbour when a byte is halved.
const HALVING_MASK: u8 = 0x77;
const ROWS: usize = 4;
const COLUMNS: usize = 32;
/// Where in a hash each row's column lies. Bits 40 to 47 choose the shard, and so do not vary here.
const COLUMN_SHIFTS: [u32; ROWS] = [32, 48, 53, 58];

/// How often a key was seen, from 0 to 15.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Frequency(pub(super) u8);

/// Which of a key's four counters an increment raises.
#[derive(Clone, Copy)]
pub(super) enum Raise {
    /// Only the lowest, which overestimates less.
    Lowest,
    /// All that have room, as in Caffeine.
    All,
}

/// Four rows of 32 counters. Two rows share a run of bytes, so that each has a constant shift.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Block([[u8; COLUMNS]; ROWS / 2]);

impl Block {
    #[inline]
    fn counts(&self, hash: KeyHash) -> [u32; ROWS] {
        let count = |row: usize| {
            let (byte, shift) = counter(hash, row);
            u32::from(self.0[row / 2][byte]) >> shift & u32::from(MAX_COUNT)
        };
        [count(0), count(1), count(2), count(3)]
    }

    #[inline(always)]
    fn raise(&mut self, hash: KeyHash, raise: Raise) {
        let (counts, highest) = (self.counts(hash), u32::from(MAX_COUNT - 1));
        let ceiling = match raise {
            Raise::Lowest => lowest(counts).min(highest),
            Raise::All => highest,
        };
        for (row, count) in counts.into_iter().enumerate() {
            let (byte, shift) = counter(hash, row);
            self.0[row / 2][byte] += u8::from(count <= ceiling) << shift;
        }
    }

    /// Raises each counter to the other block's, so that no key of either is underestimated.
    fn absorb(&mut self, other: Self) {
        for (pair, other) in (self.0.as_flattened_mut().iter_mut()).zip(other.0.as_flattened()) {
            let higher = |mask: u8| (*pair & mask).max(other & mask);
            *pair = higher(MAX_COUNT) | higher(!MAX_COUNT);
        }
    }
}

/// The byte and bit of a key's counter in a row. The hash's low half chooses the block.
#[inline]
fn counter(hash: KeyHash, row: usize) -> (usize, u8) {
    let column = hash.0 >> COLUMN_SHIFTS[row];
    (column as usize % COLUMNS, 4 * (row % 2) as u8)
}

#[inline]
fn lowest([a, b, c, d]: [u32; ROWS]) -> u32 {
    a.min(b).min(c.min(d))
}

pub(super) struct Sketch {
    blocks: Slab<Block>,
    /// Blocks that exist, on the way to `wanted`, which is a power of two.
    built: u32,
    wanted: u32,
    /// Blocks that have memory. Only these are built, since a hit must not allocate.
    allocated: u32,
    /// The blocks below this one are yet to be halved.
    unhalved: u32,
    increments: u64,
    raise: Raise,
}

impl Sketch {
    pub(super) fn new(entries: u64, raise: Raise) -> Self {
        let mut sketch = Self {
            blocks: Slab::default(),
            allocated: 0,
            built: 1,
            wanted: blocks_for(entries),
            unhalved: 0,
            increments: 0,
            raise,
        };
        sketch.allocate_some();
        sketch.catch_up();
        sketch
    }

    /// A step toward having the memory to grow into.
    #[inline]
    pub(super) fn allocate_some(&mut self) {
        if self.allocated < self.wanted {
            self.allocated = self.blocks.make_some(self.allocated, self.wanted);
        }
    }

    /// Grows to suit this many entries, keeping what it has learnt. Says whether it had to.
    pub(super) fn grow(&mut self, entries: u64) -> bool {
        let before = self.wanted;
        self.wanted = before.max(blocks_for(entries));
        self.allocate_some();
        self.wanted > before
    }

    /// Folds the table, all at once, down to the size for this many entries. Says whether it had to.
    pub(super) fn shrink(&mut self, entries: u64) -> bool {
        let wanted = blocks_for(entries);
        if wanted >= self.wanted {
            return false;
        }
        self.increments /= u64::from(self.wanted / wanted);
        self.wanted = wanted;
        while self.unhalved > 0 {
            self.catch_up();
        }
        for index in wanted..self.built {
            let folded = self.blocks[index];
            self.blocks[index & (wanted - 1)].absorb(folded);
        }
        self.built = self.built.min(wanted);
        self.allocated = self.allocated.min(wanted);
        self.blocks.truncate(self.allocated);
        true
    }

    pub(super) fn bytes(&self) -> usize {
        self.blocks.bytes()
    }

    #[inline]
    pub(super) fn is_growing(&self) -> bool {
        self.built < self.wanted
    }

    #[inline(always)]
    pub(super) fn frequency(&self, hash: KeyHash) -> Frequency {
        let index = self.block_of(hash);
        let count = lowest(self.blocks[index].counts(hash));
        Frequency((count >> u8::from(index < self.unhalved)) as u8)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        if let Some(block) = self.blocks.get(hash.0 as u32 & (self.wanted - 1)) {
            prefetch(&block.0[0][0]);
        }
    }

    /// Raises the key's counters, and halves all counters after `sample` increments.
    #[inline(always)]
    pub(super) fn increment(&mut self, hash: KeyHash, sample: u64) {
        let index = self.block_of(hash);
        self.blocks[index].raise(hash, self.raise);
        self.increments += 1;
        if self.increments >= sample || self.unhalved > 0 || self.is_growing() {
            self.after_increment(sample);
        }
    }

    #[cold]
    fn after_increment(&mut self, sample: u64) {
        if self.increments >= sample && self.unhalved == 0 {
            self.increments /= 2;
            self.unhalved = self.built;
        }
        self.catch_up();
    }

    #[inline]
    fn block_of(&self, hash: KeyHash) -> u32 {
        let mut index = hash.0 as u32 & (self.wanted - 1);
        while index >= self.built {
            index = stand_in(index);
        }
        index
    }

    /// One step of halving or, once that is done, of growing.
    #[cold]
    fn catch_up(&mut self) {
        for _ in 0..BLOCKS_PER_STEP {
            if self.unhalved > 0 {
                self.unhalved -= 1;
                let block = &mut self.blocks[self.unhalved];
                for pair in block.0.as_flattened_mut() {
                    *pair = (*pair >> 1) & HALVING_MASK;
                }
            } else if self.built < self.allocated {
                self.blocks[self.built] = self.blocks[stand_in(self.built)];
                self.built += 1;
            }
        }
    }
}

/// The block that serves until block `index`, which is not the first, is built.
fn stand_in(index: u32) -> u32 {
    index ^ (1 << index.ilog2())
}

fn blocks_for(entries: u64) -> u32 {
    let entries = entries.clamp(ENTRIES_PER_BLOCK, u32::MAX.into());
    (entries.next_power_of_two() / ENTRIES_PER_BLOCK) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::hash;

    const NO_HALVING: u64 = u64::MAX;

    /// A sketch of many steps' worth of blocks, which has seen 100 keys eight times each.
    fn seen_eight_times() -> Sketch {
        let mut sketch = Sketch::new(8_192, Raise::Lowest);
        while sketch.is_growing() {
            sketch.catch_up();
        }
        (0..800).for_each(|turn| sketch.increment(hash(turn % 100), NO_HALVING));
        sketch
    }

    fn all_read(sketch: &Sketch, count: u8) -> bool {
        (0..100).all(|key| sketch.frequency(hash(key)) == Frequency(count))
    }

    #[test]
    fn a_count_stops_at_fifteen() {
        let mut sketch = Sketch::new(0, Raise::Lowest);
        for seen in 0..40 {
            assert_eq!(sketch.frequency(hash(1)), Frequency(seen.min(15)));
            sketch.increment(hash(1), NO_HALVING);
        }
    }

    #[test]
    fn only_the_lowest_counters_rise() {
        let mut sketch = Sketch::new(8, Raise::Lowest);
        let (key, sharing_three) = (KeyHash(0), KeyHash(1 << 32));
        sketch.increment(key, NO_HALVING);
        sketch.increment(sharing_three, NO_HALVING);
        assert_eq!(
            [key, sharing_three].map(|key| sketch.blocks[0].counts(key)),
            [[1; 4]; 2]
        );
    }

    #[test]
    fn raising_all_counters_spares_those_that_are_full() {
        let mut sketch = Sketch::new(8, Raise::All);
        let (key, sharing_three) = (KeyHash(0), KeyHash(1 << 32));
        (0..14).for_each(|_| sketch.increment(key, NO_HALVING));
        (0..2).for_each(|_| sketch.increment(sharing_three, NO_HALVING));
        let counts = [key, sharing_three].map(|key| sketch.blocks[0].counts(key));
        assert_eq!(counts, [[14, 15, 15, 15], [2, 15, 15, 15]]);
    }

    #[test]
    fn halving_takes_many_steps_but_shows_at_once() {
        let mut sketch = seen_eight_times();
        sketch.increment(hash(100), 801);
        assert!(sketch.unhalved > 0);
        while sketch.unhalved > 0 {
            sketch.catch_up();
            assert!(all_read(&sketch, 4));
        }
        assert_eq!(sketch.increments, 400);
    }

    #[test]
    fn shrinking_keeps_the_counts_and_frees_the_blocks() {
        let mut sketch = seen_eight_times();
        sketch.increment(hash(100), 801);
        sketch.shrink(1_000);
        assert!(all_read(&sketch, 4));
        assert_eq!(sketch.blocks.iter().count(), 128);
    }

    #[test]
    fn counts_survive_every_step_of_growth() {
        let mut sketch = seen_eight_times();
        assert!(!sketch.grow(8_192));
        assert!(sketch.grow(40_000));
        while sketch.is_growing() {
            sketch.catch_up();
            assert!(all_read(&sketch, 8));
        }
        assert_eq!(sketch.built, 8_192);
    }
}
