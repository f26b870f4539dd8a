//! One task's random calls of one instance. A writer changes the origin first, as G3 asks.

use std::sync::{Arc, OnceLock};

use cortado::{Error, Op, Status};
use fastrand::Rng;
use tokio::task::JoinSet;

use crate::fleet::{Fleet, GROUPS, tag};
use crate::history::{Fact, INSTANCES};
use crate::origin::KEYS;
use crate::record::{Call, Event, Key, Moment, Promise, Source, Stamp, ValueId};
use crate::tiers::Instance;

const CALLERS_PER_INSTANCE: usize = 4;

pub struct Caller {
    fleet: Arc<Fleet>,
    instance: usize,
    dice: Rng,
}

/// Makes at least this many random calls, from several tasks on each instance.
pub async fn race(fleet: &Arc<Fleet>, operations: usize) {
    race_of(fleet, INSTANCES * CALLERS_PER_INSTANCE, operations).await;
}

/// A call from each of so many tasks at once, which is more than a server takes without batches.
pub async fn burst(fleet: &Arc<Fleet>, callers: usize) {
    race_of(fleet, callers, callers).await;
}

async fn race_of(fleet: &Arc<Fleet>, callers: usize, operations: usize) {
    let mut tasks = JoinSet::new();
    for index in 0..callers {
        let mut caller = Caller::new(fleet, index % INSTANCES);
        tasks.spawn(async move {
            for _ in 0..operations.div_ceil(callers) {
                caller.call().await;
                // Hits never yield, and the tiers' tasks need their turn.
                tokio::task::yield_now().await;
            }
        });
    }
    tasks.join_all().await;
}

/// Reads every key on every instance, so that no old value goes unseen.
pub async fn read_everything(fleet: &Arc<Fleet>) {
    let mut tasks = JoinSet::new();
    for instance in 0..INSTANCES {
        for group in 0..GROUPS {
            let caller = Caller::new(fleet, instance);
            tasks.spawn(async move {
                for key in keys_tagged_like(group) {
                    caller.get(key).await;
                }
            });
        }
    }
    tasks.join_all().await;
}

fn keys_tagged_like(key: Key) -> impl Iterator<Item = Key> + Clone {
    (key % GROUPS..KEYS).step_by(GROUPS as usize)
}

impl Caller {
    pub fn new(fleet: &Arc<Fleet>, instance: usize) -> Self {
        Self {
            fleet: fleet.clone(),
            instance,
            dice: fleet.dice(),
        }
    }

    /// Low keys are hot, so that instances race on them.
    fn key(&mut self) -> Key {
        let among = if self.dice.u32(..3) == 0 { 8 } else { KEYS };
        self.dice.u32(..among)
    }

    async fn call(&mut self) {
        let (key, roll) = (self.key(), self.dice.u32(..100));
        let keys = [key, self.key(), self.key(), self.key()];
        match roll {
            0..56 => self.get(key).await,
            56..72 => self.or_load(key).await,
            72..88 => self.get_if_present(key),
            88..94 => self.get_all(keys).await,
            94..95 => self.refresh(key).await,
            _ => {
                self.write(key).await;
                if self.dice.u32(..3) == 0 {
                    self.follow_up(key).await;
                }
            }
        }
    }

    async fn write(&mut self, key: Key) {
        match self.dice.u32(..200) {
            0..90 => self.invalidate(key),
            90..110 => self.insert(key),
            110..150 => self.change("mark_stale", [key], Promise::NeverLoaded, |cache| {
                cache.mark_stale(key);
            }),
            150..191 => self.write_with(key).await,
            191..199 => {
                let keys = keys_tagged_like(key);
                self.change("invalidate_tag", keys, Promise::NeverServed, |cache| {
                    cache.invalidate_tag(&tag(key));
                });
            }
            _ => self.change("invalidate_all", 0..KEYS, Promise::NeverServed, |cache| {
                cache.invalidate_all();
            }),
        }
    }

    /// Reads a written key wherever the write has just become binding: here, in Redis, on a peer.
    async fn follow_up(&mut self, key: Key) {
        if self.dice.bool() {
            self.get(key).await;
        }
        if !self.fleet.flush(self.instance).await {
            return;
        }
        self.fleet.observe(key).await;
        let peer = Self {
            fleet: self.fleet.clone(),
            instance: (self.instance + self.dice.usize(1..INSTANCES)) % INSTANCES,
            dice: self.dice.fork(),
        };
        if !self.fleet.setup.proxied {
            self.fleet.catch_up(peer.instance).await;
        }
        peer.get(key).await;
        self.fleet.observe(key).await;
    }

