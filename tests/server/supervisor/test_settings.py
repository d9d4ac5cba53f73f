import json
import os

import pytest
from click.testing import CliRunner

from dagnats.cli import main
from dagnats.errors import InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.server.supervisor import settings


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("DAGNATS_", "NATS_", "CREDENTIALS_"))]:
        monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)
    (file := tmp_path / "dagnats.yaml").touch()
    return file


def test_a_flag_beats_a_variable_a_credential_and_the_file(file, tmp_path, monkeypatch):
    keys = ["shards", "bridges", "orchestrators", "nats_port"]
    file.write_text("".join(f"{key}: 4\n" for key in keys))
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    for key in keys[:3]:
        (tmp_path / f"dagnats_{key}").write_text("3\n")
    for key in keys[:2]:
        monkeypatch.setenv(settings.variable_name(key), "2")
    loaded = settings.load({"shards": "1"})
    assert [getattr(loaded.settings, key) for key in keys] == [1, 2, 3, 4]
    assert [loaded.sources[key] for key in keys] == ["flag", "variable", "credential", "file"]


def test_a_credential_gives_its_text_or_its_path(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "dagnats_nats_token").write_text("secret\n")
    (creds := tmp_path / "dagnats_nats_creds").write_text("anything")
    for options in settings.load({}).settings.nats, NatsOptions.from_environment():
        assert (options.token, str(options.creds)) == ("secret", str(creds))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_is_read_as_people_save_it(file, encoding):
    text = "# ours\r\nRoles: [Bridge, timer]\r\napi-token: 007\r\nmax_store_bytes: 2 GiB\r\nshards:\r\n"
    file.write_bytes(text.encode(encoding))
    found = settings.load({}).settings
    assert (found.roles, found.api_token, found.shards) == (("timer", "bridge"), "007", None)
    assert found.max_store_bytes == 2 << 30


def test_a_file_of_comments_sets_nothing(file):
    file.write_text("# shards: 4\n")
    assert set(settings.load({}).sources.values()) == {"default"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("http_adr: x", "did you mean http_addr"),
        ("a: b\n  c: [", r"dagnats.yaml, line 2"),
        ("- shards", "key: value"),
        ("shards: 1\nSHARDS: 2", "twice"),
        ("fsync: 30\nroles: cook", "roles in .*cook.*; fsync in .*'30'"),
        ("http_addr: 0.0.0.0:80\napi_token: x", "not a loopback address: set DAGNATS_BRIDGE_TOKEN"),
        ("nats_host: 0.0.0.0", "set DAGNATS_NATS_TOKEN"),
        ("replicas: 3", "need a NATS cluster"),
        ("tls_key: key.pem", "without tls_cert"),
        ("nats_url: http://user:secret@host", "^'http://host' is not a NATS URL"),
        ("nats_url: host\nnats_creds: dagnats.yaml", "holds no user seed"),
        ("nats_url: host\nnats_user: me", "go together"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(file, text, cause):
    file.write_text(text)
    with pytest.raises(InvalidInput, match=cause):
        settings.check(settings.load({}).settings)


def test_settings_of_the_embedded_server_are_pointed_out_without_one():
    assert settings.load({"fsync": "always"}).unused() == []
    assert settings.load({"fsync": "always", "nats_url": "host"}).unused() == ["fsync"]


def test_no_secret_is_shown(file):
    file.write_text("api_token: hush\nnats_password: hush\nnats_url: nats://me:hush@a,nats://hush@b")
    table, as_json = (CliRunner().invoke(main, ["config", "show", *more]).output for more in ([], ["--json"]))
    assert "hush" not in table + as_json
    assert "(hidden)" in table
    assert json.loads(as_json)["nats_url"] == "nats://a,nats://b"


def test_the_flag_for_the_embedded_port_beats_a_url_that_is_no_flag(monkeypatch):
    monkeypatch.setenv("DAGNATS_NATS_URL", url := "nats://127.0.0.1:1")
    assert settings.load({"nats_port": "2"}).settings.nats.url == "nats://127.0.0.1:2"
    assert settings.load({"nats_port": "2", "nats_url": url}).settings.nats_url == url
    monkeypatch.setenv("DAGNATS_NATS_PORT", "2")
    assert settings.load({}).settings.nats_url == url
