#!/bin/sh
# Prints a Python that DOLFINx's wheel fits, or says what to install.

fail() {
    echo "$1 See docs/install.md." >&2
    exit 1
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "DOLFINx's wheel needs Linux on x86-64. Use the container, or a conda DOLFINx."
command -v "${CC:-gcc}" >/dev/null ||
    fail "Forms are compiled at run time. Install a C compiler (Debian: apt install gcc)."

suitable='
import ensurepip, os, sys, sysconfig
assert sys.version_info >= (3, 12)
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
print(sys.executable)'
for python in python3.12 python3.13 python3 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python \
    "$HOME"/.local/share/uv/python/cpython-3.*/bin/python; do
    "$python" -c "$suitable" 2>/dev/null && exit 0
done
fail "Found no Python 3.12 or newer with venv and headers. Install one (Debian 13, Ubuntu 24.04:
apt install python3-venv python3-dev; elsewhere: pyenv install 3.12)."
