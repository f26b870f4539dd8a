//! Remote changes to a cache whose tasks are never polled, so that a test chooses each slice.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Runtime;

use super::{BUCKETS_PER_STEP, GapCursor, REMOVED_AT_ONCE};
use crate::coherence::{Change, Validity};
use crate::redis::Tier;
use crate::types::Tick;
use crate::{AsyncCache, Clock, RemovalCause, ValueState};

const KEYS: u64 = 4_000;
const LIFETIME: Duration = Duration::from_secs(10);
const TAGS: [&str; 6] = ["all", "2:0", "2:1", "3:0", "3:1", "3:2"];

fn tags_of(key: &u64) -> Vec<String> {
    vec![
        "all".into(),
        format!("2:{}", key % 2),
        format!("3:{}", key % 3),
    ]
}

struct Subject {
    cache: AsyncCache<u64, u64>,
    clock: Clock,
    /// The cause of each value's notice.
    notices: Arc<Mutex<Vec<(u64, RemovalCause)>>>,
    _idle: Runtime,
}

impl Subject {
    /// Each key is its own value.
    fn holding(keys: impl IntoIterator<Item = u64>) -> Self {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let (idle, clock) = (runtime.enable_all().build().unwrap(), Clock::manual());
        let notices = Arc::<Mutex<Vec<_>>>::default();
        let heard = notices.clone();
        let cache = AsyncCache::builder()
            .name("rows")
            .max_capacity(10 * KEYS)
            .expire_after_write(LIFETIME)
            .stale_if_error(LIFETIME)
            .tags(tags_of)
            .removal_listener(move |_, value, cause| heard.lock().unwrap().push((value, cause)))
            .clock(clock.clone())
            .seed(1)
            .runtime(idle.handle().clone())
            .redis(
                Tier::builder("redis://127.0.0.1:1")
                    .grace(10 * LIFETIME)
                    .build()
                    .unwrap(),
            )
            .build()
            .unwrap();
        // Hits take the quick path only in a cache that has caught up.
        cache.core().coherence().mark_synced(cache.core().now());
        keys.into_iter().for_each(|key| cache.insert(key, key));
        Self {
            cache,
            clock,
            notices,
            _idle: idle,
        }
    }

    fn hear(&self, tag: &str) {
        self.cache.core().apply_remote(Change::Tag(tag));
    }

    fn notices(&self) -> Vec<(u64, RemovalCause)> {
        let mut notices = self.notices.lock().unwrap().clone();
        notices.sort_by_key(|&(value, _)| value);
        notices
    }

    /// Keys that are in a table, though no call may show them.
    fn awaiting_removal(&self) -> Vec<u64> {
        let (store, mut keys) = (self.cache.core().store(), Vec::new());
        for stripe in store
            .stripe_indices()
            .filter_map(|index| store.stripe(index))
        {
            let entries = stripe
                .table()
                .iter()
                .filter(|entry| entry.invalidated_at().is_some());
            keys.extend(entries.map(|entry| *entry.key()));
        }
        keys
    }

    fn hits_skip_validity(&self) -> bool {
        let invalidated = || (Validity::INVALIDATED, crate::types::Slot(0));
        self.cache
            .core()
            .coherence()
            .trusts(invalidated, Tick::ZERO)
    }
}

fn explicit(values: impl IntoIterator<Item = u64>) -> Vec<(u64, RemovalCause)> {
    Vec::from_iter(
        values
            .into_iter()
            .map(|value| (value, RemovalCause::Explicit)),
    )
}

#[test]
fn a_small_tag_is_removed_at_once() {
    let keys = 0..REMOVED_AT_ONCE as u64;
    let subject = Subject::holding(keys.clone());
    subject.hear("all");
    assert_eq!(
        (subject.cache.len(), subject.notices()),
        (0, explicit(keys))
    );
    assert!(subject.hits_skip_validity());
}

#[test]
fn no_call_shows_an_entry_that_awaits_removal() {
    let subject = Subject::holding(0..KEYS);
    let cache = &subject.cache;
    subject.hear("all");
    // Catching up with the other instances must not send hits back to the quick path.
    cache.core().coherence().mark_synced(cache.core().now());
    let keys = subject.awaiting_removal();
    assert!(keys.len() >= KEYS as usize - REMOVED_AT_ONCE);
    for key in 0..KEYS {
        assert!(cache.get_if_present(key).is_none() && cache.peek(key).is_none());
        assert!(!cache.contains_key(key));
    }
    assert_eq!(cache.iter().count(), 0);
    cache.invalidate_if(|key, _| panic!("{key} was shown"));
    assert_eq!(cache.invalidate(keys[0]), None);
    subject.clock.advance(LIFETIME);
    assert_eq!(cache.key_state(keys[1]).value, ValueState::Absent);
    assert!(
        cache
            .get_with_blocking(keys[1], |_| Err(std::fmt::Error.into()))
            .is_err()
    );
    assert_eq!(cache.insert_if_absent(keys[2], KEYS), None);
    assert_eq!(cache.hottest(10).len(), 1);
}

