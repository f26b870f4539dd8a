//! A write to the origin and then to the cache, in a task of its own, which finishes even if its
//! caller or its cache goes.
//!
//! While a key has such a write, no load of it stores anything. When the write ends, its result is
//! stored only if nothing else wrote to the key meanwhile: otherwise the origin's state is unknown.

use std::future::poll_fn;
use std::sync::Arc;

use super::call::Call;
use super::context::LoadContext;
use super::settle::flush;
use super::waits::Wait;
use crate::coherence::{Change, IfDown, Validity};
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::{Contained, Panic, contain, quietly};
use crate::store::{EntryTxn, NewEntry, QueuedWrite};
use crate::telemetry::LoadSpan;
use crate::types::{CacheKey, CacheValue, KeyHash, LoadId, Tick};
use crate::values::Op;

pub(crate) async fn write_through<K: CacheKey, V: CacheValue, M, F>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
    write: impl FnOnce(K) -> F,
) -> Result<(), Error>
where
    F: Future<Output = Result<Op<V>, LoadError>> + Send + 'static,
{
    let (runtime, id) = (cx.runtime().map_err(Error::new)?, LoadId::fresh());
    let context = cx.hooks().caller_context().map_err(Error::panicked)?;
    // First, so that a write which would wait for its own caller is refused before it runs.
    let wait = Wait::for_new(id, None);
    let queued = contain(|| {
        let key = Contained::new(key.into_key());
        WriteGuard::queue(cx, hash, Contained::new(K::clone(&key)), id).map(|guard| (key, guard))
    });
    let (key, mut guard) = queued.map_err(Error::panicked)??;
    let (begins, mut ends) = (
        guard.write.begins.clone().watch(),
        guard.write.ends.clone().watch(),
    );
    let mut call = Call::make(id, LoadSpan::of_caller(), || {
        runtime.enter(|| Box::pin(write(key.into_inner())))
    });
    context.spawn(
        &runtime,
        Box::pin(async move {
            if !call.has_failed() {
                begins.await;
            }
            let clock = guard.cx.core().clock();
            let result = call
                .run_until(clock, clock.now() + guard.cx.options().timeout())
                .await;
            guard.result = Some(call.end(result).map_err(Error::from));
            drop(guard);
        }),
    );
    drop(runtime);
    wait.unblock();
    let written = poll_fn(|task| ends.poll_value(task).map(Clone::clone)).await;
    // The origin has the write, and an invalidation that is not through yet stays queued.
    let _ = flush(cx, IfDown::GiveUp).await;
    written
}

/// A write's place in its key's queue. Dropping it ends the write.
struct WriteGuard<K: CacheKey, V: CacheValue> {
    cx: Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: Contained<K>,
    began: Tick,
    write: QueuedWrite,
    /// Absent if it was cancelled.
    result: Option<Result<Op<V>, Error>>,
    _waits_for_earlier: Option<Wait>,
}

impl<K: CacheKey, V: CacheValue> WriteGuard<K, V> {
    fn queue(
        cx: &Arc<LoadContext<K, V>>,
        hash: KeyHash,
        key: Contained<K>,
        id: LoadId,
    ) -> Result<Self, Error> {
        let (core, mut _waits_for_earlier) = (cx.core(), None);
        let tags = core.rules().tags_of(&key);
        let write = core.store().edit(hash, |txn| {
            if cx.is_closed() {
                return Err(Error::new(ErrorKind::Closed));
            }
            core.restore_gate().note_write();
            let earlier = txn.writes().last(hash, |other| *other == *key);
            _waits_for_earlier = earlier
                .map(|earlier| Wait::between(Some(id), earlier, None))
                .transpose()?;
            Ok(txn.queue_write(hash, &key, tags, id))
        })?;
        Ok(Self {
            cx: cx.clone(),
            hash,
            key,
            began: core.now(),
            write,
            result: None,
            _waits_for_earlier,
        })
    }

    /// Changes the entry, if the write ran, and takes the write out of its queue, in one transaction.
    fn apply(&self, op: Op<V>, next: &mut Option<QueuedWrite>) -> Result<(), Panic> {
        let (core, hash, key, is_keep) = (
            self.cx.core(),
            self.hash,
            &*self.key,
            matches!(op, Op::Keep),
        );
        let value = Contained::new(if let Op::Put(value) = op {
            Some(value)
        } else {
            None
        });
        if !is_keep {
            core.before_write(Change::Key(key));
        }
        let mut end = |txn: &mut EntryTxn<K, V>, mut put: Contained<Option<(K, V, NewEntry)>>| {
            let is_alone = txn
                .writes()
                .is_overlapped(hash, self.write.id)
                .map(|is| !is && !self.cx.dropped().is_set());
            match (is_alone, put.take_if(|_| is_alone == Some(true))) {
                (_, Some((key, value, entry))) => txn.put(
                    hash,
                    key,
                    value,
                    NewEntry {
                        validity: Validity::since(self.began),
                        ..entry
                    },
                ),
                (Some(true), None) if is_keep => txn.fence_load(hash, |other| other == key),
                (Some(_), None) => txn.invalidate(hash, |other| other == key, core.now()),
                (None, None) => {}
            }
            *next = txn.dequeue_write(hash, self.write.id);
            txn.discard(put);
        };
        if value.is_none() {
            core.write(hash, |txn| end(txn, Contained::new(None)));
        }
        let own = value.is_some().then(|| Contained::new(key.clone()));
        (value.into_inner().zip(own)).map_or(Ok(()), |(value, own)| {
            core.write_value(
                (hash, key),
                value,
                |txn, value, entry| {
                    end(txn, Contained::new(Some((own.into_inner(), value, entry))))
                },
                |()| (),
            )
        })
    }
}

impl<K: CacheKey, V: CacheValue> Drop for WriteGuard<K, V> {
    fn drop(&mut self) {
        let (op, mut written) = match self
            .result
            .take()
            .unwrap_or_else(|| Err(Error::new(ErrorKind::Cancelled)))
        {
            Ok(op) => (op, Ok(())),
            Err(error) => (Op::Remove, Err(error)),
        };
        let mut next = None;
        if let Err(panic) = contain(|| self.apply(op, &mut next)).and_then(|applied| applied) {
            written = Err(Error::panicked(panic));
            quietly(|| _ = self.apply(Op::Remove, &mut next));
            // This runs none of users' code, so the queue moves on whatever panics.
            next = next.or_else(|| {
                self.cx
                    .core()
                    .store()
                    .edit(self.hash, |txn| txn.dequeue_write(self.hash, self.write.id))
            });
        }
        self.write.ends.set(written);
        next.inspect(|next| next.begins.set(()));
    }
}
