//! Applies each operation to a cache and to the model, and compares them after it.

use std::time::Duration;

use cortado::{AsyncCache, Cache, Clock, Error};
use futures_util::future::BoxFuture;
use tokio_test::task::Spawn;

use super::reference::{Counts, Model, Read};
use super::{KEYS, Op, Setup};
use crate::origin::{Fate, Origin, Stall};
use crate::support::*;

struct Load {
    key: u64,
    value: u64,
    stall: Stall,
    callers: Vec<Spawn<BoxFuture<'static, Result<u64, Error>>>>,
}

pub struct Run {
    cache: Cache<u64, u64>,
    loading: Option<AsyncCache<u64, u64>>,
    clock: Clock,
    notices: Notices,
    origin: Origin,
    loads: Vec<Load>,
    model: Model,
}

/// Applies the options that every handle has.
macro_rules! configured {
    ($handle:ident, $setup:expr, $clock:expr, $notices:expr) => {{
        let mut builder = $handle::<u64, u64>::builder().seed(1).clock($clock.clone());
        builder = match $setup.capacity {
            Some(capacity) => builder.max_capacity(capacity),
            None => builder.unbounded(),
        };
        if let Some(time) = $setup.after_write {
            builder = builder.expire_after_write(time);
        }
        if let Some(time) = $setup.after_access {
            builder = builder.expire_after_access(time);
        }
        builder.removal_listener($notices.listener())
    }};
}

impl Run {
    pub fn plain(setup: Setup) -> Self {
        let (clock, notices) = (Clock::manual(), Notices::default());
        Self {
            cache: configured!(Cache, setup, clock, notices).build().unwrap(),
            loading: None,
            clock,
            notices,
            origin: Origin::default(),
            loads: Vec::new(),
            model: Model::new(setup),
        }
    }

    pub fn loading(setup: Setup) -> Self {
        let mut run = Self::plain(setup);
        let mut builder = configured!(AsyncCache, setup, run.clock, run.notices);
        if let Some(age) = setup.refresh {
            builder = builder.refresh_after_write(age);
        }
        let cache = builder.load_timeout(Duration::MAX).build().unwrap();
        run.cache = Cache::clone(&cache);
        run.loading = Some(cache);
        run
    }

    pub async fn check(mut self, ops: Vec<Op>) {
        for (value, op) in (0..).zip(ops) {
            self.apply(op, value).await;
            self.compare();
        }
        while !self.loads.is_empty() {
            self.finish(0, Fate::Answer).await;
        }
        self.maintain();
        self.cache.check_invariants().unwrap();
        let stats = self.cache.stats();
        let counts = Counts {
            hits: stats.hits,
            misses: stats.misses,
            joined: stats.joined,
            loads: stats.loads,
            load_failures: stats.load_failures,
            refreshes: stats.refreshes,
            evictions: stats.evictions,
            expirations: stats.expirations,
        };
        assert_eq!(counts, self.model.counts);
        assert_eq!(self.origin.reads(), counts.loads);
    }

    async fn apply(&mut self, op: Op, value: u64) {
        let (cache, model) = (&self.cache, &mut self.model);
        match op {
            Op::Insert(key) => {
                cache.insert(key, value);
                model.insert(key, value);
            }
            Op::Invalidate(key) => assert_eq!(cache.invalidate(key), model.invalidate(key)),
            Op::InvalidateAll => {
                cache.invalidate_all();
                (0..KEYS).for_each(|key| _ = model.invalidate(key));
            }
            Op::GetIfPresent(key) => {
                assert_eq!(cache.get_if_present(key), model.get_if_present(key));
            }
            Op::Advance(time) => {
                self.clock.advance(time);
                model.now += time;
            }
            Op::Maintain => self.maintain(),
            Op::Get(key) => self.get(key, value),
            Op::Finish(nth, fate) => self.finish(nth, fate).await,
            Op::RunTasks => run_tasks().await,
        }
    }

    fn get(&mut self, key: u64, value: u64) {
        let call = self.origin.through(self.loading.as_ref().unwrap(), key);
        let read = self.model.get(key, value);
        if matches!(read, Read::Load | Read::HitAndRefresh(_)) {
            self.origin.write(key, value);
            self.loads.push(Load {
                key,
                value,
                stall: self.origin.stall_next_read(),
                callers: Vec::new(),
            });
        }
        let awaited = match read {
            Read::Hit(old) | Read::HitAndRefresh(old) => {
                return assert_eq!(at_once(call).unwrap(), old);
            }
            Read::Load => value,
            Read::Join(running) => running,
        };
        let load = self.loads.iter_mut().find(|load| load.value == awaited);
        load.unwrap().callers.push(waiting(call));
    }

    async fn finish(&mut self, nth: usize, fate: Fate) {
        let Some(index) = nth.checked_rem(self.loads.len()) else {
            return;
        };
        // Upkeep that is already pending goes first, so that the order of the two is known.
        run_tasks().await;
        self.compare();
        let load = self.loads.remove(index);
        load.stall.end(fate);
        self.model.finish(load.key, load.value, fate);
        run_tasks().await;
        self.compare();
        let expected = (fate == Fate::Answer).then_some(load.value);
        for caller in load.callers {
            assert_eq!(at_once(caller).ok(), expected);
        }
    }

    fn maintain(&mut self) {
        self.cache.run_maintenance();
        self.compare();
        assert!(self.model.owed.is_empty(), "owed: {:?}", self.model.owed);
        assert_eq!(self.cache.len(), self.model.len());
        assert!(self.cache.len() <= self.model.setup.capacity.unwrap_or(KEYS));
    }

    fn compare(&mut self) {
        for notice in self.notices.take() {
            self.model.hear(notice);
        }
        for key in 0..KEYS {
            let entry = self.cache.peek(key);
            let seen = entry.map(|entry| (entry.value, entry.age, entry.expires_in));
            assert_eq!(seen, self.model.peek(key), "key {key}");
        }
    }
}
