"""A client process, so that it can be of another commit: `python -m bench.client URL PORT chain|apart`.

It is sent a line `SECONDS IN_FLIGHT`, runs chains, and answers with the number of steps.
"""

import asyncio
import sys

import uvloop

import dagnats
from bench import flows, workloads
from bench.lab import HOST


async def serve(url: str, port: int, shape: str) -> None:
    async with dagnats.Client(url) as client:
        define = flows.apart_chain if shape == "apart" else flows.chain
        name = await client.register(define(shape, workloads.CHAIN_STEPS))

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
    uvloop.run(serve(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
