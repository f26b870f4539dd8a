# Today's code against the last release: its public API, and both on one Redis.
#
# These call rustc, with the libraries that Cargo has already built. As a second package, the
# release would have Cargo compile today's library and many dependencies again.

RELEASE=171641343d0cac81a24df49ddd77884613de2ec4

step_release() {
    local source=$SCRATCH/release checker
    git cat-file -e "$RELEASE^{commit}" 2>/dev/null ||
        fail "the released commit $RELEASE is not in this clone; if it is shallow, run: git fetch --unshallow"
    mkdir "$source"
    git archive "$RELEASE" | tar -x -C "$source"
    rustfmt --check --edition 2024 .ci/release.rs
    find_libraries

    released_code_compiles "$source" &
    checker=$!
    # Not `redis-tls`, which needs a feature of the redis crate that today's build leaves off.
    as_released "$source" "redis snapshot" --crate-name cortado_release --crate-type rlib src/lib.rs
    rustc --edition 2024 -D warnings "${LIBRARIES[@]}" .ci/release.rs -o "$source/both" \
        --extern cortado_release="$source/libcortado_release.rlib"
    wait "$checker" || fail "code that was written for the release no longer compiles"

    redis_start
    timeout 120 "$source/both" "$REDIS_URL" "$source"
    redis_stop
}

# Sets LIBRARIES to the flags with which Cargo gives an example today's library and every dependency.
find_libraries() {
    touch examples/quickstart.rs # Cargo shows only the commands that it runs
    cargo build --locked --all-features --example quickstart --verbose --color never 2>"$SCRATCH/cargo" ||
        fail "$(cat "$SCRATCH/cargo")"
    mapfile -t LIBRARIES < <(grep -e '--crate-name quickstart' "$SCRATCH/cargo" | xargs printf '%s\n' |
        awk '$0 == "--extern" || $0 == "-L" { print; getline; print }')
    [[ ${LIBRARIES[*]} == *" cortado="* ]] || fail "found no libraries in: $(cat "$SCRATCH/cargo")"
}

# as_released SOURCE FEATURES ARGUMENT...: rustc, in the release's tree.
as_released() (
    cd "$1"
    local feature features=()
    for feature in $2; do features+=(--cfg "feature=\"$feature\""); done
    env CARGO_BIN_EXE_cortado-sim=unused CARGO_PKG_NAME=cortado CARGO_PKG_VERSION=0.0.0 \
        rustc --edition 2024 --cap-lints allow "${features[@]}" "${LIBRARIES[@]}" "${@:3}"
)

# Type-checks the release's tests, examples, benchmarks and command against today's library.
released_code_compiles() {
    local file features count=0
    features=$(cd "$1" && public_features)
    shopt -s nullglob
    for file in "$1"/{tests,examples,benches,src/bin}/{*.rs,*/main.rs}; do
        as_released "$1" "$features" --test --emit metadata -o checked.rmeta "${file#"$1"/}"
        count=$((count + 1))
    done
    ((count > 0)) || fail "found no released code"
    echo "$count released programs compile against today's library"
}
