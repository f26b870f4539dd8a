//! Applies the other instances' invalidations.
//!
//! They begin to arrive as soon as a cache is built, so unlike its own writes they must not stop a
//! snapshot from being restored. They are remembered instead, and the restore skips what they name.

#![cfg_attr(not(all(feature = "redis", feature = "snapshot")), allow(dead_code))]

use std::collections::HashSet;

use super::fleet::Change;
use super::tags::Tags;
use super::{CacheKey, CacheValue, Engine};
use crate::policy::KeyHash;
use crate::sync::Ordering;

/// About a megabyte. Past it the cache counts as written to, and takes no snapshot.
const MAX_REMEMBERED: usize = 65_536;

/// What the other instances have invalidated, for as long as a restore could bring it back.
#[derive(Default)]
pub(crate) struct News {
    keys: HashSet<u64>,
    tags: HashSet<String>,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    pub(crate) fn hear(&self, change: Change<'_, K>) {
        match change {
            Change::Key(key) | Change::Stale(key) => {
                let (hash, is) = (self.hash_of(key), |stored: &K| stored == key);
                self.remember(|news| news.keys.insert(hash.0));
                match change {
                    Change::Stale(_) => self.mark_key(hash, is),
                    _ => drop(self.remove_key(hash, is)),
                }
            }
            Change::Tag(tag) => {
                self.remember(|news| news.tags.insert(tag.to_owned()));
                self.remove_tagged(tag);
            }
            Change::All => self.remove_all(),
        }
    }

    fn remember(&self, add: impl FnOnce(&mut News) -> bool) {
        let Some(fleet) = &self.fleet else { return };
        let mut news = fleet.news.lock();
        if news.keys.len() + news.tags.len() >= MAX_REMEMBERED {
            self.note_write();
        }
        if self.written.load(Ordering::SeqCst) {
            *news = News::default();
        } else {
            add(&mut news);
        }
    }

    /// Whether another instance has invalidated a key. Ask under its stripe's lock, and before
    /// asking whether the cache was written to, which is when the news is forgotten.
    pub(super) fn has_heard_of(&self, hash: KeyHash, tags: &Tags) -> bool {
        self.fleet.as_ref().is_some_and(|fleet| {
            let news = fleet.news.lock();
            news.keys.contains(&hash.0) || tags.iter().any(|tag| news.tags.contains(tag))
        })
    }
}
