from tests.support import until
from tests.support.project import LONG_SLEEP


async def test_label_options(cli, project, unique):
    name, label = await project.register("w", LONG_SLEEP), f"--label=batch={unique('b')}=1"
    run_id = (await cli.json("run", "start", name, label, "--label", "note=\x1b[31m"))["run_id"]
    await cli("run", "bulk", "--workflow", name, "1", label)
    await cli("run", "start", name)
    later = (await cli.json("run", "start", name, "--at", "1h", label))["run_id"]

    async def has_both():
        return await cli.json("run", "count", label) == {"count": 2}

    await until(has_both)
    for arguments in (["list", label], ["status", run_id], ["status", later]):
        shown = (await cli("run", *arguments)).stdout
        assert f"batch={unique('b')}=1" in shown
        assert "\x1b" not in shown
    assert "KEY=VALUE" in await cli.error("run", "cancel-all", "--workflow", name, "--label", "")
    await cli("run", "cancel-all", status=2)
    assert (await cli.json("run", "cancel-all", label))["total"] == 2
