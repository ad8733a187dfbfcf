#!/bin/sh
# Installs the agent outside the checkout, from a wheel and from a git URL, and runs the demo.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$1" -m pip wheel --quiet --no-deps --wheel-dir "$scratch" "$checkout"
for source in "$scratch"/soup_agent-*.whl "git+file://$checkout"; do
    "$1" -m venv --clear "$scratch/venv"
    "$scratch/venv/bin/pip" install --quiet "$source"
    (cd "$scratch" && venv/bin/soup-agent demo >demo.log 2>&1) || { cat "$scratch/demo.log"; exit 1; }
    echo "the demo ran, installed from $source"
done
