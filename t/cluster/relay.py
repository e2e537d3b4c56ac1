"""usage: relay.py LISTEN CONNECT. Each is HOST:PORT or the absolute path of a Unix socket.

It prints a line once it listens, and ends with its standard input. socat would do, but that of
Debian 12 sometimes stops passing on a client's bytes until the server speaks.
"""

import asyncio
import contextlib
import sys

# A Service that is changing its pod may swallow a connection's first packet.
CONNECT_TIMEOUT = 2


async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()


async def main(listen: str, connect: str) -> None:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            opening = (
                asyncio.open_unix_connection(connect) if connect.startswith("/")
                else asyncio.open_connection(*connect.split(":"))
            )
            far_reader, far_writer = await asyncio.wait_for(opening, CONNECT_TIMEOUT)
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    if listen.startswith("/"):
        await asyncio.start_unix_server(serve, listen)
    else:
        await asyncio.start_server(serve, *listen.split(":"))
    print("listening", flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
