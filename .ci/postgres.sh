# A throw-away Postgres cluster on a free loopback port. Any other cluster is left alone.

POSTGRES_PASSWORD=throw-away

# Starts the cluster, creating it the first time, and sets POSTGRES_URL.
postgres_start() {
    [[ -v POSTGRES_URL ]] || postgres_create
    as_postgres pg_ctl status >/dev/null || as_postgres pg_ctl start --wait --silent --log log
}

postgres_stop() {
    as_postgres pg_ctl stop --mode fast --silent
}

sql() {
    as_postgres psql --no-psqlrc --quiet --no-align --tuples-only --command "$1" "$POSTGRES_URL"
}

postgres_create() {
    need_package postgresql "$(postgres_bin)/initdb"
    local port
    port=$(free_port)
    POSTGRES_HOME=$(mktemp -d)
    on_exit 'rm -rf "$POSTGRES_HOME"'
    echo "$POSTGRES_PASSWORD" >"$POSTGRES_HOME/password"
    chown -R postgres "$POSTGRES_HOME"
    as_postgres initdb --username ci --pwfile password --auth scram-sha-256 \
        --encoding UTF8 --locale C --no-sync >/dev/null
    cat >>"$POSTGRES_HOME/data/postgresql.conf" <<CONF
listen_addresses = '127.0.0.1'
port = $port
unix_socket_directories = ''
fsync = off
CONF
    on_exit postgres_stop
    POSTGRES_URL=postgres://ci:$POSTGRES_PASSWORD@127.0.0.1:$port/postgres
}

# Debian keeps the server's programs off PATH, in a directory for each version.
postgres_bin() {
    printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -1
}

# Postgres refuses to run as root.
as_postgres() {
    (cd "$POSTGRES_HOME" && PGDATA=data runuser -u postgres -- "$(postgres_bin)/$1" "${@:2}")
}
