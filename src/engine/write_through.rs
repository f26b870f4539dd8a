//! The two ends of a write that changes the origin and then the cache.
//!
//! While a key has such a write, no load of it stores anything. When the write ends, its result is
//! stored only if nothing else wrote to the key meanwhile: otherwise the origin's state is unknown.

use std::sync::Arc;

use super::fleet::Change;
use super::lines::{Line, Turn, Written};
use super::load_id::LoadId;
use super::trust::Warrant;
use super::waits::Wait;
use super::write::Aftermath;
use super::{CacheKey, CacheValue, Engine};
use crate::error::Error;
use crate::latch::Watch;
use crate::panics::discard;
use crate::policy::KeyHash;
use crate::time::Tick;
use crate::values::{Op, RemovalCause};

/// The duty to end one write.
#[must_use]
pub(crate) struct WriteTicket<K> {
    pub(crate) key: K,
    hash: KeyHash,
    began: Tick,
    line: Arc<Line>,
    pub(crate) turn: Turn,
    _waits_for_earlier: Option<Wait>,
}

impl<K> WriteTicket<K> {
    /// Ends a write whose cache has gone.
    pub(crate) fn end_alone(self, result: Written) {
        let next = self.line.leave(self.turn.id);
        discard(self.key);
        self.turn.ends.set(result);
        next.inspect(|next| next.set(()));
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Puts a write in its key's line, unless that would close a cycle.
    pub(crate) fn begin_write(
        &self,
        hash: KeyHash,
        key: K,
        id: LoadId,
    ) -> Result<WriteTicket<K>, Error> {
        let tags = self.tags_of(&key);
        let mut stripe = self.store.stripe(hash).write();
        self.admit_load().map_err(Error::new)?;
        self.note_write();
        let line = match stripe.flights.writes.of(hash, |writing| *writing == key) {
            Some(open) => open.line.clone(),
            None => stripe.flights.writes.open(hash, key.clone(), tags),
        };
        let _waits_for_earlier = line
            .last()
            .map(|earlier| Wait::between(Some(id), earlier, None))
            .transpose()?;
        Ok(WriteTicket {
            key,
            hash,
            began: self.outset(),
            turn: line.join(id),
            line,
            _waits_for_earlier,
        })
    }

    pub(crate) fn end_write(&self, ticket: WriteTicket<K>, result: Result<Op<V>, Error>) {
        let WriteTicket {
            key,
            hash,
            began,
            line,
            turn,
            ..
        } = ticket;
        let now = self.lifetimes.now();
        let (op, mut written) = match result {
            Ok(op) => (op, Ok(())),
            Err(error) => (Op::Remove, Err(error)),
        };
        if !matches!(op, Op::Keep) {
            self.announce(Change::Key(&key));
        }
        let locked = match &op {
            Op::Put(value) => self
                .lock_for(hash, &key, value)
                .map_err(|panic| written = Err(Error::panicked(panic)))
                .ok(),
            Op::Keep | Op::Remove => None,
        };
        let (stripe, placement) = locked.unzip();
        let mut stripe = stripe.unwrap_or_else(|| self.store.stripe(hash).write());

        let is = |other: &K| *other == key;
        let ran = line.is_running(turn.id);
        let mut overlapped = false;
        if ran {
            stripe.flights.fence_load(hash, is);
            // The next write's turn begins here.
            overlapped = stripe
                .flights
                .writes
                .of(hash, is)
                .is_some_and(|open| std::mem::take(&mut open.overlapped));
        }
        let next = line.leave(turn.id);
        let closed = next
            .is_none()
            .then(|| stripe.flights.writes.close(hash, &line));
        let (aftermath, unused) = match (op, placement) {
            (op, _) if !ran => (Aftermath::NONE, Some((key, op))),
            (Op::Put(value), Some(mut placement)) if !overlapped => {
                placement.warrant = Warrant::Since(began);
                (self.put(&mut stripe, hash, key, value, placement), None)
            }
            (Op::Keep, _) if !overlapped => (Aftermath::NONE, Some((key, Op::Keep))),
            (op, _) => (
                self.remove(&mut stripe, hash, is, RemovalCause::Explicit, now),
                Some((key, op)),
            ),
        };
        drop(stripe);

        discard(closed);
        if let Some((key, op)) = unused {
            discard(key);
            discard(op);
        }
        let duty = self.notify(aftermath);
        turn.ends.set(written);
        next.inspect(|next| next.set(()));
        self.discharge(duty);
    }

    /// A watch on every write now running or waiting.
    pub(crate) fn watch_writes(&self) -> Vec<Watch<Written>> {
        let mut watches = Vec::new();
        self.store
            .stripes()
            .for_each(|stripe| stripe.read().flights.writes.watch(&mut watches));
        watches
    }
}
