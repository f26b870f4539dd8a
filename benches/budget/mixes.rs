//! The total load time of caches that share a budget, with an equal split of it as 100.
//!
//! Each cache reads its trace from the start and wraps round, and their requests are evenly interleaved.
//! A manual clock counts the load time.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use cortado::{Budget, Cache, Clock};

use crate::input::{Cell, Request, read_traces};

const MB: u64 = 1_000_000;
/// In place of a trace: it never repeats a key.
const SCAN: &str = "scan";

#[derive(Clone, Copy)]
struct Member {
    trace: &'static str,
    first_request: usize,
    entry_bytes: u64,
    load: Duration,
    /// In each half of the run.
    requests: [u64; 2],
}

fn member(trace: &'static str, entry_bytes: u64, load_ms: u64, thousands: u64) -> Member {
    Member {
        trace,
        first_request: 0,
        entry_bytes,
        load: Duration::from_millis(load_ms),
        requests: [thousands * 1_000; 2],
    }
}

fn mixes() -> Vec<(&'static str, u64, Vec<Member>)> {
    let shifting = |requests, member| Member { requests, ..member };
    let later = |first_request, member| Member {
        first_request,
        ..member
    };
    let with_scan = |thousands| {
        vec![
            member(SCAN, 1_000, 2, thousands),
            member("orm-busy", 1_000, 10, 500),
            member("oltp", 300, 1, 457),
            member("web07", 5_000, 30, 38),
        ]
    };
    let shortened = |member: Member| shifting(member.requests.map(|requests| requests / 4), member);
    let one_of_many = |n: u64| {
        later(
            n as usize * 7_919,
            member(
                ["orm-busy", "oltp", "scarab-recs", "web07", SCAN][n as usize % 5],
                500 << (n % 4),
                1 << (n % 7),
                5 + n % 3 * 10,
            ),
        )
    };
    vec![
        (
            "three services",
            16 * MB,
            vec![
                member("orm-busy", 500, 2, 750),
                member("scarab-recs", 2_000, 20, 622),
                member("web07", 10_000, 50, 38),
            ],
        ),
        (
            "four buffers",
            6 * MB,
            [
                ("oltp", 457),
                ("loop", 253),
                ("sprite", 67),
                ("2_pools", 50),
            ]
            .map(|(trace, thousands)| member(trace, 4_000, 5, thousands))
            .into(),
        ),
        ("a scan", 8 * MB, with_scan(300)),
        (
            "a shift",
            10 * MB,
            vec![
                shifting([1_000_000, 100_000], member("scarab-recs", 1_000, 10, 0)),
                shifting([80_000, 800_000], member("oltp", 1_000, 10, 0)),
                member("orm-busy", 200, 1, 250),
            ],
        ),
        (
            "three alike",
            9 * MB,
            [("oltp", 300), ("scarab-recs", 400), ("orm-busy", 600)]
                .map(|(trace, thousands)| member(trace, 1_000, 10, thousands))
                .into(),
        ),
        (
            "a costly loop",
            12 * MB,
            vec![
                member("loop", 10_000, 20, 253),
                later(2_000_000, member("orm-busy", 300, 3, 600)),
                member("2_pools", 2_000, 3, 50),
                member("gli", 1_000, 10, 30),
                member("scarab-recs", 1_500, 5, 300),
            ],
        ),
        (
            "a scan of 94%",
            8 * MB,
            with_scan(15_600).into_iter().map(shortened).collect(),
        ),
        ("100 members", 100 * MB, (0..100).map(one_of_many).collect()),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum Split {
    /// Each cache has an equal budget of its own, and so pays for its miniatures too.
    Equal,
    /// Each has an equal `max_capacity` and a weigher, and none of its own bytes are counted.
    Uncounted,
    Shared,
}

/// The seconds that loads took, apart from the scans', and the seconds in all.
fn load_time(
    bytes: u64,
    members: &[Member],
    split: Split,
    traces: &HashMap<String, Vec<Request>>,
) -> Result<[f64; 2]> {
    let (shared, clock, equal) = (
        Budget::bytes(bytes),
        Clock::manual(),
        bytes / members.len() as u64,
    );
    let build = |&Member { entry_bytes, .. }: &Member| {
        let (builder, size) = (
            Cache::<u64, ()>::builder().clock(clock.clone()).seed(1),
            move |_: &u64, _: &()| entry_bytes,
        );
        match split {
            Split::Equal => builder.budget(&Budget::bytes(equal), size),
            Split::Uncounted => builder.max_capacity(equal).weigher(size),
            Split::Shared => builder.budget(&shared, size),
        }
        .build()
    };
    let caches = members.iter().map(build).collect::<Result<Vec<_>, _>>()?;
    let mut positions = Vec::from_iter(members.iter().map(|member| member.first_request));
    let keys = Vec::from_iter(members.iter().map(|member| traces.get(member.trace)));
    for half in 0..2 {
        // Each member's next request, by how far through the half it comes.
        let mut turns = BinaryHeap::from_iter((0..members.len()).map(|index| Reverse((0, index))));
        while let Some(Reverse((time, index))) = turns.pop() {
            let (member, position) = (members[index], positions[index]);
            let key =
                keys[index].map_or(position as u64, |trace| trace[position % trace.len()].key);
            caches[index].get_with_blocking(key, |_| {
                clock.advance(member.load);
                Ok(())
            })?;
            positions[index] += 1;
            turns.extend(
                u64::checked_add(time, u64::MAX / member.requests[half] + 1)
                    .map(|next| Reverse((next, index))),
            );
        }
    }
    let seconds = |(member, cache): (&Member, &Cache<u64, ()>)| {
        cache.stats().loads as f64 * member.load.as_secs_f64()
    };
    let all = || members.iter().zip(&caches);
    Ok([
        all()
            .filter(|(member, _)| member.trace != SCAN)
            .map(seconds)
            .sum(),
        all().map(seconds).sum(),
    ])
}

pub fn report(dir: &Path) -> Result<()> {
    let mixes = mixes();
    let names = mixes
        .iter()
        .flat_map(|(.., members)| members)
        .map(|member| member.trace);
    let cell = |trace: &str| Cell {
        trace: trace.to_owned(),
        capacity: 0,
        ratios: Vec::new(),
    };
    let traces = read_traces(
        dir,
        &Vec::from_iter(names.filter(|&name| name != SCAN).map(cell)),
    )?;
    println!(
        "{:16} {:>8} {:>14} {:>22}",
        "mix", "shared", "without scans", "against uncounted split"
    );
    for (name, bytes, members) in &mixes {
        let time = |split| load_time(*bytes, members, split, &traces);
        let (equal, uncounted, shared) = (
            time(Split::Equal)?,
            time(Split::Uncounted)?,
            time(Split::Shared)?,
        );
        let [without_scans, all] = [0, 1].map(|part| 100.0 * shared[part] / equal[part]);
        println!(
            "{name:16} {all:8.1} {without_scans:14.1} {:22.1}",
            100.0 * shared[1] / uncounted[1]
        );
    }
    Ok(())
}
