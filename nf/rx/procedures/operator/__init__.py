"""What the operator sees of the Rx sessions and their peers, and how sessions are ended."""
