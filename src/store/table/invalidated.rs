//! The members of tags that were invalidated with too many to remove at once.
//!
//! The tag index hands over a tag's whole list of members, which takes the same time however long
//! that is, and starts a new one. So an entry is invalidated just while one of these lists has its
//! slot, and no clock is asked which came first. It leaves them when it is removed or given a new
//! value, so they never hold more than the index would have.

use std::collections::BTreeMap;

use crate::types::{Address, KeyHash, Slot, Tags, Tick};

/// The entries that have one tag.
type Members = BTreeMap<Slot, KeyHash>;

/// The members that one invalidation covered, and its time. It is never empty.
struct Batch {
    members: Members,
    at: Tick,
}

/// A tag has several batches if it is invalidated again before the last has gone.
#[derive(Default)]
pub(super) struct Invalidated(BTreeMap<String, Vec<Batch>>);

impl Invalidated {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add(&mut self, tag: String, members: Members, at: Tick) {
        self.0.entry(tag).or_default().push(Batch { members, at });
    }

    pub(super) fn first(&self) -> Option<Address> {
        let (&slot, &hash) = self.0.values().flatten().next()?.members.iter().next()?;
        Some(Address { slot, hash })
    }

    /// When an entry with these tags was first invalidated, if it was, and its hash.
    pub(super) fn find(&self, slot: Slot, tags: &Tags) -> Option<(Tick, KeyHash)> {
        let batches = tags.iter().filter_map(|tag| self.0.get(tag)).flatten();
        let found = batches.filter_map(|batch| Some((batch.at, *batch.members.get(&slot)?)));
        found.min()
    }

    pub(super) fn remove(&mut self, slot: Slot, tag: &str) {
        if let Some(batches) = self.0.get_mut(tag) {
            batches.retain_mut(|batch| {
                batch.members.remove(&slot);
                !batch.members.is_empty()
            });
            if batches.is_empty() {
                self.0.remove(tag);
            }
        }
    }

    pub(super) fn lists_of(&mut self, tag: &str) -> impl Iterator<Item = &mut Members> {
        let batches = self.0.get_mut(tag).into_iter().flatten();
        batches.map(|batch| &mut batch.members)
    }

    pub(super) fn lists(&self) -> impl Iterator<Item = (&String, &Members)> {
        (self.0.iter())
            .flat_map(|(tag, batches)| batches.iter().map(move |batch| (tag, &batch.members)))
    }
}
