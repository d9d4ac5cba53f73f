from dagnats import Client
from dagnats.store.cluster.members import list_members
from tests.support import until


async def test_killed_processes_neither_pass_a_limit_nor_leak_a_slot(make_server, holding, define):
    server = make_server().start()
    async with Client(server.nats_url) as client, holding(server) as held:
        store = client._services.store
        flow = await client.register(define({"max_task_concurrency": 2}, concurrency={"max_runs": 3}))
        runs = await client.start_many(flow, range(20))
        for roles in ({"timer"}, {"orchestrator"}, {"timer", "orchestrator"}):
            await until(lambda: len(held.open) >= 2, 40)
            members = await list_members(store)
            held.end(next(iter(held.open)))
            for process in server.family():
                if any(member.pid == process.pid and member.role in roles for member in members):
                    process.kill()
            await held.drain(4, at_once=2)
        await held.drain(5, at_once=2)
        assert [await run.result(timeout=30) for run in runs] == list(range(20))
        assert (held.peak, len(held.seen)) == (2, 20)

        async def no_ticket_is_left():
            buckets = map(store.bucket, ("concurrency_runs", "concurrency_tasks"))
            return not [entry for bucket in buckets async for entry in bucket.scan()]

        await until(no_ticket_is_left)
