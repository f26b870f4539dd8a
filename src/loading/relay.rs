//! A caller's closure, kept by the caller until the shelf has said that the origin is needed.
//!
//! The closure may borrow, so the trip's task cannot have it; and it may begin a request as soon as
//! it is called. So the task gives a cue, and the caller answers with the future. A caller who is
//! dropped first answers at once, and the future is never polled if it proves needless.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::oneshot;

use super::attempt::{Attempt, Kind};
use super::call::LoadFuture;
use super::job::Flights;
use super::manifest::Manifest;
use super::runtime::Runtime;
use super::trip::{Driver, Prepared};
use super::waiting::Occasion;
use crate::engine::LoadId;
use crate::engine::{CacheKey, CacheValue, Engine};
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::sync::{AtomicBool, Ordering};
use crate::values::Purpose;

/// A caller who takes longer to answer is no longer being polled, and loses its turn.
const PATIENCE: Duration = Duration::from_secs(1);

/// Goes to whichever comes first: the caller, to use its closure, or the task, to give up on it.
#[derive(Clone, Default)]
struct Turn(Arc<AtomicBool>);

impl Turn {
    fn take(&self) -> bool {
        !self.0.swap(true, Ordering::SeqCst)
    }
}

/// The caller's end: it is asked a `Q`, and answers with a future of `T`.
pub(super) struct Cue<K, V, Q, T> {
    question: oneshot::Receiver<Q>,
    reply: oneshot::Sender<Prepared<LoadFuture<T>>>,
    turn: Turn,
    engine: Arc<Engine<K, V>>,
    runtime: Runtime,
    load: (LoadId, Purpose, Kind),
}

/// The task's end.
pub(super) struct Prompter<Q, T> {
    ask: oneshot::Sender<Q>,
    turn: Turn,
    replied: oneshot::Receiver<Prepared<LoadFuture<T>>>,
}

impl<Q, T> Prompter<Q, T> {
    pub(super) async fn ask(mut self, question: Q) -> Option<Prepared<LoadFuture<T>>> {
        discard(self.ask.send(question));
        match tokio::time::timeout(PATIENCE, &mut self.replied).await {
            Ok(reply) => reply.ok(),
            Err(_) if self.turn.take() => None,
            Err(_) => self.replied.await.ok(),
        }
    }
}

impl<K, V, Q, T> Cue<K, V, Q, T> {
    pub(super) fn new(
        engine: &Arc<Engine<K, V>>,
        runtime: &Runtime,
        load: (LoadId, Purpose, Kind),
    ) -> (Self, Prompter<Q, T>) {
        let ((ask, question), (reply, replied)) = (oneshot::channel(), oneshot::channel());
        let turn = Turn::default();
        let cue = Self {
            turn: turn.clone(),
            question,
            reply,
            engine: engine.clone(),
            runtime: runtime.clone(),
            load,
        };
        (cue, Prompter { ask, turn, replied })
    }

    /// The question, or `None` if there will be none. It must not be polled after that.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Q>> {
        Pin::new(&mut self.question).poll(cx).map(Result::ok)
    }

    /// Whether the task could still use an answer. If so, it now waits for one.
    pub(super) fn take_turn(&self) -> bool {
        !self.reply.is_closed() && self.turn.take()
    }

    pub(super) fn answer(self, make: impl FnOnce() -> LoadFuture<T>) {
        let (id, purpose, kind) = self.load;
        let prepare = || Attempt::prepare(&self.engine, id, purpose, kind, make);
        discard(self.reply.send(self.runtime.enter(prepare)));
    }
}

type BulkCue<K, V> = Cue<K, V, Vec<K>, Vec<(K, V)>>;

/// A bulk caller's duty to answer, which it does as it ends.
struct Duty<'a, K, V, F: FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>> {
    cue: Option<BulkCue<K, V>>,
    /// All of the manifest's, until the task names those that it needs.
    keys: Vec<K>,
    load: &'a mut Option<F>,
}

impl<K, V, F: FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>> Drop for Duty<'_, K, V, F> {
    fn drop(&mut self) {
        if let Some(cue) = self
            .cue
            .take_if(|cue| !self.keys.is_empty() && cue.take_turn())
            && let Some(load) = self.load.take()
        {
            cue.answer(|| load(std::mem::take(&mut self.keys)));
        }
        self.keys.drain(..).for_each(discard);
    }
}

/// Starts the manifest's flights, and takes `load` if they need it.
pub(super) async fn relay_all<K: CacheKey, V: CacheValue>(
    engine: &Arc<Engine<K, V>>,
    runtime: Runtime,
    manifest: Manifest<K>,
    load: &mut Option<impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>>,
    occasion: Occasion,
) {
    let (purpose, kind) = manifest.grounds(engine);
    let Ok(keys) = contain(|| manifest.keys().cloned().collect()) else {
        return manifest.finish(engine, Err(LoadError::new(ErrorKind::Panicked)));
    };
    let (cue, prompter) = Cue::new(engine, &runtime, (manifest.id, purpose, kind));
    // A caller whose keys only need refreshing has its values, and must not wait for the shelf.
    // One who asks again may have missed a cue, and could miss every one.
    let driver = match (purpose, occasion) {
        (Purpose::Demand, Occasion::Miss) => Driver::Relay,
        _ => Driver::Task,
    };
    let trip = manifest.into_trip(engine, driver);
    drop(trip.spawn(engine, &runtime, |trip| {
        trip.load_many(|keys| prompter.ask(keys))
    }));

    let mut duty = Duty {
        cue: Some(cue),
        keys,
        load,
    };
    if let Some(cue) = duty.cue.as_mut().filter(|_| driver == Driver::Relay) {
        let needed = std::future::poll_fn(|cx| cue.poll(cx)).await;
        let all = std::mem::replace(&mut duty.keys, needed.unwrap_or_default());
        all.into_iter().for_each(discard);
    }
}
