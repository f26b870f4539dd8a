//! The memory that a part of the store takes.

use std::ops::AddAssign;

/// The most items in a node of the standard B-tree, and the fields beside them.
const NODE_ITEMS: usize = 11;
const NODE_HEADER: usize = 12;
/// The items for each leaf, counting the one above it. Keys in order give 7, and at random 8.4.
const ITEMS_PER_LEAF: f64 = 7.7;

#[derive(Clone, Copy, Default)]
pub(crate) struct Footprint {
    /// The bytes that it has allocated itself.
    pub(crate) own: u64,
    pub(crate) entries: u64,
    pub(crate) weight: u64,
    /// The part of that weight which a budget charged for tags.
    pub(crate) tag_charges: u64,
    /// Whether trimming a table would give some of it back.
    pub(crate) is_loose: bool,
}

impl Footprint {
    pub(crate) fn of(bytes: usize) -> Self {
        Self {
            own: bytes as u64,
            ..Self::default()
        }
    }
}

impl AddAssign for Footprint {
    fn add_assign(&mut self, other: Self) {
        self.own += other.own;
        self.entries += other.entries;
        self.weight = self.weight.saturating_add(other.weight);
        self.tag_charges += other.tag_charges;
        self.is_loose |= other.is_loose;
    }
}

/// About what a `BTreeMap<K, V>` of this length allocates, which it does not tell.
pub(crate) fn tree_bytes<K, V>(len: usize) -> usize {
    let leaf = (NODE_ITEMS * (size_of::<K>() + size_of::<V>()) + NODE_HEADER).next_multiple_of(8);
    let branch = leaf + (NODE_ITEMS + 1) * size_of::<usize>();
    let leaves = len as f64 / ITEMS_PER_LEAF;
    match len {
        0 => 0,
        1..=NODE_ITEMS => leaf,
        _ => {
            (leaves.max(2.0) * leaf as f64
                + (leaves / (ITEMS_PER_LEAF - 1.0)).max(1.0) * branch as f64) as usize
        }
    }
}
