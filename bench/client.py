"""A client process, so that it can be of another commit: `python -m bench.client NATS_URL PORT`.

It is sent a line `SECONDS IN_FLIGHT`, runs chains, and answers with the number of steps.
"""

import asyncio
import sys

import uvloop

import dagnats
from bench import flows, workloads
from bench.lab import HOST


async def serve(url: str, port: int) -> None:
    async with dagnats.Client(url) as client:
        name = await client.register(flows.chain("chain", workloads.CHAIN_STEPS))

        async def chain(item: workloads.Item, _: int) -> object:
            return await (await client.start(name, item)).result(timeout=workloads.RESULT_TIMEOUT)

        async def one_round(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            try:
                seconds, in_flight = (await reader.readline()).split()
                writer.write(b"%d" % await workloads.chains(chain, float(seconds), int(in_flight)))
            finally:
                writer.close()

        async with await asyncio.start_server(one_round, HOST, port) as server:
            print(f"ready, from {dagnats.__file__}", flush=True)
            await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1], int(sys.argv[2])))
