//! Which loads and write-throughs should be running, and what each may do when it ends.

use std::collections::HashMap;

use cortado::{Op, RemovalCause, Status};

use super::reference::Model;

/// A load or a write-through, named by the step that began it.
pub type JobId = u64;

#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Single,
    Bulk,
    Inline,
}

/// What a load does to one key.
#[derive(Clone, Copy)]
pub enum Completion {
    Store(u64),
    Renew(u64),
    Remove,
    Fail,
}

/// What a load-through read of one key does.
pub struct Read {
    pub status: Status,
    pub found: Option<u64>,
    /// The load that it starts or waits for.
    pub job: Option<JobId>,
}

/// A load that no write has fenced.
struct Flight {
    job: JobId,
    inline: bool,
    awaited: bool,
    evicted: bool,
}

struct Write {
    job: JobId,
    key: u64,
    overlapped: bool,
}

#[derive(Default)]
pub struct Flights {
    open: HashMap<u64, Flight>,
    /// In the order of their calls.
    writes: Vec<Write>,
    last_refresh: Option<JobId>,
}

impl Flights {
    pub fn fence(&mut self, key: u64) {
        self.open.remove(&key);
        if let Some(write) = self.writes.iter_mut().find(|write| write.key == key) {
            write.overlapped = true;
        }
    }

    pub fn evicted(&mut self, key: u64) {
        if let Some(flight) = self.open.get_mut(&key) {
            flight.evicted = true;
        }
    }

    fn writer(&self, key: u64) -> Option<JobId> {
        let first = self.writes.iter().find(|write| write.key == key);
        first.map(|write| write.job)
    }

    /// Whether `job` is a write-through that waits for an earlier one.
    pub fn is_queued(&self, job: JobId) -> bool {
        let queued = |write: &Write| write.job == job && self.writer(write.key) != Some(job);
        self.writes.iter().any(queued)
    }

    pub fn begin_write(&mut self, key: u64, job: JobId) {
        self.writes.push(Write {
            job,
            key,
            overlapped: false,
        });
    }
}

impl Model {
    /// If the read starts a load, that load is `job`.
    pub fn read(&mut self, key: u64, job: JobId, reader: Reader) -> Read {
        let due = self.is_due(key) && reader != Reader::Inline;
        let found = self.get_if_present(key);
        let read = |status, job| Read { status, found, job };
        let is_written = self.flights.writer(key).is_some();
        let status = match (found, self.flights.open.get_mut(&key)) {
            (Some(_), _) if !due => return read(Status::Hit, None),
            (Some(_), Some(_)) => return read(Status::Refreshing, None),
            (Some(_), None) if is_written => return read(Status::Hit, None),
            (Some(_), None) => Status::Refreshing,
            (None, Some(flight)) if !(flight.inline && reader == Reader::Bulk) => {
                flight.awaited = true;
                self.counts.joined += 1;
                return read(Status::Joined, Some(flight.job));
            }
            (None, _) => Status::Loaded,
        };
        // A bulk call is one refresh, however many keys it renews.
        if due && self.flights.last_refresh.replace(job) != Some(job) {
            self.counts.refreshes += 1;
        }
        let flight = Flight {
            job,
            inline: reader == Reader::Inline,
            awaited: !due,
            evicted: false,
        };
        self.flights.open.insert(key, flight);
        read(status, Some(job))
    }

    /// A blocking load never waits: if another has the key, it stores nothing.
    pub fn load_blocking(&mut self, key: u64, job: JobId, completion: Completion) {
        self.counts.loads += 1;
        let flight = Flight {
            job,
            inline: false,
            awaited: true,
            evicted: false,
        };
        self.flights.open.entry(key).or_insert(flight);
        self.complete(key, job, completion);
    }

    pub fn complete(&mut self, key: u64, job: JobId, completion: Completion) {
        let Some(flight) = self.flights.open.get(&key).filter(|open| open.job == job) else {
            return;
        };
        let unwanted = flight.evicted && !flight.awaited;
        self.flights.open.remove(&key);
        match completion {
            _ if unwanted || self.flights.writer(key).is_some() => {}
            Completion::Store(value) => self.put(key, value),
            Completion::Renew(value) => self.renew(key, value),
            Completion::Remove => self.remove(key, RemovalCause::Explicit),
            Completion::Fail => self.retry_later(key),
        }
    }

    pub fn end_write(&mut self, job: JobId, op: Op<u64>) {
        let writes = &mut self.flights.writes;
        let write = writes.remove(writes.iter().position(|write| write.job == job).unwrap());
        self.flights.open.remove(&write.key);
        match if write.overlapped { Op::Remove } else { op } {
            Op::Put(value) => self.put(write.key, value),
            Op::Remove => self.remove(write.key, RemovalCause::Explicit),
            _ => {}
        }
    }
}
