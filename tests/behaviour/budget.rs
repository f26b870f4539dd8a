//! G18: caches that share a budget. A value here is the bytes that it stands for.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cortado::marker::ForCache;
use cortado::{AsyncCache, Budget, Builder, Cache, Clock, Config, ErrorKind};

use crate::cores::cores;
use crate::support::*;
use crate::weights::POLICIES;

const BYTES: u64 = 16 << 20;
const ENTRY: u64 = 16 << 10;
/// About how many entries the whole budget holds.
const ENTRIES: u64 = BYTES / ENTRY;

type Member = Cache<u64, u64>;

fn joining(budget: &Budget) -> Builder<u64, u64, ForCache> {
    Cache::builder().budget(budget, |_, &bytes| bytes).seed(1)
}

fn fill(cache: &Member) {
    (0..3 * ENTRIES).for_each(|key| cache.insert(key, ENTRY));
}

fn read(cache: &Member, key: u64) {
    cache.get_with_blocking(key, |_| Ok(ENTRY)).unwrap();
}

#[track_caller]
fn assert_has(cache: &Member, percent: std::ops::RangeInclusive<u64>) {
    cache.check_invariants().unwrap();
    let share = cache.memory_used() * 100 / BYTES;
    assert!(percent.contains(&share), "it has {share}%");
}

#[test]
fn g18_members_join_and_leave_and_no_room_is_left_unused() {
    for policy in POLICIES {
        let budget = Budget::bytes(BYTES);
        let join = || joining(&budget).eviction_policy(policy).build().unwrap();
        let (first, idle) = (join(), join());
        fill(&first);
        assert_has(&first, 90..=100);
        drop(idle);
        let second = join();
        fill(&second);
        [&first, &second]
            .into_iter()
            .for_each(|member| assert_has(member, 45..=51));
        drop(second);
        fill(&first);
        assert_has(&first, 95..=100);
        assert_eq!(budget.used(), first.memory_used());
    }
}

#[test]
fn nothing_is_evicted_while_the_budget_has_room() {
    let budget = Budget::bytes(BYTES);
    let members = [(); 3].map(|()| joining(&budget).build().unwrap());
    members[0].insert(KEY, BYTES / 2);
    (0..ENTRIES / 8).for_each(|key| members[1].insert(key, ENTRY));
    (0..30_000).for_each(|key| members[2].insert(key, 0));
    assert_eq!(
        members.each_ref().map(|member| member.len()),
        [1, ENTRIES / 8, 30_000]
    );

    members[1].insert(u64::MAX, u64::MAX);
    assert_eq!(
        members.each_ref().map(|member| member.len()),
        [1, ENTRIES / 8, 30_000]
    );
}

#[test]
fn bytes_move_to_the_member_whose_loads_are_slow_and_back() {
    let (budget, clock, mut rng) = (
        Budget::bytes(BYTES),
        Clock::manual(),
        fastrand::Rng::with_seed(1),
    );
    let members = [(); 2].map(|()| joining(&budget).clock(clock.clone()).build().unwrap());
    for slow in [0, 1] {
        for index in (0..2).cycle().take(40_000) {
            let load = |_| {
                clock.advance(millis(if index == slow { 50 } else { 1 }));
                Ok(ENTRY)
            };
            members[index]
                .get_with_blocking(rng.u64(..ENTRIES), load)
                .unwrap();
        }
        assert_has(&members[slow], 80..=100);
    }
}

#[test]
fn a_scan_with_most_of_the_requests_gives_way_to_a_loop() {
    let budget = Budget::bytes(BYTES);
    let [scan, looping] = [(); 2].map(|()| joining(&budget).build().unwrap());
    for turn in 0..10 * ENTRIES {
        (0..8).for_each(|key| read(&scan, 8 * turn + key));
        read(&looping, turn % (ENTRIES * 3 / 4));
    }
    assert_eq!(looping.len(), ENTRIES * 3 / 4);
}

