//! Every kind of write on one instance reaches the others, with or without shared values.

use cortado::{Op, Status};
use futures_util::FutureExt;

use crate::fixture::*;

/// Two instances that hold `KEY` and `OTHER`, of which the origin has since changed `KEY`.
async fn outdated_pair(mode: Mode) -> (Fleet, Instance, Instance) {
    let fleet = Fleet::in_mode(mode);
    let (a, b) = fleet.pair().await;
    load_all(&a, [KEY, OTHER]).await;
    load_all(&b, [KEY, OTHER]).await;
    fleet.origin.write(KEY, SECOND);
    (fleet, a, b)
}

async fn assert_reaches_only_its_key(write: impl AsyncFn(&Instance)) {
    for mode in MODES {
        let (_fleet, a, b) = outdated_pair(mode).await;
        write(&a).await;
        received(&b, 1).await;
        assert_eq!(
            [held(&b, KEY), held(&b, OTHER)],
            [None, Some(FIRST)],
            "{mode:?}"
        );
        assert_eq!(load(&b, KEY).await, SECOND, "{mode:?}");
    }
}

#[tokio::test]
async fn invalidating_a_key_reaches_the_other_instance() {
    assert_reaches_only_its_key(async |a| _ = a.invalidate(KEY)).await;
}

#[tokio::test]
async fn invalidating_a_tag_reaches_the_other_instance() {
    assert_reaches_only_its_key(async |a| a.invalidate_tag(TAG)).await;
}

#[tokio::test]
async fn an_insert_invalidates_the_others_and_does_not_share_its_value() {
    assert_reaches_only_its_key(async |a| a.insert(KEY, 99)).await;
}

#[tokio::test]
async fn a_compute_that_puts_or_removes_invalidates_the_others() {
    for op in [Op::Put(99), Op::Remove] {
        assert_reaches_only_its_key(async |a| {
            a.compute(OTHER, |_| Op::Keep);
            a.compute(KEY, |_| op.clone());
        })
        .await;
    }
}

#[tokio::test]
async fn a_write_through_is_in_redis_when_it_returns() {
    assert_reaches_only_its_key(async |a| {
        a.write_with(KEY, |_| async { Ok(Op::Put(SECOND)) })
            .await
            .unwrap();
        assert_eq!(stats(a).invalidations_sent, 1);
    })
    .await;
}

#[tokio::test]
async fn a_write_through_that_fails_still_invalidates_the_others() {
    assert_reaches_only_its_key(async |a| {
        let write = a.write_with(KEY, |_| async { Err("no reply".into()) });
        write.await.unwrap_err();
    })
    .await;
}

#[tokio::test]
async fn closing_flushes_what_is_queued() {
    assert_reaches_only_its_key(async |a| {
        a.invalidate(KEY);
        a.close().await;
        assert_eq!(stats(a).invalidations_sent, 1);
    })
    .await;
}

#[tokio::test]
async fn invalidate_if_reaches_the_other_instance() {
    for mode in MODES {
        let (_fleet, a, b) = outdated_pair(mode).await;
        a.invalidate_if(|&key, _| key == KEY);
        dropped(&b, KEY).await;
        assert_eq!(load(&b, KEY).await, SECOND, "{mode:?}");
    }
}

#[tokio::test]
async fn a_key_that_the_writer_never_held_is_invalidated_all_the_same() {
    for mode in MODES {
        let (fleet, _a, b) = outdated_pair(mode).await;
        fleet.join().await.invalidate(KEY);
        dropped(&b, KEY).await;
        assert_eq!(load(&b, KEY).await, SECOND, "{mode:?}");
    }
}

#[tokio::test]
async fn tags_and_invalidate_all_reach_every_partition() {
    for mode in MODES {
        let fleet = Fleet::in_mode(mode);
        let a = fleet.join_by(fleet.tier().partitions(4)).await;
        let b = fleet.join_by(fleet.tier().partitions(4)).await;
        load_all(&b, 0..40).await;
        (0..40).for_each(|key| fleet.origin.write(key, SECOND));

        a.invalidate_tag(TAG);
        received(&b, 4).await;
        assert_eq!((count_held(&b, 0..10), count_held(&b, 10..40)), (0, 30));
        assert_eq!(load_all(&b, 0..10).await, [SECOND; 10]);

        a.invalidate_all();
        received(&b, 8).await;
        assert_eq!(count_held(&b, 0..40), 0);
        assert_eq!(load_all(&b, 0..40).await, [SECOND; 40]);
    }
}

#[tokio::test]
async fn mark_stale_lets_the_others_serve_the_old_value_while_they_reload() {
    for mode in MODES {
        let (_fleet, a, b) = outdated_pair(mode).await;
        a.mark_stale(KEY);
        received(&b, 1).await;
        let (entry, status) = b.get_entry(KEY).await.unwrap();
        assert_eq!((entry.value, status), (FIRST, Status::Refreshing));
        b.settle().await;
        assert_eq!(held(&b, KEY), Some(SECOND), "{mode:?}");
    }
}

#[tokio::test]
async fn an_instance_ignores_its_own_messages_and_does_not_pass_on_those_of_others() {
    for mode in MODES {
        let (fleet, a, b) = outdated_pair(mode).await;
        a.insert(KEY, 99);
        received(&b, 1).await;
        // The log is in order, so `a` has read its own message once it has this one.
        fleet.change(&b, OTHER, SECOND).await;
        dropped(&a, OTHER).await;
        a.flush().await.unwrap();
        assert_eq!(held(&a, KEY), Some(99));
        assert_eq!(fleet.server.query::<u64>(&["XLEN", LOG]), 2);
    }
}

#[tokio::test]
async fn without_shared_values_each_instance_loads_and_redis_holds_no_entry() {
    let (fleet, ..) = outdated_pair(Mode::InvalidationOnly).await;
    assert_eq!(fleet.origin.reads(), 2);
    assert_eq!(
        fleet.server.query::<Vec<String>>(&["KEYS", "*:e:*"]),
        [""; 0]
    );
}

#[tokio::test]
async fn a_local_hit_does_not_wait_for_redis() {
    let fleet = Fleet::new();
    let (cache, proxy) = fleet.join_by_proxy().await;
    load(&cache, KEY).await;
    proxy.go_silent();
    assert_eq!(cache.get(KEY).now_or_never().unwrap().unwrap(), FIRST);
}
