//! A cache that follows a feed, and the options of one.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cortado::feed::{Batch, FeedError, FeedFault, FeedState, FeedStats};
use cortado::marker::ForAsyncCache;
use cortado::postgres::Changes;
use cortado::{AsyncCache, Builder, Config, ErrorKind, Feed};
use tokio::time::sleep;

const POLL: Duration = Duration::from_millis(100);
const GRACE: Duration = Duration::from_secs(30);
const HOUR: Duration = Duration::from_secs(3_600);
const KEYS: std::ops::Range<u64> = 0..200;

#[derive(Clone, Copy)]
pub enum Step {
    Key(&'static str),
    Tag(&'static str),
    Gap,
    Incomplete,
    Fail,
    Panic,
    Hang,
    /// A complete batch that takes this long to arrive.
    Slow(Duration),
}

/// Takes one step at each poll, or else gives an empty batch.
#[derive(Clone, Default)]
pub struct Script(Arc<Mutex<VecDeque<Step>>>);

impl Script {
    pub fn play(&self, steps: impl IntoIterator<Item = Step>) {
        self.0.lock().unwrap().extend(steps);
    }
}

#[cortado::async_trait]
impl Feed for Script {
    type Cursor = ();

    fn subscribe(&self, _: &str) {}

    async fn next(&self, (): &mut ()) -> Result<Batch, FeedError> {
        sleep(POLL).await;
        let (mut batch, step) = (Batch::begin(), self.0.lock().unwrap().pop_front());
        match step {
            Some(Step::Key(key)) => batch.invalidate(key),
            Some(Step::Tag(tag)) => batch.invalidate_tag(tag),
            Some(Step::Gap) => batch.gap("scripted"),
            Some(Step::Incomplete) => return Ok(batch),
            Some(Step::Fail) => return Err(FeedError::new(FeedFault::Denied, "no token")),
            Some(Step::Panic) => panic!("scripted"),
            Some(Step::Hang) => std::future::pending().await,
            Some(Step::Slow(delay)) => sleep(delay).await,
            None => {}
        }
        Ok(batch.complete())
    }
}

type Users = AsyncCache<u64, &'static str>;

fn builder() -> Builder<u64, &'static str, ForAsyncCache> {
    Users::builder()
        .name("users")
        .max_capacity(1_000)
        .expire_after_write(HOUR)
        .seed(1)
}

/// A cache that has caught up, and then got all its keys.
async fn fixture() -> (Script, Users) {
    let script = Script::default();
    let users = builder()
        .tags(|id: &u64| vec![format!("team {}", id / 100)])
        .follow(&script)
        .build()
        .unwrap();
    users.catch_up().await.unwrap();
    KEYS.for_each(|id| users.insert(id, "old"));
    (script, users)
}

fn served(users: &Users) -> usize {
    KEYS.filter(|&id| users.get_if_present(id).is_some())
        .count()
}

fn feed(users: &Users) -> FeedStats {
    users.stats().feed.unwrap()
}

fn slow_load(users: &Users, id: u64) -> tokio::task::JoinHandle<()> {
    let users = users.clone();
    tokio::spawn(async move {
        let load = |_| async {
            sleep(5 * POLL).await;
            Ok("old")
        };
        assert_eq!(users.get_with(id, load).await.unwrap(), "old");
    })
}

#[tokio::test(start_paused = true)]
async fn a_feed_invalidates_keys_and_tags_and_fences_their_loads() {
    let (script, users) = fixture().await;
    let loads = [500, 501].map(|id| slow_load(&users, id));
    script.play([Step::Key("7"), Step::Key("500"), Step::Tag("team 1")]);
    futures_util::future::try_join_all(loads).await.unwrap();
    assert_eq!((served(&users), users.contains_key(7)), (99, false));
    assert_eq!(
        (users.contains_key(500), users.contains_key(501)),
        (false, true)
    );
    assert_eq!(
        (feed(&users).state, feed(&users).invalidations),
        (FeedState::Up, 3)
    );
}

#[tokio::test(start_paused = true)]
async fn complete_batches_keep_entries_for_their_whole_lifetime() {
    let (_script, users) = fixture().await;
    sleep(10 * GRACE).await;
    assert_eq!((served(&users), feed(&users).state), (200, FeedState::Up));
    assert!(feed(&users).lag <= POLL);
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_hangs_fails_or_never_catches_up_leaves_entries_only_their_grace() {
    for (step, fault) in [
        (Step::Hang, FeedFault::Timeout),
        (Step::Incomplete, FeedFault::Timeout),
        (Step::Fail, FeedFault::Denied),
    ] {
        let (script, users) = fixture().await;
        script.play([step; 1_000]);
        sleep(GRACE / 2 - POLL).await;
        assert_eq!(served(&users), 200);
        sleep(GRACE / 2 + POLL).await;
        let FeedStats {
            state,
            fault: shown,
            lag,
            ..
        } = feed(&users);
        assert_eq!(
            (served(&users), state, shown, lag),
            (0, FeedState::Down, Some(fault), GRACE)
        );
        assert_eq!(
            users.get_with(1, |_| async { Ok("new") }).await.unwrap(),
            "new"
        );
        assert_eq!(
            users.catch_up().await.unwrap_err().kind(),
            ErrorKind::Unavailable
        );
    }
}

#[tokio::test(start_paused = true)]
async fn stale_if_error_serves_nothing_past_the_grace() {
    let script = Script::default();
    let options = builder().expire_after_write(POLL).stale_if_error(HOUR);
    let users = options.follow(&script).build().unwrap();
    users.catch_up().await.unwrap();
    users.insert(1, "old");
    script.play([Step::Hang]);
    let failing = async |_| Err("down".into());
    sleep(GRACE / 3).await;
    assert_eq!(users.get_with(1, failing).await.unwrap(), "old");
    sleep(GRACE * 2 / 3).await;
    assert!(users.get_with(1, failing).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_late_batch_renews_the_grace_only_from_when_it_began() {
    let (script, users) = fixture().await;
    script.play([Step::Slow(GRACE), Step::Hang]);
    sleep(GRACE + 3 * POLL).await;
    assert_eq!((served(&users), script.0.lock().unwrap().len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn catch_up_takes_no_batch_that_began_before_it() {
    let (script, users) = fixture().await;
    script.play([
        Step::Slow(2 * POLL),
        Step::Incomplete,
        Step::Fail,
        Step::Key("7"),
    ]);
    sleep(2 * POLL).await;
    users.catch_up().await.unwrap();
    assert_eq!(
        (served(&users), feed(&users).errors, feed(&users).gaps),
        (199, 1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_gap_or_a_panic_fences_loads_and_spreads_the_entries_ends_over_their_grace() {
    for step in [Step::Gap, Step::Panic] {
        let (script, users) = fixture().await;
        script.play([step]);
        slow_load(&users, 500).await.unwrap();
        assert_eq!(
            (served(&users), users.contains_key(500), feed(&users).gaps),
            (200, false, 1)
        );
        sleep(GRACE * 3 / 4).await;
        assert!((50..150).contains(&served(&users)));
        sleep(GRACE / 4).await;
        users.insert(500, "new");
        users.catch_up().await.unwrap();
        assert_eq!((served(&users), users.contains_key(500)), (0, true));
    }
}

#[tokio::test(start_paused = true)]
async fn catch_up_after_a_gap_clears_the_cache_once() {
    let (script, users) = fixture().await;
    script.play([Step::Gap]);
    users.catch_up().await.unwrap();
    assert_eq!(served(&users), 0);
    users.insert(1, "new");
    users.catch_up().await.unwrap();
    assert_eq!(served(&users), 1);
}

#[tokio::test(start_paused = true)]
async fn entries_from_before_the_first_batch_end_with_their_grace() {
    let users = builder().follow(&Script::default()).build().unwrap();
    users.insert(1, "early");
    assert_eq!(
        (feed(&users).state, feed(&users).fault),
        (FeedState::Down, None)
    );
    sleep(2 * POLL).await;
    users.insert(2, "late");
    assert_eq!(served(&users), 2);
    sleep(GRACE).await;
    assert_eq!(
        (
            users.contains_key(1),
            users.contains_key(2),
            feed(&users).gaps
        ),
        (false, true, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn restored_entries_are_served_until_catch_up_and_none_is_restored_after_it() {
    let build = || {
        let builder = AsyncCache::<u64, u64>::builder()
            .name("users")
            .max_capacity(10);
        builder
            .expire_after_write(HOUR)
            .follow(&Script::default())
            .build()
            .unwrap()
    };
    let (users, restarted, file) = (build(), build(), tempfile::NamedTempFile::new().unwrap());
    sleep(2 * POLL).await;
    users.insert(1, 1);
    users.save(file.path()).unwrap();
    let caught_up = build();
    caught_up.catch_up().await.unwrap();
    assert!(caught_up.restore(file.path()).is_err() && caught_up.is_empty());

    restarted.restore(file.path()).unwrap();
    assert_eq!(restarted.get_if_present(1), Some(1));
    restarted.catch_up().await.unwrap();
    assert_eq!(restarted.get_if_present(1), None);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_does_not_parse_or_panics_clears_the_cache() {
    let script = Script::default();
    let parse = |text: &str| (text != "none").then(|| text.parse().unwrap());
    let users = builder().follow_with(&script, parse).build().unwrap();
    for text in ["none", "panic"] {
        users.catch_up().await.unwrap();
        users.insert(1, "old");
        script.play([Step::Key(text)]);
        users.catch_up().await.unwrap();
        assert_eq!(served(&users), 0);
    }
    let FeedStats {
        unparsed,
        clears,
        invalidations,
        ..
    } = feed(&users);
    assert_eq!((unparsed, clears, invalidations), (2, 2, 0));
}

#[tokio::test(start_paused = true)]
async fn g12_a_dropped_cache_lets_go_of_a_feed_that_hangs() {
    let (script, users) = fixture().await;
    script.play([Step::Hang]);
    sleep(2 * POLL).await;
    drop(users);
    sleep(POLL).await;
    assert_eq!(Arc::strong_count(&script.0), 1);
}

#[tokio::test(start_paused = true)]
async fn catch_up_with_no_feed_returns_at_once() {
    let users = builder().build().unwrap();
    users.catch_up().await.unwrap();
    assert_eq!(users.stats().feed, None);
}

// With no runtime, nothing below connects.
const URL: &str = "postgres://shop:secret@127.0.0.1:1/shop";

#[test]
fn a_cache_that_cannot_follow_says_why() {
    let (script, changes) = (Script::default(), Changes::connect(URL).unwrap());
    let tier = cortado::redis::Tier::builder("redis://127.0.0.1:1")
        .build()
        .unwrap();
    let mut slower = Config::default();
    slower.postgres_poll_interval = Some(2 * POLL);
    for (builder, cause) in [
        (builder().name("").follow(&changes), "follow needs a name"),
        (
            builder().expire_after_write(Duration::MAX).follow(&changes),
            "follow needs a finite lifetime",
        ),
        (
            builder().follow(&changes).redis(tier),
            "follow conflicts with a Redis tier",
        ),
        (
            builder().follow(&changes).follow(&script),
            "follow was called twice",
        ),
        (
            builder().follow(&script).feed_grace(Duration::ZERO),
            "feed_grace must be above zero",
        ),
        (
            builder().follow(&changes).feed_grace(3 * POLL),
            "at least 4 times postgres_poll_interval",
        ),
        (
            builder().feed_grace(GRACE),
            "feed_grace can only be tuned here",
        ),
        (
            builder().follow(&script).config(&slower),
            "postgres_poll_interval can only be tuned here",
        ),
        (
            builder().follow(&changes).config(&slower),
            "give it to Changes::from_config",
        ),
        (
            builder().config(&slower).follow(&changes),
            "give it to Changes::from_config",
        ),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn one_file_sets_both_the_cache_and_its_changes() {
    let file = format!("postgres_url = '{URL}'\npostgres_poll_interval = '1s'\nfeed_grace = '4s'");
    let config: Config = toml::from_str(&file).unwrap();
    let changes = Changes::from_config(&config).unwrap();
    let users = builder().config(&config).follow(&changes).build().unwrap();
    users.reconfigure(&users.config()).unwrap();
    assert_eq!(
        users.config().postgres_poll_interval,
        Some(Duration::from_secs(1))
    );
    assert!(!format!("{config:?} {changes:?} {:?}", users.config()).contains("secret"));
}

#[test]
fn bad_settings_of_changes_are_named_and_no_url_is_quoted() {
    let at = |url| Changes::builder().url(url);
    for (builder, cause) in [
        (Changes::builder(), "set postgres_url"),
        (at("shop:secret@127.0.0.1"), "must look like"),
        (at("mysql://shop:secret@127.0.0.1"), "must look like"),
        (
            at("postgres://shop:secret@127.0.0.1:port"),
            "must look like",
        ),
        (at("postgres://shop:12/secret@127.0.0.1"), "percent-encode"),
        (at("postgres://shop:12?secret@127.0.0.1"), "percent-encode"),
        (at("postgres://shop:12#secret"), "percent-encode"),
        (at("postgres://127.0.0.1?sslmode=secret"), "has an sslmode"),
        (
            at("postgres://127.0.0.1?sslpassword=secret"),
            "password parameter",
        ),
        (at("postgres://shop:secret%00@127.0.0.1"), "NUL"),
        (
            at(URL).poll_interval(Duration::ZERO),
            "postgres_poll_interval (0s)",
        ),
        (
            at(URL).call_timeout(Duration::MAX),
            "postgres_call_timeout (forever)",
        ),
        (at(URL).retention(POLL), "postgres_retention (100ms)"),
        (at(URL).max_changes(0), "postgres_max_changes (0)"),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(
            error.contains(cause) && !error.contains("secret"),
            "{error}"
        );
    }
}
