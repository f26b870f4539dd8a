//! Keeps the allocator's own work from piling up while many entries are dropped.

/// Larger than the blocks that glibc keeps for each thread.
const LARGE_BLOCK: usize = 4_096;

/// glibc merges small freed blocks only when a large one is asked for, and then all of them, which
/// takes tens of milliseconds after 100,000 removals. Asking after each slice spreads that work.
pub(crate) fn merge_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(LARGE_BLOCK)));
}
