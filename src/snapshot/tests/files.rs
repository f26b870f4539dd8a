//! The file itself: its format, its replacement, and files that are not what they should be.

use std::fs::{self, File};
use std::io::{BufRead, Read};
use std::process::{Command, Stdio};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serializer};

use super::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    visits: u32,
}

fn users<V: CacheValue>(clock: &Clock) -> Cache<String, V> {
    let builder = Cache::builder().max_capacity(10).seed(1);
    builder.clock(clock.clone()).build().unwrap()
}

fn user(name: &str) -> User {
    let (name, visits) = (name.to_owned(), name.len() as u32);
    User { name, visits }
}

fn sample_cache() -> Cache<String, User> {
    let clock = Clock::manual();
    let cache = users(&clock);
    for name in ["admin", "guest", "caf\u{e9}"] {
        cache.insert(name.to_owned(), user(name));
        clock.advance(secs(10));
    }
    cache.get_if_present("admin");
    cache
}

/// Every later version must read this file. Never write it again: add one for the new version.
const VERSION_1: &[u8] = include_bytes!("version-1.snapshot");

pub(super) fn holding(bytes: &[u8]) -> Shelf {
    let shelf = Shelf::new();
    fs::write(&shelf.path, bytes).unwrap();
    shelf
}

#[test]
fn the_sample_of_version_1_is_read() {
    let cache = users::<User>(&Clock::manual());
    holding(VERSION_1).restore(&cache, secs(1)).unwrap();
    let entries = cache.hottest(9).into_iter();
    let entries: Vec<_> = entries.map(|(key, it)| (key, it.value, it.age)).collect();
    let expected = [("admin", 31), ("caf\u{e9}", 11), ("guest", 21)];
    assert_eq!(
        entries,
        expected.map(|(name, age)| (name.to_owned(), user(name), secs(age)))
    );
}

#[test]
fn the_sample_of_version_1_is_what_is_written() {
    let bytes = fs::read(&Shelf::of(&sample_cache()).path).unwrap();
    assert_eq!(bytes, VERSION_1);
}

#[test]
fn a_struct_may_gain_optional_fields_and_lose_others() {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    struct Later {
        email: Option<String>,
        visits: u64,
    }
    let cache = users(&Clock::manual());
    holding(VERSION_1).restore(&cache, secs(0)).unwrap();
    assert_eq!(
        cache.get_if_present("guest"),
        Some(Later {
            email: None,
            visits: 5
        })
    );
}

#[test]
fn each_kind_of_bad_file_is_named_and_leaves_the_cache_fit_to_restore() {
    let with = |at: usize, byte| [&VERSION_1[..at], &[byte], &VERSION_1[at + 1..]].concat();
    let unix_line_ends = Vec::from_iter(VERSION_1.iter().copied().filter(|&byte| byte != b'\r'));
    let last = VERSION_1.len() - 1;
    let cache = users::<User>(&Clock::manual());
    for (shelf, kind, words) in [
        (Shelf::new(), Kind::NotFound, "no such file"),
        (holding(b""), Kind::Truncated, "after 0 bytes"),
        (holding(&VERSION_1[..last]), Kind::Truncated, "cut short"),
        (holding(b"{}"), Kind::Foreign, "not a cortado snapshot"),
        (holding(&unix_line_ends), Kind::Foreign, "as text"),
        (holding(&with(12, 3)), Kind::Newer, "version 3"),
        (holding(&with(last - 20, 0xFF)), Kind::Corrupt, "checksum"),
        (
            holding(&VERSION_1.repeat(2)),
            Kind::Corrupt,
            "after its end",
        ),
    ] {
        let error = shelf.restore(&cache, secs(0)).unwrap_err();
        let message = error.to_string();
        assert_eq!((error.kind(), cache.len()), (kind, 0), "{message}");
        assert!(
            message.contains(words) && message.contains("cache.snapshot"),
            "{message}"
        );
    }
    assert_eq!(holding(VERSION_1).restore(&cache, secs(0)).unwrap(), 3);
}

#[test]
fn one_entry_of_the_wrong_type_keeps_all_out() {
    let old = filled(sized(1_000).eviction_policy(crate::EvictionPolicy::Lru), 0);
    (0..=256).rev().for_each(|key| old.insert(key, key));
    let cache = Cache::<u64, u8>::builder().unbounded().build().unwrap();
    let error = Shelf::of(&old).restore(&cache, secs(0)).unwrap_err();
    assert_eq!((error.kind(), cache.len()), (Kind::WrongType, 0));
    assert!(error.to_string().contains("entry 257"), "{error}");
}

#[test]
fn a_directory_or_a_path_with_none_is_an_io_error() {
    let (shelf, cache) = (Shelf::new(), filled(sized(1), 0));
    let dir = shelf.dir.path();
    for outcome in [
        cache.save(dir),
        cache.restore(dir),
        cache.save(dir.join("no/file")),
    ] {
        assert_eq!(outcome.unwrap_err().kind(), Kind::Io);
    }
    assert_eq!(shelf.file_count(), 0);
}

