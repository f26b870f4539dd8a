//! Three instances on one clock, and the ways to learn what Redis and each of them know.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cortado::Status;
use cortado::redis::{Login, Tier, TierBuilder, TierState};
use fastrand::Rng;
use parking_lot::Mutex;

use crate::history::{Fact, History, INSTANCES};
use crate::origin::Origin;
use crate::record::{Event, Key, Millis, Source};
use crate::support::{PATIENCE, Proxy, Server};
use crate::tiers::{Instance, until_all};

/// Keys fall into this many tags.
pub const GROUPS: Key = 16;
/// Longer than any test, so that neither expiry nor a timeout hides an old value.
pub const FOREVER: Millis = 24 * 60 * 60 * 1_000;
const NAME: &str = "rows";
/// Whom the instances log in as.
const USER: &str = "fleet";

/// The number of the user's latest password.
type Token = Arc<AtomicU64>;

fn password(token: &Token) -> String {
    format!("token-{}", token.load(SeqCst))
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub partitions: u16,
    pub capacity: u64,
    pub refresh: Option<Millis>,
    pub grace: Millis,
    pub call_timeout: Duration,
    /// Each instance reaches Redis through a proxy of its own.
    pub proxied: bool,
    /// The first instance has no tier, which the checks must notice.
    pub loner: bool,
}

impl Setup {
    pub const HEALTHY: Self = Self {
        partitions: 1,
        capacity: 1_000,
        refresh: None,
        grace: FOREVER,
        call_timeout: PATIENCE,
        proxied: false,
        loner: false,
    };

    fn tier(self, url: &str) -> TierBuilder {
        Tier::builder(url)
            .partitions(self.partitions)
            .grace(Duration::from_millis(self.grace))
            .call_timeout(self.call_timeout)
    }

    fn instance(self, origin: &Arc<Origin>, url: Option<String>, token: &Token) -> Instance {
        let mut builder = Instance::builder(origin.clone())
            .name(NAME)
            .clock(origin.history.record.clock.clone())
            .max_capacity(self.capacity)
            .expire_after_write(Duration::from_millis(FOREVER))
            .load_timeout(Duration::from_millis(FOREVER))
            .tags(|&key| vec![tag(key)]);
        if let Some(age) = self.refresh {
            builder = builder.refresh_after_write(Duration::from_millis(age));
        }
        if let Some(url) = url {
            let token = token.clone();
            let login =
                move || std::future::ready(Ok::<_, String>(Login::new(USER, password(&token))));
            builder =
                builder.redis_shared(self.tier(&url).credentials_with(login).build().unwrap());
        }
        builder.build().unwrap()
    }

    /// It has no origin and no room, so whatever it returns comes from Redis.
    fn observer(self, url: &str) -> Instance {
        let builder = Instance::builder_fn(|_| async { Err("not in Redis".into()) })
            .name(NAME)
            .max_capacity(1)
            .weigher(|_, _| u64::MAX)
            .expire_after_write(Duration::from_millis(FOREVER))
            .tags(|&key| vec![tag(key)])
            .redis_shared(self.tier(url).build().unwrap());
        builder.build().unwrap()
    }
}

pub fn tag(key: Key) -> String {
    (key % GROUPS).to_string()
}

pub struct Fleet {
    pub setup: Setup,
    pub origin: Arc<Origin>,
    pub instances: Vec<Instance>,
    pub links: Vec<Proxy>,
    pub server: Mutex<Server>,
    observer: Instance,
    token: Token,
    /// It does not outlive a restart, and neither do the numbers that it reads.
    connection: redis::aio::MultiplexedConnection,
    dice: Mutex<Rng>,
}

impl Fleet {
    pub async fn start(setup: Setup) -> Arc<Self> {
        let seed = std::env::var("HISTORY_SEED").map_or(Ok(0), |text| text.parse());
        let mut dice = Rng::with_seed(seed.expect("HISTORY_SEED must be a whole number"));
        let token = Token::default();
        let user = format!("user {USER} on >{} ~* +@all", password(&token));
        let (server, origin) = (
            Server::start_configured(&user, &[]),
            Arc::new(Origin::new(dice.fork())),
        );
        let links = (0..INSTANCES).filter(|_| setup.proxied);
        let links: Vec<_> = links.map(|_| Proxy::start(server.port())).collect();
        let instances = (0..INSTANCES).map(|index| {
            let url = links.get(index).map_or_else(|| server.url(), Proxy::url);
            setup.instance(&origin, (index > 0 || !setup.loner).then_some(url), &token)
        });
        let client = redis::Client::open(server.url()).unwrap();
        let patient = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let connection = client.get_multiplexed_async_connection_with_config(&patient);
        let fleet = Self {
            setup,
            instances: instances.collect(),
            observer: setup.observer(&server.url()),
            connection: connection.await.unwrap(),
            server: Mutex::new(server),
            dice: Mutex::new(dice),
            origin,
            links,
            token,
        };
        fleet.until_up().await;
        Arc::new(fleet)
    }

