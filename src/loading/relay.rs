//! A bulk call's closure, kept by its caller until the shelf has said which keys need the origin.
//!
//! The closure may borrow, so the trip's task cannot have it. The task sends the keys, and the
//! caller sends back the future.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::attempt::Attempt;
use super::call::LoadFuture;
use super::manifest::Manifest;
use super::runtime::Runtime;
use super::trip::Driver;
use crate::engine::{CacheKey, CacheValue, Engine};
use crate::panics::{contain, discard};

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
    /// Others may be waiting for the flights. It is too soon to know which keys are needed, so the
    /// future is made for all of them, and is never polled if none is.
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

/// Starts the manifest's flights, and returns once `load` has been called or is not needed.
pub(super) async fn relay<K: CacheKey, V: CacheValue>(
    engine: &Arc<Engine<K, V>>,
    runtime: Runtime,
    manifest: Manifest<K>,
    load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
) {
    let Ok(all_keys) = contain(|| manifest.keys().cloned().collect()) else {
        return manifest.dispatch(engine, &runtime, load);
    };
    let (id, (purpose, kind)) = (manifest.id, manifest.grounds(engine));
    let ((ask, question), (reply, replied)) = (oneshot::channel(), oneshot::channel());
    let call = |keys| {
        discard(ask.send(keys));
        replied.map(Result::ok)
    };
    let trip = manifest.into_trip(engine, Driver::Relay);
    trip.spawn(engine, &runtime, |trip| trip.load_many(call));

    let mut relay = Relay {
        question,
        all_keys,
        answer: Some(move |keys| {
            let prepare = || Attempt::prepare(engine, id, purpose, kind, || load(keys));
            discard(reply.send(runtime.enter(prepare)));
        }),
    };
    let keys = (&mut relay.question).await;
    relay.answer(keys.ok());
}
