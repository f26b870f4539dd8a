//! Groups of keys that can be invalidated together.
//!
//! Each stripe lists the members of each tag under the lock that it already holds, so a tag's
//! invalidation visits only its own entries.

use std::collections::{BTreeMap, HashMap};

use crate::policy::{KeyHash, Slot};

/// The tags of one key.
#[derive(Clone, Default)]
pub(crate) struct Tags(Box<[String]>);

impl From<Vec<String>> for Tags {
    fn from(tags: Vec<String>) -> Self {
        Self(tags.into())
    }
}

impl Tags {
    pub(super) fn contains(&self, tag: &str) -> bool {
        self.iter().any(|own| own == tag)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

#[derive(Default)]
pub(super) struct TagIndex {
    members: HashMap<String, BTreeMap<Slot, KeyHash>>,
    tags: HashMap<u32, Tags>,
}

impl TagIndex {
    pub(super) fn add(&mut self, slot: Slot, hash: KeyHash, tags: Tags) {
        for tag in &tags.0 {
            match self.members.get_mut(tag) {
                Some(members) => _ = members.insert(slot, hash),
                None => {
                    _ = self
                        .members
                        .insert(tag.clone(), BTreeMap::from([(slot, hash)]))
                }
            }
        }
        self.tags.insert(slot.0, tags);
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        for tag in &self.tags.remove(&slot.0).unwrap_or_default().0 {
            if let Some(members) = self.members.get_mut(tag) {
                members.remove(&slot);
                if members.is_empty() {
                    self.members.remove(tag);
                }
            }
        }
    }

    /// The tag's first member in a slot after `after`.
    pub(super) fn next_member(&self, tag: &str, after: Option<Slot>) -> Option<(Slot, KeyHash)> {
        let from = after.map_or(0, |slot| slot.0.saturating_add(1));
        self.members
            .get(tag)?
            .range(Slot(from)..)
            .next()
            .map(|(&slot, &hash)| (slot, hash))
    }

    /// Whether it lists exactly so many entries, each under just its own tags.
    pub(super) fn is_sound(&self, entries: usize) -> bool {
        let has = |tag: &str, slot: &Slot| {
            self.tags
                .get(&slot.0)
                .is_some_and(|tags| tags.contains(tag))
        };
        let lists = |tag: &String, slot| {
            self.members
                .get(tag)
                .is_some_and(|members| members.contains_key(&Slot(slot)))
        };
        self.tags.len() == entries
            && self.members.iter().all(|(tag, members)| {
                !members.is_empty() && members.keys().all(|slot| has(tag, slot))
            })
            && self
                .tags
                .iter()
                .all(|(&slot, tags)| tags.0.iter().all(|tag| lists(tag, slot)))
    }
}
