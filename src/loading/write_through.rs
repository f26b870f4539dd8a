//! A write to the origin in a task of its own, which finishes even if its caller or cache goes.

use std::future::poll_fn;
use std::sync::{Arc, Weak};

use super::Loads;
use super::call::{Call, LoadFuture};
use crate::engine::{
    CacheKey, CacheValue, Change, Engine, IfDown, LoadId, Peers, Wait, WriteTicket,
};
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::{contain, discard};
use crate::policy::KeyHash;
use crate::values::Op;

struct Write<K: CacheKey, V: CacheValue> {
    engine: Weak<Engine<K, V>>,
    /// The other instances must hear of the write even if this one has gone.
    peers: Option<Arc<dyn Peers<K, V>>>,
    ticket: Option<WriteTicket<K>>,
    call: Call<LoadFuture<Op<V>>>,
}

impl<K: CacheKey, V: CacheValue> Write<K, V> {
    fn finish(&mut self, result: Result<Op<V>, LoadError>) {
        let result = self.call.end(result).map_err(Error::from);
        match (self.ticket.take(), self.engine.upgrade()) {
            (Some(ticket), Some(engine)) => engine.end_write(ticket, result),
            (Some(ticket), None) => {
                if let Some(peers) = &self.peers {
                    peers.announce(Change::Key(&ticket.key));
                }
                ticket.end_alone(result.map(discard));
            }
            (None, _) => {}
        }
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Write<K, V> {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.finish(Err(LoadError::new(ErrorKind::Cancelled)));
        }
    }
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    pub(crate) async fn write_through<M>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        write: impl FnOnce(K) -> LoadFuture<Op<V>>,
    ) -> Result<(), Error> {
        let runtime = self.services.task.runtime().map_err(Error::new)?;
        let id = LoadId::fresh();
        // First, so that a write which would wait for its own caller is refused before it runs.
        let wait = Wait::for_new(id, None);
        let begun = contain(|| {
            let key = key.into_key();
            self.engine
                .begin_write(hash, key.clone(), id)
                .map(|ticket| (key, ticket))
        });
        let (key, ticket) = begun.map_err(Error::panicked)??;

        let (begins, mut ends) = (
            ticket.turn.begins.clone().watch(),
            ticket.turn.ends.clone().watch(),
        );
        match runtime.enter(|| Call::untraced(id, || write(key))) {
            Ok(call) => {
                let (clock, timeout) = (self.engine.clock().clone(), self.engine.load_timeout());
                let mut write = Write {
                    engine: Arc::downgrade(self.engine),
                    peers: self.engine.fleet().map(|fleet| fleet.peers.clone()),
                    ticket: Some(ticket),
                    call,
                };
                runtime.spawn(async move {
                    begins.await;
                    let result = write.call.run_until(&clock, clock.now() + timeout).await;
                    write.finish(result);
                });
            }
            Err(error) => self.engine.end_write(ticket, Err(error.into())),
        }
        drop(runtime);
        wait.unblock();
        let written = poll_fn(|cx| ends.poll_value(cx).map(Clone::clone)).await;
        // The origin has the write, and an invalidation that is not through yet stays queued.
        let _ = self.flush(IfDown::GiveUp).await;
        written
    }
}
