//! The guard through the interface that the store uses. Key `n` lives in slot `n`.

use std::ops::Range;

use super::entries::Place;
use super::tests::{address, hit, set_capacity, whole};
use super::*;
use crate::types::{Slot, Tick, Weight};
use crate::values::EvictionPolicy;

const CAPACITY: u64 = 1_000;
/// Orders placed between an order's two reads. LRU needs twice as many entries to hit.
const DELAY: u32 = 300;
/// The weight of the window, with its first share of the capacity.
const FIRST_WINDOW: u128 = 10;

struct Shop {
    policy: Policy,
    weight: Weight,
    lifetime: Option<u64>,
    now: Tick,
}

impl Shop {
    /// A cache whose main is full of keys that are never read again.
    fn new(bound: Bound, weight: u64) -> Self {
        let mut shop = Self {
            policy: whole(bound, EvictionPolicy::Adaptive, 1),
            weight: Weight(weight),
            lifetime: None,
            now: Tick::ZERO,
        };
        shop.read_all(0..3_000);
        shop
    }

    fn unweighted() -> Self {
        Self::new(Bound::Entries(CAPACITY), 1)
    }

    fn read(&mut self, key: u32) -> bool {
        let address = address(key);
        if hit(&mut self.policy, key) {
            return true;
        }
        let deadline = self.lifetime.map(|lifetime| Tick(self.now.0 + lifetime));
        self.policy.put(Put {
            address,
            weight: self.weight,
            deadline: deadline.unwrap_or(Tick::NEVER),
        });
        while self.policy.evict().is_some() {}
        false
    }

    fn read_all(&mut self, keys: Range<u32>) {
        keys.for_each(|key| _ = self.read(key));
    }

    /// Places an order at each tick, and returns the percentage of second reads that hit.
    fn place(&mut self, orders: Range<u32>, delay: u32) -> usize {
        let count = orders.len();
        let hits = orders.filter(|&order| {
            self.tick();
            self.read(order);
            self.read(order - delay)
        });
        100 * hits.count() / count
    }

    fn tick(&mut self) {
        self.now.0 += 1;
        loop {
            match self.policy.next_timer(self.now, Precision::Exact) {
                Timer::Due(address) => self.policy.remove(address.slot),
                Timer::Working => {}
                Timer::Idle => return,
            }
        }
    }

    fn window(&self) -> u128 {
        self.policy.entries.total(Place::Window)
    }
}

#[test]
fn the_window_widens_for_late_second_reads_whatever_they_weigh() {
    let weighted = |weight| Shop::new(Bound::Weight(Weight(CAPACITY * weight)), weight);
    for mut shop in [Shop::unweighted(), weighted(1), weighted(1 << 50)] {
        shop.place(10_000..13_000, DELAY);
        assert_eq!(shop.place(13_000..14_000, DELAY), 100);
    }
}

#[test]
fn keys_too_heavy_for_lru_to_hold_do_not_widen_the_window() {
    let mut shop = Shop::new(Bound::Weight(Weight(CAPACITY)), 1);
    shop.weight = Weight(3);
    shop.place(10_000..13_000, DELAY);
    assert!(shop.window() <= FIRST_WINDOW);
}

#[test]
fn the_guard_follows_a_new_capacity() {
    let mut shop = Shop::unweighted();
    set_capacity(&mut shop.policy, 3 * CAPACITY / 2);
    shop.place(10_000..15_000, 2 * DELAY);
    assert_eq!(shop.place(15_000..16_000, 2 * DELAY), 100);

    let mut shop = Shop::unweighted();
    set_capacity(&mut shop.policy, CAPACITY / 2);
    shop.place(10_000..13_000, DELAY);
    assert!(shop.window() <= FIRST_WINDOW);
}

#[test]
fn a_key_that_would_have_expired_is_no_win_for_lru() {
    let mut shop = Shop::unweighted();
    shop.lifetime = Some(u64::from(DELAY / 2));
    shop.place(10_000..13_000, DELAY);
    assert!(shop.window() <= FIRST_WINDOW);

    shop.lifetime = Some(u64::from(DELAY * 2));
    shop.place(13_000..16_000, DELAY);
    assert_eq!(shop.place(16_000..17_000, DELAY), 100);
}

#[test]
fn an_invalidated_key_is_no_win_for_lru_and_takes_none_of_its_room() {
    let mut shop = Shop::unweighted();
    let invalidate = |shop: &mut Shop, key| {
        shop.read(key);
        shop.policy.remove(Slot(key));
    };
    (0..3_000).for_each(|turn| invalidate(&mut shop, 5_000 + turn % DELAY));
    shop.read_all(6_000..7_000);
    assert!(shop.window() <= FIRST_WINDOW);

    for order in 10_000..13_000 {
        shop.place(order..order + 1, DELAY);
        (5_000..5_003).for_each(|key| invalidate(&mut shop, key));
    }
    assert_eq!(shop.place(13_000..14_000, DELAY), 100);
}

fn restored() -> Shop {
    let mut shop = Shop {
        policy: whole(Bound::Entries(CAPACITY), EvictionPolicy::Adaptive, 1),
        ..Shop::unweighted()
    };
    for key in 0..1_000 {
        let (address, weight, deadline) = (address(key), Weight::ONE, Tick::NEVER);
        shop.policy.restore(
            Put {
                address,
                weight,
                deadline,
            },
            Queue::Probation,
        );
    }
    shop
}

#[test]
fn restored_entries_take_up_lrus_room() {
    let mut shop = restored();
    shop.read_all(2_000..2_700);
    let recency = shop.policy.recency().unwrap();
    assert!(!recency.renew(epoch::ShortEpoch(0), Weight::ONE));
}

#[test]
fn restored_entries_count_as_held_by_lru_and_so_earn_no_credit() {
    let mut shop = restored();
    shop.read_all(0..1_000);
    shop.place(10_000..11_000, DELAY);
    assert!(shop.place(11_000..11_500, DELAY) > 90);
}
