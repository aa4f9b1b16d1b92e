"""The live trace, which carries the events of all processes to an operator by pub/sub.

`client.py` publishes a watch every second. In each process, `tracer.py` holds that watch for four
seconds, and meanwhile listens at the recorder. It publishes what matches on the watch's channel.
"""
