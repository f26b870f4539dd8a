//! G18: a budget's resizes against writes, and members that are dropped meanwhile.

use std::sync::Arc;

use cortado::{Budget, Cache};
use shuttle::thread;

use crate::explore::explore;
use crate::fixture::*;

/// So large that a cache's own bytes do not matter.
const ENTRY: u64 = 1 << 30;

fn room_for(entries: u64) -> u64 {
    entries * ENTRY + ENTRY / 2
}

#[test]
fn writes_that_race_with_a_resize_end_within_the_budget_and_every_value_is_accounted_for() {
    explore(|| {
        let (world, budget) = (World::new(), Budget::bytes(room_for(4)));
        let first = world
            .wire(Cache::builder())
            .budget(&budget, |_, _| ENTRY)
            .build()
            .unwrap();
        let second = Cache::<u64, u64>::builder()
            .seed(0)
            .budget(&budget, |_, _| ENTRY)
            .build()
            .unwrap();
        (0..3).for_each(|key| first.insert(key, key));
        let entries = pick(&[0, 1, 2, 6]);
        race(&[
            &|| first.insert(3, 3),
            &|| (0..2).for_each(|key| second.insert(key, key)),
            &|| budget.set_bytes(room_for(entries)),
        ]);
        second.check_invariants().unwrap();
        assert!(first.len() + second.len() <= entries);
        world.assert_accounts_for(&first, (0..4).map(|key| (key, key)));
    });
}

#[test]
fn a_member_that_is_dropped_while_it_is_made_to_shrink_gives_back_all_its_room() {
    explore(|| {
        let (budget, value) = (Budget::bytes(room_for(4)), Arc::new(()));
        let join = || {
            Cache::<u64, Arc<()>>::builder()
                .seed(0)
                .budget(&budget, |_, _| ENTRY)
                .build()
                .unwrap()
        };
        let (leaver, stayer) = (join(), join());
        (0..4).for_each(|key| leaver.insert(key, value.clone()));
        let leaving = thread::spawn(move || drop(leaver));
        race(&[
            &|| (0..2).for_each(|key| stayer.insert(key, Arc::new(()))),
            &|| budget.set_bytes(room_for(3)),
        ]);
        leaving.join().unwrap();
        assert_eq!(Arc::strong_count(&value), 1);

        (2..6).for_each(|key| stayer.insert(key, Arc::new(())));
        stayer.check_invariants().unwrap();
        assert_eq!((stayer.len(), budget.used()), (3, stayer.memory_used()));
    });
}