#[cfg(unix)]
#[test]
fn only_the_owner_can_read_a_snapshot_even_if_all_could_read_the_last() {
    use std::os::unix::fs::PermissionsExt;
    let shelf = holding(b"");
    fs::set_permissions(&shelf.path, fs::Permissions::from_mode(0o644)).unwrap();
    sample_cache().save(&shelf.path).unwrap();
    assert_eq!(
        fs::metadata(&shelf.path).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

/// Serializes as what its function gives.
#[derive(Clone)]
struct Scripted(fn() -> Result<u64, &'static str>);

impl Serialize for Scripted {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.0().map_err(serde::ser::Error::custom)?)
    }
}

/// Saves several blocks of entries, and then `last`.
fn save_ending_in(last: Scripted, path: &Path) -> Result<u64, SnapshotError> {
    let builder = Cache::builder().eviction_policy(crate::EvictionPolicy::Lru);
    let cache = builder.max_capacity(u64::MAX).build().unwrap();
    cache.insert(0_u64, last);
    (1..20_000).for_each(|key| cache.insert(key, Scripted(|| Ok(0))));
    cache.save(path)
}

#[test]
fn a_save_that_fails_or_panics_leaves_the_earlier_snapshot_and_nothing_else() {
    let shelf = holding(VERSION_1);
    let error = save_ending_in(Scripted(|| Err("a socket")), &shelf.path).unwrap_err();
    assert_eq!(error.kind(), Kind::Serialize);
    assert!(error.to_string().contains("a socket"), "{error}");
    let panicking = || save_ending_in(Scripted(|| panic!("on purpose")), &shelf.path);
    assert!(std::panic::catch_unwind(panicking).is_err());
    assert_eq!(
        (&*fs::read(&shelf.path).unwrap(), shelf.file_count()),
        (VERSION_1, 1)
    );
}

/// The test runs itself again as the process to kill, which this variable tells where to save.
#[test]
fn a_process_killed_during_a_save_leaves_the_earlier_snapshot_whole() {
    const VICTIM: &str = "CORTADO_TEST_VICTIM_SAVES_TO";
    if let Some(path) = std::env::var_os(VICTIM) {
        let stall = Scripted(|| {
            println!("midway");
            let _ = std::io::stdin().read(&mut [0]);
            Err("the parent is gone")
        });
        save_ending_in(stall, path.as_ref()).unwrap();
    }
    let shelf = holding(VERSION_1);
    let mut victim = Command::new(std::env::current_exe().unwrap())
        .args(["a_process_killed_during_a_save", "--nocapture"])
        .env(VICTIM, &shelf.path)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    let is_midway = lines.any(|line| line.unwrap().ends_with("midway"));
    victim.kill().unwrap();
    victim.wait().unwrap();
    assert!(is_midway);
    assert_eq!(fs::read(&shelf.path).unwrap(), VERSION_1);

    // Its draft stays while it could be that of a running save, and no longer.
    let paths = || {
        shelf
            .dir
            .path()
            .read_dir()
            .unwrap()
            .map(|file| file.unwrap().path())
    };
    let draft = paths().find(|path| *path != shelf.path).unwrap();
    assert!(fs::metadata(&draft).unwrap().len() > 0);
    sample_cache().save(&shelf.path).unwrap();
    assert_eq!(shelf.file_count(), 2);
    fs::write(shelf.dir.path().join("theirs.partial"), "").unwrap();
    for path in paths() {
        let file = File::options().write(true).open(path).unwrap();
        file.set_modified(UNIX_EPOCH).unwrap();
    }
    sample_cache().save(&shelf.path).unwrap();
    assert_eq!((draft.exists(), shelf.file_count()), (false, 2));
}

#[test]
fn a_directory_that_cannot_be_synced_does_not_fail_a_save() {
    use std::io::{ErrorKind, Write};

    let shelf = Shelf::new();
    let save = |text: &str, refusal: ErrorKind| {
        let write = |mut file: &File| Ok(file.write_all(text.as_bytes())?);
        disk::replace_and_sync(&shelf.path, write, |_| Err(refusal.into()))
    };
    for (text, refusal) in [
        ("first", ErrorKind::InvalidInput),
        ("second", ErrorKind::PermissionDenied),
    ] {
        assert!(save(text, refusal).is_ok());
        assert_eq!(fs::read_to_string(&shelf.path).unwrap(), text);
    }
    let full = |_: &File| Err::<(), _>(std::io::Error::from(ErrorKind::StorageFull).into());
    assert!(disk::replace(&shelf.path, full).is_err());
    assert_eq!(fs::read_to_string(&shelf.path).unwrap(), "second");
}
