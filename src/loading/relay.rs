//! A bulk call's closure, kept by its caller until the shelf has said which keys need the origin.
//!
//! The closure may borrow, so the trip's task cannot have it. The task sends the keys, and the
//! caller sends back the future.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::attempt::Attempt;
use super::call::LoadFuture;
use super::job::Flights;
use super::manifest::Manifest;
use super::runtime::Runtime;
use super::trip::Driver;
use crate::engine::{CacheKey, CacheValue, Engine};
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::values::Purpose;

/// A caller who takes longer to answer is no longer being polled, and loses its turn.
const PATIENCE: Duration = Duration::from_secs(1);

/// The duty to answer the task's question, even if the caller is dropped before it comes.
struct Relay<K, A: FnOnce(Vec<K>)> {
    question: oneshot::Receiver<Vec<K>>,
    all_keys: Vec<K>,
    answer: Option<A>,
}

impl<K, A: FnOnce(Vec<K>)> Relay<K, A> {
    fn answer(&mut self, keys: Option<Vec<K>>) {
        if let Some((answer, keys)) = self.answer.take().zip(keys) {
            answer(keys);
        }
    }
}

impl<K, A: FnOnce(Vec<K>)> Drop for Relay<K, A> {
    /// If it is too soon to know which keys are needed, the future is made for all of them, and is
    /// never polled if none is.
    fn drop(&mut self) {
        let keys = match self.question.try_recv() {
            Ok(keys) => Some(keys),
            Err(oneshot::error::TryRecvError::Empty) => Some(std::mem::take(&mut self.all_keys)),
            Err(oneshot::error::TryRecvError::Closed) => None,
        };
        self.answer(keys);
        self.all_keys.drain(..).for_each(discard);
    }
}

/// Starts the manifest's flights, and takes `load` if they need it.
pub(super) async fn relay<K: CacheKey, V: CacheValue>(
    engine: &Arc<Engine<K, V>>,
    runtime: Runtime,
    manifest: Manifest<K>,
    load: &mut Option<impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>>,
) {
    let (id, (purpose, kind)) = (manifest.id, manifest.grounds(engine));
    let Ok(all_keys) = contain(|| manifest.keys().cloned().collect()) else {
        return manifest.finish(engine, Err(LoadError::new(ErrorKind::Panicked)));
    };
    let ((ask, question), (reply, replied)) = (oneshot::channel(), oneshot::channel());
    let call = |keys| async {
        discard(ask.send(keys));
        tokio::time::timeout(PATIENCE, replied).await.ok()?.ok()
    };
    let driver = match purpose {
        Purpose::Demand => Driver::Relay,
        Purpose::Background => Driver::Task,
    };
    let trip = manifest.into_trip(engine, driver);
    trip.spawn(engine, &runtime, |trip| trip.load_many(call));

    let mut relay = Relay {
        question,
        all_keys,
        answer: Some(move |keys| {
            if let Some(load) = load.take_if(|_| !reply.is_closed()) {
                let prepare = || Attempt::prepare(engine, id, purpose, kind, || load(keys));
                discard(reply.send(runtime.enter(prepare)));
            }
        }),
    };
    // A caller whose keys only need refreshing has its values, and must not wait for the shelf.
    if purpose == Purpose::Demand {
        let keys = (&mut relay.question).await;
        relay.answer(keys.ok());
    }
}
