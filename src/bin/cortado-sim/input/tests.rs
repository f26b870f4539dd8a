//! Each way of saving an input reads like the clean file, and what is unclear is refused.

use std::io::{self, Cursor, Read, Write};
use std::path::Path;
use std::time::Duration;

use clap::Parser;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use super::lines::MAX_LINE;
use super::reader::Reader;
use super::request::KeyId;
use super::*;

const KEYS: &str = "/a\n/a-longer-key\n/a\n";
const TABLE: &str = "time,key,size\n1700000000,/a,10\n1700000001,\"/b,c\",2000\n1700000003,/a,10\n";
const LOG: &str = concat!(
    "10.0.0.1 - - [31/Jan/2024:09:30:00 +0000] \"GET /a?x=1 HTTP/1.1\" 200 10\n",
    "::1 - jo [31/Jan/2024:10:30:01 +0100] \"GET /a?x=\\\"2 HTTP/2.0\" 200 2000 \"-\" \"a, b; c\"\n",
    "10.0.0.1 - - [31/Jan/2024:09:30:02 +0000] \"-\" 400 0 \"-\" \"-\"\n",
    "10.0.0.1 - - [31/Jan/2024:09:30:03 +0000] \"HEAD /a?x=1 HTTP/1.1\" 304 -\n",
);
const JSON: &str = concat!(
    r#"{"time":1700000000,"key":"/a","size":10}"#,
    "\n",
    r#"{"size":2e3,"key":"/b, \"c\"","time":1.700000001e9}"#,
    "\n",
    r#" {"time": "1700000003", "key": "\/a", "size": "10", "more": [{}]}"#,
    "\n",
);
const CADDY: &str = concat!(
    r#"{"level":"info","ts":1699999999.5,"msg":"serving"}"#,
    "\n",
    r#"{"ts":1700000000.25,"request":{"uri":"/a","at_ms":0},"size":10,"headers":{"Content-Length":["10"]}}"#,
    "\n",
    r#"{"ts":1700000001.25,"request":{"uri":"/b","at_ms":1000},"size":2000,"headers":{"Content-Length":["2000"]}}"#,
    "\n",
    r#"{"ts":1700000002.25,"request":{"uri":null}}"#,
    "\n",
    r#"{"ts":1700000003.25,"request":{"uri":"/a","at_ms":3000},"size":10,"headers":{"Content-Length":["10"]}}"#,
    "\n",
);
const SIZES: Option<[u64; 3]> = Some([10, 2000, 10]);
const SECONDS: Option<[u64; 3]> = Some([0, 1, 3]);

fn reader(source: impl Read + Send + 'static, flags: &str) -> Result<Reader, InputError> {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        columns: Columns,
    }
    let flags = Flags::parse_from(["sim"].into_iter().chain(flags.split_whitespace()));
    Reader::new("trace", Box::new(source), &flags.columns).map_err(|fault| fault.in_file("trace"))
}

fn read(input: impl AsRef<[u8]>, flags: &str) -> Result<Vec<Request>, String> {
    let requests = reader(Cursor::new(input.as_ref().to_vec()), flags).and_then(Iterator::collect);
    requests.map_err(|error| error.to_string())
}

/// Every sample asks for one key, then another, then the first again.
fn requests(sizes: Option<[u64; 3]>, seconds: Option<[u64; 3]>) -> Vec<Request> {
    let request = |(index, key): (usize, u32)| Request {
        key: KeyId(key),
        size: sizes.map(|sizes| sizes[index]),
        time: seconds.map(|seconds| Duration::from_secs(seconds[index])),
    };
    [0, 1, 0].into_iter().enumerate().map(request).collect()
}

#[track_caller]
fn reads_as(input: &str, flags: &str, sizes: Option<[u64; 3]>, seconds: Option<[u64; 3]>) {
    assert_eq!(read(input, flags), Ok(requests(sizes, seconds)), "{input}");
}

#[track_caller]
fn changes_nothing<T: AsRef<[u8]>>(save: impl Fn(&str) -> T) {
    let samples = [
        (KEYS, None, None),
        ("/a 10\n/b 2000\n/a 10\n", SIZES, None),
        (TABLE, SIZES, SECONDS),
        (LOG, None, SECONDS),
        (JSON, SIZES, SECONDS),
    ];
    for (clean, sizes, seconds) in samples {
        assert_eq!(
            read(save(clean), ""),
            Ok(requests(sizes, seconds)),
            "{clean}"
        );
    }
}

