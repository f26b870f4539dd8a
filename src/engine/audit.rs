//! Checks that the table and the policy agree, for tests.

use std::collections::BTreeMap;

use super::{CacheKey, CacheValue, Engine};
use crate::time::Tick;

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Does all pending upkeep, then names the first rule that the structures break.
    pub(crate) fn audit(&self) -> Result<(), String> {
        self.catch_up();
        let keeper = self.keeper.lock();
        let mut known: BTreeMap<_, _> = keeper
            .policy
            .audit()?
            .into_iter()
            .map(|entry| (entry.address.id, entry))
            .collect();
        for lock in self.store.stripes() {
            let stripe = lock.read();
            if stripe.table.slots_in_use() != stripe.table.len() {
                return Err(format!(
                    "{} slots for {} entries",
                    stripe.table.slots_in_use(),
                    stripe.table.len()
                ));
            }
            let weight: u128 = stripe
                .table
                .iter()
                .map(|found| u128::from(found.terms().weight.0))
                .sum();
            if weight != stripe.table.weight() {
                return Err(format!(
                    "a stripe weighs {weight}, but counts {}",
                    stripe.table.weight()
                ));
            }
            if stripe
                .table
                .tags()
                .is_some_and(|tags| !tags.is_sound(stripe.table.len()))
            {
                return Err("a stripe's tags do not match its entries".to_owned());
            }
            for found in stripe.table.iter() {
                let (id, terms) = (found.record.id(), found.terms());
                let hash = (self.store.rehash)(&found.record.key);
                let reached = stripe
                    .table
                    .get(hash, &found.record.key)
                    .map(|found| found.record.id());
                if reached != Some(id) || !std::ptr::eq(lock, self.store.stripe(hash)) {
                    return Err(format!("{id:?} cannot be found by its key"));
                }
                let deadline = terms.schedule.expires + self.lifetimes.longest_grace();
                match known.remove(&id) {
                    None if !self.is_ranked && deadline == Tick::NEVER => {}
                    None => return Err(format!("{id:?} is unknown to the policy")),
                    Some(entry)
                        if entry.address.hash != hash
                            || self.settings.is_bounded && entry.weight != terms.weight =>
                    {
                        return Err(format!(
                            "the policy has the wrong hash or weight for {id:?}"
                        ));
                    }
                    Some(entry) if entry.deadline > deadline => {
                        return Err(format!("the timer of {id:?} is later than its deadline"));
                    }
                    Some(_) => {}
                }
            }
        }
        known.keys().next().map_or(Ok(()), |id| {
            Err(format!("{id:?} is in the policy but not the table"))
        })
    }
}
