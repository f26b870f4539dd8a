//! The wheel alone, and against a sorted model.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;
use crate::policy::tests::seeded;

const HOUR: u64 = 3_600_000_000_000;

fn drain(wheel: &mut Wheel, now: u64) -> Vec<u32> {
    let mut due = Vec::new();
    loop {
        match wheel.step(Tick(now), Precision::Exact) {
            Timer::Due(slot) => due.push(slot.0),
            Timer::Working => {}
            Timer::Idle => return due,
        }
    }
}

#[test]
fn a_timer_fires_at_its_nanosecond_however_far_off() {
    for deadline in [1, 64, HOUR + 1, Tick::LAST.0] {
        let mut wheel = Wheel::new();
        wheel.set(Slot(3), Tick(deadline));
        assert_eq!(drain(&mut wheel, deadline - 1), []);
        assert_eq!(drain(&mut wheel, deadline), [3]);
        assert_eq!(wheel.next_deadline(Precision::Coarse), Tick::NEVER);
    }
}

#[test]
fn a_timer_set_after_the_clock_stepped_back_waits_for_its_time() {
    let mut wheel = Wheel::new();
    wheel.set(Slot(0), Tick(9 * HOUR + 1));
    assert_eq!(drain(&mut wheel, 9 * HOUR), []);
    wheel.set(Slot(1), Tick(2 * HOUR));
    assert_eq!(drain(&mut wheel, HOUR), []);
    assert!(wheel.next_deadline(Precision::Coarse) > Tick(HOUR));
    assert_eq!(drain(&mut wheel, 2 * HOUR), [1]);
    assert_eq!(drain(&mut wheel, 10 * HOUR), [0]);
}

#[test]
fn a_crowded_bucket_cascades_one_timer_a_step() {
    let mut wheel = Wheel::new();
    let start = 1 << 40;
    (0..1_000).for_each(|slot| wheel.set(Slot(slot), Tick(start + (1 << 30))));
    let steps = std::iter::repeat_with(|| wheel.step(Tick(start + COARSE_MASK), Precision::Coarse));
    assert_eq!(
        steps.take_while(|&step| step == Timer::Working).count(),
        1_000
    );
}

#[derive(Clone, Debug)]
enum Op {
    Set(Slot, i64),
    Cancel(Slot),
    Advance(i64),
    /// Up to this many steps, so that other calls land in the middle of a cascade.
    Run(usize, Precision),
}

fn op() -> impl Strategy<Value = Op> {
    let slot = || (0..24_u32).prop_map(Slot);
    // Every order of magnitude, and one time in four backwards.
    let span = || {
        (0..i64::MAX, 0..63_u32, 0..4).prop_map(|(n, shift, way)| match way {
            0 => -(n >> shift),
            _ => n >> shift,
        })
    };
    let precision = prop_oneof![Just(Precision::Coarse), Just(Precision::Exact)];
    let steps = prop_oneof![1..4_usize, Just(usize::MAX)];
    prop_oneof![
        5 => (slot(), span()).prop_map(|(slot, span)| Op::Set(slot, span)),
        1 => slot().prop_map(Op::Cancel),
        2 => span().prop_map(Op::Advance),
        4 => (steps, precision).prop_map(|(steps, precision)| Op::Run(steps, precision)),
    ]
}

struct Pair {
    wheel: Box<Wheel>,
    model: BTreeSet<(Tick, Slot)>,
    now: Tick,
}

impl Pair {
    fn apply(&mut self, op: Op) {
        let after = |span| Tick(self.now.0.saturating_add_signed(span));
        match op {
            Op::Set(slot, span) => self.set(slot, after(span)),
            Op::Cancel(slot) => self.set(slot, Tick::NEVER),
            Op::Advance(span) => self.now = after(span).min(Tick::LAST),
            Op::Run(steps, precision) => self.run(steps, precision),
        }
        let timers = self.wheel.audit().unwrap().into_iter();
        let timers = timers.map(|slot| (self.wheel.deadline(slot), slot));
        assert_eq!(timers.collect::<BTreeSet<_>>(), self.model);
        assert!(self.wheel.next_deadline(Precision::Coarse).0 <= self.first().0 | COARSE_MASK);
    }

    fn set(&mut self, slot: Slot, deadline: Tick) {
        self.wheel.set(slot, deadline);
        self.model.retain(|&(_, other)| other != slot);
        if deadline != Tick::NEVER {
            self.model.insert((deadline, slot));
        }
    }

    fn run(&mut self, steps: usize, precision: Precision) {
        for step in 0..steps {
            assert!(step <= 24 * (LEVELS + 2), "the wheel does not settle");
            let has_work = self.wheel.next_deadline(Precision::Coarse) <= self.now;
            match self.wheel.step(self.now, precision) {
                Timer::Due(slot) => {
                    let timer = *self.model.iter().find(|timer| timer.1 == slot).unwrap();
                    assert!(timer.0 <= self.now, "fired early");
                    self.model.remove(&timer);
                }
                Timer::Working => {}
                Timer::Idle => {
                    let slack = if precision == Precision::Coarse {
                        COARSE_MASK
                    } else {
                        0
                    };
                    assert!(self.first().0 | slack > self.now.0, "left a due timer");
                    assert!(!has_work, "a sleeper would spin");
                    return;
                }
            }
        }
    }

    fn first(&self) -> Tick {
        self.model.first().map_or(Tick::NEVER, |timer| timer.0)
    }
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn the_wheel_agrees_with_a_sorted_model(ops in prop::collection::vec(op(), 0..150)) {
        let mut pair = Pair { wheel: Wheel::new(), model: BTreeSet::new(), now: Tick::ZERO };
        let end = [Op::Advance(i64::MAX), Op::Advance(i64::MAX), Op::Run(usize::MAX, Precision::Coarse)];
        ops.into_iter().chain(end).for_each(|op| pair.apply(op));
        prop_assert!(pair.model.is_empty());
    }
}
