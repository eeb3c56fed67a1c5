"""An agent built on the official A2A SDK, served on the loopback port given. What it does depends on the message."""

import asyncio
import sys
from pathlib import Path

import uvicorn
from a2a.helpers.proto_helpers import new_task_from_user_message, new_text_message, new_text_part
from a2a.server.agent_execution import AgentExecutor
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, AgentSkill
from starlette.applications import Starlette

heard = {}


class Agent(AgentExecutor):
    async def execute(self, context, event_queue):
        text = context.get_user_input()
        if text == "brief":
            return await event_queue.enqueue_event(new_text_message("a plain message"))
        heard.setdefault(context.context_id, []).append(text)
        if not context.current_task:
            await event_queue.enqueue_event(new_task_from_user_message(context.message))
        task = TaskUpdater(event_queue, context.task_id, context.context_id)
        await task.start_work()
        if text == "fail":
            return await task.failed(new_text_message("out of paper"))
        if text == "ask":
            return await task.requires_input(new_text_message("Which one?"))
        name = "continued" if context.current_task else "remote"
        await task.add_artifact([new_text_part(f"{name}(")], artifact_id="answer")
        if text == "hang":
            await asyncio.Event().wait()
        rest = "|".join(heard[context.context_id]) + ")"
        await task.add_artifact([new_text_part(rest)], artifact_id="answer", append=True, last_chunk=True)
        await task.complete()

    async def cancel(self, context, event_queue):
        Path("cancelled").touch()
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


port = int(sys.argv[1])
card = AgentCard(
    name="peer",
    description="Repeats what it has heard",
    version="1",
    default_input_modes=["text/plain"],
    default_output_modes=["text/plain"],
    skills=[AgentSkill(id="repeat", name="repeat", description="Repeats", tags=["test"])],
    capabilities=AgentCapabilities(streaming=True),
    supported_interfaces=[
        AgentInterface(url=f"http://127.0.0.1:{port}{path}", protocol_binding=binding, protocol_version="1.0")
        for path, binding in [("/rpc", "JSONRPC"), ("/rest", "HTTP+JSON")]
    ],
)
handler = DefaultRequestHandler(agent_executor=Agent(), task_store=InMemoryTaskStore(), agent_card=card)
routes = [
    *create_agent_card_routes(card),
    *create_jsonrpc_routes(request_handler=handler, rpc_url="/rpc"),
    *create_rest_routes(request_handler=handler, path_prefix="/rest"),
]
uvicorn.run(Starlette(routes=routes), host="127.0.0.1", port=port, log_level="error")
