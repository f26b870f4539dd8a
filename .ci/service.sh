# Runs `catalog --serve` in the background, on a free loopback port, and asks it things.

SERVICE_LOG=$SCRATCH/service-log

# service_start ARGUMENT...
service_start() {
    need_package curl curl
    : >"$SERVICE_LOG"
    "$CATALOG" --serve --port 0 "$@" >>"$SERVICE_LOG" 2>&1 &
    SERVICE_PID=$!
    eventually service_is_up
}

service_is_up() {
    kill -0 "$SERVICE_PID" 2>/dev/null || fail "the catalog exited: $(cat "$SERVICE_LOG")"
    SERVICE_URL=$(sed -n 's|^  curl \(.*\)/metrics$|\1|p' "$SERVICE_LOG")
    [[ -n $SERVICE_URL ]]
}

# Sends SIGTERM, and expects a clean exit.
service_stop() {
    kill -TERM "$SERVICE_PID"
    wait "$SERVICE_PID" || fail "the catalog exited with $?: $(cat "$SERVICE_LOG")"
}

# request PATH CURL_ARGUMENT...
request() {
    curl -sS --noproxy '*' --max-time 20 "$SERVICE_URL$1" "${@:2}"
}

# The same, but an HTTP error fails.
get() {
    request "$@" --fail --fail-early
}

# answers PATH TEXT
answers() {
    [[ $(request "$1") == *"$2"* ]]
}

# products_metric NAME: its value for the products cache.
products_metric() {
    get /metrics | sed -n "s/^cortado_$1{cache=\"products\"} //p"
}
