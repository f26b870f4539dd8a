# What the steps of .ci/run share: a scratch directory, clean-up, assertions and packages.

EXIT_COMMANDS=()

# on_exit COMMAND: runs it however the script ends, latest first.
on_exit() {
    EXIT_COMMANDS=("$1" "${EXIT_COMMANDS[@]}")
}

clean_up() {
    local status=$? command
    jobs -pr | xargs -r kill || true # what a failed step left in the background
    for command in "${EXIT_COMMANDS[@]}"; do eval "$command" || true; done
    ((status == 0)) || echo "FAILED: ${CURRENT_STEP:-before the first step}" >&2
}
trap clean_up EXIT

SCRATCH=$(mktemp -d)
on_exit 'rm -rf "$SCRATCH"'

run_steps() {
    local start
    for CURRENT_STEP; do
        declare -F "step_$CURRENT_STEP" >/dev/null || fail "no such step; there are: ${STEPS[*]} ${SIDE_STEPS[*]}"
        echo "=== $CURRENT_STEP"
        start=$SECONDS
        "step_$CURRENT_STEP"
        echo "=== $CURRENT_STEP passed in $((SECONDS - start)) s"
    done
}

# side_start STEP...: runs them at the lowest priority. Cargo locks a build directory, so they have
# their own.
side_start() {
    set -m # a process group, so that its compilers can be stopped with it
    CARGO_TARGET_DIR=$(realpath -m "$TARGET/side") nice -n 19 .ci/run "$@" </dev/null >"$SCRATCH/side" 2>&1 &
    SIDE_PID=$!
    set +m
    on_exit '[[ -z $SIDE_PID ]] || side_abandon'
}

# Waits for those steps, and prints what they did.
side_finish() {
    local status=0
    CURRENT_STEP="one of ${SIDE_STEPS[*]}"
    wait "$SIDE_PID" || status=$?
    SIDE_PID=
    cat "$SCRATCH/side"
    return "$status"
}

# Another step has failed. Shows how far these got, without burying that failure.
side_abandon() {
    grep -E '^(===|FAILED)' "$SCRATCH/side" | tail -n 2 | sed 's/^/Meanwhile: /'
    kill -- "-$SIDE_PID" 2>/dev/null
}

fail() {
    echo "$*" >&2
    exit 1
}

# equals ACTUAL EXPECTED
equals() {
    [[ $1 == "$2" ]] || fail "expected '$2', got '$1'"
}

# contains FILE TEXT
contains() {
    grep -qF -- "$2" "$1" || fail "expected '$2' in: $(cat "$1")"
}

# need_package PACKAGE COMMAND: installs Debian's PACKAGE unless COMMAND is there.
need_package() {
    command -v "$2" >/dev/null && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$1"
}

# unpack_package PACKAGE: puts its files under $SCRATCH/PACKAGE. Installing could start its server.
unpack_package() {
    [[ -d $SCRATCH/$1 ]] && return
    apt-get update -qq
    (cd "$SCRATCH" && apt-get download -qq -o APT::Sandbox::User=root "$1" && dpkg-deb --extract "$1"_*.deb "$1")
}

# eventually COMMAND...: tries it for half a minute.
eventually() {
    local deadline=$((SECONDS + 30))
    until "$@"; do
        ((SECONDS < deadline)) || fail "never succeeded: $*"
        sleep 0.1
    done
}

# A loopback port that the kernel says is free. Every Debian has this much of Perl.
free_port() {
    perl -MIO::Socket::INET -e 'print IO::Socket::INET->new(LocalAddr => "127.0.0.1", Listen => 1)->sockport'
}
