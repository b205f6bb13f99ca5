#!/usr/bin/env bash
# Makes etcd, kube-apiserver and kubectl available: from PATH, or else from conda-forge under target/.
# Prints the directory to add to PATH, if any. Exits with 3 if it has no way to install them.
set -euo pipefail
cd "$(dirname "$0")/.."
prefix=$PWD/target/kubernetes

has_all() {
    local program
    for program in etcd kube-apiserver kubectl; do
        PATH=$1 command -v "$program" >/dev/null || return 1
    done
}

has_all "$PATH" && exit
if ! has_all "$prefix/bin"; then
    installer=$(command -v micromamba || command -v mamba || command -v conda) || exit 3
    rm -rf "$prefix"
    "$installer" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
        'etcd>=3.4.16' 'kubernetes-server>=1.34' 'kubernetes-client>=1.34' >&2
fi
echo "$prefix/bin"
