# The steps that treat the catalog as an operator would: settings, metrics, restarts, outages
# and overload.

# settings_in_force ARGUMENT...: writes them to $SCRATCH/settings.
settings_in_force() {
    service_start "$@"
    get /config >"$SCRATCH/settings"
    service_stop
}

step_catalog_config() {
    build_catalog
    local file=$SCRATCH/catalog.toml settings=$SCRATCH/settings clean variant
    printf '%s\n' '[products]' 'max_capacity = 1_234' 'stale_if_error = "7 min"' \
        'eviction_policy = "lru"' '[rates]' 'load_timeout = "3s"' >"$SCRATCH/clean.toml"
    settings_in_force --config "$SCRATCH/clean.toml"
    contains "$settings" 1234,
    contains "$settings" 420s,
    clean=$(cat "$settings")
    for variant in 's/$/\r/' '1s/^/\xef\xbb\xbf/' 's/.*/\U&/' 's/.*/\U&\r/; 1s/^/\xef\xbb\xbf/'; do
        sed "$variant" "$SCRATCH/clean.toml" >"$file"
        settings_in_force --config "$file"
        equals "$(cat "$settings")" "$clean"
    done
    CATALOG_PRODUCTS_MAX_CAPACITY=4_321 settings_in_force --config "$file"
    equals "$(cat "$settings")" "${clean/1234,/4321,}"

    catalog_refuses "$file.missing: No such file" --config "$file.missing"
    printf '[products]\nmax_size = 1\n' >"$file"
    catalog_refuses max_size --config "$file"
    printf '[products]\nload_timeout = 30\n' >"$file"
    catalog_refuses load_timeout --config "$file"
    printf '[products]\nexpire_after_write = "1s"\n' >"$file"
    catalog_refuses "must be shorter than expire_after_write" --config "$file"
    printf '\xff\xfe[\0' >"$file"
    catalog_refuses "$file: not UTF-8" --config "$file"
    CATALOG_RATES_LOAD_TIMEOUT=soon catalog_refuses CATALOG_RATES_LOAD_TIMEOUT
}

# It shares the build of step_sim_tests.
step_exporters() {
    local metrics=$TARGET/tmp/collector.prom
    rm -f "$metrics"
    cargo test --all-features --test exporters
    cargo run --all-features --example prometheus
    cargo run --all-features --example opentelemetry
    unpack_package prometheus
    "$SCRATCH/prometheus/usr/bin/promtool" check metrics <"$metrics"
    contains "$metrics" 'cortado_load_duration_seconds_bucket{cache="users",le="+Inf"}'
}

step_catalog_metrics() {
    build_catalog
    unpack_package prometheus
    local metrics=$SCRATCH/metrics
    # Each name, and then the label that it must give.
    set -- products products $'a "b" c\\d\ne} 1' 'a \"b\" c\\d\ne} 1' 'ends in \' 'ends in \\'
    while (($# > 0)); do
        CATALOG_PRODUCTS_NAME=$1 service_start
        get '/products/sku-{1,1,1,2}' >/dev/null
        get /rates/EUR >/dev/null
        get /metrics >"$metrics"
        service_stop
        "$SCRATCH/prometheus/usr/bin/promtool" check metrics <"$metrics"
        contains "$metrics" "cortado_hits_total{cache=\"$2\"} 2"
        contains "$metrics" "cortado_load_duration_seconds_bucket{cache=\"$2\",le=\"+Inf\"} 2"
        contains "$metrics" 'cortado_misses_total{cache="rates"} 1'
        if grep -F sku- "$metrics"; then fail "a key is in the metrics"; fi
        shift 2
    done
}

step_catalog_restart() {
    build_catalog
    local snapshot=$SCRATCH/products.snapshot products='/products/sku-[1-50]' before
    service_start --snapshot "$snapshot"
    before=$(get "$products")
    equals "$(products_metric misses_total)" 50
    service_stop
    equals "$(stat --format %a "$snapshot")" 600

    service_start --snapshot "$snapshot"
    equals "$(get "$products")" "$before"
    equals "$(products_metric hits_total) $(products_metric misses_total)" "50 0"
    service_stop

    truncate --size -9 "$snapshot"
    service_start --snapshot "$snapshot"
    contains "$SERVICE_LOG" "warning: starting cold"
    equals "$(get "$products")" "$before"
    equals "$(products_metric misses_total)" 50
    service_stop
}

step_catalog_outage() {
    build_catalog
    local table=$SCRATCH/outage
    catalog --outage | tee "$table"
    # By the outage's last second every warm answer is stale, cold reads fail, and few reach SQL.
    equals "$(awk '$2 == "down" { last = $3 " " $4 " " $5 " " $6 " " $7 " " ($8 < 200) }
        END { print last }' "$table")" "0 1000 0 0 20 1"

    if CATALOG_PRODUCTS_STALE_IF_ERROR=1s catalog --outage >"$table" 2>&1; then
        fail "--outage passed although stale values ran out"
    fi
    contains "$table" "reads of warm products failed"
}

step_catalog_overload() {
    build_catalog
    local table=$SCRATCH/overload
    catalog --overload | tee "$table"
    # The excess got stale values and refusals, and the database never ran more than the limit.
    equals "$(awk '$1 ~ /^[0-9]+$/ { stale += $4; refused += $5; if ($12 > most) most = $12 }
        END { print (stale > 0), (refused > 0), most }' "$table")" "1 1 8"

    if CATALOG_PRODUCTS_MAX_CONCURRENT_LOADS=6 catalog --overload >"$table" 2>&1; then
        fail "--overload passed although a quarter of the database was idle"
    fi
    contains "$table" "goodput under overload was"
}

step_catalog_postgres_outage() {
    build_catalog
    postgres_start
    local warm='/products/sku-[1-20]' before table sku status seconds
    printf '%s\n' '[products]' 'refresh_after_write = "1s"' 'expire_after_write = "2s"' \
        'load_timeout = "1s"' 'failure_backoff_max = "2s"' >"$SCRATCH/brief.toml"
    service_start --database-url "$POSTGRES_URL" --config "$SCRATCH/brief.toml"
    table=$(grep -o 'cortado_catalog_[0-9a-f]*' "$SERVICE_LOG")
    before=$(get "$warm")

    postgres_stop
    for sku in sku-{101..104}; do # long enough for every warm product to expire
        equals "$(get "$warm" --parallel --parallel-immediate --no-progress-meter | sorted)" "$(sorted <<<"$before")"
        read -r status seconds < <(request "/products/$sku" -o /dev/null -w '%{http_code} %{time_total}\n')
        echo "Postgres is down: warm products answered, and $sku got $status in $seconds s"
        # A dead pooled connection fails at once. A new one is retried until load_timeout.
        [[ $status == 50[24] ]] || fail "expected 502 or 504"
        ((${seconds%.*} < 2)) || fail "that is long past load_timeout" # the pool alone takes 5 s
        sleep 0.7
    done
    (($(products_metric stale_answers_total) >= 20)) || fail "the warm products never expired"

    postgres_start
    sql "UPDATE $table SET price_cents = 7"
    for sku in sku-{1..20} sku-{101..104}; do
        eventually answers "/products/$sku" '"price_cents":7}'
    done
    service_stop
    equals "$(sql "SELECT to_regclass('$table')")" ""
}

# JSON objects that arrived in any order, one to a line.
sorted() {
    grep -o '{[^}]*}' | sort
}
