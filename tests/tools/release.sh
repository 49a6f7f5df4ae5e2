#!/bin/sh
# Builds a released commit's `tallyhook` into target/releases/COMMIT/PROFILE/, for the upgrade tests and the benchmark.
# Usage: release.sh COMMIT debug|release
set -eu

commit=$1 profile=$2
target=$PWD/target
home=$target/releases/$commit
[ ! -x "$home/$profile/tallyhook" ] || exit 0

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "The upgrade tests need commit $commit. Run them in a clone with its history: git fetch --unshallow" >&2
    exit 1
fi
mkdir -p "$home/source" "$home/$profile"
git archive "$commit" | tar -x -C "$home/source"
cd "$home/source"
# It shares the built dependencies. The wrapper keeps its own crates apart from today's, which have the same names.
RUSTC_WORKSPACE_WRAPPER=$(command -v env) CARGO_INCREMENTAL=0 ${CARGO:-cargo} build --workspace --bin tallyhook --locked \
    --target-dir "$target" --profile "$(echo "$profile" | sed s/debug/dev/)"
mv "$target/$profile/tallyhook" "$home/$profile/tallyhook"
