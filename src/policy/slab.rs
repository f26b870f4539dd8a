//! An array that grows in chunks, so that growth never copies or doubles a big allocation.
//!
//! Its first megabyte is one piece, which a small cache reaches with a single bounds check. That
//! starts small, so that a tiny cache stays tiny. A later chunk exists once something in it is written.

use std::ops::{Index, IndexMut};

/// Items in a chunk: 8 to 64 KB of ours, which takes some microseconds to fill.
const CHUNK: usize = 1024;
/// The most that growth ever copies: a few hundred microseconds.
const HEAD_BYTES: usize = 1 << 20;
/// Bytes freed in one step: well under 100 µs of giving pages back.
const RELEASE_BYTES: usize = 384 * 1024;

/// Indexing is for items known to exist, such as the target of a link.
#[derive(Default)]
pub(super) struct Slab<T> {
    head: Vec<T>,
    chunks: Vec<Box<[T]>>,
}

impl<T> Slab<T> {
    /// The most items in the head.
    const HEAD: usize = HEAD_BYTES / (size_of::<T>() + (size_of::<T>() == 0) as usize);

    /// The chunk and offset of an item past the head. One that is not is in no chunk.
    #[inline]
    fn locate(index: u32) -> (usize, usize) {
        let index = (index as usize).wrapping_sub(Self::HEAD);
        (index / CHUNK, index % CHUNK)
    }
}

impl<T: Clone + Default> Slab<T> {
    /// The item, or `None` if nothing near it was ever written.
    #[inline]
    pub(super) fn get(&self, index: u32) -> Option<&T> {
        self.head.get(index as usize).or_else(|| {
            let (chunk, offset) = Self::locate(index);
            self.chunks.get(chunk)?.get(offset)
        })
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u32) -> Option<&mut T> {
        self.head.get_mut(index as usize).or_else(|| {
            let (chunk, offset) = Self::locate(index);
            self.chunks.get_mut(chunk)?.get_mut(offset)
        })
    }

    /// The item, made from `T::default()` if need be.
    #[inline(always)]
    pub(super) fn make(&mut self, index: u32) -> &mut T {
        if self.get(index).is_none() {
            self.allocate(index);
        }
        &mut self[index]
    }

    /// Makes more of the first `wanted` items, given that `made` exist. Returns how many then do.
    pub(super) fn make_some(&mut self, made: u32, wanted: u32) -> u32 {
        if (made as usize) < Self::HEAD {
            self.lengthen_head(Self::HEAD.min(wanted as usize));
            return wanted.min(self.head.len() as u32);
        }
        self.make(made);
        let (_, offset) = Self::locate(made);
        wanted.min(made.saturating_add((CHUNK - offset) as u32))
    }

    fn lengthen_head(&mut self, len: usize) {
        if let Some(more) = len.checked_sub(self.head.len()) {
            self.head.reserve_exact(more);
            self.head.resize(len, T::default());
        }
    }

    #[cold]
    fn allocate(&mut self, index: u32) {
        let wanted = index as usize + 1;
        if wanted <= Self::HEAD {
            // Every shard has slabs of about this size, so what they leave unused adds up.
            let len = (wanted + wanted / 64 + 1)
                .next_multiple_of(4)
                .min(Self::HEAD);
            return self.lengthen_head(len);
        }
        let (chunk, _) = Self::locate(index);
        if self.chunks.len() <= chunk {
            self.chunks.resize_with(chunk + 1, Box::default);
        }
        self.chunks[chunk] = vec![T::default(); CHUNK].into();
    }

    /// No item from this index on exists.
    pub(super) fn allocated(&self) -> usize {
        match self.chunks.len() {
            0 => self.head.len(),
            chunks => Self::HEAD + chunks * CHUNK,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let items: usize = self.chunks.iter().map(|chunk| chunk.len()).sum();
        (self.head.capacity() + items) * size_of::<T>()
            + self.chunks.capacity() * size_of::<Box<[T]>>()
    }

    /// Every item that exists, with its index.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        let starts = (Self::HEAD..).step_by(CHUNK);
        let chunks = starts.zip(self.chunks.iter().map(|chunk| &**chunk));
        let pieces = std::iter::once((0, &*self.head)).chain(chunks);
        pieces.flat_map(|(start, items)| (start..).map(|index| index as u32).zip(items))
    }

    /// Frees the items from `len` on, as far as whole chunks allow.
    pub(super) fn truncate(&mut self, len: u32) {
        let len = len as usize;
        (self.chunks).truncate(len.saturating_sub(Self::HEAD).div_ceil(CHUNK));
        self.chunks.shrink_to_fit();
        self.head.truncate(len);
        self.head.shrink_to_fit();
    }

    /// Frees a bounded part, and says whether any is left.
    pub(super) fn release_some(&mut self) -> bool {
        if self.chunks.is_empty() {
            self.head = Vec::new();
        }
        let step = RELEASE_BYTES.div_ceil(CHUNK * size_of::<T>());
        self.chunks.truncate(self.chunks.len().saturating_sub(step));
        !self.chunks.is_empty() || !self.head.is_empty()
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: u32) -> &T {
        self.head.get(index as usize).unwrap_or_else(|| {
            let (chunk, offset) = Self::locate(index);
            &self.chunks[chunk][offset]
        })
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut T {
        self.head.get_mut(index as usize).unwrap_or_else(|| {
            let (chunk, offset) = Self::locate(index);
            &mut self.chunks[chunk][offset]
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_keeps_what_was_written() {
        let mut slab = Slab::default();
        let count = (Slab::<u32>::HEAD + 2 * CHUNK) as u32;
        (0..count).for_each(|index| *slab.make(index) = index);
        assert!(
            slab.iter()
                .map(|(index, &item)| (index, item))
                .eq((0..count).zip(0..count))
        );
    }

    #[test]
    fn only_what_is_near_a_write_takes_memory() {
        let mut slab = Slab::<u64>::default();
        slab.make(2);
        assert_eq!(slab.iter().count(), 4);
        slab.make(1_000_000);
        assert_eq!(slab.iter().count(), 4 + CHUNK);
        assert_eq!(slab.get(500_000), None);
    }
}
