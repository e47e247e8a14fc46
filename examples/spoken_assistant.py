"""Answers spoken questions aloud, with speech models on this machine: spoken_assistant.py CONFIG

It needs `pip install torch transformers piper-tts`, and fetches whisper-tiny and a piper voice
(about 220 MB) from Hugging Face when it first starts. Ask it for the time or the day.
"""

import asyncio
import sys
import time
from collections import deque
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from huggingface_hub import hf_hub_download
from piper import PiperVoice
from transformers import pipeline

from sipua import Call, CallEndedError, Config, UserAgent

VOICE = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
RATE, LOUD = 16000, 500  # whisper's rate, and the level that counts as speech
# In frames of 20 ms: what is kept from before a question, the speech that begins one, the pause
# that ends it, and its greatest length.
LEAD, ONSET, PAUSE, LONGEST = 15, 3, 35, 1000


class Models:
    """Hearing and speaking. They run in one thread, so that the loop goes on listening."""

    def __init__(self) -> None:
        self._whisper = pipeline("automatic-speech-recognition", "openai/whisper-tiny")
        files = [hf_hub_download("rhasspy/piper-voices", VOICE + end) for end in ("", ".json")]
        self._voice = PiperVoice.load(*files)
        self._thread = ThreadPoolExecutor(1)
        self.rate = self._voice.config.sample_rate

    async def transcribe(self, pcm: bytes) -> str:
        samples = np.frombuffer(pcm, np.int16).astype(np.float32) / 32768
        options = {"language": "en", "max_new_tokens": 60}
        job = self._thread.submit(self._whisper, samples, generate_kwargs=options)
        return (await asyncio.wrap_future(job))["text"].strip()

    async def synthesise(self, text: str) -> AsyncIterator[bytes]:
        """Yield a sentence at a time, so that the first plays while the next is made."""
        sentences = iter(self._voice.synthesize(text))
        while sentence := await asyncio.wrap_future(self._thread.submit(next, sentences, None)):
            yield sentence.audio_int16_bytes


def think(question: str) -> str:
    """A language model would go here."""
    if "time" in question.lower():
        return time.strftime("The time is %H:%M.")
    if "day" in question.lower():
        return time.strftime("Today is %A.")
    return f"You said: {question} I only know the time and the day."


async def say(call: Call, models: Models, text: str) -> None:
    print("We:", text)
    await call.send_audio(models.synthesise(text), models.rate)


async def reply(call: Call, models: Models, pcm: bytes) -> None:
    question = await models.transcribe(pcm)
    print("Caller:", question)
    await say(call, models, think(question))


async def converse(call: Call, models: Models) -> None:
    with suppress(CallEndedError):
        await call.answer()
    turn = asyncio.create_task(say(call, models, "Hello. Ask me for the time, or for the day."))
    lead: deque[bytes] = deque(maxlen=LEAD)
    question: list[bytes] = []
    loud = quiet = 0
    async for frame in call.audio(RATE):
        speaking = np.frombuffer(frame, np.int16).std() > LOUD
        loud, quiet = (loud + 1, 0) if speaking else (0, quiet + 1)
        lead.append(frame)
        if question:
            question.append(frame)
        elif loud >= ONSET:
            if played := call.interrupt():
                print(f"(interrupted after {played:.1f} s)")
            turn.cancel()  # in case it is still thinking
            question = list(lead)
        if question and (quiet >= PAUSE or len(question) >= LONGEST):
            turn, question = asyncio.create_task(reply(call, models, b"".join(question))), []
    turn.cancel()


async def main(config: str) -> None:
    models = Models()
    # With a thread of its own, the calls' audio goes on whatever holds up this loop.
    async with UserAgent(Config.load(config), thread=True) as agent, asyncio.TaskGroup() as calls:
        print("Listening on", agent.listen)
        async for call in agent.incoming():
            calls.create_task(converse(call, models))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
