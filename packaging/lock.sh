#!/bin/sh
# Pins the newest wheels that pyproject.toml allows, for the Debian 12 packages, in wheels.lock.
set -eu
cd "$(dirname "$0")"
. ./pip.sh
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT

"$PYTHON" -c 'import tomllib
print(*tomllib.load(open("../pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    > "$wheels/wanted.txt"
for arch in amd64 arm64; do
    pip_for $arch download --dest "$wheels" --requirement "$wheels/wanted.txt"
done

{
    echo "# The wheels in the Debian 12 packages, for amd64 and arm64. Renew with: sh packaging/lock.sh"
    (cd "$wheels" && sha256sum -- *.whl) | LC_ALL=C sort -f -k2 | awk '
        { split($2, part, "-"); pin = tolower(part[1]) "==" part[2] }
        pin != last { printf "%s%s", (last ? "\n" : ""), pin; last = pin }
        { printf " \\\n    --hash=sha256:%s", $1 }
        END { print "" }'
} > wheels.lock
