"""The live trace, which carries the events of all processes to an operator by pub/sub."""
