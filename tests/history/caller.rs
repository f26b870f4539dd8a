//! One thread's or task's random calls: the synchronous ones, and how any call is recorded.
//!
//! Every writer changes the origin first and tells the cache second, as G3 asks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cortado::{Cache, Error, Op};
use fastrand::Rng;

use crate::origin::{Origin, Value};
use crate::record::{Call, Event, Key, Moment, Promise, Source, ValueId};
use crate::setup::{GROUPS, tag};

pub struct Caller {
    pub cache: Cache<Key, Value>,
    pub origin: Arc<Origin>,
    pub dice: Rng,
}

impl Caller {
    /// Low keys are hot, so that even a large cache has races on one key.
    pub fn key(&mut self) -> Key {
        let among = if self.dice.bool() { 4 } else { Key::MAX };
        self.dice.u32(..self.origin.setup.keys.min(among))
    }

    pub fn pass_time(&mut self) {
        if self.dice.u32(..64) == 0 {
            self.origin.record.advance(self.dice.u64(1..4));
        }
    }

    pub fn call_on_thread(&mut self) {
        if self.dice.u32(..4) > 0 {
            return self.call_sync();
        }
        let (key, began) = (self.key(), self.origin.record.begin());
        self.origin.tally.lookups.add(1);
        let load = || {
            self.cache
                .get_with_blocking(key, |key| self.origin.load_blocking(key))
        };
        if let Ok(result) = catch_unwind(AssertUnwindSafe(load)) {
            self.answered(
                key,
                result,
                Source::Untold,
                self.end("get_with_blocking", began),
            );
        }
    }

    pub fn call_sync(&mut self) {
        let (key, began) = (self.key(), self.origin.record.begin());
        match self.dice.u32(..1000) {
            0..480 => {
                let (found, tally) = (self.cache.get_if_present(key), &self.origin.tally);
                tally.lookups.add(1);
                if found.is_some() {
                    &tally.sure_hits
                } else {
                    &tally.sure_misses
                }
                .add(1);
                self.read(
                    key,
                    found,
                    Source::Cached,
                    self.end("get_if_present", began),
                );
            }
            480..580 => {
                let found = self.cache.peek(key).map(|entry| entry.value);
                self.read(key, found, Source::Cached, self.end("peek", began));
            }
            580..730 => self.insert(key, began),
            730..780 => self.insert_if_absent(key, began),
            780..860 => self.compute(key, began),
            860..990 => {
                self.origin.change(key, began.stamp);
                let old = self.cache.invalidate(key);
                let call = self.end("invalidate", began);
                self.wrote(key, Promise::NeverServed, call);
                self.read(key, old, Source::Taken, call);
            }
            // These cost as much as the cache has keys.
            _ if self.dice.u32(..self.origin.setup.keys) < 32 => self.call_on_whole(key, began),
            _ => self.insert(key, began),
        }
    }

    fn call_on_whole(&mut self, key: Key, began: Moment) {
        let (cache, setup) = (&self.cache, &self.origin.setup);
        let in_group = |other: Key| other % GROUPS == key % GROUPS;
        let values = |(key, entry): (Key, cortado::Entry<Value>)| (key, entry.value);
        match (self.dice.u32(..10), setup.capacity) {
            (0, _) => {
                self.invalidate_many("invalidate_all", began, |_| true, || cache.invalidate_all())
            }
            (1..3, _) if setup.tagged => {
                self.invalidate_many("invalidate_tag", began, in_group, || {
                    cache.invalidate_tag(&tag(key))
                });
            }
            (1..4, _) => self.invalidate_many("invalidate_if", began, in_group, || {
                cache.invalidate_if(|&key, _| in_group(key));
            }),
            (4, _) => self.listed("iter", began, cache.iter().collect()),
            (5, _) => self.listed(
                "hottest",
                began,
                cache.hottest(4).into_iter().map(values).collect(),
            ),
            (6, _) => self.listed(
                "coldest",
                began,
                cache.coldest(4).into_iter().map(values).collect(),
            ),
            (7..9, Some(max)) => cache
                .set_max_capacity(self.dice.u64(max / 2..=max))
                .unwrap(),
            _ => cache.run_maintenance(),
        }
    }

    pub fn insert(&self, key: Key, began: Moment) {
        let value = self.change(key, began);
        let id = value.id;
        self.cache.insert(key, value);
        self.stored(key, id, self.end("insert", began));
    }

    fn insert_if_absent(&self, key: Key, began: Moment) {
        let value = self.change(key, began);
        let present = self.cache.insert_if_absent(key, value.clone());
        let call = self.end("insert_if_absent", began);
        match present {
            Some(_) => self.origin.withhold(&value),
            None => self.stored(key, value.id, call),
        }
        self.read(key, present, Source::Cached, call);
    }

    fn compute(&mut self, key: Key, began: Moment) {
        let op = match self.dice.u32(..4) {
            0 => Op::Keep,
            1 => {
                self.origin.change(key, began.stamp);
                Op::Remove
            }
            _ => Op::Put(self.change(key, began)),
        };
        let mut seen = None;
        self.cache.compute(key, |old| {
            seen = old.cloned();
            op.clone()
        });
        let call = self.end("compute", began);
        match op {
            Op::Put(value) => self.stored(key, value.id, call),
            Op::Remove => self.wrote(key, Promise::NeverServed, call),
            _ => return self.read(key, seen, Source::Cached, call),
        }
        self.read(key, seen, Source::Taken, call);
    }

    fn invalidate_many(
        &self,
        name: &'static str,
        began: Moment,
        covers: impl Fn(Key) -> bool,
        invalidate: impl FnOnce(),
    ) {
        let keys = || (0..self.origin.setup.keys).filter(|&key| covers(key));
        keys().for_each(|key| self.origin.change(key, began.stamp));
        invalidate();
        let call = self.end(name, began);
        keys().for_each(|key| self.wrote(key, Promise::NeverServed, call));
    }

    fn change(&self, key: Key, began: Moment) -> Value {
        self.origin.change(key, began.stamp);
        self.origin.make(key, began.stamp)
    }

    pub fn end(&self, name: &'static str, began: Moment) -> Call {
        self.origin.record.end(name, began)
    }

    fn stored(&self, key: Key, value: ValueId, call: Call) {
        self.origin.record.push(Event::Stored { value, call });
        self.wrote(key, Promise::NeverServed, call);
    }

    pub fn wrote(&self, key: Key, promise: Promise, call: Call) {
        let version = call.began.stamp;
        self.origin.record.push(Event::Wrote {
            key,
            version,
            promise,
            call,
        });
    }

    pub fn read(&self, key: Key, found: Option<Value>, source: Source, call: Call) {
        if let Some(value) = found {
            self.origin.record.push(Event::Read {
                key,
                value: value.id,
                source,
                call,
            });
        }
    }

    fn listed(&self, name: &'static str, began: Moment, entries: Vec<(Key, Value)>) {
        let call = self.end(name, began);
        for (key, value) in entries {
            self.read(key, Some(value), Source::Cached, call);
        }
    }

    pub fn failed(&self, error: &Error, call: Call) {
        self.origin.record.push(Event::Failed {
            kind: error.kind(),
            call,
        });
    }

    pub fn answered(&self, key: Key, result: Result<Value, Error>, source: Source, call: Call) {
        let value = result.inspect_err(|error| self.failed(error, call));
        self.read(key, value.ok(), source, call);
    }
}
