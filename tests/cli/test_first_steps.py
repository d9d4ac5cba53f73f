"""Help, completion, and the commands that a new user meets first."""

import json
import os
import signal
import subprocess
import sys

import click
import psutil
import pytest
from click.testing import CliRunner

from dagnats import DagNatsError
from dagnats.cli import main
from dagnats.server.supervisor.temporary import TemporaryServer
from tests.support import free_port, until_sync
from tests.support.servers import BIN, has_exited


def dagnats(*arguments, **options):
    return subprocess.run(
        [BIN / "dagnats", *arguments], capture_output=True, text=True, timeout=90, **options
    )


def leaves(command, path=()):
    if not isinstance(command, click.Group):
        yield path
        return
    context = click.Context(command)
    for name in command.list_commands(context):
        yield from leaves(command.get_command(context, name), (*path, name))


def test_every_command_has_examples_in_its_help_or_its_groups():
    def has_example(path):
        pages = (CliRunner().invoke(main, [*each, "--help"]).output for each in (path, path[:-1] or path))
        return any("Example" in page for page in pages)

    assert [path for path in leaves(main) if not has_example(path)] == []


def test_help_and_completion_load_no_command():
    code = (
        "import sys; from dagnats.cli import main; import click\n"
        "main.get_help(click.Context(main)); main.shell_complete(click.Context(main), '')\n"
        "print([name for name in ('asyncio', 'msgspec', 'nats', 'rich') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_mistyped_command_gets_a_hint():
    done = CliRunner().invoke(main, ["wrokflow"])
    assert done.exit_code == 2 and "Did you mean 'workflow'?" in done.stderr


@pytest.mark.slow
def test_bash_completes_commands_and_flags():
    script = """
        eval "$(dagnats completion bash)"
        COMP_WORDS=(dagnats reb); COMP_CWORD=1; _dagnats_completion dagnats
        COMP_WORDS=(dagnats run start --wa); COMP_CWORD=3; _dagnats_completion dagnats
        echo "${COMPREPLY[@]}"
    """
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=environment, text=True) == "rebuild --watch\n"


def test_the_demo_reports_on_real_files_and_leaves_nothing(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "a.py").write_text("import json\nimport os\n")
    (tmp_path / "b.py").write_text("from json.decoder import JSONDecoder\n")
    (tmp_path / os.fsdecode(b"caf\xe9.py")).write_text("import left_out\n")
    done = dagnats(
        "demo", tmp_path, env=os.environ | {"TMPDIR": str(scratch), "DAGNATS_NATS_TOKEN": "unused"}
    )
    assert done.returncode == 0, done.stderr
    assert "3 lines in 2 files" in done.stdout and "summarize failed on attempt 1" in done.stdout
    assert ["json", "2"] in map(str.split, done.stdout.splitlines())
    assert "RUNS IN MEMORY" in done.stdout
    assert list(scratch.iterdir()) == []


def test_a_temporary_server_says_why_it_cannot_start():
    with pytest.raises(DagNatsError, match="'many' is not a whole number"):
        TemporaryServer(shards="many").start()


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "app.py").write_text("mine")
    done = CliRunner().invoke(main, ["init", str(tmp_path)])
    assert done.exit_code == 1 and "already has app.py" in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("app.py", "mine")]


def test_a_new_project_runs_under_dev_and_follows_edits(tmp_path):
    folder, log, scratch = tmp_path / "project", tmp_path / "dev.log", tmp_path / "scratch"
    scratch.mkdir()
    assert CliRunner().invoke(main, ["init", str(folder)]).exit_code == 0
    app, source = folder / "app.py", (folder / "app.py").read_text()
    port = free_port()
    environment = os.environ | {"DAGNATS_NATS_URL": f"nats://127.0.0.1:{port}", "TMPDIR": str(scratch)}
    command = [BIN / "dagnats", "dev", "--nats-port", str(port), "--http-addr", f"127.0.0.1:{free_port()}"]
    with log.open("w") as output:
        dev = psutil.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output)
    try:
        until_sync(lambda: "Registered word-count" in log.read_text(), 60)
        (folder / "text").write_text("a b\nA")
        printed = subprocess.check_output([sys.executable, "start.py", "text"], cwd=folder, env=environment)
        assert printed == b"{'a': 2, 'b': 1}\n"

        app.write_text(source + "\n)")
        until_sync(lambda: "SyntaxError" in log.read_text(), 60)
        app.write_text(source.replace(".lower()", ".upper()"))
        done = dagnats("run", "start", "word-count", '{"text": "a"}', "--output", env=environment)
        assert json.loads(done.stdout) == {"A": 1}
    finally:
        family = dev.children(recursive=True)
        dev.send_signal(signal.SIGKILL)
        dev.wait()
    until_sync(lambda: all(map(has_exited, family)), 60, "the exit of all that it started")
    assert list(scratch.iterdir()) == []


def test_a_temporary_server_takes_no_settings_from_its_caller(monkeypatch, tmp_path):
    (tmp_path / "dagnats_shards").write_text("many")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "no URL")
    with pytest.raises(DagNatsError, match=r"^DAGNATS_BRIDGES: [^;]*$"):  # all faults are listed
        TemporaryServer(bridges="many").start()
