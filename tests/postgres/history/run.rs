//! Three instances and their writers, from the set-up to the check.

use std::env;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cortado::feed::{FeedState, FeedStats};
use cortado::postgres::INSTALL_SQL;
use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::check::{History, Key};
use super::readers::Instance;
use super::writers;
use crate::support::{Bouncer, Postgres, Proxy, Session, eventually, eventually_async, url};

pub const GRACE: Duration = Duration::from_secs(1);
pub const KEYS: Key = 1_200;
/// How long traffic runs between faults. Entries from before a gap are still served for half of it.
const CALM: Duration = GRACE;

/// How the instances reach the data.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    Direct,
    /// Through PgBouncer, as do the writers.
    Pooled,
    /// On the replica at this port.
    Replica(u16),
}

/// What all tasks share.
#[derive(Default)]
pub struct Shared {
    pub history: Mutex<History>,
    pub operations: AtomicUsize,
    pub killed_writers: AtomicUsize,
    is_over: AtomicBool,
}

impl Shared {
    pub fn goes_on(&self) -> bool {
        !self.is_over.load(SeqCst)
    }
}

/// Some keys are written often, and most are seldom.
pub fn any_key(rng: &mut Rng) -> Key {
    (rng.f64().powi(3) * KEYS as f64) as Key
}

pub struct Run {
    /// Where the primary is.
    pub address: Proxy,
    /// Each instance's way to the log. Its loaders have another.
    pub links: [Proxy; 3],
    instances: Vec<Arc<Instance>>,
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
    _bouncer: Option<Bouncer>,
}

pub struct Summary {
    pub gaps: u64,
    pub lost_commits: usize,
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap())
}

impl Run {
    pub async fn start(server: &Postgres, route: Route) -> Self {
        let mut sql = server.session().await;
        sql.run(INSTALL_SQL).await;
        sql.run(&format!(
            "CREATE TABLE items (id bigint PRIMARY KEY, version bigint NOT NULL);
             INSERT INTO items SELECT generate_series(0, {KEYS} - 1), 0;
             CREATE TABLE kept (id bigint, version bigint);
             SELECT cortado_watch('items', 'items', 'id')"
        ))
        .await;
        let address = Proxy::start(server.port());
        let bouncer = match route {
            Route::Pooled => Some(Bouncer::start(address.port()).await),
            _ => None,
        };
        let writes_to = bouncer.as_ref().map_or(address.port(), Bouncer::port);
        let reads_from = if let Route::Replica(port) = route {
            port
        } else {
            writes_to
        };

        let (shared, mut tasks) = (Arc::<Shared>::default(), JoinSet::new());
        let mut rng = Rng::with_seed(setting("HISTORY_SEED", 1));
        let links = [(); 3].map(|()| Proxy::start(reads_from));
        let start = |(number, link): (usize, &Proxy)| {
            Instance::start(
                number,
                (link.port(), reads_from),
                &shared,
                &mut rng,
                &mut tasks,
            )
        };
        let instances = links.iter().enumerate().map(start).collect();
        writers::start(writes_to, &shared, &mut rng, &mut tasks);
        let run = Self {
            address,
            links,
            instances,
            shared,
            tasks,
            _bouncer: bouncer,
        };
        run.recover().await;
        run
    }

    fn feeds(&self) -> [FeedStats; 3] {
        [0, 1, 2].map(|number| self.instances[number].cache.stats().feed.unwrap())
    }

    pub fn gaps(&self) -> [u64; 3] {
        self.feeds().map(|feed| feed.gaps)
    }

    /// Waits until every instance hears its feed, and then lets the traffic run.
    pub async fn recover(&self) {
        let all_are_up = || self.feeds().iter().all(|feed| feed.state == FeedState::Up);
        eventually("every feed is up", all_are_up).await;
        sleep(CALM).await;
    }

    pub async fn recover_with_gap(&self, before: [u64; 3]) {
        let all_have_one = || {
            self.gaps()
                .iter()
                .zip(before)
                .all(|(&now, before)| now > before)
        };
        eventually("every instance has seen the gap", all_have_one).await;
        self.recover().await;
    }

    /// Trims the log past every commit so far.
    pub async fn trim_all(&self) {
        let mut sql = self.session().await;
        let latest = sql.text("SELECT pg_current_xact_id()").await;
        let trim = format!(
            "SELECT cortado_trim('0s'); SELECT last_trimmed >= '{latest}' FROM cortado_state"
        );
        eventually_async("the log is trimmed", async || {
            sql.run(&trim).await[1] == "t"
        })
        .await;
    }

    /// Runs a fault that may undo commits.
    pub async fn lose_commits(&self, fault: impl Future<Output = ()>) {
        let began = Instant::now();
        fault.await;
        self.shared
            .history
            .lock()
            .unwrap()
            .losses
            .push(began..Instant::now());
    }

    async fn session(&self) -> Session {
        Session::open(&url("admin", self.address.port()))
            .await
            .unwrap()
    }

    pub async fn finish(mut self) -> Summary {
        let least = setting("HISTORY_OPERATIONS", 100_000) as usize;
        while self.shared.operations.load(SeqCst) < least
            || self.shared.killed_writers.load(SeqCst) < 10
        {
            let before = self.shared.operations.load(SeqCst);
            eventually("the traffic goes on", || {
                self.shared.operations.load(SeqCst) > before
            })
            .await;
            if let Some(ended) = self.tasks.try_join_next() {
                panic!("a task has ended: {ended:?}");
            }
        }
        self.shared.is_over.store(true, SeqCst);
        while let Some(ended) = self.tasks.join_next().await {
            ended.unwrap();
        }
        let kept = self
            .session()
            .await
            .run("SELECT id || ' ' || version FROM kept")
            .await;
        let mut history = self.shared.history.lock().unwrap();
        history.kept = kept.iter().map(|row| writers::parse(row)).collect();

        let violations = history.violations(GRACE);
        assert!(
            violations.is_empty(),
            "{} stale reads, such as {}",
            violations.len(),
            violations[0]
        );
        let commits = || {
            history
                .writes
                .iter()
                .filter(|write| write.acknowledged.is_some())
        };
        let summary = Summary {
            gaps: self.gaps().iter().sum(),
            lost_commits: commits().filter(|write| !history.is_kept(write)).count(),
        };
        let hits: u64 = self
            .instances
            .iter()
            .map(|instance| instance.cache.stats().hits)
            .sum();
        let (reads, commits) = (history.reads.len(), commits().count());
        println!(
            "{} operations: {reads} reads, {hits} hits, {commits} rows committed, {} of them lost, {} killed writers, {} gaps",
            self.shared.operations.load(SeqCst),
            summary.lost_commits,
            self.shared.killed_writers.load(SeqCst),
            summary.gaps
        );
        // Caches that keep nothing, or a run with no writes, would pass too.
        assert!(hits as usize > reads / 4 && commits > 500);
        summary
    }
}