#[track_caller]
fn refuses(input: impl AsRef<[u8]>, flags: &str, parts: &[&str]) {
    let message = read(input, flags).unwrap_err();
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    assert!(!message.contains(char::is_control), "{message}");
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn zstd(text: &[u8]) -> Vec<u8> {
    compress_to_vec(text, CompressionLevel::Fastest)
}

fn timed([first, second, third]: [&str; 3]) -> String {
    format!("time\tkey\n{first}\ta\n{second}\tb\n{third}\ta\n")
}

#[test]
fn keys_sizes_tables_and_logs_need_no_flags() {
    changes_nothing(str::to_owned);
}

#[test]
fn line_endings_change_nothing() {
    changes_nothing(|text| text.replace('\n', "\r\n"));
    changes_nothing(|text| text.replace('\n', "\r"));
    changes_nothing(|text| text.trim_end().to_owned());
}

#[test]
fn a_byte_order_mark_changes_nothing() {
    changes_nothing(|text| format!("\u{feff}{text}"));
}

#[test]
fn utf16_changes_nothing() {
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        changes_nothing(|text| {
            let text = format!("\u{feff}{}", text.replace("/a", "/é🦀"));
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        });
    }
}

#[test]
fn blank_rows_change_nothing() {
    changes_nothing(|text| format!("\n{}", text.replace('\n', "\n \n\n")));
    changes_nothing(|text| "\n".repeat(3 * MAX_LINE) + text);
    reads_as(&TABLE.replace('\n', "\n,,\n"), "", SIZES, SECONDS);
}

#[test]
fn a_title_changes_nothing_and_is_reported() {
    changes_nothing(|text| format!("Traffic in the shop\n\n{text}"));
    reads_as(
        &format!("Traffic,,\nYear,2024,\n{TABLE}"),
        "",
        SIZES,
        SECONDS,
    );
    let notes = reader(Cursor::new(format!("My keys\n{KEYS}")), "")
        .unwrap()
        .notes;
    assert_eq!(notes, ["line 1 is not read as a request: \"My keys\""]);
}

#[test]
fn gzip_and_zstd_are_read_through_every_member() {
    for pack in [gzip, zstd] {
        changes_nothing(|text| text.as_bytes().chunks(9).flat_map(pack).collect::<Vec<_>>());
    }
}

#[test]
fn a_cut_archive_is_refused() {
    for pack in [gzip, zstd] {
        let packed = pack(KEYS.as_bytes());
        refuses(&packed[..packed.len() - 6], "", &["cannot be read"]);
    }
}

#[test]
fn a_pipe_that_gives_one_byte_at_a_time_changes_nothing() {
    struct Trickle(Cursor<Vec<u8>>);
    impl Read for Trickle {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(out)
        }
    }
    let text = "a 1\r\n".repeat(MAX_LINE) + "a x\r\n";
    let error = reader(Trickle(Cursor::new(text.into())), "")
        .unwrap()
        .last()
        .unwrap()
        .unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("trace, line 65537: the size \"x\""),
        "{error}"
    );
}

#[test]
fn other_delimiters_change_nothing() {
    for delimiter in [";", "\t", "|", "   "] {
        let table = TABLE.replace(',', delimiter);
        reads_as(&table, "", SIZES, SECONDS);
        reads_as(&format!("sep={delimiter}\n{table}"), "", SIZES, SECONDS);
    }
}

#[test]
fn columns_are_chosen_by_name_in_any_case_or_by_number() {
    let table = "When,Page,Length\n1700000000,a,10\n1700000001,b,2000\n1700000003,a,10\n";
    reads_as(
        table,
        "--key page --size LENGTH --time when",
        SIZES,
        SECONDS,
    );
    reads_as(table, "--key 2 --size 3 --time 1", SIZES, SECONDS);
    reads_as(table.split_once('\n').unwrap().1, "--key 2", None, None);
    reads_as(TABLE, "--key key", None, SECONDS);
    reads_as(TABLE, "--size none --time none", None, None);
}

