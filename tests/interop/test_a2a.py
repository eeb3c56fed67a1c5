"""A2A in both directions: fa behind the official SDK's client, and in front of its server."""

import signal
import subprocess
import sys

import httpx
from a2a import types
from a2a.client import ClientConfig, create_client
from a2a.helpers.proto_helpers import get_artifact_text, get_message_text, new_text_message
from a2a.utils.errors import TaskNotFoundError
from serving import TOKEN, Served
from support import HERE, PATIENCE, finish, free_port, is_listening, stop, wait_until

State = types.TaskState


def request(text, **more):
    return types.SendMessageRequest(message=new_text_message(text, role=types.Role.ROLE_USER, **more))


class Server(Served):
    async def connect(self, *flags, **config):
        http = httpx.AsyncClient(headers={"Authorization": f"Bearer {TOKEN}"}, timeout=PATIENCE)
        self.addAsyncCleanup(http.aclose)
        return await create_client(self.serve("--transport", "a2a", *flags), ClientConfig(httpx_client=http, **config))

    async def task(self, client, text, **more):
        (only,) = [update async for update in client.send_message(request(text, **more))]
        return only.task

    async def test_a_workflow_streams_its_steps_and_its_answer(self):
        client = await self.connect()
        updates = [update async for update in client.send_message(request("x"))]
        statuses = [it.status_update.status for it in updates if it.HasField("status_update")]
        pieces = [get_artifact_text(it.artifact_update.artifact) for it in updates if it.HasField("artifact_update")]
        self.assertEqual([piece for piece in pieces if piece], ["b(", "a(x))"])
        self.assertIn("a finished", [get_message_text(status.message) for status in statuses])
        self.assertEqual(statuses[-1].state, State.TASK_STATE_COMPLETED)
        kept = await client.get_task(types.GetTaskRequest(id=updates[0].task.id))
        self.assertEqual(get_artifact_text(kept.artifacts[0]), "b(a(x))")
        with self.assertRaises(TaskNotFoundError):
            await client.get_task(types.GetTaskRequest(id="unknown"))

    async def test_a_context_is_a_conversation_that_outlasts_the_server(self):
        client = await self.connect("--agent", "a", streaming=False)
        first, stranger = await self.task(client, "one"), await self.task(client, "other")
        self.assertEqual(get_artifact_text(stranger.artifacts[0]), "a(other)")
        listed = await client.list_tasks(types.ListTasksRequest(context_id=first.context_id))
        self.assertEqual([task.id for task in listed.tasks], [first.id])
        self.server.terminate()
        self.server.wait(PATIENCE)
        client = await self.connect("--agent", "a", streaming=False)
        second = await self.task(client, "two", context_id=first.context_id)
        self.assertEqual(get_artifact_text(second.artifacts[0]), "a(one|two)")

    async def test_a_task_runs_on_unwatched_until_it_is_cancelled(self):
        client = await self.connect("--agent", "a", streaming=False, polling=True)
        task = await self.task(client, "hold")
        await self.until(lambda: self.model.held)
        self.assertEqual(
            (await client.get_task(types.GetTaskRequest(id=task.id))).status.state, State.TASK_STATE_WORKING
        )
        cancelled = await client.cancel_task(types.CancelTaskRequest(id=task.id))
        self.assertEqual(cancelled.status.state, State.TASK_STATE_CANCELED)
        await self.until(lambda: self.model.abandoned)


class Client(Served):
    def setUp(self):
        super().setUp()
        port = free_port()
        peer = subprocess.Popen([sys.executable, HERE / "a2a_agent.py", str(port)], cwd=self.workspace.root)
        self.addCleanup(stop, peer)
        wait_until(lambda: is_listening(port) or peer.poll() is not None, "the remote agent")
        self.url = f"http://127.0.0.1:{port}"

    def ask(self, text, *flags):
        done = self.workspace.run("go", "--agent", "peer", "-m", text, *flags)
        return done.stdout.strip() if done.returncode == 0 else f"exit {done.returncode}: {done.stderr}"

    def test_each_binding_and_way_of_waiting(self):
        for transport in ("JSONRPC", "HTTP+JSON"):
            for way in ({}, {"streaming": False}, {"polling": True}):
                with self.subTest(transport=transport, **way):
                    self.card("peer", type="a2a", url=self.url, transport=transport, **way)
                    self.assertEqual(self.ask("one"), "remote(one)")
                    self.assertEqual(self.ask("ask", "--resume"), "Which one?")
                    self.assertEqual(self.ask("this", "--resume"), "continued(one|ask|this)")
                    self.assertEqual(self.ask("brief"), "a plain message")
                    self.assertRegex(self.ask("fail"), "exit 1: .*out of paper")

    def test_an_interrupted_run_cancels_the_remote_task(self):
        process = self.workspace.start("--a2a", self.url, "-m", "hang", "--output-format", "jsonl")
        next(line for line in process.stdout if "remote(" in line)
        process.send_signal(signal.SIGINT)
        self.assertEqual(finish(process).returncode, 130)
        wait_until((self.workspace.root / "cancelled").exists, "the cancel")
