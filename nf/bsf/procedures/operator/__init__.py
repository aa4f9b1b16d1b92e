"""The operator's procedures on bindings, which the commands, the admin API and the console call."""
