#!/bin/sh
# Pins the newest wheels that pyproject.toml allows, in wheels.lock and extras.lock.
set -eu
cd "$(dirname "$0")"
. ./pip.sh
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT

"$PYTHON" -c 'import tomllib
print(*tomllib.load(open("../pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' |
    grep -v ';' > "$wheels/wanted.txt"
for system in debian12-amd64 debian12-arm64; do
    pip_for $system download --dest "$wheels" --requirement "$wheels/wanted.txt"
done

# Debian has what these need, and zstandard, but not these.
smpclient=$(grep -o 'smpclient\[[^"]*' ../pyproject.toml)
chunker=$(grep -o 'pyfastcdc[^;]*' ../pyproject.toml)
for system in debian12-amd64 debian12-arm64 debian13-amd64 debian13-arm64; do
    pip_for $system download --no-deps --dest "$wheels/extras" smp "$smpclient" "$chunker"
done

# pin FOLDER WHAT
pin() {
    echo "# $2. Renew with: sh packaging/lock.sh"
    (cd "$1" && sha256sum -- *.whl) | LC_ALL=C sort -f -k2 | awk '
        { split($2, part, "-"); pin = tolower(part[1]) "==" part[2] }
        pin != last { printf "%s%s", (last ? "\n" : ""), pin; last = pin }
        { printf " \\\n    --hash=sha256:%s", $1 }
        END { print "" }'
}

pin "$wheels" "The wheels in the Debian 12 packages, for amd64 and arm64" > wheels.lock
pin "$wheels/extras" "The wheels for chunks and the mcuboot handler, in every package" > extras.lock