    pub fn history(&self) -> &History {
        &self.origin.history
    }

    pub fn dice(&self) -> Rng {
        self.dice.lock().fork()
    }

    pub async fn until_up(&self) {
        until_all(&self.instances, TierState::Up).await;
        until_all(std::slice::from_ref(&self.observer), TierState::Up).await;
    }

    /// Restarts the server, which then has the first password again.
    pub fn restart(&self) {
        let mut server = self.server.lock();
        self.token.store(0, SeqCst);
        server.restart();
    }

    /// Replaces the instances' password, and closes their connections, as a token's expiry does.
    pub fn change_password(&self) {
        let server = self.server.lock();
        self.token.fetch_add(1, SeqCst);
        server.run(&[
            "ACL",
            "SETUSER",
            USER,
            "resetpass",
            &format!(">{}", password(&self.token)),
        ]);
        server.run(&["CLIENT", "KILL", "USER", USER]);
    }

    /// Has the server evict all that `policy` lets it, and returns how many keys it has ever evicted.
    pub fn evict(&self, policy: &str) -> u64 {
        let server = self.server.lock();
        server.run(&[
            "CONFIG",
            "SET",
            "maxmemory-policy",
            policy,
            "maxmemory",
            "1",
        ]);
        server.run(&["CONFIG", "SET", "maxmemory", "0"]);
        server.info("evicted_keys")
    }

    /// The Redis keys with this suffix, one for each partition.
    pub fn redis_keys(&self, suffix: &str) -> impl Iterator<Item = String> {
        (0..self.setup.partitions).map(move |at| format!("cortado:{{{NAME}.{at}}}:{suffix}"))
    }

    /// Whether Redis acknowledged the instance's writes.
    pub async fn flush(&self, instance: usize) -> bool {
        let began = self.history().record.begin();
        let flushed = self.instances[instance].flush().await.is_ok();
        if flushed {
            let call = self.history().record.end("flush", began);
            self.history().push(Fact::Flushed(instance, call));
        }
        flushed
    }

    /// Records the value that Redis holds for a key, if any.
    pub async fn observe(&self, key: Key) {
        let began = self.history().record.begin();
        // A read that joined another may have an answer from before it began.
        if let Ok((entry, Status::Loaded)) = self.observer.get_entry(key).await {
            self.history().push(Fact::InRedis(Event::Read {
                key,
                value: entry.value,
                source: Source::Loaded,
                call: self.history().record.end("observe", began),
            }));
        }
    }

    /// Waits until an instance has applied all that is in the logs. It needs a run with no faults.
    ///
    /// The instance counts a message once it has applied it, or had it acknowledged if it is its
    /// own. So if its counts add up to the logs' length, read later, it has missed nothing.
    pub async fn catch_up(&self, instance: usize) {
        let (began, deadline) = (self.history().record.begin(), Instant::now() + PATIENCE);
        while let Some(tier) = self.instances[instance].stats().tier {
            let logged = self.messages_logged().await;
            let known = tier.invalidations_sent + tier.invalidations_received;
            if known == logged {
                break;
            }
            let hopeful = known < logged && Instant::now() < deadline;
            assert!(hopeful, "{logged} messages are logged, but {tier:?}");
        }
        let call = self.history().record.end("catch_up", began);
        self.history().push(Fact::CaughtUp(instance, call));
    }

    async fn messages_logged(&self) -> u64 {
        let (mut reads, mut connection) = (redis::pipe(), self.connection.clone());
        for meta in self.redis_keys("meta") {
            reads.hget(meta, "seq");
        }
        let lengths: Vec<u64> = reads.query_async(&mut connection).await.unwrap();
        lengths.iter().sum()
    }
}
