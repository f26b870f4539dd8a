//! Reads a URL. No error quotes any of it: in a mistyped one, the password could be anywhere.

use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;

const SHAPE: &str = "postgres_url must look like postgres://USER:PASSWORD@HOST:PORT/DATABASE";
const ESCAPES: &str = "postgres_url has a # or a misplaced @: percent-encode /, ?, # and @ in a password or parameter";

pub(super) fn parse(url: &str) -> Result<PgConnectOptions, &'static str> {
    let (scheme, rest) = url.trim().split_once("://").ok_or(SHAPE)?;
    if !["postgres", "postgresql"]
        .iter()
        .any(|known| scheme.eq_ignore_ascii_case(known))
    {
        return Err(SHAPE);
    }
    // Part of the password would become the host or the database, which errors do name.
    let after_host = rest.find(['/', '?']).map_or("", |at| &rest[at..]);
    if rest.contains('#') || after_host.contains('@') {
        return Err(ESCAPES);
    }
    // sqlx logs a parameter that it does not know, with its value.
    let parameters = after_host.split_once('?').map_or("", |(_, query)| query);
    let mut names = parameters
        .split('&')
        .filter_map(|pair| pair.split('=').next());
    if names.any(|name| name != "password" && name.to_lowercase().contains("pass")) {
        return Err(
            "postgres_url has a password parameter that sqlx does not read: only `password` is",
        );
    }
    // A connection's settings are strings that end at a NUL.
    if url.contains('\0') || url.contains("%00") {
        return Err("postgres_url has a NUL character");
    }
    let options: PgConnectOptions = url.trim().parse().map_err(|error| match error {
        sqlx::Error::Configuration(cause) if cause.to_string().contains("ssl_mode") => {
            "postgres_url has an sslmode that is not disable, allow, prefer, require, verify-ca or verify-full"
        }
        _ => SHAPE,
    })?;
    let name = options
        .get_application_name()
        .unwrap_or("cortado")
        .to_owned();
    // PgBouncer refuses `extra_float_digits`, and ten polls a second would fill a log.
    Ok(options
        .application_name(&name)
        .extra_float_digits(None)
        .disable_statement_logging())
}
