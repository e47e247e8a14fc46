// The microphone and the speaker, joined to the audio WebSocket of one call or conference.

import {openSocket} from "./api.js";

const RATES = [8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000]; // The server takes these.
const MICROPHONE = {echoCancellation: true, noiseSuppression: true, autoGainControl: true, channelCount: 1};
const MAX_UNSENT = 0.2; // Seconds. Behind a slow network, speech is dropped and does not pile up.
const TROUBLE = {
  insecure: "This page has no sound, as it is not a secure context. Open it by HTTPS, or at localhost.",
  asleep: "The browser keeps this page silent, even when a call rings, until you click or type in it.",
  lost: "The microphone is gone, so nobody hears you.",
  NotAllowedError: "The microphone was refused, so nobody hears you. Allow it in the browser's settings for this site.",
  NotFoundError: "There is no microphone, so nobody hears you.",
};

export class Headset {
  context = new AudioContext();
  #onTrouble;
  #worklet;
  #path = null;
  #hangUp = null;
  #input; // What the microphone hears passes this on its way to the socket.
  #microphone = null; // While it is wanted, a promise of its source and track, or of null.

  // `onTrouble` is given a sentence for the person, and "" when the trouble is over.
  constructor(onTrouble) {
    this.#onTrouble = onTrouble;
    if (!RATES.includes(this.context.sampleRate)) {
      this.context.close();
      this.context = new AudioContext({sampleRate: 48000});
    }
    this.#input = new GainNode(this.context);
    this.#worklet = this.context.audioWorklet?.addModule(new URL("worklet.js", import.meta.url));
    for (const gesture of ["click", "keydown"]) addEventListener(gesture, () => this.context.resume());
  }

  // Say what is known to be wrong before any call.
  check() {
    if (!isSecureContext) {
      this.#onTrouble(TROUBLE.insecure);
    } else if (this.context.state === "suspended" && !navigator.userActivation?.hasBeenActive) {
      this.#onTrouble(TROUBLE.asleep);
      this.context.resume().then(() => this.#onTrouble(""));
    }
  }

  // Talk to "calls/ID" or "conferences/ID". With null, the microphone is given back.
  async connect(path) {
    if (path === this.#path || !isSecureContext) return;
    this.#path = path;
    if (!path) this.#closeMicrophone();
    else this.#microphone ??= this.#openMicrophone();
    await this.#worklet;
    this.#reopen();
  }

  retryMicrophone() {
    this.#closeMicrophone();
    this.#onTrouble("");
    this.check();
    if (this.#path) this.#microphone = this.#openMicrophone();
  }

  #reopen() {
    this.#hangUp?.();
    this.#hangUp = this.#path && this.#openLine(this.#path);
  }

  // Returns the function that closes it.
  #openLine(path) {
    const rate = this.context.sampleRate;
    const socket = openSocket(`${path}/audio?live=true&rate=${rate}`);
    const node = new AudioWorkletNode(this.context, "pcm", {outputChannelCount: [1]});
    let retry;
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({data}) => node.port.postMessage(data, [data]);
    socket.onclose = () => { retry = setTimeout(() => this.#reopen(), 1000); };
    node.port.onmessage = ({data}) => {
      const flowing = socket.readyState === WebSocket.OPEN && socket.bufferedAmount < MAX_UNSENT * 2 * rate;
      if (flowing) socket.send(data);
    };
    this.#input.connect(node).connect(this.context.destination);
    return () => {
      clearTimeout(retry);
      socket.onclose = null;
      socket.close();
      this.#input.disconnect(node);
      node.disconnect();
      node.port.postMessage(null);
    };
  }

  async #openMicrophone() {
    try {
      const stream = await navigator.mediaDevices.getUserMedia({audio: MICROPHONE});
      const source = this.context.createMediaStreamSource(stream), [track] = stream.getTracks();
      track.onended = () => this.#onTrouble(TROUBLE.lost);
      source.connect(this.#input);
      this.#onTrouble("");
      return {source, track};
    } catch (error) {
      this.#onTrouble(TROUBLE[error.name] ?? `The microphone cannot be opened: ${error.message}`);
      return null;
    }
  }

  #closeMicrophone() {
    this.#microphone?.then((open) => {
      open?.source.disconnect();
      open?.track.stop();
    });
    this.#microphone = null;
  }
}
