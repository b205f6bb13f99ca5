#!/usr/bin/env bash
# Unpacks the nats-server of a Debian suite under target/, and prints the program's path. It installs
# nothing, and leaves the system's package lists alone.
#
#     LANEBUS_NATS_SERVER=$(tests/install-nats.sh sid) cargo test --all-features --test it nats -- --ignored
set -euo pipefail
cd "$(dirname "$0")/.."

suite=${1:?name a Debian suite, such as trixie or sid}
dir=$(realpath -m "${CARGO_TARGET_DIR:-target}/nats-server/$suite")
program=$dir/root/usr/sbin/nats-server

fail() {
    echo "$1, so set LANEBUS_NATS_SERVER to a nats-server of your own." >&2
    exit 1
}

if [[ ! -x $program ]]; then
    command -v apt-get >/dev/null || fail "There is no apt-get"
    # shellcheck disable=SC1091
    source /etc/os-release
    [[ $ID == debian ]] || fail "This is not Debian"
    # shellcheck disable=SC2016 # apt expands it
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' \
        "Release: ${VERSION_CODENAME:-}" "Component: main" | sed -n 1p)
    [[ $mirror ]] || fail "apt's sources name no mirror for this release"

    mkdir -p "$dir/apt/lists/partial" "$dir/apt/none"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" \
        >"$dir/apt/sources.list"
    apt=(apt-get -qq -o Dir::Etc::SourceList="$dir/apt/sources.list" -o Dir::Etc::SourceParts="$dir/apt/none"
        -o Dir::State::Lists="$dir/apt/lists" -o Dir::Cache="$dir/apt" -o Acquire::Languages=none)
    "${apt[@]}" update --error-on=any >&2
    (cd "$dir/apt" && "${apt[@]}" download "nats-server/$suite") >&2
    dpkg -x "$dir"/apt/nats-server_*.deb "$dir/apt/root"
    # Last, so that a run that is cut short leaves no half of a program.
    rm -rf "$dir/root"
    mv "$dir/apt/root" "$dir/root"
    rm -rf "$dir/apt"
fi
"$program" --version >&2
echo "$program"
