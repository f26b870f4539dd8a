//! With nothing broken, an invalidation binds an instance once seen, and Redis once flushed.

use std::sync::Arc;

use crate::caller::{burst, race};
use crate::check::{Rule, Violation};
use crate::fleet::{Fleet, Setup};
use crate::history::{Fact, assert_none};
use crate::record::Millis;
use crate::tiers::total;

/// The clock moves by `STEP` after this many operations.
const ROUND: usize = 2_000;
const STEP: Millis = 100;

async fn run(setup: Setup, operations: usize) -> Arc<Fleet> {
    let fleet = Fleet::start(setup).await;
    for _ in 0..operations.div_ceil(ROUND) {
        race(&fleet, ROUND).await;
        fleet.history().advance(STEP);
    }
    fleet
}

fn assert_coherent(fleet: &Fleet) {
    let (history, instances) = (fleet.history(), &fleet.instances);
    assert_none(&history.old_after_seen());
    assert_none(&history.old_in_redis());

    // A run without these would pass whatever the tier did.
    let observed = history.select(|fact| matches!(fact, Fact::InRedis(_)).then_some(()));
    let hits = total(instances, |tier| tier.shared_hits);
    let waits = total(instances, |tier| tier.lease_waits);
    let refusals = total(instances, |tier| tier.refused_stores);
    let counts = [observed.len() as u64, hits, waits, refusals];
    println!("values observed, shared hits, lease waits, refused stores: {counts:?}");
    assert!(!counts.contains(&0));
    assert_eq!(total(instances, |tier| tier.gaps), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_old_version_outlives_its_invalidation_in_100_000_operations() {
    assert_coherent(&*run(Setup::HEALTHY, 100_000).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_old_version_outlives_its_invalidation_amid_partitions_evictions_and_refreshes() {
    let setup = Setup {
        partitions: 4,
        capacity: 128,
        refresh: Some(STEP),
        ..Setup::HEALTHY
    };
    assert_coherent(&*run(setup, 10_000).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_old_version_outlives_its_invalidation_amid_bursts_while_redis_evicts_values_and_leases()
{
    let (fleet, mut evicted) = (Fleet::start(Setup::HEALTHY).await, 0);
    for _ in 0..4 {
        let evicting = async {
            loop {
                evicted = tokio::task::block_in_place(|| fleet.evict("volatile-ttl"));
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        };
        tokio::select! {
            _ = async { tokio::join!(burst(&fleet, ROUND), race(&fleet, ROUND)) } => {}
            () = evicting => {}
        }
    }
    assert!(evicted > 100, "{evicted}");
    assert_coherent(&fleet);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_instance_without_the_tier_fails_both_checks() {
    let setup = Setup {
        loner: true,
        ..Setup::HEALTHY
    };
    let fleet = run(setup, 2 * ROUND).await;

    let caught = |found: Vec<Violation>| found.iter().any(|it| it.rule == Rule::WritesWin);
    assert!(caught(fleet.history().old_after_seen()));
    assert!(caught(fleet.history().old_in_redis()));
}
