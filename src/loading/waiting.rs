//! What a read-through call holds while it waits for a load.

use std::task::{Context, Poll};

use super::Loads;
use super::patient::Patient;
use super::relay::Cue;
use super::source::Source;
use crate::engine::{CacheKey, CacheValue, Engine, Hold, Loaded, Outcome, Waiter};
use crate::panics::{Panic, contain};
use crate::policy::KeyHash;
use crate::values::Status;

pub(crate) struct Waiting<K, V, L> {
    waiter: Patient<V>,
    pub(super) occasion: Occasion,
    /// What the outcome will count as: `Loaded` or `Joined`.
    pub(super) status: Status,
    /// A caller keeps its means until they are used, in case it is handed the turn.
    pub(super) spare: Option<Request<K, L>>,
    cue: Option<KeyCue<K, V, L>>,
}

/// A leader's cue to use its means, and how to, which `Drop` could not otherwise know.
type KeyCue<K, V, L> = (LoadCue<K, V>, fn(LoadCue<K, V>, Request<K, L>));
type LoadCue<K, V> = Cue<K, V, (), Loaded<V>>;

impl<K, V, L> Waiting<K, V, L> {
    pub(super) fn new(waiter: Waiter<V>, occasion: Occasion, status: Status) -> Box<Self> {
        Box::new(Self {
            waiter: Patient::new(waiter),
            occasion,
            status,
            spare: None,
            cue: None,
        })
    }

    fn answer_cue(&mut self) {
        if let Some((cue, respond)) = self.cue.take().filter(|(cue, _)| cue.take_turn())
            && let Some(request) = self.spare.take()
        {
            respond(cue, request);
        }
    }
}

impl<K: CacheKey, V: CacheValue, L: Source<K, V>> Waiting<K, V, L> {
    pub(super) fn respond_to(&mut self, cue: LoadCue<K, V>) {
        self.cue = Some((cue, |cue, Request { key, source, .. }| {
            cue.answer(|| source.start(key, None));
        }));
    }

    pub(super) fn poll(
        &mut self,
        loads: Loads<'_, K, V>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<V>> {
        match self.cue.as_mut().map(|(cue, _)| cue.poll(cx)) {
            Some(Poll::Ready(Some(()))) => self.answer_cue(),
            Some(Poll::Ready(None)) => self.cue = None,
            Some(Poll::Pending) | None => {}
        }
        self.waiter.poll(loads, cx)
    }
}

impl<K, V, L> Drop for Waiting<K, V, L> {
    fn drop(&mut self) {
        self.answer_cue();
    }
}

pub(super) struct Request<K, L> {
    pub(super) hash: KeyHash,
    pub(super) key: K,
    pub(super) source: L,
}

/// Why a caller asks for a load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Miss,
    /// The load that it had joined was handed over. Its lookup is already counted.
    Retry,
    Reload,
    /// The same as `Retry`, for a reload.
    ReloadAgain,
}

impl Occasion {
    pub(super) fn is_reload(self) -> bool {
        matches!(self, Self::Reload | Self::ReloadAgain)
    }

    pub(super) fn hold(self) -> Hold {
        match self {
            Self::Miss | Self::Reload => Hold::Allowed,
            Self::Retry | Self::ReloadAgain => Hold::Never,
        }
    }

    /// Runs the steps of boarding. A panic there counts as a miss, unless the lookup is counted.
    #[inline]
    pub(super) fn board<K: CacheKey, V: CacheValue, T>(
        self,
        engine: &Engine<K, V>,
        board: impl FnOnce() -> T,
    ) -> Result<T, Panic> {
        match self {
            Self::Miss => engine.after_miss(board),
            _ => contain(board),
        }
    }
}
