"""Ways of using Redis that several packages share."""
