//! Whatever breaks, no instance serves an old version once its invalidation is `GRACE` old.
//!
//! The instances share a manual clock, so the bound is checked to the millisecond.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::caller::{Caller, burst, race, read_everything};
use crate::check::Rule;
use crate::fleet::{Fleet, Setup};
use crate::history::{INSTANCES, assert_none};
use crate::origin::KEYS;
use crate::record::{Key, Millis};
use crate::support::{Proxy, eventually, eventually_async};
use crate::tiers::total;

const GRACE: Millis = 30_000;
const FAULTY: Setup = Setup {
    grace: GRACE,
    // Short, since calls over a silent link take this long. One that ends early is one more fault.
    call_timeout: Duration::from_millis(250),
    proxied: true,
    ..Setup::HEALTHY
};
/// A reader polls once a second, and only a poll renews its trust in what it holds.
const POLL: Duration = Duration::from_millis(1_200);
const BURST: usize = 600;
const VICTIM: usize = 0;
const WRITER: usize = 1;

/// A way for Redis to lose invalidations that it has acknowledged.
#[derive(Clone, Copy)]
enum Loss {
    FlushAll,
    Restart,
    TrimmedLog,
}

impl Loss {
    fn strike(self, fleet: &Fleet) {
        let server = || fleet.server.lock();
        block_in_place(|| match self {
            Self::FlushAll => server().run(&["FLUSHALL"]),
            Self::Restart => fleet.restart(),
            Self::TrimmedLog => {
                for log in fleet.redis_keys("log") {
                    server().run(&["XTRIM", &log, "MAXLEN", "1"]);
                }
            }
        });
    }
}

fn save(fleet: &Fleet) {
    block_in_place(|| fleet.server.lock().run(&["SAVE"]));
}

async fn flush(fleet: &Fleet, instance: usize) {
    eventually_async("Redis has the writes", async || fleet.flush(instance).await).await;
}

async fn warm_fleet(setup: Setup) -> Arc<Fleet> {
    let fleet = Fleet::start(setup).await;
    race(&fleet, BURST).await;
    read_everything(&fleet).await;
    fleet
}

/// Breaks the victim's link under load, and leaves it with old values.
async fn isolate_victim(fleet: &Arc<Fleet>, fault: fn(&Proxy)) {
    tokio::join!(race(fleet, BURST), async { fault(&fleet.links[VICTIM]) });
    read_everything(fleet).await;
    let writer = Caller::new(fleet, WRITER);
    (0..KEYS).step_by(2).for_each(|key| writer.invalidate(key));
    flush(fleet, WRITER).await;
    read_everything(fleet).await;
    let old = fleet.history().old_after_grace(0);
    assert!(!old.is_empty(), "the fault left nothing old to find");
}

async fn heal(fleet: &Fleet) {
    fleet.links.iter().for_each(Proxy::heal);
    for instance in 0..INSTANCES {
        flush(fleet, instance).await;
    }
    fleet.until_up().await;
}

/// Lets exactly the grace pass, with a poll half-way that could wrongly renew an old value.
async fn outlast_grace(fleet: &Arc<Fleet>) {
    fleet.history().advance(GRACE / 2);
    sleep(POLL).await;
    read_everything(fleet).await;
    fleet.history().advance(GRACE / 2);
    read_everything(fleet).await;
}

fn assert_bounded(fleet: &Fleet) {
    assert_none(&fleet.history().old_after_grace(GRACE));
    assert_none(&fleet.history().old_in_redis());
}

async fn stays_broken(fault: fn(&Proxy)) {
    let fleet = warm_fleet(FAULTY).await;
    isolate_victim(&fleet, fault).await;
    outlast_grace(&fleet).await;
    assert_bounded(&fleet);
}

