//! Knows whether a snapshot may still be restored.
//!
//! Any write of the cache's own ends that, as the snapshot could bring back what it replaced. Other
//! instances' invalidations begin to arrive as soon as a cache is built, so they must not. They are
//! remembered instead, and the restore skips what they name.

use crate::sync::{AtomicBool, Ordering};

#[derive(Default)]
pub(crate) struct RestoreGate {
    is_written: AtomicBool,
    #[cfg(feature = "_coherence")]
    remote: crate::sync::Mutex<remote::Invalidated>,
}

impl RestoreGate {
    /// Called before the change, or under its lock.
    #[inline]
    pub(crate) fn note_write(&self) {
        // Every write reads this line, so write it only once.
        if !self.is_written() {
            self.is_written.store(true, Ordering::SeqCst);
        }
    }

    #[inline]
    pub(crate) fn is_written(&self) -> bool {
        self.is_written.load(Ordering::SeqCst)
    }

    /// With no tier there is no other instance.
    #[cfg(all(feature = "snapshot", not(feature = "_coherence")))]
    pub(crate) fn was_invalidated(&self, _: crate::types::KeyHash, _: &crate::types::Tags) -> bool {
        false
    }
}

#[cfg(feature = "_coherence")]
mod remote {
    use std::collections::{BTreeSet, HashSet};

    use super::RestoreGate;
    use crate::types::KeyHash;

    /// About a megabyte. Past it the cache counts as written to, and takes no snapshot.
    const MAX_REMEMBERED: usize = 65_536;

    #[derive(Default)]
    pub(super) struct Invalidated {
        keys: BTreeSet<KeyHash>,
        tags: HashSet<String>,
    }

    impl RestoreGate {
        pub(crate) fn note_remote_key(&self, hash: KeyHash) {
            self.remember(|invalidated| invalidated.keys.insert(hash));
        }

        pub(crate) fn note_remote_tag(&self, tag: &str) {
            self.remember(|invalidated| invalidated.tags.insert(tag.to_owned()));
        }

        fn remember(&self, add: impl FnOnce(&mut Invalidated) -> bool) {
            let mut invalidated = self.remote.lock();
            if invalidated.keys.len() + invalidated.tags.len() >= MAX_REMEMBERED {
                self.note_write();
            }
            if self.is_written() {
                *invalidated = Invalidated::default();
            } else {
                add(&mut invalidated);
            }
        }

        /// Whether another instance has invalidated a key. Ask under its stripe's lock, and before
        /// `is_written`, since a write has all this forgotten.
        #[cfg(feature = "snapshot")]
        pub(crate) fn was_invalidated(&self, hash: KeyHash, tags: &crate::types::Tags) -> bool {
            let invalidated = self.remote.lock();
            invalidated.keys.contains(&hash)
                || tags.iter().any(|tag| invalidated.tags.contains(tag))
        }
    }
}
