//! Lists the members of each tag in one stripe, so that a tag's invalidation visits only those.

use std::collections::{BTreeMap, BTreeSet};

use super::footprint::{Footprint, tree_bytes};
#[cfg(feature = "_coherence")]
use super::invalidated::Invalidated;
#[cfg(feature = "_coherence")]
use crate::types::Tick;
use crate::types::{Address, KeyHash, Slot, Tags};

/// B-trees, as they give their memory back.
#[derive(Default)]
pub(super) struct TagIndex {
    members: BTreeMap<String, BTreeMap<Slot, KeyHash>>,
    tags: BTreeMap<Slot, Tags>,
    /// What the keys and values of those two have allocated.
    bytes: usize,
    charges: u64,
    #[cfg(feature = "_coherence")]
    invalidated: Invalidated,
}

impl TagIndex {
    pub(super) fn add(&mut self, Address { slot, hash }: Address, tags: Tags) {
        for tag in tags.iter() {
            let members = match self.members.get_mut(tag) {
                Some(members) => members,
                None => self.members.entry(tag.to_owned()).or_default(),
            };
            self.bytes -= list_bytes(tag, members);
            members.insert(slot, hash);
            self.bytes += list_bytes(tag, members);
        }
        self.bytes += tags.bytes();
        self.charges += tags.charge();
        self.tags.insert(slot, tags);
    }

    pub(super) fn footprint(&self) -> Footprint {
        let trees = tree_bytes::<String, BTreeMap<Slot, KeyHash>>(self.members.len())
            + tree_bytes::<Slot, Tags>(self.tags.len());
        Footprint {
            tag_charges: self.charges,
            ..Footprint::of(size_of::<Self>() + trees + self.bytes)
        }
    }

    pub(super) fn remove(&mut self, slot: Slot) -> Tags {
        let tags = self.tags.remove(&slot).unwrap_or_default();
        for tag in tags.iter() {
            if let Some(members) = self.members.get_mut(tag) {
                self.bytes -= list_bytes(tag, members);
                members.remove(&slot);
                self.bytes += list_bytes(tag, members);
                if members.is_empty() {
                    self.members.remove(tag);
                }
            }
            #[cfg(feature = "_coherence")]
            self.invalidated.remove(slot, tag);
        }
        self.bytes -= tags.bytes();
        self.charges -= tags.charge();
        tags
    }

    /// Follows an entry to a vacant slot.
    pub(super) fn relocate(&mut self, from: Slot, to: Address) {
        let tags = self.tags.remove(&from).unwrap_or_default();
        for tag in tags.iter() {
            let lists = self.members.get_mut(tag).into_iter();
            #[cfg(feature = "_coherence")]
            let lists = lists.chain(self.invalidated.lists_of(tag));
            for members in lists {
                if members.remove(&from).is_some() {
                    members.insert(to.slot, to.hash);
                }
            }
        }
        self.tags.insert(to.slot, tags);
    }

    /// The tag's first member in slot `from` or a later one.
    pub(super) fn next_member(&self, tag: &str, from: Slot) -> Option<Address> {
        let (&slot, &hash) = self.members.get(tag)?.range(from..).next()?;
        Some(Address { slot, hash })
    }

    /// Whether it lists exactly so many entries, each under just its own tags.
    pub(super) fn is_sound(&self, entries: usize) -> bool {
        let lists = self.members.iter();
        #[cfg(feature = "_coherence")]
        let lists = lists.chain(self.invalidated.lists());
        let mut listed = Vec::new();
        for (tag, members) in lists {
            if members.is_empty() {
                return false;
            }
            listed.extend(members.keys().map(|slot| (slot, tag.as_str())));
        }
        listed.sort_unstable();
        let own =
            (self.tags.iter()).flat_map(|(slot, tags)| tags.iter().map(move |tag| (slot, tag)));
        self.tags.len() == entries && BTreeSet::from_iter(own).into_iter().eq(listed)
    }
}

/// An empty list is about to go, or has just come.
fn list_bytes(tag: &str, members: &BTreeMap<Slot, KeyHash>) -> usize {
    match members.len() {
        0 => 0,
        len => tag.len() + tree_bytes::<Slot, KeyHash>(len),
    }
}

#[cfg(feature = "_coherence")]
impl TagIndex {
    /// How many members a tag has, apart from those that it has already invalidated.
    pub(super) fn count(&self, tag: &str) -> usize {
        self.members.get(tag).map_or(0, BTreeMap::len)
    }

    pub(super) fn invalidate(&mut self, tag: &str, now: Tick) {
        if let Some((tag, members)) = self.members.remove_entry(tag) {
            // It is on its way out.
            self.bytes -= list_bytes(&tag, &members);
            self.invalidated.add(tag, members, now);
        }
    }

    pub(super) fn first_invalidated(&self) -> Option<Address> {
        self.invalidated.first()
    }

    #[inline]
    pub(super) fn invalidated_at(&self, slot: Slot) -> Option<Tick> {
        self.invalidation(slot).map(|(at, _)| at)
    }

    /// Lists an invalidated entry as a new one, now that it has a new value.
    #[inline]
    pub(super) fn renew(&mut self, slot: Slot) {
        if let Some((_, hash)) = self.invalidation(slot) {
            let tags = self.remove(slot);
            self.add(Address { slot, hash }, tags);
        }
    }

    #[inline]
    fn invalidation(&self, slot: Slot) -> Option<(Tick, KeyHash)> {
        if self.invalidated.is_empty() {
            return None;
        }
        self.invalidated.find(slot, self.tags.get(&slot)?)
    }
}
