// Runs on the browser's audio thread. It cuts the microphone into messages of 16-bit PCM, and
// plays the messages that it is given.

const samples = (seconds) => Math.round(seconds * sampleRate);
const CHUNK = samples(0.01);
const CUSHION = samples(0.04); // What waits before playing begins, as messages come unevenly.
const WINDOW = samples(2); // Audio that has waited unneeded for so long is only delay.
const CAPACITY = samples(0.4);

class Pcm extends AudioWorkletProcessor {
  #chunk = new Int16Array(CHUNK);
  #filled = 0;
  #ring = new Float32Array(CAPACITY);
  #written = 0;
  #read = 0;
  #playing = false;
  #least = Infinity; // The shortest backlog of this window.
  #windowEnd = 0;
  #open = true;

  constructor() {
    super();
    this.port.onmessage = ({data}) => {
      if (data) this.#queue(new Int16Array(data));
      else this.#open = false;
    };
  }

  process([[microphone]], [[speaker]]) {
    if (microphone) this.#capture(microphone);
    this.#play(speaker);
    return this.#open;
  }

  #capture(microphone) {
    for (const sample of microphone) {
      this.#chunk[this.#filled++] = Math.max(-1, Math.min(1, sample)) * 32767;
      if (this.#filled === CHUNK) {
        this.port.postMessage(this.#chunk);
        this.#filled = 0;
      }
    }
  }

  #queue(pcm) {
    for (const sample of pcm) this.#ring[this.#written++ % CAPACITY] = sample / 32768;
    this.#read = Math.max(this.#read, this.#written - CAPACITY);
  }

  #play(speaker) {
    const backlog = this.#written - this.#read;
    this.#playing = backlog >= (this.#playing ? speaker.length : CUSHION);
    this.#least = Math.min(this.#least, backlog);
    if (!this.#playing) return;
    if (this.#read >= this.#windowEnd) {
      if (this.#least > 2 * CUSHION) this.#read += this.#least - CUSHION;
      this.#least = Infinity;
      this.#windowEnd = this.#read + WINDOW;
    }
    for (let n = 0; n < speaker.length; n++) speaker[n] = this.#ring[this.#read++ % CAPACITY];
  }
}

registerProcessor("pcm", Pcm);
