import json
import shutil

import aiohttp

from tests.support import until
from tests.support.http import Api


async def test_serve_repairs_after_a_reboot_until_it_is_through_but_not_after_a_kill(make_server):
    server = make_server(orchestrators=1, shards=1).start()
    data = server.dir / "data"
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        api = Api(session, server.http)
        run_id = await api.start(await api.register("job"))
        await api.take("job")
        server.stop()
        assert not (data / "unsynced-boot").exists()
        shutil.rmtree(data / "jetstream/$G/streams/TASK_QUEUES")
        (data / "unsynced-boot").write_text("an earlier boot")

        server.start()
        await api.resolve(await api.take("job"), "complete")
        assert (await api.ended(run_id))["status"] == "completed"
        server.kill()
        was_cut_short = (data / "repair-due").exists()

        server.start()
        await until(lambda: not (data / "repair-due").exists(), what="the end of the repair")
        assert server.log.count("checking the runs") == 1 + was_cut_short
        server.kill()

        server.start()
        assert not (data / "repair-due").exists()
        assert json.loads(server.cli("repair", "--json").stdout)["mended"] == {}
        assert server.log.count("checking the runs") == 1 + was_cut_short
