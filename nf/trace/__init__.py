"""The live trace. It travels by pub/sub alone, so nothing of it is stored."""
