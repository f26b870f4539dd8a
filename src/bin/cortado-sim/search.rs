//! The smallest capacity that reaches a hit ratio, or why there is none.

use std::fmt;

use anyhow::Result;
use indicatif::HumanCount;

use crate::capacity::Unit;
use crate::outcome::{Curve, Outcome};
use crate::policy::Policy;
use crate::replay::Replayer;
use crate::target::Target;

/// A search in bytes stops within one part in this many. Each halving costs a replay.
const BYTE_PRECISION: u64 = 1_000;

/// One policy's answer. It displays as a sentence.
pub struct Recommendation {
    pub policy: Policy,
    pub capacity: Option<u64>,
    sentence: String,
}

impl fmt::Display for Recommendation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.policy, self.sentence)
    }
}

impl Target {
    /// If it may search between the curve's capacities, it adds the one that it finds.
    pub fn smallest_capacity(
        self,
        curve: &mut Curve,
        replayer: &Replayer,
        may_search: bool,
    ) -> Result<Recommendation> {
        let outcomes = &mut curve.outcomes;
        let (capacity, sentence) = match outcomes.iter().position(|one| self.is_met(one)) {
            None => (None, self.why_not(outcomes, replayer)),
            Some(first) => {
                if may_search {
                    let short = outcomes[..first].last().map_or(0, |one| one.capacity);
                    let found = self.bisect(short, outcomes[first], replayer)?;
                    if found.capacity < outcomes[first].capacity {
                        outcomes.insert(first, found);
                    }
                }
                let capacity = outcomes[first].capacity;
                let among = if may_search { "" } else { " of those given" };
                let sentence = format!(
                    "the smallest capacity{among} that reaches {}% is {}",
                    self.percent,
                    replayer.spool.unit().long(capacity)
                );
                (Some(capacity), sentence)
            }
        };
        Ok(Recommendation {
            policy: curve.policy,
            capacity,
            sentence,
        })
    }

    fn is_met(self, outcome: &Outcome) -> bool {
        self.allows(outcome.hit_ratio())
    }

    fn bisect(self, mut short: u64, mut enough: Outcome, replayer: &Replayer) -> Result<Outcome> {
        let precision = match replayer.spool.unit() {
            Unit::Entries => |_| 1,
            Unit::Bytes => |capacity: u64| (capacity / BYTE_PRECISION).max(1),
        };
        while enough.capacity - short > precision(enough.capacity) {
            replayer.bar.inc_length(enough.requests);
            let middle = replayer.replay(enough.policy, short.midpoint(enough.capacity))?;
            if self.is_met(&middle) {
                enough = middle;
            } else {
                short = middle.capacity;
            }
        }
        Ok(enough)
    }

    fn why_not(self, outcomes: &[Outcome], replayer: &Replayer) -> String {
        let spool = replayer.spool;
        let target = self.percent;
        let ceiling = 1.0 - spool.keys as f64 / spool.requests as f64;
        let best = 100.0 * outcomes.iter().map(Outcome::hit_ratio).fold(0.0, f64::max);
        let held_all = |one: &Outcome| one.capacity >= spool.whole() && one.freshness.is_some();
        if !self.allows(ceiling) {
            format!(
                "no capacity reaches {target}%: {} of the {} requests are the first for their key \
                 and must miss, so at most {:.2}% can hit",
                HumanCount(spool.keys as u64),
                HumanCount(spool.requests),
                100.0 * ceiling
            )
        } else if outcomes.iter().any(held_all) {
            format!(
                "no capacity reaches {target}%: with room for every key {best:.2}% hit, because \
                 entries expire; lengthen --expire-after-write"
            )
        } else {
            format!(
                "no capacity given reaches {target}%, and the best has {best:.2}%; \
                 leave out --capacity to search"
            )
        }
    }
}
