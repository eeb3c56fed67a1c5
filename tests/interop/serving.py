"""What the tests of `fa serve` share: a folder of cards on a stand-in model, and a server for it."""

import asyncio
import json
import tempfile
import unittest

from chat_model import ChatModel
from support import PATIENCE, Workspace, free_port, is_listening, stop, wait_until

TOKEN = "token-7c1d9e52"


class Served(unittest.IsolatedAsyncioTestCase):
    """The cards are `a`, `b`, and `flow`, which chains them and is the default."""

    def setUp(self):
        root = tempfile.TemporaryDirectory(prefix="fa-interop-")
        self.addCleanup(root.cleanup)
        self.workspace = Workspace(root.name)
        self.model = ChatModel()
        self.addCleanup(self.model.stop)
        self.workspace.environment |= {"FAST_AGENT_MODEL": "generic.stand-in", "GENERIC_BASE_URL": self.model.url}
        self.card("a", description="The first agent")
        self.card("b")
        self.card("flow", type="chain", sequence=["a", "b"], default=True)

    async def asyncSetUp(self):
        # Its checks take longer than the tests do.
        asyncio.get_running_loop().set_debug(False)

    def card(self, name, **fields):
        (self.workspace.cards / f"{name}.yaml").write_text(json.dumps({"instruction": name, **fields}))

    def serve(self, *flags):
        """Starts a server that needs TOKEN, and gives its URL."""
        port = free_port()
        self.workspace.environment["FA_SERVE_TOKEN"] = TOKEN
        self.server = self.workspace.start("serve", "--port", str(port), *flags)
        self.addCleanup(stop, self.server)
        wait_until(lambda: is_listening(port) or self.server.poll() is not None, "the server")
        if self.server.poll() is not None:
            self.fail(self.server.stderr.read())
        return f"http://127.0.0.1:{port}"

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE):
            while not condition():
                await asyncio.sleep(0.01)
