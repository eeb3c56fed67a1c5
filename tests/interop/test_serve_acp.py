"""fa in an editor, played by the official Python client of the Agent Client Protocol."""

import asyncio
import contextlib
import json

import acp
from acp import schema
from serving import Served
from support import FA, mcp_program


class Editor:
    def __init__(self):
        self.updates, self.requests, self.choices = [], [], []

    async def session_update(self, session_id, update, **_):
        self.updates.append(update)

    async def request_permission(self, session_id, tool_call, options, **_):
        self.requests.append(tool_call)
        kind = self.choices.pop(0)
        picked = next(option.option_id for option in options if option.kind == kind)
        return schema.RequestPermissionResponse(outcome=schema.AllowedOutcome(outcome="selected", option_id=picked))

    async def create_elicitation(self, message, mode, **_):
        return schema.AcceptElicitationResponse(action="accept", content={"answer": f"answer to {message}"})

    def of(self, kind):
        return [update for update in self.updates if update.session_update == kind]

    def text(self, kind="agent_message_chunk"):
        return "".join(update.content.text for update in self.of(kind))


class Acp(Served):
    @contextlib.asynccontextmanager
    async def open(self, mode=None, servers=(), load=None):
        """fa starts elsewhere: the session's folder is what counts."""
        self.editor, space = Editor(), self.workspace
        # This client counts elicitation among the protocol's unstable parts.
        options = {"env": space.environment, "cwd": space.home, "use_unstable_protocol": True}
        async with acp.spawn_agent_process(self.editor, FA, "acp", **options) as (agent, _):
            forms = schema.ClientCapabilities.model_validate({"elicitation": {"form": {}}})
            hello = await agent.initialize(protocol_version=acp.PROTOCOL_VERSION, client_capabilities=forms)
            self.assertTrue(hello.agent_capabilities.load_session)
            self.agent, given = agent, {"cwd": str(space.folder), "mcp_servers": list(servers)}
            opened = await (agent.load_session(session_id=load, **given) if load else agent.new_session(**given))
            self.session = load or opened.session_id
            if mode:
                await agent.set_session_mode(session_id=self.session, mode_id=mode)
            yield opened

    async def say(self, text, *more):
        self.editor.updates.clear()
        done = await self.agent.prompt(
            session_id=self.session, prompt=[schema.TextContentBlock(type="text", text=text), *more]
        )
        self.stop_reason = done.stop_reason
        return self.editor.text()

    async def test_agents_are_modes_and_a_workflows_earlier_steps_are_calls(self):
        async with self.open() as opened:
            self.assertEqual([mode.id for mode in opened.modes.available_modes], ["a", "b", "flow"])
            self.assertEqual(opened.modes.current_mode_id, "flow")
            self.assertEqual((await self.say("x"), self.stop_reason), ("b(a(x))", "end_turn"))
            self.assertEqual([call.title for call in self.editor.of("tool_call")], ["a"])
            (ended,) = self.editor.of("tool_call_update")
            self.assertEqual((ended.status, ended.content[0].content.text), ("completed", "a(x)"))

    async def test_reasoning_streams_and_a_cancel_stops_the_run(self):
        async with self.open("a"):
            await self.say("think")
            self.assertEqual(self.editor.text("agent_thought_chunk"), "Let me see.")
            turn = asyncio.create_task(self.say("hold"))
            await self.until(lambda: self.editor.text() == "a(")
            await self.agent.cancel(session_id=self.session)
            await turn
            self.assertEqual(self.stop_reason, "cancelled")
            await self.until(lambda: self.model.abandoned)
            self.model.release()
            self.assertEqual(await self.say("/resume"), "a(think|hold)")

    async def test_the_person_approves_edits_and_answers_questions(self):
        self.card("coder", shell=True, human_input=True)
        file = self.workspace.folder / "notes.txt"
        file.write_text("old\n")
        edit = "call edit_file " + json.dumps({"path": "notes.txt", "old_string": "old", "new_string": "new"})
        async with self.open("coder"):
            self.editor.choices = ["reject_once", "allow_once"]
            self.assertIn("denied", await self.say(edit))
            self.assertEqual(file.read_text(), "old\n")
            await self.say(edit)
            self.assertEqual(file.read_text(), "new\n")
            (call,), (ended,) = self.editor.of("tool_call"), self.editor.of("tool_call_update")
            self.assertEqual((call.kind, call.locations[0].path), ("edit", str(file)))
            self.assertEqual(self.editor.requests[-1].tool_call_id, call.tool_call_id)
            self.assertIn("+new", self.editor.requests[-1].content[0].content.text)
            self.assertEqual((ended.content[0].type, ended.content[0].new_text), ("diff", "new"))
            self.assertEqual(await self.say('call __human_input {"message": "Why?"}'), "coder(answer to coder: Why?)")

    async def test_a_session_is_listed_and_loaded_by_the_next_process(self):
        async with self.open("a"):
            await self.say("one")
        async with self.open(load=self.session) as loaded:
            self.assertEqual((self.editor.text("user_message_chunk"), self.editor.text()), ("one", "a(one)"))
            self.assertEqual(loaded.modes.current_mode_id, "a")
            self.assertEqual(await self.say("two"), "a(one|two)")
            listed = await self.agent.list_sessions(cwd=str(self.workspace.folder))
            self.assertEqual([(it.session_id, it.title) for it in listed.sessions], [(self.session, "one")])

    async def test_slash_commands(self):
        async with self.open():
            await self.until(lambda: self.editor.of("available_commands_update"))
            offered = self.editor.of("available_commands_update")[0].available_commands
            self.assertLessEqual({"clear", "usage", "agent"}, {command.name for command in offered})
            await self.say("/agent a")
            self.assertEqual(self.editor.of("current_mode_update")[0].current_mode_id, "a")
            await self.say("one")
            self.assertIn("100", await self.say("/usage"))
            await self.say("/clear")
            self.assertEqual(await self.say("/etc is a folder"), "a(/etc is a folder)")
            self.card("a", instruction="edited", use_history=False)
            await self.say("/reload")
            self.assertEqual(await self.say("x"), "edited(x)")

    async def test_the_editors_servers_are_used_and_a_broken_one_is_left_out(self):
        command, *arguments = mcp_program("server-everything", "stdio")
        servers = [
            schema.McpServerStdio(name="peer", command=command, args=arguments, env=[]),
            schema.McpServerStdio(name="broken", command="/bin/false", args=[], env=[]),
            schema.HttpMcpServer(type="http", name="unfilled", url="${BASE}/mcp", headers=[]),
        ]
        async with self.open("a", servers):
            self.assertEqual(await self.say('call peer__echo {"message": "hi"}'), "a(Echo: hi)")
            self.assertIn("broken", self.editor.text("agent_thought_chunk"))

    async def test_a_link_is_not_opened(self):
        secret = self.workspace.home / "secret.txt"
        secret.write_text("the combination")
        async with self.open("a"):
            answer = await self.say(
                "Read", schema.ResourceContentBlock(type="resource_link", name="secret", uri=secret.as_uri())
            )
        self.assertIn(secret.as_uri(), answer)
        self.assertNotIn("combination", answer)

    async def test_a_folder_that_runs_code_is_asked_about_first(self):
        config = {"hooks": [{"event": "before", "run": "touch ran"}]}
        (self.workspace.cards.parent / "fast-agent.yaml").write_text(json.dumps(config))
        async with self.open("a"):
            self.editor.choices = ["reject_once", "allow_always"]
            with self.assertRaisesRegex(acp.RequestError, "not trusted"):
                await self.say("x")
            self.assertIn("touch ran", self.editor.requests[0].content[1].content.text)
            self.assertFalse((self.workspace.folder / "ran").exists())
            await self.say("x")
            await self.say("y")
        self.assertTrue((self.workspace.folder / "ran").exists())
