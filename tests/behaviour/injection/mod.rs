//! G8 at every call of users' code: `Hash`, `Eq`, `Clone`, `Drop` and each callback.
//!
//! A scenario runs once to count those calls, and then once for each, with a panic at that call.
//! After every run no caller hangs, the invariants hold, each key can be loaded and written, no
//! permit is lost, and no key or value outlives the cache. Many short scenarios stand in for one
//! long one, because the cost grows with the square of the length.
//!
//! A failure names its call. `INJECT_AT=<call> RUST_BACKTRACE=1` runs that one, and shows the panic.

mod harness;
mod probe;

use std::future::ready;

use cortado::{Op, Reload};
use tokio::time::sleep;

use self::harness::Setup::{Batched, Full, Plain, Sync};
use self::harness::*;
use self::probe::{Key, Value, call, unarmed};
use crate::support::{PROMPTLY, secs};

async fn get(subject: &Subject, id: u64) {
    subject
        .spawn(id, async |cache, key| cache.get(key).await)
        .await;
}

async fn get_with(subject: &Subject, id: u64) {
    let make = |key: Key| {
        call("a load's closure");
        load(key.into_id())
    };
    subject
        .spawn(id, async move |cache, key| cache.get_with(key, make).await)
        .await;
}

async fn get_inline(subject: &Subject, id: u64) {
    let read = async move |cache: &Loading, key: &Key| cache.get_with_inline(key, load(id)).await;
    subject.spawn(id, read).await;
}

async fn get_all(subject: &Subject, ids: &'static [u64]) {
    let keys = ids.iter().copied().map(Key::new);
    subject
        .spawn(0, async |cache, _| cache.get_all(keys).await)
        .await;
}

async fn get_all_with(subject: &Subject, ids: &'static [u64]) {
    let keys = ids.iter().copied().map(Key::new);
    let make = |keys: Vec<Key>| {
        call("a bulk load's closure");
        load_all(keys.into_iter().map(Key::into_id).collect())
    };
    subject
        .spawn(0, async move |cache, _| {
            cache.get_all_with(keys, make).await
        })
        .await;
}

async fn write_with(subject: &Subject, id: u64, op: fn(Value) -> Op<Value>) {
    let make = move |key: Key| {
        call("a write's closure");
        let write = load(key.into_id());
        async move { write.await.map(op) }
    };
    subject
        .spawn(id, async move |cache, key| {
            cache.write_with(key, make).await
        })
        .await;
}

#[test]
fn g8_loads_that_are_ready_at_once_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        for id in [0, 0, 1, FAILING] {
            let make = |key: Key| ready(answer(key.into_id()));
            subject
                .spawn(id, async move |cache, key| cache.get_with(key, make).await)
                .await;
        }
    });
}

#[test]
fn g8_a_load_with_followers_survives_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        subject.given([1]);
        get_with(subject, 0).await;
        get(subject, 0).await;
        get_inline(subject, 0).await;
        get_all(subject, &[0]).await;
    });
}

#[test]
fn g8_inline_loads_and_their_hand_over_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        get_inline(subject, 0).await;
        get_inline(subject, 0).await;
        get_with(subject, 0).await;
        subject.abort_first();
        get_inline(subject, 1).await;
        get_all(subject, &[1]).await;
    });
}

#[test]
fn g8_blocking_loads_survive_any_panic() {
    inject_at_each_call(&[Plain, Full, Sync], async |subject| {
        for id in [0, 0, 1, FAILING, FAILING] {
            subject.on(id, |cache, key| {
                cache.get_with_blocking(key, |key| answer(key.into_id()))
            });
        }
    });
}

#[test]
fn g8_bulk_loads_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        subject.given([0]);
        get(subject, 1).await;
        get_all_with(subject, &[0, 1, 2, 2, 3, ABSENT]).await;
        get(subject, 3).await;
        get_all(subject, &[2, FAILING]).await;
    });
}

#[test]
fn g8_batched_loads_survive_any_panic() {
    inject_at_each_call(&[Batched], async |subject| {
        for id in [0, 0, 1, ABSENT, 2] {
            get(subject, id).await;
        }
        subject.on(2, |cache, key| cache.invalidate(key));
        subject.join().await;
        get(subject, FAILING).await;
    });
}

#[test]
fn g8_refreshes_survive_any_panic() {
    inject_at_each_call(&[Plain, Full, Batched], async |subject| {
        subject.given([0, 1, 3, REVOKED]);
        sleep(REFRESH).await;
        get_with(subject, 0).await;
        get(subject, 1).await;
        subject.join().await;
        get(subject, REVOKED).await;
        get_all(subject, &[3]).await;
    });
}

#[test]
fn g8_reloads_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        subject.given(0..4);
        for id in 0..3 {
            subject
                .spawn(id, async |cache, key| cache.refresh(key).await)
                .await;
        }
        subject.join().await;
        let make = |key: Key, old: Option<Value>| {
            drop((key, old));
            async { load(3).await.map(Reload::Changed) }
        };
        subject
            .spawn(3, async |cache, key| cache.mark_stale(key))
            .await;
        subject
            .spawn(3, async move |cache, key| {
                cache.get_entry_with(key, make).await
            })
            .await;
    });
}

#[test]
fn g8_writes_through_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        subject.given([0, FAILING]);
        write_with(subject, 0, Op::Put).await;
        write_with(subject, 0, |_| Op::Remove).await;
        write_with(subject, FAILING, Op::Put).await;
        write_with(subject, 1, Op::Put).await;
        get(subject, 1).await;
    });
}

