import asyncio
import gc
import inspect
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dagnats import (
    BlockingClient,
    BlockingRunHandle,
    Client,
    Conflict,
    DagNatsError,
    RunHandle,
    Unavailable,
    Workflow,
)
from tests.support.servers import free_port
from tests.support.waiting import until_sync


def nap(name, seconds=0.001):
    flow = Workflow(name)
    flow.sleep(seconds)
    return flow


def client_threads():
    return {thread for thread in threading.enumerate() if thread.name == "dagnats-client"}


@pytest.mark.parametrize(
    ("asynchronous", "blocking"), [(Client, BlockingClient), (RunHandle, BlockingRunHandle)]
)
def test_every_method_has_a_blocking_form_with_the_same_parameters(asynchronous, blocking):
    def parameters(method):
        return [
            (each.name, each.kind, each.default) for each in inspect.signature(method).parameters.values()
        ]

    for name, method in inspect.getmembers(asynchronous, inspect.isfunction):
        if not name.startswith("_"):
            assert hasattr(blocking, name), f"add {name} to {blocking.__name__}"
            assert parameters(getattr(blocking, name)) == parameters(method), name
            is_iterator = "Async" in str(inspect.signature(method).return_annotation)
            assert inspect.isgeneratorfunction(getattr(blocking, name)) == is_iterator, name


def test_threads_share_a_client_and_iterate_plainly(server, unique):
    flow = nap(unique("nap"))
    with BlockingClient(server.nats_url) as client, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda n: client.start(flow, n).result(timeout=20), range(16))) == [*range(16)]
        [run] = client.start_many(flow, (threading.current_thread().name for _ in "a"))
        assert [event.type for event in run.events(follow=True)][-1] == "workflow.completed"
        assert run.retry().result(timeout=20) == threading.current_thread().name
        with pytest.raises(Conflict):
            client.run(run.id).cancel()


def test_closing_ends_waits_and_a_later_call_connects_again(server, unique):
    client = BlockingClient(server.nats_url)
    run = client.start(nap(unique("nap"), 3600))
    events = run.events(follow=True)
    next(events)
    client.close()
    with pytest.raises(Unavailable, match="closed"):
        next(events)
    run.cancel()
    client.close()


def test_a_client_that_is_dropped_leaves_no_thread(server):
    before = client_threads()
    client = BlockingClient(server.nats_url)
    assert client_threads() <= before
    client.list_workers()
    assert client_threads() - before
    del client
    gc.collect()
    until_sync(lambda: client_threads() <= before)


def test_a_second_event_loop_is_told_of_the_blocking_client(server):
    client = Client(server.nats_url)
    asyncio.run(client.connect())
    for call in (client.list_workers, client.run("some").status):
        with pytest.raises(DagNatsError, match="BlockingClient"):
            asyncio.run(call())
    asyncio.run(client.close())


@pytest.mark.slow
def test_each_call_tries_to_connect_while_nats_is_away():
    client = BlockingClient(f"nats://127.0.0.1:{free_port()}")
    for _ in range(2):
        with pytest.raises(Unavailable):
            client.list_workers()
    client.close()


@pytest.mark.slow
def test_a_fork_ctrl_c_and_the_exit(server, unique):
    source = f"""
        import atexit, os, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
        from dagnats import BlockingClient, Workflow
        client, flow = BlockingClient({server.nats_url!r}), Workflow({unique("nap")!r})
        flow.sleep(0.001)
        before = client.start(flow, "before")
        if (child := os.fork()) == 0:
            sys.exit((before.result(timeout=20), client.start(flow, 1).result(timeout=20)) != ("before", 1))
        assert os.waitpid(child, 0)[1] == 0
        assert client.start(flow, 2).result(timeout=20) == 2
        run = client.start(flow, delay="1h")
        atexit.register(lambda: print(run.status()))
        try:
            print("waiting", flush=True)
            run.result()
        except KeyboardInterrupt:
            run.cancel()
    """
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", textwrap.dedent(source)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as program:
        try:
            assert program.stdout.readline() == "waiting\n", program.stderr.read()
            program.send_signal(signal.SIGINT)
            assert (*program.communicate(timeout=30), program.returncode) == ("cancelled\n", "", 0)
        finally:
            program.kill()
