//! Checks that the tables and the policies agree, for tests.

use std::collections::BTreeMap;

use super::state::Store;
use crate::types::{CacheKey, CacheValue, Weight};

impl<K: CacheKey, V: CacheValue> Store<K, V> {
    /// Names the first rule that the structures break. No write may be under way.
    pub(crate) fn audit(&self) -> Result<(), String> {
        let shards = self.shards.lock_all();
        let audited = self.shards.audit(&shards)?.into_iter();
        let mut known = BTreeMap::from_iter(audited.map(|put| (put.address.slot, put)));
        for (index, stripe) in
            (self.stripe_indices()).filter_map(|index| Some((index, self.stripe(index)?)))
        {
            stripe.table().audit()?;
            for entry in stripe.table().iter() {
                let (slot, meta, hash) = (entry.slot(), entry.meta(), self.hash_of(entry.key()));
                let found = stripe.table().find(hash, |key| key == entry.key());
                if found.is_none_or(|found| found.slot() != slot)
                    || self.stripes.index(hash) != index
                {
                    return Err(format!("{slot:?} cannot be found by its key"));
                }
                let weight = if self.shards.is_weighted() {
                    meta.weight
                } else {
                    Weight::ONE
                };
                let latest = meta.deadlines.expires + self.lifetimes.longest_stale_window();
                match known.remove(&slot) {
                    None if shards.is_empty() => {}
                    None => return Err(format!("{slot:?} is unknown to the policy")),
                    Some(put) if put.address.hash != hash || put.weight != weight => {
                        return Err(format!(
                            "the policy has the wrong hash or weight for {slot:?}"
                        ));
                    }
                    Some(put) if put.deadline > latest => {
                        return Err(format!("the timer of {slot:?} is later than its deadline"));
                    }
                    Some(_) => {}
                }
            }
        }
        let stray = known.keys().next();
        stray.map_or(Ok(()), |slot| {
            Err(format!("{slot:?} is in the policy but not the table"))
        })
    }
}
