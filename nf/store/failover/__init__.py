"""Going on while a primary is away: knowing that it is, reading its replicas, holding writes."""
