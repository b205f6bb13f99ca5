#!/usr/bin/env bash
# Installs what it lacks, then checks everything: format, lints, docs, tests and the loom models.
set -euo pipefail
cd "$(dirname "$0")/.."

# Debian puts nats-server in sbin, which is off most users' PATH.
export PATH="$PATH:/usr/local/sbin:/usr/sbin"

step() { printf '\n== %s\n' "$*"; }

install_missing() {
    local packages=() as_root=() pair
    for pair in cc:gcc openssl:openssl curl:curl promtool:prometheus prometheus:prometheus \
        nats-server:nats-server chromium:chromium chromedriver:chromium-driver; do
        command -v "${pair%%:*}" >/dev/null || packages+=("${pair##*:}")
    done
    if ((${#packages[@]})); then
        if ! command -v apt-get >/dev/null; then
            echo "Install these packages, then run this again: ${packages[*]}" >&2
            exit 1
        fi
        ((EUID == 0)) || as_root=(sudo)
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${packages[@]}" fonts-dejavu-core
    fi
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
}

# Sets `skipped` if the tests against a real API server cannot run.
find_kubernetes() {
    local bin status=0
    bin=$(tests/install-kubernetes.sh) || status=$?
    if ((status == 3)) && [[ ${CI:-} != true ]]; then
        skipped=(--skip kubernetes_cluster)
    elif ((status)); then
        explain_kubernetes
        exit 1
    fi
    PATH=${bin:+$bin:}$PATH
}

explain_kubernetes() {
    cat >&2 <<END

!! NOT RUN: the tests named kubernetes_cluster::… and agent::kubernetes_cluster::…
!! They need etcd, kube-apiserver and kubectl. Put those on PATH, or install micromamba, mamba or conda,
!! with which this script fetches them from conda-forge.
END
}

loom() { RUSTFLAGS="--cfg lanebus_loom" CARGO_TARGET_DIR=target/loom cargo "$@"; }

step "Tools"
install_missing
skipped=()
find_kubernetes

step "Format"
cargo fmt --check

step "Each feature alone"
for feature in "" scope certs pull-secrets http nats kubernetes agent; do
    cargo check --locked --features "$feature"
done
# A user's own dependency on prometheus turns this on, and it changes that crate's data types.
cargo check --locked --all-features --features prometheus/protobuf

step "Lints"
cargo clippy --locked --all-targets -- -D warnings
cargo clippy --locked --all-targets --all-features -- -D warnings
loom clippy --locked --lib --profile test -- -D warnings

step "Docs"
RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps --lib --all-features

step "Tests, with those that need other programs"
cargo test --locked --all-features --tests -- --include-ignored ${skipped[@]+"${skipped[@]}"}
cargo test --locked --all-features --doc

if [[ ${LANEBUS_NATS_SERVER:-} ]]; then
    step "No NATS 2.10: the tests ran on $LANEBUS_NATS_SERVER alone"
else
    step "Clusters and newer settings on NATS 2.10"
    nats_2_10=$(tests/install-nats.sh trixie)
    LANEBUS_NATS_SERVER=$nats_2_10 cargo test --locked --all-features --test it -- --ignored \
        nats::cluster nats::copies nats::versions
fi

step "Loom models"
loom test --locked --lib --release

((${#skipped[@]} == 0)) || explain_kubernetes
