"""A Pipecat bot as one writes it for Twilio: pipecat_bot.py PORT

It knows nothing of sipua. It talks on in a tone, until Pipecat's own voice detection interrupts
it. It answers in another tone when the caller has finished, and then ends the call.
"""

import sys
import time

import numpy as np
import uvicorn
from fastapi import FastAPI, WebSocket
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.audio.vad.vad_analyzer import VADParams
from pipecat.frames.frames import (
    EndFrame,
    InterruptionFrame,
    TTSAudioRawFrame,
    VADUserStoppedSpeakingFrame,
)
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.runner.utils import parse_telephony_websocket
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.turns.user_stop import SpeechTimeoutUserTurnStopStrategy
from pipecat.turns.user_turn_processor import UserTurnProcessor
from pipecat.turns.user_turn_strategies import UserTurnStrategies
from pipecat.workers.runner import WorkerRunner

RATE, GREETING, REPLY = 8000, 400, 1000

app, detector = FastAPI(), SileroVADAnalyzer(params=VADParams(stop_secs=0.8))


def speech(pitch, seconds):
    samples = 8000 * np.sin(2 * np.pi * pitch * np.arange(seconds * RATE) / RATE)
    return TTSAudioRawFrame(samples.astype(np.int16).tobytes(), RATE, 1)


class Replier(FrameProcessor):
    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InterruptionFrame):
            print("interrupted at", time.time(), flush=True)
        await self.push_frame(frame, direction)
        if isinstance(frame, VADUserStoppedSpeakingFrame):
            await self.pipeline_worker.queue_frames([speech(REPLY, 1), EndFrame()])


@app.websocket("/ws")
async def take_call(websocket: WebSocket):
    await websocket.accept()
    provider, call = await parse_telephony_websocket(websocket)
    print("call by", provider, "from", call["from"], flush=True)
    serializer = TwilioFrameSerializer(
        call["stream_id"],
        call["call_id"],
        params=TwilioFrameSerializer.InputParams(auto_hang_up=False),
    )
    transport = FastAPIWebsocketTransport(
        websocket,
        FastAPIWebsocketParams(
            audio_in_enabled=True, audio_out_enabled=True, serializer=serializer
        ),
    )
    turns = UserTurnStrategies(stop=[SpeechTimeoutUserTurnStopStrategy()])
    steps = [
        transport.input(),
        VADProcessor(vad_analyzer=detector),
        UserTurnProcessor(user_turn_strategies=turns),
        Replier(),
        transport.output(),
    ]
    rates = PipelineParams(audio_in_sample_rate=RATE, audio_out_sample_rate=RATE)
    worker = PipelineWorker(Pipeline(steps), params=rates)

    @transport.event_handler("on_client_connected")
    async def greet(*_):
        await worker.queue_frame(speech(GREETING, 30))

    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    await runner.run()


uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]))
