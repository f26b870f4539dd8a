//! A task's random calls. Some of its callers give up before their answer comes.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, OnceLock};

use cortado::{AsyncLoadingCache, Entry, Error, Op, Status};
use futures_util::FutureExt;
use futures_util::future::{Either, select};

use crate::caller::Caller;
use crate::origin::{Origin, Value, yield_times};
use crate::record::{Call, Event, Key, Moment, Promise, Source};
use crate::tally::Count;

type Loading = AsyncLoadingCache<Key, Value>;

/// In yields: many times what a load takes that does not hang.
const ENTRY_PATIENCE: u32 = 40;

impl Caller {
    pub async fn call_in_task(&mut self, cache: &Loading) {
        match self.dice.u32(..16) {
            0..5 => self.call_sync(),
            5 => {
                let patience = yield_times(self.dice.u32(..3));
                select(pin!(self.call_async(cache)), pin!(patience)).await;
            }
            _ => self.call_async(cache).await,
        }
    }

    async fn call_async(&mut self, cache: &Loading) {
        let (key, roll) = (self.key(), self.dice.u32(..100));
        let keys = [key, self.key(), self.key()];
        let (origin, began) = (&self.origin, self.origin.record.begin());
        let end = |name| self.end(name, began);
        let distinct = 1 + u64::from(keys[1] != key) + u64::from(!keys[..2].contains(&keys[2]));
        origin.tally.lookups.add(match roll {
            0..80 => 1,
            80..88 => distinct,
            _ => 0,
        });
        match roll {
            0..12 => self.call_entry(cache, key, began).await,
            12..20 => self.answered(key, cache.get(key).await, Source::Untold, end("get")),
            20..30 => {
                let result = cache.get_with(key, |key| origin.clone().load(key)).await;
                self.answered(key, result, Source::Untold, end("get_with"));
            }
            30..40 => {
                let result = cache.get_with_inline(key, origin.clone().load(key)).await;
                self.answered(key, result, Source::Untold, end("get_with_inline"));
            }
            40..65 => self.entry(key, cache.get_entry(key).await, end("get_entry")),
            65..80 => {
                let load = |key, old| origin.clone().reload(key, old);
                self.entry(
                    key,
                    cache.get_entry_with(key, load).await,
                    end("get_entry_with"),
                );
            }
            80..84 => self.rows(cache.get_all(keys).await, end("get_all")),
            84..88 => {
                let load = |keys| origin.clone().load_all(keys);
                self.rows(cache.get_all_with(keys, load).await, end("get_all_with"));
            }
            88..92 => self.answered(
                key,
                cache.refresh(key).await,
                Source::Loaded,
                end("refresh"),
            ),
            92..96 => {
                origin.change(key, began.stamp);
                cache.mark_stale(key);
                self.wrote(key, Promise::NeverLoaded, end("mark_stale"));
            }
            _ => self.write_with(cache, key).await,
        }
    }

    /// The calls that run in their caller have no timeout, so this gives them one.
    async fn call_entry(&self, cache: &Loading, key: Key, began: Moment) {
        let (origin, entry) = (&self.origin, cache.entry(key));
        let load = |key| origin.clone().load(key);
        let call = async {
            match origin.dice().u32(..4) {
                0 => entry.or_load(load).await.ok(),
                1 => entry.or_load_shared(load).await.ok(),
                2 => {
                    let load = |key| async move { origin.clone().load_optional(key).await };
                    entry.or_load_optional(load).await.ok()?
                }
                _ => entry
                    .or_spawn(origin, async |origin, key| origin.clone().load(key).await)
                    .await
                    .ok(),
            }
        };
        let call = pin!(AssertUnwindSafe(call).catch_unwind());
        if let Either::Left((Ok(Some(found)), _)) =
            select(call, pin!(yield_times(ENTRY_PATIENCE))).await
        {
            let source = match found.status {
                Status::Hit | Status::Refreshing => Source::Cached,
                Status::Stale => Source::Stale,
                _ => Source::Loaded,
            };
            self.read(key, Some(found.value), source, self.end("entry", began));
        }
    }

    /// The origin changes at the write's turn, and may fail after that.
    async fn write_with(&self, cache: &Loading, key: Key) {
        let (changed, began) = (Arc::new(OnceLock::new()), self.origin.record.begin());
        let (origin, version) = (self.origin.clone(), changed.clone());
        let write = async move {
            let mut dice = origin.dice();
            if dice.u32(..8) == 0 {
                return Ok(Op::Keep);
            }
            let version = *version.get_or_init(|| origin.record.stamp());
            origin.change(key, version);
            Origin::stall(&mut dice).await;
            Origin::verdict(&mut dice, &Count::default())?;
            Ok(if dice.u32(..4) == 0 {
                Op::Remove
            } else {
                Op::Put(origin.make(key, version))
            })
        };
        let result = cache.write_with(key, |_| write).await;
        let call = self.end("write_with", began);
        if let Err(error) = result {
            self.failed(&error, call);
        }
        if let Some(&version) = changed.get() {
            let promise = Promise::NeverServed;
            self.origin.record.push(Event::Wrote {
                key,
                version,
                promise,
                call,
            });
        }
    }

    fn entry(&self, key: Key, result: Result<(Entry<Value>, Status), Error>, call: Call) {
        let (entry, status) = match result {
            Ok(found) => found,
            Err(error) => return self.failed(&error, call),
        };
        let tally = &self.origin.tally;
        let (source, count) = match status {
            Status::Hit | Status::Refreshing => (Source::Cached, &tally.sure_hits),
            Status::Stale => (Source::Stale, &tally.sure_misses),
            _ => (Source::Loaded, &tally.sure_misses),
        };
        count.add(1);
        tally.sure_joins.add(u64::from(status == Status::Joined));
        self.read(key, Some(entry.value), source, call);
    }

    fn rows(&self, result: Result<HashMap<Key, Value>, Error>, call: Call) {
        let rows = result.inspect_err(|error| self.failed(error, call));
        for (key, value) in rows.into_iter().flatten() {
            self.read(key, Some(value), Source::Untold, call);
        }
    }
}
