# The steps that need Redis or Valkey. Every server is a throw-away one, on a free loopback port.

# Puts Debian's redis-server on PATH. Its own package would start a service, and adds only a link
# to this program, which goes by the name that it is called under.
need_redis() {
    [[ -e $SCRATCH/redis/redis-server ]] && return
    need_package redis-tools /usr/bin/redis-check-rdb
    mkdir "$SCRATCH/redis"
    ln -s /usr/bin/redis-check-rdb "$SCRATCH/redis/redis-server"
    PATH=$SCRATCH/redis:$PATH
    redis-server --version
}

# Starts an empty server, on the same port each time, and sets REDIS_URL.
redis_start() {
    need_redis
    REDIS_PORT=${REDIS_PORT:-$(free_port)}
    REDIS_URL=redis://:$SECRET@127.0.0.1:$REDIS_PORT
    : >"$SCRATCH/redis/log"
    redis-server --bind 127.0.0.1 --port "$REDIS_PORT" --requirepass "$SECRET" --save '' \
        --dir "$SCRATCH/redis" >>"$SCRATCH/redis/log" &
    REDIS_PID=$!
    eventually grep -q "Ready to accept connections" "$SCRATCH/redis/log"
}

redis_stop() {
    kill -TERM "$REDIS_PID"
    wait "$REDIS_PID"
}

step_fleet_tests() {
    need_redis
    cargo test --all-features --test fleet -- --test-threads 6 # they mostly wait
    cargo test --all-features --test fleet_history
}

step_fleet_trace() {
    need_redis
    need_traces
    FLEET_TRACE=$TRACES/web07.txt.gz \
        cargo test --all-features --test fleet_history trace -- --ignored --nocapture |
        tee "$SCRATCH/fleet-trace"
    contains "$SCRATCH/fleet-trace" "ok. 1 passed" # a filter that matches nothing passes too
}

step_fleet_valkey() {
    need_redis
    local server=$SCRATCH/valkey/bin/valkey-server
    command -v micromamba >/dev/null || fail "micromamba is missing, and Valkey comes through it"
    micromamba create -q -y -p "$SCRATCH/valkey" -c conda-forge valkey-server ||
        fail "cannot install valkey-server from conda-forge"
    "$server" --version
    CORTADO_TEST_SERVER=$server cargo test --all-features --test fleet -- --test-threads 6
    CORTADO_TEST_SERVER=$server cargo test --all-features --test fleet_history -- faults:: bursts
}

step_fleet_example() {
    need_redis
    cargo build --all-features --example fleet
    local fleet=$TARGET/debug/examples/fleet output=$SCRATCH/fleet
    # A process left behind would hold the pipe open, and `timeout` would end the reader.
    timeout 60 "$fleet" 2>&1 | timeout 70 tee "$output"
    contains "$output" "200 products: 200 loads"
    refuses "found no redis-server" env PATH=/nonexistent "$fleet"
    refuses redis_url "$fleet" --redis-url "ci:$SECRET@127.0.0.1"

    # On a given server, as a user with only the commands that the manual lists.
    redis_start
    sed -n "/^ACL SETUSER/ { s/PASSWORD/$SECRET/; s/~shop%3Aprod:/~cortado-fleet-/; p }" docs/fleet.md |
        REDISCLI_AUTH=$SECRET redis-cli -h 127.0.0.1 -p "$REDIS_PORT"
    timeout 60 "$fleet" --redis-url "redis://shop:$SECRET@127.0.0.1:$REDIS_PORT" >"$output"
    contains "$output" "200 products: 200 loads"
    redis_stop
}

