"""Tests of the network, the servers and a peer, each with its evidence in a sentence."""
