//! Which replays to run, and running them on every core.

use std::num::NonZeroUsize;
use std::thread;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;

use crate::arguments::Arguments;
use crate::outcome::Curve;
use crate::policy::Policy;
use crate::replay::Replayer;
use crate::search::Recommendation;
use crate::spool::Spool;
use crate::target::Target;

pub struct Results {
    pub curves: Vec<Curve>,
    pub target: Option<Target>,
    /// One for each policy, if there is a target.
    pub recommendations: Vec<Recommendation>,
}

pub struct Simulation<'a> {
    arguments: &'a Arguments,
    replayer: Replayer<'a>,
}

impl<'a> Simulation<'a> {
    pub fn new(arguments: &'a Arguments, spool: &'a Spool) -> Result<Self> {
        let replayer = Replayer::new(arguments, spool)?;
        Ok(Self {
            arguments,
            replayer,
        })
    }

    pub fn run(self) -> Result<Results> {
        let mut curves = self.curves()?;
        let mut recommendations = Vec::new();
        if let Some(target) = self.arguments.target {
            let may_search = self.arguments.capacity.is_empty();
            recommendations = self.in_parallel(curves.iter_mut(), |curve| {
                target.smallest_capacity(curve, &self.replayer, may_search)
            })?;
        }
        Ok(Results {
            curves,
            target: self.arguments.target,
            recommendations,
        })
    }

    fn curves(&self) -> Result<Vec<Curve>> {
        let (policies, capacities) = (self.policies(), self.capacities());
        let replays = (policies.len() * capacities.len()) as u64;
        self.replayer
            .bar
            .inc_length(replays.saturating_mul(self.replayer.spool.requests));
        let cells = policies
            .iter()
            .flat_map(|&policy| capacities.iter().map(move |&capacity| (policy, capacity)));
        let outcomes = self.in_parallel(cells, |(policy, capacity)| {
            self.replayer.replay(policy, capacity)
        })?;
        let curves = policies.into_iter().zip(outcomes.chunks(capacities.len()));
        let curve = |(policy, outcomes): (_, &[_])| Curve {
            policy,
            outcomes: outcomes.to_vec(),
        };
        Ok(curves.map(curve).collect())
    }

    /// In the order given, each once.
    fn policies(&self) -> Vec<Policy> {
        let mut policies = Vec::new();
        for &policy in &self.arguments.policies {
            if !policies.contains(&policy) {
                policies.push(policy);
            }
        }
        policies
    }

    fn capacities(&self) -> Vec<u64> {
        let spool = self.replayer.spool;
        let mut given = Vec::from_iter(self.arguments.capacity.iter().map(|one| one.amount));
        given.sort_unstable();
        given.dedup();
        if given.is_empty() {
            spool.unit().range(spool.whole())
        } else {
            given
        }
    }

    /// The results are in the order of the tasks.
    fn in_parallel<T, R: Send>(
        &self,
        tasks: impl IntoIterator<Item = T>,
        work: impl Fn(T) -> Result<R> + Sync,
    ) -> Result<Vec<R>>
    where
        T: Send,
    {
        let tasks = Vec::from_iter(tasks);
        let jobs = self.arguments.jobs.or(thread::available_parallelism().ok());
        let jobs = jobs.map_or(1, NonZeroUsize::get).min(tasks.len());
        let tasks = Mutex::new(tasks.into_iter().enumerate());
        let done = Mutex::new(Vec::new());
        let take_tasks = || {
            for (index, task) in std::iter::from_fn(|| tasks.lock().next()) {
                let result = work(task);
                done.lock().push((index, result));
            }
        };
        thread::scope(|scope| {
            (0..jobs).try_for_each(|_| {
                thread::Builder::new()
                    .spawn_scoped(scope, take_tasks)
                    .map(drop)
            })
        })
        .map_err(|error| anyhow!("cannot start a thread, so lower --jobs: {error}"))?;
        let mut done = done.into_inner();
        done.sort_by_key(|(index, _)| *index);
        done.into_iter().map(|(_, result)| result).collect()
    }
}
