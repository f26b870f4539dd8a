//! Reads the URL of a server, a Cluster or a group of Sentinels.
//!
//! No error quotes any of it, since a malformed URL may have its password anywhere.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use super::login::Login;

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
const ESCAPE: &str = "has a bad host or port: write redis://host:6379, \
                      and percent-encode any / ? or # in a password";

/// The end of a sentence about the URL.
type Problem = &'static str;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum ServerAddress {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Url {
    pub(super) addresses: Vec<ServerAddress>,
    /// If there is one, the addresses are those of Sentinels that watch it.
    pub(super) service: Option<String>,
    pub(super) login: Option<Login>,
    pub(super) database: u16,
    pub(super) is_tls: bool,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, Problem> {
        let (scheme, rest) = (text.trim().split_once("://"))
            .ok_or("must look like redis://host:6379, with its scheme")?;
        let scheme = scheme.to_ascii_lowercase().replace("valkey", "redis");
        let (is_tls, is_sentinel) = match scheme.as_str() {
            "unix" | "redis+unix" => return Self::of_socket(rest),
            "redis" | "redis+cluster" => (false, false),
            "rediss" | "rediss+cluster" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            _ => return Err("must begin with redis://, rediss://, redis+sentinel:// or unix://"),
        };
        if is_tls && !cfg!(feature = "redis-tls") {
            return Err("asks for TLS, which needs cortado's redis-tls feature");
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if path.contains('@') {
            return Err(ESCAPE);
        }
        if rest.contains(['?', '#']) {
            return Err("takes no ? or # part: percent-encode those in a password");
        }
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let port = if is_sentinel {
            SENTINEL_PORT
        } else {
            REDIS_PORT
        };
        let path = path.trim_end_matches('/');
        let (service, database) = match path.split_once('/').unwrap_or((path, "")) {
            _ if !is_sentinel => (None, path),
            ("", _) => return Err("needs the name of a service: redis+sentinel://host:26379/name"),
            (service, database) => (Some(decoded(service)?), database),
        };
        Ok(Self {
            addresses: (hosts.split(',').map(|host| address(host.trim(), port)))
                .collect::<Result<_, _>>()?,
            service,
            login: credentials(login)?,
            database: number_of(database)?,
            is_tls,
        })
    }

    fn of_socket(rest: &str) -> Result<Self, Problem> {
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        if !path.starts_with('/') || !cfg!(unix) {
            return Err("needs a socket's full path, on Unix: unix:///run/redis.sock");
        }
        let (mut user, mut password, mut database) = ("", "", "");
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("user", value)) => user = value,
                Some(("pass", value)) => password = value,
                Some(("db", value)) => database = value,
                _ => return Err("takes only db, user and pass after its ?"),
            }
        }
        Ok(Self {
            addresses: vec![ServerAddress::Unix(decoded(path)?.into())],
            service: None,
            login: credentials(&format!("{user}:{password}"))?,
            database: number_of(database)?,
            is_tls: false,
        })
    }
}

fn decoded(text: &str) -> Result<String, Problem> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded
        .map_err(|_| "has a % escape that is not UTF-8")?
        .into())
}

fn credentials(login: &str) -> Result<Option<Login>, Problem> {
    let (user, password) = match login.split_once(':') {
        _ if login.is_empty() || login == ":" => return Ok(None),
        Some(("", password)) => ("default", password),
        Some(pair) => pair,
        None => return Err("needs a colon before its password: redis://:password@host"),
    };
    Ok(Some(Login {
        lifetime: None,
        user: decoded(user)?,
        password: decoded(password)?,
    }))
}

fn number_of(database: &str) -> Result<u16, Problem> {
    match database {
        "" => Ok(0),
        _ => (database.parse()).map_err(|_| "must end with a database's number, or with nothing"),
    }
}

fn address(text: &str, usual_port: u16) -> Result<ServerAddress, Problem> {
    let (host, port) = match text.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or(ESCAPE)?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let port = match port {
        "" => Some(usual_port),
        _ => port.strip_prefix(':').and_then(|port| port.parse().ok()),
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:%".contains(c);
    match port {
        Some(port @ 1..) if !host.is_empty() && host.chars().all(is_plain) => {
            Ok(ServerAddress::Tcp(host.to_owned(), port))
        }
        _ => Err(ESCAPE),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn tcp(host: &str, port: u16) -> ServerAddress {
        ServerAddress::Tcp(host.to_owned(), port)
    }

    #[test]
    fn a_url_gives_its_hosts_login_service_and_database() {
        let url = Url::parse(" Valkey+Sentinel://app:p@ss%2F@one,[::1]:7/main/3\n").unwrap();
        assert_eq!(url.addresses, [tcp("one", 26379), tcp("::1", 7)]);
        assert_eq!((url.service.as_deref(), url.database), (Some("main"), 3));
        let login = url.login.unwrap();
        assert_eq!((&*login.user, &*login.password), ("app", "p@ss/"));

        let url = Url::parse("redis://:secret@db/").unwrap();
        assert_eq!(url.addresses, [tcp("db", 6379)]);
        assert_eq!(url.login.unwrap().user, "default");
    }

    #[test]
    fn a_password_with_an_unescaped_slash_is_never_taken_for_a_host() {
        assert_eq!(Url::parse("redis://app:12/34@db").err(), Some(ESCAPE));
    }

    proptest! {
        #[test]
        fn any_text_gives_an_address_or_a_problem(text in "(redis|unix|redis\\+sentinel)://[\\[\\]:@/,%?=a1é]{0,12}") {
            prop_assert!(Url::parse(&text).map_or(true, |url| !url.addresses.is_empty()));
        }
    }
}