#[test]
fn the_cause_is_explicit_whatever_removes_the_entry_first() {
    let removers: [fn(&Subject); 5] = [
        |subject| (0..KEYS).for_each(|key| subject.cache.insert(key, KEYS)),
        |subject| subject.cache.set_max_capacity(1).unwrap(),
        |subject| subject.clock.advance(3 * LIFETIME),
        |subject| subject.cache.invalidate_tag("2:0"),
        |subject| subject.cache.invalidate_all(),
    ];
    for remove in removers {
        let subject = Subject::holding(0..KEYS);
        subject.hear("all");
        remove(&subject);
        subject.cache.run_maintenance();
        assert_eq!(subject.notices(), explicit(0..KEYS));
        assert!(subject.hits_skip_validity());
        subject.cache.check_invariants().unwrap();
    }
}

#[test]
fn tables_are_compacted_once_a_removal_has_ended_and_not_before() {
    let subject = Subject::holding(0..KEYS);
    let core = subject.cache.core();
    let compactions = || core.store().sum(|table| table.compactions().into());
    subject.hear("all");
    while !subject.cache.is_empty() {
        assert_eq!(compactions(), 0);
        core.run_due_jobs();
    }
    while core.run_due_jobs() <= core.now() {}
    assert!(compactions() > 0);
    assert_eq!(core.store().sum(|table| table.is_sparse().into()), 0);
}

#[test]
fn a_load_is_stored_only_if_it_began_after_the_tag() {
    let subject = Subject::holding(0..KEYS);
    let cache = &subject.cache;
    let earlier = cache.get_with_blocking(KEYS, |_| {
        subject.hear("all");
        Ok(1)
    });
    assert_eq!((earlier.unwrap(), cache.get_if_present(KEYS)), (1, None));

    let key = subject.awaiting_removal()[0];
    let later = cache.get_with_blocking(key, |_| {
        cache.run_maintenance();
        Ok(KEYS)
    });
    assert_eq!(
        (later.unwrap(), cache.get_if_present(key)),
        (KEYS, Some(KEYS))
    );
}

#[test]
fn any_mix_of_tags_writes_and_slices_serves_what_removal_at_once_would() {
    let (subject, mut random) = (Subject::holding([]), fastrand::Rng::with_seed(1));
    let (cache, mut model, mut causes) = (&subject.cache, BTreeMap::new(), Vec::new());
    let mut rounds_with_work_left = 0;
    for _ in 0..40 {
        for _ in 0..random.u64(..KEYS) {
            let (key, value) = (random.u64(..KEYS), causes.len());
            cache.insert(key, value as u64);
            causes.push((value as u64, RemovalCause::Explicit));
            if let Some(old) = model.insert(key, value as u64) {
                causes[old as usize].1 = RemovalCause::Replaced;
            }
        }
        let tag = TAGS[random.usize(..TAGS.len())];
        model.retain(|key, _| !tags_of(key).iter().any(|own| own == tag));
        match random.u8(..10) {
            0 => cache.invalidate_tag(tag),
            1 => (model.clear(), cache.core().apply_remote(Change::All)).1,
            _ => subject.hear(tag),
        }
        (0..random.u8(..4)).for_each(|_| _ = cache.core().run_due_jobs());
        rounds_with_work_left += usize::from(!subject.awaiting_removal().is_empty());
        assert_eq!(BTreeMap::from_iter(cache.iter()), model);
        cache.core().store().audit().unwrap();
    }
    assert!(rounds_with_work_left >= 5, "{rounds_with_work_left}");
    cache.invalidate_all();
    cache.run_maintenance();
    assert_eq!(subject.notices(), causes);
}

#[test]
fn a_gap_reaches_every_entry_though_the_table_is_rebuilt_between_its_steps() {
    let subject = Subject::holding([0]);
    let (cache, store) = (&subject.cache, subject.cache.core().store());
    let is_in_the_stripe = |key: &u64| {
        let len = store.read(store.hash_of(key), |stripe| Some(stripe.table().len()));
        len.is_some_and(|len| len > 0)
    };
    let keys = Vec::from_iter((0..).filter(is_in_the_stripe).take(3 * BUCKETS_PER_STEP));
    keys.iter().for_each(|&key| cache.insert(key, key));
    let is_limited = |key: &&u64| {
        let hash = store.hash_of(key);
        let validity = store.view(hash, |table| Some(table.get(hash, key)?.validity().0));
        matches!(validity, Some(Validity::Until(_)))
    };

    let mut cursor = Some(GapCursor::default());
    while keys.iter().filter(is_limited).count() == 0 {
        cursor = cache.core().limit_trust_step(cursor.unwrap());
    }
    assert!(keys.iter().filter(is_limited).count() <= BUCKETS_PER_STEP);
    // The table shrinks, which moves entries to buckets that the walk has passed.
    let (kept, removed) = keys.split_at(keys.len() / 4);
    removed.iter().for_each(|&key| _ = cache.invalidate(key));
    while let Some(from) = cursor {
        cursor = cache.core().limit_trust_step(from);
    }
    assert_eq!(kept.iter().filter(is_limited).count(), kept.len());
}
