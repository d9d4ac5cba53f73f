#!/bin/sh
# Installs the peers, and this checkout of DagNats beside them, into .peers/ at the top of the repository.
# Redis, PostgreSQL and iproute2 come from apt if they are missing, which needs root.
set -eu
cd "$(dirname "$0")/../.."

debs=
command -v ip >/dev/null || debs="$debs iproute2"
command -v redis-server >/dev/null || debs="$debs redis-server"
ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || debs="$debs postgresql"
if [ -n "$debs" ]; then
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $debs
fi

test -x .peers/venv/bin/python || "${PYTHON:-python3}" -m venv .peers/venv
.peers/venv/bin/pip install --quiet --disable-pip-version-check -r bench/peers/requirements.txt --editable .

# --ignore-scripts: a dependency's install script reports usage.
npm install --prefix .peers --ignore-scripts --no-audit --no-fund --no-update-notifier \
    @restatedev/restate-server@1.8.1
ln -sf "$PWD"/.peers/node_modules/@restatedev/restate-server-*/bin/restate-server .peers/venv/bin/
touch .peers/installed