step_catalog_fleet() {
    build_catalog
    redis_start
    local file=$SCRATCH/fleet.toml shared=(--database-url "sqlite:$SCRATCH/shop.db" --shared-table)
    printf '[products]\nredis_url = "%s"\nredis_grace = "17s"\n' "$REDIS_URL" >"$file"
    member_start a "${shared[@]}" --redis-url "$REDIS_URL"
    member_start b "${shared[@]}" --config "$file"
    CATALOG_PRODUCTS_REDIS_URL=$REDIS_URL member_start stranger

    on b get /config >"$SCRATCH/settings"
    contains "$SCRATCH/settings" 17s,
    if grep -qF "$SECRET" "$SCRATCH/settings" "$SCRATCH"/member-*; then fail "the password was shown"; fi

    # What one loads, the other takes from Redis.
    on a get /products/sku-1 >/dev/null
    eventually on a answers /metrics 'cortado_redis_stores_total{cache="products"} 1'
    on b answers /products/sku-1 '"price_cents":100}' || fail "b has the wrong price"
    on b get /stats >"$SCRATCH/stats"
    contains "$SCRATCH/stats" '"products":{"evictions":0,"feed":null,"hits":0,"loads":0,'
    contains "$SCRATCH/stats" '"shared_hits":1,'
    write_reaches a b 499

    # An instance over another table neither takes their values nor gives them its own.
    on stranger answers /products/sku-1 '"price_cents":100}' || fail "the stranger took a value"
    on stranger get /products/sku-2 -X PUT --json '{"price_cents": 1}' -o /dev/null
    on a answers /products/sku-2 '"price_cents":101}' || fail "the stranger gave a value"

    # Both serve without Redis, and a write made meanwhile arrives once it is back.
    redis_stop
    eventually on a answers /stats '"state":"Down"'
    on a get /products/sku-1 -X PUT --json '{"price_cents": 500}' -o /dev/null
    on b get /products/sku-3 >/dev/null
    redis_start
    eventually on b answers /products/sku-1 '"price_cents":500}'
    members_stop

    catalog --redis-url "$REDIS_URL" --requests 5000 | tee "$SCRATCH/run"
    contains "$SCRATCH/run" "Redis is Up"
    redis_stop
    catalog_refuses redis_url --redis-url "ci:$SECRET@127.0.0.1"
    catalog_refuses redis_url --redis-url "redis://ci:$SECRET@127.0.0.1:port"
    CATALOG_PRODUCTS_REDIS_PARTITIONS=0 catalog_refuses partitions --redis-url "$REDIS_URL"
}

step_catalog_postgres_fleet() {
    build_catalog
    postgres_start
    redis_start
    member_start a --database-url "$POSTGRES_URL" --shared-table --redis-url "$REDIS_URL"
    member_start b --database-url "$POSTGRES_URL" --shared-table --redis-url "$REDIS_URL"
    write_reaches a b 499
    write_reaches b a 500
    members_stop
    redis_stop
    sql "DROP TABLE $(sql "SELECT string_agg(tablename, ', ') FROM pg_tables WHERE tablename LIKE 'cortado_catalog%'")"
}

declare -A MEMBER_URLS MEMBER_PIDS

# member_start NAME ARGUMENT...: starts a catalog, and waits until it has reached Redis or its feed.
member_start() {
    local SERVICE_LOG=$SCRATCH/member-$1
    service_start "${@:2}"
    MEMBER_URLS[$1]=$SERVICE_URL MEMBER_PIDS[$1]=$SERVICE_PID
    eventually answers /stats '"state":"Up"'
}

members_stop() {
    local name
    for name in "${!MEMBER_PIDS[@]}"; do on "$name" service_stop; done
    MEMBER_PIDS=()
}

# on NAME COMMAND...: aims a command of service.sh at that catalog.
on() {
    local SERVICE_URL=${MEMBER_URLS[$1]} SERVICE_PID=${MEMBER_PIDS[$1]} SERVICE_LOG=$SCRATCH/member-$1
    "${@:2}"
}

# write_reaches WRITER READER CENTS. Left alone, the reader would refresh long after we gave up.
write_reaches() {
    on "$2" get /products/sku-1 >/dev/null
    on "$1" get /products/sku-1 -X PUT --json "{\"price_cents\": $3}" -o /dev/null
    eventually on "$2" answers /products/sku-1 "\"price_cents\":$3}"
}
