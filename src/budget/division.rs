//! Divides bytes among members, by what each would save with them.

use crate::sizing::{BySize, SCALES};

/// What one member needs, in bytes.
pub(super) struct Need {
    pub(super) floor: f64,
    pub(super) ceiling: f64,
    /// What it has now.
    pub(super) limit: f64,
    /// Rising sizes that it might have.
    pub(super) sizes: BySize<f64>,
    /// The load time at each, which never rises.
    pub(super) costs: BySize<f64>,
}

/// One member's step to a larger size.
struct Step {
    member: usize,
    to: f64,
    saved_per_byte: f64,
}

/// Starts each member at its smallest size, and takes the steps that save most for each byte. What is
/// then left is shared equally.
pub(super) fn best(needs: &[Need], bytes: f64) -> Vec<f64> {
    let mut shares = Vec::from_iter(
        needs
            .iter()
            .map(|need| need.sizes[0].min(need.limit * SCALES[0])),
    );
    fit(&mut shares, needs, bytes);
    let mut left = bytes - shares.iter().sum::<f64>();
    let mut steps = Vec::from_iter(
        needs
            .iter()
            .enumerate()
            .flat_map(|(member, need)| steps(member, need)),
    );
    steps.sort_by(|one, other| other.saved_per_byte.total_cmp(&one.saved_per_byte));
    for Step { member, to, .. } in steps {
        let more = (to.min(needs[member].ceiling) - shares[member])
            .min(left)
            .max(0.0);
        (shares[member], left) = (shares[member] + more, left - more);
    }
    // Those with least room first, so that what a ceiling leaves goes to the rest.
    let room = |member: usize| needs[member].ceiling - shares[member];
    let mut order = Vec::from_iter((0..needs.len()).map(|member| (member, room(member))));
    order.sort_by(|(_, one), (_, other)| one.total_cmp(other));
    for (rank, (member, room)) in order.into_iter().enumerate() {
        let more = room.min(left / (needs.len() - rank) as f64).max(0.0);
        (shares[member], left) = (shares[member] + more, left - more);
    }
    shares
}

/// From the smallest size, each time to the one that saves most for each byte. It may pass sizes that
/// save little, as a loop hits only once it fits.
fn steps(member: usize, need: &Need) -> impl Iterator<Item = Step> {
    let mut from = 0;
    std::iter::from_fn(move || {
        let saving = |to: usize| {
            (need.costs[from] - need.costs[to]) / (need.sizes[to] - need.sizes[from]).max(1.0)
        };
        let options = (from + 1..SCALES.len())
            .rev()
            .map(|to| (to, saving(to)))
            .filter(|(_, saved)| *saved > 0.0);
        let (to, saved_per_byte) = options.max_by(|(_, one), (_, other)| one.total_cmp(other))?;
        from = to;
        Some(Step {
            member,
            to: need.sizes[to],
            saved_per_byte,
        })
    })
}

/// Brings each share within its floor and ceiling, and their sum within `bytes`. Floors give way last.
pub(super) fn fit(shares: &mut [f64], needs: &[Need], bytes: f64) {
    let floor = |need: &Need| need.floor.min(need.ceiling);
    for (share, need) in shares.iter_mut().zip(needs) {
        *share = share.min(need.ceiling).max(floor(need));
    }
    let (total, floors): (f64, f64) = (shares.iter().sum(), needs.iter().map(floor).sum());
    if total > bytes {
        for (share, floor) in shares.iter_mut().zip(needs.iter().map(floor)) {
            *share = match floors < bytes {
                true => floor + (*share - floor) * (bytes - floors) / (total - floors),
                false => floor * bytes / floors.max(1.0),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn need(costs: BySize<f64>) -> Need {
        Need {
            floor: 0.0,
            ceiling: f64::MAX,
            limit: 100.0,
            sizes: SCALES.map(|scale| scale * 100.0),
            costs,
        }
    }

    #[test]
    fn bytes_go_past_a_flat_stretch_to_a_loop_and_not_to_a_scan() {
        let (scan, looping) = (need([0.0; 5]), need([9.0, 9.0, 9.0, 0.0, 0.0]));
        let gentle = need([3.0, 2.0, 1.5, 1.0, 0.5]);
        assert_eq!(best(&[scan, looping, gentle], 300.0), [25.0, 200.0, 75.0]);
    }

    #[test]
    fn what_saves_nothing_is_shared_equally_within_the_bounds() {
        let capped = Need {
            ceiling: 40.0,
            ..need([0.0; 5])
        };
        let floored = Need {
            floor: 125.0,
            ..need([0.0; 5])
        };
        assert_eq!(
            best(&[need([0.0; 5]), capped, floored], 300.0),
            [80.0, 40.0, 180.0]
        );
    }

    #[test]
    fn floors_that_cannot_all_be_met_give_way_in_proportion() {
        let needs = [100.0, 300.0].map(|floor| Need {
            floor,
            ..need([0.0; 5])
        });
        assert_eq!(best(&needs, 200.0), [50.0, 150.0]);
    }
}
