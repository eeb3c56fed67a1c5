"""fa behind OpenAI's own Python client."""

import openai
import pydantic
from serving import TOKEN, Served


def user(text):
    return {"role": "user", "content": text}


class OpenAi(Served):
    def client(self, *flags):
        client = openai.OpenAI(base_url=self.serve(*flags) + "/v1", api_key=TOKEN)
        self.addCleanup(client.close)
        return client

    def test_cards_are_models(self):
        client = self.client()
        self.assertEqual([model.id for model in client.models.list()], ["a", "b", "flow"])
        self.assertEqual(client.models.retrieve("flow").owned_by, "fa")
        with self.assertRaisesRegex(openai.NotFoundError, "flow"):
            client.chat.completions.create(model="flwo", messages=[user("x")])
        with self.assertRaises(openai.AuthenticationError):
            client.with_options(api_key="wrong").models.list()

    def test_a_workflow_answers_with_the_usage_of_all_its_steps(self):
        done = self.client().chat.completions.create(model="flow", messages=[user("x")])
        self.assertEqual((done.choices[0].message.content, done.choices[0].finish_reason), ("b(a(x))", "stop"))
        self.assertEqual(
            (done.usage.prompt_tokens, done.usage.completion_tokens, done.usage.total_tokens), (200, 20, 220)
        )

    def test_a_stream_arrives_as_it_is_written(self):
        messages = [user("one"), {"role": "assistant", "content": "a(one)"}, user("hold")]
        options = {"include_usage": True}
        with self.client().chat.completions.stream(model="a", messages=messages, stream_options=options) as stream:
            for event in stream:
                # The model writes the rest only once its start has reached the client.
                if event.type == "content.delta" and event.snapshot == "a(":
                    self.model.release()
            done = stream.get_final_completion()
        self.assertEqual((done.choices[0].message.content, done.usage.total_tokens), ("a(one|hold)", 110))

    def test_structured_output_is_parsed(self):
        class Count(pydantic.BaseModel):
            n: int

        done = self.client().chat.completions.parse(model="a", messages=[user('{"n": 3}')], response_format=Count)
        self.assertEqual(done.choices[0].message.parsed, Count(n=3))

    def test_the_client_does_not_pay_again_for_a_failed_run(self):
        self.card("gated", type="chain", sequence=[{"agent": "a", "require": [{"contains": "never"}]}])
        with self.assertRaisesRegex(openai.InternalServerError, "failed the check"):
            self.client().chat.completions.create(model="gated", messages=[user("x")])
        self.assertEqual(self.model.calls, 1)
