# The crate as its users get it: its dependencies, its package, and projects that depend on it.

PLATFORMS=(x86_64-unknown-linux-gnu aarch64-apple-darwin x86_64-pc-windows-msvc)
# Serialisation, TLS and databases stay behind features. These match anywhere in a crate's name.
OPTIONAL_ONLY='serde|tls|ssl|^ring$|aws-lc|schannel|security-framework|redis|valkey|sql|postgres|diesel|mongo'
# About half as much again as the package needs, so that a stray trace or build product shows.
MAX_PACKAGE_KIB=600

# The dependencies' half of `rust-version`. Clippy checks our own code, in step_lint.
step_rust_version() {
    need_package jq jq
    default_dependencies
    local newer
    newer=$(cd "$SCRATCH/bare" &&
        cargo metadata --format-version 1 "${PLATFORMS[@]/#/--filter-platform=}" |
        jq -r --rawfile used "$SCRATCH/dependencies" '
            def version: split(".") + ["0", "0"] | .[:3] | map(tonumber);
            (.packages[] | select(.name == "cortado") | .rust_version // error("no rust-version")) as $ours
            | .packages[]
            | select("\(.name) v\(.version)" | IN($used | split("\n")[]))
            | select((.rust_version // "0" | version) > ($ours | version))
            | "\(.name) \(.version) needs Rust \(.rust_version), and we promise \($ours)"')
    [[ -z $newer ]] || fail "$newer"
}

step_lean_default() {
    default_dependencies
    if cut -d ' ' -f 1 "$SCRATCH/dependencies" | grep -E "$OPTIONAL_ONLY"; then
        fail "the default build must not depend on the crates above"
    fi
}

step_package() {
    # The project below builds the package, which is all that Cargo's own verification does.
    cargo package --locked --allow-dirty --no-verify --target-dir "$SCRATCH/packed"
    local crate=("$SCRATCH"/packed/package/cortado-*.crate) unpacked=$SCRATCH/unpacked kib
    kib=$(($(wc -c <"${crate[0]}") / 1024))
    ((kib <= MAX_PACKAGE_KIB)) || fail "the package has $kib KiB, over $MAX_PACKAGE_KIB"
    mkdir "$unpacked"
    tar -xzf "${crate[0]}" -C "$unpacked" --strip-components 1
    package_is_complete "$unpacked"
    quickstart_runs from-package "path = \"$unpacked\"" "$unpacked/examples/quickstart.rs"
}

# It sees the last commit, not the working tree.
step_git_dependency() {
    quickstart_runs from-git "git = \"file://$PWD\", rev = \"$(git rev-parse HEAD)\"" examples/quickstart.rs
}

# package_is_complete DIRECTORY. The default build reads only some of the files that the code embeds.
package_is_complete() {
    local file source
    for file in README.md LICENSE-APACHE LICENSE-MIT $(find src docs examples -type f); do
        [[ -f $1/$file ]] || fail "the package lacks $file"
    done
    grep -rEo --include '*.rs' 'include_(str|bytes)!\("[^"]+' "$1" >"$SCRATCH/embedded"
    while IFS='"' read -r source file; do
        [[ -f ${source%/*}/$file ]] || fail "the package lacks $file, which ${source%:*} embeds"
    done <"$SCRATCH/embedded"
}

# Lists "NAME vVERSION" in $SCRATCH/dependencies, for a project that depends on cortado alone.
default_dependencies() {
    [[ -e $SCRATCH/dependencies ]] && return
    new_project bare "cortado = { path = \"$PWD\" }"
    (cd "$SCRATCH/bare" && cargo tree -e normal,build --prefix none "${PLATFORMS[@]/#/--target=}") |
        awk 'NF { print $1, $2 }' | sort -u >"$SCRATCH/dependencies"
    contains "$SCRATCH/dependencies" "tokio v" # an empty list would pass every check
}

# quickstart_runs PROJECT SOURCE MAIN: MAIN works in a new project that takes cortado from SOURCE.
quickstart_runs() {
    local target
    target=$(realpath -m "$TARGET")
    new_project "$1" "cortado = { $2 }" 'tokio = { version = "1", features = ["macros", "rt-multi-thread", "time"] }'
    cp "$3" "$SCRATCH/$1/src/main.rs"
    (cd "$SCRATCH/$1" && CARGO_INCREMENTAL=0 cargo run --target-dir "$target") | tee "$SCRATCH/$1/output"
    equals "$(cat "$SCRATCH/$1/output")" $'loading user 7\nuser 7: 3 reads, 1 load'
}

# new_project NAME DEPENDENCY...: outside the checkout. With our locked versions, these projects
# share what they compile, and another crate's release cannot change the outcome.
new_project() {
    cargo new --quiet --vcs none "$SCRATCH/$1"
    printf '%s\n' "${@:2}" '[profile.dev.package."*"]' 'debug = false' >>"$SCRATCH/$1/Cargo.toml"
    cp Cargo.lock "$SCRATCH/$1"
}
