//! `cortado-sim`, run as its users run it.

use std::fs;
use std::io::{Seek, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

/// Three keys in a loop: nine of twelve requests can hit.
const LOOP: &str = "a\nb\nc\na\nb\nc\na\nb\nc\na\nb\nc\n";
const SIZED: &str = "key,size\na,600\nb,600\na,600\nb,600\n";
const TIMED: &str =
    "key,time\na,1700000000\na,1700000005\na,1700000015\na,1700000020\na,1700000100\n";

fn sim(input: &str, arguments: &str) -> Command {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_bytes()).unwrap();
    file.rewind().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_cortado-sim"));
    command.args(arguments.split_whitespace()).stdin(file);
    command
}

fn printed(input: &str, arguments: &str) -> String {
    let output = sim(input, arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn column(input: &str, arguments: &str, name: &str) -> Value {
    let text = printed(input, &format!("{arguments} --format json"));
    let rows: Vec<Value> = serde_json::from_str(&text).unwrap();
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn csv_has_a_row_for_each_policy_and_capacity() {
    assert_eq!(
        printed(LOOP, "--policies lru,optimum --capacity 3,2 --format csv"),
        "policy,capacity,unit,requests,hits,hit_ratio,loads\n\
         lru,2,entries,12,0,0.0,12\n\
         lru,3,entries,12,9,0.75,3\n\
         optimum,2,entries,12,6,0.5,6\n\
         optimum,3,entries,12,9,0.75,3\n"
    );
}

#[test]
fn the_default_range_ends_with_room_for_every_key() {
    assert_eq!(column(LOOP, "", "capacity"), json!([1, 2, 3]));
    let all = "--policies adaptive,hill-climbing,lru,fifo,lfu,optimum --capacity 3";
    assert_eq!(column(LOOP, all, "hits"), json!([9, 9, 9, 9, 9, 9]));
}

#[test]
fn a_target_is_found_between_the_default_capacities() {
    // The first 60 keys come once; the loop of 37 after them spans several of the spool's blocks.
    let keys = (100..160).chain((0..37).cycle().take(40_000));
    let input: String = keys.map(|key| format!("{key}\n")).collect();
    let table = printed(&input, "--policies lru --target 90%");
    assert!(table.contains("reaches 90% is 37 entries"), "{table}");
}

#[test]
fn a_target_out_of_reach_is_explained() {
    assert!(printed(LOOP, "--target 90%").contains("at most 75.00% can hit"));
    assert!(printed(LOOP, "--target 75% --capacity 1").contains("leave out --capacity"));
    let timed = "--key key --time time --target 70% --expire-after-write 10s";
    assert!(printed(TIMED, timed).contains("40.00% hit, because entries expire"));
}

#[test]
fn capacity_is_in_bytes_if_the_input_has_sizes() {
    let hits = |more| column(SIZED, &format!("--policies lru {more}"), "hits");
    assert_eq!(hits("--capacity 1KiB,2KiB"), json!([0, 2]));
    assert_eq!(hits("--capacity 1199,1200"), json!([0, 2]));
    assert_eq!(hits("--capacity 1,2 --size none"), json!([0, 2]));
}

#[test]
fn a_refresh_loads_without_making_its_caller_wait() {
    let arguments =
        "--key key --time time --capacity 5 --refresh-after-write 10s --expire-after-write 1m";
    let expected = json!({
        "loads": [3], "refreshes": [1], "waited": [2],
        "mean_age_seconds": [5.0], "max_age_seconds": [15.0],
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&column(TIMED, arguments, name), value, "{name}");
    }
}

#[cfg(unix)]
#[test]
fn a_file_name_stays_text_in_the_plot() {
    let dir = tempfile::tempdir().unwrap();
    let (input, plot) = (
        dir.path().join("<a>&\u{1}.txt"),
        dir.path().join("plot.svg"),
    );
    fs::write(&input, LOOP).unwrap();
    let run = |plot| {
        sim("", "--plot")
            .arg(plot)
            .arg(&input)
            .output()
            .unwrap()
            .status
    };
    assert!(
        !run(&input).success(),
        "the plot must not replace the input"
    );
    assert!(run(&plot).success());
    let svg = fs::read_to_string(&plot).unwrap();
    assert!(svg.contains("&lt;a&gt;&amp;\u{fffd}.txt"), "{svg}");
}

#[test]
fn an_error_is_one_line_that_names_the_cause() {
    for (arguments, cause) in [
        ("no-such-file", "no-such-file"),
        ("--capacity 1MiB", "needs sizes"),
        ("--capacity 10,000", "a comma separates capacities"),
        ("--target 0.9", "% sign"),
        ("--policies arc", "hill-climbing"),
        ("--expire-after-write 5", "no unit"),
        ("--expire-after-write 5s", "need timestamps"),
        (
            "--expire-after-write 5s --policies fifo",
            "fifo has no expiry",
        ),
        (
            "--expire-after-write 5s --refresh-after-write 9s",
            "must be shorter",
        ),
    ] {
        let output = sim(LOOP, arguments).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success(), "{arguments}");
        assert!(
            error.contains(cause) && error.lines().count() == 1,
            "{error}"
        );
    }
}

#[test]
fn a_closed_pipe_is_quiet() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = sim(LOOP, "")
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[test]
fn times_out_of_order_stop_only_a_replay_that_uses_them() {
    let rows = (0..200).map(|row| format!("a,{}\n", 1_700_000_000 - 3_600 * row));
    let newest_first = format!("key,time\n{}", rows.collect::<String>());
    assert_eq!(column(&newest_first, "--capacity 1", "hits"), json!([199]));
    let timed = sim(&newest_first, "--capacity 1 --expire-after-write 1s")
        .output()
        .unwrap();
    assert!(!timed.status.success());
}

#[test]
fn json_lines_replay_by_a_nested_field() {
    let line = |uri| json!({"ts": 1_700_000_000.5, "request": {"uri": uri}}).to_string() + "\n";
    let log: String = LOOP.lines().map(line).collect();
    let arguments = "--key request.uri --capacity 3 --expire-after-write 1m";
    assert_eq!(column(&log, arguments, "hits"), json!([9]));
}
