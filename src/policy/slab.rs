//! An array that grows in chunks, so that growth never copies or doubles a big allocation.
//!
//! A chunk exists once something in it is written. The first one starts small and doubles, so that
//! a tiny cache stays tiny.

use std::ops::{Index, IndexMut};

/// Items in a chunk: 8 to 64 KB of ours, which takes some microseconds to fill.
const CHUNK: usize = 1024;
/// Bytes freed in one step: well under 100 µs of giving pages back.
const RELEASE_BYTES: usize = 384 * 1024;

/// Indexing is for items known to exist, such as the target of a link.
#[derive(Default)]
pub(super) struct Slab<T> {
    chunks: Vec<Box<[T]>>,
}

impl<T: Clone + Default> Slab<T> {
    /// The item, or `None` if nothing near it was ever written.
    #[inline]
    pub(super) fn get(&self, index: u32) -> Option<&T> {
        let (chunk, offset) = locate(index);
        self.chunks.get(chunk)?.get(offset)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u32) -> Option<&mut T> {
        let (chunk, offset) = locate(index);
        self.chunks.get_mut(chunk)?.get_mut(offset)
    }

    /// The item, made from `T::default()` if need be.
    #[inline(always)]
    pub(super) fn make(&mut self, index: u32) -> &mut T {
        if self.get(index).is_none() {
            self.allocate(index);
        }
        &mut self[index]
    }

    #[cold]
    fn allocate(&mut self, index: u32) {
        let (chunk, offset) = locate(index);
        if self.chunks.len() <= chunk {
            self.chunks.resize_with(chunk + 1, Box::default);
        }
        let len = match chunk {
            0 => (offset + 1).next_power_of_two(),
            _ => CHUNK,
        };
        let mut items = Vec::with_capacity(len);
        items.extend_from_slice(&self.chunks[chunk]);
        items.resize(len, T::default());
        self.chunks[chunk] = items.into();
    }

    /// Every item that exists, with its index.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.chunks.iter().enumerate().flat_map(|(chunk, items)| {
            let index = move |offset| (chunk * CHUNK + offset) as u32;
            let indexed = move |(offset, item)| (index(offset), item);
            items.iter().enumerate().map(indexed)
        })
    }

    /// Frees the items from `len` on, as far as whole chunks and the first one's size allow.
    pub(super) fn truncate(&mut self, len: u32) {
        let len = len as usize;
        self.chunks.truncate(len.div_ceil(CHUNK));
        self.chunks.shrink_to_fit();
        if let Some(first) = self.chunks.first_mut().filter(|first| first.len() > len) {
            *first = first[..len].into();
        }
    }

    /// Frees a bounded part, and says whether any is left.
    pub(super) fn release_some(&mut self) -> bool {
        let step = RELEASE_BYTES.div_ceil(CHUNK * size_of::<T>());
        self.chunks.truncate(self.chunks.len().saturating_sub(step));
        !self.chunks.is_empty()
    }
}

#[inline]
fn locate(index: u32) -> (usize, usize) {
    (index as usize / CHUNK, index as usize % CHUNK)
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: u32) -> &T {
        let (chunk, offset) = locate(index);
        &self.chunks[chunk][offset]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut T {
        let (chunk, offset) = locate(index);
        &mut self.chunks[chunk][offset]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_keeps_what_was_written() {
        let mut slab = Slab::default();
        (0..4096).for_each(|index| *slab.make(index) = index);
        assert!(slab.iter().map(|(_, &item)| item).eq(0..4096));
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
