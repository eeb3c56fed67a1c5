"""The memory of `fa serve` under load. Nothing here is timed."""

import asyncio
import json
import resource
from pathlib import Path

from serving import TOKEN, Served


async def converse(connection, text):
    """One streamed completion on an open connection. A full client would be the bottleneck."""
    reader, writer = connection
    body = json.dumps({"model": "a", "stream": True, "messages": [{"role": "user", "content": text}]})
    head = f"POST /v1/chat/completions HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {TOKEN}\r\n"
    writer.write(f"{head}content-length: {len(body)}\r\n\r\n{body}".encode())
    status = await reader.readuntil(b"\r\n\r\n")
    assert status.startswith(b"HTTP/1.1 200"), status
    events = b""
    while size := int(await reader.readline(), 16):
        events += (await reader.readexactly(size + 2))[:-2]
    await reader.readline()
    chunks = [json.loads(line[6:]) for line in events.splitlines() if line.startswith(b"data: {")]
    return "".join(chunk["choices"][0]["delta"].get("content", "") for chunk in chunks)


class Load(Served):
    def setUp(self):
        super().setUp()
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        # The server starts with the usual limit on open files, and must raise it itself.
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, most))
        self.port = int(self.serve().rsplit(":", 1)[1])
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))

    def megabytes(self, field):
        return int(Path(f"/proc/{self.server.pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024

    async def caller(self, texts):
        connection = await asyncio.open_connection("127.0.0.1", self.port)
        for text in texts:
            self.assertEqual(await converse(connection, text), f"a({text})")
        connection[1].close()

    async def test_a_thousand_conversations_stream_at_once_and_none_is_mixed_up(self):
        callers = asyncio.gather(*(self.caller([f"hold {number}"]) for number in range(1000)))
        await self.until(lambda: self.model.held == 1000 or callers.done())
        self.model.release()
        await callers
        print(f"peak {self.megabytes('VmHWM'):.0f} MB ", end="", flush=True)
        self.assertLess(self.megabytes("VmHWM"), 300)

    async def test_memory_is_flat_over_twenty_thousand_requests(self):
        async def send(count):
            await asyncio.gather(*(self.caller(f"{lane}.{n}" for n in range(count // 50)) for lane in range(50)))
            return self.megabytes("RssAnon")

        early, late = await send(2000), await send(18000)
        print(f"{early:.1f} MB, then {late:.1f} MB ", end="", flush=True)
        self.assertLess(late - early, 4)
