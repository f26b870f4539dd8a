//! A key or value that counts its live copies, and can run a test's code when used.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

type Hook = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone, Default)]
pub struct Tracker(Arc<AtomicI64>);

impl Tracker {
    pub fn track(&self, id: u64) -> Tracked {
        self.0.fetch_add(1, SeqCst);
        Tracked {
            id,
            tracker: self.clone(),
            on_clone: None,
            on_compare: None,
            on_drop: None,
        }
    }

    pub fn live(&self) -> i64 {
        self.0.load(SeqCst)
    }
}

pub struct Tracked {
    pub id: u64,
    tracker: Tracker,
    on_clone: Option<Hook>,
    on_compare: Option<Hook>,
    on_drop: Option<Hook>,
}

impl Tracked {
    /// Clones inherit the hook.
    pub fn on_clone(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.on_clone = Some(Arc::new(hook));
        self
    }

    /// Runs in `Hash` and in `Eq`. Clones inherit the hook.
    pub fn on_compare(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.on_compare = Some(Arc::new(hook));
        self
    }

    /// Clones inherit the hook.
    pub fn on_drop(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.on_drop = Some(Arc::new(hook));
        self
    }
}

impl Clone for Tracked {
    fn clone(&self) -> Self {
        if let Some(hook) = &self.on_clone {
            hook();
        }
        let mut copy = self.tracker.track(self.id);
        copy.on_clone.clone_from(&self.on_clone);
        copy.on_compare.clone_from(&self.on_compare);
        copy.on_drop.clone_from(&self.on_drop);
        copy
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.tracker.0.fetch_sub(1, SeqCst);
        // A second panic while unwinding would abort, whatever the cache does.
        if let Some(hook) = self.on_drop.as_ref().filter(|_| !std::thread::panicking()) {
            hook();
        }
    }
}

impl PartialEq for Tracked {
    fn eq(&self, other: &Self) -> bool {
        self.on_compare.iter().for_each(|hook| hook());
        self.id == other.id
    }
}

impl Eq for Tracked {}

impl Hash for Tracked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.on_compare.iter().for_each(|hook| hook());
        self.id.hash(state);
    }
}
