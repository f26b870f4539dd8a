//! Fixtures that every topic shares.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use cortado::{AsyncCache, Cache, Error, ErrorKind, RemovalCause};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio_test::task::Spawn;

use crate::origin::Origin;

pub const KEY: u64 = 7;
pub const OTHER: u64 = 8;
/// A capacity that a test with a few keys never reaches.
pub const ROOMY: u64 = 1_000;
pub const YEAR: Duration = secs(365 * 24 * 60 * 60);
/// G11's "within about a second": one tick of the timers, and one wait of the maintenance task.
pub const PROMPTLY: Duration = millis(2_500);
/// Real time after which another thread counts as stuck. Only a failing test waits this long.
pub const HUNG: Duration = secs(20);

pub const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

pub const fn millis(n: u64) -> Duration {
    Duration::from_millis(n)
}

/// Builds a roomy cache of `u64`s with the given builder calls.
macro_rules! roomy {
    ($handle:ident $(, $option:ident($($argument:expr),*))*) => {
        cortado::$handle::<u64, u64>::builder()
            .max_capacity($crate::support::ROOMY)
            $(.$option($($argument),*))*
            .build()
            .unwrap()
    };
}
pub(crate) use roomy;

/// Builds an unbounded cache over a loader, with the given builder calls.
macro_rules! loading {
    ($loader:expr $(, $option:ident($($argument:expr),*))*) => {
        cortado::AsyncLoadingCache::<u64, u64>::builder($loader)
            .unbounded()
            $(.$option($($argument),*))*
            .build()
            .unwrap()
    };
}
pub(crate) use loading;

pub fn fixture() -> (AsyncCache<u64, u64>, Origin) {
    (roomy!(AsyncCache), Origin::default())
}

pub fn paused_runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

/// Lets spawned tasks, and those that they wake, run without moving the clock.
pub async fn run_tasks() {
    for _ in 0..16 {
        tokio::task::yield_now().await;
    }
}

/// Moves a paused clock, firing each timer on the way.
pub async fn pass(time: Duration) {
    tokio::time::sleep(time).await;
    run_tasks().await;
}

/// Spawns a call, and lets it run until it waits.
pub async fn start<F>(call: F) -> Started<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    let task = tokio::spawn(call);
    run_tasks().await;
    Started(task)
}

pub struct Started<T>(tokio::task::JoinHandle<T>);

impl<T> Started<T> {
    pub async fn end(self) -> T {
        self.0.await.unwrap()
    }

    pub async fn abort(self) {
        self.0.abort();
        run_tasks().await;
    }
}

/// Polls a call once and expects it to wait.
#[track_caller]
pub fn waiting<F: Future>(call: F) -> Spawn<F> {
    let mut call = tokio_test::task::spawn(call);
    assert!(call.poll().is_pending(), "the call did not wait");
    call
}

/// Polls a call once and expects its answer.
#[track_caller]
pub fn at_once<F: Future>(call: F) -> F::Output {
    tokio_test::assert_ready!(tokio_test::task::spawn(call).poll())
}

#[track_caller]
pub fn kind<V>(outcome: Result<V, Error>) -> ErrorKind {
    outcome.err().expect("the call succeeded").kind()
}

/// The cached value, without counting as an access.
pub fn held(cache: &Cache<u64, u64>, key: u64) -> Option<u64> {
    cache.peek(key).map(|entry| entry.value)
}

pub type Notice = (u64, u64, RemovalCause);

/// Collects what a removal listener is told.
#[derive(Clone, Default)]
pub struct Notices(Arc<Mutex<Vec<Notice>>>);

impl Notices {
    pub fn listener(&self) -> impl Fn(u64, u64, RemovalCause) + Send + Sync + use<> {
        let notices = self.clone();
        move |key, value, cause| notices.0.lock().push((key, value, cause))
    }

    /// Those since the last call, ordered by value.
    pub fn take(&self) -> Vec<Notice> {
        let mut notices = std::mem::take(&mut *self.0.lock());
        notices.sort_by_key(|notice| notice.1);
        notices
    }
}

/// Runs `work(0)` and `work(1)` on two threads that start together.
pub fn on_two_threads(work: impl Fn(u64) + Sync) {
    let start = std::sync::Barrier::new(2);
    std::thread::scope(|scope| {
        for thread in 0..2 {
            let (start, work) = (&start, &work);
            scope.spawn(move || {
                start.wait();
                work(thread);
            });
        }
    });
}

/// Blocks the first thread that passes it, so that a test can act while a listener is running.
#[derive(Clone, Default)]
pub struct Gate(Arc<Mutex<Option<GateEnds>>>);

/// Says that a thread has arrived, and tells it to go on.
type GateEnds = (mpsc::Sender<()>, mpsc::Receiver<()>);

impl Gate {
    pub fn pass(&self) {
        let ends = self.0.lock().take();
        if let Some((arrived, opened)) = ends {
            arrived.send(()).unwrap();
            _ = opened.recv();
        }
    }

    /// Runs `work` on another thread, and `meanwhile` on this one while that is blocked at the gate.
    pub fn hold<T>(&self, work: impl FnOnce() + Send, meanwhile: impl FnOnce() -> T) -> T {
        let ((arrived, has_arrived), (open, opened)) = (mpsc::channel(), mpsc::channel());
        *self.0.lock() = Some((arrived, opened));
        std::thread::scope(|scope| {
            let _opens_when_dropped = open;
            scope.spawn(work);
            let arrival = has_arrived.recv_timeout(HUNG);
            arrival.expect("no thread came to the gate");
            meanwhile()
        })
    }
}

pub fn alive_tasks() -> usize {
    let runtime = tokio::runtime::Handle::current();
    runtime.metrics().num_alive_tasks()
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items
}

pub fn panics<T>(call: impl FnOnce() -> T) -> bool {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).is_err()
}

/// What one named cache has logged. The logger is the whole process's.
pub struct Warnings(String);

struct Lines(Mutex<Vec<String>>);

static LINES: Lines = Lines(Mutex::new(Vec::new()));

impl log::Log for Lines {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0.lock().push(record.args().to_string());
    }

    fn flush(&self) {}
}

impl Warnings {
    pub fn of(cache: &str) -> Self {
        _ = log::set_logger(&LINES);
        log::set_max_level(log::LevelFilter::Warn);
        Self(format!("cache {cache:?}"))
    }

    /// How many have this text.
    pub fn with(&self, text: &str) -> usize {
        let lines = LINES.0.lock();
        lines
            .iter()
            .filter(|line| line.contains(&self.0) && line.contains(text))
            .count()
    }
}
