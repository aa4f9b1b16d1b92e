"""Diameter peers for the tests and the harnesses. They share no code with the agent."""
