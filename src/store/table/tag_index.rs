//! Lists the members of each tag in one stripe, so that a tag's invalidation visits only those.

use std::collections::BTreeMap;

use crate::types::{Address, KeyHash, Slot, Tags};

/// B-trees, as they give their memory back.
#[derive(Default)]
pub(super) struct TagIndex {
    members: BTreeMap<String, BTreeMap<Slot, KeyHash>>,
    tags: BTreeMap<Slot, Tags>,
}

impl TagIndex {
    pub(super) fn add(&mut self, Address { slot, hash }: Address, tags: Tags) {
        for tag in tags.iter() {
            match self.members.get_mut(tag) {
                Some(members) => _ = members.insert(slot, hash),
                None => _ = (self.members).insert(tag.to_owned(), BTreeMap::from([(slot, hash)])),
            }
        }
        self.tags.insert(slot, tags);
    }

    pub(super) fn remove(&mut self, slot: Slot) -> Tags {
        let tags = self.tags.remove(&slot).unwrap_or_default();
        for tag in tags.iter() {
            if let Some(members) = self.members.get_mut(tag) {
                members.remove(&slot);
                if members.is_empty() {
                    self.members.remove(tag);
                }
            }
        }
        tags
    }

    /// The tag's first member in slot `from` or a later one.
    pub(super) fn next_member(&self, tag: &str, from: Slot) -> Option<Address> {
        let (&slot, &hash) = self.members.get(tag)?.range(from..).next()?;
        Some(Address { slot, hash })
    }

    /// Whether it lists exactly so many entries, each under just its own tags.
    pub(super) fn is_sound(&self, entries: usize) -> bool {
        let has = |tag: &str, slot| self.tags.get(slot).is_some_and(|tags| tags.contains(tag));
        let lists = |tag, slot| (self.members.get(tag)).is_some_and(|all| all.contains_key(slot));
        self.tags.len() == entries
            && (self.members.iter())
                .all(|(tag, all)| !all.is_empty() && all.keys().all(|slot| has(tag, slot)))
            && (self.tags.iter()).all(|(slot, tags)| tags.iter().all(|tag| lists(tag, slot)))
    }
}
