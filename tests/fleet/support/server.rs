//! A real Redis or Valkey process, in a directory of its own.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;
use std::{env, thread};

use redis::{FromRedisValue, RedisResult, ToRedisArgs};
use tempfile::TempDir;

use super::{PATIENCE, PAUSE, Port};

/// Runs the program named by `CORTADO_TEST_SERVER`, or `redis-server`, until dropped.
pub struct Server {
    process: Option<Child>,
    port: Port,
    dir: TempDir,
    arguments: Vec<String>,
    password: Option<String>,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts with extra arguments, such as `["--maxmemory", "1mb"]`.
    pub fn start_with(arguments: &[&str]) -> Self {
        Self::start_configured("", arguments)
    }

    /// Starts with a configuration file too, which a Sentinel needs.
    pub fn start_configured(file: &str, arguments: &[&str]) -> Self {
        let mut from_password = arguments.iter().skip_while(|&&a| a != "--requirepass");
        let mut server = Self {
            process: None,
            port: Port::reserve(),
            dir: TempDir::new().unwrap(),
            arguments: arguments.iter().map(|&a| a.to_owned()).collect(),
            password: from_password.nth(1).map(|&a| a.to_owned()),
        };
        fs::write(server.dir().join("server.conf"), file).unwrap();
        server.restart();
        server
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Has no password in it, even if the server needs one.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port())
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Runs a command that must succeed, such as `server.run(&["FLUSHALL"])`.
    #[track_caller]
    pub fn run(&self, command: &[&str]) {
        self.query::<redis::Value>(command);
    }

    /// Runs a command that must succeed, and gives its reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &[&str]) -> T {
        match self.try_query(command) {
            Ok(reply) => reply,
            Err(error) => panic!("{command:?} failed: {error}"),
        }
    }

    /// Runs a command on a new connection. Its words may be bytes.
    pub fn try_query<T: FromRedisValue>(&self, command: &[impl ToRedisArgs]) -> RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        if let Some(password) = &self.password {
            redis::cmd("AUTH").arg(password).exec(&mut connection)?;
        }
        redis::Cmd::new().arg(command).query(&mut connection)
    }

    /// A number from `INFO`, such as `connected_clients`.
    #[track_caller]
    pub fn info(&self, field: &str) -> u64 {
        self.query::<redis::InfoDict>(&["INFO", "all"])
            .get(field)
            .unwrap()
    }

    /// How often a command has run, from clients and scripts.
    pub fn calls(&self, command: &str) -> u64 {
        let info = self.query::<redis::InfoDict>(&["INFO", "commandstats"]);
        let line = info
            .get::<String>(&format!("cmdstat_{command}"))
            .unwrap_or_default();
        let calls = line.split(',').find_map(|part| part.strip_prefix("calls="));
        calls.map_or(0, |calls| calls.parse().unwrap())
    }

    /// Stops the process as a crash would: nothing is saved.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Kills it and starts it on the same port, with the data of the last `SAVE`, if any.
    pub fn restart(&mut self) {
        self.kill();
        let program = env::var("CORTADO_TEST_SERVER").unwrap_or_else(|_| "redis-server".into());
        let log = File::create(self.dir().join("server.log")).unwrap();
        let spawned = Command::new(&program)
            .current_dir(self.dir())
            .arg(self.dir().join("server.conf"))
            .args(["--bind", "127.0.0.1", "--port", &self.port().to_string()])
            .args(["--save", ""])
            .args(&self.arguments)
            .stdin(Stdio::null())
            .stderr(log.try_clone().unwrap())
            .stdout(log)
            .spawn();
        self.process = Some(spawned.unwrap_or_else(|error| {
            panic!("cannot run {program} ({error}): install Redis, or set CORTADO_TEST_SERVER")
        }));
        self.wait_until_ready();
    }

    fn wait_until_ready(&mut self) {
        let deadline = Instant::now() + PATIENCE;
        while !self.answers() {
            let exited = self.process.as_mut().unwrap().try_wait().unwrap().is_some();
            if exited || Instant::now() > deadline {
                let log = fs::read_to_string(self.dir().join("server.log")).unwrap();
                panic!("the server did not start:\n{log}");
            }
            thread::sleep(PAUSE);
        }
    }

    fn answers(&self) -> bool {
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port())).is_ok()
            && self.try_query::<String>(&["PING"]).is_ok()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
