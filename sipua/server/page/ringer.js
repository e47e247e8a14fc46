// The sounds that the page makes by itself.

// Each note is a pitch in hertz, its start and its length. `every` is the seconds between rounds.
const TUNES = {
  ring: {volume: 0.25, every: 3, notes: [[660, 0, 0.2], [880, 0.2, 0.3], [660, 0.7, 0.2], [880, 0.9, 0.3]]},
  waiting: {volume: 0.08, every: 5, notes: [[425, 0, 0.15], [425, 0.3, 0.15]]},
  ringback: {volume: 0.08, every: 5, notes: [[425, 0, 1]]},
};
const FADE = 0.02; // A note that began or ended at once would click.

export class Ringer {
  #context;
  #name = null;
  #stop = null;

  constructor(context) {
    this.#context = context;
  }

  // Repeat the tune of that name. With null, be quiet.
  play(name) {
    if (name === this.#name) return;
    this.#name = name;
    this.#stop?.();
    this.#stop = null;
    if (!name) return;
    const source = new AudioBufferSourceNode(this.#context, {buffer: this.#render(TUNES[name]), loop: true});
    source.connect(this.#context.destination);
    source.start();
    this.#stop = () => source.stop();
  }

  // A looped buffer keeps its time in a hidden tab, where timers do not.
  #render({volume, every, notes}) {
    const rate = this.#context.sampleRate;
    const buffer = this.#context.createBuffer(1, every * rate, rate), samples = buffer.getChannelData(0);
    for (const [pitch, start, length] of notes) {
      for (let n = 0; n < length * rate; n++) {
        const time = n / rate, level = volume * Math.min(1, time / FADE, (length - time) / FADE);
        samples[Math.round(start * rate) + n] = level * Math.sin(2 * Math.PI * pitch * time);
      }
    }
    return buffer;
  }
}