/// The victim is back well within the grace, but what it missed is gone.
async fn returns_after(loss: Loss, fleet: Arc<Fleet>) {
    isolate_victim(&fleet, Proxy::cut).await;
    loss.strike(&fleet);
    heal(&fleet).await;
    outlast_grace(&fleet).await;
    assert_bounded(&fleet);
    assert!(total(&fleet.instances[VICTIM..=VICTIM], |tier| tier.gaps) > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_a_cut_link() {
    stays_broken(Proxy::cut).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_a_silent_link() {
    stays_broken(Proxy::go_silent).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_what_flushall_lost() {
    returns_after(Loss::FlushAll, warm_fleet(FAULTY).await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_what_an_empty_restart_lost() {
    returns_after(Loss::Restart, warm_fleet(FAULTY).await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_what_a_restart_from_an_old_snapshot_lost() {
    let fleet = warm_fleet(FAULTY).await;
    save(&fleet);
    returns_after(Loss::Restart, fleet).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_what_a_trimmed_log_lost() {
    returns_after(Loss::TrimmedLog, warm_fleet(FAULTY).await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_a_load_that_outlasts_it() {
    const KEY: Key = 7;
    let fleet = Fleet::start(FAULTY).await;
    fleet.links[VICTIM].cut();
    let (old, (release, released)) = (fleet.origin.read(KEY), oneshot::channel());
    let victim = &fleet.instances[VICTIM];
    let mut slow = pin!(victim.get_with(KEY, |_| async { Ok(released.await?) }));
    tokio::select! {
        _ = slow.as_mut() => panic!("the load ended before it was released"),
        () = eventually("the load runs", || victim.stats().loads > 0) => {}
    }

    Caller::new(&fleet, WRITER).invalidate(KEY);
    flush(&fleet, WRITER).await;
    fleet.history().advance(GRACE);
    let latecomer = Caller::new(&fleet, VICTIM);
    tokio::join!(biased; latecomer.get(KEY), async { release.send(old).unwrap() });

    assert_eq!(slow.await.unwrap(), old);
    read_everything(&fleet).await;
    assert_bounded(&fleet);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grace_bounds_random_faults_that_overlap() {
    let setup = Setup {
        partitions: 2,
        ..FAULTY
    };
    let fleet = warm_fleet(setup).await;
    let mut dice = fleet.dice();
    for _ in 0..2 {
        for _ in 0..14 {
            let (link, roll) = (&fleet.links[dice.usize(..INSTANCES)], dice.u32(..18));
            let fault = async {
                sleep(Duration::from_millis(dice.u64(..20))).await;
                match roll {
                    0..2 => link.cut(),
                    2 => link.go_silent(),
                    3 => Loss::FlushAll.strike(&fleet),
                    4 => Loss::Restart.strike(&fleet),
                    5..7 => Loss::TrimmedLog.strike(&fleet),
                    7 => save(&fleet),
                    8 => _ = block_in_place(|| fleet.evict("allkeys-random")),
                    9 => _ = block_in_place(|| fleet.evict("volatile-ttl")),
                    10..12 => block_in_place(|| fleet.change_password()),
                    12 => burst(&fleet, BURST).await,
                    _ => link.heal(),
                }
                fleet.history().advance(dice.u64(..GRACE / 2));
            };
            tokio::join!(race(&fleet, BURST), fault);
        }
        heal(&fleet).await;
    }
    outlast_grace(&fleet).await;
    assert_bounded(&fleet);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn changes_of_password_amid_bursts_and_evictions_lose_no_invalidation() {
    let fleet = warm_fleet(FAULTY).await;
    for _ in 0..5 {
        let faults = async {
            sleep(Duration::from_millis(fleet.dice().u64(..20))).await;
            block_in_place(|| (fleet.evict("volatile-ttl"), fleet.change_password()));
        };
        tokio::join!(burst(&fleet, BURST), race(&fleet, BURST), faults);
        heal(&fleet).await;
    }
    outlast_grace(&fleet).await;
    assert_bounded(&fleet);
    assert!(total(&fleet.instances, |tier| tier.connections) >= 6 * INSTANCES as u64);
    assert_eq!(total(&fleet.instances, |tier| tier.gaps), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_tier_with_a_longer_grace_fails_the_check() {
    let setup = Setup {
        grace: GRACE * 3 / 2,
        ..FAULTY
    };
    let fleet = warm_fleet(setup).await;
    isolate_victim(&fleet, Proxy::cut).await;
    fleet.history().advance(GRACE);
    read_everything(&fleet).await;

    let found = fleet.history().old_after_grace(GRACE);
    assert!(found.iter().any(|it| it.rule == Rule::WritesWin));
}
