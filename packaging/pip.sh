# Sourced by build.sh and lock.sh, in this folder.

# A Python with pip and the agent's libraries. Not resolved: a venv's python is a symbolic link.
PYTHON=${PYTHON:-.venv/bin/python}
case $PYTHON in
    /*) ;;
    */*) PYTHON=$(cd .. && pwd)/$PYTHON ;;
esac
command -v "$PYTHON" > /dev/null || {
    echo "$PYTHON is missing; run \`make deb\`, or set PYTHON" >&2
    exit 2
}

# pip_for SYSTEM COMMAND...: pip, choosing wheels for a system such as debian12-arm64.
pip_for() {
    case $1 in
        debian12-*) python=3.11 ;;
        debian13-*) python=3.13 ;;
    esac
    case $1 in
        *-amd64) machine=x86_64 ;;
        *-arm64) machine=aarch64 ;;
    esac
    shift
    for glibc in _2_34 _2_28 _2_17 2014; do
        set -- "$@" --platform "manylinux${glibc}_$machine"
    done
    PIP_ROOT_USER_ACTION=ignore "$PYTHON" -m pip "$@" \
        --quiet --only-binary :all: --implementation cp --python-version "$python"
}
