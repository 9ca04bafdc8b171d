#!/bin/sh
# For the Makefile: leaves a venv of a Python that is new enough, or says what to do.
# Arguments: the Python, the venv's folder, and "file" if that Python is only the Makefile's default.
python=$1 venv=$2 origin=$3
least=11

version_of() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null; }
suits() { [ "${1%%.*}" = 3 ] && [ "${1#*.}" -ge $least ]; }
fail() { echo "Error: $*" >&2; exit 1; }

if [ -e "$venv/bin/python" ] || [ -L "$venv/bin/python" ]; then
  has=$(version_of "$venv/bin/python")
  suits "$has" || fail "$venv has Python ${has:-that does not start}, and 3.$least or later is needed." \
    "Delete $venv, then run make with PYTHON=python3.$least or a later one."
  [ "$origin" = file ] || [ "$has" = "$(version_of "$python")" ] ||
    fail "$venv has Python $has, unlike PYTHON=$python. Delete $venv, or choose another folder with VENV=."
  exit 0
fi

has=$(version_of "$python")
suits "$has" || fail "$python is ${has:+Python }${has:-not found}, and 3.$least or later is needed." \
  "Run make with PYTHON=python3.$least or a later one."
"$python" -m venv "$venv" || {
  rm -f "$venv/bin/python"  # or the next run would take it for whole
  fail "$python cannot make a venv. On Debian and Ubuntu, install python3-venv."
}
