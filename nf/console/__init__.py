"""The web console, which the supervisor serves on the ops port."""
