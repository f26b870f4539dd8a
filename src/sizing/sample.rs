//! The five miniatures, and the sampled keys that any of them holds.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use hashbrown::HashTable;

use super::counts::{BySize, SCALES};
use crate::policy::{Bound, Miniature, Stay};
use crate::types::{KeyHash, Nanos, Slot, Tags, Tick, Weight};
use crate::values::EvictionPolicy;

/// What a tag of a key takes: in the key's list, and in a B-tree whose nodes are two thirds full.
const TAG_BYTES: usize = 8 + 28;

/// A value of the real cache, as a miniature would store it.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub(crate) weight: Weight,
    pub(crate) lifetime: Nanos,
    /// The real entry's expiry if an `Expiry` may have moved that, and otherwise `Tick::ZERO`.
    pub(crate) moved_to: Tick,
    /// A hit does not know them.
    pub(crate) tags: Option<&'a Tags>,
}

/// The time of an event, and how long an entry that is used then may go unused.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) now: Tick,
    pub(super) idle: Nanos,
}

impl Moment {
    fn until(self, latest: Tick) -> Stay {
        Stay {
            latest,
            idle_until: self.now + self.idle,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TagHash(u64);

impl TagHash {
    fn of(tag: &str) -> Self {
        Self(FixedState::default().hash_one(tag))
    }
}

struct Key {
    hash: KeyHash,
    slots: BySize<Option<Slot>>,
    /// The real cache has missed it. Its next value is a load that the miniatures which hold it did not need.
    is_loading: bool,
    tags: Box<[TagHash]>,
}

pub(super) struct Sample {
    miniatures: BySize<Miniature>,
    keys: HashTable<Key>,
    tagged: BTreeSet<(TagHash, u64)>,
}

impl Sample {
    /// The miniatures have no capacity until [`Self::resize`].
    pub(super) fn new(bound: Bound, kind: EvictionPolicy, seed: u64) -> Self {
        Self {
            miniatures: SCALES.map(|_| Miniature::new(bound.with_capacity(0), kind, seed)),
            keys: HashTable::new(),
            tagged: BTreeSet::new(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let miniatures: usize = self.miniatures.iter().map(Miniature::bytes).sum();
        miniatures + self.keys.allocation_size() + self.tagged.len() * TAG_BYTES
    }

    /// Of the largest miniature's entries.
    pub(super) fn mean_weight(&self) -> Option<f64> {
        self.miniatures.last()?.mean_weight()
    }

    /// The weight in each miniature that is not full.
    pub(super) fn held_with_room(&self) -> BySize<Option<f64>> {
        self.miniatures.each_ref().map(Miniature::held_with_room)
    }

    /// Gives the miniatures their multiples of `capacity`.
    pub(super) fn resize(&mut self, capacity: f64, now: Tick) {
        for (miniature, scale) in self.miniatures.iter_mut().zip(SCALES) {
            miniature.resize((capacity * scale).round() as u64);
        }
        self.evict(now);
    }

    /// Gives back the memory of keys that have left.
    pub(super) fn compact(&mut self) {
        for (size, miniature) in self.miniatures.iter_mut().enumerate() {
            miniature.compact(|to| {
                if let Some(key) = self.keys.find_mut(to.hash.0, |key| key.hash == to.hash) {
                    key.slots[size] = Some(to.slot);
                }
            });
        }
        self.keys
            .shrink_to(self.keys.len() * 5 / 4, |key| key.hash.0);
    }

    /// A lookup, which `found` a value in the real cache or did not. Says which miniatures hit.
    pub(super) fn look_up(
        &mut self,
        hash: KeyHash,
        found: Option<Stored<'_>>,
        at: Moment,
    ) -> BySize<bool> {
        let mut hits = [false; SCALES.len()];
        if let Some(key) = self.keys.find_mut(hash.0, |key| key.hash == hash) {
            key.is_loading = found.is_none();
            let stay = at.until(found.map_or(Tick::ZERO, |found| found.moved_to));
            for ((miniature, slot), is_hit) in self
                .miniatures
                .iter_mut()
                .zip(&mut key.slots)
                .zip(&mut hits)
            {
                if let Some(expired) = slot.take_if(|slot| !miniature.is_live(*slot, at.now)) {
                    miniature.remove(expired);
                }
                *is_hit = slot.inspect(|&slot| miniature.hit(slot, stay)).is_some();
            }
        }
        match found {
            Some(found) if hits.contains(&false) => self.store(hash, found, at, |_| true),
            _ => self.forget_if_unheld(hash),
        }
        hits
    }

    /// The real cache was given a value.
    pub(super) fn put(&mut self, hash: KeyHash, value: Stored<'_>, at: Moment) {
        self.store(hash, value, at, |key| key.is_loading);
    }

    /// Stores a value in the miniatures that lack it, and in the others unless it `is_load`.
    fn store(&mut self, hash: KeyHash, value: Stored<'_>, at: Moment, is_load: fn(&Key) -> bool) {
        let new = || Key {
            hash,
            slots: Default::default(),
            is_loading: false,
            tags: Box::default(),
        };
        let entry = self
            .keys
            .entry(hash.0, |key| key.hash == hash, |key| key.hash.0);
        let key = entry.or_insert_with(new).into_mut();
        let (is_load, stay) = (is_load(key), at.until(at.now + value.lifetime));
        key.is_loading = false;
        for (miniature, slot) in self.miniatures.iter_mut().zip(&mut key.slots) {
            if slot.is_none() || !is_load {
                *slot = Some(miniature.put(*slot, hash, value.weight, stay));
            }
        }
        if let Some(tags) = value.tags.filter(|_| key.tags.is_empty()) {
            key.tags = tags.iter().map(TagHash::of).collect();
            self.tagged
                .extend(key.tags.iter().map(|&tag| (tag, hash.0)));
        }
        self.evict(at.now);
    }

    fn evict(&mut self, now: Tick) {
        for size in 0..SCALES.len() {
            while let Some(hash) = self.miniatures[size].next_to_leave(now) {
                if let Some(key) = self.keys.find_mut(hash.0, |key| key.hash == hash) {
                    key.slots[size] = None;
                }
                self.forget_if_unheld(hash);
            }
        }
    }

    fn forget_if_unheld(&mut self, hash: KeyHash) {
        self.remove_if(hash, |key| key.slots.iter().all(Option::is_none));
    }

    pub(super) fn remove(&mut self, hash: KeyHash) {
        self.remove_if(hash, |_| true);
    }

    fn remove_if(&mut self, hash: KeyHash, goes: fn(&Key) -> bool) {
        if let Ok(entry) = self
            .keys
            .find_entry(hash.0, |key| key.hash == hash && goes(key))
        {
            let (key, _) = entry.remove();
            for (miniature, slot) in self.miniatures.iter_mut().zip(key.slots) {
                slot.inspect(|&slot| miniature.remove(slot));
            }
            (key.tags.iter()).for_each(|&tag| _ = self.tagged.remove(&(tag, hash.0)));
        }
    }

    pub(super) fn remove_tagged(&mut self, tag: &str) {
        let tag = TagHash::of(tag);
        let members = self.tagged.range((tag, 0)..=(tag, u64::MAX));
        for hash in Vec::from_iter(members.map(|&(_, hash)| KeyHash(hash))) {
            self.remove(hash);
        }
    }

    pub(super) fn retain(&mut self, stays: impl Fn(KeyHash) -> bool) {
        let leaving = self
            .keys
            .iter()
            .map(|key| key.hash)
            .filter(|&hash| !stays(hash));
        Vec::from_iter(leaving)
            .into_iter()
            .for_each(|hash| self.remove(hash));
    }
}
