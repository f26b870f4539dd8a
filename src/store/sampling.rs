//! Tells the sizing simulation what happens to sampled keys.

use super::state::Store;
use super::table::NewEntry;
use crate::sizing::{Advisor, BySize, Lookups, Real, Sizing, Stored};
use crate::types::{Address, EntryMeta, KeyHash, Nanos, Tags, Tick};

impl<K, V> Real for Store<K, V> {
    fn capacity(&self) -> u64 {
        self.shards.capacity().0
    }

    fn lookups(&self) -> Lookups {
        self.all_counters()
            .fold(Lookups::default(), |sum, counters| Lookups {
                hits: sum.hits.saturating_add(counters.hits.get()),
                misses: sum.misses.saturating_add(counters.misses.get()),
            })
    }

    fn now(&self) -> Tick {
        self.lifetimes.now()
    }

    fn idle(&self) -> Nanos {
        self.lifetimes.durations().idle
    }
}

impl<K, V> Store<K, V> {
    pub(crate) fn advisor(&self) -> &Advisor {
        &self.advisor
    }

    pub(crate) fn sizing(&self) -> Option<BySize<Sizing>> {
        self.advisor.shared()?;
        self.resample(self.len(), self.sum(|table| table.weight()));
        self.advisor.advice(self)
    }

    /// Fits the sample to a cache that now has this many entries, and this weight.
    pub(crate) fn resample(&self, entries: u64, weight: u64) {
        self.advisor
            .follow(self, (entries > 0).then(|| weight as f64 / entries as f64));
    }

    #[inline]
    pub(crate) fn count_miss(&self, hash: KeyHash) {
        self.counters().misses.bump();
        if self.advisor.samples(hash) {
            self.advisor.miss(hash, self);
        }
    }

    #[inline(never)]
    pub(super) fn sample_hit(&self, at: Address) {
        let find = || self.view(at.hash, |table| Some(table.at(at)?.meta()));
        self.advisor
            .hit(at.hash, || Some(self.stored(&find()?, None)), self);
    }

    #[inline]
    pub(super) fn sample_put(&self, hash: KeyHash, entry: &NewEntry) {
        if self.advisor.samples(hash) {
            self.advisor
                .put(hash, self.stored(&entry.meta, Some(&entry.tags)), self);
        }
    }

    fn stored<'a>(&self, meta: &EntryMeta, tags: Option<&'a Tags>) -> Stored<'a> {
        let (deadlines, has_expiry) = (meta.deadlines, self.stripes.layout().shared_keys);
        let own = if has_expiry {
            deadlines.own_expiry
        } else {
            Tick::NEVER
        };
        Stored {
            weight: meta.weight,
            lifetime: match deadlines.latest_expiry.min(own) {
                Tick::NEVER => Nanos::FOREVER,
                end => end.since(deadlines.written),
            },
            moved_to: if has_expiry {
                deadlines.expires
            } else {
                Tick::ZERO
            },
            tags,
        }
    }
}
