//! Records who waits for each load, so that no loads wait for each other for ever.
//!
//! A caller's wait is told to the load's limiter, which serves first the loads that somebody wants.
//! If the caller is itself a loader, the wait is also an edge in one graph for the whole process.
//! Other callers never touch the graph. It prevents three kinds of deadlock:
//!
//! - **A ring of loads.** The wait that would close it is refused with `ErrorKind::Cycle`.
//! - **A permit's holder waits for a load in the same limiter's queue.** That load borrows the
//!   holder's permit. This is checked when the load asks for a permit, and whenever an edge is added
//!   above it.
//! - **Limiters wait for each other:** every holder of each waits for a load in another's queue.
//!   The loads that have waited longest are admitted over their limit. The holders are idle
//!   meanwhile, so the origin sees no more than the limit. This is checked at the same moments, and
//!   when an edge is removed or a permit given up.
//!
//! Each check comes after the change that calls for it, so of two racing changes the later sees
//! both. A limiter's lock may be held when the graph's is taken, and never the reverse.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::limiter::{Caller, Limiter, Need, Permit, Refusal};
use super::wait_graph::{Awaited, WaitGraph};
use crate::error::{Error, ErrorKind};
use crate::sync::{Mutex, global};
use crate::types::LoadId;

global! {
    /// A load's label is its cache's limiter.
    static GRAPH: Mutex<WaitGraph<Arc<Limiter>>> = Mutex::new(WaitGraph::new());
}

/// One caller's wait for a load, which lasts until this is dropped.
pub(super) struct Wait {
    /// The load whose loader is the caller, if it is one.
    from: Option<LoadId>,
    to: LoadId,
    limiter: Option<Arc<Limiter>>,
}

impl Wait {
    /// This thread's wait for a load that has yet to start, and so waits for nothing.
    #[inline]
    pub(super) fn for_new(to: LoadId, limiter: Option<&Arc<Limiter>>) -> Self {
        let from = LoadId::current();
        if let Some(from) = from {
            GRAPH.lock().add(from, to, limiter);
        }
        Self::announced(from, to, limiter)
    }

    /// This thread's wait for a load that may be queued or running.
    pub(super) fn for_existing(to: LoadId, limiter: Option<&Arc<Limiter>>) -> Result<Self, Error> {
        let wait = Self::between(LoadId::current(), to, limiter)?;
        wait.unblock();
        Ok(wait)
    }

    /// The wait of `from`, unless `to` already waits for it.
    pub(super) fn between(
        from: Option<LoadId>,
        to: LoadId,
        limiter: Option<&Arc<Limiter>>,
    ) -> Result<Self, Error> {
        if let Some(from) = from {
            let mut graph = GRAPH.lock();
            if graph.waiting_for(from).contains(&to) {
                return Err(Error::new(ErrorKind::Cycle));
            }
            graph.add(from, to, limiter);
        }
        Ok(Self::announced(from, to, limiter))
    }

    #[inline]
    fn announced(from: Option<LoadId>, to: LoadId, limiter: Option<&Arc<Limiter>>) -> Self {
        let limiter = limiter.cloned();
        let wait = Self { from, to, limiter };
        if let Some(limiter) = &wait.limiter {
            limiter.add_caller(to, wait.caller());
        }
        wait
    }

    fn caller(&self) -> Caller {
        self.from.map_or(Caller::Outside, |_| Caller::Loader)
    }

    /// Whether this is the record that a wait for `load` on this thread needs.
    pub(super) fn is_for(&self, load: LoadId) -> bool {
        self.to == load && (self.from.is_some() || LoadId::current().is_none())
    }

    /// Starts the queued loads that this wait has made part of a deadlock.
    pub(super) fn unblock(&self) {
        let Some(from) = self.from else { return };
        let (waiting, mut awaited) = {
            let graph = GRAPH.lock();
            (graph.waiting_for(from), graph.awaited_by(self.to))
        };
        awaited.sort_by_key(|awaited| Arc::as_ptr(&awaited.label));
        for loads in awaited.chunk_by(|one, other| Arc::ptr_eq(&one.label, &other.label)) {
            let limiter = &loads[0].label;
            limiter.lend(loads.iter().map(|awaited| awaited.load), &waiting);
            break_deadlock(limiter);
        }
    }
}

impl Drop for Wait {
    #[inline]
    fn drop(&mut self) {
        if let Some(from) = self.from {
            GRAPH.lock().remove(from, self.to);
        }
        if let Some(limiter) = &self.limiter {
            limiter.remove_caller(self.to, self.caller());
            if self.from.is_some() {
                break_deadlock(limiter);
            }
        }
    }
}

/// A load's permit or its place in the queue.
pub(super) struct Admission {
    pub(super) permit: Permit,
    /// Dropped second, as the check must follow the release.
    _check: DeadlockCheck,
}

struct DeadlockCheck(Arc<Limiter>);

impl Drop for DeadlockCheck {
    fn drop(&mut self) {
        break_deadlock(&self.0);
    }
}

/// Asks for a permit. The waits of the load's callers must be recorded first.
pub(super) fn request_permit(
    limiter: &Arc<Limiter>,
    load: LoadId,
    need: (Need, Option<tokio::task::Id>),
) -> Result<Admission, Refusal> {
    let permit = limiter.request(load, need, || GRAPH.lock().waiting_for(load))?;
    if permit.is_queued() {
        break_deadlock(limiter);
    }
    let _check = DeadlockCheck(permit.limiter().clone());
    Ok(Admission { permit, _check })
}

/// The queued loads among `load` and those that it waits for.
fn queued_under(load: LoadId) -> Vec<Awaited<Arc<Limiter>>> {
    let mut awaited = GRAPH.lock().awaited_by(load);
    awaited.retain(|awaited| awaited.label.is_queued(awaited.load));
    awaited
}

/// Admits some loads if no permit of this limiter can ever be released.
fn break_deadlock(start: &Arc<Limiter>) {
    if !start.blocks_a_loader() {
        return;
    }
    let (mut limiters, mut searched) = (vec![start.clone()], 0);
    let mut blocked = BTreeMap::new();
    while let Some(limiter) = limiters.get(searched).cloned() {
        let holders = || {
            let first = limiter.holder_after(None);
            std::iter::successors(first, |&last| limiter.holder_after(Some(last)))
        };
        // The search usually ends here, at the first holder.
        if holders().any(|holder| !GRAPH.lock().is_waiting(holder)) {
            return;
        }
        for holder in holders() {
            let queued = queued_under(holder);
            if queued.is_empty() {
                return;
            }
            for Awaited { load, label, order } in queued {
                if !limiters.iter().any(|known| Arc::ptr_eq(known, &label)) {
                    limiters.push(label.clone());
                }
                blocked.insert(order, (load, label));
            }
        }
        searched += 1;
    }
    if let Some((_, (_, limiter))) = blocked.first_key_value() {
        limiter.admit_over_limit(blocked.values().map(|(load, _)| *load));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_refused_only_while_it_would_close_a_ring() {
        let [a, b, c] = [(); 3].map(|()| LoadId::fresh());
        let wait = |from, to| Wait::between(Some(from), to, None);
        let first = wait(a, b).unwrap();
        let _second = wait(b, c).unwrap();
        assert!(wait(c, a).is_err());

        drop(first);
        assert!(wait(c, a).is_ok());
    }
}