#[test]
fn g8_fenced_loads_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        for _ in 0..3 {
            get(subject, 0).await;
            subject.on(0, |cache, key| cache.invalidate(key));
        }
        get(subject, 1).await;
        subject.insert(1, 1);
        get(subject, 0).await;
        subject.run(|cache| cache.invalidate_tag("0"));
        subject.run(|cache| cache.invalidate_all());
    });
}

#[test]
fn g8_queued_and_refused_loads_survive_any_panic() {
    inject_at_each_call(&[Full], async |subject| {
        get(subject, 0).await;
        get_inline(subject, 1).await;
        get_inline(subject, 2).await;
        get_all_with(subject, &[3]).await;
        get_with(subject, 4).await;
    });
}

#[test]
fn g8_nested_loads_survive_any_panic() {
    inject_at_each_call(&[Plain, Full], async |subject| {
        // The last awaits its own key.
        for (outer, inner) in [(0, 2), (1, 2), (3, 3)] {
            let read = async move |cache: &Loading, key: &Key| {
                let cache_inside = cache.clone();
                let nested = async move {
                    let read = cache_inside
                        .get_with(&Key::new(inner), |key| load(key.into_id()))
                        .await
                        .map(|value| unarmed(|| drop(value)));
                    read?;
                    answer(outer)
                };
                let make = |key| {
                    drop(key);
                    nested
                };
                cache.get_with(key, make).await
            };
            subject.spawn(outer, read).await;
        }
    });
}

#[test]
fn g8_failures_stale_answers_and_back_off_survive_any_panic() {
    inject_at_each_call(&[Full], async |subject| {
        subject.given([0, REVOKED, FAILING]);
        sleep(LIFE).await;
        for id in [0, REVOKED, FAILING, FAILING] {
            get(subject, id).await;
        }
        subject.join().await;
        get_all(subject, &[FAILING]).await;
        get(subject, REVOKED).await;
        subject.on(FAILING, |cache, key| cache.invalidate(key));
        sleep(2 * BACKOFF + PROMPTLY).await;
    });
}

#[test]
fn g8_timeouts_survive_any_panic() {
    inject_at_each_call(&[Plain, Full, Batched], async |subject| {
        get(subject, HANGING).await;
        get_with(subject, HANGING).await;
        write_with(subject, HANGING, Op::Put).await;
        sleep(TIMEOUT).await;
    });
}

#[test]
fn g8_writes_survive_any_panic() {
    inject_at_each_call(&[Plain, Full, Sync], async |subject| {
        subject.insert(0, 0);
        subject.insert(0, 1);
        for id in [0, 1] {
            subject.run(|cache| cache.insert_if_absent(Key::new(id), Value::new(2)));
        }
        let ops: [fn() -> Op<Value>; 3] = [|| Op::Keep, || Op::Put(Value::new(3)), || Op::Remove];
        for op in ops {
            let decide = |_: Option<&Value>| {
                call("compute's closure");
                op()
            };
            subject.on(1, |cache, key| cache.compute(key, decide));
        }
        subject.insert(0, TOO_HEAVY);
    });
}

#[test]
fn g8_invalidations_survive_any_panic() {
    inject_at_each_call(&[Plain, Full, Sync], async |subject| {
        subject.given(0..6);
        subject.on(0, |cache, key| cache.invalidate(key));
        subject.run(|cache| {
            cache.invalidate_if(|key, _| {
                call("invalidate_if's closure");
                key.id() == 1
            });
        });
        subject.run(|cache| cache.invalidate_tag("1"));
        subject.run(|cache| cache.invalidate_all());
    });
}

#[test]
fn g8_reads_and_views_survive_any_panic() {
    inject_at_each_call(&[Sync], async |subject| {
        subject.given(0..3);
        subject.on(0, |cache, key| cache.get_if_present(key));
        subject.on(1, |cache, key| cache.peek(key));
        subject.run(|cache| Vec::from_iter(cache.iter()));
        subject.run(|cache| cache.hottest(2));
        subject.run(|cache| cache.coldest(usize::MAX));
    });
}

#[test]
fn g8_eviction_survives_any_panic() {
    inject_at_each_call(&[Plain, Full, Sync], async |subject| {
        subject.given(0..4);
        subject.run(|cache| cache.set_max_capacity(2));
        (4..7).for_each(|id| subject.insert(id, id));
    });
}

#[test]
fn g8_expiry_survives_any_panic() {
    inject_at_each_call(&[Plain, Full, Sync], async |subject| {
        subject.given(0..4);
        sleep(LIFE).await;
        subject.insert(0, 0);
        subject.on(1, |cache, key| cache.invalidate(key));
        sleep(LIFE + secs(1)).await;
        subject.run(|cache| cache.run_maintenance());
    });
}

#[test]
fn g8_the_sweep_survives_any_panic() {
    inject_at_each_call(&[Full, Sync], async |subject| {
        subject.given(0..3);
        subject.insert(3, DEAD);
        sleep(secs(1)).await;
        subject.run(|cache| cache.run_maintenance());
        subject.set_short_of_memory(true);
        sleep(secs(1)).await;
        subject.run(|cache| cache.run_maintenance());
    });
}

#[test]
fn g8_growing_tables_survive_any_panic() {
    inject_at_each_call(&[Plain], async |subject| {
        subject.given(0..40);
        (40..100).for_each(|id| subject.insert(id, 0));
    });
}

#[test]
fn g8_shrinking_tables_survive_a_panic() {
    inject_at_a_sample(24, &[Plain], async |subject| {
        subject.given(0..2_500);
        subject.run(|cache| cache.set_max_capacity(100));
        subject.run(|cache| cache.run_maintenance());
    });
}