#[test]
fn a_single_column_may_have_a_header() {
    reads_as("Report\n\nKey\na\nb\n\"a\"\n", "--key key", None, None);
    reads_as("URL\na\nb\na\n", "", None, None);
    reads_as("block\n7\n07\n7\n", "", None, None);
    reads_as("path\nb\npath\n", "", None, None);
}

#[test]
fn keys_may_hold_spaces_and_delimiters() {
    reads_as("GET /a\nPUT /a\nGET /a\n", "", None, None);
    reads_as("a\nb,c\na\n", "", None, None);
    reads_as("a,1\na,2\na,1\n", "--delimiter none", None, None);
}

#[test]
fn a_cell_may_span_lines_and_a_header_may_repeat() {
    reads_as(
        "key,note\na,\"x\n\ny\"\nb,\nkey,note\na,z\n",
        "",
        None,
        None,
    );
}

#[test]
fn a_log_has_sizes_only_on_request() {
    reads_as(LOG, "--size bytes", Some([10, 2000, 0]), SECONDS);
}

/// The three requests of every sample, as lines of a log.
fn log(line: impl Fn(&str, u64, u64) -> String) -> String {
    [("a", 0, 10), ("b", 1, 2000), ("a", 3, 10)]
        .map(|(name, second, size)| line(name, second, size) + "\n")
        .concat()
}

#[test]
fn virtual_hosts_are_kept_apart_unless_the_key_is_the_path() {
    for prefix in [
        "@.example:443 10.0.0.1 - -",
        "@.example 10.0.0.1 - jo doe",
        "@ ::1 - -",
        "old.log:@.example:80 10.0.0.1 - -",
        "Jan 31 09:30:00 web httpd[7]: @.example:80 10.0.0.1 - -",
    ] {
        let log = log(|name, second, size| {
            let prefix = prefix.replace('@', name);
            format!("{prefix} [31/Jan/2024:09:30:0{second} +0000] \"GET / HTTP/1.1\" 200 {size}")
        });
        reads_as(&log, "--size bytes", SIZES, SECONDS);
        let merged = read(&log, "--key path").unwrap();
        assert!(merged.iter().all(|request| request.key == KeyId(0)));
    }
}

#[test]
fn what_else_comes_before_the_client_is_no_host() {
    for prefix in [
        "10.0.0.@, 10.0.0.9 - -",
        "10.0.0.@ 10.0.0.9 - -",
        "Jan 31 09:30:00 web nginx[@]: 10.0.0.1 - -",
        "2024-01-31T09:30:0@.5Z 10.0.0.1 - -",
        "09:30:0@ 10.0.0.1 - -",
        "web-@ | 10.0.0.1 - -",
        "10.0.0.1 - jo@ doe",
    ] {
        let log = log(|name, second, _| {
            let prefix = prefix.replace('@', &second.to_string());
            format!(
                "{prefix} [2024-01-31T09:30:0{second}Z] \"GET /{name} HTTP/1.1\" 304 - 1 2 3 4 \"-\""
            )
        });
        reads_as(&log, "--size bytes", Some([0; 3]), SECONDS);
    }
}

#[test]
fn envoys_size_is_the_bytes_sent_and_its_hosts_are_kept_apart() {
    let envoy = |flags: &str, end: &str| {
        log(|name, second, size| {
            format!(
                "[2024-01-31T09:30:0{second}.310Z] \"GET / HTTP/2\" 200 {flags} 154 {size} 226 - \
                 \"-\" \"curl 8\" \"id{second}\" \"{name}.example\" \"10.0.2.{second}:80\"{end}"
            )
        })
    };
    for log in [
        envoy("-", ""),
        envoy("UF,URX", ""),
        envoy(
            "- via_upstream - \"-\"",
            " outbound|80 10.0.0.1:4 - default",
        ),
    ] {
        reads_as(&log, "--size bytes", SIZES, SECONDS);
    }
    let custom = log(|name, second, size| {
        format!("[2024-01-31T09:30:0{second}Z] \"GET /{name} HTTP/2\" 200 - {size}")
    });
    reads_as(&custom, "", None, SECONDS);
    refuses(custom, "--size bytes", &["line 1", "bytes sent", "--size"]);
}

