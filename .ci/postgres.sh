# The steps of the Postgres feed, and a throw-away cluster on a free loopback port. Any other cluster
# is left alone.

POSTGRES_PASSWORD=throw-away

step_postgres_tests() {
    need_package postgresql "$(postgres_bin)/initdb"
    unpack_package pgbouncer
    DEBIAN_FRONTEND=noninteractive apt-get satisfy -y -qq --no-install-recommends \
        "$(dpkg-deb --field "$SCRATCH"/pgbouncer_*.deb Depends)"
    chmod o+x "$SCRATCH" # PgBouncer refuses to run as root, so another user must reach it
    PATH=$SCRATCH/pgbouncer/usr/sbin:$PATH cargo test --all-features --test postgres -- --test-threads 2
}

step_catalog_follow() {
    build_catalog
    postgres_start
    member_start a --database-url "$POSTGRES_URL" --follow
    CATALOG_PRODUCTS_POSTGRES_POLL_INTERVAL=1s member_start b --database-url "$POSTGRES_URL" --follow
    on b answers /config 'postgres_poll_interval: Some(' || fail "b did not take its setting"

    # The statement that the catalog suggests. Left alone, they would refresh long after we gave up.
    local update name
    update=$(sed -n "s/^  psql URL -c '\(.*\)'$/\1/p" "$SCRATCH/member-a")
    for name in a b; do on "$name" answers /products/sku-1 '"price_cents":100}' || fail "$name has the wrong price"; done
    sql "$update WHERE sku = 'sku-1'"
    for name in a b; do eventually on "$name" answers /products/sku-1 '"price_cents":101}'; done

    # They serve while Postgres is away, and hear it again when it is back.
    postgres_stop
    eventually on a answers /metrics 'cortado_feed_up{cache="products"} 0'
    on a answers /products/sku-1 '"price_cents":101}' || fail "a did not serve its copy"
    postgres_start
    eventually on a answers /metrics 'cortado_feed_gaps_total{cache="products"} 1'
    sql "$update WHERE sku = 'sku-1'"
    eventually on a answers /products/sku-1 '"price_cents":102}'
    members_stop
    if grep -qF "$POSTGRES_PASSWORD" "$SCRATCH"/member-[ab]; then fail "the password was shown"; fi

    catalog_refuses "--follow needs a Postgres" --database-url "sqlite:$SCRATCH/follow.db" --follow
    sql "SET client_min_messages = warning; DROP SCHEMA public CASCADE; CREATE SCHEMA public"
}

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
