//! What one call of the origin for many keys is asked, and how its answer is dealt out.

use std::collections::{HashMap, HashSet};

use crate::engine::{CacheKey, CacheValue, Loaded};
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};

/// Each key once. One that was fenced while its batch was open can have a second flight in it.
pub(super) fn distinct_copies<'a, K: CacheKey>(keys: impl Iterator<Item = &'a K>) -> Vec<K> {
    let mut seen = HashSet::new();
    keys.filter(|&key| seen.insert(key)).cloned().collect()
}

pub(super) struct Haul<K, V>(Result<HashMap<K, V>, LoadError>);

impl<K: CacheKey, V: CacheValue> Haul<K, V> {
    pub(super) fn new(result: Result<Vec<(K, V)>, LoadError>) -> Self {
        let by_key = |pairs| contain(|| HashMap::from_iter(pairs)).map_err(LoadError::panicked);
        Self(result.and_then(by_key))
    }

    pub(super) fn share_of(&self, key: &K) -> Result<Loaded<V>, LoadError> {
        match self.0.as_ref().map(|values| values.get(key)) {
            Ok(Some(value)) => contain(|| Loaded::New(value.clone())).map_err(LoadError::panicked),
            Ok(None) => Err(LoadError::new(ErrorKind::Missing).no_stale()),
            Err(error) => Err(error.duplicate()),
        }
    }
}

impl<K, V> Drop for Haul<K, V> {
    fn drop(&mut self) {
        if let Ok(values) = &mut self.0 {
            values.drain().for_each(discard);
        }
    }
}
