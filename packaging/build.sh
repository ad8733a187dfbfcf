#!/bin/sh
# Builds the Debian packages into dist/, or into $DIST. Needs debhelper, and no root.
#
#   sh packaging/build.sh [debian12-amd64] [debian12-arm64] [debian13]
set -eu
umask 022
mkdir -p "${DIST:=$(dirname "$0")/../dist}"
dist=$(cd "$DIST" && pwd)
cd "$(dirname "$0")"
. ./pip.sh

fail() {
    echo "build.sh: $*" >&2
    exit 2
}

[ $# -gt 0 ] || set -- debian12-amd64 debian12-arm64 debian13
for target; do
    case $target in
        debian12-amd64 | debian12-arm64 | debian13) ;;
        *) fail "unknown target $target; use debian12-amd64, debian12-arm64 or debian13" ;;
    esac
done
command -v dh > /dev/null || fail "debhelper is missing; install it"

# Whoever builds, if git knows them; else the author of the last commit.
if ! maintainer="$(git config user.name) <$(git config user.email)>" || [ -z "${maintainer%% <*}" ]; then
    maintainer=$(git log -1 --format='%an <%ae>' 2> /dev/null) ||
        fail "the package needs a maintainer; set user.name and user.email with git config"
fi
: "${SOURCE_DATE_EPOCH:=$(git log -1 --format=%ct 2> /dev/null || date +%s)}"
export SOURCE_DATE_EPOCH
version=$(sed -n 's/^__version__ = "\(.*\)"$/\1/p' ../agent/__init__.py)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

# What all targets share.
mkdir -p "$work/common/private"
cp -r debian agent.toml 00-package.toml soup-agent ../systemd "$work/common/"
cp check-config "$work/common/private/"
tar -C .. --exclude=__pycache__ -c agent | tar -C "$work/common/private" -x
mkdir "$work/common/docs"
cp -r ../README.md ../docs/* "$work/common/docs/"
PYTHONPATH="$work/common/private" "$PYTHON" -B describe_commands.py "$work/common"
cat > "$work/common/debian/changelog" << END
soup-agent ($version) stable; urgency=medium

  * Version $version.

 -- $maintainer  $(date -uR -d "@$SOURCE_DATE_EPOCH")
END

# unpack SYSTEM FOLDER LOCK...
unpack() {
    system=$1 folder=$2
    shift 2
    # shellcheck disable=SC2046
    pip_for "$system" install --no-deps --no-compile --require-hashes --target "$folder" \
        $(printf -- '--requirement %s ' "$@")
}

build() {
    tree=$work/$1/soup-agent
    mkdir "$work/$1"
    cp -r "$work/common" "$tree"
    if [ "$1" = debian13 ]; then
        arch=all host=$(dpkg --print-architecture)
        libraries=$("$PYTHON" describe_libraries.py depends ../pyproject.toml)
        depends="python3 (>= 3.11), libc6, $libraries"
        # The compiled chunker for both machines: Python picks by the file's name. On any other
        # machine the library falls back on its Python code, so one package still serves all.
        unpack debian13-amd64 "$work/$1/wheels" extras.lock
        unpack debian13-arm64 "$work/$1/arm64" extras.lock
        cp "$work/$1"/arm64/pyfastcdc/cy/*.so "$work/$1/wheels/pyfastcdc/cy/"
        cp lintian-overrides-all "$tree/debian/lintian-overrides"
    else
        arch=${1#debian12-} host=${1#debian12-}
        depends="python3 (>= 3.11), python3 (<< 3.12), libc6 (>= 2.34), libgcc-s1, libstdc++6"
        unpack "$1" "$work/$1/wheels" extras.lock wheels.lock
    fi
    # Scripts and their records name the Python of this machine.
    rm -rf "$work/$1/wheels/bin" "$work/$1"/wheels/*.dist-info/RECORD
    cp -r "$work/$1/wheels/." "$tree/private/"
    "$PYTHON" describe_libraries.py copyright "$work/$1/wheels" >> "$tree/debian/copyright"
    "$PYTHON" describe_libraries.py cyclonedx "$work/$1/wheels" "$version" > "$tree/sbom.cdx.json"
    MAINTAINER=$maintainer ARCH=$arch DEPENDS=$depends \
        perl -pe 's/@([A-Z]+)@/$ENV{$1}/g' debian/control > "$tree/debian/control"
    # Nothing is compiled, so another architecture needs no tool chain.
    (cd "$tree" && dpkg-buildpackage --build=binary --no-sign --no-check-builddeps \
        --no-pre-clean --host-arch "$host") > "$work/$1/log" 2>&1 || {
        tail -n 30 "$work/$1/log" >&2
        fail "the build for $1 failed"
    }
    name=soup-agent_${version}_$arch.deb
    cp "$work/$1/$name" "$dist/.$name.$$"
    mv "$dist/.$name.$$" "$dist/$name"
    echo "$dist/$name"
}

for target; do
    build "$target"
done
