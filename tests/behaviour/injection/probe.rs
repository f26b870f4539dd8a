//! Users' code that counts its calls, and panics at a chosen one.
//!
//! The state is the thread's own, so a scenario must stay on one thread.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::Once;
use std::{panic, thread};

/// A scenario's keys are below this, unless it only needs many.
const KEYS: u64 = 8;

thread_local! {
    static ARMED: Cell<bool> = const { Cell::new(false) };
    static CALLS: Cell<u64> = const { Cell::new(0) };
    static TARGET: Cell<Option<u64>> = const { Cell::new(None) };
    static HIT: Cell<Option<&'static str>> = const { Cell::new(None) };
    static LIVE: Cell<(i64, i64)> = const { Cell::new((0, 0)) };
    static USED: Cell<u8> = const { Cell::new(0) };
    static OTHER_PANICS: Cell<u64> = const { Cell::new(0) };
}

/// The payload of an injected panic.
struct Injected;

/// What a run came to.
pub struct Report {
    pub calls: u64,
    /// The code that panicked.
    pub site: Option<&'static str>,
    /// The keys and values that were never dropped.
    pub live: (i64, i64),
    /// Panics that were not injected, even if something caught them.
    pub other_panics: u64,
}

/// Runs `work`, with a panic at call number `target` of those that it makes while armed.
pub fn observe<T>(target: Option<u64>, work: impl FnOnce() -> T) -> (T, Report) {
    install_hook();
    TARGET.set(target);
    LIVE.set((0, 0));
    USED.set(0);
    let output = work();
    ARMED.set(false);
    let report = Report {
        calls: CALLS.take(),
        site: HIT.take(),
        live: LIVE.get(),
        other_panics: OTHER_PANICS.take(),
    };
    (output, report)
}

/// The one call to run alone, with its panic reported as any other.
pub fn chosen_call() -> Option<u64> {
    let text = std::env::var("INJECT_AT").ok()?;
    Some(text.parse().expect("INJECT_AT must be a whole number"))
}

fn install_hook() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let injected = panic.payload().is::<Injected>();
            OTHER_PANICS.set(OTHER_PANICS.get() + u64::from(!injected));
            if !injected || chosen_call().is_some() {
                report(panic);
            }
        }));
    });
}

pub fn set_armed(armed: bool) {
    ARMED.set(armed);
}

/// Runs the test's own work, whose calls do not count.
pub fn unarmed<T>(work: impl FnOnce() -> T) -> T {
    let armed = ARMED.replace(false);
    let output = work();
    ARMED.set(armed);
    output
}

/// Marks one call of users' code.
pub fn call(site: &'static str) {
    // A second panic while unwinding would abort, whatever the cache does.
    if !ARMED.get() || thread::panicking() {
        return;
    }
    if TARGET.get() == Some(CALLS.replace(CALLS.get() + 1)) {
        HIT.set(Some(site));
        panic::panic_any(Injected);
    }
}

fn count(keys: i64, values: i64) {
    let live = LIVE.get();
    LIVE.set((live.0 + keys, live.1 + values));
}

/// The keys below [`KEYS`] that this run has used so far.
pub fn used_keys() -> impl Iterator<Item = u64> {
    let used = USED.get();
    (0..KEYS).filter(move |id| used >> id & 1 == 1)
}

pub struct Key(u64);

impl Key {
    pub fn new(id: u64) -> Self {
        count(1, 0);
        if id < KEYS {
            USED.set(USED.get() | 1 << id);
        }
        Self(id)
    }

    pub fn id(&self) -> u64 {
        self.0
    }

    /// Drops the key now. Rust leaks a function's result if a local's `Drop` panics after it is made.
    pub fn into_id(self) -> u64 {
        self.0
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        call("Key::hash");
        // Keys collide in pairs, so that unequal ones are compared too.
        (self.0 / 2).hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        call("Key::eq");
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Clone for Key {
    fn clone(&self) -> Self {
        call("Key::clone");
        Self::new(self.0)
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        count(-1, 0);
        call("Key::drop");
    }
}

pub struct Value(u64);

impl Value {
    pub fn new(number: u64) -> Self {
        count(0, 1);
        Self(number)
    }

    pub fn number(&self) -> u64 {
        self.0
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        call("Value::clone");
        Self::new(self.0)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        count(0, -1);
        call("Value::drop");
    }
}

/// Held by a future, so that dropping the future is a call too.
pub struct DropsWithFuture;

impl Drop for DropsWithFuture {
    fn drop(&mut self) {
        call("a future's drop");
    }
}