#[test]
fn a_floor_is_kept_against_any_demand_and_a_ceiling_is_never_passed() {
    let (budget, mut rng) = (Budget::bytes(BYTES), fastrand::Rng::with_seed(1));
    let floored = joining(&budget)
        .budget_floor(BYTES * 6 / 10)
        .build()
        .unwrap();
    let capped = joining(&budget).budget_ceiling(BYTES / 10).build().unwrap();
    let hungry = joining(&budget).build().unwrap();
    fill(&capped);
    assert_has(&capped, 8..=10);
    fill(&hungry);
    fill(&floored);
    (0..20_000).for_each(|_| read(&hungry, rng.u64(..ENTRIES)));
    assert_has(&floored, 57..=62);
    assert_has(&hungry, 32..=40);
}

#[test]
fn room_that_expiry_frees_in_an_idle_member_goes_to_the_others() {
    // With less than an equal share, it is never made to give any up.
    for entries in [3 * ENTRIES, ENTRIES / 3] {
        let (budget, clock) = (Budget::bytes(BYTES), Clock::manual());
        let idle = joining(&budget)
            .clock(clock.clone())
            .expire_after_write(secs(1))
            .build()
            .unwrap();
        let busy = joining(&budget).build().unwrap();
        (0..entries).for_each(|key| idle.insert(key, ENTRY));
        clock.advance(secs(2));
        idle.run_maintenance();
        fill(&busy);
        assert_has(&busy, 90..=100);
    }
}

