#!/usr/bin/env bash
# Installs fa from its own package archive into ROOT, and runs it away from this checkout.
# The build is a debug one that shares this checkout's compiled dependencies.
#
#   scripts/check_package.sh ROOT
set -euo pipefail

root=$(realpath -m "${1:?give the folder to install into}")
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cargo package --quiet --locked --allow-dirty --no-verify --target-dir "$scratch/built"
mkdir "$scratch/source" "$scratch/project"
# The archive's dates are fixed and old, which could make cargo take an earlier build for current.
tar -xzf "$scratch"/built/package/fa-*.crate --touch --strip-components 1 -C "$scratch/source"
cargo install --locked --debug --force --path "$scratch/source" --root "$root" --target-dir "$target"
rm -r "$scratch/source"

cd "$scratch/project"
fa() { env -i PATH="$PATH" HOME="$scratch" "$root/bin/fa" "$@"; }
fa init
fa check
answer=$(fa go --model passthrough --agent audit --message "packaged and installed")
[[ $answer == *"packaged and installed"* ]] || {
    echo "the starter workflow answered: $answer" >&2
    exit 1
}
echo "The package installs and runs a workflow."
