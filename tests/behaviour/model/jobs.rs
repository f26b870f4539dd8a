//! Ends stalled loads and write-throughs, and checks what their callers are told, and when.

use std::collections::HashMap;

use cortado::{Error, ErrorKind, Op};
use futures_util::future::BoxFuture;
use tokio_test::task::Spawn;

use super::flights::{Completion, JobId};
use super::run::Run;
use crate::origin::{Fate, Stall};
use crate::support::run_tasks;

/// What a load does to a key, and what it tells those who wait for it.
pub type Ending = (Completion, Result<u64, ErrorKind>);
/// A call to the cache, which gives values by key.
pub type Call = BoxFuture<'static, Result<HashMap<u64, u64>, Error>>;

pub struct Job {
    pub id: JobId,
    pub stall: Stall,
    pub plan: Plan,
}

/// What a job does if the origin answers.
pub enum Plan {
    Load(u64, Ending),
    Bulk(Vec<(u64, Ending)>),
    Write(u64, Op<u64>),
}

pub struct Caller {
    pub call: Spawn<Call>,
    /// A bulk caller takes a key that was left out as absent, not as an error.
    pub bulk: bool,
    pub values: HashMap<u64, u64>,
    pub errors: Vec<ErrorKind>,
    pub awaits: Vec<(u64, JobId)>,
}

impl Caller {
    /// Polls the call, and says whether it is still waiting.
    pub fn waits(&mut self) -> bool {
        let std::task::Poll::Ready(outcome) = self.call.poll() else {
            assert!(!self.awaits.is_empty(), "a caller waits for nothing");
            return true;
        };
        match outcome {
            Ok(values) => {
                assert_eq!((&self.awaits[..], &self.errors[..]), (&[][..], &[][..]));
                assert_eq!(values, self.values);
            }
            Err(error) => assert!(self.errors.contains(&error.kind()), "unexpected {error:?}"),
        }
        false
    }

    fn tell(&mut self, key: u64, job: JobId, answer: Result<Option<u64>, ErrorKind>) {
        let Some(index) = self.awaits.iter().position(|wait| *wait == (key, job)) else {
            return;
        };
        self.awaits.remove(index);
        match answer {
            Ok(value) => self.values.extend(value.map(|value| (key, value))),
            Err(ErrorKind::Missing) if self.bulk => {}
            Err(kind) => self.errors.push(kind),
        }
    }
}

fn failure(fate: Fate) -> Option<(Completion, ErrorKind)> {
    match fate {
        Fate::Answer => None,
        Fate::Fail => Some((Completion::Fail, ErrorKind::Load)),
        Fate::Gone => Some((Completion::Remove, ErrorKind::Load)),
        Fate::Panic => Some((Completion::Fail, ErrorKind::Panicked)),
    }
}

pub fn ending(fate: Fate, planned: Ending) -> Ending {
    failure(fate).map_or(planned, |(completion, kind)| (completion, Err(kind)))
}

impl Run {
    pub async fn finish(&mut self, nth: usize, fate: Fate) {
        let Some(index) = nth.checked_rem(self.jobs.len()) else {
            return;
        };
        if self.model.flights.is_queued(self.jobs[index].id) {
            return;
        }
        // Maintenance that is already pending goes first, so that the order of the two is known.
        run_tasks().await;
        self.compare();
        let Job { id, stall, plan } = self.jobs.remove(index);
        stall.end(fate);
        let answers = self.foresee(&plan, fate);
        for caller in &mut self.callers {
            for &(key, answer) in &answers {
                caller.tell(key, id, answer);
            }
        }
        run_tasks().await;
        // The caller of an inline load drives it, and is older than those who joined it.
        self.callers.retain_mut(Caller::waits);
        match plan {
            Plan::Load(key, planned) => self.model.complete(key, id, ending(fate, planned).0),
            Plan::Bulk(planned) => self.change_many(|model| {
                for (key, planned) in planned {
                    model.complete(key, id, ending(fate, planned).0);
                }
            }),
            Plan::Write(_, op) => self
                .model
                .end_write(id, failure(fate).map_or(op, |_| Op::Remove)),
        }
        self.compare();
    }

    /// Counts a job that is about to end, and returns what it will answer for each key.
    fn foresee(&mut self, plan: &Plan, fate: Fate) -> Vec<(u64, Result<Option<u64>, ErrorKind>)> {
        let answer = |key, planned| (key, ending(fate, planned).1.map(Some));
        let failures = &mut self.model.counts.load_failures;
        match *plan {
            Plan::Load(key, planned) => {
                *failures += u64::from(ending(fate, planned).1.is_err());
                vec![answer(key, planned)]
            }
            Plan::Bulk(ref planned) => {
                *failures += u64::from(fate != Fate::Answer);
                let values = planned.iter().filter_map(|(_, (_, value))| value.ok());
                let weights = values.map(|value| self.it.setup.bound.weigh(value));
                self.model.check_room(weights.sum());
                planned.iter().map(|&(key, p)| answer(key, p)).collect()
            }
            Plan::Write(key, _) => vec![(key, failure(fate).map_or(Ok(None), |(_, e)| Err(e)))],
        }
    }
}