#[test]
fn g18_a_new_size_is_reached_before_the_call_returns_even_with_no_bytes_in_values() {
    let budget = Budget::bytes(BYTES);
    let [large, small] = [(); 2].map(|()| joining(&budget).build().unwrap());
    (0..40_000).for_each(|key| small.insert(key, 0));
    fill(&large);
    budget.set_bytes(BYTES / 4);
    assert!(
        (BYTES / 8..=BYTES / 4).contains(&budget.used()),
        "{}",
        budget.used()
    );
    budget.set_bytes(BYTES);
    fill(&large);
    assert!(budget.used() > BYTES * 9 / 10 && budget.total() == BYTES);
    small.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_budget_of_any_size_fails_no_read() {
    for bytes in [0, 1, 1_000, 50_000, u64::MAX] {
        let budget = Budget::bytes(bytes);
        let join = |()| {
            AsyncCache::<u64, u64>::builder()
                .budget(&budget, |_, &bytes| bytes)
                .build()
                .unwrap()
        };
        let members = [(); 3].map(join);
        for key in 0..300 {
            let (member, value) = (
                &members[key as usize % 3],
                [0, 100, u64::MAX / 2, u64::MAX][key as usize % 4],
            );
            assert_eq!(
                member
                    .get_with(key, move |_| async move { Ok(value) })
                    .await
                    .unwrap(),
                value
            );
        }
        members
            .iter()
            .for_each(|member| member.check_invariants().unwrap());
        let weight: u128 = members
            .iter()
            .map(|member| u128::from(member.weighted_size()))
            .sum();
        assert!(weight <= bytes.into());
    }
}

#[test]
fn a_member_grows_at_once_into_a_budget_that_was_nothing() {
    for bytes in [BYTES, u64::MAX] {
        let budget = Budget::bytes(0);
        let member = joining(&budget).build().unwrap();
        member.insert(KEY, 0);
        budget.set_bytes(bytes);
        (0..1_000).for_each(|key| member.insert(key, 0));
        assert_eq!(member.len(), 1_000);
    }
}

#[test]
fn a_smaller_budget_keeps_a_floor_and_a_refused_entry_evicts_nothing() {
    let budget = Budget::bytes(BYTES);
    let floored = joining(&budget).budget_floor(BYTES / 4).build().unwrap();
    let other = joining(&budget).build().unwrap();
    (0..ENTRIES / 4).for_each(|key| floored.insert(key, ENTRY));
    fill(&other);
    floored.insert(u64::MAX, BYTES * 9 / 10);
    assert_has(&other, 70..=75);
    budget.set_bytes(BYTES / 2);
    assert_has(&floored, 24..=26);
}

#[tokio::test(start_paused = true)]
async fn what_invalidate_all_left_is_dropped_before_another_member_has_its_room() {
    let budget = Budget::bytes(BYTES);
    let cleared = AsyncCache::<u64, u64>::builder()
        .budget(&budget, |_, &bytes| bytes)
        .build()
        .unwrap();
    fill(&cleared);
    cleared.invalidate_all();
    let other = joining(&budget).build().unwrap();
    for key in 0..2 * ENTRIES {
        other.insert(key, ENTRY);
        assert!(
            budget.used() <= BYTES * 102 / 100,
            "{} bytes",
            budget.used()
        );
    }
    assert_has(&other, 90..=100);
}

#[test]
fn a_listener_that_writes_does_not_make_one_write_do_all_the_shrinking() {
    let budget = Budget::bytes(BYTES);
    let log = joining(&budget).build().unwrap();
    let giver = joining(&budget)
        .removal_listener(move |_, _, _| _ = log.invalidate(KEY))
        .build()
        .unwrap();
    (0..20_000).for_each(|key| giver.insert(key, 1_000));
    let (taker, before) = (joining(&budget).build().unwrap(), giver.len());
    taker.insert(KEY, BYTES / 4);
    assert!(
        (1..=128).contains(&(before - giver.len())),
        "{before} fell to {}",
        giver.len()
    );
}

#[test]
fn a_size_function_that_panics_is_a_weigher_that_panics() {
    let size = |_: &u64, &bytes: &u64| if bytes == 0 { panic!("planned") } else { bytes };
    let member = Cache::builder()
        .budget(&Budget::bytes(BYTES), size)
        .build()
        .unwrap();
    let weighed = Cache::builder()
        .max_capacity(BYTES)
        .weigher(size)
        .build()
        .unwrap();
    let outcomes = [member, weighed].map(|cache| {
        cache.insert(KEY, 1);
        let has_panicked = panics(|| cache.insert(KEY, 0));
        let loaded = cache
            .get_with_blocking(OTHER, |_| Ok(0))
            .map_err(|error| error.kind());
        cache.check_invariants().unwrap();
        (has_panicked, held(&cache, KEY), loaded, cache.len())
    });
    assert_eq!(outcomes[0], outcomes[1]);
    assert!(outcomes[0].0 && matches!(outcomes[0].2, Ok(0) | Err(ErrorKind::Panicked)));
}

#[test]
fn a_listener_may_use_the_budget_and_its_members() {
    let (budget, other) = (Budget::bytes(BYTES), Arc::new(OnceLock::<Member>::new()));
    let listener = {
        let (budget, other) = (budget.clone(), other.clone());
        move |key: u64, bytes, _| {
            other.get().inspect(|other| other.insert(key, bytes));
            if key.is_multiple_of(100) {
                budget.set_bytes(budget.used().max(BYTES));
            }
        }
    };
    let first = joining(&budget).removal_listener(listener).build().unwrap();
    let second = other.get_or_init(|| joining(&budget).build().unwrap());
    fill(&first);
    budget.set_bytes(BYTES);
    [&first, second]
        .into_iter()
        .for_each(|member| assert_has(member, 40..=55));
}

#[test]
fn g18_two_threads_write_while_members_come_and_go_and_the_size_changes() {
    let budget = Budget::bytes(BYTES);
    let members = [(); 3].map(|()| {
        joining(&budget)
            .expire_after_access(Duration::MAX)
            .build()
            .unwrap()
    });
    on_two_threads(|thread| {
        let mut rng = fastrand::Rng::with_seed(thread);
        for _ in 0..20 {
            let guest = joining(&budget).build().unwrap();
            for _ in 0..1_000 {
                let member = members.get(rng.usize(..4)).unwrap_or(&guest);
                member.insert(rng.u64(..5_000), 1 << rng.u32(..19));
            }
            budget.set_bytes(rng.u64(BYTES / 2..=BYTES));
        }
    });
    members
        .iter()
        .for_each(|member| member.check_invariants().unwrap());
    assert!(
        budget.used() <= budget.total(),
        "{} of {budget:?}",
        budget.used()
    );
}

#[test]
fn a_hundred_members_stay_within_the_budget_and_the_busy_one_gets_most() {
    // Each has a kilobyte for each of its stripes.
    let bytes = 4 * BYTES * cores().div_ceil(8);
    let (budget, mut rng) = (Budget::bytes(bytes), fastrand::Rng::with_seed(1));
    let members = Vec::from_iter((0..100).map(|_| joining(&budget).build().unwrap()));
    let entry = bytes / 4 / ENTRIES;
    members
        .iter()
        .for_each(|member| (0..100).for_each(|key| member.insert(key, entry)));
    for _ in 0..60_000 {
        members[0]
            .get_with_blocking(rng.u64(..3 * ENTRIES), |_| Ok(entry))
            .unwrap();
    }
    assert!(
        budget.used() <= bytes * 102 / 100 && members[0].memory_used() > bytes / 2,
        "{} {}",
        budget.used(),
        members[0].memory_used()
    );
    assert!(members.iter().all(|member| !member.is_empty()));
}

#[cfg(feature = "snapshot")]
#[test]
fn a_member_restores_a_snapshot_as_far_as_the_budget_goes() {
    let (dir, saved) = (
        tempfile::tempdir().unwrap(),
        joining(&Budget::bytes(BYTES)).build().unwrap(),
    );
    fill(&saved);
    saved.save(dir.path().join("file")).unwrap();
    let restored = joining(&Budget::bytes(BYTES / 2)).build().unwrap();
    restored.restore(dir.path().join("file")).unwrap();
    assert_has(&restored, 45..=50);
}

#[test]
fn options_that_conflict_with_a_budget_are_named() {
    let budget = Budget::bytes(BYTES);
    let mut config = Config::default();
    config.max_capacity = Some(10);
    for (builder, message) in [
        (
            joining(&budget).max_capacity(10),
            "budget conflicts with max_capacity",
        ),
        (
            joining(&budget).config(&config),
            "budget conflicts with max_capacity",
        ),
        (
            joining(&budget).unbounded(),
            "budget conflicts with unbounded",
        ),
        (
            joining(&budget).weigher(|_, _| 1),
            "budget conflicts with weigher",
        ),
        (
            joining(&budget).budget_floor(2).budget_ceiling(1),
            "budget_floor (2 bytes) must not be above budget_ceiling",
        ),
        (
            Cache::builder().max_capacity(1).budget_floor(1),
            "budget_floor can only be tuned here",
        ),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
    let member = joining(&budget).build().unwrap();
    assert!(member.set_max_capacity(10).is_err());
    member.reconfigure(&member.config()).unwrap();
}

#[test]
fn a_budget_and_a_members_bounds_come_from_a_file() {
    #[derive(serde::Deserialize)]
    struct File {
        memory: Budget,
        users: Config,
    }
    let read = |memory| {
        toml::from_str::<File>(&format!(
            "memory = {memory}\n[users]\nbudget_ceiling = \"4 MiB\""
        ))
    };
    for memory in ["\"16MiB\"", "16_777_216"] {
        let File { memory, users } = read(memory).unwrap();
        let member = joining(&memory).config(&users).build().unwrap();
        fill(&member);
        assert_has(&member, 23..=25);
    }
    assert!(read("-1").is_err_and(|error| error.message().contains("cannot be negative")));
}
