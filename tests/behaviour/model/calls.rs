//! Begins the async calls. Each loader checks that the model expected it to run, and on what.

use std::collections::HashMap;

use cortado::{AsyncCache, ErrorKind, LoadError, Op, Reload};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use super::flights::{Completion, JobId, Read, Reader};
use super::jobs::{Call, Caller, Ending, Job, Plan};
use super::run::{Mint, Run};
use super::steps::{KEYS, Reply};

/// Holds a loader until its job is finished.
type Gate = BoxFuture<'static, Result<u64, LoadError>>;

fn stored(value: u64) -> Ending {
    (Completion::Store(value), Ok(value))
}

fn passed(gate: Option<Gate>) -> Gate {
    gate.expect("the loader was not to run")
}

impl Run {
    pub fn get(&mut self, key: u64, mint: Mint) {
        let (cache, value) = (self.cache(), mint.value(key));
        let read = self.model.read(key, mint.job, Reader::Single);
        let gate = self.load(&read, mint.job, Plan::Load(key, stored(value)));
        let load = move |_| passed(gate).map_ok(move |_| value);
        self.call_one(key, read, async move { cache.get_with(key, load).await });
    }

    pub fn get_inline(&mut self, key: u64, mint: Mint) {
        let (cache, value) = (self.cache(), mint.value(key));
        let read = self.model.read(key, mint.job, Reader::Inline);
        let gate = self.load(&read, mint.job, Plan::Load(key, stored(value)));
        let load = async move { passed(gate).await.map(|_| value) };
        self.call_one(
            key,
            read,
            async move { cache.get_with_inline(key, load).await },
        );
    }

    pub fn get_entry(&mut self, key: u64, reply: Reply, mint: Mint) {
        let (cache, value) = (self.cache(), mint.value(key));
        let read = self.model.read(key, mint.job, Reader::Single);
        let Read { status, found, .. } = read;
        let (reload, ending) = match (reply, found) {
            (Reply::Changed, _) => (Reload::Changed(value), stored(value)),
            (Reply::Uncached, _) => (Reload::Uncached(value), (Completion::Remove, Ok(value))),
            (Reply::Unchanged, Some(old)) => (Reload::Unchanged, (Completion::Renew(old), Ok(old))),
            (Reply::Unchanged, None) => (
                Reload::Unchanged,
                (Completion::Fail, Err(ErrorKind::Missing)),
            ),
        };
        let gate = self.load(&read, mint.job, Plan::Load(key, ending));
        let load = move |_, old| {
            assert_eq!(old, found);
            passed(gate).map_ok(move |_| reload)
        };
        self.call_one(key, read, async move {
            let (entry, seen) = cache.get_entry_with(key, load).await?;
            assert_eq!(seen, status);
            Ok(entry.value)
        });
    }

    pub fn get_all(&mut self, keys: Vec<u64>, left_out: u64, mint: Mint) {
        let mut distinct = keys.clone();
        distinct.sort_unstable();
        distinct.dedup();
        let read = |key| (key, self.model.read(key, mint.job, Reader::Bulk));
        let reads: Vec<_> = distinct.into_iter().map(read).collect();
        let led = reads.iter().filter(|(_, read)| read.job == Some(mint.job));
        let wanted: Vec<_> = led.map(|(key, _)| *key).collect();
        let ending = |&key: &u64| match key == left_out {
            true => (key, (Completion::Remove, Err(ErrorKind::Missing))),
            false => (key, stored(mint.value(key))),
        };
        let plan = Plan::Bulk(wanted.iter().map(ending).collect());
        let gate = (!wanted.is_empty()).then(|| self.begin(mint.job, plan));
        // It answers for every key but one, whether asked or not.
        let rows = (0..KEYS).filter(move |key| *key != left_out);
        let rows = rows.map(move |key| (key, mint.value(key)));
        let load = move |mut asked: Vec<u64>| {
            asked.sort_unstable();
            assert_eq!(asked, wanted);
            passed(gate).map_ok(move |_| rows.collect())
        };
        let cache = self.cache();
        let call = async move { cache.get_all_with(keys, load).await };
        self.call(call.boxed(), true, reads);
    }

    pub fn write(&mut self, key: u64, op: Op<u64>, job: JobId) {
        self.model.flights.begin_write(key, job);
        let (cache, gate) = (self.cache(), self.begin(job, Plan::Write(key, op.clone())));
        let write = move |_| gate.map_ok(move |_| op);
        let call = async move { cache.write_with(key, write).await.map(|()| HashMap::new()) };
        let read = Read {
            status: cortado::Status::Loaded,
            found: None,
            job: Some(job),
        };
        self.call(call.boxed(), false, vec![(key, read)]);
    }

    fn cache(&self) -> AsyncCache<u64, u64> {
        self.it.on_tokio.clone().unwrap()
    }

    fn load(&mut self, read: &Read, job: JobId, plan: Plan) -> Option<Gate> {
        (read.job == Some(job)).then(|| self.begin(job, plan))
    }

    fn begin(&mut self, id: JobId, plan: Plan) -> Gate {
        self.model.counts.loads += u64::from(!matches!(plan, Plan::Write(..)));
        let stall = self.it.origin.stall_next_read();
        self.jobs.push(Job { id, stall, plan });
        self.it.origin.read(0)
    }

    fn call_one(
        &mut self,
        key: u64,
        read: Read,
        call: impl Future<Output = Result<u64, cortado::Error>> + Send + 'static,
    ) {
        let call = call.map_ok(move |value| HashMap::from([(key, value)]));
        self.call(call.boxed(), false, vec![(key, read)]);
    }

    fn call(&mut self, call: Call, bulk: bool, reads: Vec<(u64, Read)>) {
        let mut caller = Caller {
            call: tokio_test::task::spawn(call),
            bulk,
            values: HashMap::new(),
            errors: Vec::new(),
            awaits: Vec::new(),
        };
        for (key, read) in reads {
            match read.found {
                Some(value) => _ = caller.values.insert(key, value),
                None => caller.awaits.extend(read.job.map(|job| (key, job))),
            }
        }
        if caller.waits() {
            self.callers.push(caller);
        }
    }
}
