//! Applies each operation to a cache and to the model, and compares them after it.

use cortado::{Op, RemovalCause};

use super::flights::{Completion, JobId};
use super::jobs::{Caller, Job, ending};
use super::reference::{Counts, Model};
use super::steps::{KEYS, Shape, Step};
use crate::matrix::setup::{Bound, Setup, shaped};
use crate::matrix::subject::Subject;
use crate::origin::Fate;
use crate::support::*;

pub struct Run {
    pub it: Subject,
    pub model: Model,
    pub jobs: Vec<Job>,
    pub callers: Vec<Caller>,
}

/// One step's source of values that no other step makes.
#[derive(Clone, Copy)]
pub struct Mint {
    pub job: JobId,
    shape: Shape,
}

impl Mint {
    pub fn value(self, key: u64) -> u64 {
        shaped(self.job * KEYS + key, self.shape.life, self.shape.weight)
    }

    pub fn op(self, key: u64, op: &Op<()>) -> Op<u64> {
        match op {
            Op::Put(()) => Op::Put(self.value(key)),
            Op::Remove => Op::Remove,
            _ => Op::Keep,
        }
    }
}

impl Run {
    pub fn new(setup: Setup) -> Self {
        Self {
            it: Subject::new(setup),
            model: Model::new(setup),
            jobs: Vec::new(),
            callers: Vec::new(),
        }
    }

    pub async fn check(mut self, steps: Vec<(Step, Shape)>) {
        for (job, (step, shape)) in (0..).zip(steps) {
            self.apply(step, Mint { job, shape }).await;
            self.compare();
        }
        while !self.jobs.is_empty() {
            self.finish(0, Fate::Answer).await;
        }
        assert!(self.callers.is_empty(), "a caller was never answered");
        self.maintain();
    }

    async fn apply(&mut self, step: Step, mint: Mint) {
        let (cache, model) = (&self.it.cache, &mut self.model);
        match step {
            Step::Insert(key) => {
                cache.insert(key, mint.value(key));
                model.write(key, Op::Put(mint.value(key)));
            }
            Step::InsertIfAbsent(key) => {
                let (old, new) = (model.value(key), mint.value(key));
                assert_eq!(cache.insert_if_absent(key, new), old);
                match old {
                    Some(_) => model.touch(key),
                    None => model.write(key, Op::Put(new)),
                }
            }
            Step::Compute(key, op) => self.compute(key, mint.op(key, &op)),
            Step::Invalidate(key) => {
                assert_eq!(cache.invalidate(key), model.value(key));
                model.write(key, Op::Remove);
            }
            Step::InvalidateIf(keys) => self.invalidate_if(&keys),
            Step::InvalidateAll => {
                cache.invalidate_all();
                (0..KEYS).for_each(|key| model.write(key, Op::Remove));
            }
            Step::GetIfPresent(key) => {
                assert_eq!(cache.get_if_present(key), model.get_if_present(key));
            }
            Step::GetBlocking(key, fate) => self.get_blocking(key, fate, mint),
            Step::Resize(max) => self.resize(max),
            Step::Advance(time) => {
                self.it.clock.advance(time);
                model.now += time;
            }
            Step::Maintain => self.maintain(),
            Step::Get(key) => self.get(key, mint),
            Step::GetInline(key) => self.get_inline(key, mint),
            Step::GetEntry(key, reply) => self.get_entry(key, reply, mint),
            Step::GetAll { keys, left_out } => self.get_all(keys, left_out, mint),
            Step::Write(key, op) => self.write(key, mint.op(key, &op), mint.job),
            Step::Finish(nth, fate) => self.finish(nth, fate).await,
            Step::RunTasks => run_tasks().await,
        }
    }

    fn compute(&mut self, key: u64, op: Op<u64>) {
        let old = self.model.value(key);
        let computed = self.it.cache.compute(key, |seen| {
            assert_eq!(seen.copied(), old);
            op.clone()
        });
        let expected = match op {
            Op::Put(new) => Some(new),
            Op::Remove => None,
            _ => old,
        };
        assert_eq!(computed, expected);
        match op {
            Op::Keep => self.model.touch(key),
            op => self.model.write(key, op),
        }
    }

    fn invalidate_if(&mut self, keys: &[u64]) {
        self.it.cache.invalidate_if(|key, _| keys.contains(key));
        self.change_many(|model| {
            for key in 0..KEYS {
                model.flights.fence(key);
                if keys.contains(&key) && model.value(key).is_some() {
                    model.write(key, Op::Remove);
                }
            }
        });
    }

    fn get_blocking(&mut self, key: u64, fate: Fate, mint: Mint) {
        let (origin, value) = (&self.it.origin, mint.value(key));
        origin.set_fate(fate);
        let load = |key| at_once(origin.read(key)).map(|_| value);
        let outcome = self.it.cache.get_with_blocking(key, load);
        let outcome = outcome.map_err(|error| error.kind());
        if let Some(found) = self.model.get_if_present(key) {
            return assert_eq!(outcome, Ok(found));
        }
        let (completion, answer) = ending(fate, (Completion::Store(value), Ok(value)));
        self.model.load_blocking(key, mint.job, completion);
        self.model.counts.load_failures += u64::from(answer.is_err());
        assert_eq!(outcome, answer);
    }

    fn resize(&mut self, max: u64) {
        let resized = self.it.cache.set_max_capacity(max);
        assert_eq!(resized.is_err(), self.it.setup.bound == Bound::Unbounded);
        if resized.is_ok() {
            self.model.capacity = max;
            self.model.check_room(0);
            self.compare();
            assert!(self.model.weight() <= max);
        }
    }

    /// Follows a change that the cache has made key by key, perhaps evicting in between.
    pub fn change_many(&mut self, change: impl FnOnce(&mut Model)) {
        let evicted = |&(key, value, cause): &Notice| {
            cause == RemovalCause::Size && self.model.holds(key, value)
        };
        let notices = self.it.notices.take().into_iter();
        let (before, after): (Vec<_>, Vec<_>) = notices.partition(evicted);
        before.into_iter().for_each(|n| self.model.hear(n));
        change(&mut self.model);
        after.into_iter().for_each(|n| self.model.hear(n));
    }

    fn maintain(&mut self) {
        self.it.cache.run_maintenance();
        self.compare();
        let (cache, model) = (&self.it.cache, &mut self.model);
        assert!(model.owed.is_empty(), "owed: {:?}", model.owed);
        assert_eq!(cache.len(), model.len());
        assert_eq!(cache.weighted_size(), model.weight());
        assert!(model.weight() <= model.capacity);
        model.crowded = false;
        cache.check_invariants().unwrap();
        if self.jobs.is_empty() {
            self.compare_stats();
        }
    }

    fn compare_stats(&self) {
        let stats = self.it.cache.stats();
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
    }

    pub fn compare(&mut self) {
        for notice in self.it.notices.take() {
            self.model.hear(notice);
        }
        for key in 0..KEYS {
            let entry = self.it.cache.peek(key);
            let seen = entry.map(|entry| (entry.value, entry.age, entry.expires_in, entry.weight));
            assert_eq!(seen, self.model.peek(key), "key {key}");
            assert_eq!(self.it.cache.contains_key(key), seen.is_some(), "key {key}");
        }
        let mut listed: Vec<_> = self.it.cache.iter().collect();
        listed.sort_unstable();
        let live = (0..KEYS).filter_map(|key| Some((key, self.model.value(key)?)));
        assert_eq!(listed, live.collect::<Vec<_>>());
    }
}
