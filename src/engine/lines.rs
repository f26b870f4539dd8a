//! The write-throughs of one stripe's keys, each key's in a line.
//!
//! A line is shared with its writes, so they keep their order even after the cache has gone.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashTable;

use super::load_id::LoadId;
use super::tags::Tags;
use crate::error::Error;
use crate::latch::{Latch, Watch};
use crate::panics::discard;
use crate::policy::KeyHash;
use crate::sync::Mutex;

pub(crate) type Written = Result<(), Error>;

/// One write's place in a line.
#[derive(Clone)]
pub(crate) struct Turn {
    pub(crate) id: LoadId,
    /// Set when the writes before it have ended.
    pub(crate) begins: Arc<Latch<()>>,
    pub(crate) ends: Arc<Latch<Written>>,
}

/// A key's writes. The one at the front is running.
#[derive(Default)]
pub(super) struct Line(Mutex<VecDeque<Turn>>);

impl Line {
    pub(super) fn last(&self) -> Option<LoadId> {
        self.0.lock().back().map(|turn| turn.id)
    }

    pub(super) fn is_running(&self, id: LoadId) -> bool {
        self.0.lock().front().is_some_and(|turn| turn.id == id)
    }

    pub(super) fn join(&self, id: LoadId) -> Turn {
        let turn = Turn {
            id,
            begins: Arc::default(),
            ends: Arc::default(),
        };
        let mut turns = self.0.lock();
        if turns.is_empty() {
            turn.begins.set(());
        }
        turns.push_back(turn.clone());
        turn
    }

    /// Takes a write out, and returns the signal of the one now at the front.
    pub(super) fn leave(&self, id: LoadId) -> Option<Arc<Latch<()>>> {
        let mut turns = self.0.lock();
        if let Some(at) = turns.iter().position(|turn| turn.id == id) {
            turns.remove(at);
        }
        turns.front().map(|turn| turn.begins.clone())
    }
}

pub(super) struct KeyLine<K> {
    pub(super) key: K,
    tags: Tags,
    hash: KeyHash,
    pub(super) line: Arc<Line>,
    /// Another write or an invalidation came during the running write.
    pub(super) overlapped: bool,
}

pub(super) struct Lines<K>(HashTable<KeyLine<K>>);

impl<K> Default for Lines<K> {
    fn default() -> Self {
        Self(HashTable::new())
    }
}

impl<K> Lines<K> {
    #[inline]
    pub(super) fn of(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<&mut KeyLine<K>> {
        if self.0.is_empty() {
            return None;
        }
        self.0.find_mut(hash.0, |line| is(&line.key))
    }

    #[inline]
    pub(super) fn is_writing(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> bool {
        !self.0.is_empty() && self.0.find(hash.0, |line| is(&line.key)).is_some()
    }

    pub(super) fn open(&mut self, hash: KeyHash, key: K, tags: Tags) -> Arc<Line> {
        let line = KeyLine {
            key,
            tags,
            hash,
            line: Arc::default(),
            overlapped: false,
        };
        self.0
            .insert_unique(hash.0, line, |line| line.hash.0)
            .get()
            .line
            .clone()
    }

    pub(super) fn close(&mut self, hash: KeyHash, line: &Arc<Line>) -> Option<KeyLine<K>> {
        let (closed, _) = self
            .0
            .find_entry(hash.0, |open| Arc::ptr_eq(&open.line, line))
            .ok()?
            .remove();
        if self.0.is_empty() {
            self.0 = HashTable::new();
        }
        Some(closed)
    }

    pub(super) fn overlap(&mut self, covers: impl Fn(&Tags) -> bool) {
        self.0
            .iter_mut()
            .filter(|line| covers(&line.tags))
            .for_each(|line| line.overlapped = true);
    }

    pub(super) fn watch(&self, watches: &mut Vec<Watch<Written>>) {
        for open in &self.0 {
            watches.extend(
                open.line
                    .0
                    .lock()
                    .iter()
                    .map(|turn| turn.ends.clone().watch()),
            );
        }
    }
}

impl<K> Drop for Lines<K> {
    fn drop(&mut self) {
        self.0.drain().for_each(discard);
    }
}
