//! One replay: one policy at one capacity, from an empty cache.
//!
//! Maintenance runs after every load, since a cache that may overshoot its capacity between
//! passes looks better than it is.

use std::time::{Duration, Instant};

use anyhow::Result;
use cortado::{AsyncCache, Builder, Cache, Clock, Config, Reload, Status};
use indicatif::ProgressBar;

use crate::arguments::Arguments;
use crate::capacity::Unit;
use crate::optimum::{NextAccesses, ReuseIntervals};
use crate::outcome::{Freshness, Outcome};
use crate::policy::Policy;
use crate::progress;
use crate::reference::{Fifo, Lfu};
use crate::spool::{Access, Spool};

/// The optimum's hits at any capacity.
type Optimum = Box<dyn Fn(u64) -> u64 + Sync>;

/// What all replays of one input share.
pub struct Replayer<'a> {
    pub spool: &'a Spool,
    pub bar: ProgressBar,
    arguments: &'a Arguments,
    optimum: Option<Optimum>,
}

impl<'a> Replayer<'a> {
    pub fn new(arguments: &'a Arguments, spool: &'a Spool) -> Result<Self> {
        let needs_optimum = arguments.policies.contains(&Policy::Optimum);
        Ok(Self {
            spool,
            arguments,
            optimum: needs_optimum.then(|| build_optimum(spool)).transpose()?,
            bar: progress::replaying(),
        })
    }

    pub fn replay(&self, policy: Policy, capacity: u64) -> Result<Outcome> {
        let start = Instant::now();
        let mut config = self.arguments.config();
        config.max_capacity = Some(capacity);
        config.eviction_policy = policy.in_library();
        let (hits, freshness) = match (policy, &self.optimum) {
            (Policy::Optimum, Some(optimum)) => {
                self.bar.inc(self.spool.requests);
                (optimum(capacity), None)
            }
            (Policy::Fifo, _) => {
                let mut fifo = Fifo::new(capacity, self.spool.keys);
                (self.count(|access| fifo.request(access))?, None)
            }
            (Policy::Lfu, _) => {
                let mut lfu = Lfu::new(capacity, self.spool.keys);
                (self.count(|access| lfu.request(access))?, None)
            }
            _ if self.arguments.is_timed() => self.timed(&config)?,
            _ => (self.untimed(&config)?, None),
        };
        Ok(Outcome {
            policy,
            capacity,
            requests: self.spool.requests,
            hits,
            freshness,
            took: start.elapsed(),
        })
    }

    fn untimed(&self, config: &Config) -> Result<u64> {
        let builder = self.configure(Cache::builder(), config);
        let cache = builder.record_stats(false).build()?;
        self.count(|Access { key, weight, .. }| {
            let hit = cache.get_if_present(u64::from(key)).is_some();
            if !hit {
                // With no task, the insert itself evicts before it returns.
                cache.insert(key.into(), weight);
            }
            hit
        })
    }

    /// Loads take no time: each one lands before the next request.
    fn timed(&self, config: &Config) -> Result<(u64, Option<Freshness>)> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()?;
        let clock = Clock::manual();
        let builder = self.configure(AsyncCache::builder(), config);
        let cache = builder
            .clock(clock.clone())
            .load_timeout(Duration::MAX)
            .build()?;
        let (mut now, mut hits) = (0, 0);
        let (mut total_age, mut max_age) = (Duration::ZERO, Duration::ZERO);
        self.stream(|block| {
            runtime.block_on(async {
                for &Access { key, weight, nanos } in block {
                    if nanos > now {
                        clock.advance(Duration::from_nanos(nanos - now));
                        now = nanos;
                    }
                    let load = |_, _| async move { Ok(Reload::Changed(weight)) };
                    let (entry, status) = cache.get_entry_with(u64::from(key), load).await?;
                    hits += u64::from(matches!(status, Status::Hit | Status::Refreshing));
                    total_age = total_age.saturating_add(entry.age);
                    max_age = max_age.max(entry.age);
                    if status != Status::Hit {
                        cache.settle().await;
                        cache.run_maintenance();
                    }
                }
                Ok(())
            })
        })?;
        let freshness = Freshness {
            refreshes: cache.stats().refreshes,
            mean_age: total_age.div_f64(self.spool.requests as f64),
            max_age,
        };
        Ok((hits, Some(freshness)))
    }

    /// A value is its own weight.
    fn configure<H>(&self, builder: Builder<u64, u64, H>, config: &Config) -> Builder<u64, u64, H> {
        match self.spool.unit() {
            Unit::Entries => builder.config(config),
            Unit::Bytes => builder.config(config).weigher(|_, &weight| weight),
        }
    }

    fn count(&self, mut is_hit: impl FnMut(Access) -> bool) -> Result<u64> {
        let mut hits = 0;
        self.stream(|block| {
            hits += block.iter().filter(|&&access| is_hit(access)).count() as u64;
            Ok(())
        })?;
        Ok(hits)
    }

    fn stream(&self, mut visit: impl FnMut(&[Access]) -> Result<()>) -> Result<()> {
        self.spool.stream(|block| {
            self.bar.inc(block.len() as u64);
            visit(block)
        })
    }
}

fn build_optimum(spool: &Spool) -> Result<Optimum> {
    let read = |extend: &mut dyn FnMut(&[Access])| {
        spool.stream(|block| {
            extend(block);
            Ok(())
        })
    };
    Ok(match spool.unit() {
        Unit::Entries => {
            let mut next_accesses = NextAccesses::new(spool.keys);
            read(&mut |block| next_accesses.extend(block))?;
            Box::new(move |capacity| next_accesses.hits(capacity))
        }
        Unit::Bytes => {
            let mut intervals = ReuseIntervals::new(spool.keys);
            read(&mut |block| intervals.extend(block))?;
            intervals.sort();
            Box::new(move |capacity| intervals.hits(capacity))
        }
    })
}
