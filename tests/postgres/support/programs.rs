//! Finds the servers' programs, and runs them as a user that they accept.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use tempfile::TempDir;

/// `nobody`, as neither Postgres nor PgBouncer runs as root.
const UNPRIVILEGED: u32 = 65_534;

/// A program from the directory that `CORTADO_TEST_POSTGRES` names, or Debian's newest Postgres, or `PATH`.
pub fn program(name: &str) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let debian = versions.map(|version| version.path().join("bin")).max();
    let chosen = env::var_os("CORTADO_TEST_POSTGRES").map(PathBuf::from);
    let mut paths = chosen
        .into_iter()
        .chain(debian)
        .map(|directory| directory.join(name));
    let mut command = Command::new(paths.find(|path| path.exists()).unwrap_or(name.into()));
    command.stdin(Stdio::null());
    command
}

/// A temporary directory, and the user who owns it.
pub(super) struct Home {
    pub(super) directory: TempDir,
    is_given_away: bool,
}

impl Home {
    pub(super) fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let is_given_away = directory.path().metadata().unwrap().uid() == 0;
        if is_given_away {
            chown(directory.path(), Some(UNPRIVILEGED), Some(UNPRIVILEGED)).unwrap();
        }
        Self {
            directory,
            is_given_away,
        }
    }

    pub(super) fn command(&self, name: &str) -> Command {
        let mut command = program(name);
        command
            .current_dir(self.directory.path())
            .env("PGDATA", "data");
        if self.is_given_away {
            command.uid(UNPRIVILEGED).gid(UNPRIVILEGED);
        }
        command
    }

    /// Runs a program to its end, which must be a success.
    pub(super) async fn run(&self, name: &str, arguments: &[&str]) {
        let mut command = tokio::process::Command::from(self.command(name));
        let output = command.args(arguments).output().await;
        let output = output.unwrap_or_else(|error| {
            panic!("cannot run {name} ({error}): install Postgres, or set CORTADO_TEST_POSTGRES")
        });
        let (errors, log) = (String::from_utf8_lossy(&output.stderr), self.log());
        assert!(
            output.status.success(),
            "{name} {arguments:?} failed: {errors}\n{log}"
        );
    }

    pub(super) fn write(&self, name: &str, text: &str) {
        fs::write(self.directory.path().join(name), text).unwrap();
    }

    pub(super) fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}
