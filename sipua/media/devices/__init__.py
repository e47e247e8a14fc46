"""Microphone and speaker. Each is run by a small process of its own.

PortAudio waits without end for a sound server that hangs, may abort when one goes away, and sees
new devices only when it starts. In a process that can be killed and started again, none of that
reaches a call, and a busy application cannot make the device's buffer run dry.
"""