    pub async fn get(&self, key: Key) {
        let began = self.begin();
        let result = self.cache().get_entry(key).await;
        let source = match result {
            Ok((_, Status::Hit | Status::Refreshing)) => Source::Cached,
            Ok((_, Status::Stale)) => Source::Stale,
            _ => Source::Loaded,
        };
        let rows = result.map(|(entry, _)| [(key, entry.value)]);
        self.answered(rows, source, self.end("get_entry", began));
    }

    async fn or_load(&self, key: Key) {
        let (began, origin) = (self.begin(), &self.fleet.origin);
        let load = |key| origin.answer(origin.read(key));
        let result = self.cache().entry(key).or_load(load).await;
        let source = match result.as_ref().map(|found| found.status) {
            Ok(Status::Hit | Status::Refreshing) => Source::Cached,
            _ => Source::Loaded,
        };
        let rows = result
            .map(|found| [(key, found.value)])
            .map_err(Error::from);
        self.answered(rows, source, self.end("or_load", began));
    }

    fn get_if_present(&self, key: Key) {
        let began = self.begin();
        let rows = self.cache().get_if_present(key).map(|value| (key, value));
        self.answered(Ok(rows), Source::Cached, self.end("get_if_present", began));
    }

    async fn get_all(&self, keys: [Key; 4]) {
        let began = self.begin();
        let rows = self.cache().get_all(keys).await;
        self.answered(rows, Source::Untold, self.end("get_all", began));
    }

    async fn refresh(&self, key: Key) {
        let began = self.begin();
        let rows = self.cache().refresh(key).await.map(|value| [(key, value)]);
        self.answered(rows, Source::Loaded, self.end("refresh", began));
    }

    pub fn invalidate(&self, key: Key) {
        self.change("invalidate", [key], Promise::NeverServed, |cache| {
            cache.invalidate(key);
        });
    }

    fn insert(&self, key: Key) {
        let (origin, began) = (&self.fleet.origin, self.begin());
        origin.change(key, began.stamp);
        let value = origin.make(key, began.stamp);
        self.cache().insert(key, value);
        let call = self.end("insert", began);
        self.note(Event::Stored { value, call });
        self.wrote(key, began.stamp, Promise::NeverServed, call);
    }

    /// The origin changes at the write's turn, and may fail after that.
    async fn write_with(&mut self, key: Key) {
        let (changed, removes) = (Arc::new(OnceLock::new()), self.dice.u32(..4) == 0);
        let (origin, version) = (self.fleet.origin.clone(), changed.clone());
        let write = async move {
            let version = *version.get_or_init(|| origin.history.record.stamp());
            origin.change(key, version);
            let put = Op::Put(origin.make(key, version));
            origin.answer(if removes { Op::Remove } else { put }).await
        };
        let began = self.begin();
        let result = self.cache().write_with(key, |_| write).await;
        let call = self.end("write_with", began);
        self.answered(result.map(|()| None), Source::Untold, call);
        let version = *changed.get().expect("the write ran");
        self.wrote(key, version, Promise::NeverServed, call);
    }

    fn change(
        &self,
        name: &'static str,
        keys: impl IntoIterator<Item = Key> + Clone,
        promise: Promise,
        tell: impl FnOnce(&Instance),
    ) {
        let began = self.begin();
        for key in keys.clone() {
            self.fleet.origin.change(key, began.stamp);
        }
        tell(self.cache());
        let call = self.end(name, began);
        for key in keys {
            self.wrote(key, began.stamp, promise, call);
        }
    }

    fn wrote(&self, key: Key, version: Stamp, promise: Promise, call: Call) {
        self.note(Event::Wrote {
            key,
            version,
            promise,
            call,
        });
    }

    fn answered(
        &self,
        result: Result<impl IntoIterator<Item = (Key, ValueId)>, Error>,
        source: Source,
        call: Call,
    ) {
        match result {
            Ok(rows) => rows.into_iter().for_each(|(key, value)| {
                self.note(Event::Read {
                    key,
                    value,
                    source,
                    call,
                });
            }),
            Err(error) => self.note(Event::Failed {
                kind: error.kind(),
                call,
            }),
        }
    }

    fn cache(&self) -> &Instance {
        &self.fleet.instances[self.instance]
    }

    fn begin(&self) -> Moment {
        self.fleet.history().record.begin()
    }

    fn end(&self, name: &'static str, began: Moment) -> Call {
        self.fleet.history().record.end(name, began)
    }

    fn note(&self, event: Event) {
        self.fleet.history().push(Fact::At(self.instance, event));
    }
}
