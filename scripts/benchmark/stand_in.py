"""A model on loopback that does no work, so that what is measured is the program that calls it."""

import asyncio
import json
import threading
from dataclasses import dataclass

ANSWER = "finished"


@dataclass(frozen=True)
class Script:
    """What the model does with each request."""

    latency: float = 0.0
    words: int = 0
    tool_rounds: int = 0


def chunk(delta: dict[str, object], finish: str | None = None) -> bytes:
    choice = {"index": 0, "delta": delta, "finish_reason": finish}
    event: dict[str, object] = {"id": "1", "object": "chat.completion.chunk", "created": 0, "model": "stand-in"}
    if finish:
        event["usage"] = {"prompt_tokens": 10, "completion_tokens": 1, "total_tokens": 11}
    data = f"data: {json.dumps(event | {'choices': [choice]})}\n\n" + ("data: [DONE]\n\n" if finish else "")
    return b"%x\r\n%s\r\n" % (len(data), data.encode())


class StandIn:
    """Speaks streamed Chat Completions, from a thread of its own."""

    def __init__(self) -> None:
        self.begin(Script())
        loop = asyncio.new_event_loop()
        server = loop.run_until_complete(asyncio.start_server(self.serve, "127.0.0.1", 0, backlog=4096))
        self.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/v1"
        threading.Thread(target=loop.run_forever, daemon=True).start()

    def begin(self, script: Script) -> None:
        self.script, self.calls = script, 0
        words = chunk({"content": "word "}) * script.words
        self.answer = words + chunk({"role": "assistant", "content": ANSWER}) + chunk({}, "stop")

    def reply(self) -> bytes:
        self.calls += 1
        if self.calls > self.script.tool_rounds:
            return self.answer
        function = {"name": "counter__next", "arguments": json.dumps({"after": self.calls})}
        call = {"index": 0, "id": f"call_{self.calls}", "type": "function", "function": function}
        return chunk({"role": "assistant", "tool_calls": [call]}) + chunk({}, "tool_calls")

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        head = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
        try:
            while True:
                request = (await reader.readuntil(b"\r\n\r\n")).lower()
                if not request.startswith(b"post"):
                    writer.write(b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n")
                    continue
                await reader.readexactly(int(request.partition(b"content-length:")[2].split()[0]))
                await asyncio.sleep(self.script.latency)
                writer.write(head + self.reply() + b"0\r\n\r\n")
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()
