import pytest

from dagnats import InvalidInput
from dagnats.protocol.times import MINUTE, SECOND
from dagnats.server.supervisor import settings


def load(tmp_path, text):
    (file := tmp_path / "dagnats.yaml").write_text(text)
    return settings.load({}, file).settings.builtin_tasks


def test_tasks_are_read_with_their_defaults(tmp_path):
    words, listed, hook = load(
        tmp_path,
        """
        worker.Text.count.exec: grep -c "two words" $HOME
        worker.listed.exec: [sleep, 1.10]
        worker.listed.timeout: 2s
        worker.hook.http: http://user:secret@127.0.0.1:9/path?key=secret
        worker.hook.HTTP_METHOD: put
        """,
    )
    assert (words.task_type, words.exec) == ("Text.count", ("grep", "-c", "two words", "$HOME"))
    assert (words.timeout, listed.timeout, hook.timeout) == (5 * MINUTE, 2 * SECOND, MINUTE)
    assert listed.exec == ("sleep", "1.10")
    assert (hook.http_method, hook.target) == ("PUT", "127.0.0.1:9")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("worker.a.exce: ls", "with a field of exec"),
        ("worker: {a: {exec: ls}}", "worker.TASK.FIELD"),
        ("worker.a b.exec: ls", "invalid task type"),
        ("worker.a.exec: ''", "the command is empty"),
        ("worker.a.exec: echo it's", "No closing quotation"),
        ("worker.a.exec: [ls, [a]]", "expected a plain value"),
        ("worker.a.timeout: 1s", "set either exec or http"),
        ("worker.a.exec: ls\nworker.a.http: http://127.0.0.1", "set either exec or http"),
        ("worker.a.exec: ls\nworker.a.EXEC: ls", "set twice"),
        ("worker.a.exec: ls\nworker.a.http_method: PUT", "goes with http"),
        ("worker.a.http: 127.0.0.1/hook", "expected a URL"),
        ("worker.a.timeout: 30\nworker.a.concurrency: 0", "not a duration.*whole number"),
    ],
)
def test_a_bad_entry_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InvalidInput, match=cause):
        load(tmp_path, text)