#[test]
fn json_fields_are_chosen_by_path_and_other_events_are_skipped() {
    reads_as(CADDY, "--key request.uri", None, SECONDS);
    reads_as(
        CADDY,
        "--key request.uri --size size --time none",
        SIZES,
        None,
    );
    let nested = "--key Request.URI --size headers.content-length.0 --time request.at_ms";
    reads_as(CADDY, nested, SIZES, SECONDS);
    let notes = reader(Cursor::new(CADDY), nested).unwrap().notes;
    assert_eq!(
        notes,
        ["lines with no \"request.uri\" are not read as requests, such as line 1"]
    );
    let dotted = log(|name, second, _| {
        format!(r#"{{"@timestamp":"2024-01-31T09:30:0{second}Z","url.path":"{name}"}}"#)
    });
    reads_as(&dotted, "--key url.path", None, SECONDS);
}

#[test]
fn long_json_numbers_stay_different_keys() {
    let long = log(|_, _, size| format!(r#"{{"key":1{size:030}}}"#));
    reads_as(&long, "", None, None);
}

#[test]
fn unclear_or_damaged_json_is_refused_with_the_fix() {
    refuses(CADDY, "", &["give --key one of \"request.uri\""]);
    refuses(
        CADDY,
        "--key uri",
        &["named \"uri\"", "one of \"request.uri\""],
    );
    refuses(CADDY, "--key 2", &["no numbers"]);
    refuses("{\"id\":1,\"ID\":2}", "--key id", &["several"]);
    let cut = format!("{{\"key\":NaN}}\n{JSON}");
    refuses(cut, "", &["line 1", "not one whole JSON object"]);
    let fenced = format!("```json\n{JSON}```\n");
    refuses(
        fenced,
        "--key key",
        &["line 5", "not one whole JSON object"],
    );
    let after = |line| format!("{JSON}{line}\n");
    refuses(
        after("{\"key\":\"/a"),
        "",
        &["line 4", "not one whole JSON object"],
    );
    refuses(after("{\"key\":1}"), "", &["line 4", "no \"size\""]);
    refuses(after("{\"key\":1,\"size\":1}"), "", &["line 4", "no time"]);
    for whole in [
        "[\n{\"key\":1},\n{\"key\":2}\n]\n",
        "[{\"key\":1}]",
        "{\n\"key\":1\n}",
    ] {
        refuses(whole, "", &["line 1", "jq -c"]);
    }
}

#[test]
fn a_size_may_have_an_exponent() {
    for (text, size) in [
        ("1.200E+03", 1_200),
        ("1,2E+03", 1_200),
        ("1.234e3", 1_234),
        ("1E+06", 1_000_000),
        ("120.0E-1", 12),
        ("0.000E+00", 0),
    ] {
        let read = read(format!("key;size\na;{text}\n"), "").unwrap();
        assert_eq!(read[0].size, Some(size), "{text}");
    }
    for text in ["1.2345E+03", "1.0E-03", "1.0E+20", "1.0E+999", "E+03"] {
        refuses(
            format!("key;size\na;{text}\n"),
            "",
            &["line 2", "whole number"],
        );
    }
}

#[test]
fn a_time_with_an_exponent_needs_all_its_digits() {
    let exact = ["1.700000000E+09", "1.700000001E+09", "1.700000003E+09"];
    reads_as(&timed(exact), "", None, SECONDS);
    let rounded = timed(["1.70E+09"; 3]);
    refuses(&rounded, "--time time", &["line 2", "lost its last digits"]);
    reads_as(&rounded, "", None, None);
}

#[test]
fn times_are_read_in_every_common_spelling() {
    for times in [
        ["1700000000.25", "1700000001,25", "1700000003.250"],
        ["1700000000000", "1700000001000", "1700000003000"],
        ["1700000000000000", "1700000001000000", "1700000003000000"],
        [
            "1700000000000000000",
            "1700000001000000000",
            "1700000003000000000",
        ],
        ["0", "1", "3"],
        [
            "2024-01-31T23:59:59Z",
            "2024-02-01 01:00:00 +0100",
            "2024-02-01 00:00:02 UTC",
        ],
        [
            "2024-01-31 09:30:00.5",
            "2024/01/31 09:30:01.5",
            "31.01.2024 09:30:03.5",
        ],
        [
            "[31/Jan/2024:09:30:00 +0000]",
            "Wed, 31 Jan 2024 09:30:01 GMT",
            "2024-01-31t04:30:03-05:00",
        ],
    ] {
        reads_as(&timed(times), "--time time", None, SECONDS);
    }
    let milliseconds = timed(["0", "1000", "3000"]);
    reads_as(&milliseconds, "--time-unit ms", None, SECONDS);
    reads_as(&milliseconds.replace("time", "time_ms"), "", None, SECONDS);
}

#[test]
fn a_late_line_takes_the_latest_time() {
    reads_as(&timed(["5", "9", "7"]), "", None, Some([0, 4, 4]));
}

#[test]
fn an_unsorted_input_is_refused() {
    refuses(timed(["9", "7", "5"]), "", &["line 4", "oldest first"]);
    let joined = timed(["1", "2", "900"]) + &"3\ta\n".repeat(200) + "901\ta\n";
    refuses(joined, "", &["line 104", "897 s before"]);
}

#[test]
fn an_ambiguous_value_is_refused_with_its_line_and_the_fix() {
    refuses(
        timed(["01/02/2024 09:30:00"; 3]),
        "--time 1",
        &["line 2", "01/02/2024", "write it as"],
    );
    refuses(
        timed(["1700000000", "1700000001000", "1"]),
        "",
        &["line 3", "differs in unit"],
    );
    refuses(timed(["20240131093000"; 3]), "", &["line 2", "--time-unit"]);
    refuses(
        "key;size\na;1.234\n",
        "",
        &["line 2", "\"1.234\"", "plain digits"],
    );
    refuses("a 1\nb 2\nc -3\n", "", &["line 3", "\"-3\""]);
    reads_as("key,size\na,10.0\nb,\"2,000\"\na,10\n", "", SIZES, None);
}

#[test]
fn an_unclear_key_column_is_refused() {
    refuses("id,page\n1,a\n2,a\n", "", &["line 1", "--key"]);
    refuses("shop|7\nshop|8\n", "", &["line 1", "--delimiter none"]);
    refuses(
        "x,y,z\n1,2,3\n",
        "",
        &["line 1", "\"x\", \"y\", \"z\"", "--key"],
    );
    refuses("1700000000 7\n1700000001 8\n", "", &["line 1", "--key"]);
    refuses("a 1700000000\nb 1700000001\n", "", &["line 1", "--key"]);
    refuses(
        TABLE,
        "--key page",
        &["line 1", "no column is named \"page\""],
    );
    refuses(KEYS, "--size 2", &["line 1", "no column 2"]);
}

#[test]
fn a_damaged_row_is_refused() {
    refuses(
        format!("{TABLE}1700000004,/b,c,5\n"),
        "",
        &["line 5", "expected 3", "found 4"],
    );
    refuses(
        format!("{TABLE}1700000004,,5\n"),
        "",
        &["line 5", "is empty"],
    );
    refuses(
        format!("{TABLE}1700000004,\"/b,5\n"),
        "",
        &["line 5", "not closed"],
    );
    refuses(
        format!("{LOG}10.0.0.1 \x1b[31"),
        "",
        &["line 5", "access log"],
    );
}

#[test]
fn an_endless_line_is_refused_at_once() {
    let endless = Cursor::new("a\n").chain(io::repeat(b'x'));
    let error = reader(endless, "").unwrap().last().unwrap().unwrap_err();
    assert!(
        error
            .to_string()
            .contains("line 2: the line is longer than the limit of 65536")
    );
    refuses("x".repeat(MAX_LINE + 1), "", &["line 1", "longer"]);
    assert_eq!(read("x".repeat(MAX_LINE) + "\r\n", "").unwrap().len(), 1);
}

#[test]
fn an_input_without_requests_is_refused() {
    for input in ["", "\n \n", "key\n", "key,size\n"] {
        refuses(input, "", &["trace: there are no requests"]);
    }
    refuses(b"a\0b\0", "", &["line 1", "not text"]);
}

#[test]
fn a_missing_file_is_named() {
    let error = open(Path::new("no/such.log"), &Columns::default())
        .err()
        .unwrap();
    assert!(error.to_string().starts_with("no/such.log: cannot be read"));
}
