//! A directed graph of which load waits for which.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use crate::types::LoadId;

/// Pairs of loads, each with the number of times that it was added.
struct Edges(BTreeMap<(LoadId, LoadId), usize>);

impl Edges {
    fn add(&mut self, from: LoadId, to: LoadId) {
        *self.0.entry((from, to)).or_default() += 1;
    }

    fn remove(&mut self, from: LoadId, to: LoadId) {
        if let Entry::Occupied(mut count) = self.0.entry((from, to)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    fn neighbours(&self, load: LoadId) -> impl Iterator<Item = LoadId> {
        let edges = self.0.range((load, LoadId::MIN)..=(load, LoadId::MAX));
        edges.map(|(&(_, next), _)| next)
    }

    /// `start`, and every load that edges lead to from there.
    fn reach(&self, start: LoadId) -> BTreeSet<LoadId> {
        let (mut frontier, mut seen) = (vec![start], BTreeSet::from([start]));
        while let Some(load) = frontier.pop() {
            frontier.extend(self.neighbours(load).filter(|&next| seen.insert(next)));
        }
        seen
    }
}

/// A load that another waits for.
#[derive(Clone)]
pub(super) struct Awaited<L> {
    pub(super) load: LoadId,
    pub(super) label: L,
    /// Lower for a load whose wait began earlier.
    pub(super) order: u64,
}

/// Each load that is waited for may have a label, of type `L`.
pub(super) struct WaitGraph<L> {
    forward: Edges,
    backward: Edges,
    labelled: BTreeMap<LoadId, Awaited<L>>,
    edges_added: u64,
}

impl<L: Clone> WaitGraph<L> {
    pub(super) const fn new() -> Self {
        Self {
            forward: Edges(BTreeMap::new()),
            backward: Edges(BTreeMap::new()),
            labelled: BTreeMap::new(),
            edges_added: 0,
        }
    }

    pub(super) fn add(&mut self, from: LoadId, to: LoadId, label: Option<&L>) {
        self.forward.add(from, to);
        self.backward.add(to, from);
        self.edges_added += 1;
        if let Some(label) = label {
            self.labelled.entry(to).or_insert_with(|| Awaited {
                load: to,
                label: label.clone(),
                order: self.edges_added,
            });
        }
    }

    pub(super) fn remove(&mut self, from: LoadId, to: LoadId) {
        self.forward.remove(from, to);
        self.backward.remove(to, from);
        if self.backward.neighbours(to).next().is_none() {
            self.labelled.remove(&to);
        }
    }

    pub(super) fn is_waiting(&self, load: LoadId) -> bool {
        self.forward.neighbours(load).next().is_some()
    }

    /// A load, and all that wait for it, however indirectly.
    pub(super) fn waiting_for(&self, load: LoadId) -> BTreeSet<LoadId> {
        self.backward.reach(load)
    }

    /// The labelled ones among a load and all that it waits for, however indirectly.
    pub(super) fn awaited_by(&self, load: LoadId) -> Vec<Awaited<L>> {
        let reached = self.forward.reach(load).into_iter();
        (reached.filter_map(|load| self.labelled.get(&load).cloned())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_keeps_its_label_until_its_last_wait_ends() {
        let [a, b, c] = [(); 3].map(|()| LoadId::fresh());
        let mut graph = WaitGraph::new();
        graph.add(a, b, None);
        graph.add(b, c, Some(&'c'));
        graph.add(a, c, Some(&'c'));
        graph.remove(a, c);
        assert_eq!(graph.waiting_for(c), BTreeSet::from([a, b, c]));
        assert_eq!(graph.awaited_by(a).len(), 1);

        graph.remove(b, c);
        assert!(graph.awaited_by(c).is_empty());
    }
}
