//! The write-throughs of one stripe's keys. Each key's run one at a time, in the order of a queue.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashTable;

use crate::error::Error;
use crate::latch::Latch;
use crate::types::{KeyHash, LoadId, Tags};

/// One write's place in a queue.
#[derive(Clone)]
pub(crate) struct QueuedWrite {
    pub(crate) id: LoadId,
    /// Set when the writes before it have ended.
    pub(crate) begins: Arc<Latch<()>>,
    pub(crate) ends: Arc<Latch<Result<(), Error>>>,
}

struct WriteQueue<K> {
    key: K,
    hash: KeyHash,
    tags: Tags,
    /// The one at the front is running.
    writes: VecDeque<QueuedWrite>,
    /// Another write or an invalidation came during the running write.
    is_overlapped: bool,
}

impl<K> WriteQueue<K> {
    fn has(&self, id: LoadId) -> bool {
        self.writes.iter().any(|write| write.id == id)
    }
}

pub(crate) struct WriteQueues<K>(HashTable<WriteQueue<K>>);

impl<K> Default for WriteQueues<K> {
    fn default() -> Self {
        Self(HashTable::new())
    }
}

impl<K> WriteQueues<K> {
    /// The key's latest write.
    #[inline]
    pub(crate) fn last(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<LoadId> {
        if self.0.is_empty() {
            return None;
        }
        let queue = self.0.find(hash.0, |queue| is(&queue.key))?;
        queue.writes.back().map(|write| write.id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &QueuedWrite> {
        self.0.iter().flat_map(|queue| &queue.writes)
    }

    /// Whether a running write has been overlapped, or `None` if its turn has not come.
    pub(crate) fn is_overlapped(&self, hash: KeyHash, id: LoadId) -> Option<bool> {
        let is = |queue: &WriteQueue<K>| queue.writes.front().is_some_and(|write| write.id == id);
        self.0.find(hash.0, is).map(|queue| queue.is_overlapped)
    }

    /// Takes a write out. Returns the one whose turn it now is, and the key if none is left.
    pub(crate) fn leave(&mut self, hash: KeyHash, id: LoadId) -> (Option<QueuedWrite>, Option<K>) {
        let Ok(mut entry) = self.0.find_entry(hash.0, |queue| queue.has(id)) else {
            return (None, None);
        };
        let queue = entry.get_mut();
        let at = queue.writes.iter().position(|write| write.id == id);
        queue.writes.remove(at.unwrap_or_default());
        queue.is_overlapped &= at != Some(0);
        if let Some(next) = queue.writes.front() {
            return (Some(next.clone()), None);
        }
        let (queue, _) = entry.remove();
        if self.0.is_empty() {
            self.0 = HashTable::new();
        }
        (None, Some(queue.key))
    }

    #[inline]
    pub(crate) fn overlap(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if !self.0.is_empty()
            && let Some(queue) = self.0.find_mut(hash.0, |queue| is(&queue.key))
        {
            queue.is_overlapped = true;
        }
    }

    pub(crate) fn overlap_where(&mut self, covers: impl Fn(&Tags) -> bool) {
        (self.0.iter_mut()).for_each(|queue| queue.is_overlapped |= covers(&queue.tags));
    }
}

impl<K: Eq + Clone> WriteQueues<K> {
    pub(crate) fn join(&mut self, hash: KeyHash, key: &K, tags: Tags, id: LoadId) -> QueuedWrite {
        let queue = self
            .0
            .entry(hash.0, |queue| queue.key == *key, |queue| queue.hash.0);
        let queue = queue.or_insert_with(|| WriteQueue {
            key: key.clone(),
            hash,
            tags,
            writes: VecDeque::new(),
            is_overlapped: false,
        });
        let (queue, begins, ends) = (queue.into_mut(), Arc::default(), Arc::default());
        let write = QueuedWrite { id, begins, ends };
        if queue.writes.is_empty() {
            write.begins.set(());
        }
        queue.writes.push_back(write.clone());
        write
    }
}
